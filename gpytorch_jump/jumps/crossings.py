"""The jumps that one neighbourhood sees on a straight path, and their positions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import expit, ndtr, softmax
from scipy.stats import t as student
from torch import Tensor

from .. import priors
from ..budgets import LARGE_SAMPLE
from ..data.points import Array
from ..gp.classifier import ProbitGP
from ..gp.exact import Side, log_density
from .gap import UnitConversion
from .partition import Partition, high_log_odds
from .ramps import transition

# Past this share of the inputs' ranges beyond the data, nothing is known of any boundary.
_MARGIN = 0.25
# The number of equally likely positions that represent a crossing's posterior.
_POSITIONS = 32
# The scale of the Student-t that widens a crossing's position. The boundary may bend more than its
# lengthscales allow, and those were fitted to the same observations.
_WIDER = 1.3
# For each place, the probability that it is past the crossing.
Passage = Callable[[Array], Array]
_HALVINGS = 22


@dataclass(frozen=True)
class Path:
    """A path that is straight in the user's units. t runs from 0 at its start to 1 at its end."""

    start: Tensor
    end: Tensor
    conversion: UnitConversion

    def points(self, t: Array) -> Tensor:
        return torch.lerp(self.start, self.end, self.start.new_tensor(t).unsqueeze(-1))

    def places(self, t: Array) -> Array:
        """Its points, in the engine's units."""
        return self.conversion.inputs(self.points(t))

    def steps(self, data: Array) -> Array:
        """Values of t over the part near the data, evenly spaced in the engine's units."""
        low, high = data.min(0) - _MARGIN, data.max(0) + _MARGIN
        t = np.linspace(0, 1, LARGE_SAMPLE + 1)
        for _ in range(4):
            moves = np.linalg.norm(np.diff(self.places(t).clip(low, high), axis=0), axis=1)
            length = np.r_[0, np.cumsum(moves + 1e-3 * moves.mean() + 1e-300)]
            t = np.interp(np.linspace(0, length[-1], LARGE_SAMPLE + 1), length, t)
        places = self.places(t)
        if not np.isfinite(places).all():
            raise ValueError("input_transform is not finite all the way from a to b.")
        near = np.flatnonzero(((places >= low) & (places <= high)).all(1))
        if not len(near):
            raise ValueError(
                f"The path from {self.start.tolist()} to {self.end.tolist()} never comes near the "
                "training inputs. Give a and b in the units of train_X."
            )
        return t[near[0] : near[-1] + 1]


@dataclass(frozen=True)
class Crossing:
    """Where a path passes from one side to another.

    Attributes:
        span: t at its interval's start, at its median, and at its interval's end.
        positions: Equally likely values of t.
        sides: The GPs before and after the crossing.
        strips: The leaves that are strips of one ramp, and no regions of their own.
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
    partition: Partition, path: Path, t: Array, level: float, has_weight: Array
) -> list[Crossing]:
    """The crossings in order of t, where ``has_weight``. A ramp's strips count as one."""
    search = _Search(partition, path, t, path.places(t), level, has_weight)
    found: list[Crossing] = []
    for crossing in sorted(search.under(0, 1.0, np.ones(len(t), bool)), key=lambda c: c.span[1]):
        if found and found[-1].strips & crossing.strips:
            found[-1] = found[-1].followed_by(crossing)
        else:
            found.append(crossing)
    return found


@dataclass(frozen=True)
class _Search:
    """Walks a tree for the boundaries that a path crosses, at the steps t with places X."""

    partition: Partition
    path: Path
    t: Array
    X: Array
    level: float
    has_weight: Array

    def under(self, node: int, reach: float, is_inside: Array) -> Iterator[Crossing]:
        """The crossings of a node's boundary and of its descendants', at the steps inside it."""
        tree = self.partition.nodes[node]
        if tree.split is None or not is_inside.any():
            return
        reach *= expit(tree.split_log_odds)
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
        passed = _passage(partition, node, before, after, around)
        wanted = [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]
        probabilities = np.r_[wanted, (np.arange(_POSITIONS) + 0.5) / _POSITIONS]
        if not _is_exact(partition, node):
            probabilities = ndtr(student.ppf(probabilities, priors.FREEDOM, scale=_WIDER))
            probabilities = probabilities.clip(1e-9, 1 - 1e-9)
        found, mass = _position_quantiles(
            lambda t: passed(places(t)), self.t[stretch], probabilities
        )
        span, positions = found[:3], found[3:]
        if mass == 0 or not np.interp(found, self.t, self.has_weight).any():
            return None
        passing = transition(partition, node, low, high, x)
        sides, strips = (partition.side(before), partition.side(after)), frozenset[int]()
        if passing.ends is not None:
            sides = passing.ends[::-1] if starts_high else passing.ends
            strips = frozenset(passing.leaves[1:-1])
        weights = np.full(_POSITIONS, 1 / _POSITIONS)
        is_apart = partition.jump_probability(node, sides, places(positions), weights)
        probability = float(mass * is_apart * expit(passing.log_odds))
        return Crossing(probability, span, positions, sides, strips)


