"""The kernel and the mean that a side has unless the user brings others."""

import math
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.means import ConstantMean
from torch import Tensor
from torch.nn import Parameter

from ..data.points import Array, to_numpy
from ..data.scaling import Units, log_warp, no_rotation, rotated
from .covariance import (
    NUMERIC,
    RBF,
    SAME_GROUP,
    STRETCH,
    Hyperparameters,
    Inputs,
    correlation,
    squared_distances,
    warp_inputs,
)
from .hyperprior import AMPLITUDE, NOISE, Hyperprior

# In the order of θ in `gp.hyperprior`.
_RAW = "lengthscale", "main_effect", "input_warp", "trend", "outputscale"
_FRAME = "x_low", "x_scale", "x_log_rate", "kind", "variance", "levels", "x_period", "x_is_group"


def _hyperparameter(name: str, doc: str, forward: Any, inverse: Any) -> Any:
    def read(self: Kernel) -> Tensor:
        return forward(getattr(self, f"raw_{name}"))

    def write(self: Kernel, value: Tensor | float) -> None:
        raw = getattr(self, f"raw_{name}")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if not (transformed := inverse(value)).isfinite().all():
            raise ValueError(f"{name} cannot be {value.tolist()}. It is: {doc}")
        self.initialize(**{f"raw_{name}": transformed})

    return property(read, write, doc=doc)


class DefaultKernel(Kernel):
    """Main effects, a linear trend and interactions: the covariance of `gp.covariance`.

    Each side fits its own copy. A value that is set before ``fit`` is every side's start, and a
    frozen one stays. If the fit has rotated the inputs, each input's values are those of the
    direction that has taken its place: that column of ``x_rotation``.

    Args:
        dim: The number of inputs, which span [0, 1] until `frame` says otherwise.
        nu: The interactions' Matérn order; infinite for the RBF. A fit may choose another.

    Example:
        >>> kernel = DefaultKernel(2)
        >>> kernel.lengthscale, kernel.outputscale = 0.3, 4.0
        >>> kernel(torch.rand(5, 2)).shape
        torch.Size([5, 5])
    """

    has_lengthscale = True
    # The buffers that, like the parameters, have a value for each outcome and data set.
    batched_buffers = (*_FRAME, "inverse_nu", "x_rotation")

    outputscale = _hyperparameter("outputscale", "a², a positive variance.", torch.exp, torch.log)
    main_effect = _hyperparameter("main_effect", "w, positive, ``1 x d``.", torch.exp, torch.log)
    input_warp = _hyperparameter("input_warp", "κ, ``1 x d``.", torch.clone, torch.clone)
    trend = _hyperparameter("trend", "τ, positive.", torch.exp, torch.log)

    def __init__(self, dim: int, nu: float = 2.5) -> None:
        # Raw parameters are logarithms, so that they keep their precision in any units.
        super().__init__(dim, lengthscale_constraint=Positive(torch.exp, torch.log))
        self.register_buffer("inverse_nu", torch.tensor(0.0))
        for name in _RAW[1:]:
            shape = (1, dim) if name in _RAW[:3] else ()
            self.register_parameter(f"raw_{name}", Parameter(torch.zeros(shape)))
        self.register_constraint("raw_outputscale", Positive(torch.exp, torch.log))
        for name, value in zip(_FRAME, (0.0, 1.0, 0.0, NUMERIC, 1.0, 0, 0, 0), strict=True):
            self.register_buffer(name, torch.full((1, dim), float(value)))
        self.register_buffer("x_rotation", no_rotation(dim).float())
        self.write(Hyperprior.default(self.inputs).center, nu, 1.0)

    @classmethod
    def like(cls, base_kernel: Kernel | None, units: Units, inputs: Inputs, y_scale: float) -> Self:
        """A kernel of ``base_kernel``'s order, at the hyperprior's centre for these inputs."""
        kernel = cls(len(inputs.kind)).to(units.x_scale)
        kernel.frame(units, inputs)
        kernel.write(Hyperprior.default(inputs).center, order_of(base_kernel) or 2.5, y_scale)
        return kernel

    @property
    def inputs(self) -> Inputs:
        """In a batch, the first one's. The groups' values are not kept."""
        each = (to_numpy(self.get_buffer(name).double().flatten(0, -2)[0]) for name in _FRAME[3:])
        kind, variance, levels, period, is_group = each
        groups = dict.fromkeys(np.flatnonzero(is_group).tolist(), np.empty(0))
        return Inputs(kind.astype(int), variance, levels, period, groups)

    @property
    def nu(self) -> float:
        """The interactions' Matérn order; in a batch, the first one's."""
        return _order(self.get_buffer("inverse_nu").flatten()[0].item())

    def frame(self, units: Units, inputs: Inputs) -> None:
        """Store the training inputs' ranges, kinds and rotation."""
        values: tuple[Any, ...] = (
            units.x_low,
            units.x_scale,
            units.x_log_rate,
            inputs.kind,
            inputs.variance,
        )
        values += (inputs.levels, *units.forms)
        for name, value in zip(_FRAME, values, strict=True):
            like = self.get_buffer(name)
            self.register_buffer(name, torch.as_tensor(value).to(like, copy=True).view_as(like))
        rotation = no_rotation(len(inputs.kind)) if units.x_rotation is None else units.x_rotation
        self.register_buffer("x_rotation", rotation.to(like, copy=True))

    def raw_parameters(self) -> list[Tensor]:
        return [self.get_parameter(f"raw_{name}") for name in _RAW]

    def write(self, theta: Array, nu: float, y_scale: float) -> None:
        """Set the unfrozen parameters from θ, which is relative to the ranges and ``y_scale``."""
        self.get_buffer("inverse_nu").fill_(1 / nu)
        raw = raw_of(theta, to_numpy(self.get_buffer("x_scale").double())[0] * STRETCH[nu], y_scale)
        parameters = self.raw_parameters()
        pieces = torch.tensor(raw).split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            if parameter.requires_grad:
                parameter.data = piece.to(parameter).view_as(parameter)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("The default kernel does not support last_dim_is_batch=True.")
        low, scale, log_rate = map(self.get_buffer, _FRAME[:3])
        inputs, column = self.inputs, (..., None, None)
        values = Hyperparameters(
            self.lengthscale / scale,
            self.main_effect,
            self.input_warp * self.input_warp.new_tensor(inputs.kind == NUMERIC),
            self.outputscale[column],
            self.trend[column],
        )
        rotation = self.get_buffer("x_rotation")
        u1, u2 = (rotated(log_warp((x - low) / scale, log_rate), rotation) for x in (x1, x2))
        z1, z2 = (warp_inputs(u, values.input_warp, torch) / values.lengthscale for u in (u1, u2))
        share, weights = inputs.weights(values, torch)
        first, second = inputs.basis(u1, torch) * weights, inputs.basis(u2, torch)
        if diag:
            squared = (z1 - z2).square().sum(-1, keepdim=True)
            main = (first * second).sum(-1, keepdim=True)
        else:
            center = z1[..., :1, :].detach()
            squared, main = squared_distances(z1 - center, z2 - center), first @ second.mT
            if x1.shape == x2.shape and torch.equal(x1, x2):
                # Zero the diagonal, as a Matérn kernel's square root would magnify rounding there.
                squared = squared * (1 - torch.eye(x1.shape[-2]).to(x1))
        for j in inputs.groups:
            # The basis took every value for one unseen group.
            apart = u1[..., j, None] - (u2[..., j, None] if diag else u2[..., None, :, j])
            main = (
                main - (apart.abs() >= SAME_GROUP) * share * values.main_effect[..., j, None] ** 2
            )
        orders, covariance = self.get_buffer("inverse_nu")[column], main
        for order in orders.unique().tolist():
            interactions = share * correlation(squared, _order(order), torch)
            covariance = covariance + (orders == order) * interactions
        return covariance.squeeze(-1) if diag else covariance


