"""What a fit leaves behind, and the checks on it when it is loaded."""

import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .inference.base import Options, Pooled, to_numpy
from .units import Units

FORMAT_VERSION = 1
_UNITS = ("x_low", "x_scale", "y_scale")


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

    def check(self, saved: Mapping[str, Any], expected: Mapping[str, Any], prefix: str) -> None:
        """Refuse a saved model that would not predict as it did. ``prefix`` leads to this part."""
        version = saved.get(f"{prefix}format_version")
        if not isinstance(version, Tensor) or version.numel() != 1 or not version >= 1:
            raise _refusal("it has no format version, so it is damaged or from another class")
        if version != FORMAT_VERSION:
            raise ValueError(
                f"The state_dict has format version {version.item()}, and this release reads up "
                f"to {FORMAT_VERSION}. Upgrade gpytorch-jump."
            )
        digest = saved.get(f"{prefix}options_digest")
        if isinstance(digest, Tensor) and digest.tolist() != self.options_digest.item():
            raise _refusal(f"it was saved with other options than this model's {self._description}")
        if missing := sorted(expected.keys() - saved.keys()):
            raise _refusal(f"it lacks {missing}")
        for key, like in expected.items():
            value = saved[key]
            if not isinstance(value, Tensor) or value.shape != like.shape:
                raise _refusal(f"{key} is not a tensor of shape {tuple(like.shape)}")
            if value.isnan().any() or (value.isinf() & like.isfinite().to(value.device)).any():
                raise _refusal(f"{key} is not finite")
        for name in (*_UNITS[1:], *self._pooled_names):
            if (saved[prefix + name] <= 0).any():
                raise _refusal(f"{prefix + name} is not positive")


def describe(inference: str, options: Options) -> str:
    """The options that decide a prediction. Saved models hold its digest: never reword it."""
    kernel = options.base_kernel
    name = None if kernel is None else f"{type(kernel).__name__}{getattr(kernel, 'nu', '')}"
    return (
        f"(inference={inference}, num_neighbors={options.num_neighbors}, "
        f"neighborhood={options.neighborhood}, base_kernel={name}, "
        f"boundary_degree={options.boundary_degree}, split_rule={options.split_rule})"
    )


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The state_dict cannot be loaded: {reason}. Build the model as it was built when saved, "
        "or call fit() again."
    )
