"""The fast solver, against references."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

from gpytorch_jump.data.points import Points
from gpytorch_jump.defaults import STRETCH
from gpytorch_jump.inference.bayes.solvers.stationary import StationaryPrior, StationarySide
from tests.examples import (
    normal,
    step_data,
    uniform,
)


def side_at(points, nu, theta, scale):
    return StationarySide(points, StationaryPrior(nu, theta, scale))


def sample(n=15):
    X, Y = (part.numpy() for part in step_data(n))
    return Points(X, Y[:, 0], 1.0 + np.arange(n) % 2, 0.1 * (np.arange(n) % 2), None)


@pytest.mark.parametrize("nu", STRETCH)
def test_a_sides_gradient_matches_finite_differences(nu):
    theta = np.log([0.4, 0.7, 1.3, 0.2])

    def value(shift):
        return side_at(sample(), nu, theta + shift, 3.0).log_likelihood

    expected = [(value(h) - value(-h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert side_at(sample(), nu, theta, 3.0).derivatives()[0] == pytest.approx(expected, rel=1e-5)


def test_a_sides_likelihood_is_that_of_a_wide_prior_on_the_level():
    X, y = uniform(12, 2).numpy(), normal(12).numpy()
    side = side_at(
        Points(X, y, np.ones(12), np.zeros(12), None), np.inf, np.log([0.3, 0.3, 1, 0.5]), 2.0
    )
    covariance = 4 * np.exp(-(cdist(X, X) ** 2) / 0.18) + np.eye(12) + 1e6
    expected = multivariate_normal(cov=covariance).logpdf(y) - norm.logpdf(0, scale=1e3)
    assert side.log_likelihood == pytest.approx(expected, abs=1e-4)
