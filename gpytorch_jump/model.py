"""The models that users build."""

import copy
from dataclasses import replace
from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel

from .data import check_choice, check_count
from .inference.base import Engine, Options
from .inference.bayes.engine import BayesEngine, smoothness_of
from .inference.mle.engine import LikelihoodEngine
from .neighbors import NEIGHBORHOODS
from .surrogate import Surrogate

# A local model costs the cube of its size, and is fitted many times over.
MAX_NEIGHBORS = 2048


class JumpGP(Surrogate):
    """A Gaussian process for functions that jump, in place of BoTorch's ``SingleTaskGP``.

    Each neighbourhood is split by learned boundaries, and a point is predicted from its own side.
    Data goes in and results come out in any units; the transforms are not needed.

    Args:
        train_X: ``n x d`` inputs: a tensor, array, list or frame. One input may be a vector.
        train_Y: ``n x 1`` or ``n`` responses.
        train_Yvar: Their noise variances, if known; learned otherwise.
        outcome_transform: A BoTorch outcome transform.
        input_transform: A BoTorch input transform with no parameters to learn.
        inference: ``"bayes"`` averages over boundaries and predicts a mixture of the sides.
            ``"mle"`` is the paper's estimator: one boundary, and one side.
        num_neighbors: The size of a neighbourhood. By default it grows with d for ``"bayes"``,
            and is 25 for ``"mle"``.
        neighborhood: ``"nearest"``, or ``"greedy"`` for those that lower the variance most.
        base_kernel: Each side's kernel, which gets an output scale. ``"mle"`` takes any, and RBF
            by default. ``"bayes"`` takes a plain ``RBFKernel()`` or ``MaternKernel(nu)``, and by
            default chooses between RBF and Matérn 5/2 by evidence.
        boundary_degree: For ``"mle"``, the boundary's polynomial degree; 1 by default.
        split_rule: For ``"mle"``: ``"likelihood"``, the paper's and the default, splits wherever
            that fits better; ``"bic"`` charges for the split's parameters.
        progress: Whether long fits and predictions show a progress bar.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 1, 40)
        >>> model = JumpGP(x, x + 10 * (x > 0.5)).fit()
        >>> model.predict([0.45, 0.55]).median.round(decimals=2)
        tensor([ 0.4500, 10.5500])
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        inference: str = "bayes",
        num_neighbors: int | None = None,
        neighborhood: str = "nearest",
        base_kernel: Kernel | None = None,
        boundary_degree: int | None = None,
        split_rule: str | None = None,
        progress: bool = True,
    ) -> None:
        check_choice(inference, "inference", ("bayes", "mle"))
        options = _shared_options(num_neighbors, neighborhood, base_kernel, progress)
        engine: type[Engine] = LikelihoodEngine
        if inference == "mle":
            degree = 1 if boundary_degree is None else boundary_degree
            rule = "likelihood" if split_rule is None else split_rule
            check_choice(rule, "split_rule", ("likelihood", "bic"))
            degree = check_count(degree, "boundary_degree", 1, 6)
            options = replace(options, boundary_degree=degree, split_rule=rule)
        elif boundary_degree is not None or split_rule is not None:
            raise ValueError(
                'boundary_degree and split_rule are options of inference="mle". The default '
                "learns each boundary's shape, and splits by evidence: leave them out."
            )
        else:
            smoothness_of(base_kernel)
            engine = BayesEngine
        given = train_X, train_Y, train_Yvar, outcome_transform, input_transform
        super().__init__(*given, inference, engine, options, progress)


class LocalGP(Surrogate):
    """The paper's baseline: an unsplit, maximum-likelihood GP on each point's neighbours.

    Its arguments and methods are those of `JumpGP` with ``inference="mle"``, less the boundary's.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 1, 40)
        >>> LocalGP(x, x**2).fit().predict([0.5]).mean.round(decimals=2)
        tensor([0.2500])
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        num_neighbors: int | None = 25,
        neighborhood: str = "nearest",
        base_kernel: Kernel | None = None,
        progress: bool = True,
    ) -> None:
        options = _shared_options(num_neighbors, neighborhood, base_kernel, progress)
        given = train_X, train_Y, train_Yvar, outcome_transform, input_transform
        super().__init__(*given, "local", LikelihoodEngine, options, progress)


def _shared_options(
    num_neighbors: int | None, neighborhood: str, base_kernel: Kernel | None, progress: bool
) -> Options:
    if num_neighbors is not None:
        num_neighbors = check_count(num_neighbors, "num_neighbors", 2, MAX_NEIGHBORS)
    check_choice(neighborhood, "neighborhood", NEIGHBORHOODS)
    if base_kernel is not None and not isinstance(base_kernel, Kernel):
        raise TypeError(f"base_kernel must be a GPyTorch Kernel, got {base_kernel!r}.")
    if base_kernel is not None and base_kernel.batch_shape:
        raise ValueError("base_kernel must have no batch shape: each neighbourhood gets a copy.")
    if not isinstance(progress, bool):
        raise TypeError(f"progress must be True or False, got {progress!r}.")
    return Options(num_neighbors, neighborhood, copy.deepcopy(base_kernel))
