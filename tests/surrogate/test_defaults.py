"""Kinds of plain data on which a simpler model once did better."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from scipy import stats

from gpytorch_jump import JumpGP
from gpytorch_jump.data.points import Points
from gpytorch_jump.partition.constants import fit_constants
from tests.examples import missed, normal, tensor, uniform

POINTS = uniform(200, 2, seed=3)


def decades(X):
    return (4 * X[:, 0] + 2 * X[:, 1] ** 2).exp() * 10 ** (2.0 * (X[:, 1] > 0.6))


def test_a_response_that_spans_decades_is_positive_and_jumps_by_a_factor():
    model = JumpGP(X := uniform(60, 2), decades(X) * (0.05 * normal(60)).exp()).fit()
    law, (jump,) = model.predict(POINTS), model.jumps()
    assert law.quantile(1e-4).min() > 0 and law.variance.isfinite().all()
    assert (law.median / decades(POINTS)).log().abs().median() < 0.04
    assert max(jump.factor, 1 / jump.factor) == pytest.approx(100, rel=0.15)
    assert "factor" in repr(jump) and "% of the value" in repr(model.summary())
    x = tensor([0.5, 0.2])
    assert model.local_model(x)(x[None]).mean.item() == pytest.approx(
        model.predict(x).median.item(), rel=0.01
    )


@pytest.mark.parametrize("seed", range(3))
def test_concentrations_whose_span_a_limit_hides_are_forecast_as_positive(seed):
    def level(X):
        return (2.5 * X[:, 0] + 2 * X[:, 1] ** 2).exp()

    y = level(X := uniform(30, 2, seed=seed)) * (0.1 * normal(30)).exp()
    law = JumpGP(X, y.clamp_min(6), censoring=-1 * (y < 6)).fit().predict(POINTS)
    assert law.quantile(0.025).min() > 0
    assert (law.median / level(POINTS)).log().abs().mean() < 0.2


def test_a_vague_factor_is_never_rounded_to_zero():
    (jump,) = JumpGP(X := uniform(60, 2), decades(X)).fit().jumps()
    assert "factor of 1.7e-07 (3e-09 to 1.2e-05)" in repr(jump.with_factor(3e-9, 1.72e-7, 1.16e-5))


def test_a_linear_side_near_zero_stays_linear_beside_a_jump():
    X = uniform(60, 2)
    y = X[:, 1] + 0.01 + 10 * (X[:, 0] > 0.4) * (1 + (X[:, 0] > 0.7))
    assert all(jump.factor is None for jump in JumpGP(X, y).fit().jumps())


def test_diverged_runs_do_not_spoil_the_others():
    X = uniform(50, 2)
    y = (0.2 + (X[:, 1] - 0.4) ** 2).where(X[:, 0] < 0.85, 10 ** (5 + 40 * X[:, 1]))
    model, healthy = JumpGP(X, y).fit(), POINTS[POINTS[:, 0] < 0.7]
    law = model.predict(healthy)
    assert (law.median - 0.2 - (healthy[:, 1] - 0.4) ** 2).abs().mean() < 0.02
    assert law.mean.max() < 10 and "nan" not in repr(model.summary())


def test_a_dome_on_three_levels_is_near_a_quadratic_fit():
    X = tensor([p for p in itertools.product([-1, 0, 1], repeat=3) if sum(map(abs, p)) in (0, 2)])
    new = 2 * uniform(200, 3) - 1
    median = JumpGP(X, 10 - X**2 @ tensor([3, 2, 1]) + 0.05 * normal(13)).fit().predict(new).median
    assert (median - 10 + new**2 @ tensor([3, 2, 1])).abs().mean() < 0.1


def test_a_step_under_a_season_is_the_only_jump():
    x = torch.arange(200.0)
    y = 3 * torch.sin(2 * torch.pi * x / 7) + 2 * (x >= 120) + 0.3 * normal(200)
    (jump,) = JumpGP(x, y).fit().jumps_between(0, 199)
    assert jump.position.item() == pytest.approx(119.5, abs=2)
    assert jump.size == pytest.approx(2, abs=0.4)


def test_a_step_on_a_slope_is_found():
    x = torch.linspace(0, 1, 100)
    (jump,) = JumpGP(x, 10 * x + (x > 0.6) + 0.2 * normal(100)).fit().jumps_between(0, 1)
    assert jump.position.item() == pytest.approx(0.6, abs=0.02)


def test_the_gain_of_a_plane_is_that_of_zellners_prior():
    X, y, ones = uniform(30, 2).numpy(), normal(30).numpy(), np.ones(30)
    found = fit_constants([Points(X, y, ones, 0 * ones, 0 * ones, ones, np.arange(30))], 0.0)
    centered, errors = X - X.mean(0), y - y.mean()
    prior = 30 * centered @ np.linalg.solve(centered.T @ centered, centered.T)
    both = [stats.multivariate_normal(cov=np.eye(30) + K).logpdf(errors) for K in (prior, 0)]
    assert found.slope_gain == pytest.approx(both[0] - both[1], abs=1e-6)


def test_an_exact_reading_is_the_function_and_no_value_is_impossible():
    X = uniform(40, 2)
    y = X.sum(1) + 8 * (torch.arange(40) == 5)
    law = JumpGP(X, y, torch.full_like(y, 1e-10)).fit().predict(X[5])
    assert abs(law.median - y[5]) < 0.05 and law.log_prob(1e6) > -100


@pytest.mark.parametrize(("deviation", "is_growing"), [(0.4, False), (1.0, False), (0.4, True)])
def test_large_known_noise_does_no_harm(deviation, is_growing):
    def hill(X):
        return 3 * (torch.sin(5 * X[:, 0]) * torch.cos(3 * X[:, 1])).relu()

    X = uniform(150, 2)
    deviations = deviation * (0.05 + hill(X) / 2 if is_growing else torch.ones_like(X[:, 0]))
    y = hill(X) + deviations * normal(150)
    told, untold = (JumpGP(X, y, v).fit().predict(POINTS) for v in (deviations**2, None))
    errors = [(law.median - hill(POINTS)).abs().mean() for law in (told, untold)]
    assert errors[0] < 1.15 * errors[1] and missed(told, hill(POINTS)) < 0.2


@pytest.mark.parametrize("seed", [4, 6])
def test_a_wild_slip_among_mild_outliers_is_no_region(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((90, 2))
    y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.05 * rng.normal(size=90)
    y[:10] += rng.choice([-1, 1], 10) * rng.uniform(0.6, 1.2, 10)
    y[10] = 3000
    assert not JumpGP(X, y).fit().jumps()


def test_passes_have_a_calibrated_chance_and_serve_as_a_constraint():
    def chance(X):
        return torch.sigmoid(10 * (X[:, 0] - 0.5))

    X = uniform(100, 2)
    model = JumpGP(X, torch.stack([X[:, 1], 1.0 * (uniform(100, seed=5) < chance(X))], 1)).fit()
    law = model.predict(POINTS, True)
    assert (law.mean[:, 1] - chance(POINTS)).abs().mean() < 0.09
    assert set(law.sample(20)[..., 1].unique().tolist()) == {0, 1}
    feasible = qLogProbabilityOfFeasibility(model, [lambda Y: 0.5 - Y[..., 1]])(POINTS[:9, None])
    assert feasible.exp().tolist() == pytest.approx(law.mean[:9, 1].tolist(), abs=0.03)


def test_groups_that_an_input_reveals_need_no_cat_dims():
    lots, offsets = uniform(12, seed=7), normal(12, seed=8)

    def rows(count, seed):
        x, lot = uniform(count, seed=seed), torch.arange(count) % 12
        return torch.stack([x, lots[lot]], 1), torch.sin(4 * x) + offsets[lot]

    (X, y), (new, truth) = rows(96, 1), rows(120, 2)
    law = JumpGP(X, y + 0.05 * normal(96)).fit().predict(new)
    assert (law.median - truth).abs().mean() < 0.05 and missed(law, truth) < 0.15


def test_three_levels_leave_room_for_a_wave_between_them_but_not_at_them():
    X, new = tensor([*itertools.product([0, 0.5, 1], repeat=3)]), uniform(200, 3)

    def wave(X):
        return torch.sin(3.5 * X[:, 0] + 1) + X[:, 1]

    model = JumpGP(X, wave(X) + 0.01 * normal(27)).fit()
    low, high = model.predict(new).quantile([0.025, 0.975])
    assert ((wave(new) < low) | (high < wave(new))).double().mean() < 0.2
    assert model.predict(X).quantile([0.025, 0.975]).diff(dim=0).max() < 0.1
    assert all(jump.probability < 0.6 for jump in model.jumps())


@pytest.mark.parametrize("sharpness", [2, 4])
def test_a_step_between_the_levels_of_a_design_is_within_the_intervals(sharpness):
    corners, axes = tensor([*itertools.product([-1, 1], repeat=4)]), torch.eye(4)
    X, new = (1 + torch.cat([corners, axes, -axes, 0 * axes])) / 2, uniform(200, 4)

    def stepped(X):
        peak = 4 * (-sharpness * (X - 0.4).square().sum(1)).exp()
        return peak + X.sum(1) + 5 * ((X - 0.5) @ tensor([1, 0.6, -0.5, 0.3]) > 0.2)

    model = JumpGP(X, stepped(X) + 0.1 * normal(28)).fit()
    assert missed(model.predict(new), stepped(new)) < 0.1


def test_a_yield_with_some_tiny_values_is_not_forecast_far_past_its_top():
    X = uniform(30, 3)
    y = 95 * torch.sigmoid(14 * (X[:, 0] - 0.5) + 2 * X[:, 1] + 0.5 * normal(30))
    assert JumpGP(X, y).fit().predict(uniform(100, 3, seed=1), True).quantile(0.975).max() < 170


def test_ties_at_a_floor_above_zero_do_not_make_a_yield_logarithmic():
    X = uniform(80, 3)
    y = 90 * (16 * (X[:, 0] + X[:, 1] * X[:, 2] - 0.6)).sigmoid() * (1 + 0.08 * normal(80))
    for rows in (y > 2, y > 0):
        model = JumpGP(X[rows], y[rows].clamp_min(2)).fit()
        assert "% of the value" not in repr(model.summary())


def test_zeros_that_rounding_has_blurred_span_no_decades():
    X = uniform(40, 2)
    y = (torch.exp(6 * X[:, 0] + 0.1 * normal(40)) * (X[:, 1] > 0.3), 1e-10 * normal(40, seed=1))
    exact, blurred = (JumpGP(X, each).fit().predict(X + 0.01) for each in (y[0], y[0] + y[1]))
    assert ((exact.mean - blurred.mean).abs() < 0.2 * exact.variance.sqrt()).all()


@pytest.mark.parametrize("centres", [1, 2])
def test_the_centre_of_a_box_behnken_design_is_no_outlier(centres):
    cube = tensor([*itertools.product([-1, 0, 1], repeat=3)])
    X = torch.cat([cube[cube.abs().sum(1) == 2], 0 * cube[:centres]])
    y = 90 - X.square() @ tensor([12, 7, 11]) + 2 * X[:, 0] * X[:, 1] + 0.3 * normal(len(X))
    law = JumpGP(X, y).fit().predict(0 * cube[:1])
    assert law.mean.item() == pytest.approx(90, abs=1)


def test_a_rotation_does_not_hide_that_a_design_has_three_levels():
    X, new = tensor([*itertools.product([0, 0.5, 1], repeat=4)]), uniform(200, 4)

    def ridge(X):
        return torch.sin(1.5 * X.sum(1))

    model = JumpGP(X, ridge(X) + 0.01 * normal(81)).fit()
    at, between = (model.predict(each).quantile([0.025, 0.975]).diff(dim=0) for each in (X, new))
    assert model._first.state.units.rotated_count == 4
    assert between.median() > 4 * at.median()


@pytest.mark.parametrize("seed", [0, 2, 6])
def test_three_high_readings_near_each_other_are_a_peak(seed):
    rng = np.random.default_rng(seed)
    X, centre = rng.random((200, 2)), rng.uniform(0.3, 0.7, 2)
    near = np.argsort(np.linalg.norm(X - centre, axis=1))[:3]
    y = 100 + 20 * np.sin(4 * X[:, 0]) + rng.normal(0, 10, 200)
    y[near] += [1400, 900, 400]
    assert JumpGP(X, y).fit().predict(X[near]).cdf(300).max() < 0.1


@pytest.mark.parametrize("result", [False, True])
@pytest.mark.parametrize("form", [list, np.array, torch.tensor, pd.Series])
def test_booleans_that_are_all_alike_follow_the_rule_of_succession(form, result):
    law = JumpGP(uniform(18, 2), form([result] * 18)).fit().predict([[0.5, 0.5]], True)
    assert law.mean.item() == pytest.approx((18 * result + 1) / 20)
    assert law.sample(500).unique().tolist() == [0, 1]


def test_only_the_boolean_among_constant_outcomes_is_a_chance_also_once_saved():
    Y = pd.DataFrame({"yield": np.zeros(8), "passed": np.zeros(8, bool)})
    model = pickle.loads(pickle.dumps(JumpGP(X := uniform(8, 2), Y).fit()))
    assert model.predict(X[:1]).mean[0].tolist() == pytest.approx([0, 0.1])
    assert model.subset_output([1]).predict(X[:1]).mean.item() == pytest.approx(0.1)
    assert "nan" not in repr(model.summary())
