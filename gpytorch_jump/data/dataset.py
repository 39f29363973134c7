"""The training data as an engine reads it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array, snap, to_numpy
from .observations import Observations


@dataclass(frozen=True)
class Dataset:
    """Training data, sorted so that the order of the user's rows changes nothing.

    Attributes:
        position: Where each of the user's rows went.
    """

    X: Array
    y: Array
    noise: Array | None
    position: Array

    @classmethod
    def sorted(cls, rows: Observations) -> Self:
        inputs, targets = to_numpy(rows.X), to_numpy(rows.y)
        known = [] if rows.noise is None else [to_numpy(rows.noise)]
        order = np.lexsort([*known, targets, *snap(inputs).T[::-1]])
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        return cls(inputs[order], targets[order], known[0][order] if known else None, position)
