"""Intervals hold when the data is not what a GP expects, and stay tight when it is."""

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean

from gpytorch_jump import JumpGP
from tests.examples import missed, shocks, tensor, uniform

POINTS = uniform(1000, 2, seed=3)


def swell(X):
    return torch.sin(3 * X[:, 0] + X[:, 1]) + X[:, 1] ** 2


def width(prediction):
    return prediction.quantile([0.025, 0.975]).diff(dim=0)[0]


def of_readings(read, n, seed, points=POINTS):
    """The prediction of further readings, and those readings."""
    torch.manual_seed(seed)
    X = uniform(n, 2, seed=10 + seed)
    return JumpGP(X, read(X)).fit().predict(points, observation_noise=True), read(points)


def noisy(noise):
    return lambda X: swell(X) + noise(X)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 200])
def test_gaussian_noise_gets_intervals_near_95_percent(n):
    runs = [of_readings(noisy(lambda X: 0.1 * torch.randn(len(X))), n, s) for s in range(6)]
    assert 0.025 < sum(missed(*run) for run in runs) / 6 < 0.07


@pytest.mark.slow
def test_heavy_tailed_noise_brings_few_shocks():
    noise = torch.distributions.StudentT(3, scale=0.1)
    runs = [of_readings(noisy(lambda X: noise.sample([len(X)])), 150, s) for s in range(4)]
    # A Gaussian of the right variance would be shocked by 0.8% of them.
    assert sum(shocks(*run) for run in runs) / 4 < 0.004


@pytest.mark.slow
def test_intervals_follow_noise_that_varies():
    read = noisy(lambda X: (0.03 + 0.3 * X[:, 0] ** 2) * torch.randn(len(X)))
    is_quiet, is_loud, covered = POINTS[:, 0] < 0.25, POINTS[:, 0] > 0.75, 0
    for prediction, readings in (of_readings(read, 250, seed) for seed in range(3)):
        assert width(prediction)[is_loud].mean() > 3 * width(prediction)[is_quiet].mean()
        covered += ((prediction.cdf(readings) - 0.5).abs()[is_loud] < 0.475).double().mean()
    assert covered / 3 > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        lambda X: (2 * swell(X) + 0.5 * torch.randn(len(X))).round(),
        lambda X: torch.poisson(0.3 + 2 * X[:, 1]),
    ],
    ids=["ratings", "counts"],
)
def test_equal_observations_are_no_proof_that_a_repeat_would_agree(read):
    runs = [of_readings(read, 50, s, uniform(50, 2, seed=10 + s)) for s in range(6)]
    assert sum(missed(*run) for run in runs) / 6 < 0.12
    assert sum(shocks(*run) for run in runs) / 6 < 0.015


def test_a_deterministic_simulator_stays_sharp():
    prediction, truth = of_readings(swell, 100, 0)
    assert (prediction.median - truth).abs().mean() < 1e-3
    assert width(prediction).median() < 0.02


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_a_few_levels_of_an_input_say_little_of_the_others(levels):
    def function(X):
        return torch.sin(5 * X[:, 0]) + 0.5 * torch.sin((X[:, 1] - 20) / 6)

    settings = tensor([20, 45, 32.5])[:levels]
    X = torch.cartesian_prod(torch.linspace(0, 1, 20).double(), settings)
    model, points = JumpGP(X, function(X)).fit(), POINTS * tensor([1, 0]) + tensor([0, 26])
    assert shocks(model.predict(points), function(points)) == 0
    assert width(model.predict(X)).max() < 0.05


@pytest.mark.parametrize("value", [0.0, 70.0])
def test_equal_responses_say_little_of_far_places(value):
    X = 0.3 * uniform(15, 3)
    model, unit = JumpGP(X, torch.full((15,), value)).fit(), max(value, 1)
    assert width(model.predict([[1.0, 1.0, 1.0]])) > 0.5 * unit
    assert width(model.predict(X)).max() < 1e-3 * unit


def test_widths_learned_near_the_observations_promise_nothing_outlandish_far_off():
    def far_spread(seed):
        X = uniform(25, 4, seed=seed)
        y = torch.exp(2 * torch.sin(5 * X[:, 0]) * X[:, 1] + X[:, 2]) - 1
        return JumpGP(X, y).fit().predict([[4.0] * 4]).variance.sqrt() / y.std()

    assert all(0.9 < far_spread(seed) < 2.4 for seed in range(4))


@pytest.mark.slow
def test_thin_features_of_a_flat_image_are_allowed_for():
    def image(X):
        is_stroke = ((X[:, 0] + 0.3 * X[:, 1]) * 4).frac() < 0.04
        return 1.0 * (X[:, 1] > 0.6) + 2.0 * is_stroke

    prediction, truth = of_readings(image, 400, 0)
    assert -prediction.log_prob(truth).mean() < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "modules",
    [
        lambda: {"likelihood": GaussianLikelihood()},
        lambda: {"covar_module": ScaleKernel(RBFKernel())},
        lambda: {"mean_module": LinearMean(2)},
    ],
    ids=["likelihood", "kernel", "mean"],
)
def test_modules_of_the_users_are_calibrated_too(modules):
    read = noisy(lambda X: torch.distributions.StudentT(2.5, scale=0.1).sample([len(X)]))
    designs = [uniform(60, 2, seed=seed) for seed in range(3)]
    runs = [JumpGP(X, read(X), **modules()).fit().predict(POINTS, True) for X in designs]
    # A Gaussian of the fitted variance would be shocked by about 1.5% of them.
    assert sum(shocks(run, read(POINTS)) for run in runs) / 3 < 0.007


@pytest.mark.slow
def test_with_a_few_rows_the_intervals_allow_for_the_fitted_hyperparameters():
    runs = [of_readings(noisy(lambda X: 0.1 * torch.randn(len(X))), 10, s) for s in range(20)]
    assert sum(missed(*run) for run in runs) / 20 < 0.09
