"""Joins the sides of overlapping neighbourhoods into one mixture."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ....prediction.gaussian import standardize
from ....prediction.mixture import Mixture
from .choice import SideChoice
from .tree import LocalPrediction

# Below this log weight a component is dropped; only a side that was ruled out falls so low.
_DROPPED = -1e3


class MixtureBuilder:
    """Collects components for b batches of q points.

    Two points are correlated through each component that they share, by the geometric mean of its
    two weights. That is a sum of correlation matrices between weights, so it is PSD; it is exact
    where both points are sure of one side, and zero where they are sure of different ones.
    """

    def __init__(self, X: Tensor) -> None:
        self._shape = batch, q = X.shape[:2]
        self._points = torch.arange(batch * q, device=X.device).view(batch, q)
        self._components: list[tuple[float, Tensor, Tensor]] = []
        self._split = X.new_zeros(batch * q)
        self._value, self._side = (X.new_zeros(batch, q, q) for _ in range(2))

    def add(self, local: LocalPrediction, batches: Tensor, columns: Tensor, weight: Tensor) -> None:
        """Add a tree that was evaluated at these batches and columns, with these weights."""
        points = self._points[batches[:, None], columns].flatten()
        split = weight * local.split_probability
        self._split.index_add_(0, points, split.flatten())
        log_weight = weight.clamp_min(1e-300).log().where(weight > 0, 10 * _DROPPED)
        nodes, values = list(local.walk(log_weight)), []
        for node, log_share in nodes:
            if node.values is not None and (side := node.tree.whole) is not None:
                mean, *each = side.components(node.values)
                shares = side.shares.expand_as(each[0])
                table = torch.cat([log_share[..., None], mean[..., None], shares, *each], -1)
                kept = log_share.flatten() > _DROPPED
                self._components.append((node.tree.rank, points[kept], table.flatten(0, 1)[kept]))
                if self._shape[1] > 1:
                    covariance = node.values.gaussian.covariance
                    values.append((log_share, standardize(covariance, 1e-14 * side.signal)[1]))
        if self._shape[1] == 1:
            return
        choices = [node.sides for node, _ in nodes if node.sides is not None]
        value, sides = _weighted_sum(values), _weighted_sum(_side_terms(choices, log_weight))
        if weight.shape == self._shape:
            self._value, self._side = self._value + value, self._side + sides
        else:
            block = batches[:, None, None], columns[:, None], columns
            self._value.index_put_(block, value, accumulate=True)
            self._side.index_put_(block, sides, accumulate=True)

    def mixture(self) -> Mixture:
        # A fixed order of the sides keeps samples continuous in x, and alike at nearby points.
        filled = torch.zeros_like(self._points).flatten()
        points, slots, tables = [], [], []
        for _, where, table in sorted(self._components, key=lambda component: component[0]):
            points.append(where)
            slots.append(filled[where])
            tables.append(table)
            filled[where] += 1
        count = (tables[0].shape[-1] - 2) // 5
        each = [value for value in (1 / count, 0.0, 1.0, 0.0, 1.0) for _ in range(count)]
        padding = self._split.new_tensor([-math.inf, 0.0, *each])
        table = padding.repeat(len(filled), int(filled.max()), 1)
        table = table.index_put((torch.cat(points), torch.cat(slots)), torch.cat(tables))
        table = table.unflatten(0, self._shape)
        split = self._split.view(self._shape).clamp_max(1)
        if self._shape[1] == 1:
            self._value = self._side = torch.ones_like(self._value)
        columns: list[Any] = [table[..., 0], table[..., 1], *table[..., 2:].chunk(5, -1), split]
        return Mixture(*[*columns, self._value, self._side])


def _side_terms(choices: list[SideChoice], log_weight: Tensor) -> list[tuple[Tensor, Tensor]]:
    if not choices:
        return [(log_weight, log_weight.new_ones(()))]
    pairs = zip(side_shares(choices), choices, strict=True)
    return [(log_weight + share, choice.correlation()) for share, choice in pairs]


def side_shares(choices: list[SideChoice]) -> Tensor:
    """The log of each boundary's say: a point's side follows those that are in doubt about it."""
    doubts = torch.stack([torch.add(*choice.log_probabilities) for choice in choices])
    return doubts.clamp_min(-30).log_softmax(0)


def _weighted_sum(terms: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Σ √w √w′ R, over pairs of log weights and correlations."""
    roots = [((log_weight / 2).exp(), correlation) for log_weight, correlation in terms]
    return reduce(torch.add, (w.unsqueeze(-1) * R * w.unsqueeze(-2) for w, R in roots))
