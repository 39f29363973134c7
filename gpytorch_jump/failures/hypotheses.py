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
from ..gp.algebra import Rprop, correlation_and_slope, log_prior
from ..gp.classifier import LEAST_PROBIT_NOISE, OFFSET, ExpectationPropagation, ProbitGP, Sites
from ..gp.covariance import STRETCH
from ..neighborhoods.subsets import spread_subset

# The latent GP's smoothness. Several limits meet in corners, which an RBF would round off.
NU = 1.5
_STEPS = 12
# The spacing of the log lengthscales that are averaged, and the approximate log prior mass of a
# cell that wide.
_SPACING, _LOG_CELL = 0.8, math.log(0.3)
# The log-likelihood ratio of a certain label, such as a success, which rules the region out.
_CERTAIN = 200.0
# EP's cost is cubic in the runs. With more than the first number, runs are added in rounds.
_ALL_AT_ONCE, _ROUNDS, _PER_ROUND = 320, 4, 64
_MOST_JUDGING_RUNS, _NEIGHBORS = 20_000, 10


def background_rate(background: float, successes: float) -> tuple[float, float]:
    """The Beta posterior mean of the background rate, and the log evidence of these counts."""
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

    The evidence would say that everything fails. A fixed, short lengthscale instead leaves a chance
    of success between the runs.
    """
    count, dim = len(np.unique(X, axis=0)), X.shape[1]
    lengthscale = np.full(dim, 0.5 * dim**0.5 * count ** (-1 / dim))
    gp, sharp = ExpectationPropagation(np.full(len(X), _CERTAIN)), priors.FAILURE_EDGE_NOISES[0]
    gp.settle(correlation_and_slope(X / lengthscale, NU)[0] + OFFSET, sharp, 30, 0.02)
    return Hypothesis(gp.posterior(X, 0 * lengthscale, lengthscale, NU, sharp), 0.0, 0.0)


def with_region(X: Array, failed: Array, rate: float, edge: float) -> list[Hypothesis]:
    """The MAP hypothesis with a region, then one with shorter and one with longer lengthscales.

    Binary outcomes say little about the lengthscale, and an optimiser would exploit the
    overconfidence of any one value. The three evidences sum to that of having a region.

    Args:
        rate: The initial background failure rate. Zero is kept fixed.
        edge: The prior median of the probit noise.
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
            # EP took the background rate as fixed. Replace that term by the Beta-binomial evidence
            # of the background failures and the successes.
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
    """The MAP θ, background rate and EP sites, by Rprop on the evidence times the hyperprior."""
    theta, sites = np.zeros(len(prior.width)), None
    optimizer = Rprop(np.full_like(theta, 0.3))
    for step in range(_STEPS):
        (lengthscale, probit_noise), gp = prior.values(theta), _started(failed, rate, sites)
        values, slope = correlation_and_slope(X / lengthscale, NU)
        gp.settle(values + OFFSET, probit_noise, 8 if step else 20, 0.2)
        each, sites = gp.lengthscale_gradient(slope, X / lengthscale), gp.sites
        gradient = np.r_[each.sum(), each, sites.noise_gradient]
        theta = theta + optimizer.step(gradient - log_prior(theta, prior.width)[1] * theta)
        theta[-1] = max(theta[-1], math.log(LEAST_PROBIT_NOISE / prior.edge))
        if rate:
            rate = background_rate(background_shares(sites.z[failed], rate).sum(), (~failed).sum())[
                0
            ]
    assert sites is not None
    return theta, rate, sites


def _started(failed: Array, rate: float, warm_start: Sites | None) -> ExpectationPropagation:
    gp = ExpectationPropagation(np.where(failed, -math.log(rate) if rate else _CERTAIN, -_CERTAIN))
    if warm_start is not None:
        gp.sites.precision, gp.sites.shift = warm_start.precision.copy(), warm_start.shift.copy()
    return gp


def background_shares(z: Array, rate: float) -> Array:
    """The chance that each of these failures lay outside the region."""
    outside = math.log(rate) + log_ndtr(-z)
    return np.exp(outside - np.logaddexp(outside, log_ndtr(z)))


def weighed_hypotheses(X: Array, failed: Array) -> tuple[list[Hypothesis], Array]:
    """Hypotheses whose log evidence includes their prior, and the indices of the runs in their GPs.

    Every prefix of the runs must be a representative sample of them all.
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
    """Add the predictive log likelihood of the runs outside the GP to the hypothesis's evidence.

    Also returns each run's probit score z, which is leave-one-out for the runs in the GP.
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
    """Runs to add to the classifier: where it is unsure, and where their neighbours contradict it.

    A run's own outcome is not used, so the choice does not bias the failure rate at its input.
    """
    chance = rate + (1 - rate) * ndtr(z)
    around = cKDTree(X).query(X, _NEIGHBORS + 1)[1][:, 1:]
    misses, variance = (part[around].sum(1) for part in (failed - chance, chance * (1 - chance)))
    belied = np.flatnonzero(~is_held & (misses**2 > 9 * variance + 3))
    uncertain = np.flatnonzero(~is_held & (np.abs(z) < 2))
    return np.union1d(belied[: _PER_ROUND // 2], uncertain[:_PER_ROUND])
