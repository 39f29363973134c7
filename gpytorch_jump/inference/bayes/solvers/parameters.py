"""A GPyTorch module's free parameters as one vector."""

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from ....data.arrays import Array, to_numpy


class Parameters:
    """The raw values of those that need gradients, with the bounds of unenforced constraints."""

    def __init__(self, module: Module) -> None:
        self._module, self.tensors, bounds = module, [], [np.empty((0, 2))]
        for _, tensor, constraint in module.named_parameters_and_constraints():
            if tensor.requires_grad:
                self.tensors.append(tensor)
                is_bound = constraint is not None and not constraint.enforced
                ends = constraint if is_bound else torch.tensor([-torch.inf, torch.inf])
                bounds.append(np.stack([to_numpy(e.expand_as(tensor)).ravel() for e in ends], 1))
        self.bounds = np.concatenate(bounds).astype(float)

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
