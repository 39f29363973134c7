"""Finds today's class for each one that an old pickle names, and upgrades its attributes.

pickle asks for a class by its module and name, makes an empty instance, and hands the attributes to
``__setstate__``. So a class that has moved gets a stand-in under its old name, and one that is
still in place gets that method from here.
"""

import importlib
import sys
from collections.abc import Callable
from dataclasses import fields
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Module, Parameter

from ..boundaries import Boundary, InputFingerprint
from ..data.batches import Layout
from ..data.encoding import Categories, Decoder
from ..data.points import Points
from ..data.rows import NanPolicy, Rows
from ..data.scaling import Units, log_warp
from ..data.schema import Schema
from ..failures.probability import FailureModel, Feasibility, RegionOdds
from ..gp.covariance import RBF, correlation, squared_distances
from ..gp.default_modules import DefaultKernel, DefaultMean
from ..inference.bayes import BayesEngine
from ..inference.engine import Engine, Options
from ..inference.mle import LikelihoodEngine
from ..inference.modules import ModelSpec, Modules
from ..jumps.jump import Jump
from ..partition.parametric import ParametricBoundary, ScaledBoundary
from ..partition.sharing import RegionLikelihoods
from ..posteriors.composed import DataSets, FailingRuns, LinearCombination, Outcomes, TaskOutcomes
from ..posteriors.failing import FailingPosterior, Failure
from ..posteriors.joined import JoinedPrediction
from ..posteriors.mixture import Mixture
from ..posteriors.posterior import JumpPosterior
from ..posteriors.prediction import Prediction
from ..surrogate.outcome import Query
from ..surrogate.outcome_fit import OutcomeFit
from ..surrogate.paths import OutcomePaths
from ..surrogate.shell import Shell
from .models import Attributes, fit_of_predictor, restore_model, spec_of
from .state_dicts import among_levels

_PACKAGE = "gpytorch_jump"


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


class _Bag:
    """Only holds attributes, for the object that it is part of to read."""


def _rows(old: Attributes) -> Attributes:
    columns = (old.get(name) for name in ("y", "noise", "censoring", "excess"))
    return vars(Rows(old["X"], *(part if part is None else part[..., None] for part in columns)))  # type: ignore[arg-type]


def _points(old: Attributes) -> Attributes:
    zeros, ids = np.zeros(len(old["y"])), np.argsort(old["position"])
    kinds = old.get("censoring"), old.get("excess")
    return vars(Points(old["X"], old["y"], zeros + 1, zeros, zeros, old["noise"], ids, 0.0, *kinds))


def _kernel(old: Attributes) -> Attributes:
    """Format 2's is today's kernel with main effects of no weight."""
    new = DefaultKernel(old["ard_num_dims"], old.pop("orders", [2.5])[0]).to(
        old["_parameters"]["raw_lengthscale"]
    )
    new.raw_main_effect.data.fill_(-40.0)
    if (units := old.pop("units", None)) is not None:
        new.frame(units, new.inputs)
    old["_buffers"] = _renamed(old["_buffers"])
    for name, value in [*new.named_parameters(recurse=False), *new.named_buffers(recurse=False)]:
        batched = value.data.expand((*old["_batch_shape"], *value.shape)).clone()
        if isinstance(value, Parameter):
            old["_parameters"].setdefault(name, Parameter(batched))
        else:
            old["_buffers"].setdefault(name, batched)
    return old


def _categories(old: Attributes) -> Attributes:
    if (full := old["_buffers"]["embedding"]) is not None:
        old["_buffers"]["embedding"] = among_levels(full, old["slots"])
    return old | {"embeds_unknown": False, "_format_2_embedding": full}


def _mixture(old: Attributes) -> Attributes:
    return {f.name: old.get(f.name, torch.zeros_like(old["stddevs"])) for f in fields(Mixture)}


def _restore_posterior(self: Any, old: Attributes) -> None:
    """Until format 4, a point's value always rose with the normal that picks its side."""
    vars(self).update(_renamed(old))
    if old.get("_compute_joint", True) is None and "_may_fall" not in old:
        spread, correlation = self._between_sides
        self._between_sides = spread.abs(), correlation


def _renamed(old: Attributes) -> Attributes:
    names = {
        "_compute_joint": "_joint",
        "x_bend": "x_log_rate",
        "x_turn": "x_rotation",
        "blur": "probit_noise",
        "caution": "risk_exponent",
        "_caution": "_risk_exponent",
        "_members": "_parts",
        "predictor": "fit",
    }
    return {names.get(name, name): value for name, value in old.items()}


