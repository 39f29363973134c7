"""The engine's units: inputs that span [0, 1], and responses that vary by about 1."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..budgets import ROTATED_INPUTS
from .rows import Rows

# Scaled inputs are held within this many data ranges; any farther, and their squares overflow.
_FAR = 1e6
# Scaled responses past this size are kept by their logarithms, for the same reason.
_HUGE = 1e70


@dataclass(frozen=True)
class Units:
    """The engine's normalisation: inputs span [0, 1], and responses vary by about 1 in a region.

    BoTorch's own transforms will not do: they leave tiny ranges unscaled, and one huge penalty
    value would set the scale of everything. The response is not centred, which would round away
    small values beside a huge one; each local model centres its own.

    Attributes:
        x_low, x_scale: Each input's least value and range, ``d``.
        x_log_rate: For each input, 0 for a linear scale, or else k in `log_warp`.
        x_rotation: Then an affine map of the first k inputs, ``k + 1 x k`` with its shift; or None.
        x_period: For each input, the period of its season as a share of its range, or 0.
        x_is_group: For each input, 1 if each of its values has an offset of its own.
    """

    x_low: Tensor
    x_scale: Tensor
    y_scale: Tensor
    x_log_rate: Tensor
    x_rotation: Tensor | None = None
    x_period: Tensor | None = None
    x_is_group: Tensor | None = None

    @property
    def forms(self) -> list[Tensor]:
        """``x_period`` and ``x_is_group``, with zeros for None."""
        return [0 * self.x_low if v is None else v for v in (self.x_period, self.x_is_group)]

    @classmethod
    def from_data(cls, X: Tensor, y: Tensor) -> Self:
        low, high = X.amin(0), X.amax(0)
        size = torch.maximum(low.abs(), high.abs())
        varies = high - low > 4 * torch.finfo(X.dtype).eps * size
        scale = torch.where(varies, high - low, size.where(size > 0, 1.0))
        return cls(low, scale, _spread(y), torch.zeros_like(low))

    def to(self, device: torch.device) -> Self:
        return replace(self, **{k: v.to(device) for k, v in vars(self).items() if v is not None})

    @property
    def rotated_count(self) -> int:
        """How many inputs the rotation mixes."""
        return (
            0 if self.x_rotation is None else int((self.x_rotation[:-1].count_nonzero(0) > 1).sum())
        )

    def scale_inputs(self, X: Tensor) -> Tensor:
        X = ((X.to(self.x_low.device, torch.float64) - self.x_low) / self.x_scale).clamp(
            -_FAR, _FAR
        )
        return rotated(log_warp(X, self.x_log_rate), self.x_rotation)

    def unrotated(self, X: Tensor) -> Tensor:
        if (rotation := self.x_rotation) is None:
            return X
        inverse = rotation[:-1].inverse()
        return rotated(X, torch.cat([inverse, -rotation[-1:] @ inverse]))

    def restore_inputs(self, X: Tensor) -> Tensor:
        X = log_warp(self.unrotated(X), self.x_log_rate.to(X), undo=True)
        return self.x_low.to(X) + self.x_scale.to(X) * X

    def scale(self, rows: Rows) -> Rows:
        noise, excess = (
            None if v is None else v / self.y_scale / self.y_scale for v in (rows.Yvar, rows.excess)
        )
        Y, limit = rows.Y, _HUGE * self.y_scale
        if (is_huge := Y.abs() > limit).any():
            log_ratio = Y.abs().clamp_min(limit).log() - limit.log()
            Y = (Y.sign() * limit * (1 + log_ratio)).where(is_huge, Y)
        return Rows(self.scale_inputs(rows.X), Y / self.y_scale, noise, rows.censoring, excess)

    def restore_responses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The responses in the user's units, and their slope in the scaled ones."""
        if not (is_huge := y.abs() > _HUGE).any():
            return y * self.y_scale, self.y_scale
        log_slope = (y.detach().abs() / _HUGE - 1).relu() + self.y_scale.log()
        huge = y.detach().sign() * (log_slope + math.log(_HUGE)).exp().nan_to_num()
        return huge.where(is_huge, y * self.y_scale), log_slope.exp().nan_to_num()


def no_rotation(dim: int) -> Tensor:
    """The `Units.x_rotation` that changes nothing."""
    count = min(dim, ROTATED_INPUTS)
    return torch.eye(count + 1, count, dtype=torch.float64)


def rotated(X: Tensor, rotation: Tensor | None) -> Tensor:
    """``... x d`` points under `Units.x_rotation`, which may have batch dimensions of its own."""
    if rotation is None:
        return X
    count, rotation = rotation.shape[-1], rotation.to(X)
    first = X[..., :count] @ rotation[..., :-1, :] + (
        rotation[-1] if X.dim() == 1 else rotation[..., -1:, :]
    )
    return torch.cat([first, X[..., count:].expand(*first.shape[:-1], -1)], -1)


def log_warp(X: Tensor, log_rate: Tensor, undo: bool = False) -> Tensor:
    """Input warping to a logarithmic scale: log(1 + k x) / log(1 + k), which keeps 0 and 1.

    A negative k counts from 1, not from 0. Past that end it is mirrored, so that it holds for any
    x.
    """
    if not log_rate.any():
        return X
    k, is_reversed = log_rate.abs().where(log_rate != 0, 1.0), log_rate < 0
    X_from_end = (1 - X).where(is_reversed, X)
    sign = 1 - 2 * (X_from_end < 0).to(X)
    size = sign * X_from_end
    size = (size * k.log1p()).expm1() / k if undo else (k * size).log1p() / k.log1p()
    return (1 - sign * size).where(is_reversed, sign * size).where(log_rate != 0, X)


def _spread(y: Tensor) -> Tensor:
    """The shortest interval that holds half of the distinct values, which ignores most jumps."""
    values = y.unique()
    if len(values) == 1:
        return values[0].abs().where(values[0] != 0, 1.0)
    steps = max((len(values) - 1) // 2, 1)
    # Beside values that fade towards zero, such as a narrow peak's tails, the peak must still fit.
    least = 1e-60 * values.abs().max().clamp_max(1)
    return (values[steps:] - values[:-steps]).min().clamp(least.item(), 1e300)
