"""Probit GP classification by expectation propagation (EP), for boundaries and failing regions.

A point is on the high side where a latent GP, plus noise, is positive. Its label is not observed:
its response has a likelihood on each side, and their log ratio is all that counts. EP replaces each
such likelihood by a Gaussian *site* (Rasmussen and Williams 2006, section 3.6).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas
from scipy.special import log_ndtr
from torch import Tensor

from .. import priors
from ..budgets import FEW_ROWS, LARGE_SAMPLE, LEFT_OUT, NEGLIGIBLE
from ..data.points import Array, in_backend
from .algebra import (
    Gaussian,
    LowRank,
    Rprop,
    correlation_and_slope,
    correlation_between,
    gram,
    inverse_from_root,
    inverse_root,
    lengthscale_gradient,
    log_prior,
)
from .covariance import RBF, correlation, distances_among, squared_distances

_DAMPING = 0.6
# A site that moves its point by less than this share of a standard deviation is dropped.
_IDLE = 1e-3
OFFSET = priors.BOUNDARY_OFFSET
# The least probit noise that keeps EP stable.
LEAST_PROBIT_NOISE = 1e-4
_STEPS = 14
# Up to this many points, a low-rank covariance saves nothing.
_FEW_POINTS = 64


def log_odds(z: Array) -> Array:
    """The probit log odds of the high side, log Φ(z) − log Φ(−z)."""
    return log_ndtr(z) - log_ndtr(-z)


class Sites:
    """EP's Gaussian sites, in natural parameters.

    Args:
        log_ratio: Each point's log likelihood on the high side, less that on the low side.

    Attributes:
        z: Each point's cavity mean over its standard deviation, noise included.
        is_high: Each point's likelier side.
        log_mass: The log normaliser of each tilted distribution.
    """

    def __init__(self, log_ratio: Array) -> None:
        self.log_high, self.log_low = np.minimum(log_ratio, 0), np.minimum(-log_ratio, 0)
        self.contrast = np.exp(self.log_high) - np.exp(self.log_low)
        self.precision, self.shift = np.zeros((2, len(log_ratio)))

    def update(self, mean: Array, variance: Array, probit_noise: float) -> float:
        """One damped EP update of all sites, from these marginals. Returns the largest change."""
        kept = np.maximum(1 - self.precision * variance, 1e-9)
        cavity_variance, cavity_mean = variance / kept, (mean - variance * self.shift) / kept
        total = cavity_variance + probit_noise**2
        self.z = z = cavity_mean / np.sqrt(total)
        high, low = self.log_high + log_ndtr(z), self.log_low + log_ndtr(-z)
        self.is_high, self.log_mass = high > low, np.logaddexp(high, low)
        slope = self.contrast * np.exp(-z * z / 2 - self.log_mass) / np.sqrt(2 * math.pi * total)
        curvature = slope * (slope + cavity_mean / total)
        self.noise_gradient = probit_noise**2 * (slope**2 - curvature).sum()
        fitted = self.shift * (self.shift * cavity_variance + 2 * cavity_mean)
        fitted -= self.precision * cavity_mean**2
        self.log_normalizer = (
            self.log_mass.sum() + (self.shift @ mean - np.log(kept).sum() - fitted @ kept) / 2
        )

        # Keep the sites' precisions non-negative, so that every matrix is positive definite.
        curvature = np.maximum(curvature, 0)
        remaining = np.maximum(1 - curvature * cavity_variance, 1e-3)
        self.precision += _DAMPING * (curvature / remaining - self.precision)
        self.shift += _DAMPING * ((slope + cavity_mean * curvature) / remaining - self.shift)
        is_idle = np.maximum(self.precision * total, np.abs(self.shift) * total**0.5) < _IDLE
        self.precision[is_idle] = self.shift[is_idle] = 0.0
        return np.abs((cavity_mean + cavity_variance * slope - mean) / np.sqrt(variance)).max()


@dataclass(frozen=True, eq=False)
class ProbitGP:
    """The posterior of a probit GP classifier, whose latent function's zero set is a boundary.

    The latent function B has a Matérn prior of variance 1, plus a constant of variance `OFFSET`.
    With k(x) its covariance with the n points (Rasmussen and Williams 2006, section 3.6.1):

        E B(x) = k(x) · weights,    Var B(x) = 1 + OFFSET − |root k(x)|²

    Attributes:
        probit_noise: The standard deviation of the noise that is added to B.
        root: ``r x n``, for the r sites of positive precision.
        precision: The sites' precisions, ``n``.
        log_evidence: EP's log marginal likelihood, summed over labellings, plus ``log_prior``.
        log_prior: The hyperparameters' log prior, less their Occam factor.
    """

    X: Array
    center: Array
    lengthscale: Array
    nu: float
    probit_noise: float
    weights: Array
    root: Array
    precision: Array
    sites: Sites
    log_evidence: float
    log_prior: float = 0.0

    is_fixed = False

    def conditioned(self, X: Array, log_ratio: Array) -> "ProbitGP":
        """A boundary with these hyperparameters, through other points."""
        latent = ExpectationPropagation(log_ratio.clip(-200, 200))
        latent.settle(self.covariance(X, X), self.probit_noise, 60, 0.02)
        own = self.center, self.lengthscale, self.nu, self.probit_noise, self.log_prior
        return latent.posterior(X, *own)

    @property
    def left_out(self) -> Array:
        """Each point's latent mean over its standard deviation, given the other points."""
        return self.sites.z

    @property
    def is_high(self) -> Array:
        """Each point's likelier side."""
        return self.sites.is_high

    @cached_property
    def dividing_chance(self) -> float:
        """The approximate prior probability that the points are not all on one side.

        Two normals of correlation ρ differ in sign with chance acos(ρ) / π (Sheppard 1899). That is
        taken at the two ends of each input, as if the inputs were independent.
        """
        across = correlation((np.ptp(self.X, axis=0) / self.lengthscale) ** 2, self.nu)
        rho = (across + OFFSET) / (1 + OFFSET + self.probit_noise**2)
        return float(1 - np.prod(1 - np.acos(rho) / math.pi))

    @cached_property
    def support(self) -> tuple[Array, Array, Array]:
        """The inputs, weights and columns of ``root`` of the points that affect the posterior."""
        rows = np.flatnonzero((self.weights != 0) | self.root.any(0))
        return self.X[rows], self.weights[rows], self.root[:, rows]

    def covariance(self, X: Any, others: Array, xp: Any = np) -> Any:
        """The prior covariance between X and ``others``, ``... x m x n``."""
        Z = (X - in_backend(self.center, xp)) / in_backend(self.lengthscale, xp)
        own = in_backend((others - self.center) / self.lengthscale, xp)
        if xp is np:
            values = correlation_between(Z, own, self.nu)
            return np.add(values, OFFSET, out=values)
        return correlation(squared_distances(Z, own), self.nu, xp) + OFFSET

    def conditional(self, X: Any, xp: Any = np) -> tuple[Any, Any]:
        """E B(x), and root k(x)."""
        points, weights, root = self.support
        cross = self.covariance(X, points, xp)
        return cross @ in_backend(weights, xp), cross @ in_backend(root, xp).T

    def z(self, X: Array) -> Array:
        """The latent mean over its standard deviation, noise included."""
        mean, variance = self.marginals(X, may_compress=len(X) > LARGE_SAMPLE)
        return mean / np.sqrt(np.maximum(variance, 0) + self.probit_noise**2)

    def marginals(self, X: Array, may_compress: bool = False) -> tuple[Array, Array]:
        """E B(x) and Var B(x)."""
        mean, variance = np.empty((2, len(X)))
        points, weights, root = self._compressed if may_compress else self.support
        for rows in (
            slice(start, start + LARGE_SAMPLE) for start in range(0, len(X), LARGE_SAMPLE)
        ):
            cross = self.covariance(X[rows], points)
            whitened = cross @ root.T
            mean[rows], variance[rows] = cross @ weights, 1 + OFFSET - np.vecdot(whitened, whitened)
        return mean, variance

    @cached_property
    def _compressed(self) -> tuple[Array, Array, Array]:
        """A low-rank `support` (Nyström) that gives the same means and variances."""
        points, weights, root = self.support
        low_rank = len(root) and LowRank.of(self.covariance(points, points), LEFT_OUT)
        if not low_rank:
            return self.support
        spread = low_rank.interpolation()
        return points[low_rank.pivots], weights @ spread, np.linalg.qr(root @ spread).R

    def latent(self, X: Tensor, own: Tensor | None = None) -> Gaussian:
        """B at ``b x q x d`` points. ``own`` is the training point that each leaves out, or −1."""
        (mean, whitened), among = self.conditional(X, torch), X.new_ones(())
        if X.shape[1] > 1:
            squared = distances_among(X / torch.from_numpy(self.lengthscale))
            among = correlation(squared, self.nu, torch)
        latent = Gaussian(mean, among + OFFSET - gram(whitened))
        if own is None:
            return latent
        z = torch.from_numpy(self.left_out)[own]
        return latent.replace(own >= 0, z, torch.ones_like(z) - self.probit_noise**2)


