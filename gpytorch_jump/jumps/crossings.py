"""The jumps that one neighbourhood sees on a path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr
from scipy.stats import t as student

from ..data.arrays import Array
from ..gp.exact import Side
from .partition import Partition
from .path import Path
from .position import is_exact, passage, quantiles
from .splits import high_log_odds
from .transition import transition

# How many equally likely positions stand for a crossing's.
_POSITIONS = 32
# A boundary may bend more than its fitted lengthscales allow, and they were fitted to the very
# readings that place it. So its position has heavy tails, and a wider scale.
_FREEDOM, _WIDER = 5.0, 1.3


@dataclass(frozen=True)
class Crossing:
    """Where a path passes from one side to another.

    Attributes:
        span: t at its interval's start, at its median, and at its interval's end.
        positions: Equally likely values of t.
        sides: Those before and after it.
        strips: The leaves that are only parts of its slope.
    """

    probability: float
    span: Array
    positions: Array
    sides: tuple[Side, Side]
    strips: frozenset[int]

    def followed_by(self, other: "Crossing") -> "Crossing":
        positions = np.sort(np.r_[self.positions, other.positions])[::2]
        return Crossing(
            (self.probability + other.probability) / 2,
            np.array([self.span[0], np.median(positions), other.span[2]]),
            positions,
            (self.sides[0], other.sides[1]),
            self.strips | other.strips,
        )


def crossings(
    partition: Partition, path: Path, t: Array, level: float, has_say: Array
) -> list[Crossing]:
    """In order, near those of the steps t where it has a say. A ramp's strips make one."""
    search = _Search(partition, path, t, path.places(t), level, has_say)
    found: list[Crossing] = []
    for crossing in sorted(search.under(0, 1.0, np.ones(len(t), bool)), key=lambda c: c.span[1]):
        if found and found[-1].strips & crossing.strips:
            found[-1] = found[-1].followed_by(crossing)
        else:
            found.append(crossing)
    return found


@dataclass(frozen=True)
class _Search:
    partition: Partition
    path: Path
    t: Array
    X: Array
    level: float
    has_say: Array

    def under(self, node: int, reach: float, is_inside: Array) -> Iterator[Crossing]:
        """Those of a node's boundary and of its descendants', at the steps that are inside it."""
        tree = self.partition.nodes[node]
        if tree.node.split is None or not is_inside.any():
            return
        reach *= expit(tree.node.split_log_odds)
        is_high = high_log_odds(tree, self.X) > 0
        changes = np.flatnonzero(np.diff(is_high)).tolist()
        ends = np.r_[-1, changes, len(self.t) - 1]
        for first, step, last in zip(ends, changes, ends[2:], strict=False):
            if is_inside[step : step + 2].all():
                stretch = slice(first + 1, last + 1)
                if (crossing := self._measured(node, stretch, step, is_high[step])) is not None:
                    yield replace(crossing, probability=reach * crossing.probability)
        for child, members in zip(self.partition.children(node), (~is_high, is_high), strict=True):
            yield from self.under(child, reach, is_inside & members)

    def _measured(self, node: int, stretch: slice, step: int, starts_high: bool) -> Crossing | None:
        """The only crossing in a stretch, which follows this step, given that the node is split."""
        partition, places, around = self.partition, self.path.places, self.X[step : step + 2]
        x = around.mean(0)
        low, high = (int(partition.leaves_at(x[None], c)[0]) for c in partition.children(node))
        before, after = (high, low) if starts_high else (low, high)
        passed = passage(partition, node, before, after, around)
        wanted = [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]
        probabilities = np.r_[wanted, (np.arange(_POSITIONS) + 0.5) / _POSITIONS]
        if not is_exact(partition, node):
            probabilities = ndtr(student.ppf(probabilities, _FREEDOM, scale=_WIDER))
            probabilities = probabilities.clip(1e-9, 1 - 1e-9)
        found, mass = quantiles(lambda t: passed(places(t)), self.t[stretch], probabilities)
        span, positions = found[:3], found[3:]
        if mass == 0 or not np.interp(found, self.t, self.has_say).any():
            return None
        passing = transition(partition, node, low, high, x)
        sides, strips = (partition.side(before), partition.side(after)), frozenset[int]()
        if passing.ends is not None:
            sides = passing.ends[::-1] if starts_high else passing.ends
            strips = frozenset(passing.leaves[1:-1])
        gap = partition.gap(*sides, places(positions))
        is_apart = gap.probability(np.full(_POSITIONS, 1 / _POSITIONS))
        probability = float(mass * is_apart * expit(passing.log_odds))
        return Crossing(probability, span, positions, sides, strips)
