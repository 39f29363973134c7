"""A neighbourhood's tree, read as a map: which side each place and each observation is on."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..budgets import CHUNK_POINTS, OVERRULES, SAMPLE_ROWS
from ..data.points import Array, Points, to_numpy
from ..gp.exact import Side, Solver
from ..neighborhoods.subsets import spread_subset
from ..partition.dense import gather
from ..partition.tree import Node, Split
from .gap import Gap


class Partition:
    """A tree with its nodes numbered, less any that only take out scattered ties.

    A *leaf* is the number of a node with no likely split.
    """

    def __init__(self, tree: Node, points: Points, solver: Solver) -> None:
        self.points, self.solver = points, solver
        self.nodes: list[Node] = []
        self._children: list[list[int]] = []
        self._parents: list[int] = []
        self._ties: list[float] = []
        self._sides: dict[int, Side] = {}
        self._number(tree, -1)

    def _number(self, node: Node, parent: int) -> int:
        while (split := node.likeliest_split) is not None and split.tie is not None:
            self._ties.append(split.tie)
            node = split.low
        if node.split is not None and node.split.tie is not None:
            node = Node.certain(node.leaves[0])
        number = len(self.nodes)
        self.nodes.append(node)
        self._parents.append(parent)
        self._children.append([])
        if node.split is not None:
            self._children[number] = [self._number(each, number) for each in node.split.children]
        return number

    def children(self, node: int) -> list[int]:
        return self._children[node]

    def split(self, node: int) -> Split:
        split = self.nodes[node].split
        assert split is not None
        return split

    def is_split(self, node: int) -> bool:
        return self.nodes[node].split_log_odds > 0

    def ancestry(self, node: int) -> list[int]:
        """From the root down to the node."""
        return [] if node < 0 else [*self.ancestry(self._parents[node]), node]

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

    def leaf_probabilities(self, X: Tensor, node: int = 0) -> Iterator[tuple[int, Tensor]]:
        """Each leaf under this node, and each place's probability of it, differentiably."""
        if not self.is_split(node):
            yield node, 1 + 0 * X[:, 0]
            return
        log_odds = _high_log_odds(self.split(node), X)
        for child, sign in zip(self.children(node), (-1, 1), strict=True):
            chance = torch.sigmoid(sign * log_odds)
            yield from ((leaf, chance * own) for leaf, own in self.leaf_probabilities(X, child))

    def leaves_of(self, points: Points, node: int = 0) -> Array:
        """Each observation's likeliest leaf, by its place and its response."""
        leaves = np.full(len(points), node)
        if self.is_split(node) and len(points):
            is_high = self._is_high(node, points)
            for child, members in zip(self.children(node), (~is_high, is_high), strict=True):
                leaves[members] = self.leaves_of(points[members], child)
        return leaves

    def side(self, leaf: int) -> Side:
        """The leaf's GP. If sides overlap, it is refitted to all the inliers within its boundaries.

        The search assigns overlapping observations by their responses, which would create a false
        gap.
        """
        if leaf not in self._sides:
            side, line = self.nodes[leaf].unsplit, self.ancestry(leaf)
            if any(self.split(node).overlaps for node in line[:-1]):
                points = self.inliers
                for node, child in pairwise(line):
                    wanted = child == self.children(node)[1]
                    points = points[self._is_high(node, points) == wanted] if points else points
                side = self._fitted(points) if points else side
            elif side.prior.warp is not None and side.points.count.max() > 1:
                # Refit without the warp: a jump is a difference of means, which warping averaged
                # rows would bias.
                side = self.solver.unwarped().fit(side.points)
            self._sides[leaf] = side
        return self._sides[leaf]

    @cached_property
    def inliers(self) -> Points:
        """The points, less outliers and scattered ties."""
        leaves = self.nodes[0].likeliest_leaves()
        is_outlier = np.any([leaf.has_as_outliers(self.points) for leaf in leaves], 0)
        return self.points[~is_outlier & ~np.isin(self.points.y, self._ties)]

    @cached_property
    def resolution(self) -> float:
        """The smallest gap that counts as a jump. Below it, a decaying tail looks like steps."""
        return max(leaf.side.resolution for leaf in self.nodes[0].likeliest_leaves())

    def jump_probability(
        self, node: int, sides: tuple[Side, Side], X: Array, weights: Array
    ) -> Array:
        """The probability of a gap between two sides on a node's boundary; see `Gap.probability`.

        Two constant sides count as a gap, as their split's score has paid for it, unless they
        differ by about one rounding step.
        """
        apart = Gap.between(*sides, X).widened(self.resolution).probability(weights)
        leaves = [each.leaves[0] for each in self.split(node).children]
        if both := leaves[0].constant_probability * leaves[1].constant_probability:
            levels, errors = np.swapaxes([leaf.constants[1:3] for leaf in leaves], 0, 1)  # type: ignore[index]
            reach = np.ptp(self.split(node).points.y)
            flat = Gap(levels, errors, reach).widened(self.resolution).probability(np.ones(1))
            apart = apart + both * (flat - apart)
        first, second = (np.median(side.points.y) for side in sides)
        is_beyond_rounding = abs(second - first) > 1.5 * self.points.step
        return apart + is_beyond_rounding * self.split(node).offset_probability * (1 - apart)

    def _is_high(self, node: int, points: Points) -> Array:
        split, odds = self.split(node), high_log_odds(self.nodes[node], points.X)
        if split.overlaps:
            return odds > 0
        own = split.points.places_of(points.ids)
        is_uncertain = (np.abs(odds) < OVERRULES) & (own < 0)
        if is_uncertain.any():
            uncertain = points[is_uncertain]
            odds[is_uncertain] += split.log_ratio(uncertain)
        return np.where(own < 0, odds > 0, split.is_high[own])

    def _fitted(self, points: Points) -> Side:
        solver = self.solver.unwarped()
        if len(points) <= SAMPLE_ROWS:
            return solver.fit(points)
        # Fit the guide without replicates: if they agree far better than neighbours do, the GP
        # would take the noise for fine detail.
        subset = points[spread_subset(points.X, SAMPLE_ROWS)]
        none = np.zeros(len(subset))
        guide = solver.fit(replace(subset, count=none + 1, scatter=none, freedom=none))
        return solver.fit(gather(points, guide, SAMPLE_ROWS)[0], guide)


