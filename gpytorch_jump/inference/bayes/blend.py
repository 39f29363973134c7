"""Joins the sides of overlapping neighbourhoods into one mixture."""

import math

import torch
from torch import Tensor

from ...mixture import Mixture
from ..base import standardize
from .patch import View

# Below this log weight a component is dropped; only a side that was ruled out falls so low.
_DROPPED = -1e3


class Blend:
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

    def add(self, view: View, batches: Tensor, columns: Tensor, weight: Tensor) -> None:
        """Add a patch that was evaluated at these batches and columns, with these weights."""
        points = self._points[batches[:, None], columns].flatten()
        split = weight * torch.sigmoid(view.split_log_odds)
        self._split.index_add_(0, points, split.flatten())
        log_weight = weight.clamp_min(1e-300).log().where(weight > 0, 10 * _DROPPED)
        is_joint, value, gates = self._shape[1] > 1, 0.0, []
        for node, log_share in view.walk(log_weight):
            if node.values is not None:
                surface = node.patch.surface
                variance, correlation = standardize(node.values.covariance, surface.floor)
                noise = torch.full_like(variance, surface.noise)
                table = torch.stack([log_share, node.values.mean, variance, noise], -1).flatten(
                    0, 1
                )
                kept = table[:, 0] > _DROPPED
                self._components.append((node.patch.rank, points[kept], table[kept]))
                if is_joint:
                    value = value + _between(log_share, correlation)
            if node.sides is not None and is_joint:
                gates.append((sum(node.sides.log_probabilities()).clamp_min(-30), node.sides))
        if is_joint:
            # A point's side follows the gates that are in doubt about it.
            side = 0.0 if gates else _between(log_weight, 1.0)
            doubts = torch.stack([doubt for doubt, _ in gates]).log_softmax(0) if gates else []
            for doubt, (_, sides) in zip(doubts, gates, strict=True):
                side = side + _between(log_weight + doubt, sides.correlation())
            if weight.shape == self._shape:
                self._value, self._side = self._value + value, self._side + side
            else:
                block = batches[:, None, None], columns[:, None], columns
                self._value.index_put_(block, value, accumulate=True)
                self._side.index_put_(block, side, accumulate=True)

    def mixture(self) -> Mixture:
        # A fixed order of the sides keeps samples continuous in x, and alike at nearby points.
        filled = torch.zeros_like(self._points).flatten()
        points, slots, tables = [], [], []
        for _, where, table in sorted(self._components, key=lambda component: component[0]):
            points.append(where)
            slots.append(filled[where])
            tables.append(table)
            filled[where] += 1
        padding = self._split.new_tensor([-math.inf, 0.0, 1.0, 0.0])
        table = padding.repeat(len(filled), int(filled.max()), 1)
        table = table.index_put((torch.cat(points), torch.cat(slots)), torch.cat(tables))
        log_weights, means, variances, noises = table.unflatten(0, self._shape).unbind(-1)
        split = self._split.view(self._shape).clamp_max(1)
        if self._shape[1] == 1:
            self._value = self._side = torch.ones_like(self._value)
        return Mixture(log_weights, means, variances, noises, split, self._value, self._side)


def _between(log_weight: Tensor, correlation: Tensor | float) -> Tensor:
    root = (log_weight / 2).exp()
    return root.unsqueeze(-1) * correlation * root.unsqueeze(-2)
