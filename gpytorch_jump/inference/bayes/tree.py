"""Splits a neighbourhood into sides, and those again, as far as the evidence goes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import entr, expit, log_ndtr

from ...neighbors import Array
from .gate import Gate, fit_gate
from .proposals import Graph, propose
from .sample import Sample
from .surface import Prior, Surface, fit_surface, shared_noise

# The prior odds of a split. The evidence already charges for its boundary and its second side.
_SPLIT_LOG_ODDS = -0.5
# A hypothesis this many nats behind its rival is dropped.
NEGLIGIBLE = 5.0
# A split this far behind is still followed, as its sides may gain by splitting in turn.
_PATIENCE = 10.0
_MAX_DEPTH = 8
# Nats by which a response six or so standard deviations from one side prefers the other.
_CLEAR = 7.0
# About the nats that a single straight cut costs.
_SIMPLE_BOUNDARY = 8.0
# Nats by which moving points may turn out worse than each one's own preference foresaw.
_MISJUDGED = 3.0


@dataclass(frozen=True)
class Node:
    """Some of a neighbourhood's points: one surface, or else two sides, by these log odds."""

    surface: Surface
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
    gate: Gate
    low: Node
    high: Node


@dataclass(frozen=True)
class _Sides:
    is_high: Array
    low: Surface
    high: Surface

    @property
    def log_evidence(self) -> float:
        return self.low.log_evidence + self.high.log_evidence + shared_noise(self.low, self.high)

    def preference(self, sample: Sample) -> Array:
        high = self.high.log_predictive(sample, self.is_high)
        return high - self.low.log_predictive(sample, ~self.is_high)


_Fitter = Callable[[Array, _Sides | None], _Sides]


def grow(sample: Sample, prior: Prior, like: Surface | None = None, depth: int = 0) -> Node:
    """The tree of these points. ``like`` is a surface to start from."""
    rivals = []
    for nu in prior.smoothness:
        like = fit_surface(sample, prior, nu, like)
        rivals.append(like)
    surface = max(rivals, key=lambda rival: round(rival.log_evidence, 6))
    leaf = Node(surface)
    if depth == _MAX_DEPTH or len(sample) < 4 or np.ptp(sample.y) == 0:
        return leaf
    # The second side's level could be anywhere in the responses' range.
    needed = surface.log_evidence - _SPLIT_LOG_ODDS + math.log(np.ptp(sample.y))

    graph = Graph(sample.X, surface.lengthscale)
    fit_sides = partial(_fit_sides, surface, prior, _resolution(surface, graph))
    sides = _best_sides(sample, propose(surface, graph, prior), graph, fit_sides)
    if sides is None:
        return leaf
    # One step of a long staircase gains nothing until the others are split as well.
    patience = math.inf if graph.shows_jump(sample.y, sides.is_high) else _PATIENCE
    if sides.log_evidence - graph.cost(sides.is_high) / 2 < needed - patience / 4:
        return leaf
    sides, gate, preference = _draw_boundary(surface, sides, fit_sides)
    if (gate.is_high != sides.is_high).any() or not _is_boundary(gate, graph, preference):
        return leaf
    # The gate measures each point's likelihood from its preferred side, not from its given one.
    labelling = gate.log_evidence + np.abs(preference)[(preference > 0) != gate.is_high].sum()
    log_odds = sides.log_evidence + labelling - needed
    if log_odds < -patience:
        return leaf

    low, high = (grow(side.sample, prior, side, depth + 1) for side in (sides.low, sides.high))
    log_odds += np.logaddexp(0, [low.split_log_odds, high.split_log_odds]).sum()
    if min(_clarity(preference, gate.is_high), _clarity(preference, ~gate.is_high)) < _CLEAR:
        # With no plain gap between the sides, a winding boundary is likelier the contour of a
        # smooth peak than a jump, so it pays for its shape twice.
        log_odds += min(labelling + _SIMPLE_BOUNDARY, 0.0)
    return Node(surface, Split(gate, low, high), log_odds) if log_odds > -NEGLIGIBLE else leaf


def _draw_boundary(whole: Surface, sides: _Sides, fit_sides: _Fitter) -> tuple[_Sides, Gate, Array]:
    """Fit the gate, which has the last word on points that could be on either side."""
    sample, preference = whole.sample, sides.preference(whole.sample)
    gate = fit_gate(sample.X, preference, whole.lengthscale)
    if gate.is_high.all() or not gate.is_high.any() or (gate.is_high == sides.is_high).all():
        return sides, gate, preference
    moved = fit_sides(gate.is_high, sides)
    foreseen = preference @ (1.0 * gate.is_high - sides.is_high)
    if moved.log_evidence - sides.log_evidence > foreseen - _MISJUDGED:
        return moved, gate, preference
    # Judging points one at a time fails where a side still holds a jump of its own.
    sign = np.where(sides.is_high, 1, -1)
    return sides, fit_gate(sample.X, sign * np.inf, whole.lengthscale), sign * np.abs(preference)


def _clarity(preference: Array, members: Array) -> float:
    return float(np.median(np.abs(preference[members])))


def _is_boundary(gate: Gate, graph: Graph, preference: Array) -> bool:
    """Whether the sides are apart in place or in value. The tail of skewed noise is neither."""
    share = gate.is_high.mean()
    foreseen = log_ndtr(np.where(gate.is_high, gate.left_out, -gate.left_out)).mean()
    return (
        foreseen > -0.6 * entr([share, 1 - share]).sum()
        or graph.mixing(gate.is_high) < 0.5
        or _clarity(preference, gate.is_high == (share < 0.5)) > _CLEAR
    )


def _best_sides(
    sample: Sample, proposals: list[Array], graph: Graph, fit_sides: _Fitter
) -> _Sides | None:
    """Refine each proposal by moving points to the side that predicts them, and keep the best."""
    found: dict[bytes, _Sides] = {}
    for is_high in proposals:
        sides = None
        for _ in range(4):
            if is_high.tobytes() in found or is_high.all() or not is_high.any():
                break
            found[is_high.tobytes()] = sides = fit_sides(is_high, sides)
            is_high = graph.relabel(sides.preference(sample), is_high)
    return max(found.values(), key=lambda s: s.log_evidence - graph.cost(s.is_high), default=None)


def _resolution(whole: Surface, graph: Graph) -> float:
    """The least noise that sides may claim while they compete with the whole.

    With less than the whole can have, any tight cluster would earn a split. With less than the
    responses' rounding, so would any scattered points that happen to be equal.
    """
    y = whole.sample.y
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    tied = counts[which] > 1
    if not tied.any() or (y[graph.links[tied]] == y[tied, None]).mean() > 0.5:
        return whole.resolution
    rounding = 0.4 * np.quantile(np.diff(values), 0.5, method="lower")
    return max(whole.resolution, min(rounding, whole.scale * whole.noise**0.5))


def _fit_sides(
    whole: Surface, prior: Prior, resolution: float, is_high: Array, like: _Sides | None
) -> _Sides:
    starts = (None, None) if like is None else (like.low, like.high)
    low, high = (
        fit_surface(whole.sample[members], prior, whole.nu, start, resolution)
        for members, start in zip((~is_high, is_high), starts, strict=True)
    )
    return _Sides(is_high, low, high)
