"""Splits a neighbourhood into sides, and those again, as far as the evidence goes."""

import math

import numpy as np
from scipy.special import entr, log_ndtr

from ....data.arrays import Array
from ....data.points import Points
from ..solvers.side import Side, Solver
from .known_boundary import KnownBoundary
from .learned_boundary import LearnedBoundary, learn_boundary
from .node import NEGLIGIBLE, Node, Split
from .pairs import Fitter, Pair, best_pair, evidence_to_beat, pair_fitter
from .proposals import Graph, propose

# The prior odds of a split. The evidence already charges for its boundary and its second side.
_SPLIT_LOG_ODDS = -0.5
# A split this far behind is still followed, as its sides may gain by splitting in turn.
_PATIENCE = 10.0
_MAX_DEPTH = 8
# Nats by which a response six or so standard deviations from one side prefers the other.
_CLEAR = 7.0
# About the nats that a single straight cut costs.
_SIMPLE_BOUNDARY = 8.0
# Nats by which moving points may turn out worse than each one's own preference foresaw.
_MISJUDGED = 3.0


def split_at(boundary: KnownBoundary, points: Points, is_high: Array, solver: Solver) -> Node:
    """The tree of points whose sides a user's boundary has settled."""
    whole = solver.fit(points)
    if is_high.all() or not is_high.any():
        return Node(whole)
    low, high = (Node(solver.fit(points[members])) for members in (~is_high, is_high))
    log_odds = Pair(is_high, low.whole, high.whole).log_evidence - evidence_to_beat(whole)
    return (
        Node(whole, Split(boundary, is_high, low, high), log_odds)
        if log_odds > -NEGLIGIBLE
        else Node(whole)
    )


def grow(points: Points, solver: Solver, like: Side | None = None, depth: int = 0) -> Node:
    """The tree of these points. ``like`` is a side to start from."""
    whole = solver.fit(points, like)
    leaf = Node(whole)
    if depth == _MAX_DEPTH or len(points) < 4 or np.ptp(points.y) == 0:
        return leaf
    needed = evidence_to_beat(whole) - _SPLIT_LOG_ODDS

    graph = Graph(points.X, whole.prior.lengthscale)
    fit_pair = pair_fitter(whole, solver, graph)
    sides = best_pair(points, propose(whole, graph, solver.is_pooled), graph, fit_pair)
    if sides is None:
        return leaf
    # One step of a long staircase gains nothing until the others are split as well.
    patience = math.inf if graph.shows_jump(points.y, sides.is_high) else _PATIENCE
    if sides.log_evidence - graph.cost(sides.is_high) / 2 < needed - patience / 4:
        return leaf
    sides, boundary, preference = _draw_boundary(whole, sides, fit_pair)
    if (boundary.is_high != sides.is_high).any() or not _is_boundary(boundary, graph, preference):
        return leaf
    # The boundary measures each point's likelihood from its preferred side, not from its given one.
    labelling = (
        boundary.log_evidence + np.abs(preference)[(preference > 0) != boundary.is_high].sum()
    )
    log_odds = sides.log_evidence + labelling - needed
    if log_odds < -patience:
        return leaf

    low, high = (grow(side.points, solver, side, depth + 1) for side in (sides.low, sides.high))
    log_odds += np.logaddexp(0, [low.split_log_odds, high.split_log_odds]).sum()
    if (
        min(_clarity(preference, boundary.is_high), _clarity(preference, ~boundary.is_high))
        < _CLEAR
    ):
        # With no plain gap between the sides, a winding boundary is likelier the contour of a
        # smooth peak than a jump, so it pays for its shape twice.
        log_odds += min(labelling + _SIMPLE_BOUNDARY, 0.0)
    return (
        Node(whole, Split(boundary, boundary.is_high, low, high), log_odds)
        if log_odds > -NEGLIGIBLE
        else leaf
    )


def _draw_boundary(
    whole: Side, sides: Pair, fit_pair: Fitter
) -> tuple[Pair, LearnedBoundary, Array]:
    """Fit the boundary, which has the last word on points that could be on either side."""
    points, preference = whole.points, sides.preference(whole.points)
    boundary = learn_boundary(points.X, preference, whole.prior.lengthscale)
    if (
        boundary.is_high.all()
        or not boundary.is_high.any()
        or (boundary.is_high == sides.is_high).all()
    ):
        return sides, boundary, preference
    moved = fit_pair(boundary.is_high, sides)
    foreseen = preference @ (1.0 * boundary.is_high - sides.is_high)
    if moved.log_evidence - sides.log_evidence > foreseen - _MISJUDGED:
        return moved, boundary, preference
    # Judging points one at a time fails where a side still holds a jump of its own.
    sign = np.where(sides.is_high, 1, -1)
    return (
        sides,
        learn_boundary(points.X, sign * np.inf, whole.prior.lengthscale),
        sign * np.abs(preference),
    )


def _clarity(preference: Array, members: Array) -> float:
    return float(np.median(np.abs(preference[members])))


def _is_boundary(boundary: LearnedBoundary, graph: Graph, preference: Array) -> bool:
    """Whether the sides are apart in place or in value. The tail of skewed noise is neither."""
    share = boundary.is_high.mean()
    foreseen = log_ndtr(np.where(boundary.is_high, boundary.left_out, -boundary.left_out)).mean()
    return (
        foreseen > -0.6 * entr([share, 1 - share]).sum()
        or graph.mixing(boundary.is_high) < 0.5
        or _clarity(preference, boundary.is_high == (share < 0.5)) > _CLEAR
    )
