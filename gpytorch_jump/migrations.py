"""Brings what earlier releases saved into today's format.

Format 1 kept the typical lengthscales and amplitude in ``state``, and format 2 in a Matérn kernel.
Format 3 has the kernel of main effects and interactions, and the values that a user gave it.
Format 4 adds the turn of the inputs.
"""

import copy
import sys
from dataclasses import fields, replace
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .boundaries import Boundary, InputFingerprint
from .data.batches import SINGLE, Layout
from .data.encoding import Categories, Decoder, LevelCounts
from .data.points import Dataset, Observations, to_numpy
from .data.schema import Schema
from .data.training_data import NanPolicy, Query, TrainingData
from .data.transforms import Units, log_warp, no_turn
from .defaults import DefaultKernel, DefaultMean, order_of
from .failures.probability import FailureModel, Feasibility, RegionOdds
from .gp.covariance import RBF, STRETCH, Inputs, correlation, squared_distances
from .inference.bayes import BayesEngine
from .inference.engine import Engine, Options
from .inference.mle import LikelihoodEngine
from .inference.modules import GivenValues, ModelSpec, Modules
from .partition.parametric import ParametricBoundary, ScaledBoundary
from .posteriors.composed import DataSets, FailingRuns, LinearCombination, Outcomes
from .posteriors.failing import FailingPosterior, Failure
from .posteriors.mixture import Mixture
from .posteriors.posterior import JumpPosterior
from .posteriors.prediction import JoinedPrediction, Prediction
from .saving import FORMAT_VERSION, UNIT_NAMES, FittedState, check_entries
from .surrogate.config import Config
from .surrogate.predictor import Predictor


def upgrade_state_dict(saved: dict[str, Any], model: Any, prefix: str) -> None:
    """Check a state_dict's entries under this prefix, and rewrite them in today's format."""
    state, expected = f"{prefix}state.", model.state_dict(prefix=prefix)
    if hasattr(model, "members"):
        version = saved.get(f"{prefix}members.0.state.format_version")
        for i, sub_model in enumerate(model.members):
            upgrade_state_dict(saved, sub_model, f"{prefix}members.{i}.")
        if _has_default_kernel(model) and isinstance(version, Tensor) and version < 3:
            # The batched kernel only shows the sub-models' values, and takes them after loading.
            saved.update(model.covar_module.state_dict(prefix=f"{prefix}covar_module."))
        if isinstance(version, Tensor) and version < 4:
            _add_turns(saved, expected)
        check_entries(saved, expected, [])
        return
    version = model.state.check_origin(saved, state)
    saved[f"{state}format_version"] = torch.tensor(FORMAT_VERSION)
    if version == 1:
        saved[f"{state}x_log_rate"] = torch.zeros_like(expected[f"{state}x_log_rate"])
    elif f"{state}x_bend" in saved:
        saved[f"{state}x_log_rate"] = saved.pop(f"{state}x_bend")
    if version < 3:
        saved[f"{state}structure_digest"] = expected[f"{state}structure_digest"]
    if version < 3 and isinstance(
        full := saved.get(key := f"{prefix}categories.embedding"), Tensor
    ):
        saved[key] = _among_levels(full, model.categories.slots)
    if version < 3 and _has_default_kernel(model):
        _upgrade_modules(saved, model, prefix, version)
    if version < 4:
        _add_turns(saved, expected)
    check_entries(saved, expected, [state + name for name in model.state.positive_names])


def _add_turns(saved: dict[str, Any], expected: dict[str, Any]) -> None:
    for key in (key for key in expected if key.endswith(".x_turn")):
        saved.setdefault(key, no_turn(expected[key].shape[-1]).expand(expected[key].shape).clone())


def _has_default_kernel(model: Any) -> bool:
    return isinstance(getattr(model, "covar_module", None), DefaultKernel)


