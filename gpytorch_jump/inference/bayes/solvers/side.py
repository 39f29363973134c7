"""One side's exact GP, under any mean, kernel and noise."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from scipy.linalg import blas
from torch import Tensor

from ....data.arrays import Array
from ....data.points import Points
from ....data.units import Units
from .algebra import inverse_root

# Noise variance that is always there, as a share of the signal's.
JITTER = 1e-8
_TAIL_FREEDOM = 10.0
# Covariances with this many points at a time stay in the processor's cache.
_BLOCK = 256
# A squared residual of this many variances may be more than noise.
UNUSUAL = 6.0


class Prior(ABC):
    """A GP at given hyperparameters. Its means and covariances are in units of ``scale``.

    Attributes:
        signal, noise: The typical variance of the function, and the learned one of a reading.
        has_level: Whether an unknown constant is added to the mean, and integrated out.
        lengthscale: For each input, a rough guide to which points are near.
        floor: A variance that predictions keep, whatever the data says.
    """

    scale: float
    signal: float
    noise: float
    has_level: bool
    lengthscale: Array
    floor: float

    @property
    def relevance(self) -> Array:
        """A factor for each input. Coarse, so that rounding cannot reorder the ties on a grid."""
        return 2 ** np.round(np.log2(self.lengthscale.min() / self.lengthscale).clip(-3, 0))

    @abstractmethod
    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        """At X: the mean, the variance, and the covariance with the training points, ``m x n``."""

    @abstractmethod
    def at(self, X: Tensor, train_X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same at ``b x q x d`` points, differentiably, with the covariance among the q."""

    @abstractmethod
    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        """This GP in the parts' units, without its level."""


