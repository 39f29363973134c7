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

    Attributes:
        x_bend: For each input, 0 for a linear scale, or else the argument of `bent`.
    """

    x_low: Tensor
    x_scale: Tensor
    y_scale: Tensor
    x_bend: Tensor

    @classmethod
    def from_data(cls, X: Tensor, y: Tensor) -> Self:
        low, high = X.amin(0), X.amax(0)
        size = torch.maximum(low.abs(), high.abs())
        varies = high - low > 4 * torch.finfo(X.dtype).eps * size
        scale = torch.where(varies, high - low, size.where(size > 0, 1.0))
        return cls(low, scale, _spread(y), torch.zeros_like(low))

    def scale_inputs(self, X: Tensor) -> Tensor:
        return bent(((X.double() - self.x_low) / self.x_scale).clamp(-_FAR, _FAR), self.x_bend)

    def restore_inputs(self, X: Tensor) -> Tensor:
        return self.x_low.to(X) + self.x_scale.to(X) * bent(X, self.x_bend.to(X), undo=True)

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


def bent(X: Tensor, bend: Tensor, undo: bool = False) -> Tensor:
    """log(1 + k x) / log(1 + k), which keeps 0 and 1. A negative k counts from 1, not from 0.

    Past that end it is mirrored, so that it holds for any x.
    """
    if not bend.any():
        return X
    k, is_reversed = bend.abs().where(bend != 0, 1.0), bend < 0
    X_from_end = (1 - X).where(is_reversed, X)
    sign = 1 - 2 * (X_from_end < 0).to(X)
    size = sign * X_from_end
    size = (size * k.log1p()).expm1() / k if undo else (k * size).log1p() / k.log1p()
    return (1 - sign * size).where(is_reversed, sign * size).where(bend != 0, X)


def _spread(y: Tensor) -> Tensor:
    """The shortest interval that holds half of the distinct values, which ignores most jumps."""
    values = y.unique()
    if len(values) == 1:
        return values[0].abs().where(values[0] != 0, 1.0)
    steps = max((len(values) - 1) // 2, 1)
    # Beside values that fade towards zero, such as a narrow peak's tails, the peak must still fit.
    least = 1e-60 * values.abs().max().clamp_max(1)
    return (values[steps:] - values[:-steps]).min().clamp(least.item(), 1e300)
