"""Turns the attributes of an old pickled model into a record, which today's code then loads."""

from dataclasses import replace
from typing import Any

import torch

from ..data.batches import SINGLE
from ..data.rows import NanPolicy, Rows
from ..data.scaling import Units
from ..data.schema import Schema
from ..gp.default_modules import DefaultKernel, DefaultMean
from ..inference.engine import Options
from ..inference.modules import Modules, UserValues
from ..saving import Record
from ..surrogate.config import Config
from ..surrogate.outcome_fit import OutcomeFit
from ..surrogate.state import FittedState

Attributes = dict[str, Any]

# Formats 1 and 2 kept each choice in an attribute of its own.
_CHOICES = {
    "_policy": "policy",
    "_has_own_sides": "has_own_sides",
    "_columns": "columns",
    "_levels": "schema",
    "_layout": "layout",
    "_is_member": "is_member",
}
_OWN = {*_CHOICES, "_options", "_engine_class", "_cached_engine", "_config", "_derived", "progress"}
_OWN |= {"_observed", "_labels", "_censoring", "_gaps", "_witnesses", "_source", "_is_shared"}


def restore_model(model: Any, old: Attributes) -> None:
    """In place of ``__setstate__``. A model of several outcomes reads its members itself."""
    if "_modules" not in old or _config(old).is_member:
        vars(model).update(old)
        return
    config, modules = _config(old), dict(old["_modules"])
    members = [vars(each) for each in modules.pop("members", ())] or [old]
    if config.layout.shape and "boundary" in members[0]["_modules"]:
        modules["boundary"] = [each["_modules"]["boundary"] for each in members]
    parameters = (
        p for k, v in old["_modules"].items() if v and k != "members" for p in v.named_parameters(k)
    )
    labels = old.get("_labels")
    record = {
        "config": config.record(),
        "fits": [
            _fit_record(each, i % config.layout.num_outputs) for i, each in enumerate(members)
        ],
        "labels": labels and (labels.X, labels.labels),
        "is_shared": old.get("_is_shared", False),
        "modules": {
            name: module
            for name, module in modules.items()
            if name not in ("state", "categories")
            and type(module) not in (DefaultKernel, DefaultMean)
        },
        "frozen": [name for name, parameter in parameters if not parameter.requires_grad],
        "training": old["training"],
    }
    new = vars(type(model)._from_record(record))
    vars(model).update({k: v for k, v in old.items() if k not in _OWN} | new)
    model._buffers.update(
        {k: v for k, v in old["_buffers"].items() if k not in ("_X", "_Y", "_Yvar")}
    )


def _config(old: Attributes) -> Config:
    if "_config" in old:
        choices = dict(vars(old["_config"]))
        choices["is_member"] = choices.pop("is_sub_model")
        return Config(**choices, progress=old["progress"])
    options = old["_options"]
    if "_engine_class" in old:
        # Format 1 told the inference only by its engine, and in the state's description.
        description = old["_modules"]["state"]._description
        options = Options(description.removeprefix("(inference=").split(",")[0], **vars(options))
    choices = {"policy": NanPolicy(), "has_own_sides": False, "layout": SINGLE}
    choices |= {new: old[name] for name, new in _CHOICES.items() if name in old}
    return Config(options, **choices, progress=old["progress"])


def _fit_record(old: Attributes, outcome: int) -> Record:
    modules, entries = old["_modules"], Attributes()
    for name, module in modules.items():
        entries |= module.state_dict(prefix=f"{name}.") if module is not None else {}
    if (full := getattr(modules.get("categories"), "_format_2_embedding", None)) is not None:
        entries["categories.embedding"] = full
    X, Y, Yvar = map(old["_buffers"].get, ("_X", "_Y", "_Yvar"))
    X = X if old.get("_gaps") is None else X.masked_fill(old["_gaps"].to(X.device), torch.nan)
    state, fantasies = vars(modules["state"]), old.get("_observed")
    return {
        "rows": vars(Rows(X, Y, Yvar, old.get("_censoring"))),
        "fantasies": fantasies and vars(fantasies),
        "transforms": (modules.get("input_transform"), modules.get("outcome_transform")),
        "description": (state["_description"], state.get("_structure")),
        "entries": entries,
        "source": outcome if old.get("_source") is None else old["_source"],
        "other_regions": list(map(vars, old.get("_witnesses", ()))),
    }


def fit_of_predictor(old: Attributes) -> Attributes:
    """The fields of an `OutcomeFit`, for what a large posterior or a sample path held instead."""
    data = {k: v for k, v in vars(old.get("data") or old["runs"]).items() if v is not None}
    engine = old["engine"] if "engine" in old else getattr(old["predictor"], "engine", None)
    X = data["X"].masked_fill(data["gaps"], torch.nan) if "gaps" in data else data["X"]
    rows = Rows(X, data["Y"], data.get("Yvar"), data.get("censoring"))
    levels = data["transforms"].categories
    schema = Schema(levels.codes if levels else {}, allows_gaps=old.get("donors") is not None)
    config = Config(Options("bayes", None, "nearest", None), data["policy"], False, schema=schema)
    config = replace(
        config, bounds=(data["bounds"],) if "bounds" in data else (), tasks=data.get("tasks")
    )
    modules = Modules()
    state = FittedState("", "", Units.from_data(X, rows.y.nan_to_num()), {}, None, True)
    if engine is not None:
        spec, modules = engine.spec, engine.spec.modules
        config = replace(config, options=engine.options, has_own_sides=spec.has_own_sides)
        state = replace(
            state, units=spec.units, empirical_prior=engine.empirical_prior, given=spec.given
        )
    regions = data.get("witnesses", ())
    fit = OutcomeFit(
        rows,
        config,
        data["transforms"],
        data.get("fantasies"),
        modules=modules,
        state=state,
        other_regions=regions,
        source=old.get("source") or 0,
    )
    return vars(fit) | {"engine": engine}


def spec_of(old: Attributes) -> Attributes:
    """The fields of a `ModelSpec`."""
    names = {"parts": "modules", "witnesses": "other_regions", "strangers": "unrelated_sources"}
    new = {names.get(name, name): value for name, value in old.items() if name != "alignment"}
    if isinstance(given := new.get("given"), tuple):
        new["given"] = UserValues(UserValues.none(new["modules"]).written, *given)
    return new
