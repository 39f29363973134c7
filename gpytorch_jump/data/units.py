"""The change from a user's units to those in which the models work."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .observations import Observations

# Scaled inputs are held within this many data ranges; any farther, and their squares overflow.
_FAR = 1e6
# Scaled responses past this size are kept by their logarithms, for the same reason.
_HUGE = 1e70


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
        noise = None if rows.noise is None else rows.noise / self.y_scale / self.y_scale
        y, limit = rows.y, _HUGE * self.y_scale
        if (is_huge := y.abs() > limit).any():
            excess = y.abs().clamp_min(limit).log() - limit.log()
            y = (y.sign() * limit * (1 + excess)).where(is_huge, y)
        return Observations(self.scale_inputs(rows.X), y / self.y_scale, noise)

    def restore_responses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The responses in the user's units, and their slope in the scaled ones."""
        if not (is_huge := y.abs() > _HUGE).any():
            return y * self.y_scale, self.y_scale
        log_slope = (y.detach().abs() / _HUGE - 1).relu() + self.y_scale.log()
        huge = y.detach().sign() * (log_slope + math.log(_HUGE)).exp().nan_to_num()
        return huge.where(is_huge, y * self.y_scale), log_slope.exp().nan_to_num()


def _spread(y: Tensor) -> Tensor:
    """The shortest interval that holds half of the distinct values, which ignores most jumps."""
    values = y.unique()
    if len(values) == 1:
        return values[0].abs().where(values[0] != 0, 1.0)
    steps = max((len(values) - 1) // 2, 1)
    # Beside values that fade towards zero, such as a narrow peak's tails, the peak must still fit.
    least = 1e-60 * values.abs().max().clamp_max(1)
    return (values[steps:] - values[:-steps]).min().clamp(least.item(), 1e300)
