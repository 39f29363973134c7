"""Keeps the spare points of a batch out of the failing region.

A batch is worth as much as its best point, so a point that adds nothing has no gradient, and would
stay wherever the optimiser drew it. No posterior can say that its failure would still cost a run.
"""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.logei import LogImprovementMCAcquisitionFunction
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.models import ModelList
from torch import Tensor

from ..base_model import BaseModel
from .wrapping import wraps

# A point at the acceptable risk takes 0.7% off its batch's worth, and a doomed one about a third.
_CHARGE = 0.01


def _charge_for_risk(stock: Callable[..., Tensor], self: Any, X: Tensor) -> Tensor:
    value = stock(self, X)
    if X.dim() < 2 or (X.shape[-2] == 1 and self.X_pending is None):
        return value
    models = self.model.models if isinstance(self.model, ModelList) else [self.model]
    log_weights = [
        model.log_success_weight(X).sum(-1)
        for model in models
        if isinstance(model, BaseModel) and model._policy.name == "failure"
    ]
    return value + _CHARGE * torch.stack(log_weights).amin(0) if log_weights else value


for _owner in (
    LogImprovementMCAcquisitionFunction,
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
):
    wraps(_owner, "forward")(_charge_for_risk)
