"""What a model asks of a way of fitting."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from threading import Lock
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from ..mixture import Mixture
from ..neighbors import Array, snap
from ..units import Units

Pooled = dict[str, Array]
Progress = Callable[[Iterable[Any]], Iterable[Any]]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Options:
    num_neighbors: int | None
    neighborhood: str
    base_kernel: Kernel | None
    # None where there is no such boundary: in LocalGP, and with inference="bayes".
    boundary_degree: int | None = None
    split_rule: str | None = None


@dataclass(frozen=True)
class Dataset:
    """Training data, sorted so that the order of the user's rows changes nothing.

    Attributes:
        position: Where each of the user's rows went.
    """

    X: Array
    y: Array
    noise: Array | None
    position: Array

    @classmethod
    def sorted(cls, X: Tensor, y: Tensor, noise: Tensor | None) -> Self:
        inputs, targets = to_numpy(X), to_numpy(y)
        known = [] if noise is None else [to_numpy(noise)]
        order = np.lexsort([*known, targets, *snap(inputs).T[::-1]])
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        return cls(inputs[order], targets[order], known[0][order] if known else None, position)


@dataclass(frozen=True)
class Observations:
    """Further data for each of b batches: ``b x p x d``, ``b x p`` and ``b x p``."""

    X: Tensor
    y: Tensor
    noise: Tensor | None

    def __getitem__(self, batches: Tensor) -> Self:
        return self.map(lambda part, _: part[batches])

    def map(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply ``change(tensor, number of non-batch dimensions)`` to each part."""
        noise = None if self.noise is None else change(self.noise, 1)
        return type(self)(change(self.X, 2), change(self.y, 1), noise)


class Engine(ABC):
    """Fits local models on demand. Each depends only on its data and on the pooled values."""

    # How many points to handle at once.
    chunk_size: int

    def __init__(self, data: Dataset, options: Options, pooled: Pooled) -> None:
        self.data = data
        self.options = options
        self.pooled = pooled

    @classmethod
    @abstractmethod
    def initial_pooled(cls, dim: int) -> Pooled:
        """The pooled values before fitting: all positive, and one of them ``noise``."""

    @classmethod
    @abstractmethod
    def fit(cls, data: Dataset, options: Options, progress: Progress) -> Self:
        """An engine whose pooled values are learned from a bounded sample of the data."""

    @abstractmethod
    def mixture(self, X: Tensor, observed: Observations | None = None) -> Mixture:
        """The joint mixture at each of b batches of q points, ``b x q x d``."""

    @abstractmethod
    def leave_one_out(self, rows: Array) -> Mixture:
        """The mixture at these training rows without their responses, as batches of one."""

    @abstractmethod
    def local_model(self, x: Tensor, units: Units) -> ExactGP:
        """The likeliest local model at x, of shape ``d``, converted to the user's units."""

    def locality(self, X: Array) -> Array:
        """A key that sorts together the points which share local models."""
        return np.zeros(len(X), int)

    def __reduce__(self) -> tuple[Any, ...]:
        # Indexes and caches are cheaper to build again than to send.
        return type(self), (self.data, self.options, self.pooled)


class BoundedCache(Generic[Value]):
    """Forgets the least recently used values once their sizes pass a total."""

    def __init__(self, max_bytes: int) -> None:
        self._free = max_bytes
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._lock = Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: Value, size: int) -> None:
        with self._lock:
            self._free -= size - self._entries.get(key, (None, 0))[1]
            self._entries[key] = value, size
            while self._free < 0 and len(self._entries) > 1:
                self._free += self._entries.popitem(last=False)[1][1]


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def absorb(mean: Tensor, covariance: Tensor, pull: Tensor, shrink: Tensor) -> tuple[Tensor, Tensor]:
    """Update a joint Gaussian on evidence about its first point, and drop that point.

    For an observation y, ``shrink`` is 1 / (variance + noise) and ``pull`` is (y − mean) · shrink.
    """
    column = covariance[..., 1:, 0]
    outer = column.unsqueeze(-1) * column.unsqueeze(-2)
    mean = mean[..., 1:] + column * pull.unsqueeze(-1)
    return mean, covariance[..., 1:, 1:] - outer * shrink[..., None, None]


def standardize(covariance: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """The variances, raised by a floor that covers rounding, and the correlation matrix."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + floor
    if covariance.shape[-1] == 1:
        return variance, torch.ones_like(covariance)
    inverse = variance.rsqrt()
    correlation = inverse.unsqueeze(-1) * covariance * inverse.unsqueeze(-2)
    correlation.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return variance, correlation


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``... x n x m``, for points near the origin. Unlike ``cdist``, it is smooth at zero."""
    return (
        a.square().sum(-1, keepdim=True) - 2 * a @ b.mT + b.square().sum(-1).unsqueeze(-2)
    ).relu()
