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

from .data.units import Units

RBF = math.inf
# For each smoothness ν, the lengthscale that fits data much as an RBF's lengthscale of 1 does.
STRETCH = {0.5: 4.0, 1.5: 2.0, 2.5: 1.5, RBF: 1.0}


def correlation(squared: Any, nu: float, xp: Any = np) -> Any:
    """The Matérn correlation at these squared distances, in NumPy or torch."""
    if nu == RBF:
        # Far smaller values would be subnormal, and slow every product that they enter.
        return xp.exp(-0.5 * squared.clip(None, 200.0))
    r = xp.sqrt(2 * nu * squared + 1e-30).clip(None, 100.0)
    return xp.exp(-r) * (1.0 if nu == 0.5 else 1 + r if nu == 1.5 else 1 + r + r * r / 3)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``... x n x m``, for points near the origin. Unlike ``cdist``, it is smooth at zero."""
    return (
        a.square().sum(-1, keepdim=True) - 2 * a @ b.mT + b.square().sum(-1).unsqueeze(-2)
    ).relu()


def expected_lengthscale(dim: int) -> float:
    """For an RBF on inputs of unit range. Distances grow as the root of their number."""
    return 0.4 * dim**0.5


class DefaultKernel(Kernel):
    """outputscale · Matérn_ν(|x − x′| / lengthscale), with a lengthscale for each input.

    A side fits its own copy, and takes the ν among ``orders`` that has the best evidence. An
    infinite ν is the RBF. The kernel itself has the first of them.
    """

    has_lengthscale = True
    # In a local model with a logarithmic input, what takes x to its stationary scale.
    units: Units | None = None

    def __init__(self, dim: int, orders: tuple[float, ...]) -> None:
        # On a log scale, so that they keep their precision in any units.
        super().__init__(dim, lengthscale_constraint=Positive(torch.exp, torch.log))
        self.orders = orders
        self.register_parameter("raw_outputscale", Parameter(torch.zeros(())))
        self.register_constraint("raw_outputscale", Positive(torch.exp, torch.log))

    @classmethod
    def like(cls, base_kernel: Kernel | None, ranges: Tensor) -> Self:
        """Of the family that ``base_kernel`` names, for inputs with these ranges."""
        kernel = cls(len(ranges), _orders(base_kernel)).to(ranges)
        kernel.lengthscale = expected_lengthscale(len(ranges)) * STRETCH[kernel.nu] * ranges
        return kernel

    @property
    def nu(self) -> float:
        return self.orders[0]

    @property
    def outputscale(self) -> Tensor:
        return self.raw_outputscale.exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if (units := self.units) is not None:
            x1, x2 = (units.x_scale * units.scale_inputs(x) for x in (x1, x2))
        center = x1[..., :1, :].detach()
        z1, z2 = ((x - center) / self.lengthscale for x in (x1, x2))
        squared = (z1 - z2).square().sum(-1) if diag else squared_distances(z1, z2)
        if not diag and x1.shape == x2.shape and torch.equal(x1, x2):
            # A rough kernel takes the square root of any rounding there.
            squared = squared * (1 - torch.eye(x1.shape[-2]).to(x1))
        return self.outputscale * correlation(squared, self.nu, torch)


class DefaultMean(ConstantMean):
    """A constant with a flat prior: each side integrates out its own."""


def _orders(kernel: Kernel | None) -> tuple[float, ...]:
    if kernel is None:
        return 2.5, RBF, 1.5
    is_plain = (
        isinstance(kernel, RBFKernel | MaternKernel)
        and kernel.active_dims is None
        and not kernel.raw_lengthscale.any()
        and not list(kernel.named_priors())
        and kernel.raw_lengthscale_constraint.lower_bound == 0
        and kernel.raw_lengthscale_constraint.upper_bound.isinf()
    )
    if not is_plain:
        raise ValueError(
            'With inference="bayes", base_kernel names a family: pass RBFKernel() or '
            f"MaternKernel(nu) with no other settings, got {type(kernel).__name__}. For any "
            "other kernel, use covar_module."
        )
    return (getattr(kernel, "nu", RBF),)
