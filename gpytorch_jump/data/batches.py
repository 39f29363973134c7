"""Takes a batched model's tensors, modules and transforms apart, into those of its fits."""

import copy
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch
from botorch.models.transforms.input import BatchBroadcastedInputTransform, InputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform, Standardize
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import LinearMean
from torch import Tensor
from torch.nn import Module

from .rows import Rows
from .tables import as_tensor

AnyModule = TypeVar("AnyModule", bound=Module)
_SHAPES = ("batch_shape", "_batch_shape")


@dataclass(frozen=True)
class Layout:
    """A batch of data sets with some outcomes each. A fit has one outcome of one data set.

    Tensors are ``... x batch_shape x rows x columns``, and a fit's lack ``batch_shape``.
    """

    batch_shape: torch.Size
    num_outputs: int

    @property
    def shape(self) -> torch.Size:
        """That of the fits, as ``SingleTaskGP`` batches its modules: any outcomes last."""
        return self.batch_shape + torch.Size([self.num_outputs] * (self.num_outputs > 1))

    @property
    def stacked(self) -> "Layout":
        """The same fits, with the outcomes as one more batch dimension."""
        return Layout(self.shape, 1)

    @property
    def indices(self) -> list[tuple[tuple[int, ...], int]]:
        """Each fit's data set and outcome."""
        return list(product(product(*map(range, self.batch_shape)), range(self.num_outputs)))

    def split_inputs(self, X: Tensor, name: str) -> list[Tensor]:
        """Each fit's rows, with all the columns."""
        if not self.batch_shape:
            return [X] * self.num_outputs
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
        """Each fit's rows of its own column. A single column serves them all."""
        Y = torch.atleast_2d(Y)
        if Y.shape[-1] not in (1, self.num_outputs):
            raise ValueError(
                f"{name} must have a column for each of the {self.num_outputs} outcomes, got "
                f"shape {tuple(Y.shape)}."
            )
        parts = self.split_inputs(Y.expand(*Y.shape[:-1], self.num_outputs), name)
        return [part[..., j : j + 1] for part, (_, j) in zip(parts, self.indices, strict=True)]

    def split_rows(self, rows: Rows, names: Sequence[str] = ("X", "Y", "Yvar")) -> list[Rows]:
        """``names`` are the user's for the first three fields."""
        nothing: list[Any] = [None] * len(self.indices)
        others = (
            nothing if part is None else self.split(part, name)
            for part, name in zip([*rows][1:], [*names[1:], "censoring"], strict=False)
        )
        return list(map(Rows, self.split_inputs(rows.X, names[0]), *others))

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
        """The fits' ``... x rows x k`` tensors, with the outcomes' columns side by side."""
        m = self.num_outputs
        data_sets = [torch.cat(list(parts[i : i + m]), -1) for i in range(0, len(parts), m)]
        whole = torch.stack(data_sets, -3)
        return whole.view(*whole.shape[:-3], *self.batch_shape, *whole.shape[-2:])

    def join_values(self, parts: Sequence[Tensor]) -> Tensor:
        """The fits' ``... x rows`` tensors, then a dimension of outcomes, if several."""
        return self.join([part.unsqueeze(-1) for part in parts]).squeeze(-1)

    def split_noise(self, noise: Any, outcomes: list[int]) -> list[Any]:
        """``observation_noise`` for the fits of these outcomes. It may lack the others."""
        chosen = Layout(self.batch_shape, len(outcomes))
        if isinstance(noise, bool | np.bool_):
            return [noise] * len(chosen.indices)
        noise = as_tensor(noise, "observation_noise")
        if self.num_outputs == 1 and noise.shape[-1:] != (1,):
            noise = noise.unsqueeze(-1)
        elif noise.shape[-1:] == (self.num_outputs,):
            noise = noise[..., outcomes]
        return chosen.split(noise, "observation_noise")


SINGLE = Layout(torch.Size(), 1)


def with_batch_shape(target: AnyModule, shape: torch.Size, name: str) -> AnyModule:
    """A module with every parameter batched: itself if any was already, and else a copy."""
    shapes = [own for module in target.modules() if (own := _batch_shape(module))]
    for own in shapes:
        if len(own) > len(shape) or any(
            size not in (1, full) for size, full in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has batch shape {tuple(own)}, and must have none or {tuple(shape)}: that "
                "of the data sets, then the number of outcomes if there are several."
            )
    target = target if shapes else copy.deepcopy(target)
    for module in target.modules():
        rank = len(_batch_shape(module))
        for parameter in _batched_tensors(module):
            parameter.data = parameter.data.expand((*shape, *parameter.shape[rank:])).clone()
        _set_batch_shape(module, shape)
    return target


