"""The boundaries of a model's outcomes and data sets, shown as one module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import ModuleList

from ..boundaries import Boundary
from ..data.batches import Layout


class BoundaryBatch(Boundary):
    """The boundaries of a model's outcomes and data sets, as one batch.

    An index gives one of them, and an attribute gives their values stacked.
    """

    def __init__(self, entries: Sequence[Boundary], batch_shape: torch.Size) -> None:
        super().__init__(entries[0].dim, batch_shape=batch_shape)
        self.entries = ModuleList(entries)

    def __call__(self, x: Tensor) -> Tensor:
        return self._at(x, "__call__")

    def side(self, x: Tensor) -> Tensor:
        return self._at(x, "side")

    def __getitem__(self, index: Any) -> Any:
        places = torch.arange(len(self.entries)).view(self.batch_shape)[index]
        chosen: list[Any] = [self.entries[i] for i in places.flatten().tolist()]
        return BoundaryBatch(chosen, places.shape) if places.dim() else chosen[0]

    def __getattr__(self, name: str) -> Any:
        entries = vars(self).get("_modules", {}).get("entries")
        if (
            entries
            and not name.startswith("_")
            and isinstance(getattr(entries[0], name, 0), Tensor)
        ):
            values = torch.stack([getattr(entry, name) for entry in entries])
            return values.unflatten(0, self.batch_shape)
        return super().__getattr__(name)

    def _at(self, x: Tensor, method: str) -> Tensor:
        layout = Layout(self.batch_shape, 1)
        each = zip(
            self.entries, layout.split_inputs(x[:, None] if x.dim() == 1 else x, "x"), strict=True
        )
        return layout.join_values([getattr(entry, method)(points) for entry, points in each])
