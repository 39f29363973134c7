"""Training data with its repeated inputs merged, and dense rows gathered into groups."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .arrays import Array, snap
from .dataset import Dataset

# A group's scatter counts as this many readings of the noise at most. Real noise is not Gaussian
# enough for thousands of rows to fix it, or to earn a boundary by a change in it alone.
_MOST_FREEDOM = 3.0


@dataclass(frozen=True)
class Points:
    """Distinct inputs, so that a much-repeated one cannot fill a neighbourhood.

    Attributes:
        y: The mean response at each.
        count: How many rows each stands for.
        scatter, freedom: Those rows' sum of squares about their mean, and its degrees of freedom.
        noise: The known variance of each mean, or None.
        ids: Each one's place among all the distinct inputs; −1 for a group of several.
        step: The unit in which the responses are rounded or counted; 0 if no two are equal.
    """

    X: Array
    y: Array
    count: Array
    scatter: Array
    freedom: Array
    noise: Array | None
    ids: Array
    step: float = 0.0

    @classmethod
    def merged(cls, data: Dataset) -> tuple[Self, Array]:
        """The points, and each data row's place among them."""
        is_first = np.r_[True, np.diff(snap(data.X), axis=0).any(1)]
        place = np.cumsum(is_first) - 1
        count = np.bincount(place).astype(float)
        weight = np.ones(len(place)) if data.noise is None else 1 / (data.noise + 1e-30)
        # Measured from the first response, so that equal responses merge to exactly their value.
        excess = data.y - data.y[is_first][place]
        shift, total = _averages(place, excess, weight)
        scatter = np.bincount(place, (excess - shift[place]) ** 2)
        noise = None if data.noise is None else 1 / total
        X, y, ids = data.X[is_first], data.y[is_first] + shift, np.arange(len(count))
        gaps = np.diff(np.unique(data.y))
        # Equal responses at one input may be copies of a row, which say nothing of rounding.
        has_ties = len(gaps) < np.sum((np.diff(place) != 0) | (np.diff(data.y) != 0))
        gaps = gaps[gaps > 1e-9]
        step = float(gaps.min()) if has_ties and len(gaps) and noise is None else 0.0
        return cls(X, y, count, scatter, count - 1, noise, ids, step), place

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> Self:
        noise = None if self.noise is None else self.noise[rows]
        own = (part[rows] for part in (self.X, self.y, self.count, self.scatter, self.freedom))
        return type(self)(*own, noise, self.ids[rows], self.step)  # type: ignore[call-arg, arg-type]

    def grouped(self, group: Array, residual: Array) -> Self:
        """A point for each group, at its mean input, whose response is its mean residual."""
        weight = self.count if self.noise is None else 1 / self.noise
        y, total = _averages(group, residual, weight)
        X = np.stack([_averages(group, column, weight)[0] for column in self.X.T], 1)
        size, count = np.bincount(group), np.bincount(group, self.count)
        scatter = np.bincount(group, self.scatter + self.count * (residual - y[group]) ** 2)
        freedom = np.minimum(count - 1, _MOST_FREEDOM)
        kept = scatter * freedom / np.maximum(count - 1, 1)
        ids = np.where(size == 1, np.bincount(group, self.ids).astype(int), -1)
        noise = None if self.noise is None else 1 / total
        return replace(
            self, X=X, y=y, count=count, scatter=kept, freedom=freedom, noise=noise, ids=ids
        )

    def joined(self, other: Self) -> Self:
        names = ["X", "y", "count", "scatter", "freedom", "ids"]
        names += ["noise"] * (self.noise is not None)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names
        }
        return replace(self, **columns)

    def places_of(self, ids: Array) -> Array:
        """Where each of these distinct inputs is among the points, or −1."""
        order = np.argsort(self.ids)
        place = order[np.searchsorted(self.ids, ids, sorter=order).clip(max=len(order) - 1)]
        return np.where((self.ids[place] == ids) & (ids >= 0), place, -1)


def _averages(group: Array, values: Array, weight: Array) -> tuple[Array, Array]:
    total = np.bincount(group, weight)
    return np.bincount(group, weight * values) / total, total
