"""What a fit has learned beside its modules' values, and the checks on a saved copy of it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

from ..data.points import to_numpy
from ..data.scaling import Units, no_rotation
from ..inference.engine import EmpiricalPrior
from ..inference.modules import UserValues
from ..saving import FORMAT_VERSION, check_version

Entries = dict[str, Any]

_STRUCTURAL = "input_transform", "outcome_transform", "covar_module", "mean_module", "boundary"
# The settings that decide a module's function, and that no state_dict holds.
_SETTINGS = "nu", "power", "degree", "q", "reverse"


@dataclass(frozen=True)
class FittedState:
    """The units and the empirical-Bayes values. Ax requires that nothing has the data's size.

    Attributes:
        options, structure: Describe the options and the classes of modules under which alone the
            values mean anything. A ``state_dict`` holds their digests.
        given: What the user has set on the modules, if those are the default ones.
    """

    options: str
    structure: str
    units: Units
    empirical_prior: EmpiricalPrior
    given: UserValues | None
    is_fitted: bool = False

    def entries(self) -> Entries:
        """Its part of a ``state_dict``."""
        values: Entries = {"format_version": FORMAT_VERSION, "is_fitted": self.is_fitted}
        values |= {f"{name}_digest": _digest(vars(self)[name]) for name in ("options", "structure")}
        values |= vars(self.units) | self.empirical_prior
        values |= prefixed("given.", vars(self.given) if self.given else {})
        values["x_period"], values["x_is_group"] = self.units.forms
        if self.units.x_rotation is None:
            values["x_rotation"] = no_rotation(len(self.units.x_low))
        return {name: torch.as_tensor(value).clone() for name, value in values.items()}

    def check_origin(self, saved: Entries) -> int:
        """The format's version, if a model with these options and modules saved the entries."""
        version = saved.get("format_version")
        if not isinstance(version, Tensor) or version.numel() != 1 or not version >= 1:
            raise _refusal(
                "it has no format version, so it is damaged, or from another class, or from a "
                "model of other outcomes or data sets"
            )
        check_version(int(version), "state_dict")
        for name, text in (("options", self.options), ("structure", self.structure)):
            digest = saved.get(f"{name}_digest")
            if isinstance(digest, Tensor) and digest.tolist() != _digest(text):
                raise _refusal(f"it was saved with other options than this model's: {text}")
        return int(version)

    def loaded(self, saved: Entries) -> Self:
        """With the values of checked `entries`."""
        check_positive(saved, ["x_scale", "y_scale", *self.empirical_prior], "state.")
        like = self.units.x_low
        units = Units(**{name: saved[name].to(like, copy=True) for name in vars(self.units)})
        if torch.equal(saved["x_rotation"].to(like), no_rotation(len(like)).to(like)):
            units = replace(units, x_rotation=None)
        prior = {name: to_numpy(saved[name].double()).copy() for name in self.empirical_prior}
        given = self.given and UserValues(
            **{k: saved[f"given.{k}"].to(v, copy=True) for k, v in vars(self.given).items()}
        )
        is_fitted = bool(saved["is_fitted"])
        return replace(self, units=units, empirical_prior=prior, given=given, is_fitted=is_fitted)


def prefixed(prefix: str, entries: Mapping[str, Any]) -> Entries:
    return {prefix + key: value for key, value in entries.items()}


def under(prefix: str, entries: Mapping[str, Any]) -> Entries:
    """The inverse of `prefixed`, which leaves out all other entries."""
    return {key[len(prefix) :]: value for key, value in entries.items() if key.startswith(prefix)}


def structure_of(modules: Mapping[str, Any], base_kernel: Module | None) -> str:
    named = {name: modules.get(name) for name in _STRUCTURAL} | {"base_kernel": base_kernel}
    return ", ".join(f"{k}={_structure(v)}" for k, v in named.items() if v is not None)


def _structure(module: Module) -> str:
    """Its class and settings, with its children's. Saved models hold its digest: never reword."""
    settings = [
        f"{k}={v:g}" for k in _SETTINGS if isinstance(v := vars(module).get(k), int | float)
    ]
    children = [
        _structure(child)
        for child in module._modules.values()
        if child is not None and not isinstance(child, Prior | Interval)
    ]
    return f"{type(module).__name__}({', '.join(settings + children)})"


def _digest(text: str) -> int:
    """24 bits, so that it survives a cast to float32."""
    return zlib.crc32(text.encode()) & 0xFFFFFF


def check_entries(saved: Mapping[str, Any], expected: Mapping[str, Any]) -> None:
    if missing := sorted(expected.keys() - saved.keys()):
        raise _refusal(f"it lacks {missing}")
    for key, like in expected.items():
        value = saved[key]
        if not isinstance(value, Tensor) or value.shape != like.shape:
            raise _refusal(f"{key} is not a tensor of shape {tuple(like.shape)}")
        if value.isnan().any() or (value.isinf() & like.isfinite().to(value.device)).any():
            raise _refusal(f"{key} is not finite")


def check_positive(saved: Mapping[str, Any], keys: list[str], prefix: str = "") -> None:
    for key in keys:
        if (saved[key] <= 0).any():
            raise _refusal(f"{prefix}{key} is not positive")


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The state_dict cannot be loaded: {reason}. Build the model as it was built when saved, "
        "or call fit() again."
    )
