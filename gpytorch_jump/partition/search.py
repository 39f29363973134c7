"""The greedy search for a tree. It chooses which trees are scored, and `score` weighs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..budgets import MANY_POINTS, NEGLIGIBLE
from ..data.points import Array, Points
from ..gp.classifier import ProbitGP, log_odds
from ..gp.exact import Solver
from .candidates import (
    as_peak,
    has_two_regions,
    two_valued,
    with_boundaries,
    with_ties,
    with_unrelated_source,
)
from .leaves import Leaf, rival_leaves
from .pairs import PairSearch
from .proposals import Graph, change_in_noise, largest_gap, oriented, outliers_as_region
from .score import Candidate, Staircase, log_posterior, weighed
from .sharing import OtherRegions, on_side, with_shared_boundary
from .staircases import best_segments, staircase
from .tree import Node

_MAX_DEPTH = 12

Rival = Candidate | Staircase


def grow(
    points: Points,
    solver: Solver,
    warm_start: Leaf | None = None,
    is_preliminary: bool = False,
    other_regions: OtherRegions = (),
) -> Node:
    """The tree of these points.

    Args:
        warm_start: A leaf whose hyperparameters and outliers start the fit.
        is_preliminary: Whether its sides will be searched again, so that only well-separated
            regions need be sought in them.
        other_regions: The regions of other outcomes or of the labels, whose boundaries a split
            may share.
    """
    search = _Search(solver, is_preliminary, other_regions)
    if warm_start is None and len(points) >= MANY_POINTS and _has_well_separated_pieces(points):
        # Fit the unsplit GP only roughly: a full fit would dominate the cost, and lose to the
        # split.
        node = search.explained(Leaf.of(solver.fit_roughly(points)), 0)
        if node.split_log_odds > len(points):
            return node
    return search.explained(search.leaf(points, warm_start), 0)


def _has_well_separated_pieces(points: Points) -> bool:
    graph = Graph(points.X, points.filled, np.ones(points.X.shape[1]), points.censoring)
    sizes = np.bincount(graph.pieces)
    return bool(np.sum(sizes > len(points) / 8) > 1)


@dataclass(frozen=True)
class _Search:
    """The recursion: a node's leaves, then its splits, then the sides of one of those."""

    solver: Solver
    is_preliminary: bool
    other_regions: OtherRegions

    def leaf(self, points: Points, warm_start: Leaf | None) -> Leaf:
        """Fit one leaf to these points, keeping the warm start's outliers."""
        if warm_start is None:
            return Leaf.of(self.solver.fit(points))
        if warm_start.points is points:
            return Leaf(
                points,
                warm_start.is_outlier,
                self.solver.fit(warm_start.side.points, warm_start.side),
            )
        return warm_start.refitted(points, self.solver.fit)

    def explained(self, start: Leaf, depth: int) -> Node:
        """Search for rival explanations of a leaf's points, and return their node."""
        is_blank = not start.side.varies or start.points.is_all_censored
        if depth >= _MAX_DEPTH or len(start.points) < 4 or is_blank:
            return weighed([start])
        pairs = PairSearch(start, self.solver, not self.is_preliminary)
        if depth == 0 and start.points.is_two_valued and start.side.may_be_constant:
            return weighed([start], two_valued(pairs))
        leaves, splits, is_design = [start], list[Rival](), start.side.prior.design_levels == 3
        # Rows along a large jump would pass for outliers, so well-separated sides are tried first.
        if is_well_separated := any(map(pairs.graph.shows_region, pairs.proposals)):
            node = weighed(leaves, splits := self._splits(pairs, leaves, depth))
            if node.is_surely_split and not (node.splits[0].overlaps or is_design):
                return node
        leaves += (rivals := rival_leaves(start, self.solver.fit))
        if rivals[0] is not start:
            # Keep the earlier contiguous proposals, as the new outliers may be the rows that show a
            # jump.
            contiguous = [
                labels for labels in pairs.proposals if not pairs.graph.is_scattered(labels)
            ]
            pairs = PairSearch(rivals[0], self.solver, not self.is_preliminary)
            pairs.proposals += contiguous
        if rivals[0] is not start or not is_well_separated:
            splits += self._splits(pairs, leaves, depth)
        best = max(leaves, key=log_posterior)
        if not self.is_preliminary and _lead(splits, [best]) < NEGLIGIBLE:
            splits += as_peak(pairs, best)
        return weighed(leaves, _distinct([_beside_a_curvature(each, best) for each in splits]))

    def _splits(self, pairs: PairSearch, leaves: list[Leaf], depth: int) -> list[Rival]:
        """The candidate splits of ``pairs.parent``. Appends any new rival leaves to ``leaves``."""
        parent, graph, segments = pairs.parent, pairs.graph, best_segments(pairs)
        proposals = [*pairs.proposals, *outliers_as_region(parent, graph), *largest_gap(graph.y)]
        proposals += change_in_noise(parent, graph)
        if segments.numbers.any() and segments.promise > parent.log_evidence - NEGLIGIBLE:
            proposals.append(oriented(segments.numbers > segments.numbers.max() // 2, graph.y))
        ties = with_ties(pairs)
        shared = [*filter(has_two_regions, with_shared_boundary(pairs, self.other_regions))]
        # Skip new boundaries if ties or a shared one lead by far: they could only score lower.
        settling = [each for each in shared if _costs_little(each, graph)]
        candidates = ties + shared
        if _lead(ties + settling, leaves) < len(parent.points):
            for each in with_boundaries(pairs, self._chosen(pairs, proposals, depth)):
                leaves += pairs.leaves_like(each.pair)
                candidates += [each] * has_two_regions(each)
        # A shared boundary that is one of several may gain only once the others are split too.
        best = max(candidates, key=log_posterior, default=None)
        least = -2 * NEGLIGIBLE if best and best.shared and best.shared.choices > 1 else 0
        if best and (_lead([best], leaves) > least or graph.shows_region(best.pair.is_high)):
            deep = self._deepened(best, depth)
            candidates = [
                each.like(deep) if each.pair is best.pair else each for each in candidates
            ]
            if 0 < _lead([deep], leaves) < len(parent.points):
                leaves += self._refitted(max(leaves, key=log_posterior), deep)
        unrelated_sources = (
            with_unrelated_source(pairs, self.solver.unrelated_sources) if not depth else []
        )
        splits = _distinct(candidates + [self._deepened(each, depth) for each in unrelated_sources])
        if segments.numbers.max() > 1 and segments.promise > max(
            map(log_posterior, leaves + splits)
        ):
            splits.append(staircase(pairs, segments))
        return splits

    def _refitted(self, leaf: Leaf, candidate: Candidate) -> list[Leaf]:
        """Refit the parent from each side's hyperparameters, which may alone explain the gain."""
        points = leaf.side.points
        least = min(leaf.side.log_likelihood - 2 * NEGLIGIBLE, leaf.side.log_evidence)
        sides = (child.unsplit for child in candidate.children)
        return [
            Leaf(leaf.points, leaf.is_outlier, self.solver.fit_part(points, side, side, 0.0))
            for side in sides
            if side.on(points).log_likelihood > least
        ]

    def _chosen(self, pairs: PairSearch, proposals: list[Array], depth: int) -> list[Array]:
        """The proposed labellings that are worth fitting."""
        graph = pairs.graph
        if depth == 0 and not any(map(graph.shows_jump, proposals)):
            proposals = proposals + pairs.across_the_steepest()
        if pairs.parent.side.effective_parameters is None:
            # A frozen GP that fits badly gains from any cut, so require well-separated sides.
            proposals = list(filter(graph.shows_region, filter(graph.is_intact, proposals)))
        if self.is_preliminary and depth and not graph.has_many_pieces:
            proposals = list(filter(graph.shows_jump, proposals))
        return proposals

    def _deepened(self, candidate: Candidate, depth: int) -> Candidate:
        """The candidate with both sides searched recursively, which may improve their own fits."""
        pair, children, leaves = candidate.pair, [], []
        for is_high, leaf in ((False, pair.low), (True, pair.high)):
            search = self
            if self.other_regions:
                search = replace(
                    self, other_regions=on_side(self.other_regions, candidate.split, is_high)
                )
            children.append(search.explained(self.leaf(leaf.points, leaf), depth + 1))
            side = (refit := children[-1].leaves[0]).side
            noise = side.varies * (side.learned_noise + side.known_noise) ** 0.5
            leaves.append(max(leaf, refit, key=log_posterior) if noise >= pair.resolution else leaf)
        pair = replace(pair, low=leaves[0], high=leaves[1])
        return replace(candidate, pair=pair, children=(children[0], children[1]))


def _lead(candidates: Sequence[Rival], leaves: list[Leaf]) -> float:
    return max(map(log_posterior, candidates), default=-np.inf) - max(map(log_posterior, leaves))


def _beside_a_curvature(rival: Rival, leaf: Leaf) -> Rival:
    """A step between two of an input's three levels fits as a curvature does, so it gets even odds.

    A lead of many nats shows that the sides differ in more than that, and is mostly kept.
    """
    if leaf.side.prior.design_levels != 3 or isinstance(rival, Staircase):
        return rival
    X, is_high = rival.pair.points.X, rival.pair.is_high
    if all(np.isin(column[is_high], column[~is_high]).any() for column in X.T):
        return rival
    excess = np.clip(_lead([rival], [leaf]), 0, 3 * NEGLIGIBLE)
    return replace(rival, log_odds=rival.log_odds - excess)


def _costs_little(candidate: Candidate, graph: Graph) -> bool:
    """Whether its labels cut no connected piece, and are likelier than the Ising prior says."""
    pair = candidate.pair
    cost = pair.log_evidence() - log_posterior(candidate)
    return graph.is_intact(pair.is_high) and cost < graph.cost(pair.is_high) + NEGLIGIBLE / 2


def _distinct(splits: Sequence[Rival]) -> list[Rival]:
    """The splits, without any whose labelling a better one's sum over labels already counts."""
    kept: list[Rival] = []
    for each in sorted(splits, key=log_posterior, reverse=True):
        kept += [each] * (not any(_covers(better, each) for better in kept))
    return kept


def _covers(better: Rival, other: Rival) -> bool:
    if isinstance(better, Staircase) or isinstance(other, Staircase):
        return type(better) is type(other)
    assert isinstance(better.boundary, ProbitGP)
    own = better.shared.with_own(better.log_ratio) if better.shared else better.log_ratio
    certainty = np.abs(own + log_odds(better.boundary.left_out))[: len(better.log_ratio)]
    differs = other.pair.is_high != better.pair.is_high
    distance = min(certainty[differs].sum(), certainty[~differs].sum())
    # A plateau and the same rows as scattered ties differ only in the boundary's probit noise.
    return better.tie in (None, other.tie) and distance < NEGLIGIBLE
