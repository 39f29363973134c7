"""Inputs that were not recorded."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import missed, normal, sobol, step, step_data, tensor, uniform

NAN = float("nan")


def with_gaps(X, share, seed=5):
    return X.masked_fill(uniform(*X.shape, seed=seed) < share, NAN)


@pytest.mark.slow
@pytest.mark.parametrize("f", [step, lambda X: (3 * X).sin().sum(-1)], ids=["cliff", "smooth"])
def test_rows_with_gaps_do_no_more_harm_than_dropping_them(f):
    points, errors = uniform(400, 4, seed=9), []
    for seed in range(4):
        X = uniform(70, 4, seed=seed)
        y, seen = f(X) + 0.05 * normal(70, seed=seed), with_gaps(X, 0.12, seed + 20)
        is_whole = ~seen.isnan().any(1)
        models = JumpGP(seen, y, allow_missing_inputs=True), JumpGP(X[is_whole], y[is_whole])
        laws = [model.fit().predict(points) for model in models]
        errors.append([(law.median - f(points)).abs().mean() for law in laws])
        assert missed(laws[0], f(points)) < 0.15
    kept, dropped = np.mean(errors, 0)
    assert kept < 1.03 * dropped


def test_a_table_with_a_gap_in_every_row_is_still_learned():
    X, points = uniform(80, 5), uniform(100, 5, seed=9)
    seen = X.masked_fill(torch.arange(80)[:, None] % 5 == torch.arange(5), NAN)
    model = JumpGP(seen, 3 * X[:, 0] + X[:, 1], allow_missing_inputs=True).fit()
    assert (model.predict(points).median - 3 * points[:, 0] - points[:, 1]).abs().mean() < 0.15


def test_a_test_point_with_a_gap_gets_the_mixture_over_its_values():
    X, Y = step_data(100)
    model, points = JumpGP(X, Y, allow_missing_inputs=True).fit(), tensor([[NAN, 0.9], [0.1, 0.1]])
    each = model.predict(torch.stack([X[:, 0], 0 * X[:, 0] + 0.9], 1))
    law, posterior = model.predict(points), model.posterior(points)
    assert law.cdf(5.0)[0].item() == pytest.approx(each.cdf(5.0).mean().item(), abs=0.03)
    assert_close(law.median[1], model.predict(points[1:]).median[0])
    assert_close(posterior.variance[:, 0], law.variance)
    assert_close(
        (sobol(512)(posterior) < 5).double().mean(0)[:, 0], law.cdf(5.0), atol=0.03, rtol=0
    )


def test_a_gap_follows_the_inputs_that_predict_it():
    x = uniform(120)
    X = torch.stack([x, x + 0.02 * normal(120)], 1)
    model = JumpGP(X, 10.0 * (x > 0.5) + 0.1 * normal(120, seed=3), allow_missing_inputs=True).fit()
    low, high = model.predict([[NAN, 0.15], [NAN, 0.85]]).cdf(5.0)
    assert low > 0.9 and high < 0.1


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_levels_numbers_and_dates_may_all_be_null(frame):
    days = list(pd.date_range("2024-01-01", periods=39).to_pydatetime())
    solvent, heat = ["oil", "gin", "water"] * 13, uniform(39).tolist()
    y = 5.0 * np.equal(solvent, "gin") + heat
    solvent[1], heat[2], days[3] = None, None, None
    runs = frame({"solvent": solvent, "heat": heat, "day": days})
    model = JumpGP(runs, y, allow_missing_inputs=True).fit()
    assert list(model.input_levels[0]) == ["gin", "oil", "water"]
    assert model.train_inputs[0].isnan().nonzero().tolist() == [[1, 0], [2, 1], [3, 2]]
    assert model.predict(runs[:4]).cdf(3.0).tolist() == pytest.approx([1, 2 / 3, 1, 1], abs=0.15)
    assert model.leave_one_out().variance[1] > 1
    with pytest.raises(ValueError, match="allow_missing_inputs"):
        JumpGP(runs, y)


def test_a_failed_run_with_a_gap_condemns_no_place():
    X = uniform(50, 2)
    y = X[:, 1].where(X[:, 0] < 0.8, NAN)
    X[y.isnan().nonzero()[:3, 0], 0] = NAN
    model = JumpGP(X, y, nan_policy="failure", allow_missing_inputs=True).fit()
    chances = model.predict([[0.5, 0.5], [NAN, 0.5]]).failure_probability
    assert chances[0] < 0.05 < chances[1] < 0.4
    assert model.leave_one_out().failure_probability.shape == (50,)


def test_what_cannot_take_a_gap_says_so():
    X, Y = step_data(30)
    with pytest.raises(ValueError, match=r"row 0.*allow_missing_inputs"):
        JumpGP(X, Y).fit().predict([[NAN, 0.5]])
    with pytest.raises(ValueError, match="Column 1 of train_X has no value"):
        JumpGP(X * tensor([1, NAN]), Y, allow_missing_inputs=True)
    with pytest.raises(ValueError, match="labelled gap"):
        JumpGP(with_gaps(X, 0.2), Y, allow_missing_inputs=True, train_regions=["a"] * 30)
    with pytest.raises(ValueError, match="predict and posterior take gaps"):
        JumpGP(X, Y, allow_missing_inputs=True).fit().regions([[NAN, 0.5]])


def test_a_left_out_row_with_a_gap_is_not_placed_by_its_own_response():
    X = uniform(80, 2)
    y = 10 * (X[:, 0] > 0.5) + X[:, 1] + 0.1 * normal(80)
    X[:12, 0] = torch.nan
    left_out = JumpGP(X, y, allow_missing_inputs=True).fit().leave_one_out()
    assert ((left_out.cdf(5.0)[:12] - 0.5).abs() < 0.3).all()
