"""The saved format, the checks on it, and every migration from an older one.

Format 1 kept the typical lengthscales and amplitude in ``state``, and format 2 in a Matérn kernel.
Format 3 has the kernel of main effects and interactions, and the values that a user gave it.
"""

import copy
import sys
import types
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Module

from .boundaries import Boundary
from .data.arrays import to_numpy
from .data.observations import Observations
from .data.units import Units
from .defaults import DefaultKernel, DefaultMean, order_of
from .gp.covariance import RBF, STRETCH, Inputs, correlation
from .inference.engine import Pooled
from .inference.given import GivenValues
from .inference.options import Options
from .inference.parts import Parts

FORMAT_VERSION = 3
_UNITS = ("x_low", "x_scale", "y_scale", "x_bend")


class FittedState(Module):
    """The units and the pooled values. Nothing here has the data's size, as Ax requires."""

    is_fitted: Tensor
    options_digest: Tensor
    # Only where the modules are the default ones.
    given: GivenValues

    def __init__(self, units: Units, pooled: Pooled, description: str) -> None:
        super().__init__()
        self._pooled_names = tuple(pooled)
        self._description = description
        device = units.x_low.device
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=device))
        # 24 bits, so that it survives a cast to float32.
        digest = zlib.crc32(description.encode()) & 0xFFFFFF
        self.register_buffer("options_digest", torch.tensor(digest, device=device))
        self.store(units, pooled, is_fitted=False)

    def store(self, units: Units, pooled: Pooled, is_fitted: bool) -> None:
        values = vars(units) | pooled | {"is_fitted": is_fitted}
        device = units.x_low.device
        self._buffers.update(
            {k: torch.as_tensor(v).to(device, copy=True) for k, v in values.items()}
        )

    @property
    def units(self) -> Units:
        return Units(*(getattr(self, name).double() for name in _UNITS))

    @property
    def pooled(self) -> Pooled:
        return {name: to_numpy(getattr(self, name).double()).copy() for name in self._pooled_names}

    @property
    def positive_names(self) -> tuple[str, ...]:
        return "x_scale", "y_scale", *self._pooled_names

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
        digest = saved.get(f"{prefix}options_digest")
        if isinstance(digest, Tensor) and digest.tolist() != self.options_digest.item():
            raise _refusal(f"it was saved with other options than this model's {self._description}")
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


def upgraded(saved: Mapping[str, Any], model: Any, prefix: str) -> dict[str, Any]:
    """A checked copy of a state_dict, in today's format."""
    saved = dict(saved)
    upgrade_in_place(saved, model, prefix)
    return saved


def upgrade_in_place(saved: dict[str, Any], model: Any, prefix: str) -> None:
    state, expected = f"{prefix}state.", model.state_dict(prefix=prefix)
    if hasattr(model, "members"):
        version = saved.get(f"{prefix}members.0.state.format_version")
        for i, member in enumerate(model.members):
            upgrade_in_place(saved, member, f"{prefix}members.{i}.")
        if _has_default_kernel(model) and isinstance(version, Tensor) and version < 3:
            # The batched kernel only shows the members' values, and takes them after loading.
            saved.update(model.covar_module.state_dict(prefix=f"{prefix}covar_module."))
        _check_entries(saved, expected, [])
        return
    version = model.state.check_origin(saved, state)
    saved[f"{state}format_version"] = torch.tensor(FORMAT_VERSION)
    if version == 1:
        saved[f"{state}x_bend"] = torch.zeros_like(expected[f"{state}x_bend"])
    if version < 3 and _has_default_kernel(model):
        _upgrade_modules(saved, model, prefix, version)
    _check_entries(saved, expected, [state + name for name in model.state.positive_names])


def _has_default_kernel(model: Any) -> bool:
    return isinstance(getattr(model, "covar_module", None), DefaultKernel)


