"""What the search finds in a neighbourhood: a tree of sides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import expit

from ....data.arrays import Array
from ..solvers.side import Side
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

    def walk(self, probability: float = 1.0) -> Iterator[tuple["Node", float]]:
        """Every node, with the probability that its points are a side, split further or not."""
        yield self, probability
        if self.split is not None:
            for child in (self.split.low, self.split.high):
                yield from child.walk(probability * expit(self.split_log_odds))


@dataclass(frozen=True)
class Split:
    boundary: LearnedBoundary | KnownBoundary
    is_high: Array
    low: Node
    high: Node
