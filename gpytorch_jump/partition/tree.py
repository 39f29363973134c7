"""The tree of sides, which the search builds, and predictions, sample paths and jumps read."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr, log_ndtr, logsumexp

from ..budgets import NEGLIGIBLE
from ..data.points import Array, Points
from ..gp.classifier import ProbitGP
from ..gp.exact import UNUSUAL, Side
from .gating import Gate
from .leaves import Leaf
from .parametric import ParametricBoundary


@dataclass(eq=False)
class Node:
    """Some of a neighbourhood's points, with their rival explanations: one side, or two.

    Attributes:
        leaves, splits: Each with the best fit first. There is always a leaf.
        scores: The log posterior of each leaf and then of each split, from `partition.score`.
        temperature: The scores are divided by it, where they are less to be trusted.
    """

    leaves: list[Leaf]
    splits: list["Split"]
    scores: Array
    temperature: float = 1.0

    @classmethod
    def certain(cls, leaf: Leaf, split: "Split | None" = None) -> Self:
        """A node with a single explanation: the split if there is one, or else the leaf."""
        if split is None:
            return cls([leaf], [], np.zeros(1))
        return cls([leaf], [split], np.array([-math.inf, 0.0]))

    @cached_property
    def rivals(self) -> list[tuple["Leaf | Split", float]]:
        """The explanations that predict, and their probabilities.

        The weights are exp(score / temperature), less exp(−NEGLIGIBLE) of the greatest. So an
        explanation's weight falls to zero continuously.
        """
        weights = np.exp((self.scores - self.scores.max()) / self.temperature)
        weights = np.maximum(weights - math.exp(-NEGLIGIBLE), 0)
        explanations: list[Leaf | Split] = [*self.leaves, *self.splits]
        pairs = zip(explanations, weights / weights.sum(), strict=True)
        return [(each, float(weight)) for each, weight in pairs if weight > 0]

    @property
    def unsplit(self) -> Side:
        """The GP of the likeliest leaf."""
        return self.leaves[0].side

    @property
    def split(self) -> "Split | None":
        return self.splits[0] if self.splits else None

    @cached_property
    def split_log_odds(self) -> float:
        """The posterior log odds of its splits against its leaves."""
        leaves, splits = np.split(self.scores, [len(self.leaves)])
        return float(logsumexp(splits) - logsumexp(leaves)) if self.splits else -math.inf

    @property
    def is_surely_split(self) -> bool:
        return self.split_log_odds > NEGLIGIBLE

    @property
    def likeliest_split(self) -> "Split | None":
        """The best split, or None unless a split is likelier than a leaf."""
        return self.split if self.split_log_odds > 0 else None

    def side_at(self, x: Array) -> Side:
        """The GP of the likeliest leaf at one point."""
        if (split := self.likeliest_split) is None:
            return self.unsplit
        return split.children[int(split.boundary.z(x[None])[0] > 0)].side_at(x)

    def likeliest_leaves(self) -> Iterator[Leaf]:
        if (split := self.likeliest_split) is None:
            yield self.leaves[0]
        else:
            yield from (leaf for child in split.children for leaf in child.likeliest_leaves())

    def explains(self, points: Points) -> Array:
        """Whether each response has a small residual under at least one of the likeliest leaves."""
        residuals = (leaf.side.residuals(points) for leaf in self.likeliest_leaves())
        return np.any([each**2 < UNUSUAL for each in residuals], 0)

    def log_density(self, points: Points) -> Array:
        """Each response's leave-one-out log density, under the likeliest splits."""
        if (split := self.likeliest_split) is None:
            return self.leaves[0].log_density(points)
        # Clip z, so that a response that fits one side can overrule the boundary.
        z = split.boundary.z(points.X).clip(-3.5, 3.5)
        low, high = (child.log_density(points) for child in split.children)
        return np.logaddexp(low + log_ndtr(-z), high + log_ndtr(z))

    def walk(self, probability: float = 1.0) -> Iterator[tuple["Leaf | Split", float]]:
        """Every explanation that predicts, at any depth, with the probability that it holds."""
        for each, weight in self.rivals:
            yield each, probability * weight
            for child in each.children if isinstance(each, Split) else ():
                yield from child.walk(probability * weight)

    def all_leaves(self) -> Iterator[Leaf]:
        """Every leaf at any depth, including those with no weight."""
        yield from self.leaves
        for split in self.splits:
            yield from (leaf for child in split.children for leaf in child.all_leaves())


