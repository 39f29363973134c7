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
from ..gp.strays import Strays

# Fits a GP to some points, from one like it or afresh.
SideFitter = Callable[[Points, Side | None], Side]


class WorkingResiduals(NamedTuple):
    """The quadratic approximation of a side's log likelihood, in a shift of its n responses.

    Attributes:
        responses: With each stray replaced by its prediction, each limit by the value that is
            expected beyond it, and any further noise shrunk away.
        gradient, precision: α, ``n``, and P, ``n x n``. A stray has no part in either.
        misfit: The sum of the squared whitened residuals.
    """

    responses: Array
    gradient: Array
    precision: Array
    misfit: float


@dataclass(eq=False)
class Leaf:
    """Points that are one side: a GP, and the strays that it leaves out.

    Attributes:
        side: The GP of the points that are no strays.
        offset_evidence: In place of the GP's own, if some levels have an offset of any size.
        posterior: How it predicts, once its tree is calibrated.
    """

    points: Points
    is_stray: Array
    side: Side
    offset_evidence: float | None = None
    posterior: SidePosterior = field(init=False)

    @classmethod
    def of(cls, side: Side) -> Self:
        """With no strays."""
        return cls(side.points, np.zeros(len(side.points), bool), side)

    def refitted(self, points: Points, fit: SideFitter) -> "Leaf":
        """A leaf like this one for these points, which keeps any of its strays among them."""
        is_stray = self.has_as_strays(points)
        if 0 < is_stray.mean() <= 0.25:
            leaf = Leaf(points, is_stray, fit(points[~is_stray], self.side))
            if leaf.is_possible:
                return leaf
        return Leaf.of(fit(points, self.side))

    @cached_property
    def log_evidence(self) -> float:
        """log p(y, which rows are strays), summed over a GP and a constant plus noise."""
        side, chance = self.side, priors.CONSTANT_CHANCE
        evidence = side.log_evidence if self.offset_evidence is None else self.offset_evidence
        if side.may_be_constant and len(side.points) > 1:
            constant = constant_evidence([side.points], self.resolution)
            evidence = np.logaddexp(evidence + math.log1p(-chance), constant + math.log(chance))
        return float(evidence + self.stray_evidence)

    @cached_property
    def stray_evidence(self) -> float:
        """log p(which rows are strays, their responses | the other rows)."""
        if not self.is_stray.any():
            return Strays(np.empty(0), self.points.count.sum(), 1.0).log_evidence
        # Repeats of a stray may scatter as the noise does, or as wildly as they like.
        own = self.points[self.is_stray]
        variance = np.maximum(own.scatter / own.freedom.clip(1), self.side.learned_noise)
        repeats = np.sum(own.scatter / variance + own.freedom * np.log(variance)) / 2
        further = (own.count - 1).sum() * math.log(self.strays.rate)
        further += _log_widths(own, self.strays.errors[: len(own)]).sum()
        return self.strays.log_evidence + further - repeats * (own.noise is None)

    @cached_property
    def strays(self) -> Strays:
        errors, deviations = self.errors
        rows = self.points.count.sum()
        deviation = np.median((deviations * self.points.count**0.5)[~self.is_stray])
        return Strays(errors[self.is_stray], rows, float(deviation))

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Each response less its leave-one-out median, and the deviation expected of that."""
        errors, deviations = np.empty((2, len(self.points)))
        errors[~self.is_stray], deviations[~self.is_stray] = self.side.errors(self.side.points)
        if self.is_stray.any():
            own = self.points[self.is_stray]
            errors[self.is_stray], deviations[self.is_stray] = self.side.errors(own)
        return errors, deviations

    def log_density(self, points: Points, members: Array | None = None) -> Array:
        """Each response's log density on this side, given the side's other rows.

        Strays have their prior law here, so that some mislabelled rows cannot excuse others.

        Args:
            members: Which of the points are the side's own, in its order. A group has no id.
        """
        side, (mean, variance) = self.side, np.empty((2, len(points)))
        is_regular = np.zeros(len(points), bool)
        if members is not None:
            is_regular[members] = ~self.is_stray
            mean[is_regular], variance[is_regular] = side.predict_latent(side.latent)
        latent, slope = side.prior.warped(points)
        rest = latent if members is None else latent[~is_regular]
        mean[~is_regular], variance[~is_regular] = side.predict_latent(rest)
        if len(side.points) == 1:
            variance[is_regular] = np.ptp(points.y) ** 2 / (2 * math.pi) + side.resolution**2
        regular = log_density(latent, mean, variance) + np.log(slope) * points.is_exact
        if not self.may_have_strays:
            return regular
        errors = points.y - side.unwarped(mean)[0]
        law = replace(self.strays, errors=np.empty(0))
        stray = law.log_density(errors) + (points.count - 1) * math.log(law.rate)
        stray += _log_widths(points, errors)
        return np.logaddexp(regular + math.log1p(-law.rate), stray)

    def has_as_strays(self, points: Points) -> Array:
        """Whether each of the points is one of its strays."""
        if not self.is_stray.any():
            return np.zeros(len(points), bool)
        return np.isin(points.ids, self.points.ids[self.is_stray]) & (points.ids >= 0)

    @property
    def residuals(self) -> WorkingResiduals:
        side, n, regular = self.side, len(self.points), np.flatnonzero(~self.is_stray)
        responses, points = self.points.y, self.points
        if not points.is_plain:
            errors, deviations = self.errors
            median = side.unwarped(side.predict_latent(side.prior.warped(points)[0])[0])[0]
            noisy = 0 if points.excess is None else (points.excess / deviations**2).clip(0, 1)
            expected = (median + errors * (1 - noisy)).clip(responses.min(), responses.max())
            responses = np.where(points.is_exact & (noisy == 0), responses, expected)
        if len(regular) == n:
            return WorkingResiduals(responses, side.alpha, side.precision, side.misfit)
        gradient, precision = np.zeros(n), np.zeros((n, n))
        gradient[regular], precision[np.ix_(regular, regular)] = side.alpha, side.precision
        responses = responses - self.is_stray * self.errors[0]
        return WorkingResiduals(responses, gradient, precision, side.misfit)

    @property
    def lengthscale(self) -> Array:
        """For each input, a rough guide to which points are near."""
        return self.side.prior.lengthscale

    @cached_property
    def resolution(self) -> float:
        """The least noise that its parts may claim while they compete with it.

        With less than it can have itself, any tight cluster would earn a split. And a rounded
        response has a probability of at most 1: a density of 1 / step, as of noise of 0.4 steps.
        """
        prior = self.side.prior
        noise = prior.scale * prior.noise**0.5
        return max(self.side.resolution, min(0.4 * self.points.step, noise))

    @cached_property
    def rank(self) -> float:
        """Orders the sides of a mixture. Outcomes that share boundaries take their lender's."""
        return float(np.median(self.side.points.filled))

    @property
    def may_have_strays(self) -> bool:
        """Equal responses have no noise to stray from, and a frozen GP is to be taken as it is."""
        side = self.side
        is_free = side.varies and side.effective_parameters is not None
        return is_free and side.points.is_exact.sum() > FEW_ROWS

    @property
    def is_possible(self) -> bool:
        """Whether any strays stand out from noise, and not from values that dwindle by decades.

        A narrow peak's tails do that, as no measurement can, and its top is no stray.
        """
        if not self.is_stray.any():
            return True
        if not self.may_have_strays:
            return False
        y = self.side.points.y[self.side.points.is_exact]
        sizes = np.sort(np.abs(y - np.median(y)))[-5:]
        return bool(sizes[-1] < 30 * sizes[0])

    def add_strays(self, strays: Points) -> None:
        """Record further strays, which the search has not seen, for its predictions."""
        if len(strays) and self.may_have_strays:
            own, errors = self.strays, strays.y - self.side.mean(strays.X)
            self.strays = replace(
                own, errors=np.r_[own.errors, errors], rows=own.rows + len(errors)
            )


