"""New observations for a fitted model: their checks, and how they join its data."""

from typing import Any

import torch
from torch import Tensor

from .checks import check_finite, check_responses, check_variance
from .observations import Observations
from .tables import response_columns
from .transforms import Transforms


def transformed(
    X: Tensor, Y: Any, noise: Any, transforms: Transforms
) -> tuple[Tensor, Tensor | None]:
    """A user's new responses and variances, ``... x p``, in the outcome transform's units."""
    Y = response_columns(Y, "Y", X.shape[-2], 1).to(X.device, torch.float64)
    if transforms.outcome is not None:
        has_value, Y = ~Y.isnan(), transforms.outcome(Y, X=X)[0]
        check_finite(Y.where(has_value, 0), "Y after outcome_transform")
    noise = None if noise is None else response_columns(noise, "noise", X.shape[-2], 1)[..., 0]
    return Y[..., 0], noise


def checked(
    X: Tensor, targets: Tensor, noise: Tensor | None, needs_noise: bool, allows_nan: bool
) -> Observations:
    """The observations, with the targets in float64 and broadcast to the whole batch."""
    check_responses(targets.unsqueeze(-1), "Y", allows_nan)
    if noise is not None:
        noise = noise.to(X.device, torch.float64)
        is_needed = ~targets.isnan() if noise.shape == targets.shape else noise.new_ones(()) > 0
        check_variance(noise.where(is_needed, 0).unsqueeze(-1), "noise")
    elif needs_noise:
        raise ValueError("The model has train_Yvar, so pass the new variances as noise.")
    try:
        batch = torch.broadcast_shapes(X.shape[:-1], targets.shape)[:-1]
    except RuntimeError:
        raise ValueError(
            f"Y's shape {tuple(targets.shape)} does not match X's {tuple(X.shape)}."
        ) from None
    new = Observations(X, targets.double().expand(*batch, X.shape[-2]), noise)
    if is_fantasy(new) and targets.isnan().any():
        raise ValueError(
            "Y has NaNs, but observations with batches or gradients are fantasies, which always "
            "succeed. Condition on failed runs first, unbatched and detached."
        )
    return new


def is_fantasy(new: Observations) -> bool:
    """Whether they have batches or gradients, which training data cannot."""
    return new.y.dim() > 1 or new.X.requires_grad or new.y.requires_grad


def joined(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, new: Observations, transforms: Transforms
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The user's data with the new rows, whose outcomes come in the transform's units."""
    if new.noise is not None and Yvar is None:
        raise ValueError("The model learns its noise. To pass noise, build it with train_Yvar.")
    noise = None if new.noise is None else new.noise[:, None]
    outcomes, noise = transforms.restore_outcomes(new.X, new.y[:, None], noise)
    if noise is not None and Yvar is not None:
        Yvar = torch.cat([Yvar, noise.to(Y).expand(len(new.X), 1)])
    return torch.cat([X, new.X.to(X)]), torch.cat([Y, outcomes.to(Y)]), Yvar
