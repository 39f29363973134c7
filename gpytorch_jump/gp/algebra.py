"""The derivatives, factorisations and heavy-tailed prior that sides and boundaries share."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from .. import priors
from ..data.arrays import Array
from .covariance import RBF

# Up to this squared norm, rounding in a squared distance is far below the least noise.
_PRECISE = 1e3


def correlation_and_slope(Z: Array, nu: float) -> tuple[Array, Array]:
    """C among the rows of Z, and M such that ∂C / ∂ log lengthscale_j = M ∘ (z_j − z_j′)²."""
    if nu == RBF:
        values = correlation_between(Z, Z, nu)
        return values, values
    r, decay = _distance_and_decay(Z, Z, nu)
    if nu == 0.5:
        return decay, decay / np.where(r > 1e-6, r, np.inf)
    if nu == 1.5:
        return _times_polynomial(r, nu, decay), np.multiply(decay, 3, out=decay)
    slope = r + 1
    slope *= decay
    slope *= 5 / 3
    return _times_polynomial(r, nu, decay), slope


def correlation_between(Z: Array, others: Array, nu: float) -> Array:
    """`covariance.correlation`, worked out in place: fresh arrays cost more than the arithmetic."""
    if nu == RBF:
        exponent = _squared_distances(Z, others, -0.5)
        return np.exp(exponent.clip(-100.0, 0.0, out=exponent), out=exponent)
    r, decay = _distance_and_decay(Z, others, nu)
    return decay if nu == 0.5 else _times_polynomial(r, nu, decay)


def _squared_distances(Z: Array, others: Array, factor: float) -> Array:
    """Times the factor. One matrix product gives them, where its rounding does no harm."""
    norms, other_norms = (np.einsum("ij,ij->i", part, part) for part in (Z, others))
    # The roughest kernel, whose factor is 1, takes the square root of any rounding.
    if factor == 1 or other_norms.max(initial=0) > _PRECISE:
        return factor * cdist(Z, others, "sqeuclidean")
    left = np.column_stack([Z, norms, np.ones(len(Z))])
    return left @ (factor * np.vstack([-2 * others.T, np.ones(len(others)), other_norms]))


def _distance_and_decay(Z: Array, others: Array, nu: float) -> tuple[Array, Array]:
    r = _squared_distances(Z, others, 2 * nu)
    decay = np.negative(np.sqrt(r.clip(0.0, 1e4, out=r), out=r))
    return r, np.exp(decay, out=decay)


def _times_polynomial(r: Array, nu: float, decay: Array) -> Array:
    """Overwrites r."""
    if nu == 2.5:
        # 1 + r + r² / 3, with the square completed.
        r += 1.5
        r *= r
        r /= 3
    r += 0.25 if nu == 2.5 else 1.0
    r *= decay
    return r


def lengthscale_gradient(weighted_slope: Array, Z: Array) -> Array:
    """½ Σ W ∘ (z_j − z_j′)² for each input j, without a matrix for each."""
    return weighted_slope.sum(1) @ Z**2 - ((weighted_slope @ Z) * Z).sum(0)


def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ is the matrix. The matrix is overwritten."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A local covariance matrix is not positive definite.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def log_prior(deviation: Array, width: Array | float) -> tuple[float, Array]:
    """A Student-t's log density below its peak, and the precision that gives its gradient."""
    spread = priors.FREEDOM * width**2
    value = -(priors.FREEDOM + 1) / 2 * np.log1p(deviation**2 / spread).sum()
    return value, (priors.FREEDOM + 1) / (spread + deviation**2)


def weighted_median(values: list[Any], weights: Array) -> Array:
    return np.asarray(np.quantile(values, 0.5, 0, weights=weights + 1e-9, method="inverted_cdf"))
