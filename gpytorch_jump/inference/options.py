"""The choices that decide how a model is fitted."""

import copy
from dataclasses import dataclass
from typing import Self

from gpytorch.kernels import Kernel

from ..data.checks import check_choice, check_count

# A local model costs the cube of its size, and is fitted many times over.
MAX_NEIGHBORS = 2048


@dataclass(frozen=True)
class Options:
    """``inference`` is "bayes", "mle", or "local" for the unsplit baseline."""

    inference: str
    num_neighbors: int | None
    neighborhood: str
    base_kernel: Kernel | None
    # Only "mle" has these.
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
