"""The logarithmic scale on which a response that spans decades is modelled."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .. import priors
from .rows import Rows


def with_exact_zeros(y: Tensor) -> Tensor:
    """A few tiny values, decades below the rest, are rounding errors of zero and show no scale."""
    sizes = y.abs().sort().values[: len(y) // 2 + 1]
    is_gap = (sizes[:-1] < 1e-7) & (sizes[1:] > 1e6 * sizes[:-1])
    return y.masked_fill(y.abs() <= sizes[:-1][is_gap].max(), 0) if is_gap.any() else y


class LogScale(NamedTuple):
    """z = asinh(y / c): log y plus a constant where y ≫ c, and yet defined for any y.

    Attributes:
        log_unit: log c.
        top: The |z| past which the scale is straight, so that no forecast is astronomical.
    """

    log_unit: float
    top: float

    @classmethod
    def of(cls, y: Tensor, sources: Tensor | None = None) -> Self:
        """For these responses, of which some are not zero. ``sources`` names each one's source.

        If no source reads zero or changes its sign, c is so small that no forecast does either.
        Else c is the least size among readings of one sign, and the median among those of both.
        """
        y = with_exact_zeros(y)
        log_sizes = y[y != 0].double().abs().log()
        each = [y] if sources is None else [y[sources == code] for code in sources.unique()]
        if any(own.min() < 0 < own.max() for own in each):
            log_unit = log_sizes.median().item()
        else:
            log_unit = log_sizes.min().item() - 100 * bool(y.all())
        largest = log_sizes.max().item()
        rise = largest - log_sizes.median().item() - math.log(priors.LOG_RESPONSE_SPAN)
        headroom = sorted([rise, *map(math.log, priors.LOG_HEADROOMS)])[1]
        return cls(log_unit, max(math.log(2) + largest + headroom - log_unit, 1.0))

    def __call__(self, y: Tensor) -> Tensor:
        # In logarithms throughout, as y / c may be beyond a float.
        t = y.abs().clamp_min(5e-324).log() - self.log_unit
        z = t.clamp_max(20).exp().asinh() + (t - 20).relu()
        past = (z - self.top).relu().clamp_max(700)
        return y.sign() * (z + past.expm1() - past)

    def inverse(self, z: Tensor) -> Tensor:
        inside, past = z.abs().clamp_max(self.top), (z.abs() - self.top).relu()
        size = (inside + self.log_unit - math.log(2)).clamp_max(709).exp() * -(-2 * inside).expm1()
        return (z.sign() * size * (1 + past)).nan_to_num(math.nan)

    def smoothed_inverse(self, z: Tensor, stddev: float) -> tuple[Tensor, Tensor]:
        """y and dy / dz, as `OutputWarp` gives them. Noise does not move a median."""
        return (y := self.inverse(z)), (-self.log_slope(y)).exp()

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz / dy."""
        squares = 2 * y.abs().clamp_min(5e-324).log(), y.new_tensor(2 * self.log_unit)
        return -(torch.logaddexp(*squares) / 2).clamp_max(self.top + self.log_unit - math.log(2))

    def applied(self, rows: Rows) -> Rows:
        """Known variances are those of a log-normal reading: log(1 + variance / y²)."""
        if rows.Yvar is None:
            return replace(rows, Y=self(rows.Y))
        ratio = rows.Yvar.log() + 2 * self.log_slope(rows.Y.detach())
        return replace(rows, Y=self(rows.Y), Yvar=torch.logaddexp(ratio, torch.zeros_like(ratio)))
