"""The covariance of two independent GPs that meet at a boundary."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .boundaries import Boundary
from .shared_boundary import BoundaryHolder


class JumpKernel(BoundaryHolder, Kernel):
    """k(x, x′) = s(x) s(x′) k_base(x, x′) + (1 − s(x)) (1 − s(x′)) k_other(x, x′).

    s is the boundary's soft side. Each term is a kernel between two equal weights, so the sum is
    positive semi-definite at every sharpness. The batch shape is that of the modules, broadcast.

    Args:
        boundary: Splits the inputs. Give the same object to `JumpMean`.
        base_kernel: The kernel where B > 0.
        other_kernel: The kernel where B < 0; an independent copy of ``base_kernel`` by default.
        active_dims: The columns of x that the boundary and both kernels see. A `JumpMean` sees
            them all, so with one, these must leave the boundary's columns where they are.

    Example:
        >>> from gpytorch.kernels import RBFKernel
        >>> from gpytorch_jump import LinearBoundary
        >>> kernel = JumpKernel(LinearBoundary(1, sharpness=1e4), RBFKernel())
        >>> kernel.boundary.weight = [1.0]
        >>> kernel(torch.tensor([[-0.1], [0.1]])).to_dense().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    active_dims: Tensor | None

    def __init__(
        self,
        boundary: Boundary,
        base_kernel: Kernel,
        other_kernel: Kernel | None = None,
        *,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(active_dims=active_dims)
        other_kernel = copy.deepcopy(base_kernel) if other_kernel is None else other_kernel
        for name, kernel in (("base_kernel", base_kernel), ("other_kernel", other_kernel)):
            if not isinstance(kernel, Kernel):
                raise TypeError(f"{name} must be a GPyTorch Kernel, got {kernel!r}.")
        self._hold(boundary, 2, self.active_dims)
        self.base_kernel = base_kernel
        self.other_kernel = other_kernel

    @property
    def batch_shape(self) -> torch.Size:
        parts = self.boundary, self.base_kernel, self.other_kernel
        return torch.broadcast_shapes(self._batch_shape, *(part.batch_shape for part in parts))

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        self._batch_shape = value

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError(
                "JumpKernel does not support last_dim_is_batch=True: its boundary reads all the "
                "inputs together. Sum JumpKernels with active_dims instead."
            )
        x1, x2 = self._broadcast(x1), self._broadcast(x2)
        self._check_columns(x1)
        s1, s2 = self._side(x1), self.boundary.side(x2)
        if not diag:
            s1, s2 = s1.unsqueeze(-1), s2.unsqueeze(-2)
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        other = to_dense(self.other_kernel(x1, x2, diag=diag, **params))
        return s1 * s2 * base + (1 - s1) * (1 - s2) * other

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any
    ) -> Any:
        # With unbatched inputs, GPyTorch takes a batch of n diagonals of length n for one matrix.
        if diag:
            x1, x2 = self._broadcast(x1), None if x2 is None else self._broadcast(x2)
        return super().__call__(x1, x2, diag=diag, **params)

    def _broadcast(self, x: Tensor) -> Tensor:
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        return x.expand(*torch.broadcast_shapes(self.batch_shape, x.shape[:-2]), *x.shape[-2:])

    def __getitem__(self, index: Any) -> Self:
        shape = self.batch_shape
        if not shape:
            return self
        result = self._map_parts(lambda part: _expand(part, shape)[index])
        result.batch_shape = torch.empty(shape, device="meta")[index].shape
        return result

    def expand_batch(self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        result = self._map_parts(lambda part: _expand(part, shape))
        result.batch_shape = shape
        return result

    def _map_parts(self, change: Callable[[Any], Any]) -> Self:
        result = copy.copy(self)
        result.__dict__ = {key: copy.copy(value) for key, value in vars(self).items()}
        for name in ("boundary", "base_kernel", "other_kernel"):
            part = getattr(self, name)
            # An unbatched part broadcasts as it is, and so keeps its gradient.
            setattr(result, name, change(part) if part.batch_shape else part)
        return result


def _expand(part: Any, shape: torch.Size) -> Any:
    return part if part.batch_shape == shape else part.expand_batch(shape)
