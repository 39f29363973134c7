"""The fast factorisations, against NumPy's plain ones."""

import numpy as np
import pytest

from gpytorch_jump.gp.algebra import inverse_from_root, inverse_root, ridge_slope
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
