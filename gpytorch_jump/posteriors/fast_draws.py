"""Soft draws of `posteriors.draws` and their pullback in NumPy, for an optimiser's few points."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.points import Array
from ..gp.numpy_autograd import Linearized
from .draws import DIGITS, LEAST_TAIL, NEVER, SHRINKAGE, SLOW_SHARE, slow_softness


def _correlated(
    correlations: Array, normals: Array, points: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """These points' rows of L normals, for ``2 x b x q x q`` correlations L Lᵀ.

    The pullback through L is Murray 2016's.
    """
    identity = np.eye(q := correlations.shape[-1])
    root = np.linalg.cholesky(correlations * (1 - SHRINKAGE) + SHRINKAGE * identity)

    def pullback(gradient: Array) -> Array:
        in_root, inverse = np.zeros(root.shape), np.linalg.inv(root)
        in_root.reshape(2, -1, q)[:, points] = gradient @ normals.mT
        lower = inverse.mT @ (root.mT @ in_root * (np.tri(q) - identity / 2)) @ inverse
        # A single point's correlation is constant.
        return (q > 1) * (1 - SHRINKAGE) / 2 * (lower + lower.mT)

    return root.reshape(2, -1, q)[:, points] @ normals, pullback


def _threshold(log_weights: Array, side: int) -> tuple[Array, Array]:
    """Where this side begins, ``points x 1``, and that place's slope in each log weight."""
    weights, is_lower = np.exp(log_weights), np.arange(log_weights.shape[1]) < side
    below, above = weights @ is_lower[:, None], weights @ ~is_lower[:, None]
    tail, sign = np.minimum(below, above), np.where(below < above, 1, -1)
    place = ndtri(np.maximum(tail, LEAST_TAIL))
    slope = (tail > LEAST_TAIL) * math.sqrt(2 * math.pi) * np.exp(place**2 / 2)
    return sign * place, sign * slope * weights * (is_lower == (below < above))


def _eased(excess: Array, softness: float) -> tuple[Array, Array]:
    """The passage of `posteriors.draws`, and its slope."""
    widths, shares = np.array([[softness, slow_softness(softness)], [1 - SLOW_SHARE, SLOW_SHARE]])
    # Far smaller values would be subnormal, and slow.
    each = 1 / (1 + np.exp((excess.ravel() / -widths[:, None]).clip(-300, 300)))
    both = shares @ each, (shares / widths) @ (each * (1 - each))
    return both[0].reshape(excess.shape), both[1].reshape(excess.shape)


def soft_draws(
    shares: Array, base: Array, softness: float, num_shared: int, *arguments: Array
) -> Linearized:
    """For one batch dimension, and ``2q x draws`` base samples that all batches share.

    Args:
        num_shared: This many first points are constants, and alike in every batch.
        arguments: The log weights, the Gaussians' means and deviations, and the two correlations.
    """
    log_weights, means, stddevs, *correlations = arguments
    batch, q, sides, components = means.shape
    sources = np.arange(batch * q).reshape(batch, q)
    sources[:, :num_shared] = sources[0, :num_shared]
    points = np.flatnonzero(sources.ravel() == np.arange(batch * q))
    log_weights, ends = log_weights.reshape(-1, sides), shares.cumsum(-1).reshape(-1, components)
    normals = base.reshape(q, 2, -1).swapaxes(0, 1).copy()
    (latent, value), from_normals = _correlated(np.array(correlations), normals, points)
    uniform = ndtr(base[0]) * DIGITS
    uniform -= np.floor(uniform)

    def of_side(side: int, rows: Array | slice) -> tuple[Array, Array, Array]:
        """Its draws, their deviations, and their Gaussians' places in the flattened arguments."""
        own = points[rows] * sides + side
        picked = (uniform > ends[own, :-1].T[..., None]).sum(0, np.uint8)
        places = picked + own[:, None] * components
        stddev = stddevs.take(places)
        return means.take(places) + stddev * value[rows], stddev, places

    (draws, *first), passages = of_side(0, slice(None)), []
    for side in range(1, sides):
        rows = np.flatnonzero((log_weights[points, side:] > NEVER).any(1))
        (above, *own), below = of_side(side, rows), draws[rows]
        threshold, in_log_weights = _threshold(log_weights[points[rows]], side)
        share, slope = _eased(latent[rows] - threshold, softness)
        draws[rows] = (1 - share) * below + share * above
        passages.append((rows, share, slope * (above - below), in_log_weights, own))

    def pullback(gradient: Array) -> list[Array]:
        gradient, in_logs = gradient.reshape(batch * q, -1)[points], np.zeros(log_weights.shape)
        in_normals, in_gaussians = np.zeros((2, *value.shape)), np.zeros((2, means.size))

        def into_side(rows: Array | slice, pull: Array, stddev: Array, places: Array) -> None:
            in_normals[1, rows] += pull * stddev
            for total, each in zip(in_gaussians, (pull, pull * value[rows]), strict=True):
                total += np.bincount(places.ravel(), each.ravel(), means.size)

        for rows, share, slope, in_log_weights, own in reversed(passages):
            pull = gradient[rows]
            into_side(rows, pull * share, *own)
            in_normals[0, rows] += (in_excess := pull * slope)
            in_logs[points[rows]] -= in_excess.sum(1, keepdims=True) * in_log_weights
            gradient[rows] = pull * (1 - share)
        into_side(slice(None), gradient, *first)
        in_means, in_stddevs = in_gaussians.reshape(2, *means.shape)
        return [in_logs.reshape(batch, q, -1), in_means, in_stddevs, *from_normals(in_normals)]

    return Linearized([draws[points.searchsorted(sources)]], pullback)
