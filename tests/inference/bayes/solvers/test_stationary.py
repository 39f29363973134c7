"""The fast solver, against references."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel
from gpytorch.means import ZeroMean
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm
from torch.testing import assert_close

from gpytorch_jump.data.points import Points
from gpytorch_jump.defaults import STRETCH, DefaultKernel
from gpytorch_jump.inference.bayes.solvers.stationary import StationaryPrior, StationarySide
from tests.examples import (
    ExactModel,
    normal,
    step_data,
    tensor,
    uniform,
)


def side_at(points, nu, theta, scale):
    return StationarySide(points, StationaryPrior(nu, theta, scale))


def as_points(X, y, repeats=0.0):
    repeats = repeats + np.zeros(len(y))
    X, y, ids = np.asarray(X), np.asarray(y), np.arange(len(y))
    return Points(X, y, 1 + repeats, 0.1 * repeats, repeats, None, ids)


def sample(n=15):
    X, Y = step_data(n)
    return as_points(X, Y[:, 0], np.arange(n) % 2)


@pytest.mark.parametrize("nu", STRETCH)
def test_a_sides_gradient_matches_finite_differences(nu):
    theta = np.log([0.4, 0.7, 1.3, 0.2])

    def value(shift):
        return side_at(sample(), nu, theta + shift, 3.0).log_likelihood

    expected = [(value(h) - value(-h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert side_at(sample(), nu, theta, 3.0).derivatives()[0] == pytest.approx(expected, rel=1e-5)


def test_a_sides_likelihood_is_that_of_a_wide_prior_on_the_level():
    X, y = uniform(12, 2).numpy(), normal(12).numpy()
    side = side_at(as_points(X, y), np.inf, np.log([0.3, 0.3, 1, 0.5]), 2.0)
    covariance = 4 * np.exp(-(cdist(X, X) ** 2) / 0.18) + np.eye(12) + 1e6
    expected = multivariate_normal(cov=covariance).logpdf(y) - norm.logpdf(0, scale=1e3)
    assert side.log_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("nu", STRETCH)
def test_it_gives_gpytorchs_own_result_with_the_default_kernel(nu):
    X, y, points = uniform(15, 2), normal(15), uniform(6, 2, seed=3)
    kernel, level = DefaultKernel(2, (nu,)), ConstantKernel()
    gp = ExactModel(X, y, ZeroMean(), kernel + level).double()
    kernel.lengthscale, level.constant, gp.likelihood.noise = tensor([0.3, 0.6]), tensor(1e6), 0.25
    kernel.initialize(raw_outputscale=tensor(4.0).log())

    side = side_at(as_points(X, y), nu, np.log([0.3, 0.6, 1, 0.25]), 2.0)
    expected = 15 * gp.marginal_likelihood().item() - norm.logpdf(0, scale=1e3)
    assert side.log_likelihood == pytest.approx(expected, abs=1e-4)
    exact = gp.likelihood(gp.eval()(points))
    ours = tuple(map(torch.from_numpy, side.predict(as_points(points, normal(6)))))
    assert_close(ours, (exact.mean, exact.variance), atol=1e-5, rtol=0)
