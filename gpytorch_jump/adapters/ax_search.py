"""Has Ax's generator choose its points as `suggest` does."""

from collections.abc import Callable
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch_base import TorchOptConfig
from torch import Tensor

from ..optimization.goal import Goal
from ..optimization.search import NoCandidateError
from ..optimization.space import Axis, Space
from ..optimization.suggest import next_points


def optimize(
    acquisition: Acquisition,
    config: TorchOptConfig,
    n: int,
    search_space_digest: SearchSpaceDigest,
    inequality_constraints: Any,
    equality_constraints: Any,
    fixed_features: dict[int, float] | None,
    rounding_func: Callable[[Tensor], Tensor] | None,
    **unused: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """In place of ``Acquisition.optimize``: the points, their acquisition values and weights."""
    model: Any = acquisition.surrogate.model
    digest, axes = search_space_digest, []
    targets = {
        i: digest.target_values[i] for i in digest.task_features if i in digest.target_values
    }
    for i, (low, high) in enumerate(digest.bounds):
        fixed = (targets | (fixed_features or {})).get(i)
        values = digest.discrete_choices.get(i) if fixed is None else [fixed]
        is_category = i in digest.categorical_features or i in digest.task_features
        axes.append(Axis.listing(values, is_category) if values else Axis(low, high))
    space = Space.of(axes, model._first, inequality_constraints, equality_constraints)
    goal, weight = _goal(model, config, acquisition.objective_thresholds), None
    if hasattr(acquisition.acqf, "_log_weight"):
        weight = acquisition.acqf._log_weight
    try:
        X = next_points(model, space, goal, n, acquisition.X_pending, None, None, weight)  # type: ignore[arg-type]
    except NoCandidateError as error:
        raise SearchSpaceExhausted(str(error)) from error
    points = torch.from_numpy(X).to(model._first.X)
    points = points if rounding_func is None else rounding_func(points)
    with torch.no_grad():
        return points, acquisition.acqf(points[:, None]), torch.ones(n, dtype=points.dtype)


def _goal(model: Any, config: TorchOptConfig, thresholds: Tensor | None) -> Goal:
    """Ax maximises weights · y, where A y ≤ b."""
    weights, pairs = (
        config.objective_weights,
        zip(*config.outcome_constraints or ((), ()), strict=True),
    )
    constraints = [lambda Y, a=a, b=b: Y @ a.to(Y) - b.item() for a, b in pairs]
    if weights.count_nonzero() == 1:
        return Goal.of(
            model, bool(weights.sum() > 0), int(weights.abs().argmax()), constraints, None
        )
    is_given = config.is_moo and thresholds is not None and not thresholds.isnan().any()
    worst = thresholds if is_given else None
    return Goal.of(model, True, lambda Y: Y @ weights.T.to(Y), constraints, worst)
