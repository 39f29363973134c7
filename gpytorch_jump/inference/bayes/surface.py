"""One side's GP: an unknown level, plus a stationary kernel, plus noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ...neighbors import Array
from .algebra import (
    STRETCH,
    correlation,
    correlation_and_slope,
    inverse_root,
    lengthscale_gradient,
    log_prior,
)
from .sample import Sample

# Noise variance that is always there, as a share of the signal's.
JITTER = 1e-8
# Bounds on the lengthscales, then on the amplitude and the noise relative to the side's own scale.
_LOW, _HIGH = np.log([1e-6, 1e-2, 1e-4]), np.log([1e3, 30.0, 3.0])
_CONSTANT_SCALE = 1e-6
_TAIL_FREEDOM = 10.0
_STEPS = 20


@dataclass(frozen=True)
class Prior:
    """What is expected of a side: the kernels to try, and the pooled values if there are any."""

    smoothness: tuple[float, ...]
    lengthscale: Array | None = None
    amplitude: float = 1.0
    noise: float = 1.0


class Surface:
    """The GP at given hyperparameters, with its level integrated out.

    ``theta`` holds the logarithms of the lengthscales, the amplitude and the noise's standard
    deviation. The last two, and the matrices, are in units of ``scale``.
    """

    varies = True
    # The variance of the log noise, after the data and before it.
    noise_doubt = 1.0, 1.0

    def __init__(self, sample: Sample, nu: float, theta: Array, scale: float) -> None:
        self.sample, self.nu, self.theta, self.scale = sample, nu, theta, scale
        self.lengthscale = np.exp(theta[:-2])
        self.signal, self.noise = np.exp(2 * theta[-2:])
        self.center = sample.X.mean(0)
        self.Z = (sample.X - self.center) / self.lengthscale
        known = 0.0 if sample.noise is None else sample.noise / scale**2
        self.noises = self.noise / sample.count + known + JITTER * self.signal
        values, self._slope = correlation_and_slope(self.Z, nu)
        covariance = self.signal * values
        covariance.flat[:: len(sample) + 1] += self.noises
        self.root = inverse_root(covariance)

        self.whitened_ones = self.root.sum(1)
        self.level_precision = self.whitened_ones @ self.whitened_ones
        whitened = self.root @ ((sample.y - sample.y[0]) / scale)
        shift = self.whitened_ones @ whitened / self.level_precision
        self.level = sample.y[0] + scale * shift
        whitened -= shift * self.whitened_ones
        self.alpha = whitened @ self.root
        self.misfit = whitened @ whitened
        self._repeats, self._scatter = 0.0, 0.0
        if sample.noise is None:
            self._repeats = sample.count.sum() - len(sample)
            self._scatter = sample.scatter.sum() / (scale**2 * self.noise)
        self.log_likelihood = (
            np.log(self.root.diagonal()).sum()
            - (self.misfit + self._scatter + math.log(self.level_precision)) / 2
            - (len(sample) - 1) * math.log(scale * math.sqrt(2 * math.pi))
            - self._repeats * (theta[-1] + math.log(scale))
        )
        self.log_evidence = self.log_likelihood

    @property
    def resolution(self) -> float:
        """The least noise that this surface could have been given, for numerical safety."""
        return self.scale * math.sqrt(math.exp(2 * _LOW[-1]) + JITTER * self.signal)

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance, blind to a shift of the level."""
        pull = self.whitened_ones @ self.root
        return self.root.T @ self.root - np.outer(pull, pull / self.level_precision)

    def derivatives(self) -> tuple[Array, Array]:
        """The log likelihood's gradient in theta, and the average-information curvature."""
        Z, alpha, precision = self.Z, self.alpha, self.precision
        excess = np.outer(alpha, alpha) - precision
        learned = self.noise / self.sample.count
        noises = self.noises - JITTER * self.signal
        gradient = np.empty(len(self.theta))
        gradient[:-2] = self.signal * lengthscale_gradient(excess * self._slope, Z)
        gradient[-2] = self.misfit - (len(Z) - 1) - excess.diagonal() @ noises
        gradient[-1] = excess.diagonal() @ learned + self._scatter - self._repeats

        # Each column is the covariance's derivative in one hyperparameter, times alpha.
        dim, column = Z.shape[1], alpha[:, None]
        sums = self._slope @ np.hstack([column, Z * column, Z**2 * column])
        moved = np.empty((len(Z), dim + 2))
        moved[:, :dim] = Z**2 * sums[:, :1] - 2 * Z * sums[:, 1 : dim + 1] + sums[:, dim + 1 :]
        moved[:, :dim] *= self.signal
        moved[:, -2] = 2 * ((self.sample.y - self.level) / self.scale - noises * alpha)
        moved[:, -1] = 2 * learned * alpha
        curvature = moved.T @ precision @ moved / 2
        curvature[-1, -1] += self._scatter + self._repeats
        return gradient, curvature

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each response's mean and variance, noise included, given the others."""
        diagonal = np.maximum(self.precision.diagonal(), 1e-12)
        return self.sample.y - self.scale * self.alpha / diagonal, self.scale**2 / diagonal

    def log_predictive(self, everyone: Sample, members: Array) -> Array:
        """How well each point fits this side without itself; ``members`` marks the side's own."""
        others = everyone[~members]
        squared = cdist(self.Z, (others.X - self.center) / self.lengthscale, "sqeuclidean")
        cross = self.signal * correlation(squared, self.nu)
        whitened = self.root @ cross
        latent = self.signal - (whitened**2).sum(0)
        latent += (1 - self.whitened_ones @ whitened) ** 2 / self.level_precision
        noise = self.noise / others.count + JITTER * self.signal
        mean, variance = np.empty((2, len(everyone)))
        mean[members], variance[members] = self.leave_one_out()
        mean[~members] = self.level + self.scale * (self.alpha @ cross)
        variance[~members] = self.scale**2 * (np.maximum(latent, 0) + noise)
        if others.noise is not None:
            variance[~members] += others.noise
        if len(self.sample) == 1:
            variance[members] = np.ptp(everyone.y) ** 2 / (2 * math.pi)
        # Heavy tails, as the side may not yet hold the right points.
        surprise = np.log1p((everyone.y - mean) ** 2 / (_TAIL_FREEDOM * variance))
        return -((_TAIL_FREEDOM + 1) * surprise + np.log(variance)) / 2


