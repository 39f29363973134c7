"""Rewrites one fit's entries of an old ``state_dict`` in today's format."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..data.points import to_numpy
from ..data.scaling import Units
from ..gp.covariance import STRETCH, Inputs
from ..gp.default_modules import DefaultKernel, DefaultMean, order_of
from ..inference.modules import UserValues
from ..surrogate.outcome_fit import OutcomeFit
from ..surrogate.state import Entries, check_entries, check_positive, prefixed, under

_UNITS = ["state.x_low", "state.x_scale", "state.y_scale", "state.x_log_rate"]
_RENAMED = {"x_bend": "x_log_rate", "x_turn": "x_rotation"}
# The entries that each format added. An older file means the values of an unfitted model.
_ADDED = {
    2: ["x_log_rate"],
    3: ["structure_digest"],
    4: ["x_rotation"],
    5: ["is_logarithmic", "levels", "x_period", "x_is_group"],
}


def upgraded(old: Entries, version: int, expected: Entries, fit: OutcomeFit) -> Entries:
    """``expected`` are the entries of the fit that they will be loaded into."""
    saved = {}
    for key, value in old.items():
        owner, _, name = key.rpartition(".")
        saved[f"{owner}.{_RENAMED[name]}" if name in _RENAMED else key] = value
    for key, like in expected.items():
        if any(key.rpartition(".")[2] in _ADDED[later] for later in _ADDED if later > version):
            saved.setdefault(key, _neutral(key, like))
    if fit.rows.Yvar is not None and isinstance(is_set := saved.get("state.given.is_set"), Tensor):
        # Known noise was recorded as a value that the user had set.
        for name in ("written", "is_set"):
            saved[f"state.given.{name}"] = saved.get(f"state.given.{name}", is_set).index_fill(
                0, torch.tensor(-2), 0
            )
    if version < 3 and isinstance(full := saved.get("categories.embedding"), Tensor):
        saved["categories.embedding"] = among_levels(full, vars(fit.transforms.categories)["slots"])
    if version < 3 and isinstance(fit.modules.covar_module, DefaultKernel):
        _replace_default_modules(saved, version, expected, fit)
    return saved


def _neutral(key: str, like: Tensor) -> Tensor:
    """The value of an entry that changes nothing."""
    if key.endswith("x_rotation"):
        return torch.eye(*like.shape).to(like)
    return like if key.endswith("digest") else torch.zeros_like(like)


def among_levels(embedding: Tensor, slots: dict[int, list[int]]) -> Tensor:
    """Format 2's embedding had a row and a column for every input, not only for indicators."""
    kept = [slot for each in slots.values() if len(each) > 1 for slot in each]
    is_whole = embedding.dim() == 2 and min(embedding.shape) > max(kept)
    return embedding[kept][:, kept] if is_whole else embedding


def _replace_default_modules(saved: Entries, version: int, expected: Entries, fit: Any) -> None:
    """Today's kernel with the old one's values, and its other values at their priors' centres."""
    if version == 1:
        old = {"state.lengthscale": expected[_UNITS[1]], "state.amplitude": expected[_UNITS[2]]}
    else:
        keys = "covar_module.raw_lengthscale", "covar_module.raw_outputscale"
        old = {key: expected[key] for key in keys}
    check_entries(saved, old | {key: expected[key] for key in _UNITS})
    check_positive(saved, [*_UNITS[1:3], *(old if version == 1 else ())])
    units = Units(*(saved[key].to(fit.X.device, torch.float64) for key in _UNITS))
    (lengthscale, outputscale) = (saved[key].to(units.x_scale) for key in old)
    base = fit.config.options.base_kernel
    if version == 1:
        lengthscale = (lengthscale * STRETCH[order_of(base) or 2.5] * units.x_scale).log()[None]
        outputscale = 2 * (outputscale * units.y_scale).log()
        saved.update(DefaultMean().double().state_dict(prefix="mean_module."))
    X = to_numpy(units.scale_inputs(fit.transforms.training_indicators(fit.X)))
    kernel = DefaultKernel.like(base, units, Inputs.of(X, units, fit.transforms.blocks), 1.0)
    kernel.raw_lengthscale.data, kernel.raw_outputscale.data = lengthscale, outputscale
    saved.update(kernel.state_dict(prefix="covar_module."))
    if fit.state.given is not None:
        modules = replace(fit.modules, covar_module=None, boundary=None).detached()
        for name, module in modules.named().items():
            check_entries(saved, module.state_dict(prefix=f"{name}."))
            module.load_state_dict(under(f"{name}.", saved))
        given = UserValues.none(replace(modules, covar_module=kernel))
        saved.update(prefixed("state.given.", vars(given)))
