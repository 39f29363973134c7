"""Writes a fitted neighbourhood out as an ExactGP with JumpKernel and JumpMean."""

from typing import Any

import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from linear_operator import to_dense
from torch import Tensor

from ...boundaries import Boundary, LinearBoundary
from ...kernel import JumpKernel
from ...local import HARD, LocalExactGP, assign, fixed_noise
from ...mean import JumpMean
from ...units import Units
from .algebra import RBF, correlation
from .beliefs import GateBelief, SurfaceBelief
from .gate import OFFSET
from .patch import Patch
from .sample import Sample


class GateBoundary(Boundary):
    """B(x) is a gate's latent mean, with its sign corrected at points whose side is given.

    A gate allows for a little noise, so its mean may cross a training point. And among three sides,
    the likeliest may lie past a gate that leans the other way.
    """

    def __init__(self, gate: GateBelief, units: Units, given: Tensor, is_high: Tensor) -> None:
        super().__init__(given.shape[-1])
        self.to(given)
        assign(self, "sharpness", HARD)
        self.center = (units.x_low + units.x_scale * gate.center).unsqueeze(0)
        self.scale = (units.x_scale * gate.lengthscale).unsqueeze(0)
        self.register_buffer("points", gate.points.clone())
        self.register_buffer("weights", gate.weights.clone())
        given = self._normalize(given)
        crossed = (self._latent(given) > 0) != is_high
        self.register_buffer("crossed", given[crossed])

    def _latent(self, x: Tensor) -> Tensor:
        squared = (x.unsqueeze(-2) - self.points).square().sum(-1)
        return (correlation(squared, RBF, torch) + OFFSET) @ self.weights

    def forward(self, x: Tensor) -> Tensor:
        is_crossed = ((x.unsqueeze(-2) - self.crossed).abs().amax(-1) < 1e-12).any(-1)
        return self._latent(x) * (1 - 2 * is_crossed.to(x))


class UnseenKernel(Kernel):
    """The floor under predicted variances: a multiple of a kernel, but 0 at the training points."""

    def __init__(self, base_kernel: Kernel, train_X: Tensor, variance: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("train_X", train_X)
        self.register_buffer("variance", variance)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        new1, new2 = (~(x.unsqueeze(-2) == self.train_X).all(-1).any(-1) for x in (x1, x2))
        both_new = new1 & new2 if diag else new1.unsqueeze(-1) & new2.unsqueeze(-2)
        return self.variance * both_new * to_dense(self.base_kernel(x1, x2, diag=diag, **params))


def as_exact_gp(root: Patch, side: Patch, sample: Sample, x: Tensor, units: Units) -> LocalExactGP:
    """The neighbourhood's likeliest splits, given that x is on ``side`` and that it is whole."""
    X = units.x_low + units.x_scale * x.new_tensor(sample.X[root.rows])
    x = units.x_low + units.x_scale * x
    noises = torch.empty_like(X[:, 0])

    def holds_side(patch: Patch) -> bool:
        return patch is side or any(map(holds_side, patch.children))

    def parts(patch: Patch) -> tuple[Mean, Kernel]:
        own = root.rows.searchsorted(patch.rows)
        leads_to_side = any(map(holds_side, patch.children))
        if patch.gate is None or patch is side or not (leads_to_side or patch.split_log_odds > 0):
            noises[own] = units.y_scale**2 * x.new_tensor(patch.surface.noises)
            return _surface_parts(patch.surface, X[own], units)
        given, is_high = X[own], patch.gate.is_high
        if leads_to_side:
            given = torch.cat([given, x[None]])
            is_high = torch.cat([is_high, is_high.new_tensor([holds_side(patch.children[1])])])
        boundary = GateBoundary(patch.gate, units, given, is_high)
        (low_mean, low_kernel), (high_mean, high_kernel) = map(parts, patch.children)
        return JumpMean(boundary, high_mean, low_mean), JumpKernel(
            boundary, high_kernel, low_kernel
        )

    mean, kernel = parts(root)
    if side is root:
        nowhere = LinearBoundary(len(x), sharpness=HARD).to(x)
        mean, kernel = JumpMean(nowhere, mean), JumpKernel(nowhere, kernel)
    y = units.y_scale * x.new_tensor(sample.y[root.rows])
    return LocalExactGP(X, y, fixed_noise(noises), mean, kernel).eval()


def _surface_parts(surface: SurfaceBelief, X: Tensor, units: Units) -> tuple[Mean, Kernel]:
    dim, like = len(units.x_scale), units.x_scale
    base = (
        RBFKernel(ard_num_dims=dim)
        if surface.nu == RBF
        else MaternKernel(surface.nu, ard_num_dims=dim)
    )
    mean, variation, level = (
        ConstantMean().to(like),
        ScaleKernel(base).to(like),
        ConstantKernel().to(like),
    )
    assign(mean, "constant", units.y_scale * surface.level)
    assign(base, "lengthscale", units.x_scale * surface.lengthscale)
    assign(variation, "outputscale", units.y_scale**2 * surface.signal)
    assign(level, "constant", units.y_scale**2 * surface.level_variance)
    return mean, variation + level + UnseenKernel(base, X, units.y_scale**2 * surface.unseen)
