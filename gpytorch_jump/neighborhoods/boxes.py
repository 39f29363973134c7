"""Neighbourhoods from coarse to fine: overlapping boxes, halved where a fit leaves a pattern."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..budgets import FEW_ROWS, SAMPLE_ROWS
from ..data.points import Array, snap
from .subsets import NeighborIndex, spread_subset

# A box with more rows than this for each point of a GP is halved without a fit, to bound the cost.
MOST_GATHERED = 128
# Neighbouring residuals must agree by this many standard errors to count as unexplained detail.
# Within a box that is known to have detail, fewer standard errors are enough.
_SIGNIFICANT, _SUSPECT = 4.0, 2.2
# Up to this many rows for each group, detail may show only between nearest neighbours.
_PAIRED = 16

Path = tuple[int, ...]


class Box:
    """A node of a k-d tree whose halves overlap. The halves are built lazily.

    Attributes:
        rows: The sorted indices of the training rows inside it.
        path: The half, 0 or 1, that is taken at each level from the root box.
    """

    def __init__(
        self, X: Array, relevance: Array, rows: Array, parent: "Box | None" = None, path: Path = ()
    ) -> None:
        self._X, self._relevance, self._parent = X, relevance, parent
        self.rows, self.path = rows, path

    @property
    def neighborhood(self) -> Array:
        return np.sort(np.r_[self.rows, self._around], kind="stable")

    @cached_property
    def _around(self) -> Array:
        """A few rows from outside, so that a lone point at its edge still has neighbours."""
        if self._parent is None:
            return self.rows[:0]
        coarse, links = self._parent._coarse
        is_inside = np.isin(coarse, self.rows, kind="table")
        linked = np.unique(links[is_inside])
        return coarse[linked[~is_inside[linked]]]

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        """A spread sample of the neighbourhood's rows, and their nearest neighbours within it."""
        pool = self.neighborhood
        coarse = pool[spread_subset(self._X.take(pool, 0) * self._relevance, SAMPLE_ROWS)]
        places = snap(self._X[coarse]) * self._relevance
        return coarse, NeighborIndex(places).nearest(places, min(2 * self._X.shape[1] + 3, 9))

    @cached_property
    def halves(self) -> tuple["Box", "Box"]:
        axis, _, _, bottom, top = self._cut
        values = snap(self._X[self.rows, axis])

        def half(turn: int, is_inside: Array) -> Box:
            rows = self.rows.compress(is_inside)
            return Box(self._X, self._relevance, rows, self, (*self.path, turn))

        return half(0, values <= top), half(1, values >= bottom)

    def upper_share(self, X: Tensor) -> Tensor:
        """The second half's weight at each point. It changes smoothly, where both have rows."""
        axis, start, end, _, _ = self._cut
        share = ((X[:, axis] - start) / (end - start)).clamp(0, 1)
        return share**2 * (3 - 2 * share)

    @cached_property
    def _cut(self) -> tuple[int, float, float, float, float]:
        """The cut's axis, the start and end of the blend, and the ends of the halves' overlap."""
        n = len(self.rows)
        margin = int(n * np.clip(2 / n**0.5, 0.02, 0.1))
        best, best_score = (0, 0.0, 0.0, 0.0, 0.0), -1.0
        for axis, relevance in enumerate(self._relevance):
            values = np.sort(snap(self._X[self.rows, axis]))
            # Ranks at which a new value begins: equal values always stay together.
            starts = np.flatnonzero(np.diff(values)) + 1
            if not len(starts):
                continue
            rank = starts[np.abs(starts - n / 2).argmin()]
            (bottom, top), (start, end) = (
                (starts[near[0]], starts[near[-1]])
                for near in (
                    np.flatnonzero(np.abs(starts - rank) <= m) for m in (margin, margin / 2)
                )
            )
            extent, gap = values[-1] - values[0], values[rank] - values[rank - 1]
            # Discount an input of few levels, as a cut there would stop them sharing information.
            score = (
                relevance * (extent - 0.9 * gap) * min(rank, n - rank) * (1 - 0.9 * gap / extent)
            )
            if np.float32(score) > best_score:
                best = axis, values[start - 1], values[end], values[bottom], values[top - 1]
                best_score = float(np.float32(score))
        return best


