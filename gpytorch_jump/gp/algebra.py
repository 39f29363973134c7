"""Linear algebra that the sides' GPs and the boundaries' share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .. import priors
from ..budgets import MANY_POINTS
from ..data.points import Array
from .covariance import RBF

# Up to this squared norm, a matrix product's rounding in a squared distance is far below the noise
# floor.
_PRECISE = 1e3


# Below the first size, a call to torch costs more than it saves. Above the second, torch would
# start its other threads.
_FEW_VALUES, _SERIAL = 1024, 2**15
_LOG2_E = math.log2(math.e)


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
        exponent = _squared_distances(Z, others, -_LOG2_E / 2)
        return _exp2(exponent.clip(-100 * _LOG2_E, 0.0, out=exponent))
    r, decay = _distance_and_decay(Z, others, nu)
    return decay if nu == 0.5 else _times_polynomial(r, nu, decay)


def _squared_distances(Z: Array, others: Array, factor: float) -> Array:
    """Squared distances times ``factor``, ``m x n``, by a matrix product where that is accurate."""
    other_norms = np.vecdot(others, others)
    # The Matérn 1/2 kernel (factor 1) takes a square root, which magnifies rounding near zero.
    if factor == 1 or other_norms.max(initial=0) > _PRECISE:
        return factor * cdist(Z, others, "sqeuclidean")
    left, right = np.ones((Z.shape[1] + 2, len(Z))), np.ones((Z.shape[1] + 2, len(others)))
    left[2:], right[2:], right[1] = Z.T, -2 * others.T, other_norms
    np.einsum("ij,ij->j", left[2:], left[2:], out=left[0])
    right *= factor
    return left.T @ right


def _distance_and_decay(Z: Array, others: Array, nu: float) -> tuple[Array, Array]:
    r = _squared_distances(Z, others, 2 * nu)
    return r, _exp2(np.sqrt(r.clip(0.0, 1e4, out=r), out=r) * -_LOG2_E)


def _exp2(values: Array) -> Array:
    """2 ** values, in place. Without AVX-512, NumPy's takes three times as long as torch's."""
    if values.size < _FEW_VALUES:
        return np.exp2(values, out=values)
    flat = values.ravel("K")
    for start in range(0, len(flat), _SERIAL):
        torch.from_numpy(flat[start : start + _SERIAL]).exp2_()
    return values


def _times_polynomial(r: Array, nu: float, decay: Array) -> Array:
    """The Matérn polynomial in r, for ν = 3/2 or 5/2, times ``decay``. Overwrites r."""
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
    """L⁻¹, where L Lᵀ is the matrix, in Fortran order. The matrix may be overwritten.

    It is taken by halves, as LAPACK's own triangular inverse is slow at these sizes:

        L⁻¹ = [[A, 0], [−B C A, B]],    C = K₂₁ Aᵀ,    A, B = L⁻¹ of K₁₁ and of K₂₂ − C Cᵀ
    """
    if (count := len(matrix)) <= MANY_POINTS:
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A local covariance matrix is not positive definite.")
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    half, root = count // 2, np.zeros((count, count), order="F")
    root[:half, :half] = first = inverse_root(matrix[:half, :half].copy())
    cross = blas.dtrmm(1.0, first, matrix[:half, half:].T, side=1, lower=True, trans_a=True)
    schur = blas.dsyrk(-1.0, cross, 1.0, matrix[half:, half:].T, lower=True)
    root[half:, half:] = second = inverse_root(schur.T)
    cross = blas.dtrmm(1.0, first, cross, side=1, lower=True, overwrite_b=True)
    root[half:, :half] = blas.dtrmm(-1.0, second, cross, lower=True, overwrite_b=True)
    return root


def inverse_from_root(root: Array) -> Array:
    """rootᵀ root, for a lower triangular root."""
    lower = lapack.dlauum(root, lower=True)[0]
    inverse = np.add(lower.T, lower, order="C")
    inverse.flat[:: len(root) + 1] /= 2
    return inverse


class LowRank(NamedTuple):
    """K ≈ F Fᵀ, by a pivoted Cholesky factorisation (Fine and Scheinberg 2001).

    A smooth kernel in a few inputs needs some dozens of columns, however many points there are.

    Attributes:
        factor: F, ``n x r``.
        pivots: The r points whose rows of F are a triangular root of their own covariance.
    """

    factor: Array
    pivots: Array

    @classmethod
    def of(cls, covariance: Array, tolerance: float) -> Self | None:
        """A factor that omits at most this variance at any point. None above rank n / 2."""
        lower, order, rank, _ = lapack.dpstrf(covariance.T, tolerance, lower=True)
        if not 0 < rank <= len(covariance) / 2:
            return None
        factor = np.empty((len(covariance), rank))
        factor[order - 1] = np.tril(lower[:, :rank])
        return cls(factor, order[:rank] - 1)

    def interpolation(self) -> Array:
        """G, ``n x r``, such that k(X, x) ≈ G k(pivots, x) at any x: Nyström's approximation."""
        return blas.dtrsm(1.0, self.factor[self.pivots], self.factor, side=1, lower=True)


