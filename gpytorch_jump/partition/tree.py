"""The tree of sides, which the search builds, and predictions, sample paths and jumps read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit, log_ndtr, logit

from .. import priors
from ..data.points import Array, Points
from ..gp.calibration import SidePosterior, UnseenRegion
from ..gp.classifier import ProbitGP
from ..gp.exact import UNUSUAL, Side, log_density
from .gating import Gate
from .parametric import ParametricBoundary

# A hypothesis this many nats behind its rival is dropped.
NEGLIGIBLE = 5.0

# Nats by which a response six or so standard deviations from one side prefers the other.
SEPARATED = 7.0

# The engine is unsure of a split this ambiguous both by its places and by its values.
_AMBIGUOUS = 0.9


# Sides mingle if the boundary leaves more than this share of the smaller one on the wrong side.
_MISPLACED = 0.1


@dataclass(eq=False)
class Node:
    """Some of a neighbourhood's points, which are either one side or split in two.

    Attributes:
        whole: The GP of all these points.
        split_log_odds: The posterior log odds of ``split`` against ``whole``.
        posterior: How ``whole`` predicts. None before `calibrate`, and where the split is sure.
    """

    whole: Side
    split: "Split | None" = None
    split_log_odds: float = -math.inf
    posterior: SidePosterior | None = None

    @property
    def children(self) -> tuple["Node", ...]:
        """The low side's node and the high side's, if it has a split."""
        return () if self.split is None else (self.split.low, self.split.high)

    @cached_property
    def rank(self) -> float:
        """Orders the sides of a mixture."""
        return float(np.median(self.whole.points.y))

    @torch.inference_mode(False)
    def calibrate(self, unseen: UnseenRegion) -> None:
        """Give each node that may be a side its `posterior`, so that the tree can predict."""
        for node, _ in self.walk():
            if node.hedged_log_odds < math.inf:
                node.posterior = SidePosterior(node.whole, unseen)

    @property
    def is_surely_split(self) -> bool:
        split = self.split
        return (
            split is not None
            and self.split_log_odds > NEGLIGIBLE
            and min(split.region_probability) > 0.99
        )

    @cached_property
    def hedged_log_odds(self) -> float:
        """The log odds by which it predicts.

        An ambiguous split was chosen to maximise the evidence, which overrates it. So it never
        wholly replaces the unsplit GP.
        """
        odds = math.inf if self.split_log_odds > NEGLIGIBLE else self.split_log_odds
        if self.split is None or (ambiguity := self.split.ambiguity) == 0:
            return odds
        return float(logit(expit(odds) * (1 - ambiguity * (1 - priors.AMBIGUOUS_SPLIT_WEIGHT))))

    def sides(self) -> Iterator[Side]:
        """The leaves' GPs, under the likeliest splits."""
        if self.split is None or self.split_log_odds < 0:
            yield self.whole
        else:
            yield from (side for child in self.children for side in child.sides())

    def explains(self, points: Points) -> Array:
        """Whether each response is no surprise to one of the likeliest sides."""
        predictions = (side.predict(points, is_rough=True) for side in self.sides())
        return np.any([(points.y - m) ** 2 < UNUSUAL * v for m, v in predictions], 0)

    def log_density(self, points: Points) -> Array:
        """Each response's leave-one-out log density, under the likeliest splits."""
        if self.split is None or self.split_log_odds < 0:
            return log_density(points.y, *self.whole.predict(points))
        # A response that fits one side overrules a boundary that had ruled that side out.
        z = self.split.boundary.z(points.X).clip(-3.5, 3.5)
        low, high = (child.log_density(points) for child in (self.split.low, self.split.high))
        return np.logaddexp(low + log_ndtr(-z), high + log_ndtr(z))

    def walk(self, probability: float = 1.0) -> Iterator[tuple["Node", float]]:
        """Every node, with the probability that its points are a side, split further or not."""
        yield self, probability
        for child in self.children:
            yield from child.walk(probability * expit(self.split_log_odds))


@dataclass(frozen=True, eq=False)
class Split:
    """A boundary and the two nodes that it separates.

    Attributes:
        points, is_high: The points that the boundary was fitted to, and their sides.
    """

    boundary: ProbitGP | ParametricBoundary
    points: Points
    is_high: Array
    low: Node
    high: Node
    # For the low and the high side, the probability that it is a region, not some outliers.
    region_probability: tuple[float, float] = (1.0, 1.0)
    # From 0, if either their values or their places tell the sides apart plainly, to 1.
    ambiguity: float = 0.0
    # The tied value, if the high side is ties that mingle with the low side, and so no region.
    tie: float | None = None

    @property
    def is_random(self) -> bool:
        """Whether chance has weight in the sides, so that a repeat may fall on the other."""
        if self.tie is not None or not isinstance(self.boundary, ProbitGP):
            return self.tie is not None
        y, is_high = self.points.y, self.is_high
        is_one_step = abs(np.median(y[is_high]) - np.median(y[~is_high])) < 1.5 * self.points.step
        return bool(is_one_step and ((self.boundary.z(self.points.X) > 0) != is_high).any())

    @cached_property
    def gate(self) -> Gate:
        """Gives each side's probability at test points."""
        given = self.points, self.is_high, self.region_probability
        return Gate(self.boundary, *given, self.is_random)

    def log_ratio(self, points: Points) -> Array:
        """Each response's log likelihood on the high side, less that on the low side."""
        return self.high.log_density(points) - self.low.log_density(points)

    @cached_property
    def mingles(self) -> bool:
        """Whether many rows lie past the boundary, and noise or rounding could be why."""
        if not isinstance(self.boundary, ProbitGP):
            return False
        misplaced = self.points[(self.boundary.z(self.points.X) > 0) != self.is_high]
        # With one input, a boundary has no bends to miss, and a single stray is telling.
        fewer = np.bincount(self.is_high, minlength=2).min()
        if len(misplaced) <= _MISPLACED * fewer * (self.points.X.shape[1] > 1):
            return False
        low, high = (np.median(child.whole.points.y) for child in (self.low, self.high))
        if self.ambiguity > _AMBIGUOUS or abs(high - low) < 1.5 * self.points.step:
            return True
        return bool(np.median(np.abs(self.log_ratio(misplaced))) < SEPARATED)
