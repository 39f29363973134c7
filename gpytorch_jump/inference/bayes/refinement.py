"""Goes from coarse neighbourhoods to fine ones, where the data shows more than they explain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ...data.arrays import Array, snap
from ...neighborhoods.boxes import Box
from .search.dense import Findings

# A box with more rows for each point of a GP is halved without a fit, which bounds a fit's cost.
MOST_GATHERED = 128
# Neighbouring residuals must agree by this many standard errors to count as unexplained detail.
# Fewer do in a part of a box that is known to have some.
_SIGNIFICANT, _SUSPECT = 4.0, 2.2
# So do this many rows that a boundary misplaces.
_MISPLACED = 3
# Up to this many rows for each group, detail may show only between nearest neighbours.
_PAIRED = 16


@dataclass(frozen=True)
class _Fit:
    """What a box's fit leaves to explain, in an order that keeps neighbours together.

    Attributes:
        beside: The residual of each row's nearest neighbour.
    """

    box: Box
    rows: Array
    residuals: Array
    beside: Array
    is_misplaced: Array

    def explains(self, rows: Array, errors: float) -> bool:
        inside = np.isin(self.rows, rows, kind="table")
        if self.is_misplaced[inside].sum() >= _MISPLACED:
            return False
        return not _has_pattern(self.residuals[inside], self.beside[inside], errors)


class Refinement:
    """Says which boxes predict where. ``search`` fits a box."""

    def __init__(
        self, X: Array, relevance: Array, size: int, search: Callable[[Box], Findings]
    ) -> None:
        self._X, self._relevance, self._size, self._search = X, relevance, size, search
        self.root = Box(X, relevance, np.arange(len(X)), np.empty(0, int))
        self._verdicts: dict[tuple[int, ...], tuple[_Fit | None, bool]] = {}

    def shares(self, X: Tensor) -> Iterator[tuple[Box, Tensor, Tensor]]:
        """Boxes, each with the rows of X where it has a say, and its weights, which sum to one."""
        pending: list[tuple[Box, _Fit | None, Tensor, Tensor]]
        pending = [
            (self.root, None, torch.arange(len(X), device=X.device), torch.ones_like(X[:, 0]))
        ]
        while pending:
            box, inherited, rows, weight = pending.pop()
            fit, is_final = self._verdict(box, inherited)
            if fit is not None and is_final:
                yield fit.box, rows, weight
                continue
            upper = box.upper_share(X[rows])
            for half, share in zip(box.halves, (1 - upper, upper), strict=True):
                if (has_say := share > 0).any():
                    pending.append((half, fit, rows[has_say], (weight * share)[has_say]))

    def locality(self, X: Array) -> Array:
        """A key that sorts points by their boxes, without fitting any."""
        key, pending = np.zeros(len(X)), [(self.root, np.arange(len(X)))]
        # Points are predicted some thousands at a time, so a finer order would gain nothing.
        fewest = np.clip(len(X) / 8, 64, 4096)
        while pending:
            box, rows = pending.pop()
            if len(rows) > fewest and len(box.rows) > 16 * self._size:
                is_upper = box.upper_share(torch.from_numpy(X[rows])).numpy() > 0.5
                key[rows[is_upper]] += 0.5 ** len(box.path)
                pending += zip(box.halves, (rows[~is_upper], rows[is_upper]), strict=True)
        return key

    def _verdict(self, box: Box, inherited: _Fit | None) -> tuple[_Fit | None, bool]:
        """The fit that stands for a box, and whether it needs no finer ones."""
        if box.path not in self._verdicts:
            self._verdicts[box.path] = self._decide(box, inherited)
        return self._verdicts[box.path]

    def _decide(self, box: Box, inherited: _Fit | None) -> tuple[_Fit | None, bool]:
        if len(box.rows) > MOST_GATHERED * self._size:
            return None, False
        is_small = len(box.rows) <= self._size
        if inherited is not None:
            if inherited.explains(box.rows, _SUSPECT):
                return inherited, True
            # A fit at every second level wastes less than one at each.
            if len(box.path) < len(inherited.box.path) + 2 and not is_small:
                return inherited, False
        findings, rows = self._search(box), box.neighborhood
        index, residuals = cKDTree(snap(self._X[rows]) * self._relevance, 2), findings.residuals
        order, beside = index.indices, np.zeros(len(rows))
        if 1 < len(rows) <= _PAIRED * self._size:
            beside = residuals[index.query(index.data[order], [2])[1][:, 0]]
        fit = _Fit(box, rows[order], residuals[order], beside, findings.is_misplaced[order])
        return fit, is_small or fit.explains(box.rows, _SIGNIFICANT)


def _has_pattern(residuals: Array, beside: Array, errors: float) -> bool:
    """Whether pairs or runs of neighbouring residuals agree by this many standard errors."""
    residuals = residuals.clip(-4, 4)
    products = residuals * beside.clip(-4, 4)
    # Most pairs are counted twice.
    if products.sum() > errors * np.sqrt(1.6 * (products**2 + 0.02**2).sum()):
        return True
    for length in (4, 16, 64, 256):
        runs = residuals[: len(residuals) // length * length].reshape(-1, length)
        agreement = (runs.sum(1) ** 2 - (runs**2).sum(1)).sum()
        # The addend spares residuals that are far below even the least noise.
        squares = runs**2 + 0.02
        error = np.sqrt(2 * (squares.sum(1) ** 2 - (squares**2).sum(1)).sum())
        if len(runs) >= 8 and agreement > errors * error:
            return True
    return False
