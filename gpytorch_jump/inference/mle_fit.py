"""A batch of neighbourhoods as one ExactGP, and its fit."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import torch
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from ..boundaries import LinearBoundary, PolynomialBoundary
from ..kernel import JumpKernel
from ..local import HARD, LocalExactGP, assign, fixed_noise
from ..mean import JumpMean
from .engine import Options

# The paper's sharpness, for inputs in which the neighbourhood is about 1 across.
SHARPNESS = 100.0
# As shares of a neighbourhood's variance. Unbounded, a side that looks like noise would lose all
# its signal, and be predicted with no uncertainty.
_MIN_NOISE = 1e-6
_MIN_SIGNAL = 1e-4
_STEPS = 30


@dataclass(frozen=True)
class Neighborhoods:
    """b sets of k points, each centred and scaled by itself."""

    X: Tensor
    y: Tensor
    noise: Tensor | None
    x_center: Tensor
    x_scale: Tensor
    y_center: Tensor
    y_scale: Tensor

    @classmethod
    def standardized(cls, X: Tensor, y: Tensor, noise: Tensor | None) -> Self:
        x_center, y_center = X.mean(-2, keepdim=True), y.mean(-1, keepdim=True)
        x_scale = 2 * (X - x_center).norm(dim=-1, keepdim=True).amax(-2, keepdim=True)
        x_scale = x_scale.where(x_scale > 1e-9, 1.0)
        varies = y.amax(-1, keepdim=True) > y.amin(-1, keepdim=True)
        y_scale = y.std(-1, correction=0, keepdim=True).where(varies, 1.0)
        noise = None if noise is None else noise / y_scale**2 + _MIN_NOISE
        standard = (X - x_center) / x_scale, (y - y_center) / y_scale * varies
        return cls(*standard, noise, x_center, x_scale, y_center, y_scale)


def build_batch(data: Neighborhoods, options: Options, split: bool) -> LocalExactGP:
    """The batch's ExactGP, before any fitting."""
    batch, dim = data.y.shape[:-1], data.X.shape[-1]
    base = _repeated(options.base_kernel or _default_kernel(), batch)
    kernel = ScaleKernel(base, outputscale_constraint=GreaterThan(_MIN_SIGNAL))
    mean = ConstantMean(batch_shape=batch)
    if data.noise is None:
        likelihood = GaussianLikelihood(batch_shape=batch, noise_constraint=GreaterThan(_MIN_NOISE))
    else:
        likelihood = fixed_noise(data.noise)
    if split and options.boundary_degree is not None:
        if options.boundary_degree == 1:
            boundary: PolynomialBoundary = LinearBoundary(dim, batch_shape=batch)
        else:
            boundary = PolynomialBoundary(dim, options.boundary_degree, batch_shape=batch)
        boundary.raw_sharpness.requires_grad_(False)
        mean, kernel = JumpMean(boundary, mean), JumpKernel(boundary, kernel)
    return LocalExactGP(data.X, data.y, likelihood, mean, kernel).to(data.X).eval()


def _default_kernel() -> Kernel:
    kernel = RBFKernel().double()
    assign(kernel, "lengthscale", 0.4)
    return kernel


def _repeated(kernel: Kernel, batch: torch.Size) -> Kernel:
    """Independent copies. ``Kernel.expand_batch`` shares their memory, and spoils active_dims."""
    kernel = copy.deepcopy(kernel)
    for module in kernel.modules():
        if isinstance(module, Kernel):
            module.batch_shape = batch
    for parameter in kernel.parameters():
        parameter.data = parameter.data.expand((*batch, *parameter.shape)).clone()
    return kernel


def pack(gp: LocalExactGP) -> Tensor:
    """Each neighbourhood's parameters as a row."""
    rows = len(gp.train_targets)
    return torch.cat([p.detach().reshape(rows, -1) for p in gp.parameters()], -1)