def _upgrade_modules(saved: dict[str, Any], model: Any, prefix: str, version: int) -> None:
    """Put the entries of today's default modules in place of those of an older format."""
    state, expected = f"{prefix}state.", model.state_dict(prefix=prefix)
    names = [state + name for name in _UNITS]
    if version == 1:
        old = {f"{state}lengthscale": expected[names[1]], f"{state}amplitude": expected[names[2]]}
    else:
        keys = (f"{prefix}covar_module.raw_{name}" for name in ("lengthscale", "outputscale"))
        old = {key: expected[key] for key in keys}
    _check_entries(saved, old | {key: expected[key] for key in names}, names[1:3])
    units = Units(*(saved[key].to(expected[key].device, torch.float64) for key in names))
    values = [saved.pop(key).to(units.x_scale) for key in old]
    if version == 1:
        _check_entries(dict(zip(old, values, strict=True)), old, list(old))
        values = _format_1_kernel(values, units, model)
        saved.update(DefaultMean().double().state_dict(prefix=f"{prefix}mean_module."))
    kernel = _kernel_from(values, units, model)
    saved.update(kernel.state_dict(prefix=f"{prefix}covar_module."))
    if hasattr(model.state, "given"):
        parts = copy.deepcopy(Parts(None, model.mean_module, model.likelihood))
        for name, part in parts.named().items():
            keys = part.state_dict(prefix=f"{prefix}{name}.")
            _check_entries(saved, keys, [])
            part.load_state_dict({key[len(f"{prefix}{name}.") :]: saved[key] for key in keys})
        given = GivenValues(replace(parts, covar_module=kernel))
        saved.update(given.state_dict(prefix=f"{state}given."))


def upgrade_unpickled(model: Any) -> None:
    """Give a whole model of an earlier release today's attributes."""
    if "members" in model._modules:
        if _has_default_kernel(model) and vars(model.covar_module).get("is_format_2"):
            del model.covar_module
            model._gather()
        return
    attributes, state = vars(model), model.state
    if (version := int(state.format_version)) >= FORMAT_VERSION:
        return
    state.format_version = torch.full_like(state.format_version, FORMAT_VERSION)
    if version == 1:
        del attributes["_engine_class"], attributes["_cached_engine"]
        attributes.update(_derived={}, _has_own_sides=False)
        inference = state._description.removeprefix("(inference=").split(",")[0]
        model._options = Options(inference, **vars(model._options))
        state.register_buffer("x_bend", torch.zeros_like(state.x_low))
    if model._options.inference != "bayes":
        return
    if "categories" in model._modules:
        model.categories.places_strangers = True
    if version == 1:
        values = _format_1_kernel([state.lengthscale, state.amplitude], state.units, model)
        model.mean_module = DefaultMean().to(state.units.x_scale).train(model.training)
        del state.lengthscale, state.amplitude
        state._pooled_names = tuple(name for name in state._pooled_names if hasattr(state, name))
    elif _has_default_kernel(model):
        values = [model.covar_module.raw_lengthscale, model.covar_module.raw_outputscale]
    else:
        return
    model.covar_module = _kernel_from(values, state.units, model).train(model.training)
    if not model._has_own_sides:
        state.given = GivenValues(Parts.of(model))


def _format_1_kernel(values: list[Tensor], units: Units, model: Any) -> list[Tensor]:
    """Format 2's raw lengthscale and outputscale, for format 1's lengthscale and amplitude."""
    lengthscale, amplitude = values
    nu = order_of(model._options.base_kernel) or 2.5
    lengthscale = lengthscale.double() * STRETCH[nu] * units.x_scale
    return [lengthscale.log()[None], 2 * (amplitude.double() * units.y_scale).log()]


@torch.no_grad()
def _kernel_from(values: list[Tensor], units: Units, model: Any) -> DefaultKernel:
    """Today's kernel with format 2's values, and its other values at their priors' centres."""
    (raw_lengthscale, raw_outputscale), runs = values, model._runs
    X = to_numpy(units.scale_inputs(runs.transforms.training_indicators(runs.X)))
    inputs = Inputs.of(X, runs.transforms.blocks)
    kernel = DefaultKernel.like(model._options.base_kernel, units, inputs, 1.0)
    kernel.raw_lengthscale.copy_(raw_lengthscale)
    kernel.raw_outputscale.copy_(raw_outputscale)
    return kernel


def _check_entries(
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


# Pickles name classes by their modules. These are gone, so each gets a stand-in.
_GONE: dict[str, dict[str, type]] = {
    "state": {"FittedState": FittedState},
    "inference.base": {"Options": Options, "Observations": Observations},
    "inference.bayes.exact": {"GateBoundary": _Format1Boundary, "UnseenKernel": _Format1Floor},
}
for _name, _classes in _GONE.items():
    _module = types.ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_classes)
    sys.modules[_module.__name__] = _module
