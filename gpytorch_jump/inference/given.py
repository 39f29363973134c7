"""Tells the values that a user gave the default modules from those that a fit wrote there."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..data.arrays import to_numpy
from ..data.units import Units
from ..defaults import DefaultKernel, theta_of
from ..gp.covariance import STRETCH
from ..gp.fast_fit import Given
from .parts import Parts


class GivenValues(Module):
    """Local fits are made again after loading, so they need the user's values as `fit` saw them.

    Each buffer has the kernel's raw parameters, then the noise, then the mean's constant.

    Attributes:
        written: The raw values that the package last left in the modules.
        values: The user's, where ``is_set``. The noise is a log variance.
    """

    written: Tensor
    values: Tensor
    is_set: Tensor
    is_frozen: Tensor

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        raw = _read(parts)[0]
        self._keep(raw, torch.zeros_like(raw), *torch.zeros(2, len(raw), dtype=torch.bool))

    def record(self, before: tuple[Tensor, ...], parts: Parts) -> None:
        """After a fit, which was made under what `current` gave ``before`` it."""
        self._keep(_read(parts)[0], *before)

    def current(self, parts: Parts, is_fitting: bool) -> tuple[Tensor, Tensor, Tensor]:
        """``values``, ``is_set`` and ``is_frozen``, with what the user has done since.

        Turning gradients off after a fit freezes nothing until the next one.
        """
        raw, values, is_frozen = _read(parts)
        is_new = (raw != self.written.to(raw)) | (is_frozen & is_fitting)
        is_frozen = is_frozen.where(is_new | is_fitting, self.is_frozen)
        return values.where(is_new, self.values), is_new | self.is_set, is_frozen

    def _keep(self, *tensors: Tensor) -> None:
        for name, tensor in zip(("written", "values", "is_set", "is_frozen"), tensors, strict=True):
            self.register_buffer(name, tensor.to(tensors[0].device, copy=True))


def in_units(
    given: tuple[Tensor, ...] | None, units: Units, kernel: DefaultKernel, nu: float | None
) -> Given:
    """What `GivenValues.current` gave, for the fast solver. None stands for no values at all.

    Args:
        nu: The Matérn order that ``base_kernel`` names.
    """
    dim = len(units.x_scale)
    if given is None:
        return Given(np.full(3 * dim + 5, np.nan), np.zeros(3 * dim + 5, bool), None, nu)
    (values, is_set, is_frozen), y_scale = map(to_numpy, given), units.y_scale.item()
    # A lengthscale means something only under one order, so giving one keeps the kernel's.
    nu = kernel.nu if is_set[:dim].any() else nu
    values = np.where(is_set, values.astype(float), np.nan)
    theta = theta_of(values[:-2], to_numpy(units.x_scale) * STRETCH[kernel.nu], y_scale)
    theta = np.r_[theta, values[-2] / 2 - math.log(y_scale), np.nan, np.nan]
    constant = values[-1] / y_scale if is_frozen[-1] else None
    return Given(theta, np.r_[is_frozen[:-1], False, False], constant, nu)


@torch.no_grad()
def _read(parts: Parts) -> tuple[Tensor, Tensor, Tensor]:
    """The raw values, those that `GivenValues.values` would hold, and which are frozen."""
    constant, likelihood = parts.mean_module.raw_constant, parts.likelihood
    # Known noise leaves the likelihood no parameter.
    noise = getattr(likelihood, "raw_noise", None)
    raw_noise = constant.new_zeros(1).requires_grad_() if noise is None else noise
    tensors = [*parts.covar_module.raw_parameters(), raw_noise, constant]
    raw = torch.cat([tensor.flatten().to(constant) for tensor in tensors])
    is_frozen = [not tensor.requires_grad for tensor in tensors for _ in range(tensor.numel())]
    values = raw.clone()
    if noise is not None:
        values[-2] = likelihood.noise.clamp_min(torch.finfo(raw.dtype).tiny).log()
    return raw, values, torch.tensor(is_frozen, device=raw.device)
