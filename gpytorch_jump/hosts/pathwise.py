"""Answers BoTorch's ``draw_matheron_paths``."""

import warnings
from typing import Any

import torch
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths

from ..assembly.paths import JumpPaths
from ..base_model import BaseModel


@DrawMatheronPaths.register(BaseModel)
def _draw(
    model: BaseModel, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> JumpPaths:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        warnings.warn(
            f"{type(model).__name__} draws a path for each side and each boundary itself, so "
            "prior_sampler and update_strategy can have no effect.",
            stacklevel=4,
        )
    return JumpPaths(model._forecasts(), model._layout, torch.Size(sample_shape))
