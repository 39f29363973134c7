"""A model's BoTorch transforms and its encoding of categories, fitted to the training rows."""

import contextlib
import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.models.transforms.input import (
    AppendFeatures,
    FilterFeatures,
    InputPerturbation,
    InputTransform,
)
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from .checks import check_finite
from .encoding import Categories, Decoder
from .log_scale import LogScale, with_exact_zeros
from .points import with_exact_ties
from .rows import Rows

_TRANSFORM_NAMES = ("input_transform", "outcome_transform", "categories")


@torch.inference_mode(False)
def fitted_input_transform(transform: InputTransform | None, X: Tensor) -> InputTransform | None:
    """A copy that has learned its bounds from X, in eval mode."""
    if transform is None:
        return None
    if not isinstance(transform, InputTransform):
        raise TypeError(f"input_transform must be a BoTorch InputTransform, got {transform!r}.")
    transform = copy.deepcopy(transform).to(X).train()
    if names := [name for name, part in transform.named_parameters() if part.requires_grad]:
        # Only a fit needs their gradients, which would slow every prediction.
        vars(transform.requires_grad_(False))["learned_names"] = names
    for link in transform.modules():
        if isinstance(link, InputPerturbation):
            # It keeps the last call's perturbations, whose shape no other model would accept.
            link.register_buffer("_perturbations", None, persistent=False)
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
    """A model's fitted transforms, any of which may be absent. ``categories`` follows ``input``."""

    input: InputTransform | None
    outcome: OutcomeTransform | None
    categories: Categories | None = None

    @property
    def appending(self) -> list[AppendFeatures]:
        """The links that add columns to test points alone."""
        links = self.input.modules() if isinstance(self.input, torch.nn.Module) else ()
        return [t for t in links if isinstance(t, AppendFeatures) and not t.transform_on_train]

    def named(self) -> dict[str, Any]:
        pairs = zip(_TRANSFORM_NAMES, vars(self).values(), strict=True)
        return {name: transform for name, transform in pairs if transform is not None}

    @property
    def blocks(self) -> tuple[list[int], ...]:
        return () if self.categories is None else self.categories.blocks

    @property
    def selection(self) -> Tensor | None:
        """Where ``train_X``'s columns are among those of test points, if a filter picks them."""
        links = () if self.input is None else self.input.modules()
        first = next((link for link in links if not isinstance(link, torch.nn.ModuleDict)), None)
        is_filter = isinstance(first, FilterFeatures) and not first.transform_on_train
        return first.feature_indices if is_filter else None  # type: ignore[union-attr, return-value]

    def preprocessed(self, X: Tensor) -> Tensor:
        return (X if self.input is None else self.input.preprocess_transform(X)).double()

    def indicators(self, transformed: Tensor, X: Tensor) -> Tensor:
        if self.categories is None:
            return transformed
        return self.categories.indicators(transformed.double(), X)

    def embedded(self, indicators: Tensor) -> Tensor:
        return indicators if self.categories is None else self.categories.embedded(indicators)

    def training_indicators(self, X: Tensor) -> Tensor:
        """As the chance of failure takes them: levels that respond alike need not fail alike."""
        return self.indicators(self.preprocessed(X), X)

    def training_inputs(self, X: Tensor) -> Tensor:
        """As the engine takes them."""
        return self.embedded(self.training_indicators(X))

    def outcomes(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor | None]:
        Y, Yvar = Y.double(), None if Yvar is None else Yvar.double()
        return (Y, Yvar) if self.outcome is None else self.outcome(Y, Yvar, X=X)

    def applied(self, rows: Rows, log_scale: LogScale | None = None) -> Rows:
        """One outcome's rows as the modules see them, with an indicator for each level.

        A logarithmic scale takes the place of a linear outcome transform.
        """
        if log_scale is None:
            Y, Yvar = self.outcomes(rows.X, rows.Y, rows.Yvar)
        else:
            exact = replace(rows, Y=with_exact_zeros(rows.y)[:, None])
            _, Y, Yvar, *_ = log_scale.applied(exact.map(Tensor.double))
        return Rows(self.training_indicators(rows.X), with_exact_ties(Y[:, 0])[:, None], Yvar)

    def direction(self, X: Tensor, Y: Tensor) -> Tensor:
        """1 where the outcome transform rises at these responses, and −1 where it falls."""
        higher = self.outcomes(X, Y.double() + 1e-6 * Y.abs() + 1e-300, None)[0]
        return torch.where(higher < self.outcomes(X, Y, None)[0], -1.0, 1.0)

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
        inverse = self._inverse_of_input(X)
        if self.categories is None:
            return inverse
        return Decoder(copy.deepcopy(self.categories).double(), inverse)

    def level_encoder(self, X: Tensor) -> Decoder | None:
        """From the input transform's units to the engine's inputs, and back. X is ``train_X``."""
        if self.categories is None:
            return None
        categories = copy.deepcopy(self.categories).double()
        for column, codes in self.categories.codes.items():
            rows = X[:1].repeat(len(codes), 1)
            rows[:, column] = X.new_tensor(codes)
            categories.codes[column] = tuple(self.preprocessed(rows)[:, column].tolist())
        return Decoder(categories, None)

    def _inverse_of_input(self, X: Tensor) -> InputTransform | None:
        if self.input is None or torch.equal(transformed := self.preprocessed(X), X.double()):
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
