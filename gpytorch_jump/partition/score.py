"""The log posterior of a tree, as docs/method.md states it.

`partition.search` weighs its splits by this score, and `partition.dense` a user's boundary. A split
is taken as certain only if it is fixed, or if it is sure and its tree is extended to more rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from .. import priors
from ..budgets import NEGLIGIBLE
from ..data.points import Array
from ..gp.classifier import ProbitGP
from ..gp.exact import Side
from .constants import fit_constants
from .leaves import Leaf
from .pairs import Pair
from .parametric import ParametricBoundary
from .tree import Node, Shared, Split


@dataclass(frozen=True, eq=False)
class Candidate:
    """A split, with what its score needs.

    Attributes:
        pair: Its two sides, each fitted as one leaf, with no less noise than the parent could have.
        children: The explanations of the low side and of the high side.
        log_ratio, tie, shared: As in `Split`.
        log_odds: Its prior log odds against other splits, if it is of a rarer kind.
    """

    pair: Pair
    boundary: ProbitGP | ParametricBoundary
    log_ratio: Array
    children: tuple[Node, Node]
    tie: float | None = None
    shared: Shared | None = None
    log_odds: float = 0.0

    @cached_property
    def split(self) -> Split:
        pair, (_, _, constants, parallel) = self.pair, self.pair.case_probabilities(self.gain)
        offset = constants + parallel
        low, high = self.children
        # The pooled GP nests constants and parallel planes, and so predicts for those too.
        if pair.parallel is not None and parallel > 0 and offset > math.exp(-NEGLIGIBLE):
            low = _with_pooled(low, pair.low, partial(pair.parallel.at_level, False), offset)
            high = _with_pooled(high, pair.high, partial(pair.parallel.at_level, True), offset)
        known = pair.points, pair.is_high, low, high, self.log_ratio
        return Split(self.boundary, *known, self.tie, offset, self.shared)

    @property
    def temperature(self) -> float:
        """The temperature of the rivals' weights, T = 1 + `priors.CONFUSION_HEAT` · H · u.

        H is the split's confusion, and u the share of rows whose response leaves their side in
        doubt. So T exceeds 1 only if neither inputs nor responses separate the sides. The score
        overrates such labels, as they were chosen among many and the hyperparameters fitted to
        them.
        """
        if self.log_odds:
            return 1.0
        unsure = np.mean(np.abs(self.pair.log_ratio) < NEGLIGIBLE)
        return 1 + priors.CONFUSION_HEAT * self.split.confusion * float(unsure)

    def like(self, other: Self) -> Self:
        """This candidate, with the other's fits of the same two sides."""
        return replace(self, pair=other.pair, children=other.children)

    @cached_property
    def gain(self) -> float:
        """The log posterior, in nats, that the children gain over their best single leaves.

        Each child's rivals were scored with its own noise floor, so only their ratios carry over.
        """
        return sum(log_posterior(node) - log_posterior(node.leaves[0]) for node in self.children)


def _with_pooled(node: Node, leaf: Leaf, pooled: Callable[[], Side], share: float) -> Node:
    """The node, with this share of its best leaf's probability given to the pooled GP."""
    both = node.scores[0] + np.log([max(1 - share, 1e-300), share])
    leaves = [node.leaves[0], replace(leaf, pooled=pooled), *node.leaves[1:]]
    return replace(node, leaves=leaves, scores=np.r_[both, node.scores[1:]])


@dataclass(frozen=True, eq=False)
class Staircase:
    """A tree whose sides are all constants, with one noise of at least this ``resolution``.

    Attributes:
        steps: Its splits, with the root first.
    """

    steps: list[Split]
    segments: list[Leaf]
    resolution: float

    @property
    def split(self) -> Split:
        return self.steps[0]


def log_posterior(tree: Node | Leaf | Candidate | Staircase) -> float:
    """log p(tree, y), with the labels, the boundaries and the sides' GPs summed out.

        node:   Z = Σ over its leaves, splits and staircases
        leaf:   (1 − π) p(y | one side)
        split:  2π Σ_z p(z) Z(low) Z(high)

    π is the prior chance of a split, and the 2 counts its mirror image.
    """
    if isinstance(tree, Node):
        return float(np.logaddexp.reduce(tree.scores))
    unsplit = math.log1p(-priors.SPLIT_CHANCE)
    if isinstance(tree, Leaf):
        return unsplit + tree.log_evidence
    if isinstance(tree, Staircase):
        steps = sum(_labels(step) - math.log(np.ptp(step.points.y)) for step in tree.steps)
        segments = sum(unsplit + segment.outlier_evidence for segment in tree.segments)
        levels = fit_constants(
            [segment.side.points for segment in tree.segments], tree.resolution
        ).log_evidence
        return math.log(priors.CONSTANT_CHANCE) + steps + segments + levels
    return tree.log_odds + _labels(tree.split) + 2 * unsplit + tree.pair.log_evidence(tree.gain)


def _labels(split: Split) -> float:
    """log [2π Σ_z p(z) p(y | z) / p(y | the split's labels)], by EP.

    Each row's leave-one-out densities stand in for a refit of the sides at every other z. EP
    measures a row's likelihood from the side that it prefers, and not from its given one.
    """
    if isinstance(boundary := split.boundary, ParametricBoundary):
        # k parameters give n rows about 2 C(n, k) labellings (Cover 1965).
        z, count = boundary.z(split.points.X), len(boundary.nudged)
        labellings = math.log(2 * math.comb(len(z), min(count, len(z) // 2)))
        return float(log_ndtr(np.where(split.is_high, z, -z)).sum() - labellings)
    if (shared := split.shared) is not None:
        # p(z) is the boundary's posterior given its source: the joint evidence over the source's.
        own, source_ratios = split.log_ratios, shared.log_ratios[: len(split.points)]
        low, high = np.minimum(-source_ratios, 0), np.minimum(source_ratios, 0) + own
        overruled = np.sum(np.maximum(low, high) - own * split.is_high)
        chance = priors.SPLIT_CHANCE * priors.SHARED_ODDS / shared.choices
        return math.log(chance) + boundary.log_evidence + overruled - shared.log_evidence
    overruled = np.abs(split.log_ratios[(split.log_ratios > 0) != split.is_high]).sum()
    labels = math.log(2 * priors.SPLIT_CHANCE) + boundary.log_evidence + overruled
    if split.tie is not None:
        return labels + priors.OVERLAPPING_TIES_LOG_ODDS
    return labels - math.log(boundary.dividing_chance) - priors.CONFUSION_COST * split.confusion


def weighed(leaves: list[Leaf], splits: Sequence[Candidate | Staircase] = ()) -> Node:
    """The node with these rival explanations of the same points, without the negligible ones."""
    # Among leaves with the same outliers, keep only the best fit.
    distinct = {leaf.is_outlier.tobytes(): leaf for leaf in sorted(leaves, key=log_posterior)}
    best, *others = sorted(distinct.values(), key=log_posterior, reverse=True)
    splits = sorted(splits, key=log_posterior, reverse=True)
    least = max(map(log_posterior, [best, *splits[:1]])) - NEGLIGIBLE
    leaves = [best, *(each for each in others if log_posterior(each) > least)]
    splits = [each for each in splits if log_posterior(each) > least]
    scores = np.array([*map(log_posterior, leaves), *map(log_posterior, splits)])
    temperature = splits[0].temperature if splits and isinstance(splits[0], Candidate) else 1.0
    return Node(leaves, [each.split for each in splits], scores, temperature)
