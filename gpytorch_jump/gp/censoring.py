"""The Tobit likelihood, by expectation propagation (Groot and Lucas 2012).

A censored row says only that s (z − L) > 0, for its sign s, its limit L and its noisy value z. EP
replaces that step by a Gaussian *site*, which is a pseudo-observation with a further variance. With
the cavity z ~ N(m, c), the margin a = s (m − L) / √c, λ = φ(a) / Φ(a) and δ = λ (λ + a):

    site mean = m + s √c λ / δ,    site variance = c (1 − δ) / δ
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from ..budgets import MOST_ROUNDS
from ..data.points import Array, Points
from .algebra import inverse_root


class TobitSites(NamedTuple):
    """The pseudo-observations of a side's k censored points, in the prior's units.

    Attributes:
        rows: Their indices among the side's points, ``k``.
        shifts, variances: Each one's distance from its limit, and its further variance.
        log_ratio: The log probability of the limits, less the log density of these stand-ins.
        repeats: The term that replicated limits subtract from the gradient in the log noise
            deviation, per unit of noise variance.
    """

    rows: Array
    shifts: Array
    variances: Array
    log_ratio: float
    repeats: float


def truncation(margin: Array) -> tuple[Array, Array]:
    """λ and δ: a standard normal truncated below at −margin has mean λ and variance 1 − δ."""
    margin = margin.clip(-1e3, 5.5)
    mean = math.sqrt(2 / math.pi) / erfcx(margin * -(0.5**0.5))
    return mean, (mean * (mean + margin)).clip(None, 1 - 1e-6)


def expected_errors(points: Points, mean: Array, variance: Array) -> Array:
    """Each response less its predicted mean; for a censored one, the expectation of that."""
    errors = points.y - mean
    if (sign := points.censoring) is None:
        return errors
    deviation = np.sqrt(variance)
    margin = -sign * errors / deviation
    return np.where(sign, sign * deviation * np.maximum(truncation(margin)[0], -margin), errors)


def expected_squares(points: Points, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The expected squared standardised residuals, and each row's weight: δ if it is censored."""
    residuals = (points.y - mean) / np.sqrt(variance)
    if (sign := points.censoring) is None:
        return residuals**2, np.ones(len(points))
    shift, share = truncation(-sign * residuals)
    return np.where(sign, 1 - share + shift**2, residuals**2), np.where(sign, share, 1.0)


def tobit_sites(
    points: Points, covariance: Array, centered: Array, noises: Array, constant_precision: float
) -> TobitSites:
    """Parallel EP on the censored points, given the exact ones.

    A point that stands for k equal rows has k equal sites, and its cavity leaves out one of them.

    Args:
        covariance: That of the n points, with their ``noises``.
        centered: The responses and the limits, less the prior's mean.
        constant_precision: That of the constant's prior: 0 if it is flat, and ∞ if it is known.
    """
    assert points.censoring is not None
    rows = np.flatnonzero(points.censoring)
    sign, count, root = points.censoring[rows], points.count[rows], inverse_root(covariance.copy())
    # The Gaussian of the censored values' distances from their limits, in natural parameters.
    ones, columns, whitened = root.sum(1), root[:, rows], root @ centered
    pull, total = ones @ columns, ones @ ones + constant_precision
    precision = columns.T @ columns - np.outer(pull / total, pull)
    natural = pull * (ones @ whitened / total) - whitened @ columns
    site_precision, site_shift = 1e-11 * precision.diagonal() + 1e-12, np.zeros(len(rows))
    noise, others, has_repeats = noises[rows] * count, count - 1, count.max() > 1
    for remaining in reversed(range(MOST_ROUNDS**2)):
        inner = precision.copy()
        inner.flat[:: len(rows) + 1] += site_precision
        root = inverse_root(inner)
        marginal, center = np.einsum("ij,ij->j", root, root), root @ (natural + site_shift) @ root
        kept = np.maximum(1 - site_precision * marginal, 1e-9)
        mean, variance = (center - marginal * site_shift) / kept, marginal / kept
        if has_repeats:
            function = np.maximum(variance - noises[rows], 0)
            gain = others * function / (others * function + noise + count / site_precision)
            mean = mean + gain * (site_shift / site_precision - mean)
            variance = function * (1 - gain) + noise
        deviation = np.sqrt(variance)
        shift, share = truncation(margin := sign * mean / deviation)
        wanted = count * share / (variance * (1 - share))
        change = wanted - site_precision
        moved = wanted * (mean + sign * deviation * shift / share) - site_shift
        # The move of each point's mean, in deviations, if its site alone were updated.
        if not remaining or np.abs((moved - change * center) * marginal**0.5).max() < 0.03:
            break
        site_precision, site_shift = site_precision + 0.7 * change, site_shift + 0.7 * moved
    shifts, each = site_shift / site_precision, count / site_precision
    misfit = np.log(variance + each) + (shifts - mean) ** 2 / (variance + each)
    log_ratio = count @ (log_ndtr(margin) + misfit / 2)
    log_ratio -= (others @ np.log(noise + each) + np.log(count / (2 * math.pi)).sum()) / 2
    return TobitSites(rows, shifts, each / count, log_ratio, others @ (1 / (noise + each)))
