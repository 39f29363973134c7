"""A side as the search sees it: its evidence, its leave-one-out densities and its residuals.

The search reads nothing else of a side, so another kind of observation need only give these three.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .. import priors
from ..budgets import FEW_ROWS, MOST_ROUNDS, NEGLIGIBLE
from ..data.points import Array, Points
from ..gp.calibration import SidePosterior
from ..gp.exact import Side, log_density
from ..gp.outliers import Outliers
from .constants import Constants, fit_constants

# Fits a GP to some points, from an optional warm start.
SideFitter = Callable[[Points, Side | None], Side]


class WorkingResiduals(NamedTuple):
    """The quadratic approximation of a side's log likelihood, in a shift of its n responses.

    Attributes:
        responses: With each outlier replaced by its prediction, each limit by the value that is
            expected beyond it, and any further noise shrunk away.
        gradient, precision: α, ``n``, and P, ``n x n``. An outlier has no part in either.
        misfit: The sum of the squared whitened residuals.
    """

    responses: Array
    gradient: Array
    precision: Array
    misfit: float


@dataclass(eq=False)
class Leaf:
    """Points that are one side: a GP, and the outliers that it leaves out.

    Attributes:
        side: The GP of the points that are no outliers.
        offset_evidence: Replaces the GP's evidence, if some levels' offset has a flat prior.
        pooled: Makes the GP that predicts instead, if the rows of a parallel side count too.
        posterior: The predictive distribution, which is set when the tree is calibrated.
    """

    points: Points
    is_outlier: Array
    side: Side
    offset_evidence: float | None = None
    pooled: Callable[[], Side] | None = None
    posterior: SidePosterior = field(init=False)

    @classmethod
    def of(cls, side: Side) -> Self:
        """The leaf of this side's points, with no outliers."""
        return cls(side.points, np.zeros(len(side.points), bool), side)

    def refitted(self, points: Points, fit: SideFitter) -> "Leaf":
        """Fit a leaf to these points, warm-started from this one and keeping its outliers."""
        is_outlier = self.has_as_outliers(points)
        if 0 < is_outlier.mean() <= 0.25:
            leaf = Leaf(points, is_outlier, fit(points[~is_outlier], self.side))
            if leaf.is_possible:
                return leaf
        return Leaf.of(fit(points, self.side))

    @cached_property
    def log_evidence(self) -> float:
        """log p(y, which rows are outliers), summed over a GP, a constant and a plane."""
        chance = priors.CONSTANT_CHANCE
        evidence = self.side.log_evidence if self.offset_evidence is None else self.offset_evidence
        if self.constants is not None:
            flat = self.constants.with_planes + math.log(chance)
            evidence = np.logaddexp(evidence + math.log1p(-chance), flat)
        return float(evidence + self.outlier_evidence)

    @cached_property
    def constants(self) -> Constants | None:
        """None unless it may be a constant plus noise."""
        is_free = self.side.may_be_constant and len(self.side.points) > 1
        return fit_constants([self.side.points], self.resolution) if is_free else None

    @property
    def constant_probability(self) -> float:
        if self.constants is None:
            return 0.0
        own = self.constants.log_evidence + self.outlier_evidence
        return priors.CONSTANT_CHANCE * math.exp(own - self.log_evidence)

    @cached_property
    def outlier_evidence(self) -> float:
        """log p(which rows are outliers, their responses | the other rows)."""
        if not self.is_outlier.any():
            return Outliers(np.empty(0), self.points.count.sum(), 1.0).log_evidence
        # An outlier's replicates have their own variance, which is at least the side's noise.
        own = self.points[self.is_outlier]
        variance = np.maximum(own.scatter / own.freedom.clip(1), self.side.learned_noise)
        repeats = np.sum(own.scatter / variance + own.freedom * np.log(variance)) / 2
        further = (own.count - 1).sum() * math.log(self.outliers.rate)
        further += _log_widths(own, self.outliers.errors[: len(own)]).sum()
        return self.outliers.log_evidence + further - repeats * (own.noise is None)

    @cached_property
    def outliers(self) -> Outliers:
        errors, deviations = self.errors
        rows = self.points.count.sum()
        deviation = np.median((deviations * self.points.count**0.5)[~self.is_outlier])
        return Outliers(errors[self.is_outlier], rows, float(deviation))

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Each response less its leave-one-out median, and the deviation expected of that."""
        errors, deviations = np.empty((2, len(self.points)))
        errors[~self.is_outlier], deviations[~self.is_outlier] = self.side.errors(self.side.points)
        if self.is_outlier.any():
            own = self.points[self.is_outlier]
            errors[self.is_outlier], deviations[self.is_outlier] = self.side.errors(own)
        return errors, deviations

    def log_density(self, points: Points, members: Array | None = None) -> Array:
        """Each response's leave-one-out log density on this side, ``n``.

        The outlier component uses its prior, so that mislabelled rows cannot support each other.

        Args:
            members: Which of the points are the side's own, in its order. A group has no id.
        """
        side, (mean, variance) = self.side, np.empty((2, len(points)))
        is_regular = np.zeros(len(points), bool)
        if members is not None:
            is_regular[members] = ~self.is_outlier
            mean[is_regular], variance[is_regular] = side.predict_latent(side.latent)
        latent, slope = side.prior.warped(points)
        rest = latent if members is None else latent[~is_regular]
        mean[~is_regular], variance[~is_regular] = side.predict_latent(rest)
        if len(side.points) == 1:
            variance[is_regular] = np.ptp(points.y) ** 2 / (2 * math.pi) + side.resolution**2
        regular = log_density(latent, mean, variance) + np.log(slope) * points.is_exact
        if not self.may_have_outliers:
            return regular
        errors = points.y - side.unwarped(mean)[0]
        law = replace(self.outliers, errors=np.empty(0))
        outlier = law.log_density(errors) + (points.count - 1) * math.log(law.rate)
        outlier += _log_widths(points, errors)
        return np.logaddexp(regular + math.log1p(-law.rate), outlier)

    def has_as_outliers(self, points: Points) -> Array:
        """Whether each of the points is one of its outliers."""
        if not self.is_outlier.any():
            return np.zeros(len(points), bool)
        return np.isin(points.ids, self.points.ids[self.is_outlier]) & (points.ids >= 0)

    @property
    def residuals(self) -> WorkingResiduals:
        side, n, regular = self.side, len(self.points), np.flatnonzero(~self.is_outlier)
        responses, points = self.points.y, self.points
        excess = np.zeros(n) if points.excess is None else points.excess
        if (is_vague := ~points.is_exact | (excess > 0)).any():
            errors, deviations = self.errors
            median = side.unwarped(side.predict_latent(side.prior.warped(points)[0])[0])[0]
            expected = median + errors * (1 - (excess / deviations**2).clip(0, 1))
            responses = np.where(is_vague, expected.clip(min(responses), max(responses)), responses)
        if len(regular) == n:
            return WorkingResiduals(responses, side.alpha, side.precision, side.misfit)
        gradient, precision = np.zeros(n), np.zeros((n, n))
        gradient[regular], precision[np.ix_(regular, regular)] = side.alpha, side.precision
        responses = responses - self.is_outlier * self.errors[0]
        return WorkingResiduals(responses, gradient, precision, side.misfit)

    @property
    def lengthscale(self) -> Array:
        """For each input, a rough guide to which points are near."""
        return self.side.prior.lengthscale

    @cached_property
    def resolution(self) -> float:
        """The noise floor, as a standard deviation, for the sides that compete with this leaf.

        With a lower floor than the leaf's own, any tight cluster would earn a split. Also, a
        rounded response has a density of at most 1 / step, as under normal noise of 0.4 steps.
        """
        prior = self.side.prior
        noise = prior.scale * prior.noise**0.5
        return max(self.side.resolution, min(0.4 * self.points.step, noise))

    @cached_property
    def rank(self) -> float:
        """The sort key of a mixture's sides. Outcomes that share a boundary take its source's."""
        return float(np.median(self.side.points.filled))

    @property
    def may_have_outliers(self) -> bool:
        """False for equal responses, a frozen GP, too few uncensored rows, and exact readings."""
        side = self.side
        is_free = side.varies and side.effective_parameters is not None
        is_free &= not 0 < side.known_noise < priors.EXACT_NOISE_SHARE * side.prior.scale**2
        return is_free and side.points.is_exact.sum() > FEW_ROWS

    @property
    def is_possible(self) -> bool:
        """Whether the outliers, if any, are admissible: they must stand out from noise.

        If the other rows' largest deviations fall by decades, they are a narrow peak's tails and
        not noise, so the peak's top is no outlier.
        """
        if not self.is_outlier.any():
            return True
        if not self.may_have_outliers:
            return False
        y = self.side.points.y[self.side.points.is_exact]
        sizes = np.sort(np.abs(y - np.median(y)))[-5:]
        return bool(sizes[-1] < 30 * sizes[0])

    def add_outliers(self, outliers: Points) -> None:
        """Record further outliers, which the search has not seen, for its predictions."""
        if len(outliers) and self.may_have_outliers:
            own, errors = self.outliers, outliers.y - self.side.mean(outliers.X)
            self.outliers = replace(
                own, errors=np.r_[own.errors, errors], rows=own.rows + len(errors)
            )


def _log_widths(points: Points, errors: Array) -> Array:
    """log |error| for each censored outlier, whose probability is about density × |error|."""
    return (
        np.zeros(len(points))
        if points.censoring is None
        else np.log(np.abs(errors) + 1e-300) * ~points.is_exact
    )


def rival_leaves(start: Leaf, fit: SideFitter) -> list[Leaf]:
    """Leaves with other sets of outliers, by greedy search from ``start``. The best is first."""
    leaves = [start]
    for _ in range(MOST_ROUNDS):
        proposed = _likely_outliers(leaves[-1])
        if proposed is None or any((proposed == each.is_outlier).all() for each in leaves):
            break
        # A GP that has bent to follow many outliers is a poor start.
        is_alike = np.sum(proposed != leaves[-1].is_outlier) <= leaves[-1].is_outlier.sum() / 2
        side = fit(start.points[~proposed], leaves[-1].side if is_alike else None)
        if not (leaf := Leaf(start.points, proposed, side)).is_possible:
            break
        leaves.append(leaf)
        if leaf.log_evidence < leaves[-2].log_evidence:
            break
    return sorted(leaves, key=lambda leaf: -leaf.log_evidence)


def _likely_outliers(leaf: Leaf) -> Array | None:
    """Mark the k largest residuals as outliers, for the likeliest k that gives a new set.

    The residuals are treated as independent, with their scale refitted without those k. Returns
    None if the new set is far less likely than the present one.
    """
    if not leaf.may_have_outliers:
        return None
    (errors, deviations), n = leaf.errors, len(leaf.points)
    residuals = errors / deviations
    if leaf.points.censoring is not None:
        # A limit with a small residual says nothing of the noise, so give it the typical residual.
        usual = np.sqrt(
            np.mean(residuals[leaf.points.is_exact & ~leaf.is_outlier].clip(-3, 3) ** 2)
        )
        residuals = np.where(leaf.points.is_exact | (np.abs(residuals) > usual), residuals, usual)
    is_suspect = leaf.points.count < FEW_ROWS
    if leaf.side.prior.design_levels:
        # A row that alone shows a curvature, as a Box–Behnken centre does, is checked by none.
        terms = np.c_[np.ones(n), leaf.points.X, leaf.points.X**2]
        is_suspect &= np.vecdot(terms, np.linalg.pinv(terms).T) < 0.999
    order = np.argsort(-np.abs(residuals) * is_suspect, kind="stable")
    most = min(n // 4, int(is_suspect.sum()))
    if not leaf.is_outlier.any() and abs(residuals[order[0]]) < 3.5 * np.median(np.abs(residuals)):
        return None
    kept = n - np.arange(most + 1)
    variances = np.cumsum(residuals[order[::-1]] ** 2)[kept - 1] / kept + 1e-12
    outliers = Outliers(residuals[order[:most]], n, math.sqrt(variances[most // 2]))
    none = replace(outliers, errors=residuals[:0]).log_evidence
    scores = np.r_[none, outliers.log_evidence_of_first()]
    scores -= kept * np.log(2 * math.pi * math.e * variances) / 2
    for count in np.argsort(-scores)[:2]:
        is_outlier = np.isin(np.arange(n), order[:count])
        if (is_outlier != leaf.is_outlier).any():
            return is_outlier if scores[count] > scores.max() - NEGLIGIBLE / 2 else None
    return None
