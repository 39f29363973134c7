"""The default model's accuracy and calibration."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks import accuracy, peers, problems
from gpytorch_jump import JumpGP, priors
from tests.examples import clear_of_step, doubtful_point, normal, step, step_data, tensor, uniform


# Each limit is this seed's figure, plus the standard error of the benchmark's mean over six seeds.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mae", "nlpd"),
    [
        ("curve", 8.15, 1.45),
        ("corner", 10.4, 1.55),
        ("bands", 12.4, 1.58),
        ("islands", 8.46, 1.42),
        ("junction", 6.02, 1.47),
        ("checkers", 4.6, 1.41),
        ("small_jump", 1.6, 1.44),
        ("fading", 0.219, -0.57),
        ("buried", 0.265, -0.29),
        ("unequal", 0.571, -6.89),
        ("stairs_1d", 0.623, 0.51),
        ("sparse_10d", 1.09, 0.89),
        ("smooth", 0.626, 1.07),
        ("water", 6.24, -1.73),
    ],
)
def test_accuracy_and_calibration(name, mae, nlpd):
    scores = accuracy.score(peers.jump_gp, problems.PROBLEMS[name](30))
    assert scores[0] < mae and scores[1] < nlpd and scores[2] > 0.88


def test_it_says_which_side_it_is_on(step_model):
    assert step_model.predict(clear_of_step(50, 0.15)).side_probability.min() > 0.97
    doubtful = step_model.predict(doubtful_point(step_model))
    assert doubtful.side_probability.item() == pytest.approx(0.5, abs=0.05)
    assert doubtful.component_means[0, :2].diff().abs().item() == pytest.approx(10, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 40])
def test_noise_free_data_is_interpolated_right_up_to_the_jump(neighbors):
    X, Y = step_data(120, noise=0)
    prediction = JumpGP(X, Y, num_neighbors=neighbors).fit().predict(X)
    assert_close(prediction.mean, Y[:, 0], atol=5e-3, rtol=0)
    assert prediction.variance.max() < 1e-3


def test_leave_one_out_equals_the_exact_gp_without_the_row():
    X = uniform(20, 1)
    model = JumpGP(X, torch.sin(5 * X) + 0.1 * normal(20, 1)).fit()
    gp, left_out = model.local_model(X[3]), model.leave_one_out(observation_noise=False)
    others = (gp.train_inputs[0] - X[3]).abs()[:, 0] > 1e-9
    gp.likelihood.noise = gp.likelihood.noise[others]
    gp.set_train_data(gp.train_inputs[0][others], gp.train_targets[others], strict=False)
    assert_close(left_out.component_means[3, 0], gp(X[3:4]).mean[0], atol=1e-4, rtol=0)
    # A new point's variance allows for the p hyperparameters and the tree having been fitted.
    p = model._first.engine.overview[0].unsplit.effective_parameters
    variance = gp(X[3:4]).variance[0] / (1 + 2 * p / 20) / priors.NEW_ROW_FACTOR
    assert_close(left_out.component_variances[3, 0], variance, atol=0, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 48])
def test_leave_one_out_is_calibrated_and_does_not_see_the_row(neighbors):
    X, Y = step_data(200)
    row = (X - tensor([0.2, 0.3])).norm(dim=-1).argmin()
    Y[row] += 1000
    left_out = JumpGP(X, Y, num_neighbors=neighbors).fit().leave_one_out()
    assert (left_out.mean[row] - step(X[row])).abs() < 0.3
    assert 0.9 < ((left_out.cdf(Y) - 0.5).abs() < 0.475).double().mean() < 0.99
    assert left_out.side_probability.min() < 0.9


def test_known_noise_discounts_bad_rows():
    X, Y = step_data(100, noise=0)
    Yvar = torch.where(torch.arange(100) % 2 == 0, 1e-6, 0.25).double().unsqueeze(-1)
    Y, points = Y + Yvar.sqrt() * normal(100, 1), clear_of_step(100, 0.15)
    known, learned = (JumpGP(X, Y, v).fit().predict(points).median for v in (Yvar, None))
    assert (known - step(points)).abs().mean() < 0.2 * (learned - step(points)).abs().mean()


@pytest.mark.parametrize("penalty", [-1e300, torch.finfo(torch.float64).max])
def test_the_largest_penalties_leave_the_other_side_alone(penalty):
    (X, Y), points = step_data(100), uniform(50, 2, seed=3) * 0.35
    prediction = JumpGP(X, Y.where(Y < 5, penalty)).fit().predict(points)
    assert_close(prediction.median, step(points), atol=0.1, rtol=0)
    assert prediction.mean.isfinite().all() and prediction.variance.isfinite().all()


@pytest.mark.parametrize("steepness", [400, 4000])
def test_values_that_fade_towards_zero_keep_their_peak(steepness):
    X = torch.cat([uniform(60, 2), tensor([[0.3, 0.31]])])
    y = torch.exp(-steepness * (X - 0.3).square().sum(-1))
    assert y.min() < 1e-100
    assert_close(JumpGP(X, y).fit().predict(X).median, y, atol=0.02, rtol=0)


def test_a_few_inputs_that_matter_are_found_among_many():
    def function(X):
        return torch.sin(4 * X[:, 3]) + 2 * (X[:, 17] - 0.4) ** 2

    X, points = uniform(45, 30), uniform(200, 30, seed=3)
    error = JumpGP(X, function(X)).fit().predict(points).mean - function(points)
    assert error.square().mean().sqrt() < 0.25 * function(points).std()


def test_a_coin_flip_does_not_foretell_the_next_one_at_its_place():
    X = uniform(100, 2, seed=4)
    chance = 0.1 + 0.8 * X[:, 0]
    model = JumpGP(X, (uniform(100, seed=5) < chance).double()).fit()
    assert (model.predict(X).mean - chance).abs().mean() < 0.12
