"""One neighbourhood's fitted tree, evaluated as a mixture of its sides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ....data.observations import Observations
from ....data.points import Points
from ....gp.calibration import UnseenRegion
from ..search.node import Node
from .choice import SideChoice, SplitPosterior
from .side import SidePosterior, SideValues


class Tree:
    """A node in the form that predicts. ``whole`` is None where it is surely split."""

    def __init__(self, node: Node, unseen: UnseenRegion, device: torch.device) -> None:
        self.node, self.rank = node, float(np.median(node.whole.points.y))
        self.split_log_odds = node.hedged_log_odds
        self.whole: SidePosterior | None = None
        self.split: SplitPosterior | None = None
        self.children: list[Tree] = []
        if self.split_log_odds < math.inf:
            self.whole = SidePosterior(node.whole, unseen, device)
        if (split := node.split) is not None:
            self.split = SplitPosterior(split, device)
            self.children = [Tree(child, unseen, device) for child in (split.low, split.high)]

    def at(self, X: Tensor, left_out: Points | None = None) -> "LocalPrediction":
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""
        values = self.whole.at(X, left_out) if self.whole else None
        sides = self.split.at(X, left_out) if self.split else None
        children = [child.at(X, left_out) for child in self.children]
        log_odds = X.new_full((len(X), 1), self.split_log_odds)
        return LocalPrediction(self, values, sides, children, log_odds)


@dataclass(frozen=True)
class LocalPrediction:
    """A tree at test points: with no ``values`` if surely split, and no ``sides`` if unsplit."""

    tree: Tree
    values: SideValues | None
    sides: SideChoice | None
    children: list["LocalPrediction"]
    split_log_odds: Tensor

    def walk(self, log_reach: Tensor) -> Iterator[tuple["LocalPrediction", Tensor]]:
        """Every node, with the log probability that it is a point's side and is not split."""
        if self.sides is None:
            yield self, log_reach
            return
        yield self, log_reach + logsigmoid(-self.split_log_odds)
        log_reach = log_reach + logsigmoid(self.split_log_odds)
        for child, log_side in zip(self.children, self.sides.log_probabilities, strict=True):
            yield from child.walk(log_reach + log_side)

    @property
    def split_probability(self) -> Tensor:
        """That a boundary divides it into regions, which mingled ties do not."""
        if self.sides is not None and self.sides.split.is_mingled:
            return self.children[0].split_probability
        return torch.sigmoid(self.split_log_odds)

    def condition(self, observed: Observations, is_near: Tensor) -> Self:
        """Absorb the observations, which are the first points; those not near have no effect."""
        local = self
        for i in range(observed.y.shape[1]):
            noise = None if observed.noise is None else observed.noise[:, i]
            local = local._absorb(observed.y[:, i], noise, is_near[:, i])
        return local

    def _residual(self, y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        assert self.tree.whole is not None and self.values is not None
        return self.tree.whole.residual(self.values, y, noise)

    def _log_likelihood(self, y: Tensor, noise: Tensor | None) -> Tensor:
        """Of the first point's response, over all of this node's sides."""
        terms = []
        for local, log_weight in self.walk(torch.zeros_like(y).unsqueeze(-1)):
            if local.values is not None:
                terms.append(log_weight[:, 0] + local._residual(y, noise)[2])
        return torch.stack(terms).logsumexp(0)

    def _absorb(self, y: Tensor, noise: Tensor | None, share: Tensor) -> Self:
        """Each part learns from the response in the measure that it is likely to own it."""
        local = self
        if self.values is not None:
            residual, variance, log_density = self._residual(y, noise)
            local = replace(
                local, values=self.values.absorb(share * residual / variance, share / variance)
            )
        if self.sides is None:
            return local
        low, high = (child._log_likelihood(y, noise) for child in self.children)
        # A response that fits one side overrules a boundary that had ruled that side out.
        log_low, log_high = (side[:, 0].clamp_min(-30) for side in self.sides.log_probabilities)
        to_high = torch.sigmoid(high + log_high - low - log_low)
        if self.sides.split.is_fixed:
            to_high = (log_high > log_low).to(y)
        shares = share * (1 - to_high), share * to_high
        children = [c._absorb(y, noise, s) for c, s in zip(self.children, shares, strict=True)]
        sides = self.sides.absorb(high - low, share, to_high)
        log_odds = self.split_log_odds
        if self.values is not None:
            gain = torch.logaddexp(low + log_low, high + log_high) - log_density
            log_odds = log_odds + (share * gain.clamp(-100, 100)).unsqueeze(-1)
        return replace(local, sides=sides, children=children, split_log_odds=log_odds)
