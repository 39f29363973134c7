"""The steps of a fit that come before and around the engine's own. Nothing here changes a model."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from ..budgets import SAMPLE_ROWS
from ..data.checks import check_count
from ..data.rows import Rows
from ..data.scaling import Units
from ..data.transforms import Transforms
from ..inference.bayes import BayesEngine, solver_for
from ..inference.engine import Engine
from ..inference.input_selection import choose_embedding
from ..inference.modules import ModelSpec
from ..inference.workers import progress_bar
from .config import Config
from .outcome import Outcome

SpecInUnits = Callable[[Units], ModelSpec]

# These say what to do when an attempt fails. A fit draws nothing at random, and needs only one.
_RETRYING = (
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
)


def fit_engine(rows: Rows, spec_in: SpecInUnits, config: Config) -> Engine:
    """Choose the inputs' scales and any rotation of them, and fit an engine in those units."""
    kind, bar = config.engine_class, partial(progress_bar, "Fitting", config.progress)

    def fitted(units: Units) -> Engine:
        return kind.fit(kind.dataset(units.scale(rows)), config.options, spec_in(units), bar)

    engine = fitted(kind.choose_units(rows, spec_in(Units.from_data(rows.X, rows.y))))
    # A rotation may show a boundary that was missed, whose sides then refine the rotation.
    for _ in range(2):
        if (rotated := engine.rotated_units()) is None:
            break
        engine = fitted(rotated)
    return engine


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


def with_input_transform_learned(data: Outcome) -> Transforms:
    """Through a ``SingleTaskGP``, as no local model sees enough of the domain."""
    transform: Any = copy.deepcopy(data.transforms.input)
    X, Y, Yvar, *_ = replace(data.rows, X=data.X).successes
    rows = torch.linspace(0, len(X) - 1, min(len(X), SAMPLE_ROWS)).round().long()
    Y, Yvar = data.transforms.outcomes(X[rows], Y[rows], None if Yvar is None else Yvar[rows])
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
    return replace(data.transforms, input=transform)


def with_families_learned(transforms: Transforms, rows: Rows, spec_in: SpecInUnits) -> Transforms:
    """``rows`` have an indicator for each level."""
    categories: Any = copy.deepcopy(transforms.categories)
    units = Units.from_data(rows.X, rows.y)
    points = BayesEngine.dataset(units.scale(rows)).merged()[0]
    chosen = choose_embedding(points, categories.blocks, solver_for(spec_in(units), points.X))
    categories.embedding = categories.embedding.new_tensor(chosen)
    return replace(transforms, categories=categories)
