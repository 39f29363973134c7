"""Mends the acquisition functions that would fail on these models, or misread them."""

import copy
import inspect
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from botorch.acquisition import (
    ProximalAcquisitionFunction,
    qLogNoisyExpectedImprovement,
    qLowerBoundMaxValueEntropy,
    qNoisyExpectedImprovement,
)
from botorch.acquisition.analytic import LogNoisyExpectedImprovement, NoisyExpectedImprovement
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.utils.transforms import match_batch_shape
from torch import Tensor

from ..base_model import BaseModel
from .wrapping import is_ours, wraps

# A joint draw over this many points takes some seconds, and about a gigabyte.
_MOST_CANDIDATES = 4096


@wraps(MaxValueBase, "__init__")
def _draw_maxima_jointly(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """The Gumbel fit reads two moments, and takes the width of a cliff for a chance of a peak."""
    call = inspect.signature(stock).bind(*args, **kwargs)
    given = call.arguments
    if is_ours(given["model"]) and given.get("use_gumbel", True):
        if (count := given["candidate_set"].shape[-2]) <= _MOST_CANDIDATES:
            given["use_gumbel"] = False
        else:
            warnings.warn(
                f"With {count:,} candidates, the maxima come from a Gumbel fit, which puts them "
                f"far too high beside a jump. Pass {_MOST_CANDIDATES:,} at most, or "
                "use_gumbel=False.",
                stacklevel=4,
            )
    stock(*call.args, **call.kwargs)


@wraps(qLowerBoundMaxValueEntropy, "forward")
def _repel_in_one_unit(stock: Callable[..., Tensor], self: Any, X: Tensor) -> Tensor:
    """In a batch, GIBBON sets ``model(X)`` against ``posterior(X)``, whose units differ."""
    if self.X_pending is None or not isinstance(model := self.model, BaseModel):
        return stock(self, X)
    posterior: Callable[..., Any] = model.posterior
    view = _View(lambda points: posterior(points).distribution, posterior=posterior)
    return stock(_with(self, model=view), X)


@wraps(ProximalAcquisitionFunction, "forward")
def _measure_from_the_last_row(stock: Callable[..., Tensor], self: Any, X: Tensor) -> Tensor:
    """It expects ``train_inputs`` to be transformed, and knows only its own several outcomes."""
    model = self.acq_func.model
    model = model.models[0] if isinstance(model, ModelList) else model
    if not isinstance(model, BaseModel):
        return stock(self, X)
    last = model.train_inputs[0].flatten(0, -2)[-1:]
    transform = getattr(model, "input_transform", None)
    last = last if transform is None else transform.preprocess_transform(last)
    seen = SimpleNamespace(train_inputs=(last,), input_transform=transform)
    return stock(_with(self, acq_func=_View(self.acq_func, model=seen)), X)


def _split_by_shares(stock: Callable[..., Any], self: Any, X: Tensor) -> tuple[Tensor, Tensor]:
    """Without a cached root, it forgets that an input transform may make many points of each."""
    if self._cache_root or not is_ours(self.model) or not _is_one_to_many(self.model):
        return stock(self, X)
    everyone = torch.cat([match_batch_shape(self.X_baseline, X), X], -2)
    posterior = self.model.posterior(everyone, posterior_transform=self.posterior_transform)
    samples = self.get_posterior_samples(posterior)
    values = self.objective(samples, X=everyone)
    dim, total = values.dim() - 1, everyone.shape[-2]
    (self.baseline_samples, samples), (self.baseline_obj, values) = (
        part.tensor_split([part.shape[dim] * (total - X.shape[-2]) // total], dim)
        for part in (samples, values)
    )
    return samples, values


for _owner in (qLogNoisyExpectedImprovement, qNoisyExpectedImprovement):
    wraps(_owner, "_get_samples_and_objectives")(_split_by_shares)


def _name_the_sampled_form(
    stock: Callable[..., None], self: Any, model: Any, *args: Any, **kwargs: Any
) -> None:
    """BoTorch refuses any model but its own, and does not say what would work."""
    if is_ours(model):
        raise UnsupportedError(
            f"{type(self).__name__} rebuilds its model as a SingleTaskGP, which has no jumps. Use "
            "qLogNoisyExpectedImprovement, which estimates the same quantity from samples."
        )
    stock(self, model, *args, **kwargs)


for _analytic in (LogNoisyExpectedImprovement, NoisyExpectedImprovement):
    wraps(_analytic, "__init__")(_name_the_sampled_form)


def _is_one_to_many(model: torch.nn.Module) -> bool:
    return any(getattr(module, "is_one_to_many", False) for module in model.modules())


class _View(SimpleNamespace):
    """Stands in for a module: a function, with some attributes."""

    def __init__(self, call: Callable[[Tensor], Any], **attributes: Any) -> None:
        super().__init__(call=call, **attributes)

    def __call__(self, X: Tensor) -> Any:
        return self.call(X)


def _with(module: torch.nn.Module, **attributes: Any) -> Any:
    """A shallow copy that has these attributes instead."""
    changed = copy.copy(module)
    vars(changed).update(attributes)
    return changed
