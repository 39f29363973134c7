"""Training data with its repeated inputs merged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array, snap
from .dataset import Dataset


@dataclass(frozen=True)
class Points:
    """Distinct inputs, so that a much-repeated one cannot fill a neighbourhood.

    Attributes:
        y: The mean response at each.
        count: How many rows each stands for.
        scatter: Those rows' sum of squares about their mean, which is evidence about the noise.
        noise: The known variance of each mean, or None.
    """

    X: Array
    y: Array
    count: Array
    scatter: Array
    noise: Array | None

    @classmethod
    def merged(cls, data: Dataset) -> tuple[Self, Array]:
        """The points, and each data row's place among them."""
        is_first = np.r_[True, np.diff(snap(data.X), axis=0).any(1)]
        place = np.cumsum(is_first) - 1
        count = np.bincount(place).astype(float)
        weight = np.ones(len(place)) if data.noise is None else 1 / (data.noise + 1e-30)
        total = np.bincount(place, weight)
        # Measured from the first response, so that equal responses merge to exactly their value.
        excess = data.y - data.y[is_first][place]
        shift = np.bincount(place, weight * excess) / total
        scatter = np.bincount(place, (excess - shift[place]) ** 2)
        noise = None if data.noise is None else 1 / total
        return cls(data.X[is_first], data.y[is_first] + shift, count, scatter, noise), place

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> Self:
        noise = None if self.noise is None else self.noise[rows]
        return type(self)(self.X[rows], self.y[rows], self.count[rows], self.scatter[rows], noise)
