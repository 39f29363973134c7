"""A few points that are spread evenly over the places where there is data."""

import numpy as np

from ..data.arrays import Array


def spread_subset(X: Array, count: int) -> Array:
    """The sorted rows of up to ``count`` points, each the farthest from those before it."""
    if len(X) <= count:
        return np.arange(len(X))
    distance, rows = np.full(len(X), np.inf), [0]
    for _ in range(count - 1):
        distance = np.minimum(distance, ((X - X[rows[-1]]) ** 2).sum(1))
        rows.append(int(distance.argmax()))
    return np.unique(rows)
