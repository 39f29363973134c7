"""Where each data set and each outcome lies in a tensor."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .nan_policy import Rows
from .tables import as_tensor


@dataclass(frozen=True)
class Layout:
    """A batch of data sets with some outcomes each. A member is one outcome of one data set.

    Tensors are ``... x batch_shape x rows x columns``, and a member's are without ``batch_shape``.
    """

    batch_shape: torch.Size
    num_outputs: int

    @property
    def shape(self) -> torch.Size:
        """Of the members, as ``SingleTaskGP`` batches its parts: the outcomes, if several, last."""
        return self.batch_shape + torch.Size([self.num_outputs] * (self.num_outputs > 1))

    @property
    def stacked(self) -> "Layout":
        """The same members, with the outcomes as one more batch dimension."""
        return Layout(self.shape, 1)

    @property
    def members(self) -> list[tuple[tuple[int, ...], int]]:
        """Each member's data set and outcome."""
        return list(product(product(*map(range, self.batch_shape)), range(self.num_outputs)))

    def split_inputs(self, X: Tensor, name: str) -> list[Tensor]:
        """Each member's rows, with all the columns."""
        try:
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
        except RuntimeError:
            batch = None
        if batch is None or batch[len(batch) - len(self.batch_shape) :] != self.batch_shape:
            raise ValueError(
                f"{name}'s batch shape {tuple(X.shape[:-2])} must broadcast to end in that of the "
                f"data sets, {tuple(self.batch_shape)}. Add dimensions of size 1 before the rows."
            )
        X, count = X.expand(*batch, *X.shape[-2:]), self.batch_shape.numel()
        flat = X.reshape(*batch[: len(batch) - len(self.batch_shape)], count, *X.shape[-2:])
        return [part for part in flat.unbind(-3) for _ in range(self.num_outputs)]

    def split(self, Y: Tensor, name: str) -> list[Tensor]:
        """Each member's rows of its own column. A single column serves them all."""
        Y = torch.atleast_2d(Y)
        if Y.shape[-1] not in (1, self.num_outputs):
            raise ValueError(
                f"{name} must have a column for each of the {self.num_outputs} outcomes, got "
                f"shape {tuple(Y.shape)}."
            )
        parts = self.split_inputs(Y.expand(*Y.shape[:-1], self.num_outputs), name)
        return [part[..., j : j + 1] for part, (_, j) in zip(parts, self.members, strict=True)]

    def split_rows(self, rows: Rows) -> list[Rows]:
        X, Y, Yvar = rows
        variances = [None] * len(self.members) if Yvar is None else self.split(Yvar, "train_Yvar")
        each = self.split_inputs(X, "train_X"), self.split(Y, "train_Y"), variances
        return list(zip(*each, strict=True))

    def checked_outcomes(self, indices: Sequence[int]) -> list[int]:
        m, indices = self.num_outputs, [operator.index(index) for index in indices]
        outcomes = [index % m for index in indices if -m <= index < m]
        if not indices or len(set(outcomes)) < len(indices):
            count = "one outcome" if m == 1 else f"{m} outcomes"
            raise ValueError(
                f"The model has {count}: output indices must be some of {list(range(m))}, each "
                f"once, got {indices}."
            )
        return outcomes

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The members' ``... x rows x k`` tensors, with the outcomes' columns side by side."""
        m = self.num_outputs
        data_sets = [torch.cat(list(parts[i : i + m]), -1) for i in range(0, len(parts), m)]
        whole = torch.stack(data_sets, -3)
        return whole.view(*whole.shape[:-3], *self.batch_shape, *whole.shape[-2:])

    def join_values(self, parts: Sequence[Tensor]) -> Tensor:
        """The members' ``... x rows`` tensors, then a dimension of outcomes, if several."""
        return self.join([part.unsqueeze(-1) for part in parts]).squeeze(-1)

    def split_noise(self, noise: Any, outcomes: list[int]) -> list[Any]:
        """``observation_noise`` for the members of these outcomes. It may lack the others."""
        chosen = Layout(self.batch_shape, len(outcomes))
        if isinstance(noise, bool | np.bool_):
            return [noise] * len(chosen.members)
        noise = as_tensor(noise, "observation_noise")
        if self.num_outputs == 1 and noise.shape[-1:] != (1,):
            noise = noise.unsqueeze(-1)
        elif noise.shape[-1:] == (self.num_outputs,):
            noise = noise[..., outcomes]
        return chosen.split(noise, "observation_noise")
