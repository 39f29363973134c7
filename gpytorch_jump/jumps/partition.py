"""A neighbourhood's tree, read as a map: which side each place and each reading is on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..data.arrays import Array
from ..data.points import Points
from ..gp.exact import Side, Solver
from ..inference.bayes.predict.tree import Tree
from ..inference.bayes.search.gathering import gather
from ..neighborhoods.spread import spread_subset
from .gap import Gap
from .splits import high_log_odds, mingles

# The most points of a side that is fitted again.
_REFITTED = 256
# Nats by which a reading must prefer a side to overrule the boundary.
_OVERRULES = 8.0


class Partition:
    """``nodes`` are all of the tree's. A *leaf* is the number of one with no likely split."""

    def __init__(self, tree: Tree, points: Points, solver: Solver) -> None:
        self.points, self.solver = points, solver
        self.nodes = list(_descendants(tree))
        self._numbers = {id(node): number for number, node in enumerate(self.nodes)}
        self._ties = [
            n.split.tie for n, _ in tree.node.walk() if n.split and n.split.tie is not None
        ]
        self._sides: dict[int, Side] = {}

    def children(self, node: int) -> list[int]:
        return [self._numbers[id(_past_ties(child))] for child in self.nodes[node].children]

    def is_split(self, node: int) -> bool:
        return self.nodes[node].node.split_log_odds > 0

    def ancestry(self, node: int) -> list[int]:
        """From the root down to the node."""
        parents = [above for above in range(node) if node in self.children(above)]
        return [*self.ancestry(parents[0]), node] if parents else [node]

    def fork(self, first: int, second: int) -> int:
        """The node whose boundary parts two leaves."""
        return max(set(self.ancestry(first)) & set(self.ancestry(second)))

    def leaves_at(self, X: Array, node: int = 0) -> Array:
        """Each place's likeliest leaf, given that it is under this node."""
        leaves = np.full(len(X), node)
        if self.is_split(node) and len(X):
            is_high = high_log_odds(self.nodes[node], X) > 0
            for child, members in zip(self.children(node), (~is_high, is_high), strict=True):
                leaves[members] = self.leaves_at(X[members], child)
        return leaves

    def leaves_of(self, points: Points, node: int = 0) -> Array:
        """Each reading's likeliest leaf, by its place and its response."""
        leaves = np.full(len(points), node)
        if self.is_split(node) and len(points):
            is_high = self._is_high(node, points)
            for child, members in zip(self.children(node), (~is_high, is_high), strict=True):
                leaves[members] = self.leaves_of(points[members], child)
        return leaves

    def side(self, leaf: int) -> Side:
        """The leaf's GP. Where sides mingle, it is fitted again to all the readings in its place.

        The search sorts such readings by their responses, which makes a gap where there is none.
        """
        if leaf not in self._sides:
            side, line = self.nodes[leaf].node.whole, self.ancestry(leaf)
            if any(mingles(self.nodes[node]) for node in line[:-1]):
                points = self.tame
                for node, child in pairwise(line):
                    wanted = child == self.children(node)[1]
                    points = points[self._is_high(node, points) == wanted] if points else points
                side = self._fitted(points) if points else side
            self._sides[leaf] = side
        return self._sides[leaf]

    @cached_property
    def tame(self) -> Points:
        """The points, less outliers and mingled ties."""
        wild = [side.outliers.ids for side in self.nodes[0].node.sides() if side.outliers]
        is_wild = np.isin(self.points.ids, np.concatenate([[-1], *wild]))
        return self.points[~is_wild & ~np.isin(self.points.y, self._ties)]

    @cached_property
    def resolution(self) -> float:
        """The least gap that counts. Far below any side's own variation, a fading tail looks like
        a staircase.
        """
        return max(side.resolution for side in self.nodes[0].node.sides())

    def gap(self, first: Side, second: Side, X: Array) -> Gap:
        return Gap.between(first, second, X).blurred(self.resolution)

    def _is_high(self, node: int, points: Points) -> Array:
        split = self.nodes[node].node.split
        assert split is not None
        odds = high_log_odds(self.nodes[node], points.X)
        if mingles(self.nodes[node]):
            return odds > 0
        own = split.points.places_of(points.ids)
        in_doubt = (np.abs(odds) < _OVERRULES) & (own < 0)
        if in_doubt.any():
            doubtful = points[in_doubt]
            odds[in_doubt] += split.high.log_density(doubtful) - split.low.log_density(doubtful)
        return np.where(own < 0, odds > 0, split.is_high[own])

    def _fitted(self, points: Points) -> Side:
        solver = self.solver.unwarped()
        if len(points) <= _REFITTED:
            return solver.fit(points)
        # Repeats may agree far better than neighbours do, which would pass for endless detail.
        subset = points[spread_subset(points.X, _REFITTED)]
        none = np.zeros(len(subset))
        guide = solver.fit(replace(subset, count=none + 1, scatter=none, freedom=none))
        return solver.fit(gather(points, guide, _REFITTED)[0], guide)


def _past_ties(tree: Tree) -> Tree:
    """The tree of the rows that are no mingled ties."""
    split = tree.node.split
    return tree if split is None or split.tie is None else _past_ties(tree.children[0])


def _descendants(tree: Tree) -> Iterator[Tree]:
    yield (tree := _past_ties(tree))
    for child in tree.children:
        yield from _descendants(child)
