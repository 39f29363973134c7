"""What a model asks of a way of fitting, and the options and cache that all ways share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from ..data.checks import check_choice, check_count
from ..data.log_scale import LogScale
from ..data.points import Array, Points
from ..data.rows import Rows
from ..data.scaling import Units
from ..posteriors.mixture import Mixture
from .modules import ModelSpec

# A local model costs the cube of its size, and is fitted many times over.
MAX_NEIGHBORS = 2048
EmpiricalPrior = dict[str, Array]
Progress = Callable[[Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Options:
    """The choices that decide how local models are fitted. `JumpGP` describes them.

    ``inference`` is "bayes", "mle", or "local" for the unsplit baseline.
    """

    inference: str
    num_neighbors: int | None
    neighborhood: str
    base_kernel: Kernel | None
    # These attributes belong to "mle" alone.
    boundary_degree: int | None = None
    split_rule: str | None = None

    @classmethod
    def checked(
        cls,
        inference: str,
        num_neighbors: int | None,
        neighborhood: str,
        base_kernel: Kernel | None,
        degree: int | None = None,
        rule: str | None = None,
    ) -> Self:
        if num_neighbors is not None:
            num_neighbors = check_count(num_neighbors, "num_neighbors", 2, MAX_NEIGHBORS)
        check_choice(neighborhood, "neighborhood", ("nearest", "greedy"))
        if base_kernel is not None and not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch Kernel, got {base_kernel!r}.")
        if base_kernel is not None and base_kernel.batch_shape:
            raise ValueError("base_kernel must have no batch shape: each side gets a copy.")
        if inference == "mle":
            degree = check_count(1 if degree is None else degree, "boundary_degree", 1, 6)
            rule = "likelihood" if rule is None else rule
            check_choice(rule, "split_rule", ("likelihood", "bic"))
        elif degree is not None or rule is not None:
            raise ValueError(
                'boundary_degree and split_rule are options of inference="mle". The default '
                "learns each boundary's shape, and splits by evidence: leave them out."
            )
        return cls(inference, num_neighbors, neighborhood, copy.deepcopy(base_kernel), degree, rule)

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        kernel = self.base_kernel
        name = None if kernel is None else f"{type(kernel).__name__}{getattr(kernel, 'nu', '')}"
        return (
            f"(inference={self.inference}, num_neighbors={self.num_neighbors}, "
            f"neighborhood={self.neighborhood}, base_kernel={name}, "
            f"boundary_degree={self.boundary_degree}, split_rule={self.split_rule})"
        )

    def require_bayes(self, option: str) -> None:
        if self.inference != "bayes":
            raise NotImplementedError(
                f'{option} needs the default inference, and does not work with inference="mle" '
                "or LocalGP, which fit another model at each point."
            )


class Engine(ABC):
    """Fits local models on demand, in normalised units.

    Each depends only on its rows, the modules and the empirical-Bayes values. Caching, workers and
    saving rely on that, so an engine draws no random numbers.
    """

    # How many points to handle at once.
    chunk_size: int

    def __init__(
        self, data: Points, options: Options, spec: ModelSpec, empirical_prior: EmpiricalPrior
    ) -> None:
        self.data = data
        self.options = options
        self.spec = spec
        self.empirical_prior = empirical_prior

    @classmethod
    @abstractmethod
    def initial_empirical_prior(cls, dim: int) -> EmpiricalPrior:
        """The empirical-Bayes values before fitting: all positive, and one of them ``noise``."""

    @classmethod
    def dataset(cls, rows: Rows) -> Points:
        """The scaled rows, in the order that its fits rely on."""
        return Points.sorted(rows)

    @classmethod
    def choose_units(cls, rows: Rows, spec: ModelSpec) -> Units:
        """The units to fit in, given a spec with the linear ones."""
        return spec.units

    @classmethod
    @abstractmethod
    def fit(cls, data: Points, options: Options, spec: ModelSpec, progress: Progress) -> Self:
        """An engine whose modules and empirical-Bayes values are learned from a bounded sample of
        the data.
        """

    def rotated_units(self) -> Units | None:
        """Units whose inputs are rotated to follow the response better than these do; or None."""
        return None

    @abstractmethod
    def mixture(self, X: Tensor, observed: Rows | None = None) -> Mixture:
        """The joint mixture at each of b batches of q points, ``b x q x d``."""

    @abstractmethod
    def leave_one_out(self, rows: Array) -> Mixture:
        """The mixture at these training rows without their responses, as batches of one."""

    @abstractmethod
    def local_model(self, x: Tensor, log_scale: LogScale | None) -> ExactGP:
        """The likeliest local model at x, of shape ``d``, in the modules' units."""

    def locality(self, X: Array) -> Array:
        """A key that sorts together the points which share local models."""
        return np.zeros(len(X), int)

    def __reduce__(self) -> tuple[Any, ...]:
        # Indexes and caches are cheaper to build again than to send.
        return type(self), (self.data, self.options, self.spec, self.empirical_prior)
