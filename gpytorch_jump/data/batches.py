"""Takes the parts and transforms of a batched model apart, into those of its members."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from botorch.models.transforms.input import BatchBroadcastedInputTransform, InputTransform
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    OutcomeTransform,
    Standardize,
)
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import LinearMean
from torch import Tensor
from torch.nn import Module

Part = TypeVar("Part", bound=Module)
_SHAPES = ("batch_shape", "_batch_shape")


def batched(part: Part, shape: torch.Size, name: str) -> Part:
    """With every parameter batched: the part itself if any was already, and else a copy."""
    shapes = [own for module in part.modules() if (own := _batch_shape(module))]
    for own in shapes:
        if len(own) > len(shape) or any(
            size not in (1, full) for size, full in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has batch shape {tuple(own)}, and must have none or {tuple(shape)}: that "
                "of the data sets, then the number of outcomes if there are several."
            )
    part = part if shapes else copy.deepcopy(part)
    for module in part.modules():
        rank = len(_batch_shape(module))
        for parameter in _batched_tensors(module):
            parameter.data = parameter.data.expand((*shape, *parameter.shape[rank:])).clone()
        _set_batch_shape(module, shape)
    return part


def member_part(part: Part, index: tuple[int, ...]) -> Part:
    """A copy of one entry of a `batched` part."""
    part = copy.deepcopy(part)
    for parameter in _all_batched_tensors(part):
        parameter.data = parameter.data[index].clone()
    for module in part.modules():
        _set_batch_shape(module, torch.Size())
    return part


# Parts that were made in inference mode can be written only there.
@torch.inference_mode()
def gather(part: Module, members: Sequence[Module]) -> None:
    """Write the members' values into the `batched` part that they came from."""
    for whole, *each in zip(*map(_all_batched_tensors, (part, *members)), strict=True):
        whole.copy_(torch.stack(each).view_as(whole))


def member_input_transform(
    transform: InputTransform | None, data_set: tuple[int, ...], batch_shape: torch.Size
) -> InputTransform | None:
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


def subset(transform: OutcomeTransform, outcomes: list[int], count: int) -> OutcomeTransform:
    """A copy for these outcomes among ``count``."""
    if isinstance(transform, ChainedOutcomeTransform):
        links = {name: subset(link, outcomes, count) for name, link in _links(transform)}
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


def member_outcome_transform(
    transform: OutcomeTransform | None, outcome: int, count: int
) -> OutcomeTransform | None:
    """For one outcome of one data set, from which it has yet to learn its values."""
    if isinstance(transform, ChainedOutcomeTransform):
        links = {k: member_outcome_transform(v, outcome, count) for k, v in _links(transform)}
        kept = {name: link for name, link in links.items() if link is not None}
        return ChainedOutcomeTransform(**kept) if kept else None
    if transform is None:
        return None
    transform = subset(transform, [outcome], count)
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


def _all_batched_tensors(part: Module) -> list[Tensor]:
    """Each once, even if several modules share it."""
    return list({id(t): t for module in part.modules() for t in _batched_tensors(module)}.values())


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
