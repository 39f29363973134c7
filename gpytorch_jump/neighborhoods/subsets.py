"""Chooses some of the points: the nearest, the most evenly spread, or the most informative."""

import numpy as np
from scipy.spatial import cKDTree

from ..budgets import CHUNK_VALUES
from ..data.points import Array, snap

# Past this many inputs a KD-tree visits most points anyway, and a matrix product is faster.
_MAX_TREE_DIM = 12
# Among more rows than this many for each one wanted, only a thinned set is searched.
_CANDIDATES = 16
# A greedy subset is chosen from a pool of the nearest points, this many times its size.
GREEDY_POOL = 4


class NeighborIndex:
    """Exact nearest neighbours, in memory that grows with neither n x n nor n x m."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self._tree = cKDTree(points) if points.shape[1] <= _MAX_TREE_DIM else None

    def nearest(self, X: Array, count: int) -> Array:
        """Rows of the nearest points, nearest first: ``m x min(count, n)``."""
        count = min(count, len(self.points))
        if self._tree is not None:
            # Squared distances from much farther out overflow.
            return self._tree.query(np.clip(X, -1e100, 1e100), count)[1].reshape(len(X), count)
        return np.concatenate([self._scan(X[i : i + 128], count) for i in range(0, len(X), 128)])

    def _scan(self, X: Array, count: int) -> Array:
        rows, distances = np.empty((len(X), 0), int), np.empty((len(X), 0))
        width = CHUNK_VALUES // 128
        for start in range(0, len(self.points), width):
            block = self.points[start : start + width]
            found = (block**2).sum(1) - 2 * X @ block.T
            # Keep twice the candidates and rank them exactly, as the product's rounding varies with
            # the batch.
            keep = np.argpartition(found, min(2 * count, len(block)) - 1, axis=1)[:, : 2 * count]
            exact = ((block[keep] - X[:, None]) ** 2).sum(-1)
            rows, distances = np.hstack([rows, keep + start]), np.hstack([distances, exact])
            best = np.lexsort((rows, distances))[:, :count]
            rows, distances = (np.take_along_axis(a, best, 1) for a in (rows, distances))
        return rows


def spread_subset(X: Array, count: int) -> Array:
    """Farthest-point sampling: the sorted rows of up to ``count`` points."""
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
    # NumPy reduces a few long rows far faster than many short ones.
    columns = np.ascontiguousarray(X.T)
    low, extent = columns.min(1), np.ptp(columns, axis=1)
    axes = np.argsort(-extent, kind="stable")[:10]
    width = extent.max() / count ** (1 / len(axes)) + 1e-300
    boxes = ((columns[axes] - low[axes, None]) / width).astype(int)
    shape = boxes.max(1) + 1
    firsts = np.full(shape.prod(), len(X))
    np.minimum.at(firsts, np.ravel_multi_index(tuple(boxes), shape), np.arange(len(X)))
    firsts = firsts[firsts < len(X)]
    stride = np.linspace(0, len(X) - 1, count).astype(int)
    return np.union1d(stride, firsts[:: max(len(firsts) // count, 1)])


def greedy_subset(pool: Array, targets: Array, size: int, given: int) -> Array:
    """Grow neighbourhoods by the point that most lowers the GP variance at the targets.

    This is the ALC rule of laGP, under an RBF kernel as long as the nearest-neighbour radius.

    Args:
        pool: Candidates, ``b x N x d``, nearest first.
        targets: Where the variance counts, ``b x r x d``.
        size: How many to choose.
        given: How many of the first candidates are taken without question.

    Returns:
        Positions in the pool, ``b x size``.
    """
    batch, count = np.arange(len(pool)), pool.shape[1]
    radius = np.linalg.norm(pool[:, size - 1] - targets.mean(1), axis=-1)
    points = np.concatenate([pool, targets], 1) / np.maximum(radius, 1e-9)[:, None, None]

    def kernel(a: Array, b: Array) -> Array:
        return np.exp(-0.5 * ((a[:, :, None] - b[:, None]) ** 2).sum(-1))

    cross = kernel(points[:, :count], points[:, count:])
    variance = np.full((len(pool), count), 1 + 1e-2)
    factor = np.zeros((len(pool), size, points.shape[1]))
    chosen = np.empty((len(pool), size), int)
    for step in range(size):
        gain = (cross**2).sum(-1) / variance
        np.put_along_axis(gain, chosen[:, :step], -1.0, 1)
        # Rounded, so that symmetric candidates tie exactly.
        pick = np.full(len(pool), step) if step < given else gain.astype(np.float32).argmax(1)
        chosen[:, step] = pick
        column = kernel(points[batch, pick][:, None], points)[:, 0]
        column -= np.einsum("bs,bsn->bn", factor[batch, :step, pick], factor[:, :step])
        factor[:, step] = column = column / np.sqrt(variance[batch, pick])[:, None]
        cross -= column[:, :count, None] * column[:, None, count:]
        variance = np.maximum(variance - column[:, :count] ** 2, 1e-2)
    return chosen
