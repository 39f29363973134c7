"""Learns what a model's local fits share. Nothing here changes the model."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from ..data.categories import Categories
from ..data.checks import check_count
from ..data.dataset import Dataset
from ..data.nan_policy import successes
from ..data.points import Points
from ..data.units import Units
from ..defaults import order_of
from ..inference import ENGINES
from ..inference.bayes.engine import solver_for
from ..inference.engine import Engine
from ..inference.families import choose_embedding
from ..inference.options import Options
from ..inference.parts import Parts, Setting
from ..inference.workers import progress_bar
from .runs import Runs

Given = tuple[torch.Tensor, ...] | None

# An input transform's parameters are learned from this many rows at most.
_TRANSFORM_ROWS = 256
# These say what to do when an attempt fails. A fit draws nothing at random, and needs only one.
_RETRYING = (
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
)


@dataclass(frozen=True)
class Fit:
    """The engine has the units and the parts; ``changed`` has the transforms that have learned."""

    engine: Engine
    changed: dict[str, Any]


@torch.inference_mode(False)
def learn(
    runs: Runs, parts: Parts, given: Given, options: Options, has_own_sides: bool, progress: bool
) -> Fit:
    kind, runs = (
        ENGINES[options.inference],
        replace(runs, transforms=copy.deepcopy(runs.transforms)),
    )
    changed: dict[str, Any] = {}
    setting_in = partial(setting_for, runs, parts, given, options, has_own_sides)
    if (transform := runs.transforms.input) is not None and hasattr(transform, "learned_names"):
        changed["input_transform"] = _learn_input_transform(transform, runs)
    categories, has_solver = runs.transforms.categories, options.inference == "bayes"
    if categories and categories.embedding is not None and has_solver and not has_own_sides:
        changed["categories"] = _learn_families(categories, runs, setting_in)
    rows = runs.successes
    linear = setting_in(Units.from_data(rows.X, rows.y))
    units = kind.choose_units(rows, linear)
    data, bar = Dataset.sorted(units.scale(rows)), partial(progress_bar, "Fitting", progress)
    engine = kind.fit(data, options, setting_in(units), bar)
    return Fit(engine, changed)


def setting_for(
    runs: Runs, parts: Parts, given: Given, options: Options, has_own_sides: bool, units: Units
) -> Setting:
    inverse = parts.boundary and runs.transforms.inverse_for(runs.X)
    nu = order_of(options.base_kernel) if options.inference == "bayes" else None
    blocks = runs.transforms.blocks
    return Setting(parts.detached(), units, has_own_sides, inverse, blocks, given, nu)


def check_request(mll: MarginalLogLikelihood, settings: dict[str, Any], name: str) -> None:
    """Refuse what would ask ``fit_gpytorch_mll`` for another result; warn of what cannot act."""
    if not isinstance(mll, ExactMarginalLogLikelihood):
        raise TypeError(f"mll must be an ExactMarginalLogLikelihood, got {type(mll).__name__}.")
    check_count(settings.get("max_attempts", 1), "max_attempts", 1, 2**31)
    given = {key for key, value in settings.items() if value not in (None, {})} - {*_RETRYING}
    if losses := sorted(given & {"closure", "closure_kwargs"}):
        raise ValueError(
            f"{name} fits its local models itself, and cannot use {losses}. Leave them out, and "
            "put priors or constraints on covar_module, mean_module or likelihood."
        )
    if type(mll).forward is not ExactMarginalLogLikelihood.forward:
        given.add(type(mll).__name__)
    if given:
        warnings.warn(
            f"{name} fits its local models by their evidence, with an optimiser of its own, so "
            f"{sorted(given)} can have no effect.",
            stacklevel=4,
        )


def _learn_input_transform(transform: InputTransform, runs: Runs) -> InputTransform:
    """Through a ``SingleTaskGP``, as no local model sees enough of the domain."""
    X, Y, Yvar = successes(runs.X, runs.Y, runs.Yvar)
    rows = torch.linspace(0, len(X) - 1, min(len(X), _TRANSFORM_ROWS)).round().long()
    Y, Yvar = runs.transforms.outcomes(X[rows], Y[rows], None if Yvar is None else Yvar[rows])
    trial = copy.deepcopy(transform).double()
    with warnings.catch_warnings(), torch.enable_grad():
        # They would speak of a model that the user never built.
        warnings.simplefilter("ignore")
        for name in vars(transform)["learned_names"]:
            trial.get_parameter(name).requires_grad_()
        gp = SingleTaskGP(X[rows].double(), Y, Yvar, input_transform=trial)
        fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(gp.likelihood, gp).train())
    for name, parameter in trial.named_parameters():
        transform.get_parameter(name).data = parameter.data.to(X)
    return transform


def _learn_families(
    categories: Categories, runs: Runs, setting_in: Callable[[Units], Setting]
) -> Categories:
    embedding = categories.get_buffer("embedding")
    categories.embedding = torch.eye(len(embedding)).to(embedding)
    rows = runs.successes
    units = Units.from_data(rows.X, rows.y)
    points = Points.merged(Dataset.sorted(units.scale(rows)))[0]
    solver = solver_for(setting_in(units), points.X)
    chosen = choose_embedding(points, list(categories.slots.values()), solver)
    categories.embedding = embedding.new_tensor(chosen)
    return categories