def fit_surface(
    sample: Sample, prior: Prior, nu: float, like: Surface | None = None, resolution: float = 0.0
) -> Surface:
    """The most probable hyperparameters by damped Newton steps, with their Laplace evidence.

    Args:
        like: A surface on much the same points, to start from.
        resolution: A floor under the noise's standard deviation.
    """
    dim = sample.X.shape[1]
    scale, varies = _scale(sample, prior.amplitude)
    scale = max(scale, resolution)
    low, high = (np.r_[np.full(dim, bound[0]), bound[1:]] for bound in (_LOW, _HIGH))
    low[-1] = max(low[-1], math.log(resolution / scale + 1e-300))
    center, width = _hyperprior(prior, dim, nu, scale, varies)
    center[-1] = max(center[-1], low[-1])
    if sample.noise is not None:
        center[-1] = high[-1] = low[-1]
    if not varies:
        flat = Surface(sample, nu, center.clip(low, high), scale)
        flat.varies = False
        return flat
    theta = center.copy()
    if like is not None:
        theta[:-2] = like.theta[:-2] + math.log(STRETCH[nu] / STRETCH[like.nu])
        theta[-2:] = like.theta[-2:] + math.log(like.scale / scale)
    else:
        if prior.lengthscale is None:
            extent = np.ptp(sample.X, axis=0).max() * dim**0.5
            theta[:-2] = np.minimum(theta[:-2], math.log(extent / 3 + 1e-6))
            # From a start with little noise, the search would explain noise by short lengthscales.
            theta[-1] = math.log(0.5)
        theta[-2:] = theta[-2:].clip(np.log([0.7, 1e-2]), np.log([5.0, 0.7]))

    def objective(surface: Surface) -> float:
        return surface.log_likelihood + log_prior(surface.theta - center, width)[0]

    best, reach, improved = Surface(sample, nu, theta.clip(low, high), scale), 1.0, True
    for attempt in range(_STEPS + 1):
        if improved:
            gradient, curvature = best.derivatives()
            stiffness = log_prior(best.theta - center, width)[1]
            gradient -= stiffness * (best.theta - center)
            curvature += np.diag(stiffness)
            gradient[np.where(gradient < 0, best.theta <= low, best.theta >= high)] = 0
        # Damping by the gradient's size holds each coordinate's step to about `reach`.
        damping = np.where(gradient == 0, 1e9, np.abs(gradient) / (2 * reach))
        step = np.linalg.solve(curvature + np.diag(damping), gradient).clip(-2 * reach, 2 * reach)
        if attempt == _STEPS or step @ gradient < 0.05:
            break
        trial = Surface(sample, nu, (best.theta + step).clip(low, high), scale)
        improved = objective(trial) > objective(best)
        best, reach = (trial, min(2 * reach, 1.0)) if improved else (best, np.abs(step).max() / 8)
    occam = np.linalg.slogdet(curvature * np.outer(width, width))[1] / 2
    best.log_evidence = objective(best) - max(occam, 0.0)
    best.noise_doubt = np.linalg.inv(curvature)[-1, -1], width[-1] ** 2
    return best


def shared_noise(first: Surface, second: Surface) -> float:
    """The log Bayes factor for even odds that two sides, fitted apart, have the same noise."""
    if not (first.varies and second.varies) or first.sample.noise is not None:
        return 0.0
    gap = math.log(first.scale / second.scale) + first.theta[-1] - second.theta[-1]
    same, apart = np.sum([first.noise_doubt, second.noise_doubt], 0)
    factor = math.sqrt(apart / same) * math.exp(gap**2 / 2 * (1 / (same + apart) - 1 / same))
    return math.log((1 + factor) / 2)


def _scale(sample: Sample, typical: float) -> tuple[float, bool]:
    """The responses' spread, drawn towards the typical one; and whether they vary at all."""
    excess = sample.y - sample.y[0]
    extra = (
        sample.scatter.sum() / sample.count.sum() if sample.noise is None else sample.noise.min()
    )
    own = math.sqrt(excess.var() + extra)
    rounding = 1e-13 * abs(sample.y[0])
    varies = own > max(rounding, 1e-14)
    own = own if varies else max(_CONSTANT_SCALE * typical, 10 * rounding)
    shrunk = own * (typical / own) ** (1 / sample.count.sum())
    return max(shrunk, own / 3, rounding), varies


def _hyperprior(
    prior: Prior, dim: int, nu: float, scale: float, varies: bool
) -> tuple[Array, Array]:
    """The centre and width of theta's prior."""
    if prior.lengthscale is None:
        lengthscale, width = np.full(dim, 0.25 * dim**0.5), 1.2
    else:
        lengthscale, width = prior.lengthscale, 0.2
    sizes, widths = [1.0, 0.1], [1.0, 2.0]
    if prior.lengthscale is not None and varies:
        sizes, widths = [prior.amplitude / scale, prior.noise / scale], [0.4, 0.25]
    return np.log(np.r_[lengthscale * STRETCH[nu], sizes]), np.r_[np.full(dim, width), widths]
