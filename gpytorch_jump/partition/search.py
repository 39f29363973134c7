"""Greedy search for the tree: a node is split where the Bayes factor favours two sides."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import entr, expit, log_ndtr

from .. import priors
from ..data.points import Array, Points
from ..gp.classifier import ProbitGP, learn_boundary, log_odds
from ..gp.exact import Side, Solver, log_density
from .outliers import leave_out, mingled_ties, scattered_evidence
from .pairs import (
    Fitter,
    Pair,
    across_the_steepest,
    best_pair,
    evidence_to_beat,
    is_an_offset,
    is_one_place,
    level_shift,
    pair_fitter,
)
from .proposals import MANY_POINTS, Graph, propose
from .tree import NEGLIGIBLE, SEPARATED, Node, Split

# A split this far behind is still followed, as its sides may gain by splitting in turn.
_PATIENCE = 10.0
_MAX_DEPTH = 12
# Nats by which moving points may turn out worse than each one's own log-likelihood ratio predicted.
_MISJUDGED = 3.0
# Nats by which outliers must beat a region that has a boundary.
_SURE = 2.5
# Nats that outliers must gain, for the sides to be fitted without them.
_OUTLIER_GAIN = 4.0
# Places tell the sides apart plainly if they leave this share of a blind guess's log loss.
_PLAIN_CONFUSION = 0.06
# Sides plainly predict better if they leave this share of the whole's left-out error.
_PLAIN_GAIN = 0.8


def grow(
    points: Points, solver: Solver, like: Side | None = None, is_preliminary: bool = False
) -> Node:
    """The tree of these points.

    Args:
        like: A side to start from.
        is_preliminary: Whether its sides will be searched again, so that only plain jumps need be
            sought in them.
    """
    search = _Search(solver, is_preliminary)
    if like is None and len(points) >= MANY_POINTS and _is_plainly_in_pieces(points):
        # A careful fit of one GP would take longer than all the rest, and lose anyway.
        node = search.split(solver.fit_roughly(points), 0.0)
        if node.is_surely_split and node.split_log_odds > len(points):
            return node
    return search.grow(points, like, 0.0)


def _is_plainly_in_pieces(points: Points) -> bool:
    sizes = np.bincount(Graph(points.X, points.y, np.ones(points.X.shape[1])).pieces)
    return bool(np.sum(sizes > len(points) / 8) > 1)


@dataclass(frozen=True)
class _Search:
    """The recursion. `_explain` is where a split is accepted or refused."""

    solver: Solver
    is_preliminary: bool

    def grow(self, points: Points, like: Side | None, depth: float) -> Node:
        return self.split(self.solver.fit(points, like), depth)

    def split(self, whole: Side, depth: float) -> Node:
        points = whole.points
        if depth >= _MAX_DEPTH or len(points) < 4 or np.ptp(points.y) == 0 or not whole.varies:
            return Node(whole)
        graph = Graph(points.X, points.y, whole.prior.relevance)
        fit_pair = pair_fitter(whole, self.solver)
        if (node := self._without_ties(whole, graph, fit_pair, depth)) is not None:
            return node
        proposals = propose(whole, graph, self.solver.has_empirical_prior) + level_shift(whole)
        if depth == 0 and not any(map(graph.shows_jump, proposals)):
            proposals += across_the_steepest(whole, self.solver)
        if self.is_preliminary and depth >= 1 and not graph.has_many_pieces:
            proposals = [labels for labels in proposals if graph.shows_jump(labels)]
        # An empirical-Bayes prior gives as good a start as the whole does.
        sides = best_pair(whole, proposals, graph, fit_pair, not self.solver.has_empirical_prior)
        if sides is None or any(is_one_place(side, whole) for side in sides.by_size()):
            return Node(whole)
        if is_an_offset(sides, whole, self.solver):
            return Node(whole)
        node, rest = self._explain(whole, sides, graph, fit_pair, depth)
        # Points along a boundary can pass for a side of their own. Once the rest are split, it
        # shows: they belong to the rest's sides.
        if rest is not None and (labels := _rejoined(whole, sides, rest)) is not None:
            again = best_pair(whole, [labels], graph, fit_pair)
            if again is not None and (again.is_high != sides.is_high).any():
                other = self._explain(whole, again, graph, fit_pair, depth + 1)[0]
                return other if other.split_log_odds > 0 else node
        return node

    def _without_ties(
        self, whole: Side, graph: Graph, fit_pair: Fitter, depth: float
    ) -> Node | None:
        """The tree that first takes out a point mass, if its rows mingle with the others."""
        if (ties := mingled_ties(whole, graph)) is None:
            return None
        points, sides = whole.points, fit_pair(ties.is_tied, None)
        log_odds = sides.log_evidence + ties.log_evidence - evidence_to_beat(whole)
        if log_odds < 0:
            return None
        low = self.grow(points[~ties.is_high], sides.low, depth + 0.4)
        high = Node(self.solver.fit(points[ties.is_high]))
        tie = float(high.whole.points.y[0]) if ties.mingle else None
        split = Split(ties.boundary, points, ties.is_high, low, high, tie=tie)
        return Node(whole, split, log_odds + ties.mingle * _gain(low, sides.low))

    def _explain(
        self, whole: Side, sides: Pair, graph: Graph, fit_pair: Fitter, depth: float
    ) -> tuple[Node, Node | None]:
        """Accept these sides as regions, or the smaller as outliers, or neither.

            log odds = log p(y | labels) + log p(labels) + prior log odds − log p(y | one GP)

        The first term is each side's Laplace evidence, and the second is EP's evidence for the
        boundary. What the sides gain by splitting in turn is added.

        Returns:
            The node, and the larger side's node if that was searched.
        """
        points, few_are_high = whole.points, sides.is_high.mean() < 0.5
        needed = evidence_to_beat(whole) - priors.SPLIT_LOG_ODDS
        as_outliers = sides.log_evidence + scattered_evidence(sides, graph) - needed
        drawn, boundary, as_region = _as_regions(whole, sides, graph, fit_pair, needed)
        if as_outliers > max(as_region + _SURE * (drawn is sides), _OUTLIER_GAIN):
            few, many = sides.by_size()
            rest = self.grow(many.points, many, depth + 0.4)
            return leave_out(rest, few.points), rest
        if boundary is None:
            return Node(whole), None

        low, high = Node(drawn.low), Node(drawn.high)
        if are_apart(boundary, drawn.log_ratio(points)) or graph.has_many_pieces:
            low, high = (self.grow(c.whole.points, c.whole, depth + 1) for c in (low, high))
        region_probability = [1.0, 1.0]
        if drawn is sides and as_outliers > -NEGLIGIBLE:
            region_probability[int(few_are_high)] = expit(as_region - as_outliers)
            as_region = np.logaddexp(as_region, as_outliers)
        log_odds = as_region + _gain(low, drawn.low) + _gain(high, drawn.high)
        for side in (low.whole, high.whole):
            # The sides may only have found better hyperparameters, which would serve the whole too.
            if log_odds > 0 and side.on(points).log_likelihood > whole.log_likelihood - _PATIENCE:
                rival = self.solver.fit_part(points, side, side, 0.0)
                if (gain := rival.log_evidence - whole.log_evidence) > 1:
                    whole, log_odds = rival, log_odds - gain
        if log_odds < -NEGLIGIBLE:
            return Node(whole), None
        split = Split(
            boundary,
            points,
            boundary.is_high,
            low,
            high,
            (region_probability[0], region_probability[1]),
        )
        split = replace(split, ambiguity=ambiguity(split, whole))
        # A frozen GP that suits the data badly gains from any cut, so only a plain jump counts.
        is_frozen = whole.effective_parameters is None and split.ambiguity > 0
        if is_frozen or (split.ambiguity > 0.5 and log_odds < priors.AMBIGUOUS_SPLIT_LOG_ODDS):
            return Node(whole), None
        return Node(whole, split, log_odds), low if few_are_high else high


def _gain(node: Node, side: Side) -> float:
    """The nats that a side gains by splitting in turn, over its fit as one of a pair."""
    refit = max(node.whole.log_evidence - side.log_evidence, 0.0)
    return float(np.logaddexp(0, node.split_log_odds + refit * (node.split_log_odds > 0)))


def _rejoined(whole: Side, sides: Pair, rest: Node) -> Array | None:
    """Labels for all the points from the larger side's own split, if that suits the smaller too."""
    few, split = sides.by_size()[0], rest.split
    if split is None or rest.split_log_odds < NEGLIGIBLE or len(few.points) > len(whole.points) / 4:
        return None
    alone = log_density(few.points.y, *few.predict(few.points))
    if len(few.points) < 2 or np.median(rest.log_density(few.points) - alone) < -2:
        return None
    log_ratio = split.log_ratio(whole.points)
    return log_ratio + log_odds(split.boundary.z(whole.points.X)).clip(-4, 4) > 0


