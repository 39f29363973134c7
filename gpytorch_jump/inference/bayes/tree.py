"""Splits a neighbourhood into sides, and those again, as far as the evidence goes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...neighbors import Array
from .gate import Gate, fit_gate
from .proposals import Graph, propose
from .sample import Sample
from .surface import Prior, Surface, fit_surface

_SPLIT_LOG_ODDS = -2.0
# A hypothesis this many nats behind its rival is dropped.
NEGLIGIBLE = 5.0
# A split this far behind is still followed, as its sides may gain by splitting in turn.
_PATIENCE = 10.0
_MAX_DEPTH = 8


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
    is_high: Array
    low: Node
    high: Node


@dataclass(frozen=True)
class _Sides:
    is_high: Array
    low: Surface
    high: Surface

    @property
    def log_evidence(self) -> float:
        return self.low.log_evidence + self.high.log_evidence

    def preference(self, sample: Sample) -> Array:
        high = self.high.log_predictive(sample, self.is_high)
        return high - self.low.log_predictive(sample, ~self.is_high)


def grow(sample: Sample, prior: Prior) -> Node:
    return _grow(sample, prior, None, _MAX_DEPTH)


def _grow(sample: Sample, prior: Prior, like: Surface | None, depth: int) -> Node:
    rivals = []
    for nu in prior.smoothness:
        like = fit_surface(sample, prior, nu, like)
        rivals.append(like)
    surface = max(rivals, key=lambda rival: round(rival.log_evidence, 6))
    leaf = Node(surface)
    if depth == 0 or len(sample) < 4 or np.ptp(sample.y) == 0:
        return leaf
    # The second side's level could be anywhere in the responses' range.
    charge = _SPLIT_LOG_ODDS - math.log(np.ptp(sample.y))
    needed = surface.log_evidence - charge

    graph = Graph(sample.X, surface.lengthscale)
    sides = _best_sides(surface, prior, graph)
    if sides is None or sides.log_evidence - graph.cost(sides.is_high) / 2 < needed - NEGLIGIBLE:
        return leaf
    preference = sides.preference(sample)
    gate = fit_gate(sample.X, preference, prior.relevance)
    if gate.is_high.all() or not gate.is_high.any():
        return leaf
    if (gate.is_high != sides.is_high).any():
        sides = _fit_sides(surface, prior, gate.is_high, sides)
    # The gate measures each point's likelihood from its preferred side, not from its given one.
    labelling = gate.log_evidence + np.abs(preference)[(preference > 0) != sides.is_high].sum()
    if sides.log_evidence + labelling < needed - _PATIENCE:
        return leaf

    low, high = (_grow(side.sample, prior, side, depth - 1) for side in (sides.low, sides.high))
    log_odds = sides.log_evidence + labelling - needed
    log_odds += np.logaddexp(0, [low.split_log_odds, high.split_log_odds]).sum()
    if not log_odds > -NEGLIGIBLE:
        return leaf
    return Node(surface, Split(gate, sides.is_high, low, high), log_odds)


def _best_sides(surface: Surface, prior: Prior, graph: Graph) -> _Sides | None:
    """Refine each proposal by moving points to the side that predicts them, and keep the best."""
    sample, found = surface.sample, dict[bytes, _Sides]()
    for is_high in propose(surface, graph):
        sides = None
        for _ in range(4):
            if is_high.tobytes() in found or is_high.all() or not is_high.any():
                break
            found[is_high.tobytes()] = sides = _fit_sides(surface, prior, is_high, sides)
            is_high = graph.relabel(sides.preference(sample), is_high)
    return max(found.values(), key=lambda s: s.log_evidence - graph.cost(s.is_high), default=None)


def _fit_sides(whole: Surface, prior: Prior, is_high: Array, like: _Sides | None) -> _Sides:
    """Sides on the whole's terms. At a finer resolution, any tight cluster would earn a split."""
    starts = (None, None) if like is None else (like.low, like.high)
    low, high = (
        fit_surface(whole.sample[members], prior, whole.nu, start, whole.resolution)
        for members, start in zip((~is_high, is_high), starts, strict=True)
    )
    return _Sides(is_high, low, high)
