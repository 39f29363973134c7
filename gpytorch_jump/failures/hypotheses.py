"""The rival hypotheses about failed runs: a failing region, a background rate, or both.

A region is where a latent GP, plus probit noise, is positive. That noise is slight at a sharp
limit, and large where failure grows likelier by degrees.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import betaln, log_ndtr, ndtr

from .. import priors
from ..data.points import Array
from ..gp.algebra import correlation_and_slope, log_prior
from ..gp.classifier import LEAST_PROBIT_NOISE, OFFSET, ExpectationPropagation, ProbitGP, Sites
from ..gp.covariance import STRETCH
from ..neighborhoods.subsets import spread_subset

# The latent GP's smoothness. Several limits meet in corners, which an RBF would round off.
NU = 1.5
_STEPS = 12
# Between the log lengthscales that are averaged, and about the prior's mass in so wide a cell.
_SPACING, _LOG_CELL = 0.8, math.log(0.3)
# As a log likelihood ratio: a success rules the region out, and so on.
_CERTAIN = 200.0
# A latent GP costs the cube of its runs. More than this many are drawn on in rounds.
_ALL_AT_ONCE, _ROUNDS, _PER_ROUND = 320, 4, 64
_MOST_JUDGING_RUNS, _NEIGHBORS = 20_000, 10


def background_rate(background: float, successes: float) -> tuple[float, float]:
    """The rate's posterior mean, and the log evidence of these runs outside any region."""
    a, b = np.add(priors.BACKGROUND_FAILURE_RATE, (background, successes))
    return a / (a + b), betaln(a, b) - betaln(*priors.BACKGROUND_FAILURE_RATE)


@dataclass(frozen=True)
class Hypothesis:
    """A failing region's classifier, or None; and the background failure rate outside it."""

    latent: ProbitGP | None
    rate: float
    log_evidence: float

    def given(self, prior: float) -> Self:
        return replace(self, log_evidence=self.log_evidence + math.log(prior))


def background_only(failed: Array) -> Hypothesis:
    return Hypothesis(None, *background_rate(failed.sum(), (~failed).sum()))


def only_failures(X: Array) -> Hypothesis:
    """The hypothesis while every run has failed.

    Evidence would say that everything fails, but whoever goes on expects the gaps to differ.
    """
    count, dim = len(np.unique(X, axis=0)), X.shape[1]
    lengthscale = np.full(dim, 0.5 * dim**0.5 * count ** (-1 / dim))
    gp, sharp = ExpectationPropagation(np.full(len(X), _CERTAIN)), priors.FAILURE_EDGE_NOISES[0]
    gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, sharp, 30, 0.02)
    return Hypothesis(gp.posterior(X, 0 * lengthscale, lengthscale, NU, sharp), 0.0, 0.0)


def with_region(X: Array, failed: Array, rate: float, edge: float) -> list[Hypothesis]:
    """The likeliest hypothesis with a region, then a rougher and a smoother one.

    A few yes-or-no answers say little about a boundary's smoothness, and an optimiser would seek
    out the places where one guess is too sure. Their evidence adds up to that of having a region.

    Args:
        rate: Where the rate of background failures starts. If zero, it stays so.
        edge: The probit noise to expect.
    """
    prior = _Hyperprior(X.shape[1], edge)
    likeliest, rate, sites = _likeliest(X, failed, rate, prior)
    hypotheses = []
    for shift in (0, -_SPACING, _SPACING):
        theta = np.r_[likeliest[0] + shift, likeliest[1:]]
        (lengthscale, probit_noise), gp = prior.values(theta), _started(failed, rate, sites)
        gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, probit_noise, 40, 0.02)
        log_evidence = gp.log_evidence + log_prior(theta, prior.width)[0] + _LOG_CELL
        if rate:
            # EP counted the background failures at one rate. They and the successes are due its
            # whole prior.
            background = background_shares(gp.sites.z[failed], rate).sum()
            log_evidence += background_rate(background, (~failed).sum())[1] - background * math.log(
                rate
            )
        hypotheses.append(
            Hypothesis(
                gp.posterior(X, 0 * lengthscale, lengthscale, NU, probit_noise), rate, log_evidence
            )
        )
    return hypotheses


class _Hyperprior:
    """A Student-t prior on the logs of a common lengthscale, each input's, and the probit noise."""

    def __init__(self, dim: int, edge: float) -> None:
        self.edge, lengthscale = edge, priors.FAILURE_LENGTHSCALE
        self.width = np.r_[lengthscale.shared, np.full(dim, lengthscale.scale), 1.0]
        self._expected = lengthscale.median * STRETCH[NU] * math.sqrt(dim / 2)

    def values(self, theta: Array) -> tuple[Array, float]:
        """The lengthscales and the probit noise."""
        return self._expected * np.exp(theta[0] + theta[1:-1]), self.edge * math.exp(theta[-1])


