"""The ExactGP of one neighbourhood, or of a batch of them."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from linear_operator.operators import RootLinearOperator, SumLinearOperator
from torch import Tensor

# A sharpness at which every side is exactly 0 or 1.
HARD = 1e30


class LocalExactGP(ExactGP):
    """An exact GP with any mean, kernel and likelihood.

    ``floor`` is the variance of an offset that all predictions share, and that no data reveals.
    """

    floor = 0.0
    _encoded: Tensor

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        likelihood: Likelihood,
        mean: Mean,
        kernel: Kernel,
        floor: float = 0.0,
    ) -> None:
        super().__init__(X, y, likelihood)
        self.mean_module = mean
        self.covar_module = kernel
        self.floor = floor

    def read_levels(self, encoder: Any) -> None:
        """Take a column for each category from now on. The modules still see its indicators."""
        self.encoder = encoder
        self.register_buffer("_encoded", self.train_inputs[0])
        self.set_train_data(encoder.untransform(self._encoded), strict=False)

    def encoded(self, x: Tensor) -> Tensor:
        """x, as the mean and the kernel take it."""
        if "encoder" not in self._modules:
            return x
        known, count, encoded = self.train_inputs[0], len(self._encoded), self.encoder.transform(x)
        if x.dim() == 2 and len(known) == count and torch.equal(x[:count], known):
            # In dense data, a training point is the mean of rows that may have several levels.
            return torch.cat([self._encoded, encoded[count:]])
        return encoded

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if "encoder" in self._modules and args[0].shape[-1] > self.train_inputs[0].shape[-1]:
            args = (self.encoder.untransform(args[0]),)
        values = super().__call__(*args, **kwargs)
        if self.training or not self.floor:
            return values
        offset = RootLinearOperator(torch.full_like(values.mean, self.floor**0.5).unsqueeze(-1))
        return MultivariateNormal(
            values.mean, SumLinearOperator(values.lazy_covariance_matrix, offset)
        )

    def forward(self, x: Tensor) -> MultivariateNormal:
        x = self.encoded(x)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class RescaledKernel(Kernel):
    """A kernel that was fitted to ``(x - center) / scale``, for use on x."""

    center: Tensor
    scale: Tensor

    def __init__(self, base_kernel: Kernel, center: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("center", center)
        self.register_buffer("scale", scale)

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Any:
        x1, x2 = ((x - self.center) / self.scale for x in (x1, x2))
        return self.base_kernel(x1, x2, **params)


def fixed_noise(variances: Tensor) -> FixedNoiseGaussianLikelihood:
    """A likelihood with these very variances; GPyTorch would round up those in small units."""
    with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
        return FixedNoiseGaussianLikelihood(variances)


def assign(module: torch.nn.Module, name: str, value: Tensor | float) -> None:
    """Set a constrained parameter; GPyTorch's setters pass a Python float through float32."""
    raw = getattr(module, f"raw_{name}")
    setattr(module, name, torch.as_tensor(value, dtype=raw.dtype, device=raw.device))
