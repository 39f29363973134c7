"""Inputs with their responses, as tensors that may have batches and gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Observations:
    """Inputs, responses and known variances: ``... x p x d``, ``... x p`` and ``... x p``."""

    X: Tensor
    y: Tensor
    noise: Tensor | None

    def __getitem__(self, batches: Tensor) -> Self:
        return self.map(lambda part, _: part[batches])

    def map(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply ``change(tensor, number of non-batch dimensions)`` to each part."""
        noise = None if self.noise is None else change(self.noise, 1)
        return type(self)(change(self.X, 2), change(self.y, 1), noise)

    def extended(self, new: Self) -> Self:
        if (self.noise is None) != (new.noise is None):
            raise ValueError("Pass noise for every batch of fantasies, or for none.")
        noise = None
        if self.noise is not None and new.noise is not None:
            noise = append(self.noise, new.noise, 1)
        return type(self)(append(self.X, new.X, 2), append(self.y, new.y, 1), noise)


def append(old: Tensor, new: Tensor, rank: int, batch: tuple[int, ...] = ()) -> Tensor:
    """Join along the dimension of points, ``-rank``, broadcasting the batch dimensions."""
    batch = torch.broadcast_shapes(batch, old.shape[:-rank], new.shape[:-rank])
    return torch.cat([part.expand((*batch, *part.shape[-rank:])) for part in (old, new)], -rank)