class Shared(NamedTuple):
    """What a shared boundary's source, another outcome or the labels, adds to a split of n points.

    Attributes:
        X: The source's k rows that are not among the split's points, ``k x d``.
        log_ratios: The source's log-likelihood ratios at the points, then at X: ``n + k``.
        log_evidence: The log evidence of a boundary through the source's rows alone.
        choices: The number of shareable boundaries that this one was chosen from.
    """

    source: int
    X: Array
    log_ratios: Array
    log_evidence: float
    choices: int

    def with_own(self, log_ratios: Array) -> Array:
        """The joint log-likelihood ratios, ``n + k``, given the ``n`` of this outcome."""
        return self.log_ratios + np.pad(log_ratios, (0, len(self.X)))


@dataclass(frozen=True, eq=False)
class Split:
    """A boundary and the two nodes that it separates.

    Attributes:
        points, is_high: The points that the boundary was fitted to, and their sides.
        log_ratios: The points' log-likelihood ratios, high over low; ±∞ for a given side.
        tie: The tied value, if the high side is ties scattered among the low, and so no region.
        offset_probability: That the sides are constants or parallel, and so differ by an offset.
        shared: What another outcome or the labels add, if the boundary is theirs too.
    """

    boundary: ProbitGP | ParametricBoundary
    points: Points
    is_high: Array
    low: Node
    high: Node
    log_ratios: Array
    tie: float | None = None
    offset_probability: float = 0.0
    shared: Shared | None = None

    @property
    def children(self) -> tuple[Node, Node]:
        return self.low, self.high

    @cached_property
    def confusion(self) -> float:
        """L min(L / L₀, 1), for the labels' leave-one-out log loss L, and a blind guess's L₀.

        It is near zero if the inputs tell the sides apart. Ties need no place, and a shared
        boundary was not chosen to suit these responses.
        """
        if self.tie is not None or self.shared or not isinstance(self.boundary, ProbitGP):
            return 0.0
        loss = -log_ndtr(np.where(self.is_high, 1, -1) * self.boundary.left_out).sum()
        blind = len(self.is_high) * entr(np.bincount(self.is_high) / len(self.is_high)).sum()
        return float(loss * min(loss / blind, 1))

    @cached_property
    def is_misplaced(self) -> Array:
        """Whether the boundary puts each point on the other side from its label."""
        return (self.boundary.z(self.points.X) > 0) != self.is_high

    @property
    def overlaps(self) -> bool:
        """Whether many rows lie past a learned boundary."""
        # With one input, no missed bend can explain a misplaced row, so none is allowed.
        allowed = 0.1 * np.bincount(self.is_high, minlength=2).min() * (self.points.X.shape[1] > 1)
        return isinstance(self.boundary, ProbitGP) and self.is_misplaced.sum() > allowed

    @cached_property
    def is_random(self) -> bool:
        """Whether the sides are modes of the noise, so that a repeat may fall on the other.

        They then overlap in the inputs, and lie a rounding step or a few deviations apart.
        """
        if self.tie is not None or not self.overlaps:
            return self.tie is not None
        y, is_high = self.points.y, self.is_high
        noise = max(
            child.unsplit.learned_noise + child.unsplit.known_noise for child in self.children
        )
        gap = abs(np.median(y[is_high]) - np.median(y[~is_high]))
        return bool(gap < max(1.5 * self.points.step, 10 * noise**0.5))

    @cached_property
    def gate(self) -> Gate:
        """Gives each side's probability at test points."""
        points, is_high, log_ratios = self.points, self.is_high, self.log_ratios
        if self.shared is not None:
            # Give each of the source's rows the median response of its side.
            typical = [np.flatnonzero(is_high == side) for side in (False, True)]
            typical = [rows[points.y[rows].argsort()[len(rows) // 2]] for rows in typical]
            log_ratios = self.shared.with_own(log_ratios)
            sides = log_ratios[len(points) :] > 0
            further = points[np.array(typical)[1 * sides]]
            further = replace(further, X=self.shared.X, ids=np.full(len(sides), -1))
            points, is_high = points.joined(further), np.r_[is_high, sides]
        is_sure = (np.abs(log_ratios) > NEGLIGIBLE) & (not self.is_random)
        return Gate(self.boundary, points, is_high, is_sure, self.is_random)

    def log_ratio(self, points: Points) -> Array:
        """Each response's log likelihood on the high side, less that on the low side."""
        return self.high.log_density(points) - self.low.log_density(points)
