"""Sides that are constants plus noise, or parallel planes: the evidence in closed form."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .. import priors
from ..budgets import MOST_ROUNDS
from ..data.points import Array, Points
from ..gp.algebra import ridge_slope
from ..gp.censoring import truncation


class Constants(NamedTuple):
    """A constant for each group of points, with one noise.

    Attributes:
        log_evidence: Normalised as a `Side`'s is. The constants have flat priors, and the noise's
            logarithm is integrated out by Laplace's method.
        levels, errors: Each constant's posterior mean and standard deviation.
        slope_gain: The nats that a slope in common would add.
    """

    log_evidence: float
    levels: Array
    errors: Array
    slope_gain: float

    @property
    def with_planes(self) -> float:
        """The log evidence, summed over constants and parallel planes."""
        return self.log_evidence + np.logaddexp(0, self.slope_gain + priors.PLANE_LOG_ODDS)


def fit_constants(groups: list[Points], resolution: float) -> Constants:
    """By iteratively reweighted least squares, in which a limit counts for a share δ of a reading.

    Args:
        resolution: The least deviation of the noise.
    """
    points, count = groups[0].joined(*groups[1:]), len(groups)
    group = np.repeat(np.arange(count), list(map(len, groups)))
    if not np.bincount(group, points.is_exact).all():
        return Constants(-math.inf, np.zeros(count), np.full(count, math.inf), 0.0)
    # Measured from each group's first reading, so that equal responses have no error at all.
    levels = np.array([each.y[each.is_exact.argmax()] for each in groups])
    y, is_limit, is_learned = points.y - levels[group], ~points.is_exact, points.noise is None
    sign = 0 if points.censoring is None else points.censoring[is_limit]
    known = sum(part for part in (points.noise, points.excess) if part is not None)
    own = 1 / points.count if is_learned else np.ones(len(y))
    scatter, freedom = is_learned * points.scatter.sum(), is_learned * points.freedom.sum()
    shifts, least = np.zeros(count), max(resolution**2, 1e-300)
    noise = max(np.mean(y[~is_limit] ** 2), least) if is_learned else least
    for _ in range(4 * MOST_ROUNDS):
        variance, errors, share = noise * own + known, y - shifts[group], np.ones(len(y))
        margins = -sign * errors[is_limit] / np.sqrt(variance[is_limit])
        mills, share[is_limit] = truncation(margins)
        errors[is_limit] = sign * np.sqrt(variance[is_limit]) * mills / share[is_limit]
        weights = share / variance
        totals = np.bincount(group, weights)
        steps = np.bincount(group, weights * errors) / totals
        shifts, errors, learned = shifts + steps, errors - steps[group], noise * own / variance
        contrasts = max(share @ learned - count * learned.mean() + freedom, 0.5)
        squares = noise * (weights * share * learned) @ errors**2 + scatter
        better = max(squares / contrasts, least) if is_learned else least
        if abs(better / noise - 1) < 1e-3 and (steps**2 * totals).max() < 1e-3:
            break
        noise = better
    misfit = (weights * errors**2)[~is_limit].sum() + scatter / noise
    terms = np.log(2 * math.pi * variance[~is_limit]).sum() + np.log(totals / (2 * math.pi)).sum()
    terms += misfit + freedom * math.log(noise) + is_learned * math.log(2 * contrasts)
    log_evidence = log_ndtr(margins).sum() - terms / 2
    X = points.X - (np.eye(count)[group].T * weights @ points.X / totals[:, None])[group]
    gain = _slope_gain(
        X * weights[:, None] ** 0.5, errors * weights**0.5, scatter / noise, contrasts * is_learned
    )
    return Constants(
        float(log_evidence),
        levels + shifts,
        totals**-0.5,
        gain if noise > least or not is_learned else -math.inf,
    )


def _slope_gain(X: Array, errors: Array, scatter: float, freedom: float) -> float:
    """Under Zellner's g-prior, for whitened inputs and errors. ``freedom`` is 0 for known noise."""
    count, dim = X.shape
    if count < 5 * dim + 5:
        return -math.inf
    explained = errors @ X @ ridge_slope(X, errors, 1e-9 * np.square(X).sum() + 1e-300)
    rest = max(errors @ errors + scatter - explained, 1e-8 * explained) + 1e-300
    g = max(count, explained / dim * (freedom / rest if freedom else 1))
    fit = (
        freedom * math.log((rest + explained) / (rest + explained / (1 + g)))
        if freedom
        else explained * g / (1 + g)
    )
    return (fit - dim * math.log1p(g)) / 2
