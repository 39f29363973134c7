"""A fitted side at test points."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel, Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from ....data.points import Points
from ....data.units import Units
from ....gp.calibration import Calibration, UnseenRegion
from ....gp.exact import JITTER, Side
from ....gp.linearization import Linearization, LinearizedKernel, LinearizedMean
from ....local import assign
from ....prediction.gaussian import Gaussian, gram

# A side's constant has a prior variance this many times what its data leaves: flat, in effect.
_FLAT = 100.0


class Components(NamedTuple):
    """A side at ``b x q`` points, in the responses' units. `Mixture` describes the fields."""

    mean: Tensor
    shifts: Tensor
    stddevs: Tensor
    noise_shifts: Tensor
    noises: Tensor


class LocalModules(NamedTuple):
    """What an ``ExactGP`` needs, in the modules' units. `LocalExactGP` describes ``floor``."""

    mean: Mean
    kernel: Kernel
    X: Tensor
    y: Tensor
    noises: Tensor
    floor: float


@dataclass(frozen=True)
class SideValues:
    """A side's GP at ``b x q`` points, before any warp is undone, and its local scale there."""

    gaussian: Gaussian
    local_scale: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(self.gaussian.absorb(pull, shrink), self.local_scale[:, 1:])


class SidePosterior:
    """A `Side` in torch, with its calibration."""

    def __init__(self, side: Side, unseen: UnseenRegion, device: torch.device) -> None:
        self.side, prior, tensor = side, side.prior, partial(torch.tensor, device=device)
        self.signal, self.floor = (float(prior.scale**2 * v) for v in (prior.signal, prior.floor))
        self._X, self._alpha = tensor(side.points.X), tensor(side.alpha)
        self._ones = tensor(side.whitened_ones)
        self._root = torch.as_tensor(side.root.T, device=device)
        self._constant_variance = prior.has_constant * _FLAT / side.constant_precision
        self.constant_stddev = math.sqrt(self._constant_variance / (_FLAT + 1))
        self._calibration = Calibration(side, unseen)
        self.shares = tensor(self._calibration.shares)
        side.trim()

    def at(self, X: Tensor, left_out: Points | None) -> SideValues:
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""
        side, scale = self.side, self.side.prior.scale
        if left_out is not None:
            latent = side.prior.warped(left_out)[0]
            means, variances = side.predict_latent(latent)
            variances = np.maximum(variances - scale**2 * side.noises_at(latent), 0)
            mean, covariance = X.new_tensor(means[:, None]), X.new_tensor(variances[:, None, None])
        else:
            trend, among, cross = side.prior.at(X, self._X)
            whitened = cross @ self._root
            unpinned = self.constant_stddev * (1 - whitened @ self._ones).unsqueeze(-1)
            covariance = scale**2 * (among - gram(whitened) + gram(unpinned))
            mean = side.constant + scale * (trend + cross @ self._alpha)
        return SideValues(Gaussian(mean, covariance + self.floor), self._calibration.local_scale(X))

    def variance(self, values: SideValues) -> Tensor:
        """The GP's, raised by a little that covers rounding."""
        diagonal = values.gaussian.covariance.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(self.floor) + 1e-14 * self.signal

    def components(self, values: SideValues) -> Components:
        """The scale mixture, with the mean, the variance and the skewness that the warp gives."""
        side, calibration = self.side, self._calibration
        mean, variance = values.gaussian.mean, self.variance(values)
        factors = values.local_scale.unsqueeze(-1) * mean.new_tensor(calibration.factors)
        unseen = calibration.unseen_variance((variance - self.floor).unsqueeze(-1))
        if side.prior.warp is None:
            within, noises = variance.unsqueeze(-1) * factors, side.learned_noise * factors
            shifts = noise_shifts = torch.zeros_like(within)
        else:
            mean, *moments = side.prior.warp.moments(mean, variance, side.learned_noise)
            both_shifts, both = calibration.skewed(factors.unsqueeze(-2), *moments)
            (shifts, observed_shifts), (within, observed) = both_shifts.unbind(-2), both.unbind(-2)
            noise_shifts, noises = observed_shifts - shifts, (observed - within).relu()
        noises = noises + mean.new_tensor(side.known_noise + calibration.tail_noise + 1e-300)
        return Components(mean, shifts, (within + unseen).sqrt(), noise_shifts, noises.sqrt())

    def residual(
        self, values: SideValues, y: Tensor, noise: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Of the first point's response: the GP's residual, its variance, and the log density."""
        side, gaussian, slope = self.side, values.gaussian, torch.ones_like(y)
        if side.prior.warp is not None:
            y, slope = side.prior.warp(y, torch)
        if noise is None:
            noise_variance = side.learned_noise + side.known_noise * slope**2
        else:
            noise_variance = noise * slope**2 + JITTER * self.signal
        residual = y - gaussian.mean[:, 0]
        variance = gaussian.covariance[:, 0, 0].relu() + noise_variance
        return residual, variance, slope.log() - (residual**2 / variance + variance.log()) / 2

    def modules(self, units: Units, like: Tensor, values: SideValues | None) -> LocalModules:
        """With the ``values`` at one point, it predicts the first component there."""
        side, prior, y_scale = self.side, self.side.prior, units.y_scale.item()
        mean, kernel = prior.modules(units)
        if prior.has_constant:
            mean, constant = ConstantMean().to(like), ConstantKernel().to(like)
            assign(mean, "constant", y_scale * side.constant)
            assign(constant, "constant", (y_scale * prior.scale) ** 2 * self._constant_variance)
            kernel = kernel + constant
        X, y = units.restore_inputs(like.new_tensor(side.points.X)), like.new_tensor(side.latent.y)
        y, noises = y_scale * y, (y_scale * prior.scale) ** 2 * like.new_tensor(side.noises)
        factor, slope, first = 1.0, 1.0, values and self.components(values)
        if (warp := prior.warp) is not None:
            warp = replace(warp, center=y_scale * warp.center, width=y_scale * warp.width)
            weights = like.new_tensor(side.alpha) / (y_scale * prior.scale)
            stddev = y_scale * side.learned_noise**0.5
            line = Linearization(mean, kernel, X, weights, warp, stddev)
            if values and first:
                value, slope = map(float, line.at_latent(y_scale * values.gaussian.mean[0, 0]))
                line.shift = y_scale * float(first.mean + first.shifts[..., 0]) - value
            mean, kernel = LinearizedMean(line), LinearizedKernel(line)
            y, noises = line.working_responses(y, noises)
        if values and first:
            factor = float(first.stddevs[..., 0] ** 2 / self.variance(values)) / slope**2
        if abs(factor - 1) > 1e-12:
            kernel, noises = ScaleKernel(kernel).to(like), factor * noises
            assign(kernel, "outputscale", factor)
        floor = factor * (y_scale * slope) ** 2 * self.floor if values else 0.0
        return LocalModules(mean, kernel, X, y, noises, floor)
