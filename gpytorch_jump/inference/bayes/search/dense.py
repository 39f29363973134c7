"""Finds the sides among more rows than one exact GP can hold.

Plain jumps are sought in a spread subset, and their boundaries are then drawn through the rows
nearest to them. Each side's rows are gathered into groups, whose means show any faint jump.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import Side, Solver
from ....neighborhoods.spread import spread_subset
from .gathering import gather
from .known_boundary import KnownBoundary
from .node import NEGLIGIBLE, Node, Split
from .outliers import leave_out
from .pairs import Pair, evidence_to_beat
from .redrawing import redraw
from .tree import grow

_MAX_DEPTH = 3
# Gathering pays only with this many times more rows than groups.
_GATHERED = 1.5


@dataclass(frozen=True)
class Findings:
    """A tree, and for each row that it was fitted to, what is left to explain.

    Attributes:
        residuals: Left out, and in standard deviations.
        is_misplaced: Whether a boundary doubts its plain side, or its group blurs the surface.
    """

    node: Node
    residuals: Array
    is_misplaced: Array


class DenseSearch:
    """``size`` is the most points that a side's GP may have."""

    def __init__(self, solver: Solver, size: int, points: Points) -> None:
        self._solver, self._size, self._points = solver, size, points
        self._subset_size = max(size // 2, 256)
        self._residuals, self._is_misplaced = np.zeros(len(points)), np.zeros(len(points), bool)

    def run(self, relevance: Array, known: tuple[KnownBoundary, Array] | None) -> Findings:
        points, rows = self._points, np.arange(len(self._points))
        if known is not None:
            node = self._split_at(*known, relevance)
        elif len(points) <= self._size:
            node = grow(points, self._solver)
        else:
            subset = spread_subset(points.X * relevance, self._subset_size)
            node = self._extended(grow(points[subset], self._solver), rows, 0)
        return Findings(node, self._residuals, self._is_misplaced)

    def _extended(self, node: Node, rows: Array, depth: int) -> Node:
        """A tree like this one, which has seen all these rows."""
        points, split = self._points[rows], node.split
        if split is not None and split.tie is not None and node.split_log_odds > 0:
            low = self._extended(split.low, rows[points.y != split.tie], depth)
            return replace(node, split=replace(split, low=low))
        if split is not None and node.is_surely_split:
            hint = node.whole.prior.lengthscale
            redrawn, is_high, is_misplaced = redraw(split, points, hint, self._subset_size)
            self._is_misplaced[rows] |= is_misplaced
            if is_high.any() and not is_high.all():
                low = self._extended(split.low, rows[~is_high], depth)
                high = self._extended(split.high, rows[is_high], depth)
                return replace(node, split=replace(redrawn, low=low, high=high, vagueness=0.0))
        guide = node.whole
        if split is not None and min(split.trust) <= 0.99:
            guide = max(node.sides(), key=lambda side: len(side.points))
        if len(points) <= _GATHERED * self._size:
            if (
                len(points) == len(node.whole.points)
                and (points.ids == node.whole.points.ids).all()
            ):
                return node
            return grow(points, self._solver, guide)
        groups, is_wild = gather(points, guide, self._size)
        node = grow(groups, self._solver, guide)
        for each, _ in node.walk():
            each.whole.rows = points[~is_wild]
        if node.is_surely_split and depth < _MAX_DEPTH:
            return self._extended(node, rows, depth + 1)
        self._judge(node, rows[~is_wild])
        return leave_out(node, points[is_wild]) if is_wild.any() else node

    def _judge(self, node: Node, rows: Array) -> None:
        """Note each row's residual under the side that foresees it best.

        Where the sides are unclear, that choice would hide a pattern. So the unsplit GP is judged.
        """
        points = self._points[rows]
        is_unclear = node.split is not None and node.split.vagueness > 0.5
        sides = [node.whole] if is_unclear else list(node.sides())
        forecasts = (side.predict(points, is_rough=True) for side in sides)
        each = np.array([(points.y - mean) / variance**0.5 for mean, variance in forecasts])
        best = np.abs(each).argmin(0)
        self._residuals[rows] = each[best, np.arange(len(rows))]
        self._is_misplaced[rows] |= np.array([_is_too_coarse(side) for side in sides])[best]

    def _split_at(self, boundary: KnownBoundary, is_high: Array, relevance: Array) -> Node:
        """The tree of rows whose sides a user's boundary has settled."""
        rows = np.arange(len(is_high))
        if is_high.all() or not is_high.any():
            return self._unsplit(rows, relevance, boundary.is_fixed)
        low, high = self.sides(is_high, relevance, keeps_outliers=boundary.is_fixed)
        near = np.union1d(
            *(
                side[np.argsort(np.abs(boundary.z(self._points.X[side])))[: self._size]]
                for side in (rows[is_high], rows[~is_high])
            )
        )
        split = Split(boundary, self._points[near], is_high[near], low, high)
        if len(rows) > self._size or boundary.is_fixed:
            # With so many rows, a split that is not needed costs next to nothing.
            return Node(low.whole, split, math.inf)
        whole = self._solver.fit(self._points)
        odds = Pair(is_high, low.whole, high.whole).log_evidence - evidence_to_beat(whole)
        return Node(whole, split, odds) if odds > -NEGLIGIBLE else Node(whole)

    def sides(self, is_high: Array, relevance: Array, keeps_outliers: bool) -> list[Node]:
        """One GP for the rows of the low side, and one for those of the high side."""
        members = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        return [self._unsplit(rows, relevance, keeps_outliers) for rows in members]

    def _unsplit(self, rows: Array, relevance: Array, keeps_outliers: bool) -> Node:
        points = self._points[rows]
        side = self._solver.fit(points[spread_subset(points.X * relevance, self._size)])
        if len(points) <= self._size:
            return Node(side)
        groups, is_wild = gather(points, side, self._size, keeps_outliers)
        node = Node(self._solver.fit(groups, side))
        node.whole.rows = points[~is_wild]
        self._judge(node, rows[~is_wild])
        return leave_out(node, points[is_wild]) if is_wild.any() else node


def _is_too_coarse(side: Side) -> bool:
    """Whether its groups are too far apart to foresee each other, and noise is not the reason."""
    if len(side.points) < 32 or not side.varies or np.mean(side.points.ids < 0) < 0.2:
        return False
    between = side.predict_latent(side.latent)[1] / side.prior.scale**2 - side.noises
    return bool(np.median(between / np.maximum(side.noises, 0.01 * side.prior.signal)) > 1)
