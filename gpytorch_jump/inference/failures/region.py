"""One account of the failures: a region in which every run fails, and a rate outside it.

The region is where a latent GP, plus a little noise of each run's own, is positive.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import betaln, log_ndtr

from ...data.arrays import Array
from ...defaults import STRETCH, correlation
from ..bayes.search.learned_boundary import OFFSET, _LatentGP
from ..bayes.solvers.algebra import correlation_and_slope, lengthscale_gradient, log_prior

# The latent GP's smoothness. Several limits meet in corners, which an RBF would round off.
NU = 2.5
# The lengthscale expected in a unit square, and the expected and least noise on the latent GP.
_REACH, _BLUR, _MIN_BLUR = 0.7, 1e-3, 1e-4
# The Beta prior on the rate of stray failures, where there are any.
_STRAY, _SOUND = 1.0, 4.0
_STEPS = 12
# As a log likelihood ratio: a success rules the region out, and so on.
_CERTAIN = 200.0


def stray_rate(strays: float, successes: float) -> tuple[float, float]:
    """The rate's posterior mean, and the log evidence of these runs outside any region."""
    a, b = _STRAY + strays, _SOUND + successes
    return a / (a + b), betaln(a, b) - betaln(_STRAY, _SOUND)


@dataclass(frozen=True)
class Latent:
    """At x, with k its covariance with the runs, the latent GP has mean k · weights and variance
    k(x, x) − |root k|².

    Attributes:
        left_out: Each run's latent mean over its standard deviation, given the other runs.
    """

    X: Array
    lengthscale: Array
    blur: float
    weights: Array
    root: Array
    left_out: Array

    @classmethod
    def of(cls, gp: _LatentGP, X: Array, lengthscale: Array, blur: float) -> Self:
        root = gp.root()
        # Most runs are far from the boundary, and have no say in it.
        return cls(X, lengthscale, blur, gp.weights, root[np.abs(root).max(1) > 1e-4], gp.sites.z)

    def z(self, X: Array) -> Array:
        squared = cdist(X / self.lengthscale, self.X / self.lengthscale, "sqeuclidean")
        cross = correlation(squared, NU) + OFFSET
        variance = np.maximum(1 + OFFSET - ((cross @ self.root.T) ** 2).sum(1), 0)
        return cross @ self.weights / np.sqrt(variance + self.blur**2)


@dataclass(frozen=True)
class Account:
    """``latent`` is None if there is no region, and ``rate`` zero if there are no strays."""

    latent: Latent | None
    rate: float
    log_evidence: float


def only_strays(failed: Array) -> Account:
    return Account(None, *stray_rate(failed.sum(), (~failed).sum()))


def only_failures(X: Array) -> Account:
    """Evidence would say that everything fails, but whoever goes on expects the gaps to differ."""
    count, dim = len(np.unique(X, axis=0)), X.shape[1]
    lengthscale = np.full(dim, 0.5 * dim**0.5 * count ** (-1 / dim))
    gp = _LatentGP(np.full(len(X), _CERTAIN))
    gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, _BLUR, 30, 0.02)
    return Account(Latent.of(gp, X, lengthscale, _BLUR), 0.0, 0.0)


def with_region(X: Array, failed: Array, rate: float) -> Account:
    """Fit the lengthscales, the blur and, unless it starts at zero, the rate, by their evidence."""
    dim, successes = X.shape[1], (~failed).sum()
    expected = _REACH * STRETCH[NU] * math.sqrt(dim / 2)
    # The logarithms of a stretch for all inputs, one for each input, and one for the blur.
    width = np.r_[1.0, np.full(dim, 0.7), 1.5]
    theta, previous, pace = np.zeros(dim + 2), np.zeros(dim + 2), np.full(dim + 2, 0.3)
    gp, strays = _LatentGP(_preference(failed, rate)), 0.0
    for step in range(_STEPS + 1):
        lengthscale, blur = expected * np.exp(theta[0] + theta[1:-1]), _BLUR * math.exp(theta[-1])
        values, slope = correlation_and_slope(X / lengthscale, NU)
        is_last = step == _STEPS
        gp.settle(values + OFFSET, blur, *((40, 0.02) if is_last else (8 if step else 20, 0.2)))
        if rate:
            strays = stray_shares(gp.sites.z[failed], rate).sum()
        if is_last:
            break
        root = gp.root()
        each = lengthscale_gradient(
            (np.outer(gp.weights, gp.weights) - root.T @ root) * slope, X / lengthscale
        )
        gradient = np.r_[each.sum(), each, gp.sites.blur_gradient]
        direction = np.sign(np.trunc(20 * (gradient - log_prior(theta, width)[1] * theta)))
        pace *= np.where(direction * previous < 0, 0.5, np.where(direction * previous, 1.3, 1))
        theta, previous = theta + pace.clip(max=0.8) * direction, direction
        theta[-1] = max(theta[-1], math.log(_MIN_BLUR / _BLUR))
        if rate:
            rate, old = stray_rate(strays, successes)[0], gp.sites
            gp = _LatentGP(_preference(failed, rate))
            gp.sites.precision, gp.sites.shift = old.precision, old.shift
    log_evidence = gp.log_evidence + log_prior(theta, width)[0]
    if rate:
        # EP counted the strays at this one rate. They and the successes are due its whole prior.
        log_evidence += stray_rate(strays, successes)[1] - strays * math.log(rate)
    return Account(Latent.of(gp, X, lengthscale, blur), rate, log_evidence)


def stray_shares(z: Array, rate: float) -> Array:
    """The chance that each of these failures lay outside the region."""
    outside = math.log(rate) + log_ndtr(-z)
    return np.exp(outside - np.logaddexp(outside, log_ndtr(z)))


def _preference(failed: Array, rate: float) -> Array:
    return np.where(failed, -math.log(rate) if rate else _CERTAIN, -_CERTAIN)