def _as_regions(
    whole: Side, sides: Pair, graph: Graph, fit_pair: Fitter, needed: float
) -> tuple[Pair, ProbitGP | None, float]:
    """The sides that a boundary makes of these, that boundary, and the log odds of the split."""
    # One step of a long staircase gains nothing until the others are split as well.
    patience = math.inf if graph.shows_jump(sides.is_high) else _PATIENCE
    if sides.log_evidence - graph.cost(sides.is_high) / 2 < needed - patience / 4:
        return sides, None, -math.inf
    sides, boundary, log_ratio = _draw_boundary(whole, sides, graph, fit_pair)
    is_high = boundary.is_high
    if (is_high != sides.is_high).any():
        return sides, None, -math.inf
    # The boundary measures each point's likelihood from its preferred side, not from its given one.
    labelling = boundary.log_evidence + np.abs(log_ratio)[(log_ratio > 0) != is_high].sum()
    log_odds = sides.log_evidence + labelling - needed
    if log_odds < -patience:
        return sides, None, -math.inf
    return sides, boundary, log_odds


def _draw_boundary(
    whole: Side, sides: Pair, graph: Graph, fit_pair: Fitter
) -> tuple[Pair, ProbitGP, Array]:
    """Fit the boundary, which has the last word on points that could be on either side."""
    points, log_ratio = whole.points, sides.log_ratio(whole.points)
    boundary = learn_boundary(points.X, log_ratio, whole.prior.lengthscale)
    if (
        boundary.is_high.all()
        or not boundary.is_high.any()
        or (boundary.is_high == sides.is_high).all()
    ):
        return sides, boundary, log_ratio
    if (
        not graph.leaves_jumps(sides.is_high)
        or (graph.mended(sides.is_high) != sides.is_high).any()
    ):
        moved = fit_pair(boundary.is_high, sides)
        predicted = log_ratio @ (1.0 * boundary.is_high - sides.is_high)
        if moved.log_evidence - sides.log_evidence > predicted - _MISJUDGED:
            return moved, boundary, log_ratio
    # Judging points one at a time fails where a side still holds a jump of its own.
    sign = np.where(sides.is_high, 1, -1)
    return (
        sides,
        learn_boundary(points.X, sign * np.inf, whole.prior.lengthscale),
        sign * np.abs(log_ratio),
    )


