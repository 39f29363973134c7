"""A NumPy function and its pullback as one node of autograd's graph.

On small arrays, a torch operation's overhead is many times its arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..data.points import Array, to_numpy
from .algebra import one_thread


class Linearized(NamedTuple):
    """The results of a NumPy function, with its pullback.

    Attributes:
        pullback: The vector-Jacobian product, from gradients in the results to the arguments.
        constant: The indices of the results that have no gradient.
    """

    results: Sequence[Array]
    pullback: Callable[..., Sequence[Array]]
    constant: Sequence[int] = ()


def is_recorded(tensor: Tensor) -> bool:
    """Whether operations on the tensor are recorded in autograd's graph."""
    return tensor.requires_grad and torch.is_grad_enabled()


def is_differentiated(tensor: Tensor) -> bool:
    """Whether the tensor is being differentiated, in reverse or in forward mode."""
    return is_recorded(tensor) or unpack_dual(tensor).tangent is not None


def through_numpy(
    fast: Callable[..., Linearized], in_torch: Callable[..., Sequence[Tensor]], *arguments: Tensor
) -> Sequence[Tensor]:
    """Call the NumPy function ``fast`` as one autograd node.

    ``in_torch`` is the same function in torch. It serves on other devices, for higher and forward
    derivatives, and under ``torch.func``.
    """
    if all(map(_is_readable, arguments)):
        return _Node.apply(fast, in_torch, *arguments)
    return in_torch(*arguments)


def _is_readable(tensor: Tensor) -> bool:
    try:
        tensor.detach().numpy()
    except (RuntimeError, TypeError):
        return False
    return unpack_dual(tensor).tangent is None


class _Node(torch.autograd.Function):
    """One node of autograd's graph, whose values and vector-Jacobian products are NumPy's."""

    @staticmethod
    def forward(
        ctx: Any, fast: Callable[..., Linearized], in_torch: Any, *arguments: Tensor
    ) -> Any:
        # Silence NumPy's floating-point warnings, as torch gives none.
        with one_thread(), np.errstate(all="ignore"):
            arrays, ctx.pullback, constant = fast(*map(to_numpy, arguments))
        results = tuple(map(torch.from_numpy, arrays))
        ctx.mark_non_differentiable(*(results[i] for i in constant))
        ctx.save_for_backward(*arguments)
        ctx.set_materialize_grads(False)
        ctx.in_torch, ctx.shapes = in_torch, [array.shape for array in arrays]
        return results

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        given = {i: gradient for i, gradient in enumerate(gradients) if gradient is not None}
        if torch.is_grad_enabled() or not all(map(_is_readable, given.values())):
            return None, None, *_by_autograd(ctx.in_torch, ctx.saved_tensors, given)
        arrays = (
            to_numpy(given[i]) if i in given else np.zeros(shape)
            for i, shape in enumerate(ctx.shapes)
        )
        with one_thread(), np.errstate(all="ignore"):
            return None, None, *map(torch.from_numpy, ctx.pullback(*arrays))


def _by_autograd(
    in_torch: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], given: dict[int, Tensor]
) -> list[Tensor | None]:
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that one argument gets no gradient by way of another that was made from it.
        arguments = [each.view_as(each) for each in arguments]
        results = in_torch(*arguments)
    used = [i for i in given if results[i].requires_grad]
    if not used:
        return [None] * len(arguments)
    outputs, pulls = [results[i] for i in used], [given[i] for i in used]
    free = [each for each in arguments if each.requires_grad]
    found = iter(torch.autograd.grad(outputs, free, pulls, None, keeps_graph, allow_unused=True))
    return [next(found) if each.requires_grad else None for each in arguments]