# How the attributes of a class have changed, if by more than their names.
_UPGRADES: dict[type, Callable[[Attributes], Attributes]] = {
    Rows: _rows,
    Points: _points,
    DefaultKernel: _kernel,
    Categories: _categories,
    Mixture: _mixture,
    OutcomeFit: fit_of_predictor,
    ModelSpec: spec_of,
    Schema: lambda old: old | {"times": {}},
    TaskOutcomes: lambda old: (
        {"_order": torch.arange(old["_shape"][-2:].numel()).view(old["_shape"][-2:])} | old
    ),
    Jump: lambda old: {"input_times": {}} | old,
    Outcomes: lambda old: {"_leaders": (), "_correlation": None} | _renamed(old),
    JoinedPrediction: lambda old: {"_names": None, "_find_dependence": list} | _renamed(old),
}

# Each old module's classes. One whose name has changed too is given both.
_MOVED: dict[str, list[Any]] = {
    # Formats 1 and 2
    "state": [("FittedState", Module)],
    "framing": [("Origin", InputFingerprint)],
    "assembly.forecast": [("Forecast", OutcomeFit)],
    "assembly.runs": [("Runs", _Bag), Query],
    "data.categories": [Categories, Decoder],
    "data.dataset": [("Dataset", Points)],
    "data.layout": [Layout],
    "data.levels": [("Levels", Schema)],
    "data.nan_policy": [NanPolicy],
    "data.observations": [("Observations", Rows)],
    "data.units": [Units],
    "inference.base": [Options, ("Observations", Rows)],
    "inference.options": [Options],
    "inference.parts": [("Setting", ModelSpec), ("Parts", Modules)],
    "inference.predictor": [("Predictor", _Bag)],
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
        ("UnknownResponse", _Bag),
    ],
    "inference.mle.engine": [LikelihoodEngine],
    "prediction.composed": [Outcomes, DataSets, FailingRuns, ("_Combined", LinearCombination)],
    "prediction.failing": [FailingPosterior],
    "prediction.failure": [Failure],
    "prediction.joined": [JoinedPrediction],
    "prediction.marginals": [Prediction],
    "prediction.mixture": [Mixture],
    "prediction.posterior": [JumpPosterior],
    "prediction.unseen": [("Census", _Bag)],
    # Formats 2 to 4
    "posteriors.prediction": [JoinedPrediction],
    "data.points": [("Dataset", Points), ("Observations", Rows)],
    "data.training_data": [NanPolicy, Query, ("TrainingData", _Bag)],
    "data.transforms": [Units],
    "defaults": [DefaultKernel, DefaultMean],
    "inference.modules": [("GivenValues", Module)],
    "partition.sharing": [("Witness", RegionLikelihoods)],
    "saving": [("FittedState", Module)],
    "surrogate.paths": [("_OutcomePaths", OutcomePaths)],
    "surrogate.predictor": [("Predictor", OutcomeFit)],
}


def _restore(cls: type, self: Any, old: Attributes) -> None:
    object.__setattr__(self, "__class__", cls)
    if issubclass(cls, JumpPosterior):
        return _restore_posterior(self, old)
    new = _UPGRADES.get(cls, _renamed)(old)
    Module.__setstate__(self, new) if isinstance(self, Module) else vars(self).update(new)


def _add_stand_ins(module: ModuleType) -> None:
    """Classes under the old names, whose instances turn into today's as they are unpickled."""
    for each in _MOVED.get(module.__name__.removeprefix(f"{_PACKAGE}."), []):
        name, cls = each if isinstance(each, tuple) else (each.__name__, each)
        methods = {"__setstate__": lambda self, old, cls=cls: _restore(cls, self, old)}
        # An engine is pickled as a call of its class.
        setattr(module, name, cls if issubclass(cls, Engine) else type(name, (cls,), methods))


def on_unpickling(cls: Any, restore: Callable[[Any, Attributes], None]) -> None:
    cls.__setstate__ = restore


class _OldModules(MetaPathFinder, Loader):
    """Makes an old module, or a folder on the way to it, when a pickle asks."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = any(f"{_PACKAGE}.{old}.".startswith(f"{name}.") for old in [*_MOVED, "ax_adapter"])
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__.endswith(".ax_adapter"):
            sys.modules[module.__name__] = importlib.import_module(
                f"{_PACKAGE}.adapters.ax_generators"
            )
        _add_stand_ins(module)


def accept_old_pickles() -> None:
    # Last, so that it is asked only for what does not exist.
    sys.meta_path.append(_OldModules())
    for name in sys.modules.keys() & {f"{_PACKAGE}.{old}" for old in _MOVED}:
        _add_stand_ins(sys.modules[name])
    # These were folders, and Python looks for a submodule only where there is a path.
    for engine in (BayesEngine, LikelihoodEngine):
        sys.modules[engine.__module__].__path__ = []
    on_unpickling(Shell, restore_model)
    on_unpickling(JumpPosterior, _restore_posterior)
    for cls in (Jump, JoinedPrediction, ModelSpec, Outcomes, OutcomePaths, TaskOutcomes):
        on_unpickling(cls, lambda self, old: _restore(type(self), self, old))