def unpack(gp: LocalExactGP, packed: Tensor) -> LocalExactGP:
    rows = packed.shape[:-1].numel()
    sizes = [p.numel() // rows for p in gp.parameters()]
    for parameter, values in zip(gp.parameters(), packed.split(sizes, -1), strict=True):
        parameter.data = values.reshape(parameter.shape).clone()
    return gp


def noise_of(gp: LocalExactGP) -> Tensor:
    return gp.likelihood.noise.expand(gp.train_targets.shape)


def fit_batch(data: Neighborhoods, options: Options) -> Tensor:
    """Packed parameters of the chosen models. An unsplit one has its boundary far away."""
    plain = build_batch(data, options, split=False)
    _start_sides(plain, torch.ones_like(data.y))
    plain_loss = _maximize_likelihood(plain)
    if options.boundary_degree is None:
        return pack(plain)

    gp = build_batch(data, options, split=True)
    boundary = gp.covar_module.boundary
    with torch.no_grad():
        boundary._start_from(data.X, data.y)
        assign(boundary, "sharpness", SHARPNESS)
        _start_sides(gp, (boundary(data.X) > 0).to(data.y))
    loss = _maximize_likelihood(gp)
    assign(boundary, "sharpness", HARD)
    fitted = pack(gp)
    if options.split_rule == "bic":
        # β is fixed, and the length of the boundary's weight is no freedom.
        extra = fitted.shape[-1] - pack(plain).shape[-1] - 2
        loss = loss + extra * math.log(data.y.shape[-1]) / 2
    with torch.no_grad():
        above = boundary(data.X) > 0
    is_split = (loss < plain_loss - 1e-6) & above.any(-1) & ~above.all(-1)

    gp.covar_module.base_kernel.load_state_dict(plain.covar_module.state_dict())
    gp.mean_module.base_mean.load_state_dict(plain.mean_module.state_dict())
    gp.likelihood.load_state_dict(plain.likelihood.state_dict())
    boundary.weight, boundary.bias = (
        torch.zeros_like(boundary.weight),
        torch.ones_like(boundary.bias),
    )
    return torch.where(is_split.unsqueeze(-1), fitted, pack(gp))


def _start_sides(gp: LocalExactGP, on_base: Tensor) -> None:
    """Start each level at its side's average, and share the rest between signal and noise."""
    y, mean, kernel = gp.train_targets, gp.mean_module, gp.covar_module
    sides = [(mean, kernel, on_base)]
    if isinstance(kernel, JumpKernel):
        sides = [(mean.base_mean, kernel.base_kernel, on_base)]
        sides.append((mean.other_mean, kernel.other_kernel, 1 - on_base))
    for side_mean, _, members in sides:
        assign(side_mean, "constant", (y * members).sum(-1) / members.sum(-1).clamp_min(1))
        y = y - members * side_mean.constant.detach().unsqueeze(-1)
    variance = y.square().mean(-1) + 2 * _MIN_SIGNAL
    for _, side_kernel, _ in sides:
        assign(side_kernel, "outputscale", variance)
    if isinstance(gp.likelihood, GaussianLikelihood):
        assign(gp.likelihood.noise_covar, "noise", 0.1 * variance.unsqueeze(-1))


def _maximize_likelihood(gp: LocalExactGP) -> Tensor:
    """Leave the GP at the best parameters seen, and return their negative log likelihoods.

    Rprop keeps a step size for each number and reads only the sign of its gradient. So no
    neighbourhood affects another, and rounding does not grow into a different answer.
    """
    parameters = [p for p in gp.parameters() if p.requires_grad]
    optimizer = torch.optim.Rprop(parameters, lr=0.1, etas=(0.5, 1.4), step_sizes=(1e-6, 2.0))
    best, best_loss = pack(gp), torch.full_like(gp.train_targets[:, 0], math.inf)
    for _ in range(_STEPS):
        with torch.enable_grad(), settings.lazily_evaluate_kernels(False), settings.debug(False):
            loss, surrogate = _negative_log_likelihood(gp)
            gradients = torch.autograd.grad(surrogate, parameters, materialize_grads=True)
        better = loss < best_loss - 1e-9
        best, best_loss = pack(gp).where(better.unsqueeze(-1), best), loss.where(better, best_loss)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            # The sign of a vanishing gradient is rounding noise; so is a NaN.
            parameter.grad = gradient.where(gradient.abs() > 1e-7, 0.0)
        optimizer.step()
    unpack(gp, best)
    return best_loss


def _negative_log_likelihood(gp: LocalExactGP) -> tuple[Tensor, Tensor]:
    """Each neighbourhood's loss, and a scalar with their gradient that skips the Cholesky's."""
    (X,), noise = gp.train_inputs, noise_of(gp)
    residual, prior = gp.train_targets - gp.mean_module(X), gp.covar_module(X).to_dense()
    log_prior = sum(
        p.log_prob(value(module)).reshape(len(X), -1).sum(-1)
        for _, module, p, value, _ in gp.named_priors()
    )
    with torch.no_grad():
        factor, failed = torch.linalg.cholesky_ex(prior + torch.diag_embed(noise))
        identity = torch.eye(X.shape[-2]).to(X)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        precision = root.mT @ root
        alpha = (precision @ residual.unsqueeze(-1)).squeeze(-1)
        loss = (residual * alpha).sum(-1) / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        loss = (loss - log_prior).where(failed == 0, math.inf)
        slope = torch.baddbmm(
            precision, alpha.unsqueeze(-1), alpha.unsqueeze(-2), beta=0.5, alpha=-0.5
        )
    linear = (slope.diagonal(dim1=-2, dim2=-1) * noise + alpha * residual).sum(-1) - log_prior
    return loss, slope.flatten() @ prior.flatten() + linear.sum()