def _is_exact(partition: Partition, node: int) -> bool:
    """Whether the observations alone place a node's boundary, with no model of its shape."""
    split = partition.nodes[node].split
    is_learned = split is not None and isinstance(split.boundary, ProbitGP)
    return is_learned and partition.points.X.shape[1] == 1


def _passage(partition: Partition, node: int, before: int, after: int, around: Array) -> Passage:
    """From one leaf to another, across a node's boundary. ``around`` is a place on either side."""
    tree = partition.nodes[node]
    if _is_exact(partition, node):
        return _among_readings(partition, node, before, after, around)
    sign = 1 if partition.children(node)[1] in partition.ancestry(after) else -1
    return lambda X: expit(sign * high_log_odds(tree, X))


def _position_quantiles(
    passed: Callable[[Array], Array], t: Array, probabilities: Array
) -> tuple[Array, float]:
    """Quantiles of the crossing's position, given that it is in t's range; and that probability.

    Quantiles below the median are rounded down, and the others up.
    """
    values = passed(t)
    start = values[: values.argmax() + 1].argmin()
    t, values = t[start:], values[start:]
    # Make the distribution function monotone, working outwards from its middle.
    middle = np.argmax(values >= (values[0] + values.max()) / 2)
    values = np.r_[
        np.minimum.accumulate(values[:middle][::-1])[::-1], np.maximum.accumulate(values[middle:])
    ]
    mass = float(values[-1] - values[0])
    wanted = values[0] + mass * probabilities
    upper = np.searchsorted(values, wanted).clip(max=len(t) - 1)
    low, high = t[(upper - 1).clip(0)], t[upper]
    for _ in range(_HALVINGS):
        half = (low + high) / 2
        is_past = passed(half) >= wanted
        low, high = np.where(is_past, low, half), np.where(is_past, half, high)
    return np.where(probabilities < 0.5, low, high), mass


def _among_readings(
    partition: Partition, node: int, before: int, after: int, around: Array
) -> Passage:
    """With one input: the change point's posterior over all the gaps between observations."""
    sign, points = np.sign(around[1, 0] - around[0, 0]), partition.inliers
    points = points[np.argsort(sign * points.X[:, 0])]
    x, is_high = sign * points.X[:, 0], high_log_odds(partition.nodes[node], points.X) > 0
    cuts = np.flatnonzero(np.diff(is_high)) + 1
    ends = np.sort(sign * around[:, 0])
    cuts = cuts[(x[cuts] >= ends[0]) & (x[cuts - 1] <= ends[1])]
    if not len(cuts):
        return lambda X: np.zeros(len(X))
    # The observations from the last boundary before this one, to the next one after it.
    places = 2 * partition.leaves_at(points.X) + is_high
    changes = np.r_[0, np.flatnonzero(np.diff(places)) + 1, len(x)]
    run = slice(changes[changes < cuts[0]][-1], changes[changes > cuts[-1]][0])
    is_before = np.arange(len(x))[run] < cuts[0]
    points, x = points[run], x[run]
    first, second = (
        log_density(points, *partition.side(leaf).predict(points)) for leaf in (before, after)
    )
    log_ratio = first - second
    # The noise may be far from Gaussian, so cap the ratios by the observed rate of wrong ones.
    if (misled := np.sum(np.where(is_before, log_ratio, -log_ratio) < -1)) > 2:
        log_ratio = log_ratio.clip(-np.log(len(x) / misled), np.log(len(x) / misled))
    gaps = softmax(np.cumsum(log_ratio)[:-1] + np.log(np.diff(x) + 1e-300))
    at_an_end = priors.JUMP_AT_A_READING
    parts = np.outer(gaps, [at_an_end / 2, 1 - at_an_end, at_an_end / 2])
    knots = np.c_[x[:-1], x[1:] - 1e-12, x[1:]] + [1e-12, 0, 0]
    knots, cumulative = np.r_[x[0], knots.ravel()], np.r_[0, parts.cumsum()]
    return lambda X: np.interp(sign * X[:, 0], knots, cumulative)
