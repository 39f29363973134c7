"""Discontinuous test functions on the unit cube.

Like BoTorch's, they are to be minimised: pass ``negate=True`` to maximise, and ``noise_std`` for
noisy values.

Example:
    >>> Terrace(negate=True)(torch.full((4,), 0.62, dtype=torch.float64)).item()
    10.0
"""

import torch
from botorch.test_functions import Hartmann, SyntheticTestFunction
from torch import Tensor

__all__ = ["Cliff", "Crash", "Terrace"]


class Cliff(SyntheticTestFunction):
    """A bowl in two inputs, cut off by a round wall. The optimum lies against the wall."""

    dim = 2
    continuous_inds = list(range(dim))
    _bounds = [(0.0, 1.0)] * dim
    _optimizers = [(0.8 / 2**0.5 - 1e-12,) * dim]
    _optimal_value = (0.8 * 2**0.5 - 0.8) ** 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        bowl = (X - 0.8).square().sum(-1)
        return bowl.where(X.norm(dim=-1) <= 0.8, 3 - 0.3 * torch.sin(5 * X[..., 0]))


class Crash(SyntheticTestFunction):
    """Hartmann-3, except that runs with x₂ + x₃ > 1.5 fail and score 20."""

    dim = 3
    continuous_inds = list(range(dim))
    _bounds = [(0.0, 1.0)] * dim
    _optimizers = [(0.114614, 0.555649, 0.852547)]
    _optimal_value = -3.86278

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return Hartmann(dim=3).to(X).evaluate_true(X).where(X[..., 1] + X[..., 2] <= 1.5, 20.0)


class Terrace(SyntheticTestFunction):
    """A shallow bowl in four inputs, beyond a step ten times as deep."""

    dim = 4
    continuous_inds = list(range(dim))
    _bounds = [(0.0, 1.0)] * dim
    _optimizers = [(0.62,) * dim]
    _optimal_value = -10.0

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X - 0.62).square().sum(-1) - 10.0 * (X[..., 0] + 0.5 * X[..., 1] > 0.8)
