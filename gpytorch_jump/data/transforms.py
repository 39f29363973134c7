"""The changes of units between the user's data and the engine: BoTorch's, and then our own."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.models.transforms.input import FilterFeatures, InputPerturbation, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from ..budgets import TURNED_INPUTS
from .checks import check_finite
from .encoding import Categories, Decoder
from .points import Observations, with_exact_ties

_TRANSFORM_NAMES = ("input_transform", "outcome_transform", "categories")
# Scaled inputs are held within this many data ranges; any farther, and their squares overflow.
_FAR = 1e6
# Scaled responses past this size are kept by their logarithms, for the same reason.
_HUGE = 1e70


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

    @classmethod
    def among(cls, modules: Mapping[str, Any]) -> Self:
        return cls(*map(modules.get, _TRANSFORM_NAMES))

    def named(self) -> dict[str, Any]:
        pairs = zip(_TRANSFORM_NAMES, vars(self).values(), strict=True)
        return {name: transform for name, transform in pairs if transform is not None}

    def refitted(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None, keeps_input: bool
    ) -> dict[str, Any]:
        """The input and outcome transforms by name, once they have learned from these rows
        instead.
        """
        inputs = self.input if keeps_input else fitted_input_transform(self.input, X)
        return Transforms(inputs, fitted_outcome_transform(self.outcome, X, Y, Yvar)).named()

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

    def training_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Observations:
        Y, Yvar = self.outcomes(X, Y, Yvar)
        y, noise = with_exact_ties(Y[:, 0]), None if Yvar is None else Yvar[:, 0]
        return Observations(self.training_inputs(X), y, noise)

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


@dataclass(frozen=True)
class Units:
    """The engine's normalisation: inputs span [0, 1], and responses vary by about 1 in a region.

    BoTorch's own transforms will not do: they leave tiny ranges unscaled, and one huge penalty
    value would set the scale of everything. The response is not centred, which would round away
    small values beside a huge one; each local model centres its own.

    Attributes:
        x_low, x_scale: Each input's least value and range, ``d``.
        x_log_rate: For each input, 0 for a linear scale, or else k in `log_warp`.
        x_turn: Then an affine map of the first k inputs, ``k + 1 x k`` with its shift; or None.
    """

    x_low: Tensor
    x_scale: Tensor
    y_scale: Tensor
    x_log_rate: Tensor
    x_turn: Tensor | None = None

    @classmethod
    def from_data(cls, X: Tensor, y: Tensor) -> Self:
        low, high = X.amin(0), X.amax(0)
        size = torch.maximum(low.abs(), high.abs())
        varies = high - low > 4 * torch.finfo(X.dtype).eps * size
        scale = torch.where(varies, high - low, size.where(size > 0, 1.0))
        return cls(low, scale, _spread(y), torch.zeros_like(low))

    @property
    def turned_count(self) -> int:
        """How many inputs the turn mixes."""
        return 0 if self.x_turn is None else int((self.x_turn[:-1].count_nonzero(0) > 1).sum())

    def scale_inputs(self, X: Tensor) -> Tensor:
        X = ((X.double() - self.x_low) / self.x_scale).clamp(-_FAR, _FAR)
        return turned(log_warp(X, self.x_log_rate), self.x_turn)

    def restore_inputs(self, X: Tensor) -> Tensor:
        if (turn := self.x_turn) is not None:
            inverse = turn[:-1].inverse()
            X = turned(X, torch.cat([inverse, -turn[-1:] @ inverse]))
        return self.x_low.to(X) + self.x_scale.to(X) * log_warp(X, self.x_log_rate.to(X), undo=True)

    def scale(self, rows: Observations) -> Observations:
        noise, excess = (
            None if v is None else v / self.y_scale / self.y_scale
            for v in (rows.noise, rows.excess)
        )
        y, limit = rows.y, _HUGE * self.y_scale
        if (is_huge := y.abs() > limit).any():
            excess = y.abs().clamp_min(limit).log() - limit.log()
            y = (y.sign() * limit * (1 + excess)).where(is_huge, y)
        return Observations(
            self.scale_inputs(rows.X), y / self.y_scale, noise, rows.censoring, excess
        )

    def restore_responses(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The responses in the user's units, and their slope in the scaled ones."""
        if not (is_huge := y.abs() > _HUGE).any():
            return y * self.y_scale, self.y_scale
        log_slope = (y.detach().abs() / _HUGE - 1).relu() + self.y_scale.log()
        huge = y.detach().sign() * (log_slope + math.log(_HUGE)).exp().nan_to_num()
        return huge.where(is_huge, y * self.y_scale), log_slope.exp().nan_to_num()


def no_turn(dim: int) -> Tensor:
    """The `Units.x_turn` that changes nothing."""
    count = min(dim, TURNED_INPUTS)
    return torch.eye(count + 1, count, dtype=torch.float64)


def turned(X: Tensor, turn: Tensor | None) -> Tensor:
    """``... x d`` points under `Units.x_turn`, which may have batch dimensions of its own."""
    if turn is None:
        return X
    count, turn = turn.shape[-1], turn.to(X)
    first = X[..., :count] @ turn[..., :-1, :] + (turn[-1] if X.dim() == 1 else turn[..., -1:, :])
    return torch.cat([first, X[..., count:].expand(*first.shape[:-1], -1)], -1)


def log_warp(X: Tensor, log_rate: Tensor, undo: bool = False) -> Tensor:
    """Input warping to a logarithmic scale: log(1 + k x) / log(1 + k), which keeps 0 and 1.

    A negative k counts from 1, not from 0. Past that end it is mirrored, so that it holds for any
    x.
    """
    if not log_rate.any():
        return X
    k, is_reversed = log_rate.abs().where(log_rate != 0, 1.0), log_rate < 0
    X_from_end = (1 - X).where(is_reversed, X)
    sign = 1 - 2 * (X_from_end < 0).to(X)
    size = sign * X_from_end
    size = (size * k.log1p()).expm1() / k if undo else (k * size).log1p() / k.log1p()
    return (1 - sign * size).where(is_reversed, sign * size).where(log_rate != 0, X)


def _spread(y: Tensor) -> Tensor:
    """The shortest interval that holds half of the distinct values, which ignores most jumps."""
    values = y.unique()
    if len(values) == 1:
        return values[0].abs().where(values[0] != 0, 1.0)
    steps = max((len(values) - 1) // 2, 1)
    # Beside values that fade towards zero, such as a narrow peak's tails, the peak must still fit.
    least = 1e-60 * values.abs().max().clamp_max(1)
    return (values[steps:] - values[:-steps]).min().clamp(least.item(), 1e300)
