"""The posterior over boundaries of any shape, each the zero set of a latent GP."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from .... import priors
from ....data.arrays import Array
from ....gp.algebra import (
    correlation_and_slope,
    correlation_between,
    lengthscale_gradient,
    log_prior,
)
from ....gp.covariance import RBF
from .sites import Sites

OFFSET = priors.BOUNDARY_OFFSET
# The least probit noise that keeps EP stable.
_MIN_BLUR = 1e-4
_STEPS = 14
# A preference of this many nats leaves little doubt of a side.
_PLAIN = 2.5
# A boundary that misses this many such points gets a winding rival.
_MISSED = 6


@dataclass(frozen=True)
class LearnedBoundary:
    """At x, with k its covariance with the points, the latent GP has mean k · weights and
    variance k(x, x) − |root k|².

    Attributes:
        blur: The standard deviation of the noise on the latent GP.
        left_out: Each point's latent mean over its standard deviation, given the other points.
        is_high: Each point's likelier side.
        log_evidence: Of the sides' log likelihood ratios, summed over all labellings.
    """

    X: Array
    center: Array
    lengthscale: Array
    blur: float
    weights: Array
    root: Array
    left_out: Array
    is_high: Array
    log_evidence: float

    @property
    def support(self) -> Array:
        """The points that have a say in it."""
        return np.flatnonzero((self.weights != 0) | self.root.any(0))

    def z(self, X: Array) -> Array:
        """The latent mean over its standard deviation."""
        support = self.support
        Z, own = ((part - self.center) / self.lengthscale for part in (X, self.X[support]))
        root, weights, blocks = self.root[:, support].T, self.weights[support], [np.empty(0)]
        for start in range(0, len(Z), 512):
            cross = correlation_between(Z[start : start + 512], own, RBF)
            cross += OFFSET
            whitened = cross @ root
            variance = np.maximum(1 + OFFSET - np.einsum("ij,ij->i", whitened, whitened), 0)
            blocks.append(cross @ weights / np.sqrt(variance + self.blur**2))
        return np.concatenate(blocks)


class LatentGP:
    """EP's approximation to a latent GP, given each point's preference for the high side."""

    def __init__(self, preference: Array) -> None:
        self.sites = Sites(preference)

    def sweep(self, covariance: Array, blur: float) -> float:
        """Only the sites that have a say are factorised: most points are far from the boundary."""
        sites = self.sites
        self.active = active = np.flatnonzero(sites.precision > 0)
        self.scaling, self.factor = np.sqrt(sites.precision[active]), np.ones((0, 0))
        self.weights = sites.shift.copy()
        mean, variance = covariance @ sites.shift, covariance.diagonal()
        if len(active):
            scaled = covariance[active]
            scaled *= self.scaling[:, None]
            inner = scaled[:, active]
            inner *= self.scaling
            inner.flat[:: len(inner) + 1] += 1
            self.factor = lapack.dpotrf(inner, lower=True, overwrite_a=True)[0]
            whitened = blas.dtrsm(
                1.0, self.factor, scaled.T, side=1, lower=True, trans_a=1, overwrite_b=True
            )
            variance = np.maximum(variance - np.einsum("ij,ij->i", whitened, whitened), 1e-14)
            pulled = sites.shift @ whitened
            mean -= whitened @ pulled
            self.weights[active] -= self.scaling * blas.dtrsv(self.factor, pulled, lower=1, trans=1)
        return sites.update(mean, variance, blur)

    @property
    def log_evidence(self) -> float:
        return self.sites.log_normalizer - np.log(self.factor.diagonal()).sum()

    def settle(self, covariance: Array, blur: float, sweeps: int, tolerance: float) -> None:
        for _ in range(sweeps):
            if self.sweep(covariance, blur) < tolerance:
                break

    def root(self) -> Array:
        """A row for each site that has a say, and a column for each point."""
        root = np.zeros((len(self.active), len(self.weights)))
        if len(root):
            root[:, self.active] = lapack.dtrtri(self.factor, lower=True)[0] * self.scaling
        return root

    def lengthscale_gradient(self, slope: Array, Z: Array) -> Array:
        support = np.union1d(self.active, np.flatnonzero(self.weights))
        root, weights = self.root()[:, support], self.weights[support]
        excess = np.outer(weights, weights) - root.T @ root
        return lengthscale_gradient(excess * slope[np.ix_(support, support)], Z[support])


def learn_boundary(
    X: Array, preference: Array, hint: Array, like: LearnedBoundary | None = None
) -> LearnedBoundary:
    """Fit the boundary's posterior, and its lengthscales and blur by their evidence.

    Args:
        preference: Each response's log likelihood on the high side, less that on the low side.
        hint: The lengthscales of an unsplit GP, which are short in the inputs that cross the jump.
        like: A boundary through much the same points, to start from.
    """
    lengthscale = _expected_lengthscale(X, hint)
    # The logarithms of a stretch for all inputs, one for each input, and one for the blur.
    theta, pace = np.zeros(len(hint) + 2), np.full(len(hint) + 2, 0.3)
    if like is not None:
        stretch = np.log(like.lengthscale / lengthscale)
        theta = np.r_[
            stretch.mean(),
            stretch - stretch.mean(),
            math.log(like.blur / priors.BOUNDARY_NOISE.median),
        ]
        pace[:-1], pace[-1] = 0.1, 0.5
    steps = _STEPS if like is None else _STEPS // 3
    boundary = _climb(X, preference, lengthscale, theta, pace, steps)
    suspects = np.sign(boundary.left_out) * preference < -_PLAIN
    if np.sum(np.sign(boundary.z(X[suspects])) * preference[suspects] < 0) < _MISSED:
        return boundary
    # A boundary that starts too smooth for small islands takes them for noise, and stays so.
    winding = np.r_[theta[0] - 2, theta[1:-1], 0.0]
    rival = _climb(X, preference, lengthscale, winding, pace, _STEPS // 2)
    return (
        rival if rival.log_evidence + priors.WINDING_LOG_ODDS > boundary.log_evidence else boundary
    )


def learn_rate(X: Array, is_high: Array, hint: Array) -> LearnedBoundary:
    """A probit GP classifier for labels that mingle: a boundary with a great deal of noise."""
    theta, pace = np.zeros(len(hint) + 2), np.full(len(hint) + 2, 0.3)
    preference, lengthscale = np.where(is_high, np.inf, -np.inf), _expected_lengthscale(X, hint)
    return _climb(X, preference, lengthscale, theta, pace, _STEPS // 2, priors.MINGLED_TIES_NOISE)


def _expected_lengthscale(X: Array, hint: Array) -> Array:
    # Coarse, because a GP that holds a jump has no sharp optimum, and rounding moves its values.
    relevance = 2 ** (np.round(2 * np.log2(np.maximum(hint.min() / hint, 0.02))) / 4)
    extent = np.linalg.norm(np.ptp(X, axis=0) * relevance)
    return priors.BOUNDARY_LENGTHSCALE.median * extent / relevance


def _climb(
    X: Array,
    preference: Array,
    lengthscale: Array,
    theta: Array,
    pace: Array,
    steps: int,
    noise: priors.StudentT = priors.BOUNDARY_NOISE,
) -> LearnedBoundary:
    center, latent = X.mean(0), LatentGP(preference.clip(-200, 200))
    each = np.full(X.shape[1], priors.BOUNDARY_LENGTHSCALE.scale)
    width = np.r_[priors.BOUNDARY_LENGTHSCALE.shared, each, noise.scale]
    previous = np.zeros_like(theta)
    for step in range(steps + 1):
        stretched = lengthscale * np.exp(theta[0] + theta[1:-1])
        blur = noise.median * math.exp(theta[-1])
        Z = (X - center) / stretched
        values, slope = correlation_and_slope(Z, RBF)
        if step == steps:
            latent.settle(values + OFFSET, blur, 30, 0.02)
            break
        latent.settle(values + OFFSET, blur, 8 if step else 15, 0.3)
        each = latent.lengthscale_gradient(slope, Z)
        gradient = (
            np.r_[each.sum(), each, latent.sites.blur_gradient] - log_prior(theta, width)[1] * theta
        )
        # Rprop: it needs only the gradient's sign, so EP need not converge at every step.
        direction = np.sign(gradient) * (np.abs(gradient) > 0.05)
        pace = np.minimum(
            pace * np.choose(1 + (direction * previous).astype(int), [0.5, 1, 1.3]), 0.8
        )
        theta, previous = theta + pace * direction, direction
        theta[-1] = max(theta[-1], math.log(_MIN_BLUR / noise.median))
    log_evidence = latent.log_evidence + log_prior(theta, width)[0]
    return LearnedBoundary(
        X,
        center,
        stretched,
        blur,
        latent.weights,
        latent.root(),
        latent.sites.z,
        latent.sites.is_high,
        log_evidence,
    )
