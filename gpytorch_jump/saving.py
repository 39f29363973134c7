"""The saved format, and the checks on it. `migrations` reads the older ones."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module

from .data.points import to_numpy
from .data.transforms import Units, no_turn
from .inference.engine import EmpiricalPrior, Options
from .inference.modules import GivenValues

FORMAT_VERSION = 4
UNIT_NAMES = ("x_low", "x_scale", "y_scale", "x_log_rate")

_STRUCTURAL = "input_transform", "outcome_transform", "covar_module", "mean_module", "boundary"
# The settings that decide a module's function, and that no state_dict holds.
_SETTINGS = "nu", "power", "degree", "q", "reverse"


class FittedState(Module):
    """The units and the empirical-Bayes values. Nothing here has the data's size, as Ax
    requires.
    """

    is_fitted: Tensor
    options_digest: Tensor
    structure_digest: Tensor
    # These settings are saved only where the modules are the default ones.
    given: GivenValues

    def __init__(self, units: Units, empirical_prior: EmpiricalPrior, description: str) -> None:
        super().__init__()
        self._empirical_names = tuple(empirical_prior)
        self._description = description
        device = units.x_low.device
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=device))
        self.register_buffer("options_digest", _digest(description).to(device))
        self.store(units, empirical_prior, is_fitted=False)

    def store(self, units: Units, empirical_prior: EmpiricalPrior, is_fitted: bool) -> None:
        values = vars(units) | empirical_prior | {"is_fitted": is_fitted}
        device = units.x_low.device
        values["x_turn"] = no_turn(len(units.x_low)) if units.x_turn is None else units.x_turn
        self._buffers.update(
            {k: torch.as_tensor(v).to(device, copy=True) for k, v in values.items()}
        )

    def record_structure(self, modules: Mapping[str, Any], options: Options) -> None:
        """Note the kinds of the model's modules, under which alone its values mean anything."""
        named = {name: modules.get(name) for name in _STRUCTURAL} | {
            "base_kernel": options.base_kernel
        }
        self._structure = ", ".join(
            f"{k}={_structure(v)}" for k, v in named.items() if v is not None
        )
        self.register_buffer("structure_digest", _digest(self._structure).to(self.is_fitted.device))

    @property
    def units(self) -> Units:
        turn = self.get_buffer("x_turn").double()
        is_plain = torch.equal(turn, no_turn(turn.shape[1]).to(turn))
        plain = (getattr(self, name).double() for name in UNIT_NAMES)
        return replace(Units(*plain), x_turn=None if is_plain else turn)

    @property
    def empirical_prior(self) -> EmpiricalPrior:
        return {
            name: to_numpy(getattr(self, name).double()).copy() for name in self._empirical_names
        }

    @property
    def positive_names(self) -> tuple[str, ...]:
        return "x_scale", "y_scale", *self._empirical_names

    def check_origin(self, saved: Mapping[str, Any], prefix: str) -> int:
        """The format's version, if such a model saved it. ``prefix`` leads to this part."""
        version = saved.get(f"{prefix}format_version")
        if not isinstance(version, Tensor) or version.numel() != 1 or not version >= 1:
            raise _refusal(
                "it has no format version, so it is damaged, or from another class, or from a "
                "model of other outcomes or data sets"
            )
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The state_dict has format version {version.item()}, and this release reads up "
                f"to {FORMAT_VERSION}. Upgrade gpytorch-jump."
            )
        for name, text in (("options", self._description), ("structure", self._structure)):
            digest, own = saved.get(f"{prefix}{name}_digest"), self.get_buffer(f"{name}_digest")
            if isinstance(digest, Tensor) and digest.tolist() != own.item():
                raise _refusal(f"it was saved with other options than this model's: {text}")
        return int(version)


def describe(options: Options) -> str:
    """The options that decide a prediction. Saved models hold its digest: never reword it."""
    kernel = options.base_kernel
    name = None if kernel is None else f"{type(kernel).__name__}{getattr(kernel, 'nu', '')}"
    return (
        f"(inference={options.inference}, num_neighbors={options.num_neighbors}, "
        f"neighborhood={options.neighborhood}, base_kernel={name}, "
        f"boundary_degree={options.boundary_degree}, split_rule={options.split_rule})"
    )


def _structure(module: Module) -> str:
    """Its class and settings, with its children's. Saved models hold its digest: never reword
    it.
    """
    settings = [
        f"{k}={v:g}" for k in _SETTINGS if isinstance(v := vars(module).get(k), int | float)
    ]
    children = [
        _structure(child)
        for child in module._modules.values()
        if child is not None and not isinstance(child, Prior | Interval)
    ]
    return f"{type(module).__name__}({', '.join(settings + children)})"


def _digest(text: str) -> Tensor:
    """24 bits, so that it survives a cast to float32."""
    return torch.tensor(zlib.crc32(text.encode()) & 0xFFFFFF)


def check_entries(
    saved: Mapping[str, Any], expected: Mapping[str, Any], positive: list[str]
) -> None:
    if missing := sorted(expected.keys() - saved.keys()):
        raise _refusal(f"it lacks {missing}")
    for key, like in expected.items():
        value = saved[key]
        if not isinstance(value, Tensor) or value.shape != like.shape:
            raise _refusal(f"{key} is not a tensor of shape {tuple(like.shape)}")
        if value.isnan().any() or (value.isinf() & like.isfinite().to(value.device)).any():
            raise _refusal(f"{key} is not finite")
    for key in positive:
        if (saved[key] <= 0).any():
            raise _refusal(f"{key} is not positive")


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The state_dict cannot be loaded: {reason}. Build the model as it was built when saved, "
        "or call fit() again."
    )
