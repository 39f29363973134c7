"""Expectation propagation (EP) for the sides of points.

A point is on the high side where a latent function, plus a little noise, is positive. EP replaces
each point's likelihood by a Gaussian *site*, and so averages over all boundaries that fit.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from ....data.arrays import Array

_DAMPING = 0.6
# A site that moves its point by less than this share of a standard deviation is dropped.
_IDLE = 1e-3


def log_odds(z: Array) -> Array:
    """Of the high side, where the latent mean is z standard deviations."""
    return log_ndtr(z) - log_ndtr(-z)


class Sites:
    """In natural parameters. A preference is a log likelihood on the high side, less the low's.

    Attributes:
        z: Each point's latent mean over its standard deviation, given the other points.
        is_high: Each point's likelier side.
        log_mass: How well the other points foresee each one's preference.
    """

    def __init__(self, preference: Array) -> None:
        self.log_high, self.log_low = np.minimum(preference, 0), np.minimum(-preference, 0)
        self.contrast = np.exp(self.log_high) - np.exp(self.log_low)
        self.precision, self.shift = np.zeros((2, len(preference)))

    def update(self, mean: Array, variance: Array, blur: float) -> float:
        """Move towards the posterior with these marginals. Returns how far there was to go.

        Args:
            blur: The standard deviation of the latent function's noise.
        """
        kept = np.maximum(1 - self.precision * variance, 1e-9)
        cavity_variance, cavity_mean = variance / kept, (mean - variance * self.shift) / kept
        total = cavity_variance + blur**2
        self.z = z = cavity_mean / np.sqrt(total)
        high, low = self.log_high + log_ndtr(z), self.log_low + log_ndtr(-z)
        self.is_high, self.log_mass = high > low, np.logaddexp(high, low)
        slope = self.contrast * np.exp(-z * z / 2 - self.log_mass) / np.sqrt(2 * math.pi * total)
        bend = slope * (slope + cavity_mean / total)
        self.blur_gradient = blur**2 * (slope**2 - bend).sum()
        fitted = self.shift * (self.shift * cavity_variance + 2 * cavity_mean)
        fitted -= self.precision * cavity_mean**2
        self.log_normalizer = (
            self.log_mass.sum() + (self.shift @ mean - np.log(kept).sum() - fitted @ kept) / 2
        )

        # A site may not widen the posterior, which keeps every matrix positive definite.
        bend = np.maximum(bend, 0)
        remaining = np.maximum(1 - bend * cavity_variance, 1e-3)
        self.precision += _DAMPING * (bend / remaining - self.precision)
        self.shift += _DAMPING * ((slope + cavity_mean * bend) / remaining - self.shift)
        is_idle = np.maximum(self.precision * total, np.abs(self.shift) * total**0.5) < _IDLE
        self.precision[is_idle] = self.shift[is_idle] = 0.0
        return np.abs((cavity_mean + cavity_variance * slope - mean) / np.sqrt(variance)).max()
