"""Joint Gaussians over test points."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Gaussian:
    """A joint normal over q points in each of b batches."""

    mean: Tensor
    covariance: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(*absorb(self.mean, self.covariance, pull, shrink))

    def replace(self, where: Tensor, mean: Tensor, variance: Tensor) -> Self:
        """For batches of one point."""
        variance = variance.where(where, self.covariance[..., 0])
        return type(self)(mean.where(where, self.mean), variance.unsqueeze(-1))


def absorb(mean: Tensor, covariance: Tensor, pull: Tensor, shrink: Tensor) -> tuple[Tensor, Tensor]:
    """Update a joint Gaussian on evidence about its first point, and drop that point.

    For an observation y, ``shrink`` is 1 / (variance + noise) and ``pull`` is (y − mean) · shrink.
    """
    column = covariance[..., 1:, 0]
    outer = column.unsqueeze(-1) * column.unsqueeze(-2)
    mean = mean[..., 1:] + column * pull.unsqueeze(-1)
    return mean, covariance[..., 1:, 1:] - outer * shrink[..., None, None]


def standardize(covariance: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """The variances, raised by a floor that covers rounding, and the correlation matrix."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + floor
    if covariance.shape[-1] == 1:
        return variance, torch.ones_like(covariance)
    inverse = variance.rsqrt()
    correlation = inverse.unsqueeze(-1) * covariance * inverse.unsqueeze(-2)
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return variance, correlation


def gram(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True) if rows.shape[1] == 1 else rows @ rows.mT