def _among_levels(embedding: Tensor, slots: dict[int, list[int]]) -> Tensor:
    """Format 2's embedding had a row and a column for every input, not only for indicators."""
    kept = [slot for each in slots.values() if len(each) > 1 for slot in each]
    is_whole = embedding.dim() == 2 and min(embedding.shape) > max(kept)
    return embedding[kept][:, kept] if is_whole else embedding


def _upgrade_modules(saved: dict[str, Any], model: Any, prefix: str, version: int) -> None:
    """Put the entries of today's default modules in place of those of an older format."""
    state, expected = f"{prefix}state.", model.state_dict(prefix=prefix)
    names = [state + name for name in UNIT_NAMES]
    if version == 1:
        old = {f"{state}lengthscale": expected[names[1]], f"{state}amplitude": expected[names[2]]}
    else:
        keys = (f"{prefix}covar_module.raw_{name}" for name in ("lengthscale", "outputscale"))
        old = {key: expected[key] for key in keys}
    check_entries(saved, old | {key: expected[key] for key in names}, names[1:3])
    units = Units(*(saved[key].to(expected[key].device, torch.float64) for key in names))
    values = [saved.pop(key).to(units.x_scale) for key in old]
    if version == 1:
        check_entries(dict(zip(old, values, strict=True)), old, list(old))
        values = _format_1_kernel(values, units, model)
        saved.update(DefaultMean().double().state_dict(prefix=f"{prefix}mean_module."))
    kernel = _kernel_from(values, units, model)
    saved.update(kernel.state_dict(prefix=f"{prefix}covar_module."))
    if hasattr(model.state, "given"):
        modules = copy.deepcopy(Modules(None, model.mean_module, model.likelihood))
        for name, module in modules.named().items():
            keys = module.state_dict(prefix=f"{prefix}{name}.")
            check_entries(saved, keys, [])
            module.load_state_dict({key[len(f"{prefix}{name}.") :]: saved[key] for key in keys})
        given = GivenValues(replace(modules, covar_module=kernel))
        saved.update(given.state_dict(prefix=f"{state}given."))


def upgrade_unpickled(model: Any) -> None:
    """Give a whole model of an earlier release today's attributes."""
    if (state := model._modules.get("state")) is not None and "x_turn" not in state._buffers:
        state.register_buffer("x_turn", no_turn(len(state.x_low)).to(state.x_low))
        if "_config" in vars(model):
            state.format_version = torch.full_like(state.format_version, FORMAT_VERSION)
    if "_config" in vars(model):
        return
    model._config = _config_from(vars(model))
    if "members" in model._modules:
        if _has_default_kernel(model) and vars(model.covar_module).get("is_format_2"):
            del model.covar_module
            model._gather()
        return
    state, version = model.state, int(model.state.format_version)
    state.format_version = torch.full_like(state.format_version, FORMAT_VERSION)
    state._empirical_names = vars(state).pop("_pooled_names")
    state.register_buffer("x_log_rate", state._buffers.pop("x_bend", torch.zeros_like(state.x_low)))
    if model._config.options.inference == "bayes":
        _upgrade_default_model(model, version)
    state.record_structure(model._modules, model._config.options)


def _upgrade_default_model(model: Any, version: int) -> None:
    state = model.state
    if "categories" in model._modules:
        model.categories.embeds_unknown = True
    if version == 1:
        values = _format_1_kernel([state.lengthscale, state.amplitude], state.units, model)
        model.mean_module = DefaultMean().to(state.units.x_scale).train(model.training)
        del state.lengthscale, state.amplitude
        state._empirical_names = tuple(
            name for name in state._empirical_names if hasattr(state, name)
        )
    elif _has_default_kernel(model):
        values = [model.covar_module.raw_lengthscale, model.covar_module.raw_outputscale]
    else:
        return
    model.covar_module = _kernel_from(values, state.units, model).train(model.training)
    if not model._config.has_own_sides:
        state.given = GivenValues(Modules.of(model))


