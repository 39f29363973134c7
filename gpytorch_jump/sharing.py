"""Lets kernels and means share a boundary whose priors are counted once."""

from collections.abc import Iterator

from torch.nn import Module

from .boundaries import Boundary


class BoundaryHolder(Module):
    """A module with a boundary that others may hold too.

    GPyTorch collects priors by walking ``named_children`` and keeps no record of what it has seen.
    So only one holder lists the boundary there: the newest kernel, or failing that the newest mean.
    """

    boundary: Boundary

    def _hold(self, boundary: Boundary, rank: int) -> None:
        if not isinstance(boundary, Boundary):
            raise TypeError(
                f"boundary must be a Boundary, such as LinearBoundary(dim), got {boundary!r}."
            )
        self.boundary = boundary
        self._ticket = (rank, boundary._last_holder[1] + 1)
        boundary._last_holder = max(boundary._last_holder, self._ticket)

    def named_children(self) -> Iterator[tuple[str, Module]]:
        for name, child in Module.named_children(self):
            if child is not self.boundary or self._ticket == child._last_holder:
                yield name, child

    def children(self) -> Iterator[Module]:
        # .to() and .train() go through here, and must reach the boundary from every holder.
        return (child for _, child in Module.named_children(self))