def _order(inverse: float) -> float:
    """ν from 1 / ν, which is what is stored, because a saved value must be finite."""
    return min(STRETCH, key=lambda nu: abs(1 / nu - inverse))


def raw_of(theta: Array, x_scale: Array, y_scale: float) -> Array:
    """A `DefaultKernel`'s raw parameters for θ. ``x_scale`` includes its order's `STRETCH`."""
    raw = theta[:NOISE].copy()
    raw[: len(x_scale)] += np.log(x_scale)
    raw[-1] = 2 * (theta[AMPLITUDE] + math.log(y_scale))
    return raw


def theta_of(raw: Array, x_scale: Array, y_scale: float) -> Array:
    """The inverse of `raw_of`: θ up to the amplitude."""
    theta = raw.copy()
    theta[: len(x_scale)] -= np.log(x_scale)
    theta[-1] = raw[-1] / 2 - math.log(y_scale)
    return theta


class DefaultMean(ConstantMean):
    """A constant with a flat prior: each side integrates out its own, unless it is frozen."""


def order_of(kernel: Kernel | None) -> float | None:
    """The Matérn order that ``base_kernel`` names."""
    if kernel is None:
        return None
    has_default_settings = (
        isinstance(kernel, RBFKernel | MaternKernel)
        and kernel.active_dims is None
        and not kernel.raw_lengthscale.any()
        and not list(kernel.named_priors())
        and kernel.raw_lengthscale_constraint.lower_bound == 0
        and kernel.raw_lengthscale_constraint.upper_bound.isinf()
    )
    if not has_default_settings:
        raise ValueError(
            'With inference="bayes", base_kernel names a family: pass RBFKernel() or '
            f"MaternKernel(nu) with no other settings, got {type(kernel).__name__}. For any "
            "other kernel, use covar_module."
        )
    return getattr(kernel, "nu", RBF)
