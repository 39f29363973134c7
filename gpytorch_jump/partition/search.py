"""The search for a tree. It only chooses which trees are scored, and `score` weighs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..budgets import MANY_POINTS, NEGLIGIBLE
from ..data.points import Array, Points
from ..gp.classifier import log_odds
from ..gp.exact import Solver
from .candidates import has_two_regions, with_a_stranger, with_boundaries, with_ties
from .leaves import Leaf, rival_leaves
from .pairs import PairSearch
from .proposals import Graph, largest_gap, oriented, strays_as_region
from .score import Candidate, Staircase, log_posterior, weighed
from .sharing import Witnesses, on_side, with_witnesses
from .staircases import best_treads, staircase
from .tree import Node

_MAX_DEPTH = 12

Rival = Candidate | Staircase


def grow(
    points: Points,
    solver: Solver,
    like: Leaf | None = None,
    is_preliminary: bool = False,
    witnesses: Witnesses = (),
) -> Node:
    """The tree of these points.

    Args:
        like: A side for a warm start.
        is_preliminary: Whether its sides will be searched again, so that only well-separated
            regions need be sought in them.
        witnesses: Those whose boundaries it may share.
    """
    search = _Search(solver, is_preliminary, witnesses)
    if like is None and len(points) >= MANY_POINTS and _is_plainly_in_pieces(points):
        # A careful fit of one GP would take longer than all the rest, and lose anyway.
        node = search.explained(Leaf.of(solver.fit_roughly(points)), 0)
        if node.split_log_odds > len(points):
            return node
    return search.explained(search.leaf(points, like), 0)


def _is_plainly_in_pieces(points: Points) -> bool:
    graph = Graph(points.X, points.filled, np.ones(points.X.shape[1]), points.censoring)
    sizes = np.bincount(graph.pieces)
    return bool(np.sum(sizes > len(points) / 8) > 1)


@dataclass(frozen=True)
class _Search:
    """The recursion: a node's leaves, then its splits, then the sides of one of those."""

    solver: Solver
    is_preliminary: bool
    witnesses: Witnesses

    def leaf(self, points: Points, like: Leaf | None) -> Leaf:
        """One side for these points, which keeps the strays of the one like it."""
        if like is None:
            return Leaf.of(self.solver.fit(points))
        if like.points is points:
            return Leaf(points, like.is_stray, self.solver.fit(like.side.points, like.side))
        return like.refitted(points, self.solver.fit)

    def explained(self, start: Leaf, depth: int) -> Node:
        """The node of a leaf's points."""
        is_blank = not start.side.varies or start.points.is_all_censored
        if depth >= _MAX_DEPTH or len(start.points) < 4 or is_blank:
            return weighed([start])
        pairs, leaves, splits = PairSearch(start, self.solver), [start], list[Rival]()
        # Rows along a large jump would pass for strays, so well-separated sides are tried first.
        if is_plain := any(map(pairs.graph.shows_region, pairs.proposals)):
            node = weighed(leaves, splits := self._splits(pairs, leaves, depth))
            if node.is_surely_split and not node.splits[0].overlaps:
                return node
        leaves += (rivals := rival_leaves(start, self.solver.fit))
        if rivals[0] is not start:
            # The strays may be the very rows that show a jump.
            plain = [labels for labels in pairs.proposals if not pairs.graph.is_scattered(labels)]
            pairs = PairSearch(rivals[0], self.solver)
            pairs.proposals += plain
        if rivals[0] is not start or not is_plain:
            splits += self._splits(pairs, leaves, depth)
        return weighed(leaves, _distinct(splits))

    def _splits(self, pairs: PairSearch, leaves: list[Leaf], depth: int) -> list[Rival]:
        """Those of the pairs' parent. The further leaves that they suggest are added to these."""
        parent, graph, treads = pairs.parent, pairs.graph, best_treads(pairs)
        proposals = [*pairs.proposals, *strays_as_region(parent, graph), *largest_gap(graph.y)]
        if treads.numbers.any() and treads.promise > parent.log_evidence - NEGLIGIBLE:
            proposals.append(oriented(treads.numbers > treads.numbers.max() // 2, graph.y))
        ties = with_ties(pairs)
        shared = [*filter(has_two_regions, with_witnesses(pairs, self.witnesses))]
        # Where a witness's boundary separates the sides, a new boundary could only score lower.
        settling = [each for each in shared if _costs_little(each, graph)]
        candidates = ties + shared
        if _lead(ties + settling, leaves) < len(parent.points):
            for each in with_boundaries(pairs, self._chosen(pairs, proposals, depth)):
                leaves += pairs.leaves_like(each.pair)
                candidates += [each] * has_two_regions(each)
        # One step of many gains nothing until the others are split as well.
        best = max(candidates, key=log_posterior, default=None)
        least = -2 * NEGLIGIBLE if best and best.shared and best.shared.choices > 1 else 0
        if best and (_lead([best], leaves) > least or graph.shows_region(best.pair.is_high)):
            deep = self._deepened(best, depth)
            candidates = [
                each.like(deep) if each.pair is best.pair else each for each in candidates
            ]
            if 0 < _lead([deep], leaves) < len(parent.points):
                leaves += self._refitted(max(leaves, key=log_posterior), deep)
        strangers = with_a_stranger(pairs, self.solver.strangers) if not depth else []
        splits = _distinct(candidates + [self._deepened(each, depth) for each in strangers])
        if treads.numbers.max() > 1 and treads.promise > max(map(log_posterior, leaves + splits)):
            splits.append(staircase(pairs, treads.numbers))
        return splits

    def _refitted(self, leaf: Leaf, candidate: Candidate) -> list[Leaf]:
        """The sides may only have found better hyperparameters, which would suit the parent too."""
        points = leaf.side.points
        least = min(leaf.side.log_likelihood - 2 * NEGLIGIBLE, leaf.side.log_evidence)
        sides = (child.unsplit for child in candidate.children)
        return [
            Leaf(leaf.points, leaf.is_stray, self.solver.fit_part(points, side, side, 0.0))
            for side in sides
            if side.on(points).log_likelihood > least
        ]

    def _chosen(self, pairs: PairSearch, proposals: list[Array], depth: int) -> list[Array]:
        """The labellings that are worth a fit."""
        graph = pairs.graph
        if depth == 0 and not any(map(graph.shows_jump, proposals)):
            proposals = proposals + pairs.across_the_steepest()
        if pairs.parent.side.effective_parameters is None:
            # A frozen GP that suits the data badly gains from any cut.
            proposals = list(filter(graph.shows_region, filter(graph.is_intact, proposals)))
        if self.is_preliminary and depth and not graph.has_many_pieces:
            proposals = list(filter(graph.shows_jump, proposals))
        return proposals

    def _deepened(self, candidate: Candidate, depth: int) -> Candidate:
        """With each side searched in turn. That may also find a better fit of the side itself."""
        pair, children, leaves = candidate.pair, [], []
        for is_high, leaf in ((False, pair.low), (True, pair.high)):
            search = self
            if self.witnesses:
                search = replace(self, witnesses=on_side(self.witnesses, candidate.split, is_high))
            children.append(search.explained(self.leaf(leaf.points, leaf), depth + 1))
            side = (refit := children[-1].leaves[0]).side
            noise = side.varies * (side.learned_noise + side.known_noise) ** 0.5
            leaves.append(max(leaf, refit, key=log_posterior) if noise >= pair.resolution else leaf)
        pair = replace(pair, low=leaves[0], high=leaves[1])
        return replace(candidate, pair=pair, children=(children[0], children[1]))


def _lead(candidates: list[Candidate], leaves: list[Leaf]) -> float:
    return max(map(log_posterior, candidates), default=-np.inf) - max(map(log_posterior, leaves))


def _costs_little(candidate: Candidate, graph: Graph) -> bool:
    """Whether its labels cut no connected piece, and are likelier than the Ising prior says."""
    pair = candidate.pair
    cost = pair.log_evidence() - log_posterior(candidate)
    return graph.is_intact(pair.is_high) and cost < graph.cost(pair.is_high) + NEGLIGIBLE / 2


def _distinct(splits: Sequence[Rival]) -> list[Rival]:
    """Less any whose labelling is already in a better one's sum over labels."""
    kept: list[Rival] = []
    for each in sorted(splits, key=log_posterior, reverse=True):
        kept += [each] * (not any(_covers(better, each) for better in kept))
    return kept


def _covers(better: Rival, other: Rival) -> bool:
    if isinstance(better, Staircase) or isinstance(other, Staircase):
        return type(better) is type(other)
    own = better.shared.with_own(better.log_ratio) if better.shared else better.log_ratio
    certainty = np.abs(own + log_odds(better.boundary.left_out))[: len(better.log_ratio)]
    differs = other.pair.is_high != better.pair.is_high
    distance = min(certainty[differs].sum(), certainty[~differs].sum())
    # Ties that a boundary sets apart are the same explanation, with another noise in the boundary.
    return better.tie in (None, other.tie) and distance < NEGLIGIBLE