def _likeliest(
    X: Array, failed: Array, rate: float, prior: _Hyperprior
) -> tuple[Array, float, Sites]:
    """Climb the evidence by Rprop, which needs only the gradient's sign."""
    theta, previous = np.zeros((2, len(prior.width)))
    pace, sites = np.full_like(theta, 0.3), None
    for step in range(_STEPS):
        (lengthscale, probit_noise), gp = prior.values(theta), _started(failed, rate, sites)
        values, slope = correlation_and_slope(X / lengthscale, NU)
        gp.settle(values + OFFSET, probit_noise, 8 if step else 20, 0.2)
        each, sites = gp.lengthscale_gradient(slope, X / lengthscale), gp.sites
        gradient = np.r_[each.sum(), each, sites.noise_gradient]
        direction = np.sign(np.trunc(20 * (gradient - log_prior(theta, prior.width)[1] * theta)))
        pace *= np.where(direction * previous < 0, 0.5, np.where(direction * previous, 1.3, 1))
        theta, previous = theta + pace.clip(max=0.8) * direction, direction
        theta[-1] = max(theta[-1], math.log(LEAST_PROBIT_NOISE / prior.edge))
        if rate:
            rate = background_rate(background_shares(sites.z[failed], rate).sum(), (~failed).sum())[
                0
            ]
    assert sites is not None
    return theta, rate, sites


def _started(failed: Array, rate: float, like: Sites | None) -> ExpectationPropagation:
    gp = ExpectationPropagation(np.where(failed, -math.log(rate) if rate else _CERTAIN, -_CERTAIN))
    if like is not None:
        gp.sites.precision, gp.sites.shift = like.precision.copy(), like.shift.copy()
    return gp


def background_shares(z: Array, rate: float) -> Array:
    """The chance that each of these failures lay outside the region."""
    outside = math.log(rate) + log_ndtr(-z)
    return np.exp(outside - np.logaddexp(outside, log_ndtr(z)))


def weighed_hypotheses(X: Array, failed: Array) -> tuple[list[Hypothesis], Array]:
    """Hypotheses whose log evidence includes their prior, and the runs that their latent GPs hold.

    Any first part of the runs must be a fair sample of them all.
    """
    if not failed.any():
        return [background_only(failed)], np.arange(0)
    if failed.all():
        rows = spread_subset(X, _ALL_AT_ONCE)
        return [only_failures(X[rows])], rows
    X, failed = X[:_MOST_JUDGING_RUNS], failed[:_MOST_JUDGING_RUNS]
    is_held = np.arange(len(X)) < (len(X) if len(X) <= _ALL_AT_ONCE else _PER_ROUND)
    is_held[spread_subset(X, _PER_ROUND)] = True
    (sharp, gradual), chances = priors.FAILURE_EDGE_NOISES, priors.FAILURE_HYPOTHESES
    kinds = (
        (0.0, sharp, chances["sharp region"]),
        (0.0, gradual, chances["gradual region"]),
        (background_only(failed).rate / 2, sharp, chances["region and background"]),
    )
    for remaining in range(_ROUNDS, -1, -1):
        fits = [
            _judged(hypothesis.given(prior), X, failed, is_held)
            for rate, edge, prior in kinds
            for hypothesis in with_region(X[is_held], failed[is_held], rate, edge)
        ]
        if is_held.all() or not remaining:
            break
        best, z = max(fits, key=lambda fit: fit[0].log_evidence)
        if not len(wanted := _telling(X, failed, is_held, z, best.rate)):
            break
        is_held[wanted] = True
    hypotheses = [
        *(hypothesis for hypothesis, _ in fits),
        background_only(failed).given(chances["background alone"]),
    ]
    return hypotheses, np.flatnonzero(is_held)


def _judged(
    hypothesis: Hypothesis, X: Array, failed: Array, is_held: Array
) -> tuple[Hypothesis, Array]:
    """The hypothesis once the runs not held have judged it, and each run's z given the held
    others.
    """
    has_background = hypothesis.rate > 0
    assert hypothesis.latent is not None
    z, rate, is_rest = np.empty(len(X)), hypothesis.rate, ~is_held
    z[is_held] = hypothesis.latent.left_out
    if not is_rest.any():
        return hypothesis, z
    z[is_rest] = hypothesis.latent.z(X[is_rest])
    for _ in range(10 * has_background):
        rate = background_rate(background_shares(z[failed], rate).sum(), (~failed).sum())[0]
    outside, inside = log_ndtr(-z), log_ndtr(z)
    if has_background:
        outside, inside = (
            outside + math.log1p(-rate),
            np.logaddexp(inside, outside + math.log(rate)),
        )
    predicted = np.where(failed, inside, outside)[is_rest].sum()
    return Hypothesis(hypothesis.latent, rate, hypothesis.log_evidence + predicted), z


def _telling(X: Array, failed: Array, is_held: Array, z: Array, rate: float) -> Array:
    """More runs for the classifier: where it is unsure, and where the neighbours contradict it.

    A run's own outcome is not used, so those that are chosen stay a fair sample of their places.
    """
    chance = rate + (1 - rate) * ndtr(z)
    around = cKDTree(X).query(X, _NEIGHBORS + 1)[1][:, 1:]
    misses, variance = (part[around].sum(1) for part in (failed - chance, chance * (1 - chance)))
    belied = np.flatnonzero(~is_held & (misses**2 > 9 * variance + 3))
    uncertain = np.flatnonzero(~is_held & (np.abs(z) < 2))
    return np.union1d(belied[: _PER_ROUND // 2], uncertain[:_PER_ROUND])
