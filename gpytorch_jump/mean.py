"""The mean of two GPs that meet at a boundary."""

import copy

from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from .boundaries import Boundary
from .shared_boundary import BoundaryHolder


class JumpMean(BoundaryHolder, Mean):
    """m(x) = s(x) m_base(x) + (1 − s(x)) m_other(x), where s is the boundary's soft side.

    Args:
        boundary: Splits the inputs. Give the same object to `JumpKernel`.
        base_mean: The mean where B > 0; a constant by default.
        other_mean: The mean where B < 0; an independent copy of ``base_mean`` by default.

    Example:
        >>> import torch
        >>> from gpytorch_jump import LinearBoundary
        >>> mean = JumpMean(LinearBoundary(1, sharpness=1e4))
        >>> mean.boundary.weight, mean.base_mean.constant = [1.0], 5.0
        >>> mean(torch.tensor([[-0.1], [0.1]])).tolist()
        [0.0, 5.0]
    """

    def __init__(
        self, boundary: Boundary, base_mean: Mean | None = None, other_mean: Mean | None = None
    ) -> None:
        super().__init__()
        for name, mean in (("base_mean", base_mean), ("other_mean", other_mean)):
            if mean is not None and not isinstance(mean, Mean):
                raise TypeError(f"{name} must be a GPyTorch Mean, got {mean!r}.")
        self._hold(boundary, rank=1)
        if base_mean is None:
            base_mean = ConstantMean(batch_shape=boundary.batch_shape).to(boundary.center)
        self.base_mean = base_mean
        self.other_mean = copy.deepcopy(base_mean) if other_mean is None else other_mean

    def forward(self, x: Tensor) -> Tensor:
        self._show_columns(x)
        side = self._side(x)
        return side * self.base_mean(x) + (1 - side) * self.other_mean(x)