def batch_entry(target: AnyModule, index: tuple[int, ...]) -> AnyModule:
    """A copy of one entry of a module from `with_batch_shape`."""
    target = copy.deepcopy(target)
    for parameter in _all_batched_tensors(target):
        parameter.data = parameter.data[index].clone()
    for module in target.modules():
        _set_batch_shape(module, torch.Size())
    return target


# Modules that were made in inference mode can be written only there.
@torch.inference_mode()
def write_batch(target: Module, entries: Sequence[Module]) -> None:
    """Write the entries' values into the batched module that they came from."""
    for whole, *each in zip(*map(_all_batched_tensors, (target, *entries)), strict=True):
        whole.copy_(torch.stack(each).view_as(whole))


def input_transform_entry(
    transform: InputTransform | None, data_set: tuple[int, ...], batch_shape: torch.Size
) -> InputTransform | None:
    """A copy of an input transform, for one data set."""
    if not isinstance(transform, InputTransform):
        return transform
    if isinstance(transform, BatchBroadcastedInputTransform):
        dim, count = transform.broadcast_index + 2, len(transform.transforms)
        if not -len(batch_shape) <= dim < 0 or batch_shape[dim] != count:
            raise ValueError(
                f"input_transform has {count} transforms along dimension {dim - 2} of train_X, and "
                f"needs one for each of the data sets, whose shape is {tuple(batch_shape)}."
            )
        transform = transform.transforms[data_set[dim]]
    transform = copy.deepcopy(transform)
    for module in transform.modules():
        if not (own := _batch_shape(module)):
            continue
        if own != batch_shape:
            raise ValueError(
                f"input_transform has batch shape {tuple(own)}, and must have none or that of the "
                f"data sets, {tuple(batch_shape)}."
            )
        for tensor in _own_tensors(module):
            if tensor.dim() == len(own) + 2:
                tensor.data = tensor.data[data_set]
        _set_batch_shape(module, torch.Size())
    return transform


def subset_transform(
    transform: OutcomeTransform, outcomes: list[int], count: int
) -> OutcomeTransform:
    """A copy for these outcomes among ``count``."""
    if isinstance(transform, ChainedOutcomeTransform):
        links = {name: subset_transform(link, outcomes, count) for name, link in _links(transform)}
        return ChainedOutcomeTransform(**links).train(transform.training)
    transform = copy.deepcopy(transform)
    if count == 1:
        return transform
    # BoTorch's subset_output does not renumber the outcomes that a transform is confined to.
    if (confined := getattr(transform, "_outputs", None)) is None:
        return transform.subset_output(outcomes)
    vars(transform)["_outputs"], confined = None, [index % count for index in confined]
    transform = transform.subset_output(outcomes)
    vars(transform)["_outputs"] = [i for i, outcome in enumerate(outcomes) if outcome in confined]
    return transform


def outcome_transform_entry(
    transform: OutcomeTransform | None, outcome: int, count: int
) -> OutcomeTransform | None:
    """For one outcome of one data set, from which it has yet to learn its values."""
    if isinstance(transform, ChainedOutcomeTransform):
        links = {k: outcome_transform_entry(v, outcome, count) for k, v in _links(transform)}
        kept = {name: link for name, link in links.items() if link is not None}
        return ChainedOutcomeTransform(**kept) if kept else None
    if transform is None:
        return None
    transform = subset_transform(transform, [outcome], count)
    if getattr(transform, "_outputs", None) == []:
        return None
    if isinstance(transform, Standardize) and (rank := len(_batch_shape(transform))):
        for tensor in _own_tensors(transform):
            tensor.data = tensor.data[(0,) * rank] if tensor.dim() > rank else tensor.data
        _set_batch_shape(transform, torch.Size())
    return transform


def _links(chain: ChainedOutcomeTransform) -> list[tuple[str, Any]]:
    return list(chain.items())


def _batched_tensors(module: Module) -> Iterator[Tensor]:
    yield from module.parameters(recurse=False)
    yield from map(module.get_buffer, getattr(module, "batched_buffers", ()))


def _all_batched_tensors(target: Module) -> list[Tensor]:
    """Each once, even if several modules share it."""
    return list(
        {id(t): t for module in target.modules() for t in _batched_tensors(module)}.values()
    )


def _own_tensors(module: Module) -> Iterator[Tensor]:
    yield from module.parameters(recurse=False)
    yield from module.buffers(recurse=False)


def _batch_shape(module: Module) -> torch.Size:
    """That of its own parameters. Two of GPyTorch's classes keep no record of it."""
    if isinstance(module, HomoskedasticNoise):
        return module.raw_noise.shape[:-1]
    if isinstance(module, LinearMean):
        return module.weights.shape[:-2]
    return torch.Size(next((vars(module)[name] for name in _SHAPES if name in vars(module)), ()))


def _set_batch_shape(module: Module, shape: torch.Size) -> None:
    vars(module).update({name: shape for name in _SHAPES if name in vars(module)})
