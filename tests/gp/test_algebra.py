"""The fast factorisations, against NumPy's plain ones."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info, threadpool_limits

from gpytorch_jump.gp.algebra import (
    LowRank,
    inverse_from_root,
    inverse_root,
    one_thread,
    ridge_slope,
)
from tests.examples import normal


@pytest.mark.parametrize("size", [1, 96, 97, 401])
def test_the_inverse_by_halves_is_the_inverse(size):
    factor = normal(size, size + 5).numpy()
    matrix = factor @ factor.T
    root = inverse_root(matrix.copy())
    assert np.allclose(root, np.linalg.inv(np.linalg.cholesky(matrix)))
    assert np.allclose(inverse_from_root(root), np.linalg.inv(matrix))


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_ridge_regression_is_the_same_through_either_product(shape):
    X, y = normal(*shape).numpy(), normal(shape[0], seed=3).numpy()
    expected = np.linalg.solve(X.T @ X + 0.3 * np.eye(shape[1]), X.T @ y)
    assert ridge_slope(X, y, 0.3) == pytest.approx(expected)


def test_a_low_rank_factor_leaves_out_no_more_than_it_may():
    X, others = np.random.default_rng(0).uniform(size=(2, 200, 2))
    covariance, cross = (np.exp(-cdist(X, each, "sqeuclidean") / 2) for each in (X, others))
    low_rank = LowRank.of(covariance, 1e-12)
    assert low_rank.factor.shape[1] < 70
    assert np.abs(low_rank.factor @ low_rank.factor.T - covariance).max() < 1e-12
    assert np.abs(low_rank.interpolation() @ cross[low_rank.pivots] - cross).max() < 1e-8
    assert LowRank.of(np.eye(10), 1e-12) is None


def test_one_thread_restores_the_callers_count_even_after_an_error():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.raises(KeyError), one_thread():
            inside = counts()
            raise KeyError
        assert 2 in before and inside == {1} and counts() == before