def high_log_odds(node: Node, X: Array) -> Array:
    """The log odds of the high side of the node's boundary at ``m x d`` points, ``m``."""
    assert node.split is not None
    return to_numpy(_high_log_odds(node.split, torch.from_numpy(X)))


def _high_log_odds(split: Split, X: Tensor) -> Tensor:
    def of_block(block: Tensor) -> Tensor:
        if not split.overlaps:
            low, high = split.gate.at(block, None).log_probabilities
            return high - low
        # Where sides overlap, a training point does not settle the side at its input, so skip the
        # gate's correction.
        latent, noise = split.boundary.latent(block), split.boundary.probit_noise
        z = latent.mean / (latent.covariance[..., 0].relu() + noise**2).sqrt()
        return log_ndtr(z) - log_ndtr(-z)

    return torch.cat(list(map(of_block, X.unsqueeze(1).split(CHUNK_POINTS))))[:, 0]


@torch.inference_mode(False)
@torch.enable_grad()
def tangents(tree: Node, X: Array) -> tuple[Array, Array]:
    """Signed distances, ``m``, and normals, ``m x d``, of the root's linearised boundary."""
    assert tree.split is not None
    points = torch.tensor(X, requires_grad=True)
    mean = tree.split.boundary.latent(points.unsqueeze(1)).mean[:, 0]
    slope = to_numpy(torch.autograd.grad(mean.sum(), points)[0]) if mean.requires_grad else 0 * X
    length = np.linalg.norm(np.nan_to_num(slope), axis=1) + 1e-30
    return to_numpy(mean) / length, np.nan_to_num(slope) / length[:, None]
