"""The fast solver for a user's own Matérn or RBF kernel, scaled or not.

The covariance and its derivatives are in closed form. Autograd sees only the few hyperparameters,
so the user's priors and constraints hold just as in `AutogradSolver`.
"""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from ..data.points import Array, Points, in_backend, to_numpy
from ..data.scaling import Units
from .algebra import correlation_and_slope, correlation_between, lengthscale_gradient
from .autograd_fit import AutogradPrior, AutogradSolver, Chain, SideModules
from .covariance import RBF, correlation, distances_among, squared_distances
from .exact import Side


def is_stationary(kernel: Kernel) -> bool:
    """Whether `StationarySolver` supports the kernel. Subclasses may differ, so are excluded."""
    base = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    uses_all_inputs = kernel.active_dims is None and base.active_dims is None
    return uses_all_inputs and type(base) in (MaternKernel, RBFKernel)


def _values(kernel: Any) -> tuple[Tensor, Tensor, float]:
    """The lengthscales, the outputscale and the Matérn order."""
    base = getattr(kernel, "base_kernel", kernel)
    lengthscale = base.lengthscale[0]
    outputscale = lengthscale.new_ones(()) if base is kernel else kernel.outputscale
    return lengthscale, outputscale, getattr(base, "nu", RBF)


class StationaryPrior(AutogradPrior):
    """A stationary kernel in closed form, which avoids GPyTorch's overhead on small matrices."""

    def __init__(
        self, modules: SideModules, units: Units, dim: int, values: tuple[Tensor, Tensor, float]
    ) -> None:
        lengthscale, outputscale, self.nu = values
        super().__init__(modules, units, outputscale.item(), dim)
        # A model with the user's modules has no log-scaled inputs, so a change of units is affine.
        self._stretch = to_numpy(units.x_scale.cpu() / lengthscale)

    def stretched(self, X: Any, train_X: Array, xp: Any = np) -> Any:
        """The inputs in lengthscales, with the first training point as the origin."""
        return (X - in_backend(train_X[0], xp)) * in_backend(self._stretch, xp)

    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        Z, own = self.stretched(X, train_X), self.stretched(train_X, train_X)
        mean = to_numpy(self.mean_at(torch.from_numpy(X)))
        return (
            mean,
            np.full(len(X), self.signal),
            self.signal * correlation_between(Z, own, self.nu),
        )

    def at(self, X: Tensor, train_X: Array) -> tuple[Tensor, Tensor, Tensor]:
        Z, own = self.stretched(X, train_X, torch), self.stretched(train_X, train_X)
        if self.nu == 0.5:
            # The Matérn 1/2 kernel's square root would magnify a matrix product's rounding.
            return super().at(X, train_X)
        squares = distances_among(Z), squared_distances(Z, torch.from_numpy(own))
        among, cross = (self.signal * correlation(each, self.nu, torch) for each in squares)
        return self.mean_at(X.flatten(0, 1)).view(X.shape[:2]), among, cross


class StationarySolver(AutogradSolver):
    """Fits a user's Matérn or RBF kernel, with the covariance's derivatives in closed form.

    With W the likelihood's gradient in the covariance K, that in a parameter v is Σ W ∘ ∂K/∂v.
    """

    # With so few parameters the objective is well conditioned.
    tolerance = 1e-4

    def _side(self, points: Points, modules: SideModules) -> tuple[Side, Tensor, Chain]:
        lengthscale, outputscale, nu = values = _values(modules.kernel)
        prior = StationaryPrior(modules, self._units, points.X.shape[1], values)
        Z = prior.stretched(points.X, points.X)
        correlations, slope = correlation_and_slope(Z, nu)
        mean = modules.mean(self._units.restore_inputs(torch.from_numpy(points.X)))

        def chain(W: Array) -> Tensor:
            each = 2 * prior.signal * lengthscale_gradient(W * slope, Z)
            scale = float(np.vdot(W, correlations)) * outputscale
            return (torch.from_numpy(each) * lengthscale.log()).sum() + scale

        return Side(points, prior, to_numpy(mean), prior.signal * correlations), mean, chain