def separation(log_ratio: Array, is_high: Array) -> float:
    """The median absolute log-likelihood ratio, on the side where that is less."""
    return min(float(np.median(np.abs(log_ratio[members]))) for members in (is_high, ~is_high))


def _confusion(boundary: ProbitGP) -> float:
    """The log loss of each point's side, predicted from the others', over that of a blind guess."""
    share = boundary.is_high.mean()
    margin = np.where(boundary.is_high, boundary.left_out, -boundary.left_out)
    return -log_ndtr(margin).mean() / entr([share, 1 - share]).sum()


def are_apart(boundary: ProbitGP, log_ratio: Array) -> bool:
    """Whether the sides differ enough, in place or in value, to be searched for further splits."""
    return _confusion(boundary) < 0.3 or separation(log_ratio, boundary.is_high) > SEPARATED


def ambiguity(split: Split, whole: Side) -> float:
    """How little tells a split's sides apart, from 0 to 1.

    It is 0 if they are plainly apart in place or in value, or predict plainly better than the
    unsplit GP; and 1 if none of these comes close.
    """
    boundary, points = split.boundary, split.points
    assert isinstance(boundary, ProbitGP)
    in_place = np.clip(_confusion(boundary) / _PLAIN_CONFUSION - 1, 0, 1)
    if in_place == 0:
        return 0.0
    log_ratio = split.log_ratio(points)
    in_value = np.clip(2 - separation(log_ratio, split.is_high) / SEPARATED, 0, 1)
    low, high, unsplit = (s.predict(points)[0] for s in (split.low.whole, split.high.whole, whole))
    errors = np.abs(points.y - [np.where(boundary.left_out > 0, high, low), unsplit]).sum(1)
    # Among few points, a gain may be luck.
    ratio = errors[0] / (errors[1] + 1e-300) + 1 / len(points) ** 0.5
    return float(in_place * in_value * np.clip((ratio - _PLAIN_GAIN) / (1 - _PLAIN_GAIN), 0, 1))
