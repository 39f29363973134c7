"""Fits and applies BoTorch's input and outcome transforms."""

import contextlib
import copy
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from .checks import check_finite
from .observations import Observations


@torch.inference_mode(False)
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


@torch.inference_mode(False)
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


@dataclass(frozen=True)
class Transforms:
    """A model's fitted transforms, either of which may be absent."""

    input: InputTransform | None
    outcome: OutcomeTransform | None

    def training_inputs(self, X: Tensor) -> Tensor:
        return (X if self.input is None else self.input.preprocess_transform(X)).double()

    def training_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Observations:
        Y, Yvar = Y.double(), None if Yvar is None else Yvar.double()
        if self.outcome is not None:
            Y, Yvar = self.outcome(Y, Yvar, X=X)
        return Observations(self.training_inputs(X), Y[:, 0], None if Yvar is None else Yvar[:, 0])

    def check_outcome(self, value: float | None, X: Tensor, name: str) -> None:
        """Refuse a value that the outcome transform cannot take."""
        if value is not None and self.outcome is not None:
            transformed = self.outcome(X.new_full((1, 1), value, dtype=torch.float64), X=X[:1])[0]
            if not transformed.isfinite().all():
                raise ValueError(f"outcome_transform cannot take {name}={value}. Choose another.")

    def restore_outcomes(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if self.outcome is None:
            return Y, Yvar
        return self.outcome.untransform(Y.double(), Yvar, X=X)

    def inverse_for(self, X: Tensor) -> InputTransform | None:
        """What takes transformed inputs back to the user's units; None if they never left."""
        if self.input is None or torch.equal(transformed := self.training_inputs(X), X.double()):
            return None
        inverse = copy.deepcopy(self.input).double()
        with contextlib.suppress(NotImplementedError):
            restored = inverse.untransform(transformed)
            tolerance = 1e-4 * X.abs().amax(0)
            if restored.shape == X.shape and ((restored - X).abs() <= tolerance).all():
                return inverse
        raise ValueError(
            f"boundary is in the units of train_X, but {type(inverse).__name__} cannot be undone. "
            "Apply that transform to train_X yourself."
        )
