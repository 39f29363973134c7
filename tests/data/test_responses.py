"""Limits as text, censoring and bounds are read as they were meant, or refused."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.models.transforms import Power

from gpytorch_jump import JumpGP
from gpytorch_jump.ax import generation_strategy
from gpytorch_jump.plotting import plot_calibration, plot_fit
from gpytorch_jump.sklearn import JumpGPRegressor

x = np.arange(6.0)
TEXT = ["<0.5", "< 0.5", "≤0.5", " 2.5e1", 7, ">100"]


@pytest.mark.parametrize(
    "column",
    [
        TEXT,
        np.array(TEXT),
        pd.Series(TEXT),
        pl.Series(list(map(str, TEXT))),
        pd.DataFrame({"y": TEXT}),
    ],
    ids=lambda column: type(column).__module__,
)
def test_text_is_a_limit_and_its_sign(column):
    data = JumpGP(x, column)._first.rows
    assert data.Y[:, 0].tolist() == [0.5, 0.5, 0.5, 25, 7, 100]
    assert data.censoring[:, 0].tolist() == [-1, -1, -1, 0, 0, 1]


def test_each_outcome_has_its_own_limits_and_bounds():
    Y = pd.DataFrame({"impurity": TEXT, "yield": 20 * x})
    model = JumpGP(x, Y, outcome_bounds={"yield": (0, 100)}).fit()
    impurity, share = (model.subset_output([name]) for name in Y)
    assert (
        share._first.rows.censoring.abs().sum() == 0
        and impurity._first.rows.censoring.abs().sum() == 4
    )
    assert impurity._first.bounds == (-math.inf, math.inf)
    assert share.predict([50.0]).quantile(0.999) == 100


@pytest.mark.parametrize(
    ("y", "options", "error", "cause"),
    [
        ([1, 2, "n.d.", 4, 5, 6], {}, ValueError, r"'n.d.' in row 2.*<0.5"),
        ([1, 2, 3, "0,5", 5, 6], {}, ValueError, "row 3"),
        (TEXT, {"censoring": np.ones(6)}, ValueError, "contradicted.*rows 0, 1, 2"),
        (TEXT, {"inference": "mle"}, NotImplementedError, "censored"),
        (x, {"censoring": x > 2}, TypeError, "Booleans"),
        (x, {"censoring": x}, ValueError, "rows 2, 3, 4, 5"),
        (x, {"censoring": [0, 1]}, ValueError, "shape"),
        (x, {"outcome_bounds": (0, 4)}, ValueError, "row 5"),
        (x, {"outcome_bounds": (9, 0)}, ValueError, "lower end first"),
        (x, {"outcome_bounds": 100}, TypeError, "pairs"),
        (x, {"outcome_bounds": [(0, 9), (0, 9)]}, ValueError, "2 pairs"),
        (x, {"outcome_bounds": {"purity": (0, 9)}}, ValueError, "purity"),
        (x, {"outcome_bounds": (0, 9), "inference": "mle"}, NotImplementedError, "outcome_bounds"),
        (
            x,
            {"outcome_bounds": (0, 9), "nan_policy": "failure", "failure_value": -1},
            ValueError,
            "failure_value",
        ),
    ],
)
def test_what_could_be_misread_is_refused(y, options, error, cause):
    with pytest.raises(error, match=cause):
        JumpGP(x, y, **options)


def test_new_rows_are_checked_too_and_leave_the_model_as_it_was():
    model = JumpGP(x, x, outcome_bounds=(0, 9), censoring=[-1, 0, 0, 0, 0, 0]).fit()
    with pytest.raises(ValueError, match=r"Y has 1 out-of-bounds value .row 1"):
        model.condition_on_observations([1.5, 2.5], [2, 11])
    with pytest.raises(ValueError, match="censoring"):
        model.set_train_data(targets=x + 1)
    with pytest.raises(ValueError, match="outcome_bounds"):
        generation_strategy(outcome_bounds=(0, 9))
    with pytest.raises(ValueError, match="other options"):
        JumpGP(x, x).load_state_dict(model.state_dict())
    assert model.train_targets.tolist() == x.tolist()


def test_a_falling_transform_turns_the_limits_round():
    x = torch.linspace(1, 4, 30).double()
    model = JumpGP(x, x.clamp_max(3), None, Power(-1), censoring=1 * (x > 3)).fit()
    assert model.predict([3.5]).median > 3.2


def test_the_regressor_passes_it_all_on():
    X = np.c_[x, [0, 1, np.nan, 1, 0, 1]]
    regressor = JumpGPRegressor(outcome_bounds=(0, None), allow_missing_inputs=True).fit(X, TEXT)
    assert regressor.model_._first.rows.censoring.abs().sum() == 4
    assert regressor.predict_quantiles(X, 0.001).min() == 0
    assert regressor.__sklearn_tags__().input_tags.allow_nan


def test_pictures_mark_limits_and_rank_them_fairly():
    x = np.linspace(0, 1, 200)
    y = np.sin(7 * x) + np.random.default_rng(0).normal(0, 0.3, 200)
    model = JumpGP(
        x, y.clip(-0.3, 0.8), censoring=-1 * (y < -0.3), outcome_bounds=(None, 0.8)
    ).fit()
    assert "below a limit" in plot_fit(model).get_legend_handles_labels()[1]
    stated, seen = plot_calibration(model).lines[-1].get_data()
    assert np.abs(stated - seen).max() < 0.12
