"""The training points nearest to a place."""

import numpy as np
from scipy.spatial import cKDTree

from ..data.arrays import Array

# Past this many inputs a KD-tree visits most points anyway, and a matrix product is faster.
_MAX_TREE_DIM = 12
_BLOCK_ENTRIES = 2**22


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
        width = _BLOCK_ENTRIES // 128
        for start in range(0, len(self.points), width):
            block = self.points[start : start + width]
            found = (block**2).sum(1) - 2 * X @ block.T
            # Spare candidates absorb the product's rounding, which varies with the batch.
            keep = np.argpartition(found, min(2 * count, len(block)) - 1, axis=1)[:, : 2 * count]
            exact = ((block[keep] - X[:, None]) ** 2).sum(-1)
            rows, distances = np.hstack([rows, keep + start]), np.hstack([distances, exact])
            best = np.lexsort((rows, distances))[:, :count]
            rows, distances = (np.take_along_axis(a, best, 1) for a in (rows, distances))
        return rows
