"""A fitted side at test points."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel, Kernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from ....data.points import Points
from ....data.units import Units
from ....local import assign
from ....prediction.gaussian import Gaussian, gram
from ..solvers.side import Side
from .doubt import Doubt, Surroundings

# A side's level has a prior variance this many times what its data leaves: flat, for all purposes.
_LEVEL_VARIANCE = 100.0


@dataclass(frozen=True)
class SideValues:
    """A side's GP at ``b x q`` points, and its widths in a further dimension.

    Attributes:
        factors: On the GP's variance.
        noises: The variance of a reading's noise.
    """

    gaussian: Gaussian
    factors: Tensor
    noises: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(
            self.gaussian.absorb(pull, shrink), self.factors[:, 1:], self.noises[:, 1:]
        )


class _ExactPosterior:
    def __init__(self, side: Side, device: torch.device) -> None:
        self._side, tensor = side, partial(torch.tensor, device=device)
        self._X, self._alpha, self._root = map(tensor, (side.points.X, side.alpha, side.root.T))
        self._ones = tensor(side.whitened_ones)
        self.level_variance = side.prior.has_level * _LEVEL_VARIANCE / side.level_precision

    def at(self, X: Tensor, left_out: Points | None) -> Gaussian:
        side, scale = self._side, self._side.prior.scale
        if left_out is not None:
            mean, variance = side.foresee(left_out)
            variance = np.maximum(variance - scale**2 * side.noises_at(left_out), 0)
            return Gaussian(X.new_tensor(mean[:, None]), X.new_tensor(variance[:, None, None]))
        trend, among, cross = side.prior.at(X, self._X)
        whitened = cross @ self._root
        stddev = math.sqrt(self.level_variance / (_LEVEL_VARIANCE + 1))
        level = stddev * (1 - whitened @ self._ones).unsqueeze(-1)
        covariance = scale**2 * (among - gram(whitened) + gram(level))
        return Gaussian(side.level + scale * (trend + cross @ self._alpha), covariance)


class SidePosterior:
    """Without ``surroundings`` it is the GP alone, as a user's own parts define it."""

    def __init__(self, side: Side, surroundings: Surroundings | None, device: torch.device) -> None:
        self.side, prior = side, side.prior
        self.signal, self.floor = (float(prior.scale**2 * v) for v in (prior.signal, prior.floor))
        self.noise = float(
            prior.scale**2
            * (
                prior.noise + (side.noises * side.points.count - prior.noise).clip(0).mean()
                if side.points.noise is not None
                else side.noises_at(replace(side.points[:1], count=np.ones(1)))[0]
            )
        )
        self._exact = _ExactPosterior(side, device)
        self._doubt = surroundings and Doubt(side, surroundings)
        rougher = surroundings and side.rougher()
        self._rougher = rougher and _ExactPosterior(rougher, device)
        self.shares = torch.tensor(self._doubt.shares if self._doubt else np.ones(1), device=device)

    def at(self, X: Tensor, left_out: Points | None) -> SideValues:
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""
        exact = self._exact.at(X, left_out)
        gaussian = Gaussian(exact.mean, exact.covariance + self.floor)
        if not self._doubt:
            ones = torch.ones_like(exact.mean).unsqueeze(-1)
            return SideValues(gaussian, ones, self.noise * ones)
        rough = None
        if self._rougher:
            other = self._rougher.at(X.flatten(0, 1).unsqueeze(1), left_out)
            rough = (
                other.covariance.view_as(exact.mean).relu()
                + (other.mean.view_as(exact.mean) - exact.mean) ** 2
            )
        variance = exact.covariance.diagonal(dim1=-2, dim2=-1).relu()
        return SideValues(
            gaussian, *self._doubt.at(X, exact.mean, variance, self.floor, rough, self.noise)
        )

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        prior = self.side.prior
        mean, kernel = prior.modules(units)
        if not prior.has_level:
            return mean, kernel
        mean, level = ConstantMean().to(units.x_scale), ConstantKernel().to(units.x_scale)
        assign(mean, "constant", units.y_scale * self.side.level)
        assign(level, "constant", (units.y_scale * prior.scale) ** 2 * self._exact.level_variance)
        return mean, kernel + level
