"""One side's exact GP, under any mean, kernel, noise and warp."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from scipy.linalg import blas
from scipy.special import betaln, stdtr
from torch import Tensor

from .. import priors
from ..budgets import BLOCK_POINTS, LARGE_SAMPLE, LEFT_OUT
from ..data.points import Array, Points, in_backend
from ..data.scaling import Units
from .algebra import LowRank, inverse_from_root, inverse_root
from .censoring import TobitSites, expected_errors, tobit_sites
from .warping import OutputWarp

# Noise variance that is always there, as a share of the signal's.
JITTER = 1e-8
# At many points, the search predicts from a low-rank covariance, which omits this share of the
# smallest noise variance.
_NOISE_LEFT_OUT = 1e-6
# A squared residual of this many variances may be more than noise.
UNUSUAL = 6.0


class Prior(ABC):
    """A GP at given hyperparameters. Its means and covariances are in units of ``scale``.

    Attributes:
        signal, noise: The typical variance of the function, and the learned one of an observation.
        has_constant: Whether an unknown constant is added to the mean, and integrated out.
        lengthscale: For each input, a rough guide to which points are near.
        floor: A variance that predictions keep, whatever the data says.
        warp: Takes the responses to the values that the GP describes, if they differ.
        design_levels: Those of a designed experiment, as in `Inputs.design_levels`.
    """

    scale: float
    signal: float
    noise: float
    has_constant: bool
    lengthscale: Array
    floor: float
    warp: OutputWarp | None = None
    design_levels = 0

    @property
    def relevance(self) -> Array:
        """A weight for each input in distances. Powers of 2, so rounding cannot reorder ties."""
        return 2 ** np.round(np.log2(self.lengthscale.min() / self.lengthscale).clip(-3, 0))

    def warped(self, points: Points) -> tuple[Points, Array]:
        """The points as the GP sees them, and the warp's slope at each."""
        return (points, np.ones(len(points))) if self.warp is None else self.warp.applied(points)

    def has_offset_for(self, X: Array, members: Array) -> bool:
        """Whether a main effect can shift the ``members`` among the rows of X, and no others."""
        return False

    def weighted_sum(self, X: Array, train_X: Array, weights: Array) -> Array:
        """m(x) + k(x, X) · weights, which a prior may find without forming k."""
        mean, _, cross = self.between(X, train_X)
        return mean + cross @ weights

    @abstractmethod
    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        """At X: the mean, the variance, and the covariance with the training points, ``m x n``."""

    @abstractmethod
    def at(self, X: Tensor, train_X: Array) -> tuple[Tensor, Tensor, Tensor]:
        """`between` at ``b x q x d`` points, differentiably, with the covariance among the q."""

    @abstractmethod
    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        """This GP in the modules' units, without its constant."""


class Conditional(NamedTuple):
    """A side's posterior at m points, before any warp is undone.

    Its covariance is scale² (prior − whitened whitenedᵀ + constant constantᵀ).

    Attributes:
        mean: ``m``.
        whitened: k(x, X) L⁻ᵀ, ``m x n``.
        constant: The standard deviation that the unknown constant adds, ``m``.
    """

    mean: Any
    whitened: Any
    constant: Any


class Support(NamedTuple):
    """The points that the posterior's mean and variance sum over, with their weights."""

    X: Array
    alpha: Array
    root: Array
    whitened_ones: Array