def _config_from(attributes: dict[str, Any]) -> Config:
    """Takes it out of a pickled model's attributes, which held each choice by itself."""
    options = attributes.pop("_options")
    if "_engine_class" in attributes:
        # Format 1 told the inference only by its engine, and in the state's description.
        del attributes["_engine_class"], attributes["_cached_engine"]
        description = attributes["_modules"]["state"]._description
        options = Options(description.removeprefix("(inference=").split(",")[0], **vars(options))
    attributes["_derived"] = {}
    defaults: dict[str, Any] = {"_policy": NanPolicy(), "_has_own_sides": False, "_columns": None}
    defaults |= {"_levels": Schema(), "_layout": SINGLE, "_is_member": False}
    return Config(options, *(attributes.pop(name, value) for name, value in defaults.items()))


def _format_1_kernel(values: list[Tensor], units: Units, model: Any) -> list[Tensor]:
    """Format 2's raw lengthscale and outputscale, for format 1's lengthscale and amplitude."""
    lengthscale, amplitude = values
    nu = order_of(model._config.options.base_kernel) or 2.5
    lengthscale = lengthscale.double() * STRETCH[nu] * units.x_scale
    return [lengthscale.log()[None], 2 * (amplitude.double() * units.y_scale).log()]


@torch.no_grad()
def _kernel_from(values: list[Tensor], units: Units, model: Any) -> DefaultKernel:
    """Today's kernel with format 2's values, and its other values at their priors' centres."""
    (raw_lengthscale, raw_outputscale), data = values, model._data
    X = to_numpy(units.scale_inputs(data.transforms.training_indicators(data.X)))
    inputs = Inputs.of(X, data.transforms.blocks)
    kernel = DefaultKernel.like(model._config.options.base_kernel, units, inputs, 1.0)
    kernel.raw_lengthscale.copy_(raw_lengthscale)
    kernel.raw_outputscale.copy_(raw_outputscale)
    return kernel


class _Format1Boundary(Boundary):
    """A learned boundary, as it is in a pickled ``local_model`` of format 1."""

    def forward(self, x: Tensor) -> Tensor:
        squared = (x.unsqueeze(-2) - self.points).square().sum(-1)
        is_crossed = ((x.unsqueeze(-2) - self.crossed).abs().amax(-1) < 1e-12).any(-1)
        return (correlation(squared, RBF, torch) + 1) @ self.weights * (1 - 2 * is_crossed.to(x))


class _Format1Floor(Kernel):
    """The floor under the variance, likewise."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        new1, new2 = (~(x.unsqueeze(-2) == self.train_X).all(-1).any(-1) for x in (x1, x2))
        both_new = new1 & new2 if diag else new1.unsqueeze(-1) & new2.unsqueeze(-2)
        return self.variance * both_new * to_dense(self.base_kernel(x1, x2, diag=diag, **params))


class _Format2Boundary(Boundary):
    """A learned boundary or a user's, as it is in a pickled ``local_model`` of format 2."""

    def forward(self, x: Tensor) -> Tensor:
        warped = log_warp(x, self.bend)
        if hasattr(self, "_fit"):
            mean = self._fit.form(warped)
        else:
            squared = squared_distances((warped - self._middle) / self.lengthscale, self._points)
            mean = (correlation(squared, RBF, torch) + 1) @ self._weights
        is_crossed = ((x.unsqueeze(-2) - self.crossed).abs().amax(-1) < 1e-12).any(-1)
        return mean * (1 - 2 * is_crossed.to(x))


class _Format2Predictor:
    """Held an engine, within what is now the `Predictor`."""


# The attributes of moved classes that have another name today.
_RENAMED = {
    "x_bend": "x_log_rate",
    "blur": "probit_noise",
    "parts": "modules",
    "caution": "risk_exponent",
    "_caution": "_risk_exponent",
    "runs": "data",
    "failures": "feasibility",
    "census": "level_counts",
    "_members": "_parts",
}


