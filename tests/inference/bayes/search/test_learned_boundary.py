"""The posterior over a boundary of unknown shape."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

from gpytorch_jump.defaults import correlation
from gpytorch_jump.inference.bayes.search.learned_boundary import OFFSET, learn_boundary
from tests.examples import (
    uniform,
)


def test_side_probabilities_match_rejection_sampling():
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
