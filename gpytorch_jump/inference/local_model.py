"""A neighbourhood's tree as the ExactGP that it is: nested JumpKernels and JumpMeans."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import ConstantKernel, Kernel, ScaleKernel
from gpytorch.means import ConstantMean, Mean
from linear_operator import to_dense
from torch import Tensor

from ..boundaries import Boundary, LinearBoundary
from ..data.log_scale import LogScale
from ..data.scaling import Units
from ..gp.calibration import FLAT, SidePosterior, SideValues
from ..gp.classifier import ProbitGP
from ..gp.warping import OutputWarp
from ..kernel import JumpKernel
from ..local import HARD, LocalExactGP, assign, fixed_noise
from ..mean import JumpMean
from ..partition.leaves import Leaf
from ..partition.parametric import ParametricBoundary
from ..partition.tree import Node, Split


class LocalModules(NamedTuple):
    """What an ``ExactGP`` needs, in the modules' units. `LocalExactGP` describes ``floor``."""

    mean: Mean
    kernel: Kernel
    X: Tensor
    y: Tensor
    noises: Tensor
    floor: float


class FittedBoundary(Boundary):
    """A hard boundary at the zeros of a fitted one's mean, in the modules' units.

    Args:
        X, is_high: Points whose sides are given. The latent function has noise, so its mean may
            cross one; and among three sides, the likeliest may lie past a boundary that leans the
            other way.
    """

    crossed: Tensor

    def __init__(
        self, fit: ProbitGP | ParametricBoundary, units: Units, X: Tensor, is_high: Tensor
    ) -> None:
        super().__init__(X.shape[-1])
        self._fit, self._units = fit, units
        _harden(self.to(X))
        self.register_buffer("crossed", X[:0])
        self.crossed = X[(self(X) > 0) != is_high]

    def forward(self, x: Tensor) -> Tensor:
        points = self._units.scale_inputs(x).cpu().reshape(-1, 1, self.dim)
        mean = self._fit.latent(points).mean.view(x.shape[:-1]).to(x)
        offsets = (x.unsqueeze(-2) - self.crossed) / self._units.x_scale
        return mean * (1 - 2 * (offsets.abs().amax(-1) < 1e-12).any(-1).to(x))


def local_model(
    root: Node, side: Leaf, values: SideValues, x: Tensor, units: Units, log_scale: LogScale | None
) -> LocalExactGP:
    """The tree's likeliest splits, given that x, of shape ``d``, is on ``side``.

    ``values`` are that side's at x.
    """
    x = units.restore_inputs(x)

    def holds_side(each: Node | Leaf | Split) -> bool:
        if isinstance(each, Node):
            return any(other is side for other, _ in each.walk())
        return any(map(holds_side, each.children)) if isinstance(each, Split) else each is side

    def branch(node: Node) -> LocalModules:
        chosen = max(node.rivals, key=lambda rival: (holds_side(rival[0]), rival[1]))[0]
        if isinstance(chosen, Leaf):
            own = _side_modules(chosen.posterior, units, x, values if chosen is side else None)
            return own if log_scale is None else _from_logarithms(own, log_scale)
        low, high = map(branch, chosen.children)
        X, y, noises = (torch.cat(pair) for pair in zip(low[2:5], high[2:5], strict=True))
        given, is_high = X, torch.arange(len(X), device=x.device) >= len(low.X)
        if holds_side(chosen):
            given = torch.cat([given, x[None]])
            is_high = torch.cat([is_high, is_high.new_tensor([holds_side(chosen.high)])])
        boundary = _hard_boundary(chosen.boundary, units, given, is_high)
        mean = JumpMean(boundary, high.mean, low.mean)
        kernel, floor = JumpKernel(boundary, high.kernel, low.kernel), max(low.floor, high.floor)
        return LocalModules(mean, kernel, X, y, noises, floor)

    mean, kernel, X, y, noises, floor = branch(root)
    if side in root.leaves:
        nowhere = LinearBoundary(len(x), sharpness=HARD).to(x)
        mean, kernel = JumpMean(nowhere, mean), JumpKernel(nowhere, kernel)
    return LocalExactGP(X, y, fixed_noise(noises), mean, kernel, floor).eval()


def _hard_boundary(
    fit: ProbitGP | ParametricBoundary, units: Units, X: Tensor, is_high: Tensor
) -> Boundary:
    """The user's own class, wherever it puts these points on these sides."""
    boundary = FittedBoundary(fit, units, X, is_high)
    if isinstance(fit, ProbitGP) or fit.form.input_transform is not None or len(boundary.crossed):
        return boundary
    return _harden(copy.deepcopy(fit.form.boundary).to(X))


def _harden(boundary: Boundary) -> Boundary:
    boundary.register_constraint("raw_sharpness", Positive(torch.exp, torch.log))
    assign(boundary, "sharpness", HARD)
    return boundary


