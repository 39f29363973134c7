"""Applies BoTorch's input and outcome transforms, and undoes the latter on a mixture."""

import copy

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from .data import check_finite
from .mixture import Mixture
from .prediction import Warp


def fitted_input_transform(transform: InputTransform | None, X: Tensor) -> InputTransform | None:
    """A copy that has learned its bounds from X, in eval mode."""
    if transform is None:
        return None
    if not isinstance(transform, InputTransform):
        raise TypeError(f"input_transform must be a BoTorch InputTransform, got {transform!r}.")
    if any(parameter.requires_grad for parameter in transform.parameters()):
        raise ValueError(
            f"input_transform {type(transform).__name__} has parameters to learn, and there is no "
            "global likelihood to learn them from. Fix them with requires_grad_(False), or drop it."
        )
    transform = copy.deepcopy(transform).to(X).train()
    transform(X)
    check_finite(transform.eval().preprocess_transform(X), "train_X after input_transform")
    return transform


def fitted_outcome_transform(
    transform: OutcomeTransform | None, X: Tensor, Y: Tensor, Yvar: Tensor | None
) -> OutcomeTransform | None:
    """A copy that has learned its scale from Y, in eval mode."""
    if transform is None or transform is DEFAULT:
        return None
    if not isinstance(transform, OutcomeTransform):
        raise TypeError(f"outcome_transform must be a BoTorch OutcomeTransform, got {transform!r}.")
    transform = copy.deepcopy(transform).train()
    transformed, _ = transform(Y.double(), None if Yvar is None else Yvar.double(), X=X)
    check_finite(transformed, "train_Y after outcome_transform")
    return transform.eval()


def undo_outcome_transform(
    transform: OutcomeTransform | None, mixture: Mixture, X: Tensor
) -> tuple[Mixture, Warp | None]:
    """The mixture in the user's units, or else the warp that takes its values there."""
    if transform is None:
        return mixture, None
    if transform._is_linear:
        zeros = torch.zeros_like(mixture.means[..., :1])
        offset, squared_scale = transform.untransform(zeros, zeros + 1, X=X)
        assert squared_scale is not None
        return mixture.rescale(squared_scale.sqrt(), offset), None
    return mixture, Warp(
        to_model=lambda y: transform(y.reshape(-1, 1))[0].reshape(y.shape),
        to_user=lambda y: transform.untransform(y.reshape(-1, 1))[0].reshape(y.shape),
    )