@dataclass(frozen=True)
class _Fit:
    """A box's residuals, in k-d tree order, so that neighbouring rows are adjacent.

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
        if self.is_misplaced[inside].sum() >= FEW_ROWS:
            return False
        return not _has_pattern(self.residuals[inside], self.beside[inside], errors)


class Refinement:
    """Adaptive refinement: chooses the boxes that predict at each point, fitting them lazily.

    Args:
        relevance: A factor for each input, by which distances are measured.
        size: The most points that one GP holds.
        search: Fits a box. It returns each row's standardised leave-one-out residual, and whether
            a boundary misplaces that row.
    """

    def __init__(
        self, X: Array, relevance: Array, size: int, search: Callable[[Box], tuple[Array, Array]]
    ) -> None:
        self._X, self._relevance, self._size, self._search = X, relevance, size, search
        # Each level of boxes lists every row again, so narrow indices save much memory.
        self.root = Box(X, relevance, np.arange(len(X), dtype=np.int32))
        self._fits: dict[Path, _Fit] = {}
        self._is_served: dict[tuple[Path, Path], bool] = {}

    def shares(self, X: Tensor, within: Path = ()) -> Iterator[tuple[Box, Tensor, Tensor]]:
        """Boxes, each with the rows of X where it has weight, and its weights, which sum to one.

        Each is given once, and before the next is fitted, so that its fit is still in the cache.
        ``within`` is one of the `branches`, whose boxes alone are given.
        """
        unfitted = [(self.root, torch.arange(len(X), device=X.device), torch.ones_like(X[:, 0]))]
        while unfitted:
            pending, served, later = [unfitted.pop()], [], []
            fit = self._fit(top := pending[0][0])
            while pending:
                box, rows, weight = entry = pending.pop()
                # Fit only every second level, which wastes fewer fits than fitting each.
                is_due = len(box.path) >= len(top.path) + 2 or len(box.rows) <= self._size
                if fit is not None and self._serves(fit, box):
                    served.append((rows, weight))
                elif box is not top and (fit is None or is_due):
                    later.append(entry)
                else:
                    upper = box.upper_share(X[rows])
                    for half, share in zip(box.halves, (1 - upper, upper), strict=True):
                        is_wanted = half.path[: len(within)] == within[: len(half.path)]
                        if is_wanted and (has_weight := share > 0).any():
                            pending.append((half, rows[has_weight], (weight * share)[has_weight]))
            unfitted += reversed(later)
            if served:
                listed, weight = map(torch.cat, zip(*served, strict=True))
                rows, place = listed.unique(return_inverse=True)
                yield top, rows, weight.new_zeros(len(rows)).index_add(0, place, weight)

    def branches(self, X: Array) -> Iterator[tuple[Path, Array]]:
        """The largest boxes that are fitted, each with the rows of X where it has weight.

        No fit is needed to find them, and no two of them share one.
        """
        pending = [(self.root, np.arange(len(X)))]
        while pending:
            box, rows = pending.pop()
            if len(rows) and len(box.rows) <= MOST_GATHERED * self._size:
                yield box.path, rows
            elif len(rows):
                upper = box.upper_share(torch.from_numpy(X[rows])).numpy()
                pending += zip(box.halves, (rows[upper < 1], rows[upper > 0]), strict=True)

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

    def _serves(self, fit: _Fit, box: Box) -> bool:
        """Whether this fit, the box's own or an ancestor's, leaves no pattern in the box."""
        if (key := (fit.box.path, box.path)) not in self._is_served:
            is_own = box is fit.box
            self._is_served[key] = (is_own and len(box.rows) <= self._size) or fit.explains(
                box.rows, _SIGNIFICANT if is_own else _SUSPECT
            )
        return self._is_served[key]

    def _fit(self, box: Box) -> _Fit | None:
        """The box's cached fit, or None if the box is too large to fit."""
        if box.path not in self._fits and len(box.rows) <= MOST_GATHERED * self._size:
            (residuals, is_misplaced), rows = self._search(box), box.neighborhood
            index = cKDTree(snap(self._X[rows]) * self._relevance, 2)
            order, beside = index.indices, np.zeros(len(rows))
            if 1 < len(rows) <= _PAIRED * self._size:
                beside = residuals[index.query(index.data[order], [2])[1][:, 0]]
            left = residuals[order], beside, is_misplaced[order]
            self._fits[box.path] = _Fit(box, rows[order], *left)
        return self._fits.get(box.path)


def _has_pattern(residuals: Array, beside: Array, errors: float) -> bool:
    """Whether pairs or runs of neighbouring residuals agree by this many standard errors."""
    residuals = residuals.clip(-4, 4)
    products = residuals * beside.clip(-4, 4)
    # The factor 1.6 allows for mutual nearest neighbours, whose product is counted twice.
    if products.sum() > errors * np.sqrt(1.6 * (products**2 + 0.02**2).sum()):
        return True
    for length in (4, 16, 64, 256):
        runs = residuals[: len(residuals) // length * length].reshape(-1, length)
        agreement = (runs.sum(1) ** 2 - (runs**2).sum(1)).sum()
        # The constant stops residuals far below the noise floor from counting as a pattern.
        squares = runs**2 + 0.02
        error = np.sqrt(2 * (squares.sum(1) ** 2 - (squares**2).sum(1)).sum())
        if len(runs) >= 8 and agreement > errors * error:
            return True
    return False
