"""The change from a user's units to those in which the models work."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .observations import Observations

# Scaled inputs are held within this many data ranges; any farther, and their squares overflow.
_FAR = 1e6


@dataclass(frozen=True)
class Units:
    """Inputs span [0, 1], and responses vary by about 1 within a region.

    BoTorch's own transforms will not do: they leave tiny ranges unscaled, and one huge penalty
    value would set the scale of everything. The response is not centred, which would round away
    small values beside a huge one; each local model centres its own.
    """

    x_low: Tensor
    x_scale: Tensor
    y_scale: Tensor

    @classmethod
    def from_data(cls, X: Tensor, y: Tensor) -> Self:
        low, high = X.amin(0), X.amax(0)
        size = torch.maximum(low.abs(), high.abs())
        varies = high - low > 4 * torch.finfo(X.dtype).eps * size
        return cls(low, torch.where(varies, high - low, size.where(size > 0, 1.0)), _spread(y))

    def scale_inputs(self, X: Tensor) -> Tensor:
        return ((X.double() - self.x_low) / self.x_scale).clamp(-_FAR, _FAR)

    def restore_inputs(self, X: Tensor) -> Tensor:
        return self.x_low.to(X) + self.x_scale.to(X) * X

    def scale(self, rows: Observations) -> Observations:
        noise = None if rows.noise is None else rows.noise / self.y_scale**2
        return Observations(self.scale_inputs(rows.X), rows.y / self.y_scale, noise)


def _spread(y: Tensor) -> Tensor:
    """The shortest interval that holds half of the distinct values, which ignores most jumps."""
    values = y.unique()
    if len(values) == 1:
        return values[0].abs().where(values[0] != 0, 1.0)
    steps = max((len(values) - 1) // 2, 1)
    return (values[steps:] - values[:-steps]).min()