def _log_widths(points: Points, errors: Array) -> Array:
    """A censored stray has a probability: about its error's density, times that error."""
    return (
        np.zeros(len(points))
        if points.censoring is None
        else np.log(np.abs(errors) + 1e-300) * ~points.is_exact
    )


def rival_leaves(start: Leaf, fit: SideFitter) -> list[Leaf]:
    """The leaves that differ in their strays, from this one to the likeliest, which comes first."""
    leaves = [start]
    for _ in range(MOST_ROUNDS):
        proposed = _likely_strays(leaves[-1])
        if proposed is None or any((proposed == each.is_stray).all() for each in leaves):
            break
        # A GP that has bent to follow many strays is a poor start.
        is_alike = np.sum(proposed != leaves[-1].is_stray) <= leaves[-1].is_stray.sum() / 2
        side = fit(start.points[~proposed], leaves[-1].side if is_alike else None)
        if not (leaf := Leaf(start.points, proposed, side)).is_possible:
            break
        leaves.append(leaf)
        if leaf.log_evidence < leaves[-2].log_evidence:
            break
    return sorted(leaves, key=lambda leaf: -leaf.log_evidence)


def _likely_strays(leaf: Leaf) -> Array | None:
    """The rows of the k largest residuals, for the likeliest k but the present one; if it rivals.

    The residuals stand for independent draws, whose scale is fitted again without those k.
    """
    if not leaf.may_have_strays:
        return None
    (errors, deviations), n = leaf.errors, len(leaf.points)
    residuals = errors / deviations
    if leaf.points.censoring is not None:
        # A limit that is no surprise says nothing of the noise, so it stands for a usual residual.
        usual = np.sqrt(np.mean(residuals[leaf.points.is_exact & ~leaf.is_stray].clip(-3, 3) ** 2))
        residuals = np.where(leaf.points.is_exact | (np.abs(residuals) > usual), residuals, usual)
    order = np.argsort(-np.abs(residuals) * (leaf.points.count < FEW_ROWS), kind="stable")
    most = min(n // 4, int(np.sum(leaf.points.count < FEW_ROWS)))
    if not leaf.is_stray.any() and abs(residuals[order[0]]) < 3.5 * np.median(np.abs(residuals)):
        return None
    kept = n - np.arange(most + 1)
    variances = np.cumsum(residuals[order[::-1]] ** 2)[kept - 1] / kept + 1e-12
    strays = Strays(residuals[order[:most]], n, math.sqrt(variances[most // 2]))
    none = replace(strays, errors=residuals[:0]).log_evidence
    scores = np.r_[none, strays.log_evidence_of_first()]
    scores -= kept * np.log(2 * math.pi * math.e * variances) / 2
    for count in np.argsort(-scores)[:2]:
        is_stray = np.isin(np.arange(n), order[:count])
        if (is_stray != leaf.is_stray).any():
            return is_stray if scores[count] > scores.max() - NEGLIGIBLE / 2 else None
    return None


def constant_evidence(groups: list[Points], resolution: float) -> float:
    """The log evidence of a constant for each group, with one noise, normalised as a `Side`'s is.

    The constants have flat priors. The noise's logarithm is integrated out by Laplace's method.
    """
    squares = log_determinant = 0.0
    for points in groups:
        weight = points.count if points.noise is None else 1 / (points.noise + resolution**2)
        excess, total = points.y - points.y[0], weight.sum()
        squares += weight @ (excess - weight @ excess / total) ** 2
        log_determinant += np.log(weight).sum() - math.log(total)
    contrasts = sum(len(points) - 1 for points in groups)
    evidence = (log_determinant - contrasts * math.log(2 * math.pi)) / 2
    if groups[0].noise is not None:
        return evidence - squares / 2
    squares += sum(points.scatter.sum() for points in groups)
    freedom = max(contrasts + sum(points.freedom.sum() for points in groups), 0.5)
    variance = max(squares / freedom, resolution**2, 1e-300)
    return (
        evidence - (squares / variance + freedom * math.log(variance) + math.log(2 * freedom)) / 2
    )
