"""Telling the model something true does no harm, whichever options it is told through."""

import itertools

import numpy as np
import pytest

from gpytorch_jump import JumpGP, LinearBoundary, Threshold
from tests.examples import missed

OPTIONS = ["limits", "gaps", "known noise", "source", "cutoff"]


def drawn_function(rng):
    """From the model's own assumptions: a GP by random features on each side of a boundary."""
    pitch, phase, weights = (
        rng.normal(0, 2.5, (2, 64)),
        rng.uniform(0, 7, 64),
        rng.normal(size=(2, 64)),
    )
    return lambda X: np.choose(
        1 * (X[:, 0] >= 0.5), weights @ np.cos(X @ pitch + phase).T / 32**0.5 + [[0], [5]]
    )


def told(options, rng, f):
    """A model of rows that were recorded in these ways, and one of the rows that need no option."""
    X, given = rng.random((50, 2)), {}
    y, is_plain = f(X) + rng.normal(0, 0.1, 50), np.ones(50, bool)
    rows = X.copy(), y.copy()
    if "source" in options:
        is_plain[25:], y[25:], X = False, 3 - 20 * y[25:], np.c_[X, np.arange(50) >= 25]
        given |= {"task_feature": 2, "output_tasks": [0]}
    if "known noise" in options:
        given["train_Yvar"] = np.where(is_plain, 0.01, 4)
    if "limits" in options:
        is_limit = np.arange(50) % 5 == 0
        y, given["censoring"] = y + is_limit * np.where(is_plain, 0.3, 6), -1 * is_limit
        is_plain &= ~is_limit
    if "gaps" in options:
        X[1::6, 1], is_plain[1::6], given["allow_missing_inputs"] = np.nan, False, True
    if "cutoff" in options:
        given["boundary"] = Threshold(0.5)
    return JumpGP(X, y, **given).fit(), JumpGP(*(part[is_plain] for part in rows)).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", list(itertools.combinations_with_replacement(OPTIONS, 2)), ids=str
)
def test_intervals_hold_and_the_error_does_not_grow(options):
    scores = []
    for rng in map(np.random.default_rng, range(2)):
        f, new = drawn_function(rng), rng.random((200, 2))
        laws = [model.predict(new) for model in told(options, rng, f)]
        errors = [np.median(np.abs(law.median.numpy() - f(new))) for law in laws]
        scores.append([missed(laws[0], f(new)), errors[0] / errors[1]])
    misses, ratio = np.mean(scores, 0)
    assert misses < 0.15 and ratio < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_a_row_that_says_nothing_changes_nothing(seed):
    x, y = (
        np.linspace(0, 1, 60),
        np.random.default_rng(seed).normal(size=60) + np.repeat([0, 3], 30),
    )
    plain = JumpGP(x, y).fit().predict(x)
    models = [
        JumpGP(np.r_[x, 0.11], np.r_[y, -5], censoring=np.r_[0 * x, 1]),
        JumpGP(np.r_[x, np.nan], np.r_[y, 1.5], allow_missing_inputs=True),
    ]
    for model in models:
        moves = (model.fit().predict(x).median - plain.median).abs() / plain.variance.sqrt()
        assert moves.median() < 0.3 and len(model.jumps_between(0, 1)) == 1


def test_a_side_of_limits_may_lie_just_past_them_or_far():
    X = np.random.default_rng(0).random((50, 2))
    model = JumpGP(X, [5 + 5 * b if a > 0.5 else "<0.5" for a, b in X]).fit()
    low, high = model.predict([0.2, 0.5]).quantile([0.025, 0.975])
    assert low < 0 and 0.4 < high < 0.7


def test_an_outcome_is_wide_in_a_region_where_it_has_no_rows():
    X = np.random.default_rng(0).random((60, 2))
    Y = np.c_[X[:, 1] + 5 * (X[:, 0] > 0.5), np.where(X[:, 0] > 0.5, np.nan, X[:, 1])]
    law = JumpGP(X, Y, nan_policy="omit").fit().predict([[0.2, 0.5], [0.8, 0.5]])
    assert law.variance[0, 1] < 0.01 and law.variance[1, 1] > 0.25


def test_cells_that_do_not_apply_are_not_unknown():
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(0, 2, 150), rng.random((150, 2))]
    y, X[X[:, 0] == 0, 2] = X[:, 1] + np.where(X[:, 0], np.sin(4 * X[:, 2]), 2), np.nan
    law = JumpGP(X[:50], y[:50], allow_missing_inputs=True).fit().predict(X[50:])
    assert law.variance.sqrt().median() < 0.05 and np.abs(law.median.numpy() - y[50:]).mean() < 0.02


def test_failed_runs_with_gaps_show_where_runs_fail():
    X = np.random.default_rng(0).random((50, 2))
    y = np.where(fails := X[:, 0] > 0.7, np.nan, X.sum(1))
    X[fails, 1] = np.nan
    model = JumpGP(X, y, nan_policy="failure", allow_missing_inputs=True).fit()
    assert model.predict([[0.9, 0.2], [0.9, 0.8]]).failure_probability.min() > 0.9


def test_long_codes_of_sources_are_only_names():
    x = np.linspace(0, 1, 30)

    def means(codes):
        X = np.c_[x, np.resize(codes, 30)]
        return JumpGP(X, np.sin(5 * x) * np.resize([1, 1, 40], 30), 1).fit().predict(X).mean

    assert means([20240301, 20240302, 20240315]) == pytest.approx(means([1, 2, 3]))


@pytest.mark.slow
def test_a_users_boundary_pays_for_its_parameters():
    X = (rng := np.random.default_rng(0)).random((60, 2))
    model = JumpGP(X, X[:, 0] + rng.normal(0, 0.3, 60), boundary=LinearBoundary(2)).fit()
    assert model.predict([[0.5, 0.5]]).split_probability < 0.5


def test_readings_at_a_limit_are_no_plateau_with_the_values_below_it():
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    y = np.round(4 * (4 * X[:, 0] + np.sin(4 * X[:, 1]) + rng.normal(0, 0.1, 150))) / 4
    model = JumpGP(X, y.clip(2), censoring=-1 * (y < 2)).fit()
    assert model.predict([0.05, 0.05]).cdf(1.9) > 0.8


def test_a_side_of_limits_gives_no_readings_short_of_the_limit():
    x = np.linspace(0, 1, 80)
    y = np.where(x < 0.6, 6 + 2 * np.sin(5 * x), 3) + np.random.default_rng(0).normal(0, 0.03, 80)
    assert JumpGP(x, y, censoring=-1 * (x >= 0.6)).fit().predict([0.8], True).cdf(3.3) > 0.96


def test_a_steep_fall_past_a_limit_may_level_off_just_beyond_it():
    x = np.linspace(0, 1, 120)
    y = (1.5 * np.cos(2 * np.pi * x) + 0.3).clip(-0.4) + np.random.default_rng(0).normal(
        0, 0.02, 120
    )
    model = JumpGP(x, y.clip(0), censoring=-1 * (y < 0)).fit()
    low, high = model.predict(x[y < 0], True).quantile([0.025, 0.975]).numpy()
    assert np.mean((y[y < 0] < low) | (high < y[y < 0])) < 0.2
