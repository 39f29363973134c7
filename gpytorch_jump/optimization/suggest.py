"""The next experiments, in one call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor

from ..data.checks import check_count
from ..data.points import Array, to_numpy
from ..surrogate.base import Surrogate
from .goal import Goal
from .search import Search
from .space import LinearConstraints, Space, read_axes


def suggest(
    model: Surrogate,
    count: int = 1,
    *,
    bounds: Any = None,
    candidates: Any = None,
    maximize: Any = True,
    pending: Any = None,
    objective: Any = None,
    constraints: Any = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    fixed_features: Mapping[Any, Any] | None = None,
    ref_point: Any = None,
    seed: int | None = None,
) -> Any:
    """Choose the experiments to run next.

    It reads nothing but the model and its rows, which should be in the order that they were run.
    It never repeats a row.

    Args:
        model: A fitted `JumpGP`.
        count: How many experiments to give. They are chosen as one batch.
        bounds: BoTorch's ``2 x d`` tensor; or a dict by column, with a tuple ``(low, high)`` or a
            list of values for each. An input that is left out has all its levels, or its range so
            far. A column of integers gets whole numbers, if its bounds are whole too.
        candidates: A table of the only experiments that can be run.
        maximize: Whether higher is better. For several objectives, a list, or a dict by outcome.
        pending: Experiments that have started, and have no result yet.
        objective: An outcome, or a list of them, by name or by position; or a function of
            ``... x m`` outcomes. By default, each outcome that has no constraint is an objective.
        constraints: A dict by outcome, of ``(low, high)`` with None for no limit, or of True for
            a pass. Or, as in BoTorch, functions of ``... x m`` outcomes that must not be positive.
        inequality_constraints: Tuples ``(columns, coefficients, rhs)``, each of which says that
            the weighted sum of those inputs is at least ``rhs``.
        equality_constraints: The same, for sums that must equal ``rhs``.
        fixed_features: A dict of the inputs that must keep one value.
        ref_point: For several objectives, the worst value of each that is still of interest.
        seed: Makes the result repeatable. By default it is drawn from torch's generator.

    Returns:
        ``count`` rows in the form of ``train_X``: a frame, an array or a tensor.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 12)
        >>> model = JumpGP(x, torch.where(x < 0.6, x, -5.0)).fit()
        >>> 0.55 < suggest(model, bounds={0: (0, 1)}, seed=0).item() < 0.63
        True
    """
    if not isinstance(model, Surrogate):
        raise TypeError(f"model must be a JumpGP, got {type(model).__name__}.")
    check_count(count, "count", 1, 1024)
    if model.batch_shape:
        raise NotImplementedError("suggest needs one data set, and no batch of fantasies.")
    fit, config = model._fitted().fits[0], model._config
    if fit.query(fit.X[:1]).transformed.shape[-2] != 1:
        raise NotImplementedError("suggest does not work with a one-to-many input_transform.")
    table = None if candidates is None else _rows(model, candidates, "candidates")
    if table is not None and not len(table):
        raise ValueError("No candidate is left: candidates has no rows.")
    seen = to_numpy(fit.X.double()) if table is None else np.r_[table, to_numpy(fit.X.double())]
    axes = read_axes(fit, bounds, fixed_features, seen)
    if config.tasks and axes[config.tasks.column].count > 1:
        raise ValueError("Say which source to optimise, in output_tasks or in fixed_features.")
    space = Space.of(axes, fit, inequality_constraints, equality_constraints)
    goal = Goal.of(model, maximize, objective, constraints, ref_point)
    X = next_points(model, space, goal, count, pending, seed, table)
    return config.frame_format.like_train_X(
        torch.from_numpy(X), fit.X, config.columns, config.schema
    )


@torch.no_grad()
def next_points(
    model: Surrogate,
    space: Space,
    goal: Goal,
    count: int,
    pending: Any,
    seed: int | None,
    candidates: Array | None = None,
    log_weight: Callable[[Tensor], Tensor] | None = None,
) -> Array:
    seed = int(torch.randint(2**31, ())) if seed is None else seed
    check_count(seed, "seed", 0, 2**63 - 1)
    started = (
        np.empty((0, len(space.axes))) if pending is None else _rows(model, pending, "pending")
    )
    # With the number of rows, so that one seed serves a whole campaign.
    rng = np.random.default_rng([seed, len(model._first.X), len(started)])
    with manual_seed(int(rng.integers(2**31))):
        return Search(model, space, goal, candidates, rng, log_weight).batch(count, started)


def _rows(model: Surrogate, table: Any, name: str) -> Array:
    return to_numpy(model._points(table, name, True, takes_gaps=True).flatten(0, -2).double())
