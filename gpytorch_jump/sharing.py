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
        own = (
            list(range(boundary.dim))
            if boundary.active_dims is None
            else boundary.active_dims.tolist()
        )
        shifts = active_dims is not None and any(
            i >= len(active_dims) or active_dims[i] != i for i in own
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
        if x.numel():
            self.boundary._mean_row = _first_row(x)

    def _check_columns(self, x: Tensor) -> None:
        whole, columns = self.boundary._mean_row, self.boundary.active_dims
        if whole is None or columns is None or x.shape[-1] >= len(whole) or not x.numel():
            return
        row = _first_row(x)
        if set(row) <= set(whole) and any(row[i] != whole[i] for i in columns.tolist()):
            raise ValueError(_DISAGREEMENT)

    def named_children(self) -> Iterator[tuple[str, Module]]:
        for name, child in Module.named_children(self):
            if child is not self.boundary or self._ticket == child._last_holder:
                yield name, child

    def children(self) -> Iterator[Module]:
        # .to() and .train() go through here, and must reach the boundary from every holder.
        return (child for _, child in Module.named_children(self))


def _first_row(x: Tensor) -> list[float]:
    return x[(0,) * (x.dim() - 1)].tolist()
