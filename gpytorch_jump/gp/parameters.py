"""A GPyTorch module's free parameters as one vector."""

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor
from torch.distributions import Uniform

from ..data.arrays import Array, to_numpy


class Parameters:
    """The raw values of those that need gradients.

    ``bounds`` are those of unenforced constraints, and of uniform priors.
    """

    def __init__(self, module: Module) -> None:
        self._module, self.tensors, bounds = module, [], [np.empty((0, 2))]
        for _, tensor, constraint in module.named_parameters_and_constraints():
            if tensor.requires_grad:
                self.tensors.append(tensor)
                bounds.append(_bounds(module, tensor, constraint))
        self.bounds = np.concatenate(bounds)

    def get(self) -> Array:
        return self.flatten(self.tensors)

    def set(self, values: Array) -> None:
        pieces = torch.tensor(values).split([tensor.numel() for tensor in self.tensors])
        for tensor, piece in zip(self.tensors, pieces, strict=False):
            tensor.data = piece.view_as(tensor).clone()

    def log_prior(self) -> Tensor:
        terms = (p.log_prob(value(m)).sum() for _, m, p, value, _ in self._module.named_priors())
        return sum(terms, torch.zeros((), dtype=torch.float64))

    @staticmethod
    def flatten(tensors: list[Tensor] | tuple[Tensor, ...]) -> Array:
        return np.concatenate([np.empty(0), *(to_numpy(tensor).ravel() for tensor in tensors)])


@torch.enable_grad()
def _bounds(module: Module, raw: Tensor, constraint: Interval | None) -> Array:
    """A row for each of a parameter's values, with its least and its greatest."""
    low, high = (torch.full_like(raw, end) for end in (-torch.inf, torch.inf))
    if constraint is not None and not constraint.enforced:
        low, high = (end.expand_as(raw) for end in constraint)
    for _, owner, prior, value_in, _ in module.named_priors():
        if not isinstance(prior, Uniform) or not (value := value_in(owner)).requires_grad:
            continue
        own = raw if constraint is None else constraint.transform(raw)
        is_read = torch.autograd.grad(value.sum(), raw, allow_unused=True)[0] is not None
        if is_read and torch.equal(value, own):
            margin = 1e-6 * (prior.high - prior.low)
            ends = [prior.low + margin, prior.high - margin]
            if constraint is not None:
                ends = [constraint.inverse_transform(end) for end in ends]
            low, high = low.fmax(ends[0]), high.fmin(ends[1])
    return np.stack([to_numpy(end).ravel() for end in (low, high)], 1).astype(float)
