"""What a model asks of a way of fitting."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from gpytorch.models import ExactGP
from torch import Tensor

from ..data.arrays import Array
from ..data.dataset import Dataset
from ..data.observations import Observations
from ..data.units import Units
from ..prediction.mixture import Mixture
from .options import Options
from .parts import Setting

Pooled = dict[str, Array]
Progress = Callable[[Iterable[Any]], Iterable[Any]]


class Engine(ABC):
    """Fits local models on demand. Each depends only on its data, the parts and what is pooled."""

    # How many points to handle at once.
    chunk_size: int

    def __init__(self, data: Dataset, options: Options, setting: Setting, pooled: Pooled) -> None:
        self.data = data
        self.options = options
        self.setting = setting
        self.pooled = pooled

    @classmethod
    @abstractmethod
    def initial_pooled(cls, dim: int) -> Pooled:
        """The pooled values before fitting: all positive, and one of them ``noise``."""

    @classmethod
    def choose_units(cls, rows: Observations, setting: Setting) -> Units:
        """The units to fit in, given a setting with the linear ones."""
        return setting.units

    @classmethod
    @abstractmethod
    def fit(cls, data: Dataset, options: Options, setting: Setting, progress: Progress) -> Self:
        """An engine whose parts and pooled values are learned from a bounded sample of the data."""

    @abstractmethod
    def mixture(self, X: Tensor, observed: Observations | None = None) -> Mixture:
        """The joint mixture at each of b batches of q points, ``b x q x d``."""

    @abstractmethod
    def leave_one_out(self, rows: Array) -> Mixture:
        """The mixture at these training rows without their responses, as batches of one."""

    @abstractmethod
    def local_model(self, x: Tensor) -> ExactGP:
        """The likeliest local model at x, of shape ``d``, in the parts' units."""

    def locality(self, X: Array) -> Array:
        """A key that sorts together the points which share local models."""
        return np.zeros(len(X), int)

    def __reduce__(self) -> tuple[Any, ...]:
        # Indexes and caches are cheaper to build again than to send.
        return type(self), (self.data, self.options, self.setting, self.pooled)