def _stand_in(cls: Any) -> type:
    """A class under an old name, whose instances turn into today's as they are unpickled."""

    def restore(self: Any, old: dict[str, Any]) -> None:
        attributes = {_RENAMED.get(name, name): value for name, value in old.items()}
        if cls is Predictor:
            attributes["engine"] = getattr(attributes.pop("predictor"), "engine", None)
        if cls is Schema:
            attributes["times"] = {}
        if cls is Categories and (full := old["_buffers"]["embedding"]) is not None:
            old["_buffers"]["embedding"] = _among_levels(full, old["slots"])
        if cls is Mixture:
            zeros = torch.zeros_like(attributes["stddevs"])
            attributes = {f.name: attributes.get(f.name, zeros) for f in fields(Mixture)}
        object.__setattr__(self, "__class__", cls)
        getattr(self, "__setstate__", vars(self).update)(attributes)

    # An engine is pickled as a call of its class.
    return cls if issubclass(cls, Engine) else type(cls.__name__, (cls,), {"__setstate__": restore})


# Pickles name each class by its module. A class whose name has changed too is given both.
_MOVED: dict[str, list[Any]] = {
    "state": [FittedState],
    "framing": [("Origin", InputFingerprint)],
    "assembly.forecast": [("Forecast", Predictor)],
    "assembly.runs": [("Runs", TrainingData), Query],
    "data.categories": [Categories, Decoder],
    "data.dataset": [Dataset],
    "data.layout": [Layout],
    "data.levels": [("Levels", Schema)],
    "data.nan_policy": [NanPolicy],
    "data.observations": [Observations],
    "data.units": [Units],
    "inference.base": [Options, Observations],
    "inference.options": [Options],
    "inference.parts": [("Setting", ModelSpec), ("Parts", Modules)],
    "inference.predictor": [("Predictor", _Format2Predictor)],
    "inference.bayes.engine": [BayesEngine],
    "inference.bayes.exact": [("GateBoundary", _Format1Boundary), ("UnseenKernel", _Format1Floor)],
    "inference.bayes.predict.boundary": [
        ("LearnedPosterior", _Format2Boundary),
        ("KnownPosterior", _Format2Boundary),
    ],
    "inference.bayes.search.known_boundary": [
        ("KnownBoundary", ParametricBoundary),
        ("Form", ScaledBoundary),
    ],
    "inference.failures.model": [FailureModel],
    "inference.failures.odds": [("Regions", RegionOdds)],
    "inference.failures.shown": [
        ("ShownFailures", Feasibility),
        ("UnknownResponse", _Format2Predictor),
    ],
    "inference.mle.engine": [LikelihoodEngine],
    "prediction.composed": [Outcomes, DataSets, FailingRuns, ("_Combined", LinearCombination)],
    "prediction.failing": [FailingPosterior],
    "prediction.failure": [Failure],
    "prediction.joined": [JoinedPrediction],
    "prediction.marginals": [Prediction],
    "prediction.mixture": [Mixture],
    "prediction.posterior": [JumpPosterior],
    "prediction.unseen": [("Census", LevelCounts)],
}


class _OldModules(MetaPathFinder, Loader):
    """Makes a module of an earlier release, or a folder on the way to it, when a pickle asks."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = any(f"{__package__}.{old}.".startswith(f"{name}.") for old in _MOVED)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        for each in _MOVED.get(module.__name__.removeprefix(f"{__package__}."), []):
            old_name, cls = each if isinstance(each, tuple) else (each.__name__, each)
            setattr(module, old_name, _stand_in(cls))


# Last, so that it is asked only for what does not exist.
sys.meta_path.append(_OldModules())
# These were folders, and Python looks for a submodule only where there is a path.
for _engine in (BayesEngine, LikelihoodEngine):
    sys.modules[_engine.__module__].__path__ = []
