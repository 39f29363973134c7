"""Undoes an outcome transform on a mixture."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from .mixture import Mixture


@dataclass(frozen=True)
class Warp:
    """An increasing outcome transform and its inverse, each applied value by value."""

    to_model: Callable[[Tensor], Tensor]
    to_user: Callable[[Tensor], Tensor]

    def rescale(self, scale: Tensor, offset: float) -> "Warp":
        """The warp that goes on to stretch and shift the user's values. Only moments and samples
        may rely on it, as a negative scale makes it decrease."""
        return Warp(
            lambda y: self.to_model((y - offset) / scale),
            lambda y: self.to_user(y) * scale + offset,
        )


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
    # A transform that decreases, such as a negative power, increases once it is mirrored.
    low, high = transform(mixture.means.new_tensor([[1.0], [2.0]]))[0]
    sign = low.new_tensor(-1.0 if high < low else 1.0)
    return mixture.rescale(sign), Warp(
        to_model=lambda y: sign * transform(y.reshape(-1, 1))[0].reshape(y.shape),
        to_user=lambda y: transform.untransform(sign * y.reshape(-1, 1))[0].reshape(y.shape),
    )
