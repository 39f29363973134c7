"""What a user asks of a model, and the modules that this makes for some data."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn import Module

from .. import saving
from ..boundaries import Threshold
from ..data.batches import (
    SINGLE,
    Layout,
    batch_entry,
    input_transform_entry,
    outcome_transform_entry,
    with_batch_shape,
)
from ..data.checks import check_finite
from ..data.columns import Columns, column_names, columns_of
from ..data.encoding import Categories
from ..data.frames import FrameFormat
from ..data.gaps import roughly_filled
from ..data.labels import RegionLabels
from ..data.responses import Bounds, read_censoring, read_responses
from ..data.schema import CatDims, Schema
from ..data.sources import Tasks
from ..data.tables import check_same_index, check_width, column_position, training_data
from ..data.training_data import NanPolicy, Rows
from ..data.transforms import Transforms, Units, fitted_input_transform, fitted_outcome_transform
from ..inference.bayes import BayesEngine
from ..inference.engine import Engine, Options
from ..inference.mle import LikelihoodEngine
from ..inference.modules import GivenValues, Modules, check_boundary, default_likelihood
from ..local import fixed_noise


@dataclass(frozen=True)
class Config:
    """The choices that a model keeps for life.

    Attributes:
        has_own_sides: Whether the user gave a kernel, a mean or a likelihood.
        columns, outcome_names: The column labels of ``train_X`` and ``train_Y``, if they had any.
        is_sub_model: Whether it is one outcome of one data set among several. It then keeps the
            rows that have no response, to stay in step with the others.
        bounds: Those of each outcome, if the user gave any.
        tasks: The input that names each row's source, if there is one.
    """

    options: Options
    policy: NanPolicy
    has_own_sides: bool
    columns: Columns = None
    schema: Schema = field(default_factory=Schema)
    layout: Layout = SINGLE
    is_sub_model: bool = False
    outcome_names: Columns = None
    # A class attribute, which earlier releases' pickles fall back on.
    frame_format: FrameFormat = FrameFormat()  # noqa: RUF009
    bounds: tuple[Bounds, ...] = ()
    tasks: Tasks | None = None

    @property
    def own_bounds(self) -> Bounds:
        """Of a model of one outcome."""
        return self.bounds[0] if self.bounds else Bounds()


class Knowledge(NamedTuple):
    """What a user knows of the data besides its values. `JumpGP` describes each."""

    cat_dims: CatDims = None
    train_regions: Any = None
    censoring: Any = None
    outcome_bounds: Any = None
    allow_missing_inputs: bool = False
    task_feature: Hashable | None = None
    output_tasks: Any = None
    all_tasks: Any = None


@dataclass(frozen=True)
class ModuleFactory:
    """Fits the user's transforms, and completes the ``given`` modules with defaults."""

    config: Config
    outcome_transform: OutcomeTransform | Any
    input_transform: InputTransform | None
    given: Modules
    labels: RegionLabels | None = None

    def read(self, X: Any, Y: Any, Yvar: Any, known: Knowledge) -> tuple[Rows, Self]:
        """The user's data as checked tensors, and a factory that knows its columns and levels."""
        check_width(X)
        regions, allows_gaps = known.train_regions, known.allow_missing_inputs
        if not isinstance(allows_gaps, bool | np.bool_):
            raise TypeError(f"allow_missing_inputs must be True or False, got {allows_gaps!r}.")
        for name, value in known._asdict().items():
            if name != "cat_dims" and value is not None and value is not False:
                self.config.options.require_bayes(name)
        check_same_index(X, Y, regions, known.censoring)
        columns, given = column_names(X), self.given
        task = _task_column(known, X, columns)
        schema = Schema.of(X, known.cat_dims, allows_gaps, task, known.all_tasks)
        config = replace(self.config, columns=columns, outcome_names=column_names(Y, "train_Y"))
        config = replace(config, frame_format=FrameFormat.of(X))
        allows_nan, labels = config.policy.allows_nan or regions is not None, None
        names, (Y, typed) = config.outcome_names, read_responses(Y, "train_Y")
        X, Y, Yvar = training_data(X, Y, Yvar, allows_nan, schema.coded, allows_gaps, names)
        rows = Rows(X, Y, Yvar, read_censoring(known.censoring, typed, Y, names))
        if rows.censoring is not None:
            config.options.require_bayes("A censored response")
        if known.outcome_bounds is not None:
            config = replace(config, bounds=_checked_bounds(known.outcome_bounds, Y, config))
        if regions is not None:
            labels, is_labelled = RegionLabels.read(regions, X, "train_regions")
            X, Y, *_ = rows = config.policy.measured(rows, is_labelled, "train_Y")
            if not len(X):
                raise ValueError("train_Y is NaN in every row. At least one needs a response.")
        config = replace(config, schema=schema, layout=Layout(X.shape[:-2], Y.shape[-1]))
        if task is not None:
            check_finite(X[..., task, None], "The sources' column of train_X")
            config = replace(config, tasks=(tasks := Tasks.of(task, schema, known.output_tasks)))
            if config.layout.num_outputs > 1 and len(tasks.outputs) > 1:
                raise NotImplementedError(
                    "With several outcomes, output_tasks may name one source."
                )
        if isinstance(given.boundary, Threshold):
            given = replace(given, boundary=_placed(given.boundary, roughly_filled(X), config))
        return rows, replace(self, config=config, given=given, labels=labels)

    def single(self, rows: Rows) -> tuple[dict[str, Any], Tensor | None]:
        """The modules for one outcome of one data set; and its known noise variances."""
        rows = rows._replace(X=roughly_filled(rows.X))
        (every_X, every_Y, every_Yvar, _), (X, Y, Yvar, _) = rows, rows.successes
        config, options = self.config, self.config.options
        transforms, is_bayes = self._transforms(X, Y, Yvar), options.inference == "bayes"
        if (noise := self.given.known_noise(len(every_X), Yvar is not None)) is not None:
            noise = noise.to(X.device, torch.float64)
            every_Yvar = transforms.restore_outcomes(every_X, every_Y, noise)[1]
        data = transforms.training_data(X, Y, None)
        units, modules = Units.from_data(data.X, data.y), Modules(likelihood=default_likelihood())
        if self.given.boundary is not None:
            check_boundary(self.given.boundary, X)
            transforms.inverse_for(X)
        if is_bayes:
            modules = self._completed(data.X.to(X), units, transforms.blocks)
        described: tuple[Any, ...] = self.given, config.policy, config.schema, config.own_bounds
        described += (config.tasks,) if config.tasks else ()
        description = saving.describe(options) + "".join(each.describe() for each in described)
        prior = engine_class(options).initial_empirical_prior(data.X.shape[-1])
        state = saving.FittedState(units, prior, description)
        if modules.boundary is not None and config.columns is not None:
            modules.boundary._names = {
                i: k for i, k in enumerate(config.columns) if isinstance(k, str)
            }
        if is_bayes and not config.has_own_sides:
            state.given = GivenValues(modules)
        moved = {name: module.to(X.device) for name, module in modules.named().items()}
        state.record_structure(named := transforms.named() | moved, options)
        return named | {"state": state}, every_Yvar

    def batched(self, rows: Rows) -> tuple[dict[str, Module], list[Self]]:
        """The modules of a model with several sub-models, and a factory for each of those."""
        X, Y, layout = roughly_filled(rows.X), rows.Y, self.config.layout
        outcome = self._outcome_transform()
        whole = Transforms(
            fitted_input_transform(self.input_transform, X), fitted_for_display(outcome, X, Y)
        )
        noises = _known_noises(self.given.likelihood, layout, Y)
        modules = {
            name: with_batch_shape(module, layout.shape, name)
            for name, module in self.given.named().items()
            if name != "boundary" and not (name == "likelihood" and noises)
        }
        config, factories = (
            replace(self.config, layout=SINGLE, is_sub_model=True, outcome_names=None),
            [],
        )
        places = zip(layout.indices, layout.stacked.indices, strict=True)
        for i, ((data_set, j), (index, _)) in enumerate(places):
            own = {name: batch_entry(module, index) for name, module in modules.items()}
            own |= {"likelihood": fixed_noise(noises[i][:, 0])} if noises else {}
            transforms = (
                outcome_transform_entry(outcome, j, layout.num_outputs),
                input_transform_entry(whole.input, data_set, layout.batch_shape),
            )
            own_config = replace(config, bounds=config.bounds[j : j + 1])
            factories.append(type(self)(own_config, *transforms, replace(self.given, **own)))
        return whole.named() | {name: module.to(X) for name, module in modules.items()}, factories

    def _transforms(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Transforms:
        config, inputs = self.config, self.input_transform
        # Sub-models share the whole model's, so that they all see the same inputs.
        inputs = inputs if config.is_sub_model else fitted_input_transform(inputs, X)
        outcome = fitted_outcome_transform(self._outcome_transform(), X, Y, Yvar)
        transforms = Transforms(inputs, outcome)
        transforms.check_outcome(config.policy.failure_value, X, "failure_value")
        if not config.schema.labels:
            return transforms
        if (like := transforms.preprocessed(X)).shape[-1] < X.shape[-1]:
            raise ValueError(
                "input_transform drops columns, so the categorical ones cannot be found. "
                "Apply it to train_X yourself."
            )
        categories = Categories(config.schema, like, config.options.inference == "bayes")
        return replace(transforms, categories=categories)

    def _completed(self, X: Tensor, units: Units, blocks: tuple[list[int], ...]) -> Modules:
        try:
            return self.given.completed(X, units, blocks, self.config.options.base_kernel)
        except ValueError as error:
            if self.config.schema.labels:
                error.add_note(
                    "A column of three or more levels becomes an input for each, so a kernel or a "
                    f"mean sees {X.shape[-1]} inputs here."
                )
            raise

    def _outcome_transform(self) -> OutcomeTransform | None:
        layout = self.config.layout
        if self.outcome_transform is not DEFAULT:
            return self.outcome_transform
        if self.config.has_own_sides:
            return Standardize(layout.num_outputs, batch_shape=layout.batch_shape)
        return None


def engine_class(options: Options) -> type[Engine]:
    return BayesEngine if options.inference == "bayes" else LikelihoodEngine


def _task_column(known: Knowledge, X: Any, names: Columns) -> int | None:
    if known.task_feature is not None:
        dim = len(columns_of(X, "train_X")[0])
        return column_position(known.task_feature, names, dim, "task_feature")
    if known.output_tasks is not None or known.all_tasks is not None:
        raise ValueError("output_tasks and all_tasks name sources, so they need task_feature.")
    return None


def _checked_bounds(given: Any, Y: Tensor, config: Config) -> tuple[Bounds, ...]:
    names, value = config.outcome_names, config.policy.failure_value
    each = Bounds.of_outcomes(given, names, Y.shape[-1])
    for j, bounds in enumerate(each):
        title = (
            f"Column {names[j] if names else j!r} of train_Y"
            if names or len(each) > 1
            else "train_Y"
        )
        bounds.check(Y[..., j : j + 1], title)
        if value is not None and not bounds.low <= value <= bounds.high:
            raise ValueError(f"failure_value must lie within outcome_bounds, got {value}.")
    return each


def _placed(cutoff: Threshold, X: Tensor, config: Config) -> Threshold:
    position = column_position(cutoff.column, config.columns, X.shape[-1], "Threshold")
    if position in config.schema.worded:
        raise ValueError(f"Threshold names column {cutoff.column!r}, whose levels have no order.")
    kinds = [
        str(axis or "numbers") for axis in (cutoff.time_axis, config.schema.times.get(position))
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"Threshold is for {kinds[0]}, and column {cutoff.column!r} holds {kinds[1]}. Give "
            "both the same kind."
        )
    return cutoff.on(X, position)


@torch.inference_mode(False)
def fitted_for_display(
    transform: OutcomeTransform | None, X: Tensor, Y: Tensor
) -> OutcomeTransform | None:
    """For users to read. The sub-models have transforms of their own."""
    if not isinstance(transform, OutcomeTransform):
        return fitted_outcome_transform(transform, X, Y, None)
    transform = copy.deepcopy(transform).train()
    transform(Y.double().masked_fill(Y.isnan().all(-2, keepdim=True), 1.0), X=X)
    return transform.eval()


def _known_noises(likelihood: Any, layout: Layout, Y: Tensor) -> list[Tensor]:
    """Each sub-model's variances, if a fixed-noise likelihood holds them."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return []
    noise = likelihood.noise.detach()
    if likelihood.second_noise_covar is not None or noise.dim() > len(layout.shape) + 1:
        Modules(likelihood=likelihood).known_noise(Y.shape[-2], False)
    return layout.stacked.split_inputs(noise.unsqueeze(-1), "likelihood.noise")
