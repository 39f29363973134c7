"""One account of the failures: a region in which every run fails, and a rate outside it.

The region is where a latent GP, plus noise of each run's own, is positive. That noise, the blur,
is slight at a sharp limit, and large where failure grows likelier by degrees.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import betaln, log_ndtr

from ... import priors
from ...data.arrays import Array
from ...gp.algebra import correlation_and_slope, log_prior
from ...gp.covariance import STRETCH, correlation
from ..bayes.search.learned_boundary import OFFSET, LatentGP
from ..bayes.search.sites import Sites

# The latent GP's smoothness. Several limits meet in corners, which an RBF would round off.
NU = 1.5
# The least probit noise that keeps EP stable.
_MIN_BLUR = 1e-4
_STEPS = 12
# Between the log lengthscales that are averaged, and about the prior's mass in so wide a cell.
_SPACING, _LOG_CELL = 0.8, math.log(0.3)
# As a log likelihood ratio: a success rules the region out, and so on.
_CERTAIN = 200.0


def stray_rate(strays: float, successes: float) -> tuple[float, float]:
    """The rate's posterior mean, and the log evidence of these runs outside any region."""
    a, b = np.add(priors.BACKGROUND_FAILURE_RATE, (strays, successes))
    return a / (a + b), betaln(a, b) - betaln(*priors.BACKGROUND_FAILURE_RATE)


@dataclass(frozen=True)
class Latent:
    """At x, with k its covariance with the runs, the latent GP has mean k · weights and variance
    k(x, x) − |root k|².

    Attributes:
        left_out: Each run's latent mean over its standard deviation, given the other runs.
        precision: Of each run's site.
        preference: Each run's log likelihood inside the region, less that outside.
    """

    X: Array
    lengthscale: Array
    blur: float
    weights: Array
    root: Array
    left_out: Array
    precision: Array
    preference: Array

    @classmethod
    def of(cls, gp: LatentGP, X: Array, lengthscale: Array, blur: float) -> Self:
        precision, sites = np.zeros(len(X)), gp.sites
        precision[gp.active] = gp.scaling**2
        preference = sites.log_high - sites.log_low
        return cls(X, lengthscale, blur, gp.weights, gp.root(), sites.z, precision, preference)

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

    def given(self, prior: float) -> Self:
        return replace(self, log_evidence=self.log_evidence + math.log(prior))


def only_strays(failed: Array) -> Account:
    return Account(None, *stray_rate(failed.sum(), (~failed).sum()))


def only_failures(X: Array) -> Account:
    """Evidence would say that everything fails, but whoever goes on expects the gaps to differ."""
    count, dim = len(np.unique(X, axis=0)), X.shape[1]
    lengthscale = np.full(dim, 0.5 * dim**0.5 * count ** (-1 / dim))
    gp, sharp = LatentGP(np.full(len(X), _CERTAIN)), priors.FAILURE_EDGE_NOISES[0]
    gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, sharp, 30, 0.02)
    return Account(Latent.of(gp, X, lengthscale, sharp), 0.0, 0.0)


def with_region(X: Array, failed: Array, rate: float, edge: float) -> list[Account]:
    """The likeliest account with a region, then a rougher and a smoother one.

    A few yes-or-no answers say little about a boundary's smoothness, and an optimiser would seek
    out the places where one guess is too sure. Their evidence adds up to that of having a region.

    Args:
        rate: Where the rate of strays starts. If zero, it stays so.
        edge: The blur to expect.
    """
    prior = _Prior(X.shape[1], edge)
    likeliest, rate, sites = _likeliest(X, failed, rate, prior)
    accounts = []
    for shift in (0, -_SPACING, _SPACING):
        theta = np.r_[likeliest[0] + shift, likeliest[1:]]
        (lengthscale, blur), gp = prior.values(theta), _started(failed, rate, sites)
        gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, blur, 40, 0.02)
        log_evidence = gp.log_evidence + log_prior(theta, prior.width)[0] + _LOG_CELL
        if rate:
            # EP counted the strays at one rate. They and the successes are due its whole prior.
            strays = stray_shares(gp.sites.z[failed], rate).sum()
            log_evidence += stray_rate(strays, (~failed).sum())[1] - strays * math.log(rate)
        accounts.append(Account(Latent.of(gp, X, lengthscale, blur), rate, log_evidence))
    return accounts


class _Prior:
    """On the logarithms of a stretch for all inputs, one for each input, and one for the blur."""

    def __init__(self, dim: int, edge: float) -> None:
        self.edge, lengthscale = edge, priors.FAILURE_LENGTHSCALE
        self.width = np.r_[lengthscale.shared, np.full(dim, lengthscale.scale), 1.0]
        self._expected = lengthscale.median * STRETCH[NU] * math.sqrt(dim / 2)

    def values(self, theta: Array) -> tuple[Array, float]:
        """The lengthscales and the blur."""
        return self._expected * np.exp(theta[0] + theta[1:-1]), self.edge * math.exp(theta[-1])


def _likeliest(X: Array, failed: Array, rate: float, prior: _Prior) -> tuple[Array, float, Sites]:
    """Climb the evidence by Rprop, which needs only the gradient's sign."""
    theta, previous = np.zeros((2, len(prior.width)))
    pace, sites = np.full_like(theta, 0.3), None
    for step in range(_STEPS):
        (lengthscale, blur), gp = prior.values(theta), _started(failed, rate, sites)
        values, slope = correlation_and_slope(X / lengthscale, NU)
        gp.settle(values + OFFSET, blur, 8 if step else 20, 0.2)
        each, sites = gp.lengthscale_gradient(slope, X / lengthscale), gp.sites
        gradient = np.r_[each.sum(), each, sites.blur_gradient]
        direction = np.sign(np.trunc(20 * (gradient - log_prior(theta, prior.width)[1] * theta)))
        pace *= np.where(direction * previous < 0, 0.5, np.where(direction * previous, 1.3, 1))
        theta, previous = theta + pace.clip(max=0.8) * direction, direction
        theta[-1] = max(theta[-1], math.log(_MIN_BLUR / prior.edge))
        if rate:
            rate = stray_rate(stray_shares(sites.z[failed], rate).sum(), (~failed).sum())[0]
    assert sites is not None
    return theta, rate, sites


def _started(failed: Array, rate: float, like: Sites | None) -> LatentGP:
    gp = LatentGP(np.where(failed, -math.log(rate) if rate else _CERTAIN, -_CERTAIN))
    if like is not None:
        gp.sites.precision, gp.sites.shift = like.precision.copy(), like.shift.copy()
    return gp


def stray_shares(z: Array, rate: float) -> Array:
    """The chance that each of these failures lay outside the region."""
    outside = math.log(rate) + log_ndtr(-z)
    return np.exp(outside - np.logaddexp(outside, log_ndtr(z)))
