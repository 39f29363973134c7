"""A warped GP as a plain one in the responses' units, for a local ``ExactGP``.

With h the inverse warp and μ the warped GP's posterior mean, y = h(f) is linearised about μ:

    y(x) ≈ h(μ(x)) + h′(μ(x)) (f(x) − μ(x))

That is a GP whose posterior mean is h(μ(x)) at every x. As in iteratively reweighted least squares,
its targets are working responses, which differ from the observed ones in the second order.
"""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor

from .warping import OutputWarp


class Linearization(Module):
    """μ(x) = mean(x) + kernel(x, X) weights. h is averaged over noise of this ``stddev``.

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
        warp: OutputWarp,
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
