"""pandas, polars and pyarrow tables work alike, with every type of column."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.dates import num2date
from torch.testing import assert_close

from gpytorch_jump import JumpGP, Threshold
from gpytorch_jump.plotting import plot_fit, plot_neighborhood, plot_surface
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import normal, uniform

ROWS = np.arange(24)
PLAIN = pd.DataFrame(
    {
        "heat": uniform(24).numpy().round(2),
        "count": ROWS % 5,
        "stirred": ROWS % 2 == 0,
        "solvent": np.array(["water", "oil", "gin"])[ROWS % 3],
    }
)
Y = PLAIN.heat + PLAIN["count"] / 5 + PLAIN.stirred + ROWS % 3 + 0.05 * normal(24).numpy()
DECIMALS = [Decimal(f"{value:.2f}") for value in PLAIN.heat]
TABLES = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "pyarrow": pa.table,
    "enum": lambda f: pl.from_pandas(f).cast({"solvent": pl.Enum(["water", "oil", "gin"])}),
    "polars categorical": lambda f: pl.from_pandas(f).cast({"solvent": pl.Categorical}),
    "dictionary": lambda f: pa.table(
        f.astype({"solvent": pd.CategoricalDtype(["water", "oil", "gin"])})
    ),
    "decimal objects": lambda f: f.assign(heat=DECIMALS),
    "polars decimal": lambda f: pl.from_pandas(f.assign(heat=DECIMALS)),
    "pyarrow decimal": lambda f: pa.table(f.assign(heat=DECIMALS)),
}
DAYS = pd.date_range("2024-01-01", periods=40)
SALES = np.sin(np.arange(40) / 5) + 5 * (np.arange(40) >= 25) + 0.02 * normal(40).numpy()


@pytest.fixture(scope="module")
def expected():
    return JumpGP(PLAIN, Y).fit().predict(PLAIN).mean


@pytest.fixture(scope="module")
def daily():
    return JumpGP(pd.DataFrame({"day": DAYS.as_unit("ns")}), SALES).fit()


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_every_table_gives_the_plain_ones_answer(name, expected):
    table = TABLES[name](PLAIN)
    assert_close(JumpGP(table, Y.to_numpy()).fit().predict(table).mean, expected)
    regressor = JumpGPRegressor().fit(table, pa.array(Y))
    assert regressor.predict(PLAIN) == pytest.approx(expected.numpy())


@pytest.mark.parametrize("convert", [lambda f: f, pl.from_pandas, pa.table])
@pytest.mark.parametrize("column", [*PLAIN, "day"])
def test_a_null_names_its_column_and_row(convert, column):
    frame = PLAIN.assign(day=DAYS[:24]).convert_dtypes()
    frame.loc[7, column] = None
    with pytest.raises(ValueError, match=f"Column '{column}' of train_X.*row 7"):
        JumpGP(convert(frame), Y.to_numpy())


@pytest.mark.parametrize(
    "query",
    [
        *(pd.DataFrame({"day": DAYS.as_unit(unit)}) for unit in ("s", "us")),
        pl.DataFrame({"day": list(DAYS.date)}),
        pa.table({"day": pa.array(DAYS.date)}),
        pa.table({"day": pa.array(DAYS, pa.timestamp("ms"))}),
        DAYS,
        DAYS.to_numpy().astype("datetime64[D]"),
        list(DAYS.date),
        list(DAYS.strftime("%Y-%m-%d")),
    ],
)
def test_dates_mean_the_same_in_any_form(query, daily):
    seconds = 1704067200 + 86400 * torch.arange(40).double()
    assert torch.equal(daily.predict(query).mean, daily.predict(seconds).mean)
    assert daily.predict(query).median.numpy() == pytest.approx(SALES, abs=0.1)


@pytest.mark.parametrize("convert", [lambda f: f, pl.from_pandas, pa.table])
def test_zones_are_converted_and_durations_have_any_resolution(convert):
    hours = pd.to_timedelta(ROWS, "h")
    train = pd.DataFrame(
        {"at": pd.Timestamp("2024-03-31", tz="Europe/Oslo") + hours, "for": hours[::-1]}
    )
    query = train.assign(
        at=train["at"].dt.tz_convert("Asia/Tokyo"), **{"for": hours[::-1].as_unit("ms")}
    )
    regressor = JumpGPRegressor().fit(convert(train), np.sin(ROWS / 3))
    assert regressor.predict(convert(query)) == pytest.approx(np.sin(ROWS / 3), abs=0.02)
    with pytest.raises(ValueError, match="'at' of X holds plain times, and train_X has zoned"):
        regressor.predict(convert(train.assign(at=train["at"].dt.tz_localize(None))))


def test_times_are_never_confused_with_numbers(daily):
    with pytest.raises(TypeError, match="must hold times"):
        daily.predict(pd.DataFrame({"day": DAYS.asi8}))
    with pytest.raises(TypeError, match="had times in train_X"):
        JumpGPRegressor().fit(pd.DataFrame({"day": ROWS}), Y).predict(pd.DataFrame({"day": DAYS}))
    with pytest.raises(ValueError, match="mixes plain times and zoned times"):
        JumpGP([dt.datetime(2024, 1, 1), dt.datetime(2024, 1, 2, tzinfo=dt.UTC)], [1, 2])
    with pytest.raises(ValueError, match="Threshold is for numbers"):
        JumpGP(DAYS, SALES, boundary=Threshold(2024))
    with pytest.raises(ValueError, match="under a microsecond apart"):
        JumpGP(DAYS[0] + pd.to_timedelta(ROWS, "ns"), Y)


def test_jumps_take_dates_and_print_them(daily):
    (jump,) = daily.jumps_between(DAYS[0], "2024-02-09")
    assert "day = 2024-01-25 12:00" in repr(jump) and jump.size == pytest.approx(5, abs=0.3)
    cutoff = Threshold(dt.date(2024, 1, 26), "day")
    jump = JumpGP(pl.DataFrame({"day": DAYS}), SALES, boundary=cutoff).fit().jump_at(DAYS[25])
    assert "day = 2024-01-26;" in repr(jump) and jump.size == pytest.approx(5, abs=0.3)


def test_plots_have_an_axis_of_dates(daily):
    plane = JumpGP(pd.DataFrame({"day": DAYS, "heat": uniform(40)}), SALES).fit()
    pictures = plot_fit(daily, jumps=True), plot_neighborhood(daily, DAYS[3])
    for ax in (*pictures, plot_surface(plane, resolution=9)):
        start, end = num2date(ax.get_xlim())
        ax.figure.canvas.draw()
        assert start.year >= 2023 and (end.year, end.month) == (2024, 2)
        assert "Feb" in [label.get_text() for label in ax.get_xticklabels()]


def test_responses_are_read_by_their_names_and_row_labels():
    outcomes = pd.DataFrame({"u": Y, "v": 100 - Y})
    model = JumpGP(PLAIN[:18], outcomes[:18]).fit()
    more = model.condition_on_observations(PLAIN[18:], pl.from_pandas(outcomes[["v", "u"]][18:]))
    assert_close(more.train_targets, torch.tensor(outcomes.to_numpy().T))
    assert_close(*(model.predict(PLAIN).cdf(y) for y in (outcomes, outcomes[["v", "u"]])))
    with pytest.raises(ValueError, match="different orders"):
        model.condition_on_observations(PLAIN[18:], outcomes[18:][::-1])
    with pytest.raises(ValueError, match=r"lacks the training columns \['v'\]"):
        model.condition_on_observations(PLAIN[18:], outcomes[18:].rename(columns={"v": "w"}))


def test_a_number_is_not_taken_for_another_levels_code_in_silence():
    frame = pd.DataFrame({"x": PLAIN.heat, "lot": pd.Categorical((ROWS % 3 + 1).astype(str))})
    regressor = JumpGPRegressor().fit(frame, 10.0 * (ROWS % 3))
    with pytest.warns(UserWarning, match="never seen"):
        regressor.predict(pd.DataFrame({"x": [0.5], "lot": [1]}))
    with pytest.warns(UserWarning, match="not as the level '1'"):
        regressor.model_.predict([[0.5, 1]])
