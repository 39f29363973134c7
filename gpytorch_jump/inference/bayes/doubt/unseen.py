"""The chance that a point is in a region which the data has not met."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..search.learned_boundary import LearnedBoundary
from ..search.node import Node

_MOST_RATE = 0.02
# Keeps the density of any response in the data's range above zero, at no cost in variance.
_LEAST_RATE = 1e-7


@dataclass(frozen=True)
class UnseenRegion:
    """``spread`` is the range of all the responses, where a typical region varies by about 1."""

    rate: float
    spread: float

    @classmethod
    def beside(cls, node: Node, rows: int, spread: float) -> Self:
        """Good and Turing's estimate: new things turn up as often as lone ones have."""
        if spread == 0:
            return cls(0.0, 0.0)
        sides = list(node.sides())
        lone = float(sum(len(side.points) <= 2 for side in sides))
        lone += max((len(s.outliers) for s in sides if s.outliers and not s.varies), default=0)
        for each, probability in node.walk():
            if each.split and isinstance(boundary := each.split.boundary, LearnedBoundary):
                margin = np.where(boundary.is_high, boundary.left_out, -boundary.left_out)
                lone += probability * np.sum(margin < -3)
        # A huge penalty, times any rate that is not tiny, would swamp every variance.
        rate = max(lone - 1, 0) / (2 * rows) * min((10 / spread) ** 2, 1)
        return cls(min(rate, _MOST_RATE) + _LEAST_RATE / max(spread, 1) ** 2, spread)
