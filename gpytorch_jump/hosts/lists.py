"""Keeps the mixtures in a ``ModelListGP``, which would join its members' Gaussians."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.models import ModelList, ModelListGP
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from ..assembly.outcomes import joint_posterior
from ..base_model import BaseModel
from ..data.layout import Layout
from ..prediction.composed import Outcomes, transformed
from .wrapping import is_ours, wraps


@wraps(ModelListGP, "posterior")
def _posterior(
    stock: Callable[..., Posterior],
    self: ModelListGP,
    X: Tensor,
    output_indices: list[int] | None = None,
    observation_noise: bool | Tensor = False,
    posterior_transform: Any = None,
) -> Posterior:
    if not is_ours(self) or not all(map(_can_join, self.models)):
        return stock(self, X, output_indices, observation_noise, posterior_transform)
    everyone = [each for model in self.models for each in _outcomes(model)]
    chosen = range(len(everyone)) if output_indices is None else output_indices
    models: list[Any] = [everyone[index] for index in chosen]
    noises = Layout(torch.Size(), len(everyone)).split_noise(observation_noise, list(chosen))
    if _fail_together(models):
        forecasts = [model._forecast() for model in models]
        return transformed(
            joint_posterior(forecasts, models[0]._points(X), noises), posterior_transform, X
        )
    parts = [
        model.posterior(X, observation_noise=noise)
        for model, noise in zip(models, noises, strict=True)
    ]
    if not all(_fits_beside(part, parts[0]) for part in parts):
        return stock(self, X, output_indices, observation_noise, posterior_transform)
    return transformed(parts[0] if len(parts) == 1 else Outcomes(parts), posterior_transform, X)


def _outcomes(model: Any) -> Sequence[Any]:
    members = isinstance(model, BaseModel) and model.num_outputs > 1 and model._members()
    return members.models if members else [model]


def _can_join(model: Any) -> bool:
    """Under a nonlinear transform, BoTorch gives a list of posteriors, which loses nothing."""
    if hasattr(model, "outcome_transform") and not model.outcome_transform._is_linear:
        return False
    if isinstance(model, BaseModel):
        return not model._layout.batch_shape or model.num_outputs == 1
    return not isinstance(model, ModelList) and model.num_outputs == 1 and not is_ensemble(model)


def _fits_beside(part: Posterior, first: Posterior) -> bool:
    shape = part._extended_shape()
    takes_whole_rows = part.base_sample_shape.numel() % max(shape.numel(), 1) == 0
    return (
        isinstance(part, GPyTorchPosterior)
        and takes_whole_rows
        and (shape, part.dtype) == (first._extended_shape(), first.dtype)
    )


def _fail_together(models: list[Any]) -> bool:
    """Whether they are outcomes of the same runs, some of which may have failed."""
    return (
        all(isinstance(model, BaseModel) and not model._layout.shape for model in models)
        and any(model._policy.name == "failure" for model in models)
        and all(torch.equal(model._X, models[0]._X) for model in models)
        and len({model.batch_shape for model in models}) == 1
    )
