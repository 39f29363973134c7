"""Soft draws of `posteriors.draws` and their pullback in NumPy, for an optimiser's few points."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..data.points import Array
from ..gp.numpy_autograd import Linearized
from .draws import DIGITS, LEAST_TAIL, NEVER, SHRINKAGE, SLOW_SHARE, slow_softness


def _correlated(correlation: Array, normals: Array) -> tuple[Array, Callable[[Array], Array]]:
    """L normals, with a row for each point. The pullback through L is Murray 2016's."""
    identity = np.eye(correlation.shape[-1])
    root = np.linalg.cholesky(correlation * (1 - SHRINKAGE) + SHRINKAGE * identity)
    values = root @ normals

    def pullback(gradient: Array) -> Array:
        inner = root.mT @ (gradient.reshape(values.shape) @ normals.mT)
        inverse = np.linalg.inv(root)
        lower = inverse.mT @ (inner * (np.tri(len(identity)) - identity / 2)) @ inverse
        return (1 - SHRINKAGE) / 2 * (lower + lower.mT)

    return values.reshape(-1, values.shape[-1]), pullback


def _threshold(log_weights: Array, side: int) -> tuple[Array, Array]:
    """Where this side begins, ``points x 1``, and that place's slope in each log weight."""
    weights, is_lower = np.exp(log_weights), np.arange(log_weights.shape[1]) < side
    below, above = weights @ is_lower[:, None], weights @ ~is_lower[:, None]
    tail, sign = np.minimum(below, above), np.where(below < above, 1, -1)
    place = ndtri(np.maximum(tail, LEAST_TAIL))
    slope = (tail > LEAST_TAIL) * math.sqrt(2 * math.pi) * np.exp(place**2 / 2)
    return sign * place, sign * slope * weights * (is_lower == (below < above))


def soft_draws(shares: Array, base: Array, softness: float, *arguments: Array) -> Linearized:
    """``arguments`` are the log weights, the Gaussians' means and deviations, and the two
    correlations. All have one batch dimension.
    """
    log_weights, means, stddevs, side_correlation, value_correlation = arguments
    (batch, q, sides, components), points = means.shape, log_weights[..., 0].size
    log_weights, ends = (
        log_weights.reshape(points, -1),
        shares.cumsum(-1).reshape(points, sides, -1),
    )
    value, from_value = _correlated(value_correlation, base[:, 1::2].copy())
    latent, from_latent = _correlated(side_correlation, base[:, ::2].copy())
    uniform = ndtr(base[:, 0]) * DIGITS
    uniform -= np.floor(uniform)

    def of_side(side: int, rows: Array) -> tuple[Array, Array, Array]:
        """Its draws, their deviations, and their Gaussians' places in the flattened arguments."""
        is_past = uniform[rows // q] > ends[rows, side, :-1].T[..., None]
        places = is_past.sum(0, np.uint8) + ((rows * sides + side) * components)[:, None]
        stddev = stddevs.take(places)
        return means.take(places) + stddev * value[rows], stddev, places

    draws, *first = of_side(0, np.arange(points))
    passages, slow = [], slow_softness(softness)
    for side in range(1, sides):
        rows = np.flatnonzero((log_weights[:, side:] > NEVER).any(1))
        (above, *own), below = of_side(side, rows), draws[rows]
        threshold, in_log_weights = _threshold(log_weights[rows], side)
        quick, gentle = (expit((latent[rows] - threshold) / width) for width in (softness, slow))
        share = quick + SLOW_SHARE * (gentle - quick)
        slope = (1 - SLOW_SHARE) / softness * quick * (1 - quick)
        slope += SLOW_SHARE / slow * gentle * (1 - gentle)
        draws[rows] = (1 - share) * below + share * above
        passages.append((rows, share, slope * (above - below), in_log_weights, own))

    def pullback(gradient: Array) -> list[Array]:
        gradient, in_logs = gradient.reshape(points, -1).copy(), np.zeros(log_weights.shape)
        (in_value, in_latent), in_gaussians = np.zeros((2, *value.shape)), np.zeros((2, means.size))

        def into_side(rows: Array | slice, pull: Array, stddev: Array, places: Array) -> None:
            in_value[rows] += pull * stddev
            for total, each in zip(in_gaussians, (pull, pull * value[rows]), strict=True):
                total += np.bincount(places.ravel(), each.ravel(), means.size)

        for rows, share, slope, in_log_weights, own in reversed(passages):
            pull = gradient[rows]
            into_side(rows, pull * share, *own)
            in_latent[rows] += (in_excess := pull * slope)
            in_logs[rows] -= in_excess.sum(1, keepdims=True) * in_log_weights
            gradient[rows] = pull * (1 - share)
        into_side(slice(None), gradient, *first)
        # A single point's correlations are constant.
        pairs = (q > 1) * from_latent(in_latent), (q > 1) * from_value(in_value)
        return [in_logs.reshape(batch, q, -1), *in_gaussians.reshape(2, *means.shape), *pairs]

    return Linearized([draws.reshape(batch, q, -1)], pullback)
