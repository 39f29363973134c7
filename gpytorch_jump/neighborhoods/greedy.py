"""Neighbourhoods of the points that say most about a place, rather than the nearest."""

import numpy as np

from ..data.arrays import Array

# They choose among this many times their size of the nearest points.
GREEDY_POOL = 4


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
