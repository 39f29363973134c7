"""Lets kernels and means share a boundary whose priors count once, and whose columns agree."""

from collections.abc import Iterator

from torch import Tensor
from torch.nn import Module

from .boundaries import Boundary

_DISAGREEMENT = (
    "A kernel's active_dims make the boundary read other columns than it reads in JumpMean, which "
    "has no active_dims. Put them on the sides' kernels instead, as in JumpKernel(boundary, "
    "RBFKernel(active_dims=[1, 2])), and let the boundary's own name the columns of the whole x."
)


class BoundaryHolder(Module):
    """A module with a boundary that others may hold too.

    GPyTorch collects priors by walking ``named_children`` and keeps no record of what it has seen.
    So only one holder lists the boundary there: the newest kernel, or failing that the newest mean.
    """

    boundary: Boundary

    def _hold(self, boundary: Boundary, rank: int, active_dims: Tensor | None = None) -> None:
        """A mean's rank is 1 and a kernel's 2. Only a kernel has ``active_dims``."""
        if not isinstance(boundary, Boundary):
            raise TypeError(
                f"boundary must be a Boundary, such as LinearBoundary(dim), got {boundary!r}."
            )
        shifts = active_dims is not None and any(
            i >= len(active_dims) or active_dims[i] != i for i in _read(boundary)
        )
        if (shifts and boundary._has_mean) or (rank == 1 and boundary._is_shifted):
            raise ValueError(_DISAGREEMENT)
        boundary._has_mean, boundary._is_shifted = (
            boundary._has_mean or rank == 1,
            boundary._is_shifted or shifts,
        )
        self.boundary = boundary
        self._ticket = (rank, boundary._last_holder[1] + 1)
        boundary._last_holder = max(boundary._last_holder, self._ticket)

    def _side(self, x: Tensor) -> Tensor:
        self.boundary._follow(x)
        return self.boundary.side(x)

    def _show_columns(self, x: Tensor) -> None:
        """A mean sees all of x. An enclosing kernel may slice what a JumpKernel sees of it."""
        self.boundary._mean_columns = _columns(x)

    def _check_columns(self, x: Tensor) -> None:
        whole, seen = self.boundary._mean_columns, _columns(x)
        if not seen or any(column not in whole for column in seen):
            return
        # Swapped columns are not sought in test points, which may be the training grid transposed.
        may_differ = self.training or len(seen) < len(whole)
        if may_differ and any(seen[i : i + 1] != whole[i : i + 1] for i in _read(self.boundary)):
            raise ValueError(_DISAGREEMENT)

    def named_children(self) -> Iterator[tuple[str, Module]]:
        for name, child in Module.named_children(self):
            if child is not self.boundary or self._ticket == child._last_holder:
                yield name, child

    def children(self) -> Iterator[Module]:
        # .to() and .train() go through here, and must reach the boundary from every holder.
        return (child for _, child in Module.named_children(self))


def _read(boundary: Boundary) -> list[int]:
    dims = boundary.active_dims
    return list(range(boundary.dim)) if dims is None else dims.tolist()


def _columns(x: Tensor) -> list[list[float]]:
    """Enough of each column to know it again. In a row or two, they may agree by chance."""
    if x.numel() == 0 or x.shape[-2] < 3:
        return []
    return x[(0,) * (x.dim() - 2)][:: max(x.shape[-2] // 8, 1)].T.tolist()
