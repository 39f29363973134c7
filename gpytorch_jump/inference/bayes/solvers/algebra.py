"""The derivatives, factorisations and heavy-tailed prior that sides and boundaries share."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from ....data.arrays import Array
from ....defaults import RBF, correlation

_PRIOR_FREEDOM = 4.0


def correlation_and_slope(Z: Array, nu: float) -> tuple[Array, Array]:
    """C among the rows of Z, and M such that ∂C / ∂ log lengthscale_j = M ∘ (z_j − z_j′)²."""
    squared = cdist(Z, Z, "sqeuclidean")
    if nu == RBF:
        values = correlation(squared, nu)
        return values, values
    r = np.minimum(np.sqrt(2 * nu * squared), 100.0)
    decay = np.exp(-r)
    if nu == 0.5:
        return decay, decay / np.where(r > 1e-6, r, np.inf)
    linear = decay * (1 + r)
    return (linear, 3 * decay) if nu == 1.5 else (linear + decay * r * r / 3, 5 / 3 * linear)


def lengthscale_gradient(weighted_slope: Array, Z: Array) -> Array:
    """½ Σ W ∘ (z_j − z_j′)² for each input j, without a matrix for each."""
    return weighted_slope.sum(1) @ Z**2 - ((weighted_slope @ Z) * Z).sum(0)


def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ is the matrix. The matrix is overwritten."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A local covariance matrix is not positive definite.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def log_prior(deviation: Array, width: Array) -> tuple[float, Array]:
    """A Student-t's log density below its peak, and the precision that gives its gradient."""
    spread = _PRIOR_FREEDOM * width**2
    value = -(_PRIOR_FREEDOM + 1) / 2 * np.log1p(deviation**2 / spread).sum()
    return value, (_PRIOR_FREEDOM + 1) / (spread + deviation**2)


def weighted_median(values: list[Any], weights: Array) -> Array:
    return np.asarray(np.quantile(values, 0.5, 0, weights=weights + 1e-9, method="inverted_cdf"))
