"""Qiu's one-sided local smoother, as Park's paper describes it.

The plane through a test point that is normal to the local gradient halves its neighbours. Each half
gets a kernel-weighted fit, and the one with the smaller residuals gives the estimate.
"""

from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from .problems import Array

# Leave-one-out chooses among these neighbourhood sizes, and between constant and linear fits.
_SIZES = 6, 10, 16, 25, 40, 64, 100, 160, 250


def smooth(train_X: Array, y: Array, X: Array) -> Array:
    sizes, tree = [size for size in _SIZES if size < len(y) - 1], cKDTree(train_X)

    def estimates(points: Array, skipped: int, size: int, is_linear: bool) -> Array:
        distances, rows = (part[:, skipped:] for part in tree.query(points, skipped + size + 1))
        # Epanechnikov's kernel, which reaches zero at the next neighbour.
        weights = 1 - (distances / distances[:, -1:]) ** 2
        offsets = (train_X[rows] - points[:, None]) / distances[:, -1:, None]
        return _one_sided(offsets, y[rows], weights, is_linear)

    best = min(
        product(sizes, (False, True)),
        key=lambda choice: np.abs(estimates(train_X, 1, *choice) - y).mean(),
    )
    return estimates(X, 0, *best)


def _one_sided(offsets: Array, y: Array, weights: Array, is_linear: bool) -> Array:
    """``offsets`` are ``points x neighbours x d``."""
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], -1)
    gradient = _fit(design, y, weights)[0][:, 1:]
    is_ahead = np.einsum("pnd,pd->pn", offsets, gradient) > 0
    design = design if is_linear else design[..., :1]
    (ahead, ahead_error), (behind, behind_error) = (
        _fit(design, y, weights * half) for half in (is_ahead, ~is_ahead)
    )
    return np.where(ahead_error < behind_error, ahead[:, 0], behind[:, 0])


def _fit(design: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted least squares, and its mean squared residual. Too few points always lose."""
    weighted, width = (design * weights[..., None]).swapaxes(1, 2), design.shape[-1]
    ridge = np.diag(np.r_[1e-12, np.full(width - 1, 1e-6)])
    solution = np.linalg.solve(weighted @ design + ridge, weighted @ y[..., None])
    error = (weights * (y - (design @ solution)[..., 0]) ** 2).sum(1) / (weights.sum(1) + 1e-300)
    missing = np.maximum(width + 1 - (weights > 0).sum(1), 0)
    return solution[..., 0], error + 1e100 * missing