def _side_modules(
    posterior: SidePosterior, units: Units, like: Tensor, values: SideValues | None
) -> LocalModules:
    """A side's GP. With its ``values`` at one point, it predicts the first component there."""
    side, prior, y_scale = posterior.side, posterior.side.prior, units.y_scale.item()
    mean, kernel = prior.modules(units)
    if prior.has_constant:
        mean, constant = ConstantMean().to(like), ConstantKernel().to(like)
        assign(mean, "constant", y_scale * side.constant)
        assign(constant, "constant", (y_scale * prior.scale) ** 2 * FLAT / side.constant_precision)
        kernel = kernel + constant
    X, y = units.restore_inputs(like.new_tensor(side.points.X)), like.new_tensor(side.latent.y)
    y, noises = y_scale * y, (y_scale * prior.scale) ** 2 * like.new_tensor(side.noises)
    if side.other_side is not None:
        is_other, variance = torch.from_numpy(side.other_side[0]), side.other_side[1]
        errors = noises[is_other].diag() + (y_scale * prior.scale) ** 2 * variance
        given = Conditioned(mean, kernel, X[is_other], y[is_other], errors)
        mean, kernel = ConditionedMean(given), ConditionedKernel(given)
        X, y, noises = X[~is_other], y[~is_other], noises[~is_other]
    factor, slope, first = 1.0, 1.0, values and posterior.components(values)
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
        factor = float(first.stddevs[..., 0] ** 2 / posterior.variance(values)) / slope**2
    if abs(factor - 1) > 1e-12:
        kernel, noises = ScaleKernel(kernel).to(like), factor * noises
        assign(kernel, "outputscale", factor)
    floor = factor * (y_scale * slope) ** 2 * posterior.floor if values else 0.0
    return LocalModules(mean, kernel, X, y, noises, floor)


@torch.no_grad()
def _from_logarithms(side: LocalModules, scale: LogScale) -> LocalModules:
    """Linearised about its posterior median, in the responses' own units."""
    mean, kernel, X, y, noises, _ = side
    weights = torch.linalg.solve(to_dense(kernel(X)) + noises.diag(), y - mean(X))
    line = Linearization(mean, kernel, X, weights, scale, 0.0)
    return LocalModules(
        LinearizedMean(line), LinearizedKernel(line), X, *line.working_responses(y, noises), 0.0
    )


class Conditioned(Module):
    """A GP given the rows of a parallel side, whose errors have this covariance."""

    X: Tensor
    root: Tensor
    whitened: Tensor

    @torch.no_grad()
    def __init__(self, mean: Mean, kernel: Kernel, X: Tensor, y: Tensor, errors: Tensor) -> None:
        super().__init__()
        self.mean, self.kernel = mean, kernel
        root = torch.linalg.cholesky(to_dense(kernel(X)) + errors).inverse()
        for name, value in (("X", X), ("root", root), ("whitened", root @ (y - mean(X)))):
            self.register_buffer(name, value)

    def forward(self, x: Tensor) -> Tensor:
        """k(x, X) L⁻ᵀ, ``... x m x n``."""
        return to_dense(self.kernel(x, self.X.expand(*x.shape[:-2], -1, -1))) @ self.root.T


class ConditionedMean(Mean):
    def __init__(self, given: Conditioned) -> None:
        super().__init__()
        self.given = given

    def forward(self, x: Tensor) -> Tensor:
        return self.given.mean(x) + self.given.forward(x) @ self.given.whitened


class ConditionedKernel(Kernel):
    def __init__(self, given: Conditioned) -> None:
        super().__init__()
        self.given = given

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = self.given.forward(x1), self.given.forward(x2)
        explained = (first * second).sum(-1) if diag else first @ second.mT
        return to_dense(self.given.kernel(x1, x2, diag=diag, **params)) - explained


class Linearization(Module):
    """A warped GP as a plain one in the responses' units.

    With h the inverse warp and μ(x) = mean(x) + kernel(x, X) weights, y = h(f) is linearised:

        y(x) ≈ h(μ(x)) + h′(μ(x)) (f(x) − μ(x))

    That is a GP whose posterior mean is h(μ(x)) at every x. As in iteratively reweighted least
    squares, its targets are working responses. h is averaged over noise of this ``stddev``.

    Attributes:
        shift: A constant that is added to h.
    """

    X: Tensor
    weights: Tensor
    shift = 0.0

    def __init__(
        self,
        mean: Mean,
        kernel: Kernel,
        X: Tensor,
        weights: Tensor,
        warp: OutputWarp | LogScale,
        stddev: float,
    ) -> None:
        super().__init__()
        self.mean, self.kernel, self.warp, self.stddev = mean, kernel, warp, stddev
        self.register_buffer("X", X)
        self.register_buffer("weights", weights)

    def at_latent(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self.warp.smoothed_inverse(latent, self.stddev)
        return value + self.shift, slope

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The intercept and the slope of y in f, at ``... x n x d`` points."""
        X = self.X.expand(*x.shape[:-2], *self.X.shape)
        latent = self.mean(x) + to_dense(self.kernel(x, X)) @ self.weights
        value, slope = self.at_latent(latent)
        return value - slope * latent, slope

    @torch.no_grad()
    def working_responses(self, warped: Tensor, noises: Tensor) -> tuple[Tensor, Tensor]:
        """The targets at X and their noise variances, given those of the warped GP."""
        intercept, slope = self.forward(self.X)
        return intercept + slope * warped, slope**2 * noises


class LinearizedMean(Mean):
    """The prior mean of the linearised y."""

    def __init__(self, line: Linearization) -> None:
        super().__init__()
        self.line = line

    def forward(self, x: Tensor) -> Tensor:
        intercept, slope = self.line.forward(x)
        return intercept + slope * self.line.mean(x)


class LinearizedKernel(Kernel):
    """h′(μ(x)) k(x, x′) h′(μ(x′))."""

    def __init__(self, line: Linearization) -> None:
        super().__init__()
        self.line = line

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (self.line.forward(x)[1] for x in (x1, x2))
        slopes = first * second if diag else first.unsqueeze(-1) * second.unsqueeze(-2)
        return slopes * to_dense(self.line.kernel(x1, x2, diag=diag, **params))
