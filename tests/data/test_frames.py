"""The forms in which users hold rows and levels, and the way from a frame to a tensor and back."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from botorch.models.transforms.input import FilterFeatures
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import tensor

x = np.linspace(0, 1, 24)
y = x + np.array([0, 3, 7] * 8)
LOTS, DAYS = list("abc") * 8, pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03"] * 8)
RUNS = pd.DataFrame({"x": x, "lot": LOTS})
EVERY_KIND = RUNS.assign(
    count=np.arange(24, dtype="int16"),
    flag=x > 0.3,
    grade=pd.Categorical(LOTS, list("cbad"), ordered=True),
    kind=pd.Categorical(LOTS),
    time=pd.date_range("2024-03-30", periods=24, freq="7200000017us", tz="Europe/Paris"),
    wait=pd.to_timedelta(np.arange(24), "min"),
    date=[dt.date(2024, 1, day) for day in range(1, 25)],
    shift=DAYS.tz_localize("Asia/Tokyo").as_unit("ns"),
    dose=[Decimal(text) for text in ("0.1", "10.0", "2.0")] * 8,
)


@pytest.fixture(scope="module")
def model():
    return JumpGP(RUNS, pd.DataFrame({"y": y, "z": -y})).fit()


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_to_frame_undoes_to_tensor(convert):
    frame = convert(EVERY_KIND)
    model = pickle.loads(pickle.dumps(JumpGP(frame, y, cat_dims=["shift", "dose"])))
    X = model.to_tensor(frame)
    assert torch.equal(X, model.train_inputs[0])
    back = model.to_frame(X)
    assert type(back) is type(frame) and torch.equal(model.to_tensor(back), X)
    if convert is pd.DataFrame:
        pd.testing.assert_frame_equal(back, frame)
        pd.testing.assert_frame_equal(model.to_frame(X[4]), frame[4:5].reset_index(drop=True))
    else:
        assert pa.table(back).to_pylist() == pa.table(frame).to_pylist()
        assert all(pa.table(back)[c].type == pa.table(frame)[c].type for c in ("count", "time"))


def test_to_frame_changes_no_value_and_invents_no_level():
    model = JumpGP(EVERY_KIND[["count", "lot"]], y)
    assert model.to_frame(tensor([2.5, 1])).to_dict("records") == [{"count": 2.5, "lot": "b"}]
    with pytest.raises(ValueError, match=r"'lot' of X holds 0\.5, which stands for none"):
        model.to_frame(tensor([2, 0.5]))
    with pytest.raises(ValueError, match="must be q x d"):
        model.to_frame(torch.zeros(3, 1, 2))


@pytest.mark.parametrize("cat_dims", [["dose"], {"dose": [0.1, 2, 10]}])
def test_decimal_levels_stand_for_themselves(cat_dims):
    model = JumpGP(EVERY_KIND[["x", "dose"]], y, cat_dims=cat_dims).fit()
    mean = model.predict(tensor([[0.5, 0.1], [0.5, 10], [0.5, 2]])).mean
    assert_close(mean, tensor([0.5, 3.5, 7.5]), atol=0.1, rtol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trained", range(4))
def test_a_day_is_one_level_in_any_type(trained):
    days = DAYS.as_unit("s"), DAYS.as_unit("ns"), DAYS.date, DAYS.astype(object)
    frames = [pd.DataFrame({"x": x, "day": each}) for each in days]
    model = JumpGP(frames[trained], y, cat_dims={"day": DAYS.unique().as_unit("ns").to_numpy()})
    for frame in frames:
        assert model.to_tensor(frame)[:, 1].tolist() == [0, 1, 2] * 8


@pytest.mark.parametrize(
    "points",
    [
        {"lot": ["a", "b"], "x": x[:2], "other": None},
        RUNS[:2].to_dict("records"),
        pa.record_batch({"x": x[:2], "lot": LOTS[:2]}),
        pa.table({"x": x[:2], "lot": pa.array(LOTS[:2]).dictionary_encode()}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    ],
    ids=["columns", "records", "record batch", "arrow-backed"],
)
def test_other_forms_of_the_same_rows(model, points):
    assert torch.equal(model.predict(points).mean, model.predict(RUNS[:2]).mean)


def test_a_dict_or_a_row_is_a_point(model):
    assert model.to_tensor({"lot": "b", "x": 0.5}).tolist() == [[0.5, 1]]
    with pytest.raises(ValueError, match=r"lacks the training columns \['lot'\]"):
        model.predict({"x": 0.5})
    single = JumpGP(RUNS[["x"]], y)
    assert single.to_tensor(RUNS.iloc[23]).tolist() == [[1.0]]
    assert single.to_tensor(RUNS.x).shape == (24, 1)


def test_outcomes_by_name(model):
    X = model.to_tensor(RUNS[:2])
    expected = model.posterior(X).mean[:, 1:]
    assert_close(model.subset_output(["z"]).posterior(X).mean, expected)
    assert_close(model.posterior(X, output_indices=["z"]).mean, expected)
    more = model.condition_on_observations({"x": 0.5, "lot": "a"}, {"z": -0.5, "y": 0.5})
    assert more.train_targets[:, -1].tolist() == [0.5, -0.5]
    with pytest.raises(ValueError, match="no outcome 'w'"):
        model.subset_output(["w"])


def test_the_regressor_takes_lists_of_mixed_rows():
    rows = RUNS.to_numpy().tolist()
    assert JumpGPRegressor(cat_dims=[1]).fit(rows, y).predict(rows) == pytest.approx(y, abs=0.1)


def test_a_filter_picks_the_training_columns_from_wider_points(model):
    X, pick = model.to_tensor(RUNS), FilterFeatures(torch.tensor([2, 0]), transform_on_train=False)
    filtered = JumpGP(X, y, cat_dims=[1], input_transform=pick).fit()
    wider = torch.stack([X[:, 1], X[:, 0] + 9, X[:, 0]], -1)
    assert_close(filtered.posterior(wider).mean, model.posterior(X).mean[:, :1])