class Side:
    """An exact GP posterior on n points, from the prior's ``mean`` and ``covariance`` there.

    The constant has a flat prior, so the likelihood is the restricted one (Rasmussen and Williams
    2006, section 2.7). With C the covariance, z the warped responses and g′ the warp's slope:

        log p(y) = −zᵀ P z / 2 − log |C| / 2 − log (1ᵀ C⁻¹ 1) / 2 + Σ log g′(y) + const
        P = C⁻¹ − C⁻¹ 1 1ᵀ C⁻¹ / 1ᵀ C⁻¹ 1

    Attributes:
        latent: The points after the warp, with a pseudo-observation for each limit.
        site_variances: The variance that each of those adds to ``noises`` (`gp.censoring`).
        varies: Whether the responses differ by more than rounding.
        effective_parameters: The effective number of hyperparameters. None if none is free.
        rows: The distinct inputs that its points were gathered from, if they are groups.
        other_side: Which points are a parallel side's, and the prior variance of their offset.
    """

    varies = True
    effective_parameters: float | None = 0.0
    rows: Points | None = None
    site_variances: Array | None = None
    other_side: tuple[Array, float] | None = None

    def __init__(
        self, points: Points, prior: Prior, mean: Array | float, covariance: Array
    ) -> None:
        self.points, self.prior, scale = points, prior, prior.scale
        self.latent, slope = prior.warped(points)
        self.noises = self.noises_at(self.latent)
        covariance.flat[:: len(points) + 1] += self.noises
        self.constant = self.latent.y[0] if prior.has_constant else 0.0
        anchor, sites = 0.0, None
        if points.censoring is not None:
            if points.is_all_censored and prior.has_constant:
                # With only censored rows a flat prior gives an improper posterior, so centre a
                # normal prior on the limits.
                self.constant, anchor = np.median(self.latent.filled), priors.BEYOND_LIMITS**-2
            sites = self._replace_limits(covariance, mean, anchor if prior.has_constant else np.inf)
        self.root = inverse_root(covariance)
        self.centered = (self.latent.y - self.constant) / scale - mean
        whitened = self.root @ self.centered
        self.whitened_ones, self.constant_precision = np.zeros(len(points)), 1.0
        shift = 0.0
        if prior.has_constant:
            self.whitened_ones = self.root.sum(1)
            self.constant_precision = self.whitened_ones @ self.whitened_ones + anchor
            shift = self.whitened_ones @ whitened / self.constant_precision
            self.constant, self.centered = self.constant + scale * shift, self.centered - shift
            whitened -= shift * self.whitened_ones
        self.alpha = whitened @ self.root
        self.misfit = whitened @ whitened + anchor * shift**2
        self.repeats, self.scatter, log_jacobian = 0.0, 0.0, np.log(slope).sum()
        if points.noise is None:
            self.repeats = points.freedom.sum()
            self.scatter = self.latent.scatter.sum() / (scale**2 * prior.noise)
            log_jacobian += points.freedom @ np.log(slope)
        self.log_likelihood = (
            np.log(self.root.diagonal()).sum()
            + log_jacobian
            - (self.misfit + self.scatter + math.log(self.constant_precision)) / 2
            - (len(points) - prior.has_constant) * math.log(scale * math.sqrt(2 * math.pi))
            - (self.repeats and self.repeats * math.log(scale * math.sqrt(prior.noise)))
        )
        if sites is not None:
            self.log_likelihood += sites.log_ratio + np.log(scale / slope[sites.rows]).sum()
            self.repeats += sites.repeats * prior.noise
        self.log_evidence = self.log_likelihood

    def _replace_limits(
        self, covariance: Array, mean: Array | float, constant_precision: float
    ) -> TobitSites:
        """Put EP's pseudo-observations in `latent`, and their variances in the covariance."""
        y, scale = self.latent.y.copy(), self.prior.scale
        centered = (y - self.constant) / scale - mean
        sites = tobit_sites(self.points, covariance, centered, self.noises, constant_precision)
        self.site_variances = np.zeros(len(y))
        self.site_variances[sites.rows] = sites.variances
        y[sites.rows] += scale * sites.shifts
        covariance.flat[:: len(y) + 1] += self.site_variances
        self.latent, self.noises = replace(self.latent, y=y), self.noises + self.site_variances
        return sites

    def on(self, points: Points) -> "Side":
        """The same prior, conditioned on other points."""
        mean, _, covariance = self.prior.between(points.X, points.X)
        return Side(points, self.prior, mean, covariance)

    def noises_at(self, latent: Points) -> Array:
        known: Any = 0.0 if latent.noise is None else latent.noise / self.prior.scale**2
        if latent.excess is not None:
            known = known + latent.excess / self.prior.scale**2
        return self.prior.noise / latent.count + known + JITTER * self.prior.signal

    @property
    def may_be_constant(self) -> bool:
        """Whether the user's choices leave it free to be a constant plus noise."""
        is_free = self.prior.has_constant and self.effective_parameters is not None
        return is_free and self.varies

    @property
    def constant_stddev(self) -> float:
        """The constant's posterior deviation, in the prior's units."""
        return self.prior.has_constant / math.sqrt(self.constant_precision)

    @property
    def learned_noise(self) -> float:
        """The variance that the GP adds to one observation, before any warp is undone."""
        return float(self.prior.scale**2 * (self.prior.noise + JITTER * self.prior.signal))

    @property
    def known_noise(self) -> float:
        """The mean known noise variance of one observation, or 0 if the user gave none."""
        points = self.points
        return 0.0 if points.noise is None else float((points.noise * points.count).mean())

    @property
    def resolution(self) -> float:
        """The noise floor, as a standard deviation, that the jitter sets."""
        return self.prior.scale * math.sqrt(JITTER * (1 + self.prior.signal))

    @cached_property
    def precision(self) -> Array:
        """P, the precision matrix with the constant integrated out, ``n x n``."""
        pull = self.whitened_ones @ self.root
        inverse = inverse_from_root(self.root)
        return blas.dger(-1 / self.constant_precision, pull, pull, a=inverse.T, overwrite_a=True).T

    @cached_property
    def _left_out_precision(self) -> Array:
        return np.maximum(self.precision.diagonal(), np.minimum(1e-12, 1e-3 / self.noises))

    @property
    def left_out_residuals(self) -> Array:
        """Each response's error given the others, in standard deviations."""
        return self.alpha / np.sqrt(self._left_out_precision)

    def trim(self) -> None:
        """Free the matrices that only a search needs. They are computed again if asked for."""
        for name in ("precision", "_compressed"):
            vars(self).pop(name, None)

    def mean(self, X: Array) -> Array:
        """The function's posterior median, in the responses' units."""
        return self.unwarped(self.constant + self.prior.scale * self.centered_mean(X))[0]

    def unwarped(self, latent: Array) -> tuple[Array, Array | float]:
        """The inverse warp of these latent values, and its slope at each."""
        return (latent, 1.0) if self.prior.warp is None else self.prior.warp.inverse(latent)

    def errors(self, points: Points) -> tuple[Array, Array]:
        """Each response less its leave-one-out median, and the deviation expected of that."""
        is_own = points is self.points and points.censoring is None
        latent = self.latent if is_own else self.prior.warped(points)[0]
        mean, variance = self.predict_latent(latent)
        median, slope = self.unwarped(mean)
        y = points.y
        if points.censoring is not None:
            expected = self.unwarped(mean + expected_errors(latent, mean, variance))[0]
            y = np.where(points.censoring, expected, y)
        return y - median, slope * np.sqrt(variance)

    def residuals(self, others: Points) -> Array:
        """Each response's leave-one-out error in deviations, by a rough `predict`."""
        mean, variance = self.predict(others, is_rough=True)
        return expected_errors(others, mean, variance) / np.sqrt(variance)

    def centered_mean(self, X: Array) -> Array:
        """The posterior mean at ``m x d`` points, less the constant, in the prior's units."""
        support, size = self._support_for(len(X))
        blocks = (X[i : i + size] for i in range(0, len(X), size))
        return np.concatenate([self.prior.weighted_sum(x, *support[:2]) for x in blocks])

    def _support_for(self, count: int) -> tuple[Support, int]:
        """The support for predicting ``count`` points, and the block size to use."""
        support = Support(self.points.X, self.alpha, self.root, self.whitened_ones)
        if count > 3 * BLOCK_POINTS and self._compressed is not None:
            support = self._compressed
        return support, max(BLOCK_POINTS**2 // len(support.X), BLOCK_POINTS)

    @cached_property
    def _compressed(self) -> Support | None:
        """A low-rank support with the same means and variances, or None if it saves too little."""
        X, signal = self.points.X, self.prior.signal
        tolerance = max(_NOISE_LEFT_OUT * self.noises.min(), LEFT_OUT * signal)
        if (low_rank := LowRank.of(self.prior.between(X, X)[2], tolerance)) is None:
            return None
        spread = low_rank.interpolation()
        # In reverse order, the upper triangle is a lower one, as `conditional` expects.
        basis, root = np.linalg.qr(self.root @ spread)
        whole = X[low_rank.pivots], self.alpha @ spread, root[:, ::-1], self.whitened_ones @ basis
        return Support(*(part[::-1].copy() for part in whole))

    def conditional(
        self, prior_mean: Any, cross: Any, xp: Any = np, support: Support | None = None
    ) -> Conditional:
        """The posterior, from the prior's mean and its covariance with the points, ``... x n``.

        This is the one implementation of Rasmussen and Williams 2006, equations 2.25, 2.26 and
        2.42.
        """
        own = support or self
        alpha, ones = in_backend(own.alpha, xp), in_backend(own.whitened_ones, xp)
        if xp is np:
            whitened = blas.dtrmm(1.0, own.root, cross.T, lower=True).T
        else:
            whitened = cross @ in_backend(own.root, xp).T
        mean = self.constant + self.prior.scale * (prior_mean + cross @ alpha)
        return Conditional(mean, whitened, self.constant_stddev * (1 - whitened @ ones))

    def covariance(self, X: Array) -> tuple[Array, Array]:
        """The function's posterior mean and covariance, before any warp is undone."""
        count = len(self.points)
        trend, _, cross = self.prior.between(X, np.r_[self.points.X, X])
        mean, whitened, constant = self.conditional(trend, cross[:, :count])
        covariance = cross[:, count:] - whitened @ whitened.T + np.outer(constant, constant)
        return mean, self.prior.scale**2 * covariance

    def predict(self, others: Points, is_rough: bool = False) -> tuple[Array, Array]:
        """The responses' means and variances, each without its own observation.

        Any warp is linearised at each observed response, so that its density and its standardised
        residual are exact.

        Args:
            is_rough: Whether the median variance may serve where the residual is small. Among
                many points, variances take most of the time.
        """
        latent, slope = self.prior.warped(others)
        mean, variance = self.predict_latent(latent, is_rough)
        if self.prior.warp is None:
            return mean, variance
        return others.y - (latent.y - mean) / slope, variance / slope**2

    def predict_latent(self, latent: Points, is_rough: bool = False) -> tuple[Array, Array]:
        """`predict` after the warp. Leave-one-out follows Rasmussen and Williams 2006, 5.4.2."""
        mean, variance = np.empty((2, len(latent)))
        place, scale = self.points.places_of(latent.ids), self.prior.scale
        if latent.X is self.points.X:
            # A group of several rows has no id.
            place = np.arange(len(latent))
        own, rest = place[place >= 0], np.flatnonzero(place < 0)
        if len(own):
            precision = self._left_out_precision[own]
            mean[place >= 0] = self.latent.y[own] - scale * self.alpha[own] / precision
            variance[place >= 0] = scale**2 / precision
            if self.site_variances is not None:
                cavity = 1 / precision - self.site_variances[own]
                variance[place >= 0] = scale**2 * np.maximum(
                    cavity, self.noises_at(self.latent)[own]
                )
        mean[rest], variance[rest] = self._predict_new(latent[rest], is_rough)
        if self.rows is not None:
            # Remove each row's own influence on its group's mean, by its leverage.
            inside = rest[(self.rows.places_of(latent.ids[rest]) >= 0) & latent.is_exact[rest]]
            noise = scale**2 * self.noises_at(latent[inside])
            leverage = np.minimum(variance[inside] / noise - 1, 0.5)
            mean[inside] -= (latent.y[inside] - mean[inside]) * leverage / (1 - leverage)
            variance[inside] = noise / (1 - leverage)
        return mean, variance

    def _predict_new(self, latent: Points, is_rough: bool) -> tuple[Array, Array]:
        scale, noises, exact = self.prior.scale, self.noises_at(latent), np.arange(len(latent))
        means, variances = np.empty((2, len(latent)))
        if is_rough and len(latent) > LARGE_SAMPLE:
            sample = latent[:: len(latent) // BLOCK_POINTS]
            usual = np.median(
                self._predict_new(sample, False)[1] / scale**2 - self.noises_at(sample)
            )
            means, variances[:] = self.constant + scale * self.centered_mean(latent.X), usual
            exact = exact[np.abs(latent.y - means) > scale * np.sqrt(UNUSUAL * (noises + usual))]
        means[exact], variances[exact] = self.marginals(latent.X[exact], among=len(latent))
        return means, scale**2 * (np.maximum(variances, 0) + noises)

    def marginals(self, X: Array, kept: float = 1.0, among: int = 0) -> tuple[Array, Array]:
        """The means before any warp is undone, and the variances in the prior's units.

        Args:
            kept: The share of the constant's deviation that counts.
            among: How many points the caller predicts. For many, a low rank may serve.
        """
        (means, variances), (support, size) = np.empty((2, len(X))), self._support_for(among)
        for start in range(0, len(X), size):
            rows = slice(start, start + size)
            mean, variance, cross = self.prior.between(X[rows], support.X)
            means[rows], whitened, constant = self.conditional(mean, cross, np, support)
            variances[rows] = variance - np.vecdot(whitened, whitened) + (kept * constant) ** 2
        return means, variances


def log_density(points: Points, mean: Array, variance: Array) -> Array:
    """The Student-t log density of each response, which allows for error in the hyperparameters.

    A censored response has the log probability of being beyond its limit instead.
    """
    freedom, errors = priors.RESIDUAL_FREEDOM, points.y - mean
    surprise = np.log1p(errors**2 / (freedom * variance))
    density = -((freedom + 1) * surprise + np.log(freedom * variance)) / 2 - betaln(
        0.5, freedom / 2
    )
    if points.censoring is None:
        return density
    chance = stdtr(freedom, -points.censoring * errors / np.sqrt(variance))
    return np.where(points.censoring, np.log(chance + 1e-300), density)


class Solver(ABC):
    """Fits the hyperparameters of sides.

    Attributes:
        has_empirical_prior: Whether their prior was learned from other neighbourhoods.
        unrelated_sources: As in `inference.modules.ModelSpec`.
    """

    has_empirical_prior: bool
    unrelated_sources: tuple[int, ...] = ()

    def unwarped(self) -> "Solver":
        """A solver that never warps the responses, so that their mean is unbiased by the warp."""
        return self

    def fit_roughly(self, points: Points) -> Side:
        """A rough fit for points with well-separated sides, which no single GP fits well."""
        return self.fit(points)

    @abstractmethod
    def fit(self, points: Points, warm_start: Side | None = None) -> Side:
        """The MAP GP on these points. ``warm_start`` is a side fitted to much the same points."""

    @abstractmethod
    def fit_part(
        self, points: Points, parent: Side, warm_start: Side | None, resolution: float
    ) -> Side:
        """`fit` for some of a parent's points. The noise's deviation is at least ``resolution``."""

    @abstractmethod
    def write_typical(self, sides: list[Side], weights: Array) -> None:
        """Give the model's modules the values that are typical of these sides."""
