"""The values of two sides where they touch, and whether there is any gap between them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import expit, logsumexp
from scipy.stats import norm
from scipy.stats import t as student

from ..data.arrays import Array, to_numpy
from ..gp.calibration import inflation
from ..gp.exact import Side

# The tails of a side's error at its edge: in an interval, and in a test that must not be fooled.
FREEDOM, _WARY_FREEDOM = 8.0, 4.0


def surface(side: Side, X: Array) -> tuple[Array, Array]:
    """The mean and the covariance of a side's function."""
    mean, covariance = side.covariance(X)
    if (warp := side.prior.warp) is None:
        return mean, covariance
    value, slope = map(to_numpy, warp.smoothed_inverse(torch.tensor(mean), side.learned_noise**0.5))
    return value, covariance * np.outer(slope, slope)


@dataclass(frozen=True)
class Gap:
    """``means`` and ``stddevs`` are those of the first side and of the second, ``2 x places``.

    ``reach`` is the range of their responses, and so the size that a jump is expected to have.
    """

    means: Array
    stddevs: Array
    reach: float

    @classmethod
    def between(cls, first: Side, second: Side, X: Array) -> Self:
        means, variances = zip(_edge(first, second, X), _edge(second, first, X), strict=True)
        reach = np.ptp(np.r_[first.points.y, second.points.y])
        return cls(np.array(means), np.sqrt(variances), float(reach) + 1e-300)

    def blurred(self, stddev: float) -> Self:
        return replace(self, stddevs=np.hypot(self.stddevs, stddev))

    def probability(self, weights: Array) -> Array:
        """That the sides are apart where they touch. A split may mark only a change in character.

        Each row of ``weights`` is the law of one place where they touch, over a run of the places.
        The Bayes factor is Savage and Dickey's: the density of no gap, before and after the data.
        """
        sizes = (self.means[1] - self.means[0]).reshape(weights.shape)
        # Sides whose slopes differ may bend to meet, anywhere that they could touch.
        spread = _mean((sizes - _mean(sizes, weights)) ** 2, weights)
        stddevs = np.sqrt((self.stddevs**2).sum(0).reshape(weights.shape) + spread)
        after = logsumexp(student.logpdf(sizes, _WARY_FREEDOM, 0, stddevs), -1, weights)
        before = norm.logpdf(0, 0, np.hypot(self.reach, _mean(stddevs, weights)[..., 0]))
        # A gap of unknown direction is no evidence of one.
        rises = _mean(student.cdf(sizes / stddevs, FREEDOM), weights)[..., 0]
        return expit(before - after) * np.abs(2 * rises - 1)


def _mean(values: Array, weights: Array) -> Array:
    return np.average(values, -1, weights, keepdims=True)


def _edge(side: Side, other: Side, X: Array) -> tuple[Array, Array]:
    """A side's mean, and its variance with the doubt about its hyperparameters."""
    mean, covariance = surface(side, X)
    variance, count = np.maximum(covariance.diagonal(), 0), side.points.count.sum()
    variance *= inflation(side)
    if len(side.points) <= 2:
        # So few points show neither a slope nor the noise.
        variance = (
            variance + (other.points.y.var() + other.learned_noise + other.known_noise) / count
        )
    return mean, variance + side.resolution**2
