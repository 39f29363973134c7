"""A fitted side at test points."""

import math
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel, Kernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from ....data.units import Units
from ....local import assign
from ....prediction.gaussian import Gaussian, gram
from ..solvers.side import Side

# A side's level has a prior variance this many times what its data leaves: flat, for all purposes.
_LEVEL_VARIANCE = 100.0


class SidePosterior:
    def __init__(self, side: Side, device: torch.device) -> None:
        self.prior, tensor, scale = (
            side.prior,
            partial(torch.tensor, device=device),
            side.prior.scale,
        )
        self.level, self.signal = float(side.level), float(scale**2 * self.prior.signal)
        self.noises = scale**2 * side.noises
        self.noise = float((self.noises * side.points.count).mean())
        self.floor = float(scale**2 * self.prior.floor)
        self._level_variance = self.prior.has_level * _LEVEL_VARIANCE / side.level_precision
        self.X, self._alpha, self._root = map(tensor, (side.points.X, side.alpha, side.root.T))
        self._ones = tensor(side.whitened_ones)
        mean, variance = side.leave_one_out()
        self._left_out = tensor(
            np.stack([mean, np.maximum(variance - self.noises, 0) + self.floor], -1)
        )

    def at(self, X: Tensor, own: Tensor | None) -> Gaussian:
        """``own`` is each point's place among the training points, to leave it out; or −1."""
        (mean, among, cross), scale = self.prior.at(X, self.X), self.prior.scale
        whitened = cross @ self._root
        stddev = math.sqrt(self._level_variance / (_LEVEL_VARIANCE + 1))
        level = stddev * (1 - whitened @ self._ones).unsqueeze(-1)
        covariance = scale**2 * (among - gram(whitened) + gram(level)) + self.floor
        values = Gaussian(self.level + scale * (mean + cross @ self._alpha), covariance)
        return values if own is None else values.replace(own >= 0, *self._left_out[own].unbind(-1))

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        mean, kernel = self.prior.modules(units)
        if not self.prior.has_level:
            return mean, kernel
        mean, level = ConstantMean().to(units.x_scale), ConstantKernel().to(units.x_scale)
        assign(mean, "constant", units.y_scale * self.level)
        assign(level, "constant", (units.y_scale * self.prior.scale) ** 2 * self._level_variance)
        return mean, kernel + level
