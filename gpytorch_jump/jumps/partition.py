"""A neighbourhood's tree, read as a map: which side each place and each observation is on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from ..data.points import Array, Points, to_numpy
from ..gp.classifier import log_odds
from ..gp.exact import Side, Solver
from ..neighborhoods.subsets import spread_subset
from ..partition.dense import OVERRULES, gather
from ..partition.tree import Node, Split
from .gap import Gap

# The most points of a side that is fitted again.
_REFITTED = 256
# Log odds beyond which a boundary has placed an observation.
_PLACED = 1.0
_BLOCK = 4096


class Partition:
    """A tree with its nodes numbered, less any that only take out mingled ties.

    A *leaf* is the number of a node with no likely split.
    """

    def __init__(self, tree: Node, points: Points, solver: Solver) -> None:
        self.points, self.solver = points, solver
        self.nodes = list(_descendants(tree))
        self._numbers = {id(node): number for number, node in enumerate(self.nodes)}
        self._ties = [n.split.tie for n, _ in tree.walk() if n.split and n.split.tie is not None]
        self._sides: dict[int, Side] = {}

    def children(self, node: int) -> list[int]:
        return [self._numbers[id(_past_ties(child))] for child in self.nodes[node].children]

    def split(self, node: int) -> Split:
        split = self.nodes[node].split
        assert split is not None
        return split

    def is_split(self, node: int) -> bool:
        return self.nodes[node].split_log_odds > 0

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
        """Each observation's likeliest leaf, by its place and its response."""
        leaves = np.full(len(points), node)
        if self.is_split(node) and len(points):
            is_high = self._is_high(node, points)
            for child, members in zip(self.children(node), (~is_high, is_high), strict=True):
                leaves[members] = self.leaves_of(points[members], child)
        return leaves

    def side(self, leaf: int) -> Side:
        """The leaf's GP. Where sides mingle, it is fitted again to all the observations in its
        place.

        The search sorts such observations by their responses, which makes a gap where there is
        none.
        """
        if leaf not in self._sides:
            side, line = self.nodes[leaf].whole, self.ancestry(leaf)
            if any(self.split(node).mingles for node in line[:-1]):
                points = self.inliers
                for node, child in pairwise(line):
                    wanted = child == self.children(node)[1]
                    points = points[self._is_high(node, points) == wanted] if points else points
                    points = self._placed(node, points) if points else points
                side = self._fitted(points) if points else side
            self._sides[leaf] = side
        return self._sides[leaf]

    @cached_property
    def inliers(self) -> Points:
        """The points, less outliers and mingled ties."""
        outlying = [side.outliers.ids for side in self.nodes[0].sides() if side.outliers]
        is_outlier = np.isin(self.points.ids, np.concatenate([[-1], *outlying]))
        return self.points[~is_outlier & ~np.isin(self.points.y, self._ties)]

    @cached_property
    def resolution(self) -> float:
        """The least gap that counts. Far below any side's own variation, a fading tail looks like
        a staircase.
        """
        return max(side.resolution for side in self.nodes[0].sides())

    def gap(self, first: Side, second: Side, X: Array) -> Gap:
        return Gap.between(first, second, X).widened(self.resolution)

    def _is_high(self, node: int, points: Points) -> Array:
        split, odds = self.split(node), high_log_odds(self.nodes[node], points.X)
        if split.mingles:
            return odds > 0
        own = split.points.places_of(points.ids)
        is_uncertain = (np.abs(odds) < OVERRULES) & (own < 0)
        if is_uncertain.any():
            uncertain = points[is_uncertain]
            odds[is_uncertain] += split.log_ratio(uncertain)
        return np.where(own < 0, odds > 0, split.is_high[own])

    def _placed(self, node: int, points: Points) -> Points:
        """Less the few that a mingled boundary may have misplaced, which would bend an edge."""
        is_sure = np.abs(high_log_odds(self.nodes[node], points.X)) > _PLACED
        return points[is_sure] if self.split(node).mingles and is_sure.mean() > 0.9 else points

    def _fitted(self, points: Points) -> Side:
        solver = self.solver.unwarped()
        if len(points) <= _REFITTED:
            return solver.fit(points)
        # Repeats may agree far better than neighbours do, which would pass for endless detail.
        subset = points[spread_subset(points.X, _REFITTED)]
        none = np.zeros(len(subset))
        guide = solver.fit(replace(subset, count=none + 1, scatter=none, freedom=none))
        return solver.fit(gather(points, guide, _REFITTED)[0], guide)


def _past_ties(tree: Node) -> Node:
    """The tree of the rows that are no mingled ties."""
    split = tree.split
    return tree if split is None or split.tie is None else _past_ties(tree.children[0])


def _descendants(tree: Node) -> Iterator[Node]:
    yield (tree := _past_ties(tree))
    for child in tree.children:
        yield from _descendants(child)


def high_log_odds(node: Node, X: Array) -> Array:
    """Of the high side of the node's boundary, as predictions take them."""
    split = node.split
    assert split is not None
    if split.mingles:
        # Where sides mingle, an observation does not settle the side of its own place.
        return log_odds(split.boundary.z(X))
    blocks = torch.from_numpy(X).unsqueeze(1).split(_BLOCK)
    sides = (split.gate.at(block, None).log_probabilities for block in blocks)
    return to_numpy(torch.cat([high - low for low, high in sides]))[:, 0]


@torch.inference_mode(False)
@torch.enable_grad()
def tangents(tree: Node, X: Array) -> tuple[Array, Array]:
    """For points near the tree's first boundary: their signed distances, and its normals."""
    assert tree.split is not None
    points = torch.tensor(X, requires_grad=True)
    mean = tree.split.boundary.latent(points.unsqueeze(1)).mean[:, 0]
    slope = to_numpy(torch.autograd.grad(mean.sum(), points)[0]) if mean.requires_grad else 0 * X
    length = np.linalg.norm(np.nan_to_num(slope), axis=1) + 1e-30
    return to_numpy(mean) / length, np.nan_to_num(slope) / length[:, None]
