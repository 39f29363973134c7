"""A fitted side at test points."""

import math
from dataclasses import dataclass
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
from ..doubt.unseen import UnseenRegion
from ..doubt.widths import Widths
from ..solvers.side import Side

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
        self._X, self._alpha, self._ones = map(
            tensor, (side.points.X, side.alpha, side.whitened_ones)
        )
        self._root = torch.as_tensor(side.root.T, device=device)
        self.level_variance = side.prior.has_level * _LEVEL_VARIANCE / side.level_precision
        self.level_stddev = math.sqrt(self.level_variance / (_LEVEL_VARIANCE + 1))

    def at(self, X: Tensor, left_out: Points | None) -> Gaussian:
        side, scale = self._side, self._side.prior.scale
        if left_out is not None:
            mean, variance = side.foresee(left_out)
            variance = np.maximum(variance - scale**2 * side.noises_at(left_out), 0)
            return Gaussian(X.new_tensor(mean[:, None]), X.new_tensor(variance[:, None, None]))
        trend, among, cross = side.prior.at(X, self._X)
        whitened = cross @ self._root
        level = self.level_stddev * (1 - whitened @ self._ones).unsqueeze(-1)
        covariance = scale**2 * (among - gram(whitened) + gram(level))
        return Gaussian(side.level + scale * (trend + cross @ self._alpha), covariance)


class SidePosterior:
    """Without ``unseen`` it is the GP alone, as a user's own parts define it."""

    def __init__(self, side: Side, unseen: UnseenRegion | None, device: torch.device) -> None:
        self.side, prior = side, side.prior
        self.signal, self.floor = (float(prior.scale**2 * v) for v in (prior.signal, prior.floor))
        self.noise = side.reading_noise
        self._exact = _ExactPosterior(side, device)
        self.level_stddev = self._exact.level_stddev
        self._widths = unseen and Widths(side, unseen)
        rougher = side.rougher() if unseen else None
        self._rougher = rougher and _ExactPosterior(rougher, device)
        shares = self._widths.shares if self._widths else np.ones(1)
        self.shares = torch.tensor(shares, device=device)
        for each in filter(None, (side, rougher)):
            each.trim()

    def at(self, X: Tensor, left_out: Points | None) -> SideValues:
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""
        exact = self._exact.at(X, left_out)
        mean, gaussian = exact.mean, Gaussian(exact.mean, exact.covariance + self.floor)
        if not self._widths:
            ones = torch.ones_like(mean).unsqueeze(-1)
            return SideValues(gaussian, ones, self.noise * ones)
        rough = None
        if self._rougher:
            other = self._rougher.at(X.flatten(0, 1).unsqueeze(1), left_out)
            rough = other.covariance.view_as(mean).relu() + (other.mean.view_as(mean) - mean) ** 2
        variance = exact.covariance.diagonal(dim1=-2, dim2=-1).relu()
        return SideValues(gaussian, *self._widths.at(X, mean, variance, rough, self.noise))

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        prior = self.side.prior
        mean, kernel = prior.modules(units)
        if not prior.has_level:
            return mean, kernel
        mean, level = ConstantMean().to(units.x_scale), ConstantKernel().to(units.x_scale)
        assign(mean, "constant", units.y_scale * self.side.level)
        assign(level, "constant", (units.y_scale * prior.scale) ** 2 * self._exact.level_variance)
        return mean, kernel + level
