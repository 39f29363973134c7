"""Finds the sides among more rows than one exact GP can hold.

Plain jumps are sought in a spread subset, and their boundaries are then drawn through the rows that
lie nearest to them. Each side's rows are gathered into groups, whose means show any faint jump.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ....data.arrays import Array
from ....data.points import Points
from ....neighborhoods.spread import spread_groups, spread_subset
from ..solvers.side import Side, Solver
from .known_boundary import KnownBoundary
from .learned_boundary import LearnedBoundary, learn_boundary
from .node import NEGLIGIBLE, Node, Split
from .outliers import WILD, leave_out
from .pairs import Pair, evidence_to_beat
from .sites import log_odds
from .tree import grow

# A row's side is in doubt within this many standard deviations of the boundary.
_DOUBT = 2.5
# Nats by which a response must prefer a side to overrule the boundary.
_OVERRULES = 8.0
_ROUNDS, _MAX_DEPTH = 6, 3


@dataclass(frozen=True)
class Findings:
    """A tree, and for each row that it was fitted to, what is left to explain.

    Attributes:
        residuals: Left out, and in standard deviations.
        is_misplaced: Whether its response is plainly of one side, and the boundary doubts that.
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
        if split is not None and node.is_surely_split:
            redrawn, is_high = self._redrawn(node, split, rows)
            if is_high.any() and not is_high.all():
                low = self._extended(split.low, rows[~is_high], depth)
                high = self._extended(split.high, rows[is_high], depth)
                return replace(node, split=replace(redrawn, low=low, high=high))
        guide = node.whole
        if split is not None and min(split.trust) <= 0.99:
            guide = max(node.sides(), key=lambda side: len(side.points))
        if len(points) <= 1.5 * self._size:
            if (
                len(points) == len(node.whole.points)
                and (points.ids == node.whole.points.ids).all()
            ):
                return node
            return grow(points, self._solver, guide)
        groups, is_wild = self._gathered(guide, points)
        node = grow(groups, self._solver, guide)
        for each, _ in node.walk():
            each.whole.rows = points[~is_wild]
        if node.is_surely_split and depth < _MAX_DEPTH:
            return self._extended(node, rows, depth + 1)
        self._judge(node, rows[~is_wild])
        return leave_out(node, points[is_wild]) if is_wild.any() else node

    def _judge(self, node: Node, rows: Array) -> None:
        """Note each row's residual under the side that foresees it best."""
        points = self._points[rows]
        each = np.array(
            [(points.y - m) / v**0.5 for m, v in (s.foresee(points) for s in node.sides())]
        )
        self._residuals[rows] = each[np.abs(each).argmin(0), np.arange(len(rows))]

    def _gathered(self, guide: Side, points: Points) -> tuple[Points, Array]:
        """The points in groups, and which were left out as wild.

        A group's mean response is not the function at its mean input. So the groups average the
        residuals from a guide that knows the curvature, and the guide's value is added back.
        """
        mean, variance = guide.predict(points)
        residual = points.y - mean
        stands_out = residual**2 > WILD**2 * variance + (2 * points.step) ** 2
        is_wild, places = np.zeros(len(points), bool), points.X * _relevance(guide)
        if stands_out.sum() > self._size // 4:
            # Too many to keep apart. Those with no neighbour like them are wild, and the rest are
            # detail, for a finer neighbourhood.
            nearest = cKDTree(places).query(places[stands_out], 5)[1]
            is_wild[stands_out] = stands_out[nearest].sum(1) < 4
            stands_out[:] = False
        group = np.empty(len(points), int)
        plain = ~stands_out & ~is_wild
        group[plain] = spread_groups(places[plain], self._size)
        group[stands_out] = group[plain].max(initial=-1) + 1 + np.arange(stands_out.sum())
        groups = points[~is_wild].grouped(group[~is_wild], residual[~is_wild])
        y = groups.y + guide.predict(groups)[0]
        # Equal responses must stay exactly equal.
        is_flat = np.ptp(points.y[plain]) == 0 if plain.any() else False
        y[: len(y) - stands_out.sum()] = (
            points.y[plain][0] if is_flat else y[: len(y) - stands_out.sum()]
        )
        y[len(y) - stands_out.sum() :] = points.y[stands_out]
        return replace(groups, y=y, scatter=groups.scatter * (not is_flat), step=0.0), is_wild

    def _redrawn(self, node: Node, split: Split, rows: Array) -> tuple[Split, Array]:
        """The split with its boundary drawn through the rows nearest to it, and each row's side."""
        points, boundary = self._points[rows], split.boundary
        assert isinstance(boundary, LearnedBoundary)
        preference = split.high.log_density(points) - split.low.log_density(points)
        z, places = boundary.z(points.X), points.X / boundary.lengthscale
        anchors = spread_subset(places, self._subset_size // 4)
        room, chosen = self._subset_size - len(anchors), np.empty(0, int)
        for _ in range(_ROUNDS):
            odds = preference + log_odds(z).clip(-_OVERRULES, _OVERRULES)
            margin = np.where(odds > 0, z, -z)
            doubtful = np.flatnonzero(margin < _DOUBT)
            new = np.setdiff1d(doubtful, chosen)
            is_faint = len(doubtful) > room and np.median(np.abs(preference[doubtful])) < 2
            if not (margin[new] < 1.0).any() or is_faint:
                break
            kept = chosen[np.argsort(margin[chosen], kind="stable")[: room // 2]]
            kept = kept[margin[kept] < 2 * _DOUBT]
            new = np.setdiff1d(doubtful, kept)
            if len(new) > room - len(kept):
                urgent = new[
                    np.argsort(margin[new], kind="stable")[: max(len(new) // 2, room - len(kept))]
                ]
                new = urgent[spread_subset(places[urgent], room - len(kept))]
            chosen = np.union1d(anchors, np.r_[kept, new])
            # Where the boundary was sure, the rows that it no longer sees made it so.
            given = np.where(margin > _DOUBT, odds, preference)[chosen]
            boundary = learn_boundary(
                points.X[chosen], given, node.whole.prior.lengthscale, boundary
            )
            if boundary.is_high.all() or not boundary.is_high.any():
                break
            split = replace(
                split, boundary=boundary, points=points[chosen], is_high=boundary.is_high
            )
            z = boundary.z(points.X)
        is_high = preference + log_odds(z).clip(-_OVERRULES, _OVERRULES) > 0
        self._is_misplaced[rows] |= (np.abs(preference) > NEGLIGIBLE) & (
            np.where(is_high, z, -z) < 0.3
        )
        return split, is_high

    def _split_at(self, boundary: KnownBoundary, is_high: Array, relevance: Array) -> Node:
        """The tree of rows whose sides a user's boundary has settled."""
        rows = np.arange(len(is_high))
        if is_high.all() or not is_high.any():
            return self._unsplit(rows, relevance)
        low, high = (self._unsplit(rows[members], relevance) for members in (~is_high, is_high))
        near = np.union1d(
            *(
                side[np.argsort(np.abs(boundary.z(self._points.X[side])))[: self._size]]
                for side in (rows[is_high], rows[~is_high])
            )
        )
        split = Split(boundary, self._points[near], is_high[near], low, high)
        if len(rows) > self._size:
            # With so many rows, a split that is not needed costs next to nothing.
            return Node(low.whole, split, math.inf)
        whole = self._solver.fit(self._points)
        odds = Pair(is_high, low.whole, high.whole).log_evidence - evidence_to_beat(whole)
        return Node(whole, split, odds) if odds > -NEGLIGIBLE else Node(whole)

    def _unsplit(self, rows: Array, relevance: Array) -> Node:
        points = self._points[rows]
        side = self._solver.fit(points[spread_subset(points.X * relevance, self._size)])
        if len(points) <= self._size:
            return Node(side)
        groups, is_wild = self._gathered(side, points)
        node = Node(self._solver.fit(groups, side))
        node.whole.rows = points[~is_wild]
        self._judge(node, rows[~is_wild])
        return leave_out(node, points[is_wild]) if is_wild.any() else node


def _relevance(side: Side) -> Array:
    """Coarse, so that rounding in the lengthscales cannot reorder the ties on a grid."""
    lengthscale = side.prior.lengthscale
    return 2 ** np.round(np.log2(lengthscale.min() / lengthscale).clip(-3, 0))
