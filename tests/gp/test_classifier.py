"""The posterior over a boundary of unknown shape."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

from gpytorch_jump.gp.algebra import LowRank
from gpytorch_jump.gp.classifier import OFFSET, ExpectationPropagation, learn_boundary
from gpytorch_jump.gp.covariance import correlation
from tests.examples import uniform


def test_side_probabilities_match_rejection_sampling():
    X = uniform(7, 2).numpy()
    is_high = X[:, 0] > np.median(X[:, 0])
    fitted = learn_boundary(X, np.where(is_high, 100.0, -100.0), np.ones(2))
    Z = np.vstack([X, uniform(20, 2, seed=3).numpy()]) / fitted.lengthscale
    K = correlation(cdist(Z, Z, "sqeuclidean"), np.inf) + OFFSET
    root = np.linalg.cholesky(K + fitted.probit_noise**2 * np.eye(27))
    sides = np.random.default_rng(0).normal(size=(400_000, 27)) @ root.T > 0
    consistent = (sides[:, :7] == is_high).all(1)
    variance = K.diagonal()[7:] - ((fitted.root @ K[:7, 7:]) ** 2).sum(0) + fitted.probit_noise**2
    probability = norm.cdf(fitted.weights @ K[:7, 7:] / np.sqrt(variance))
    assert probability == pytest.approx(sides[consistent, 7:].mean(0), abs=0.08)
    # The evidence also holds the lengthscales' prior, which is at most zero.
    assert -1.5 < fitted.log_evidence - np.log(consistent.mean()) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_small_islands_are_not_taken_for_noisy_stripes(seed):
    def is_island(X):
        return np.linalg.norm(X * [2, 5] % 1 - 0.5, axis=1) < 0.4

    X, points = uniform(250, 2, seed=seed).numpy(), uniform(1000, 2, seed=9).numpy()
    # The islands' values spread so widely that a reading of the sea could be one of theirs.
    fitted = learn_boundary(X, np.where(is_island(X), 20.0, -4.0), np.ones(2))
    assert np.mean((fitted.z(points) > 0) == is_island(points)) > 0.84


def test_sides_that_have_no_place_get_no_winding_boundary():
    X, log_ratio = uniform(300, 2).numpy(), np.random.default_rng(0).choice([-4.0, 4.0], 300)
    assert learn_boundary(X, log_ratio, np.ones(2)).lengthscale.min() > 0.3


def test_a_low_rank_covariance_gives_the_same_evidence_and_gradient():
    Z = uniform(200, 2).numpy()
    values = correlation(cdist(Z, Z, "sqeuclidean"), np.inf)
    log_ratio = np.where(Z[:, 1] > 0.5 + 0.2 * np.sin(5 * Z[:, 0]), 20.0, -20.0)
    dense, low_rank = ExpectationPropagation(log_ratio), ExpectationPropagation(log_ratio)
    dense.settle(values + OFFSET, 0.01, 20, 0.0)
    low_rank.settle(LowRank.of(values + OFFSET, 1e-12), 0.01, 20, 0.0)
    expected = dense.lengthscale_gradient(values, Z)
    assert low_rank.lengthscale_gradient(values, Z) == pytest.approx(expected, rel=1e-4)
    low_rank.marginals(values + OFFSET)
    assert low_rank.log_evidence == pytest.approx(dense.log_evidence, abs=1e-4)


def test_many_points_at_once_get_the_sides_that_few_do():
    X, points = uniform(400, 2).numpy(), uniform(2000, 2, seed=9).numpy()
    noisy = X[:, 0] + 0.2 * np.random.default_rng(0).normal(size=400)
    fitted = learn_boundary(X, np.where(noisy > 0.5, 20.0, -20.0), np.ones(2))
    assert len(fitted._compressed[0]) < len(fitted.support[0]) / 2
    assert fitted.z(points)[:500] == pytest.approx(fitted.z(points[:500]), abs=1e-5)