class ExpectationPropagation:
    """Runs EP for a latent GP with any covariance matrix."""

    def __init__(self, log_ratio: Array) -> None:
        self.sites = Sites(log_ratio)
        self._before = self.sites.precision.copy(), self.sites.shift.copy()

    def settle(
        self, covariance: Array | LowRank, probit_noise: float, sweeps: int, tolerance: float
    ) -> None:
        """Update every site, until they change by less than the tolerance."""
        for _ in range(sweeps):
            self._before = self.sites.precision.copy(), self.sites.shift.copy()
            if self.sites.update(*self.marginals(covariance), probit_noise) < tolerance:
                break

    def marginals(self, covariance: Array | LowRank) -> tuple[Array, Array]:
        """The means and variances under the sites as they were before their last update."""
        precision, shift = self._before
        if isinstance(covariance, LowRank):
            return self._marginals_of_weights(covariance.factor, precision, shift)
        # Only the sites with a precision are factorised.
        self._active = active = np.flatnonzero(precision > 0)
        self._scaling, self._root = np.sqrt(precision[active]), np.ones((0, 0))
        self._weights, self._loadings = shift.copy(), None
        mean, variance = covariance @ shift, covariance.diagonal()
        if len(active):
            scaled = covariance[active]
            scaled *= self._scaling[:, None]
            inner = scaled.take(active, 1)
            inner *= self._scaling
            inner.flat[:: len(inner) + 1] += 1
            self._root = inverse_root(inner)
            whitened = blas.dtrmm(
                1.0, self._root, scaled.T, side=1, lower=True, trans_a=1, overwrite_b=True
            )
            variance = np.maximum(variance - np.einsum("ij,ij->i", whitened, whitened), 1e-14)
            pulled = shift @ whitened
            mean -= whitened @ pulled
            self._weights[active] -= self._scaling * (pulled @ self._root)
        return mean, variance

    def _marginals_of_weights(
        self, F: Array, precision: Array, shift: Array
    ) -> tuple[Array, Array]:
        """For B = F w, with standard normal w, whose posterior precision is I + Fᵀ diag(τ) F."""
        inner = (F.T * precision) @ F
        inner.flat[:: len(inner) + 1] += 1
        whitened = F @ inverse_root(inner).T
        mean = whitened @ (shift @ whitened)
        self._weights, self._loadings = shift - precision * mean, whitened * precision[:, None]
        return mean, np.vecdot(whitened, whitened)

    @property
    def log_evidence(self) -> float:
        return self.sites.log_normalizer + np.log(self._root.diagonal()).sum()

    def posterior(
        self,
        X: Array,
        center: Array,
        lengthscale: Array,
        nu: float,
        noise: float,
        log_prior: float = 0,
    ) -> ProbitGP:
        """The posterior under the current sites. Its evidence includes ``log_prior``."""
        root = np.zeros((len(self._active), len(X)))
        root[:, self._active] = self._root * self._scaling
        fit = self._weights, root, self._before[0], self.sites, self.log_evidence + log_prior
        return ProbitGP(X, center, lengthscale, nu, noise, *fit, log_prior)

    def lengthscale_gradient(self, slope: Array, Z: Array) -> Array:
        """The log evidence's gradient in the log lengthscales, ``d``.

        See Rasmussen and Williams 2006, equation 5.27.
        """
        weights = self._weights
        if self._loadings is not None:
            # (K + τ⁻¹)⁻¹ is diag(τ) − loadings loadingsᵀ, and no lengthscale moves the diagonal.
            columns = np.column_stack([weights, self._loadings])
            excess = columns @ columns.T.copy()
            return lengthscale_gradient(np.multiply(excess, slope, out=excess), Z)
        active, each = self._active, np.zeros(Z.shape[1])
        if len(active):
            inverse = inverse_from_root(self._root * self._scaling)
            each = lengthscale_gradient(inverse * slope[active].take(active, 1), Z[active])
        pulled = weights[:, None] * Z
        return (weights @ slope) @ (pulled * Z) - ((slope @ pulled) * pulled).sum(0) - each


