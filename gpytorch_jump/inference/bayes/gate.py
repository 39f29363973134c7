"""The posterior over boundaries between two sides, by expectation propagation (EP).

The boundary is the zero set of a latent GP, and a point is on the high side where that GP, plus a
little noise, is positive. EP averages over all the boundaries that separate the points.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import log_ndtr

from ...neighbors import Array
from .algebra import RBF, correlation_and_slope, lengthscale_gradient, log_prior

# The variance of the latent GP's constant term, which lets one side be much the larger.
OFFSET = 1.0
# The expected noise on the latent GP, and the least that keeps EP stable.
_BLUR, _MIN_BLUR = 3e-3, 1e-4
_DAMPING = 0.6
_STEPS = 14
# The lengthscale expected, over the points' extent: boundaries are mostly near straight.
_REACH = 0.8


@dataclass(frozen=True)
class Gate:
    """At x, with k its covariance with the points, the latent GP has mean k · weights and
    variance k(x, x) − |root k|².

    Attributes:
        blur: The standard deviation of the noise on the latent GP.
        left_out: Each point's latent mean over its standard deviation, given the other points.
        is_high: Each point's likelier side.
        log_evidence: Of the sides' log likelihood ratios, summed over all labellings.
    """

    center: Array
    lengthscale: Array
    blur: float
    weights: Array
    root: Array
    left_out: Array
    is_high: Array
    log_evidence: float


class _Sites:
    """EP's Gaussian stand-ins for the points' likelihoods, in natural parameters."""

    def __init__(self, preference: Array) -> None:
        self.log_high, self.log_low = np.minimum(preference, 0), np.minimum(-preference, 0)
        self.contrast = np.exp(self.log_high) - np.exp(self.log_low)
        self.precision, self.shift = np.zeros((2, len(preference)))

    def sweep(self, covariance: Array, blur: float) -> float:
        """Find the posterior, then move every site towards it. Returns how far they had to go."""
        self.scaling = np.sqrt(self.precision)
        scaled = covariance * self.scaling
        inner = scaled * self.scaling[:, None]
        inner.flat[:: len(inner) + 1] += 1
        self.factor = lapack.dpotrf(inner.T, lower=True, overwrite_a=True)[0]
        whitened = blas.dtrsm(1.0, self.factor, scaled.T, lower=True, overwrite_b=True)
        variance = np.maximum(
            covariance.diagonal() - np.einsum("ij,ij->j", whitened, whitened), 1e-14
        )
        pulled = whitened @ self.shift
        mean = covariance @ self.shift - pulled @ whitened
        self.weights = self.shift - self.scaling * blas.dtrsv(self.factor, pulled, lower=1, trans=1)

        kept = np.maximum(1 - self.precision * variance, 1e-9)
        cavity_variance, cavity_mean = variance / kept, (mean - variance * self.shift) / kept
        total = cavity_variance + blur**2
        self.z = z = cavity_mean / np.sqrt(total)
        high, low = self.log_high + log_ndtr(z), self.log_low + log_ndtr(-z)
        self.is_high, log_mass = high > low, np.logaddexp(high, low)
        slope = self.contrast * np.exp(-z * z / 2 - log_mass) / np.sqrt(2 * math.pi * total)
        bend = slope * (slope + cavity_mean / total)
        self.blur_gradient = blur**2 * (slope**2 - bend).sum()
        fitted = self.shift * (self.shift * cavity_variance + 2 * cavity_mean)
        fitted -= self.precision * cavity_mean**2
        self.log_evidence = (
            log_mass.sum()
            + (self.shift @ mean - np.log(kept).sum() - fitted @ kept) / 2
            - np.log(self.factor.diagonal()).sum()
        )

        # A site may not widen the posterior, which keeps every matrix positive definite.
        bend = np.maximum(bend, 0)
        remaining = np.maximum(1 - bend * cavity_variance, 1e-3)
        self.precision += _DAMPING * (bend / remaining - self.precision)
        self.shift += _DAMPING * ((slope + cavity_mean * bend) / remaining - self.shift)
        return np.abs((cavity_mean + cavity_variance * slope - mean) / np.sqrt(variance)).max()

    def settle(self, covariance: Array, blur: float, sweeps: int, tolerance: float) -> None:
        for _ in range(sweeps):
            if self.sweep(covariance, blur) < tolerance:
                break

    def root(self) -> Array:
        return lapack.dtrtri(self.factor, lower=True)[0] * self.scaling


def fit_gate(X: Array, preference: Array, hint: Array) -> Gate:
    """Fit the boundary's posterior, and its lengthscales and blur by their evidence.

    Args:
        preference: Each response's log likelihood on the high side, less that on the low side.
        hint: The lengthscales of an unsplit GP, which are short in the inputs that cross the jump.
    """
    center, dim = X.mean(0), X.shape[1]
    relevance = np.maximum(hint.min() / hint, 0.02) ** 0.5
    lengthscale = _REACH * np.linalg.norm(np.ptp(X, axis=0) * relevance) / relevance
    sites = _Sites(preference.clip(-200, 200))
    # The logarithms of a stretch for all inputs, one for each input, and one for the blur.
    width = np.r_[1.5, np.full(dim, 0.5), 1.5]
    theta, pace, previous = np.zeros(dim + 2), np.full(dim + 2, 0.3), np.zeros(dim + 2)
    for step in range(_STEPS + 1):
        stretched = lengthscale * np.exp(theta[0] + theta[1:-1])
        blur = _BLUR * math.exp(theta[-1])
        Z = (X - center) / stretched
        values, slope = correlation_and_slope(Z, RBF)
        if step == _STEPS:
            sites.settle(values + OFFSET, blur, 30, 0.02)
            break
        sites.settle(values + OFFSET, blur, 8 if step else 15, 0.3)
        root = sites.root()
        each = lengthscale_gradient(
            (np.outer(sites.weights, sites.weights) - root.T @ root) * slope, Z
        )
        gradient = np.r_[each.sum(), each, sites.blur_gradient] - log_prior(theta, width)[1] * theta
        # Rprop: it needs only the gradient's sign, so EP need not converge at every step.
        direction = np.sign(gradient) * (np.abs(gradient) > 0.05)
        pace = np.minimum(
            pace * np.choose(1 + (direction * previous).astype(int), [0.5, 1, 1.3]), 0.8
        )
        theta, previous = theta + pace * direction, direction
        theta[-1] = max(theta[-1], math.log(_MIN_BLUR / _BLUR))
    log_evidence = sites.log_evidence + log_prior(theta, width)[0]
    return Gate(
        center,
        stretched,
        blur,
        sites.weights,
        sites.root(),
        sites.z,
        sites.is_high,
        log_evidence,
    )
