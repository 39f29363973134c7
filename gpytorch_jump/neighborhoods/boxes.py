"""Nested boxes that overlap a little: neighbourhoods from coarse to fine."""

from functools import cached_property

import numpy as np
from torch import Tensor

from ..data.arrays import Array, snap
from .nearest import NeighborIndex
from .spread import spread_subset

# The size of the coarse sample of a box from which its halves take their surroundings.
_COARSE = 192


class Box:
    """Some rows, which it divides between two halves when it is first asked.

    Attributes:
        rows: Those inside it, sorted.
        around: A few from outside, so that a lone point at its edge still has neighbours.
        path: The turns that lead to it from the outermost box.
    """

    def __init__(
        self, X: Array, relevance: Array, rows: Array, around: Array, path: tuple[int, ...] = ()
    ) -> None:
        self._X, self._relevance = X, relevance
        self.rows, self.around, self.path = rows, around, path

    @property
    def neighborhood(self) -> Array:
        return np.sort(np.r_[self.rows, self.around], kind="stable")

    @cached_property
    def halves(self) -> tuple["Box", "Box"]:
        axis, _, _, bottom, top = self._cut
        values, pool = snap(self._X[self.rows, axis]), self.neighborhood
        coarse = pool[spread_subset(self._X[pool] * self._relevance, _COARSE)]
        places = snap(self._X[coarse]) * self._relevance
        links = NeighborIndex(places).nearest(places, min(2 * self._X.shape[1] + 3, 9))

        def half(turn: int, rows: Array) -> Box:
            is_inside = np.isin(coarse, rows, kind="table")
            linked = np.unique(links[is_inside])
            around = coarse[linked[~is_inside[linked]]]
            return Box(self._X, self._relevance, rows, around, (*self.path, turn))

        return half(0, self.rows[values <= top]), half(1, self.rows[values >= bottom])

    def upper_share(self, X: Tensor) -> Tensor:
        """The second half's weight at each point. It changes smoothly, where both have rows."""
        axis, start, end, _, _ = self._cut
        share = ((X[:, axis] - start) / (end - start)).clamp(0, 1)
        return share**2 * (3 - 2 * share)

    @cached_property
    def _cut(self) -> tuple[int, float, float, float, float]:
        """The input to cut, where the weight passes over, and the range that the halves share."""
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
            # A cut between a few levels would hide each from the others.
            score = (
                relevance * (extent - 0.9 * gap) * min(rank, n - rank) * (1 - 0.9 * gap / extent)
            )
            if np.float32(score) > best_score:
                best = axis, values[start - 1], values[end], values[bottom], values[top - 1]
                best_score = float(np.float32(score))
        return best