def ridge_slope(X: Array, y: Array, ridge: float) -> Array:
    """The ridge regression of y on X, through whichever of XᵀX and XXᵀ is smaller."""
    if X.shape[1] <= len(X):
        return np.linalg.solve(X.T @ X + ridge * np.eye(X.shape[1]), X.T @ y)
    return np.linalg.solve(X @ X.T + ridge * np.eye(len(X)), y) @ X


def log_prior(deviation: Array, width: Array | float) -> tuple[float, Array]:
    """A Student-t's log density less its peak, and w such that its gradient is −w · deviation."""
    spread = priors.FREEDOM * width**2
    value = -(priors.FREEDOM + 1) / 2 * np.log1p(deviation**2 / spread).sum()
    return value, (priors.FREEDOM + 1) / (spread + deviation**2)


class Rprop:
    """Gradient ascent that reads only the gradient's sign (Riedmiller and Braun 1993).

    So EP need not converge at every step. ``sizes`` are each coordinate's first step.
    """

    def __init__(self, sizes: Array) -> None:
        self._sizes, self._previous = sizes, np.zeros_like(sizes)

    def step(self, gradient: Array) -> Array:
        direction = np.sign(gradient) * (np.abs(gradient) > 0.05)
        growth = np.choose(1 + (direction * self._previous).astype(int), [0.5, 1, 1.3])
        self._sizes, self._previous = np.minimum(self._sizes * growth, 0.8), direction
        return self._sizes * direction


def weighted_median(values: list[Any], weights: Array) -> Array:
    return np.asarray(np.quantile(values, 0.5, 0, weights=weights + 1e-9, method="inverted_cdf"))


@dataclass(frozen=True)
class Gaussian:
    """A joint normal over q points in each of b batches."""

    mean: Tensor
    covariance: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(*absorb(self.mean, self.covariance, pull, shrink))

    def replace(self, where: Tensor, mean: Tensor, variance: Tensor) -> Self:
        """This Gaussian with new means and variances at the marked points, for q = 1."""
        variance = variance.where(where, self.covariance[..., 0])
        return type(self)(mean.where(where, self.mean), variance.unsqueeze(-1))


def absorb(mean: Tensor, covariance: Tensor, pull: Tensor, shrink: Tensor) -> tuple[Tensor, Tensor]:
    """Update a joint Gaussian on evidence about its first point, and drop that point.

    For an observation y, ``shrink`` is 1 / (variance + noise) and ``pull`` is (y − mean) · shrink.
    """
    column = covariance[..., 1:, 0]
    outer = column.unsqueeze(-1) * column.unsqueeze(-2)
    mean = mean[..., 1:] + column * pull.unsqueeze(-1)
    return mean, covariance[..., 1:, 1:] - outer * shrink[..., None, None]


def standardize(covariance: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """The variances, raised by a floor that covers rounding, and the correlation matrix."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + floor
    if covariance.shape[-1] == 1:
        return variance, torch.ones_like(covariance)
    inverse = variance.rsqrt()
    correlation = inverse.unsqueeze(-1) * covariance * inverse.unsqueeze(-2)
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return variance, correlation


def gram(rows: Tensor) -> Tensor:
    """rows rowsᵀ, for ``b x q x k`` rows."""
    return rows.square().sum(-1, keepdim=True) if rows.shape[1] == 1 else rows @ rows.mT


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread. More would slow small matrices, and change the rounding."""
    # The controller's own `limit` describes every library each time, which slows an optimiser.
    counts = [(library, library.get_num_threads()) for library in _blas_libraries()]
    threaded = [(library, count) for library, count in counts if count != 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)
