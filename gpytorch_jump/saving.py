"""The saved format, the checks on it, and every migration from an older one.

Format 1 kept the typical lengthscales and amplitude in ``state``. Format 2 has them in the kernel.
"""

import sys
import types
import zlib
from collections.abc import Mapping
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
from .defaults import RBF, STRETCH, DefaultKernel, DefaultMean, correlation
from .inference.engine import Pooled
from .inference.options import Options

FORMAT_VERSION = 2
_UNITS = ("x_low", "x_scale", "y_scale", "x_bend")


class FittedState(Module):
    """The units and the pooled values. Nothing here has the data's size, as Ax requires."""

    is_fitted: Tensor
    options_digest: Tensor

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
        for i, member in enumerate(model.members):
            upgrade_in_place(saved, member, f"{prefix}members.{i}.")
        _check_entries(saved, expected, [])
        return
    if model.state.check_origin(saved, state) == 1:
        saved[f"{state}format_version"] = torch.tensor(FORMAT_VERSION)
        saved[f"{state}x_bend"] = torch.zeros_like(expected[f"{state}x_bend"])
        if model._options.inference == "bayes":
            sizes = {f"{state}{name}": expected[f"{state}{like}"] for name, like in _MOVED.items()}
            _check_entries(saved, sizes, list(sizes))
            values = {name: saved[state + name] for name in _MOVED}
            for name, part in _default_parts(values, model._options.base_kernel).items():
                saved.update(part.state_dict(prefix=f"{prefix}{name}."))
            del saved[f"{state}lengthscale"], saved[f"{state}amplitude"]
    _check_entries(saved, expected, [state + name for name in model.state.positive_names])


def upgrade_unpickled(model: Any) -> None:
    """Give a whole model of an earlier release today's attributes."""
    attributes = vars(model)
    if "_engine_class" not in attributes:
        return
    state = model.state
    del attributes["_engine_class"], attributes["_cached_engine"]
    attributes.update(_derived={}, _has_own_sides=False)
    inference = state._description.removeprefix("(inference=").split(",")[0]
    model._options = Options(inference, **vars(model._options))
    state.format_version = torch.full_like(state.format_version, FORMAT_VERSION)
    state.register_buffer("x_bend", torch.zeros_like(state.x_low))
    if inference == "bayes":
        values = {name: getattr(state, name) for name in _MOVED}
        for name, part in _default_parts(values, model._options.base_kernel).items():
            setattr(model, name, part.train(model.training))
        del state.lengthscale, state.amplitude
        state._pooled_names = tuple(name for name in state._pooled_names if name not in _MOVED)


# What format 1's kernel is made from, each with an entry of the same shape.
_MOVED = {
    "lengthscale": "x_scale",
    "amplitude": "y_scale",
    "x_scale": "x_scale",
    "y_scale": "y_scale",
}


def _default_parts(old: dict[str, Tensor], base_kernel: Kernel | None) -> dict[str, Module]:
    lengthscale, amplitude, x_scale, y_scale = (old[name].double() for name in _MOVED)
    kernel = DefaultKernel.like(base_kernel, x_scale)
    kernel.lengthscale = lengthscale * STRETCH[kernel.nu] * x_scale
    kernel.initialize(raw_outputscale=2 * (amplitude * y_scale).log())
    return {"covar_module": kernel, "mean_module": DefaultMean().to(x_scale)}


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
