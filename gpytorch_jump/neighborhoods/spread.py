"""A few points that are spread evenly over the places where there is data."""

import numpy as np

from ..data.arrays import Array, snap
from .nearest import NeighborIndex

# Among more rows than this many for each one wanted, only a thinned set is searched.
_CANDIDATES = 16


def spread_subset(X: Array, count: int) -> Array:
    """The sorted rows of up to ``count`` points, each the farthest from those before it."""
    if len(X) <= count:
        return np.arange(len(X))
    candidates = _thinned(X := snap(X), _CANDIDATES * count)
    columns = np.ascontiguousarray(X[candidates].T)
    distance, rows = np.full(len(candidates), np.inf), [0]
    for _ in range(count - 1):
        offsets = columns - columns[:, rows[-1], None]
        np.minimum(distance, np.einsum("ij,ij->j", offsets, offsets), out=distance)
        rows.append(int(distance.argmax()))
    return candidates[np.unique(rows)]


def spread_groups(X: Array, count: int) -> Array:
    """Each row's group, numbered from zero: that of the nearest point of a spread subset."""
    nearest = NeighborIndex(snap(X[spread_subset(X, count)])).nearest(snap(X), 1)[:, 0]
    return np.unique(nearest, return_inverse=True)[1]


def _thinned(X: Array, count: int) -> Array:
    """Rows at a regular stride, and one from each box of a grid, to miss no lone point."""
    if len(X) <= 2 * count:
        return np.arange(len(X))
    low, extent = X.min(0), np.ptp(X, axis=0)
    axes = np.argsort(-extent, kind="stable")[:10]
    width = extent.max() / count ** (1 / len(axes)) + 1e-300
    boxes = ((X[:, axes] - low[axes]) / width).astype(int)
    firsts = np.unique(np.ravel_multi_index(tuple(boxes.T), boxes.max(0) + 1), return_index=True)[1]
    stride = np.linspace(0, len(X) - 1, count).astype(int)
    return np.union1d(stride, firsts[:: max(len(firsts) // count, 1)])
