"""Notices when a boundary that was started on some data is trained on it in other units."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_ROWS = 32


def frame_of(x: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the scale that give each input a unit range."""
    spread = x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)
    return x.mean(-2, keepdim=True), spread.where(spread > 0, 1.0)


@dataclass(frozen=True)
class Origin:
    """The inputs that a boundary was started on: their number, and the first few in their frame."""

    rows: int
    first: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Self:
        x = x.detach().cpu().double()
        center, scale = frame_of(x)
        return cls(x.shape[-2], (x[..., :_ROWS, :] - center) / scale)

    def matches(self, x: Tensor) -> bool:
        """Whether x is those inputs, each shifted and stretched as ``Normalize`` does."""
        if x.shape[-2] != self.rows or x.shape[:-2][-1:] not in ((), self.first.shape[:-2][-1:]):
            return False
        return torch.allclose(self.of(x).first, self.first, atol=1e-3)

    def check(self, normalized: Tensor) -> None:
        """Refuse training inputs that the boundary's frame cannot have been meant for."""
        low, high = normalized.flatten(0, -2).aminmax(dim=0)
        is_outside = (low > 1) | (high < -1)
        is_resized = (high - low > 0) & ((high - low < 0.25) | (high - low > 4))
        if is_outside.any() or (normalized.shape[-2] == self.rows and is_resized.any()):
            raise ValueError(
                "The boundary is being trained on inputs in other units than initialize_from_data "
                "was given, as happens under an input transform. Call initialize_from_data on the "
                "transformed inputs."
            )
