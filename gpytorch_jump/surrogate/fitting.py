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

from ..budgets import SAMPLE_ROWS
from ..data.checks import check_count
from ..data.encoding import Categories
from ..data.points import Points, outside_transforms
from ..data.training_data import Rows, TrainingData
from ..data.transforms import Units
from ..defaults import order_of
from ..inference.bayes import BayesEngine, solver_for
from ..inference.engine import Engine
from ..inference.input_selection import choose_embedding
from ..inference.modules import ModelSpec, Modules
from ..inference.workers import progress_bar
from ..saving import FittedState
from .alignment import with_sources_aligned
from .config import Config, engine_class
from .pilots import with_gaps_filled
from .witnesses import in_units

Tensors = tuple[torch.Tensor, ...] | None

# These say what to do when an attempt fails. A fit draws nothing at random, and needs only one.
_RETRYING = (
    "max_attempts",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
)


@dataclass(frozen=True)
class Fit:
    """A fitted engine, the transforms that have learned, and the data under those."""

    engine: Engine
    changed: dict[str, Any]
    data: TrainingData


@outside_transforms()
def learn(
    data: TrainingData, modules: Modules, given: Tensors, config: Config, progress: bool
) -> Fit:
    """Choose the transforms' parameters and the inputs' scales, then fit an engine."""
    data, options = replace(data, transforms=copy.deepcopy(data.transforms)), config.options
    changed: dict[str, Any] = {}
    if (transform := data.transforms.input) is not None and hasattr(transform, "learned_names"):
        changed["input_transform"] = _learn_input_transform(transform, data)
    data, categories = _prepared(data), data.transforms.categories
    spec_in = partial(_spec, data, modules, given, config)
    if given is not None and categories and categories.embedding is not None:
        changed["categories"] = _learn_families(categories, data, spec_in)
    rows, kind = data.successes, engine_class(options)
    units = kind.choose_units(rows, spec_in(Units.from_data(rows.X, rows.y)))
    bar = partial(progress_bar, "Fitting", progress)

    def fitted(units: Units) -> Engine:
        spec = replace(spec_in(units), witnesses=in_units(data.witnesses, data, units))
        return kind.fit(kind.dataset(units.scale(rows)), options, spec, bar)

    engine = fitted(units)
    # A turn may show a boundary that was missed, whose sides then refine the turn.
    for _ in range(2):
        if (turned := engine.turned_units()) is None:
            break
        engine = fitted(turned)
    return Fit(engine, changed, data)


@outside_transforms()
def restore(
    data: TrainingData, modules: Modules, given: Tensors, config: Config, state: FittedState
) -> Fit:
    """A fit that was made earlier, perhaps on other rows."""
    # Loading writes into the state, and a sample path may still hold this engine.
    units, options, data = copy.deepcopy(state.units), config.options, _prepared(data)
    kind, spec = engine_class(options), _spec(data, modules, given, config, units)
    spec = replace(spec, witnesses=in_units(data.witnesses, data, units))
    rows = kind.dataset(units.scale(data.successes))
    return Fit(kind(rows, options, spec, state.empirical_prior), {}, data)


def _prepared(data: TrainingData) -> TrainingData:
    return with_gaps_filled(with_sources_aligned(data))


def _spec(
    data: TrainingData, modules: Modules, given: Tensors, config: Config, units: Units
) -> ModelSpec:
    inverse, options = modules.boundary and data.transforms.inverse_for(data.X), config.options
    nu = order_of(options.base_kernel) if options.inference == "bayes" else None
    blocks = data.transforms.blocks
    spec = ModelSpec(modules.detached(), units, config.has_own_sides, inverse, blocks, given, nu)
    if (alignment := data.alignment) is None or (categories := data.transforms.categories) is None:
        return spec
    slots = categories.slots[alignment.tasks.column]
    strangers = tuple(slots[place % len(slots)] for place in alignment.strangers)
    return replace(spec, alignment=alignment, strangers=strangers)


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


def _learn_input_transform(transform: InputTransform, data: TrainingData) -> InputTransform:
    """Through a ``SingleTaskGP``, as no local model sees enough of the domain."""
    X, Y, Yvar, _ = Rows(data.X, data.Y, data.Yvar).successes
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
    return transform


def _learn_families(
    categories: Categories, data: TrainingData, spec_in: Callable[[Units], ModelSpec]
) -> Categories:
    embedding = categories.get_buffer("embedding")
    categories.embedding = torch.eye(len(embedding)).to(embedding)
    rows = data.successes
    units = Units.from_data(rows.X, rows.y)
    points = Points.merged(BayesEngine.dataset(units.scale(rows)))[0]
    solver = solver_for(spec_in(units), points.X)
    chosen = choose_embedding(points, categories.blocks, solver)
    categories.embedding = embedding.new_tensor(chosen)
    return categories