def learn_boundary(
    X: Array, log_ratio: Array, hint: Array, warm_start: ProbitGP | None = None
) -> ProbitGP:
    """Fit a boundary's classifier, with the MAP lengthscales and probit noise.

    Args:
        log_ratio: Each response's log likelihood on the high side, less that on the low side.
        hint: The lengthscales of an unsplit GP, which are short in the inputs that cross the jump.
        warm_start: A boundary through much the same points, whose hyperparameters start the fit.
    """
    lengthscale = _expected_lengthscale(X, hint)
    # θ holds log factors on the prior medians: one for all lengthscales, one for each input's, and
    # one for the probit noise.
    theta, pace = np.zeros(len(hint) + 2), np.full(len(hint) + 2, 0.3)
    if warm_start is not None:
        stretch = np.log(warm_start.lengthscale / lengthscale)
        theta = np.r_[
            stretch.mean(),
            stretch - stretch.mean(),
            math.log(warm_start.probit_noise / priors.BOUNDARY_NOISE.median),
        ]
        pace[:-1], pace[-1] = 0.1, 0.5
    steps = _STEPS if warm_start is None else _STEPS // 3
    boundary = _climb(X, log_ratio, lengthscale, theta, pace, steps)
    suspects = np.sign(boundary.left_out) * log_ratio < -NEGLIGIBLE / 2
    if np.sum(np.sign(boundary.z(X[suspects])) * log_ratio[suspects] < 0) < 2 * FEW_ROWS:
        return boundary
    # From a smooth start, small islands stay fitted as noise. So also try shorter lengthscales.
    winding = np.r_[theta[0] - 2, theta[1:-1], 0.0]
    rival = _climb(X, log_ratio, lengthscale, winding, pace, _STEPS // 2)
    return (
        rival if rival.log_evidence + priors.WINDING_LOG_ODDS > boundary.log_evidence else boundary
    )


def learn_rate(X: Array, is_high: Array, hint: Array) -> ProbitGP:
    """A probit GP classifier for labels that overlap in the inputs: a very noisy boundary."""
    theta, pace = np.zeros(len(hint) + 2), np.full(len(hint) + 2, 0.3)
    log_ratio, lengthscale = np.where(is_high, np.inf, -np.inf), _expected_lengthscale(X, hint)
    return _climb(
        X, log_ratio, lengthscale, theta, pace, _STEPS // 2, priors.OVERLAPPING_TIES_NOISE
    )


def with_fixed_scales(X: Array, log_ratio: Array, lengthscale: Array, noise: float) -> ProbitGP:
    """A classifier with these lengthscales and this probit noise."""
    theta = np.zeros(len(lengthscale) + 2)
    return _climb(X, log_ratio, lengthscale, theta, theta, 0, priors.StudentT(noise, 1.0))


def _expected_lengthscale(X: Array, hint: Array) -> Array:
    # Round the relevances: a GP fitted across a jump has a flat optimum, so its lengthscales vary
    # with rounding errors.
    relevance = 2 ** (np.round(2 * np.log2(np.maximum(hint.min() / hint, 0.02))) / 4)
    extent = np.linalg.norm(np.ptp(X, axis=0) * relevance)
    return priors.BOUNDARY_LENGTHSCALE.median * extent / relevance


def _climb(
    X: Array,
    log_ratio: Array,
    lengthscale: Array,
    theta: Array,
    pace: Array,
    steps: int,
    noise: priors.StudentT = priors.BOUNDARY_NOISE,
) -> ProbitGP:
    """Maximise EP's evidence times the hyperprior over θ, by Rprop from steps of size ``pace``."""
    center, latent = X.mean(0), ExpectationPropagation(log_ratio.clip(-200, 200))
    each = np.full(X.shape[1], priors.BOUNDARY_LENGTHSCALE.scale)
    width = np.r_[priors.BOUNDARY_LENGTHSCALE.shared, each, noise.scale]
    optimizer, low_rank = Rprop(pace), None
    for step in range(steps + 1):
        stretched = lengthscale * np.exp(theta[0] + theta[1:-1])
        probit_noise = noise.median * math.exp(theta[-1])
        Z = (X - center) / stretched
        values, slope = correlation_and_slope(Z, RBF)
        covariance = values + OFFSET
        if len(X) > _FEW_POINTS and (low_rank or not step):
            low_rank = LowRank.of(covariance, LEFT_OUT)
        if step == steps:
            latent.settle(low_rank or covariance, probit_noise, 30, 0.02)
            break
        latent.settle(low_rank or covariance, probit_noise, 8 if step else 15, 0.3)
        each = latent.lengthscale_gradient(slope, Z)
        gradient = (
            np.r_[each.sum(), each, latent.sites.noise_gradient]
            - log_prior(theta, width)[1] * theta
        )
        theta = theta + optimizer.step(gradient)
        theta[-1] = max(theta[-1], math.log(LEAST_PROBIT_NOISE / noise.median))
    if low_rank:
        latent.marginals(covariance)
    # Laplace's Occam factor, with the squared gradient for the curvature (the empirical Fisher).
    value, precision = log_prior(theta, width)
    occam = np.log1p((precision * theta * width) ** 2).sum() / 2
    return latent.posterior(X, center, stretched, RBF, probit_noise, value - occam)
