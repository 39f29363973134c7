"""Neighbourhoods of a fixed size, each around a small core of the data."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..data.points import Array, snap, to_numpy
from .subsets import GREEDY_POOL, NeighborIndex, greedy_subset

_CORES_PER_NEIGHBORHOOD = 3
_VOTERS = 8


class Cover:
    """Fixed-size neighbourhoods around disjoint cores, so that nearby test points share a fit.

    Args:
        X: Distinct training inputs.
        relevance: A factor for each input, by which distances are measured.
        size: The number of points in a neighbourhood.
    """

    def __init__(self, X: Array, relevance: Array, size: int, neighborhood: str) -> None:
        self._relevance, self._size, self._greedy = relevance, size, neighborhood == "greedy"
        self.index = NeighborIndex(snap(X) * relevance)
        largest = len(X) if len(X) <= size else max(size // _CORES_PER_NEIGHBORHOOD, 1)
        self.members = _halve(self.index.points, np.arange(len(X)), largest)
        self.owner = np.empty(len(X), int)
        for core, rows in enumerate(self.members):
            self.owner[rows] = core

    def __len__(self) -> int:
        return len(self.members)

    def nearest(self, X: Array, count: int) -> Array:
        return self.index.nearest(snap(X) * self._relevance, count)

    def neighborhood(self, core: int) -> Array:
        """The sorted rows of the core's own points and those around them."""
        own, points = self.members[core], self.index.points
        if len(self) == 1:
            return own
        count = self._size * (GREEDY_POOL if self._greedy else 1)
        around = self.index.nearest(points[own].mean(0, keepdims=True), count)[0]
        pool = np.r_[own, around[~np.isin(around, own)]]
        if self._greedy:
            pool = pool[
                greedy_subset(points[pool][None], points[own][None], self._size, len(own))[0]
            ]
        return np.sort(pool[: self._size])

    def shares(self, X: Tensor, is_left_out: bool) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Cores, each with the rows of X where it has weight, and its weights, which sum to one."""
        owners, votes = self._votes(X, is_left_out)
        for core in np.unique(owners):
            voted = torch.as_tensor(owners == core, device=X.device)
            rows = voted.any(1).nonzero()[:, 0]
            yield int(core), rows, (votes[rows] * voted[rows]).sum(1)

    def _votes(self, X: Tensor, is_left_out: bool) -> tuple[Array, Tensor]:
        """The cores of each point's nearest training points, and weights that sum to one.

        A voter's weight falls to zero as it drops out of the nearest, so that predictions pass
        from one neighbourhood to the next without a seam.
        """
        rows = self.nearest(to_numpy(X), _VOTERS + 1 + is_left_out)
        rows = rows[:, 1:] if is_left_out else rows
        if rows.shape[1] == 1:
            return self.owner[rows], torch.ones_like(X[:, :1])
        offsets = (X * X.new_tensor(self._relevance)).unsqueeze(1) - X.new_tensor(
            self.index.points[rows]
        )
        closeness = (offsets.square().sum(-1) + 1e-18).rsqrt()
        # The 1e-6 keeps the weights defined when all the voters are equally distant.
        weights = ((closeness[:, :-1] / closeness[:, -1:] - 1).relu() + 1e-6).square()
        return self.owner[rows[:, :-1]], weights / weights.sum(-1, keepdim=True)


def _halve(points: Array, rows: Array, largest: int) -> list[Array]:
    """Cut across the widest input, until all parts are about equal and at most ``largest``."""
    if len(rows) <= largest:
        return [rows]
    own = points[rows]
    order = np.argsort(own[:, (own.max(0) - own.min(0)).argmax()], kind="stable")
    cores = math.ceil(len(rows) / largest)
    cut = len(rows) * (cores // 2) // cores
    return _halve(points, rows[order[:cut]], largest) + _halve(points, rows[order[cut:]], largest)
