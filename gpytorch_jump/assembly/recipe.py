"""What a user asks of a model, and the modules that this makes for some data."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn import Module

from .. import saving
from ..boundaries import Threshold
from ..data import batches, tables
from ..data.categories import Categories
from ..data.layout import Layout
from ..data.levels import CatDims, Levels
from ..data.nan_policy import NanPolicy, Rows, successes
from ..data.tables import Columns
from ..data.transforms import Transforms, fitted_input_transform, fitted_outcome_transform
from ..data.units import Units
from ..inference import ENGINES
from ..inference.given import GivenValues
from ..inference.options import Options
from ..inference.parts import Parts, check_boundary, default_likelihood
from ..local import fixed_noise


@dataclass(frozen=True)
class Recipe:
    """``given`` are the user's parts. A member keeps rows with no response, to stay in step."""

    outcome_transform: OutcomeTransform | Any
    input_transform: InputTransform | None
    options: Options
    given: Parts
    policy: NanPolicy
    progress: bool
    columns: Columns = None
    levels: Levels = field(default_factory=Levels)
    is_member: bool = False

    def read(self, X: Any, Y: Any, Yvar: Any, cat_dims: CatDims) -> tuple[Rows, Self]:
        """The user's data as checked tensors, and the recipe with its columns and levels."""
        if not isinstance(self.progress, bool):
            raise TypeError(f"progress must be True or False, got {self.progress!r}.")
        columns, levels = tables.column_names(X), Levels.of(X, cat_dims)
        rows = tables.training_data(X, Y, Yvar, self.policy.allows_nan, levels.coded)
        given = self.given
        if isinstance(cutoff := given.boundary, Threshold):
            position = tables.column_position(
                cutoff.column, columns, rows[0].shape[-1], "Threshold"
            )
            if position in levels.worded:
                raise ValueError(
                    f"Threshold names column {cutoff.column!r}, whose levels have no order."
                )
            given = replace(given, boundary=cutoff.on(rows[0], position))
        return rows, replace(self, given=given, columns=columns, levels=levels)

    def modules(self, rows: Rows) -> tuple[dict[str, Any], Tensor | None]:
        """For one outcome of one data set; and its known variances, which a likelihood may hold."""
        (every_X, every_Y, every_Yvar), is_bayes = rows, self.options.inference == "bayes"
        X, Y, Yvar = successes(*rows)
        inputs = fitted_input_transform(self.input_transform, X)
        outcome = fitted_outcome_transform(self._outcome(Layout(torch.Size(), 1)), X, Y, Yvar)
        transforms = Transforms(inputs, outcome)
        if self.levels.labels:
            like = transforms.preprocessed(X)
            if like.shape[-1] < X.shape[-1]:
                raise ValueError(
                    "input_transform drops columns, so the categorical ones cannot be found. "
                    "Apply it to train_X yourself."
                )
            transforms = replace(transforms, categories=Categories(self.levels, like, is_bayes))
        transforms.check_outcome(self.policy.failure_value, X, "failure_value")
        if (noise := self.given.known_noise(len(every_X), Yvar is not None)) is not None:
            noise = noise.to(X.device, torch.float64)
            every_Yvar = transforms.restore_outcomes(every_X, every_Y, noise)[1]
        data, options = transforms.training_data(X, Y, None), self.options
        units, parts = Units.from_data(data.X, data.y), Parts(likelihood=default_likelihood())
        if self.given.boundary is not None:
            check_boundary(self.given.boundary, X)
            transforms.inverse_for(X)
        if is_bayes:
            parts = self._completed(data.X.to(X), units, transforms.blocks)
        described = self.given, self.policy, self.levels
        description = saving.describe(options) + "".join(each.describe() for each in described)
        pooled = ENGINES[options.inference].initial_pooled(data.X.shape[-1])
        modules = transforms.named() | {k: part.to(X.device) for k, part in parts.named().items()}
        state = saving.FittedState(units, pooled, description)
        if is_bayes and not self.given.has_own_sides:
            state.given = GivenValues(parts)
        return modules | {"state": state}, every_Yvar

    def divided(self, rows: Rows, layout: Layout) -> tuple[dict[str, Module], list[Self]]:
        """The modules of a model with several members, and each member's recipe."""
        X, Y, _ = rows
        outcome, given = self._outcome(layout), self.given.named()
        whole = Transforms(fitted_input_transform(self.input_transform, X), _fitted(outcome, X, Y))
        noises = _known_noises(self.given.likelihood, layout, Y)
        parts = {
            name: batches.batched(part, layout.shape, name)
            for name, part in given.items()
            if name != "boundary" and not (name == "likelihood" and noises)
        }
        recipes, places = [], zip(layout.members, layout.stacked.members, strict=True)
        for i, ((data_set, j), (index, _)) in enumerate(places):
            own = {name: batches.member_part(part, index) for name, part in parts.items()}
            own |= {"likelihood": fixed_noise(noises[i][:, 0])} if noises else {}
            inputs = batches.member_input_transform(
                self.input_transform, data_set, layout.batch_shape
            )
            recipes.append(
                replace(
                    self,
                    outcome_transform=batches.member_outcome_transform(
                        outcome, j, layout.num_outputs
                    ),
                    input_transform=inputs,
                    given=replace(self.given, **own),
                    is_member=True,
                )
            )
        return whole.named() | {name: part.to(X) for name, part in parts.items()}, recipes

    def _completed(self, X: Tensor, units: Units, blocks: tuple[list[int], ...]) -> Parts:
        try:
            return self.given.completed(X, units, blocks, self.options.base_kernel)
        except ValueError as error:
            if self.levels.labels:
                error.add_note(
                    "A column of three or more levels becomes an input for each, so a kernel or a "
                    f"mean sees {X.shape[-1]} inputs here."
                )
            raise

    def _outcome(self, layout: Layout) -> OutcomeTransform | None:
        if self.outcome_transform is not DEFAULT:
            return self.outcome_transform
        if self.given.has_own_sides:
            return Standardize(layout.num_outputs, batch_shape=layout.batch_shape)
        return None


@torch.inference_mode(False)
def _fitted(transform: OutcomeTransform | None, X: Tensor, Y: Tensor) -> OutcomeTransform | None:
    """For users to read. The members have transforms of their own, and judge the missing values."""
    if not isinstance(transform, OutcomeTransform):
        return fitted_outcome_transform(transform, X, Y, None)
    transform = copy.deepcopy(transform).train()
    transform(Y.double().masked_fill(Y.isnan().all(-2, keepdim=True), 1.0), X=X)
    return transform.eval()


def _known_noises(likelihood: Any, layout: Layout, Y: Tensor) -> list[Tensor]:
    """Each member's variances, if a fixed-noise likelihood holds them."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return []
    noise = likelihood.noise.detach()
    if likelihood.second_noise_covar is not None or noise.dim() > len(layout.shape) + 1:
        Parts(likelihood=likelihood).known_noise(Y.shape[-2], False)
    return layout.stacked.split_inputs(noise.unsqueeze(-1), "likelihood.noise")
