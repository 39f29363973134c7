"""The default model: its arithmetic against references, and its accuracy on many shapes."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm
from torch.testing import assert_close

from benchmarks import accuracy, peers, problems
from gpytorch_jump import JumpGP
from gpytorch_jump.data.points import Points
from gpytorch_jump.defaults import STRETCH, correlation
from gpytorch_jump.inference.bayes.search.learned_boundary import OFFSET, learn_boundary
from gpytorch_jump.inference.bayes.solvers.stationary import StationaryPrior, StationarySide
from tests.examples import clear_of_step, doubtful_point, normal, step, step_data, tensor, uniform


def side_at(points, nu, theta, scale):
    return StationarySide(points, StationaryPrior(nu, theta, scale))


def sample(n=15):
    X, Y = (part.numpy() for part in step_data(n))
    return Points(X, Y[:, 0], 1.0 + np.arange(n) % 2, 0.1 * (np.arange(n) % 2), None)


@pytest.mark.parametrize("nu", STRETCH)
def test_surface_gradient_matches_finite_differences(nu):
    theta = np.log([0.4, 0.7, 1.3, 0.2])

    def value(shift):
        return side_at(sample(), nu, theta + shift, 3.0).log_likelihood

    expected = [(value(h) - value(-h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert side_at(sample(), nu, theta, 3.0).derivatives()[0] == pytest.approx(expected, rel=1e-5)


def test_surface_likelihood_is_that_of_a_wide_prior_on_the_level():
    X, y = uniform(12, 2).numpy(), normal(12).numpy()
    surface = side_at(
        Points(X, y, np.ones(12), np.zeros(12), None), np.inf, np.log([0.3, 0.3, 1, 0.5]), 2.0
    )
    covariance = 4 * np.exp(-(cdist(X, X) ** 2) / 0.18) + np.eye(12) + 1e6
    expected = multivariate_normal(cov=covariance).logpdf(y) - norm.logpdf(0, scale=1e3)
    assert surface.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_gate_matches_rejection_sampling():
    X = uniform(7, 2).numpy()
    is_high = X[:, 0] > np.median(X[:, 0])
    fitted = learn_boundary(X, np.where(is_high, 100.0, -100.0), np.ones(2))
    Z = np.vstack([X, uniform(20, 2, seed=3).numpy()]) / fitted.lengthscale
    K = correlation(cdist(Z, Z, "sqeuclidean"), np.inf) + OFFSET
    root = np.linalg.cholesky(K + fitted.blur**2 * np.eye(27))
    sides = np.random.default_rng(0).normal(size=(400_000, 27)) @ root.T > 0
    consistent = (sides[:, :7] == is_high).all(1)
    variance = K.diagonal()[7:] - ((fitted.root @ K[:7, 7:]) ** 2).sum(0) + fitted.blur**2
    probability = norm.cdf(fitted.weights @ K[:7, 7:] / np.sqrt(variance))
    assert probability == pytest.approx(sides[consistent, 7:].mean(0), abs=0.08)
    # The evidence also holds the lengthscales' prior, which is at most zero.
    assert -1.5 < fitted.log_evidence - np.log(consistent.mean()) < 0.2


@pytest.mark.parametrize(
    ("name", "mae", "nlpd"),
    [
        ("curve", 16, 2.2),
        ("corner", 15, 2.2),
        ("bands", 13, 2.2),
        ("islands", 13, 2.2),
        ("junction", 9, 2.2),
        ("checkers", 12, 2.2),
        ("small_jump", 2.8, 2.4),
        ("fading", 0.4, 0),
        ("buried", 0.4, 0),
        ("unequal", 1.5, 0),
        ("stairs_1d", 1.3, 1.2),
        ("sparse_10d", 4.5, 1.8),
        ("smooth", 0.9, 1.5),
        ("water", 13, 1.8),
    ],
)
def test_accuracy_and_calibration(name, mae, nlpd):
    scores = accuracy.score(peers.jump_gp, problems.PROBLEMS[name](30))
    assert scores[0] < mae and scores[1] < nlpd and scores[2] > 0.88


@pytest.mark.parametrize(("n", "dim"), [(12, 1), (30, 2), (100, 3), (150, 20)])
def test_smooth_data_is_not_split_and_matches_an_ordinary_gp(n, dim):
    def surface(X):
        return np.sin(5 * X[:, 0]) + X[:, -1] ** 2

    cases = [problems.analytic(surface, seed, noise=0.05, dim=dim, n=n) for seed in range(4)]
    assert np.mean([peers.jump_gp(p, p.X).split_probability.mean() for p in cases]) < 0.2
    models = peers.jump_gp, peers.single_task_gp
    ours, theirs = (sum(accuracy.score(model, p)[0] for p in cases) for model in models)
    assert ours < 1.2 * theirs


def test_a_tight_cluster_is_no_reason_to_split():
    X = torch.cat([uniform(25, 2), 0.6 + normal(20, 2) * torch.logspace(-1, -4, 20)[:, None]])
    assert JumpGP(X, (X - 0.6).square().sum(-1)).fit().predict(X).split_probability.max() < 0.2


def test_it_says_which_side_it_is_on(step_model):
    assert step_model.predict(clear_of_step(50, 0.15)).side_probability.min() > 0.97
    doubtful = step_model.predict(doubtful_point(step_model))
    assert doubtful.side_probability.item() == pytest.approx(0.5, abs=0.05)
    assert doubtful.component_means[0, :2].diff().abs().item() == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("neighbors", [None, 40])
def test_noise_free_data_is_interpolated_right_up_to_the_jump(neighbors):
    X, Y = step_data(120, noise=0)
    prediction = JumpGP(X, Y, num_neighbors=neighbors).fit().predict(X)
    assert_close(prediction.mean, Y[:, 0], atol=5e-3, rtol=0)
    assert prediction.variance.max() < 1e-3


def test_predictions_have_no_seams_between_neighborhoods(blended_model):
    path = torch.stack([torch.full((4000,), 0.1), torch.linspace(0, 1, 4000)], -1)
    assert blended_model.predict(path).mean.diff().abs().max() < 2e-3


def test_relevance_keeps_neighborhoods_local_among_idle_inputs():
    X, points = uniform(500, 6), uniform(300, 6, seed=3)

    def surface(X):
        return torch.sin(25 * X[:, 0]) + 5 * (X[:, 0] > 0.5)

    model = JumpGP(X, surface(X) + 0.02 * normal(500), num_neighbors=100).fit()
    assert (model.predict(points).median - surface(points)).abs().median() < 0.02
    assert model.local_model(points[0]).train_inputs[0][:, 0].std() < 0.12


def test_leave_one_out_equals_the_exact_gp_without_the_row():
    X = uniform(20, 1)
    model = JumpGP(X, torch.sin(5 * X) + 0.1 * normal(20, 1)).fit()
    gp, left_out = model.local_model(X[3]), model.leave_one_out(observation_noise=False)
    others = (gp.train_inputs[0] - X[3]).abs()[:, 0] > 1e-9
    gp.likelihood.noise = gp.likelihood.noise[others]
    gp.set_train_data(gp.train_inputs[0][others], gp.train_targets[others], strict=False)
    assert_close(left_out.component_means[3, 0], gp(X[3:4]).mean[0], atol=1e-4, rtol=0)
    assert_close(left_out.component_variances[3, 0], gp(X[3:4]).variance[0], atol=0, rtol=0.01)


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