class Side:
    """The prior, conditioned on the side's points. ``mean`` and ``covariance`` are its own there.

    Attributes:
        varies: Whether the responses differ by more than rounding.
        fitted: How many of its hyperparameters the data, and not their prior, has set.
        noise_doubt: The variance of the log noise, after the data and before it, if it is known.
        rows: The distinct inputs that its points were gathered from, if they are groups.
        outliers: Readings in its region that it leaves out as wild.
    """

    varies = True
    fitted = 0.0
    noise_doubt: tuple[float, float] | None = None
    rows: Points | None = None
    outliers: Points | None = None

    def __init__(
        self, points: Points, prior: Prior, mean: Array | float, covariance: Array
    ) -> None:
        self.points, self.prior, scale = points, prior, prior.scale
        self.noises = self.noises_at(points)
        covariance.flat[:: len(points) + 1] += self.noises
        self.root = inverse_root(covariance)

        self.level = points.y[0] if prior.has_level else 0.0
        whitened = self.root @ ((points.y - self.level) / scale - mean)
        self.whitened_ones, self.level_precision = np.zeros(len(points)), 1.0
        if prior.has_level:
            self.whitened_ones = self.root.sum(1)
            self.level_precision = self.whitened_ones @ self.whitened_ones
            shift = self.whitened_ones @ whitened / self.level_precision
            self.level += scale * shift
            whitened -= shift * self.whitened_ones
        self.alpha = whitened @ self.root
        self.misfit = whitened @ whitened
        self.repeats, self.scatter = 0.0, 0.0
        if points.noise is None:
            self.repeats = points.freedom.sum()
            self.scatter = points.scatter.sum() / (scale**2 * prior.noise)
        self.log_likelihood = (
            np.log(self.root.diagonal()).sum()
            - (self.misfit + self.scatter + math.log(self.level_precision)) / 2
            - (len(points) - prior.has_level) * math.log(scale * math.sqrt(2 * math.pi))
            - (self.repeats and self.repeats * math.log(scale * math.sqrt(prior.noise)))
        )
        self.log_evidence = self.log_likelihood

    def on(self, points: Points) -> "Side":
        """The same prior, conditioned on other points."""
        mean, _, covariance = self.prior.between(points.X, points.X)
        return Side(points, self.prior, mean, covariance)

    def noises_at(self, points: Points) -> Array:
        known = 0.0 if points.noise is None else points.noise / self.prior.scale**2
        return self.prior.noise / points.count + known + JITTER * self.prior.signal

    @property
    def reading_noise(self) -> float:
        """The variance of one further reading; with known noise, of a typical one."""
        points, prior = self.points, self.prior
        known = 0.0 if points.noise is None else (points.noise * points.count).mean()
        return float(known + prior.scale**2 * (prior.noise + JITTER * prior.signal))

    @property
    def resolution(self) -> float:
        """The least noise that this side could have been given, for numerical safety."""
        return self.prior.scale * math.sqrt(JITTER * (1 + self.prior.signal))

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance, blind to a shift of the level."""
        pull = self.whitened_ones @ self.root
        inverse = self.root.T @ self.root
        return blas.dger(-1 / self.level_precision, pull, pull, a=inverse.T, overwrite_a=True).T

    @cached_property
    def _left_out_precision(self) -> Array:
        return np.maximum(self.precision.diagonal(), 1e-12)

    @property
    def left_out_residuals(self) -> Array:
        """Each response's error given the others, in standard deviations."""
        return self.alpha / np.sqrt(self._left_out_precision)

    def trim(self) -> None:
        """Free the matrices that only a search needs. They are computed again if asked for."""
        vars(self).pop("precision", None)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each response's mean and variance, noise included, given the others."""
        diagonal, scale = self._left_out_precision, self.prior.scale
        return self.points.y - scale * self.alpha / diagonal, scale**2 / diagonal

    def mean(self, X: Array) -> Array:
        blocks = (
            self.prior.between(X[i : i + _BLOCK], self.points.X) for i in range(0, len(X), _BLOCK)
        )
        means = np.concatenate([mean + cross @ self.alpha for mean, _, cross in blocks])
        return self.level + self.prior.scale * means

    def predict(self, others: Points, is_rough: bool = False) -> tuple[Array, Array]:
        """The responses' means and variances, at points that are not its own.

        Args:
            is_rough: Whether the usual variance will do for a response that it explains. Among
                many points, variances take most of the time.
        """
        scale, noises, usual = self.prior.scale, self.noises_at(others), None
        if is_rough and len(others) > 4 * _BLOCK:
            sample = others[:: len(others) // _BLOCK]
            usual = np.median(self.predict(sample)[1] / scale**2 - self.noises_at(sample))
        means, variances = np.zeros(len(others)), np.full(len(others), usual or 0.0)
        targets = (others.y - self.level) / scale
        for start in range(0, len(others), _BLOCK):
            block = slice(start, start + _BLOCK)
            mean, variance, cross = self.prior.between(others.X[block], self.points.X)
            means[block] = mean + cross @ self.alpha
            rows: Array | slice = slice(None)
            if usual is not None:
                rows = np.abs(targets[block] - means[block]) > np.sqrt(
                    UNUSUAL * (noises[block] + usual)
                )
            variances[block][rows] = self._variance(variance[rows], cross[rows])
        return self.level + scale * means, scale**2 * (variances + noises)

    def _variance(self, prior_variance: Array, cross: Array) -> Array:
        whitened = blas.dtrmm(1.0, self.root, cross.T, lower=True, overwrite_b=True)
        variance = prior_variance - np.einsum("ij,ij->j", whitened, whitened)
        if self.prior.has_level:
            variance += (1 - self.whitened_ones @ whitened) ** 2 / self.level_precision
        return np.maximum(variance, 0)

    def foresee(self, others: Points, is_rough: bool = False) -> tuple[Array, Array]:
        """The same for any distinct inputs, each without its own response."""
        mean, variance = np.empty((2, len(others)))
        own = self.points.places_of(others.ids)
        mean[own >= 0], variance[own >= 0] = (part[own[own >= 0]] for part in self.leave_one_out())
        rest = np.flatnonzero(own < 0)
        mean[rest], variance[rest] = self.predict(others[rest], is_rough)
        if self.rows is not None:
            # A member of a group has pulled the mean towards itself, by its leverage.
            inside = rest[self.rows.places_of(others.ids[rest]) >= 0]
            noise = self.prior.scale**2 * self.noises_at(others[inside])
            leverage = np.minimum(variance[inside] / noise - 1, 0.5)
            mean[inside] -= (others.y[inside] - mean[inside]) * leverage / (1 - leverage)
            variance[inside] = noise / (1 - leverage)
        return mean, variance

    def rougher(self) -> "Side | None":
        """The same side under lengthscales as short as its data allows, if they are in doubt."""
        return None

    def log_predictive(self, everyone: Points, members: Array) -> Array:
        """How well each point fits this side without itself; ``members`` marks the side's own."""
        mean, variance = np.empty((2, len(everyone)))
        mean[members], variance[members] = self.leave_one_out()
        mean[~members], variance[~members] = self.predict(everyone[~members])
        if len(self.points) == 1:
            variance[members] = np.ptp(everyone.y) ** 2 / (2 * math.pi) + self.resolution**2
        return log_density(everyone.y, mean, variance)


def log_density(y: Array, mean: Array, variance: Array) -> Array:
    """Less a constant, and with heavy tails, as a side may not yet hold the right points."""
    surprise = np.log1p((y - mean) ** 2 / (_TAIL_FREEDOM * variance))
    return -((_TAIL_FREEDOM + 1) * surprise + np.log(variance)) / 2


class Solver(ABC):
    """Fits sides, starting from the values that the model's parts hold.

    Attributes:
        is_pooled: Whether those were learned from other neighbourhoods.
    """

    is_pooled: bool

    @abstractmethod
    def fit(self, points: Points, like: Side | None = None) -> Side:
        """The likeliest GP on these points. ``like`` is one on much the same, to start from."""

    @abstractmethod
    def fit_part(self, points: Points, whole: Side, like: Side | None, resolution: float) -> Side:
        """The same for some of a side's points, with at least this deviation of noise."""

    @abstractmethod
    def pool(self, sides: list[Side], weights: Array) -> None:
        """Give the parts the values that are typical of these sides."""
