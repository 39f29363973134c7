"""What the search finds in a neighbourhood: a tree of sides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, logit

from .... import priors
from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import UNUSUAL, Side, log_density
from .known_boundary import KnownBoundary
from .learned_boundary import LearnedBoundary

# A hypothesis this many nats behind its rival is dropped.
NEGLIGIBLE = 5.0


@dataclass(frozen=True)
class Node:
    """Some of a neighbourhood's points: one side, or else two sides, by these log odds."""

    whole: Side
    split: "Split | None" = None
    split_log_odds: float = -math.inf

    @property
    def is_surely_split(self) -> bool:
        split = self.split
        return split is not None and self.split_log_odds > NEGLIGIBLE and min(split.trust) > 0.99

    @property
    def hedged_log_odds(self) -> float:
        """Those by which it predicts. Unclear sides were chosen to please the evidence, so they
        never wholly replace the unsplit GP.
        """
        odds = math.inf if self.split_log_odds > NEGLIGIBLE else self.split_log_odds
        if self.split is None or (vagueness := self.split.vagueness) == 0:
            return odds
        return float(logit(expit(odds) * (1 - vagueness * (1 - priors.VAGUE_SPLIT_WEIGHT))))

    def sides(self) -> Iterator[Side]:
        """Those of the likeliest splits."""
        if self.split is None or self.split_log_odds < 0:
            yield self.whole
        else:
            yield from self.split.low.sides()
            yield from self.split.high.sides()

    def explains(self, points: Points) -> Array:
        """Whether each response is no surprise to one of the likeliest sides."""
        forecasts = (side.predict(points, is_rough=True) for side in self.sides())
        return np.any([(points.y - m) ** 2 < UNUSUAL * v for m, v in forecasts], 0)

    def log_density(self, points: Points) -> Array:
        """How well it foresees each response, without that response."""
        if self.split is None or self.split_log_odds < 0:
            return log_density(points.y, *self.whole.predict(points))
        # A response that fits one side overrules a boundary that had ruled that side out.
        z = self.split.boundary.z(points.X).clip(-3.5, 3.5)
        low, high = (child.log_density(points) for child in (self.split.low, self.split.high))
        return np.logaddexp(low + log_ndtr(-z), high + log_ndtr(z))

    def walk(self, probability: float = 1.0) -> Iterator[tuple["Node", float]]:
        """Every node, with the probability that its points are a side, split further or not."""
        yield self, probability
        if self.split is not None:
            for child in (self.split.low, self.split.high):
                yield from child.walk(probability * expit(self.split_log_odds))


@dataclass(frozen=True)
class Split:
    """``points`` are those that the boundary was drawn through, and ``is_high`` their sides."""

    boundary: LearnedBoundary | KnownBoundary
    points: Points
    is_high: Array
    low: Node
    high: Node
    # For the low and the high side, the probability that it is a region, not some wild readings.
    trust: tuple[float, float] = (1.0, 1.0)
    # From 0, if either their values or their places tell the sides apart plainly, to 1.
    vagueness: float = 0.0
    # The tied value, if the high side is ties that mingle with the low side, and so no region.
    tie: float | None = None

    @property
    def is_random(self) -> bool:
        """Whether chance has a say in the sides, so that a repeat may fall on the other."""
        if self.tie is not None or not isinstance(self.boundary, LearnedBoundary):
            return self.tie is not None
        y, is_high = self.points.y, self.is_high
        is_one_step = abs(np.median(y[is_high]) - np.median(y[~is_high])) < 1.5 * self.points.step
        return bool(is_one_step and ((self.boundary.z(self.points.X) > 0) != is_high).any())
