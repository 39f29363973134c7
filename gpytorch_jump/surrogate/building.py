"""Reads a constructor's arguments into unfitted fits, and the modules that the model shows."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..boundaries import Threshold
from ..data.batches import (
    Layout,
    batch_entry,
    input_transform_entry,
    outcome_transform_entry,
    with_batch_shape,
)
from ..data.checks import check_finite
from ..data.columns import Columns, column_names, columns_of, series_name
from ..data.encoding import Categories
from ..data.frames import FrameFormat
from ..data.labels import RegionLabels
from ..data.responses import Bounds, boolean_outcomes, read_censoring, read_responses
from ..data.rows import Rows, roughly_filled
from ..data.schema import CatDims, Schema
from ..data.sources import Tasks
from ..data.tables import check_same_index, check_width, column_position, training_data
from ..data.transforms import Transforms, fitted_input_transform, fitted_outcome_transform
from ..inference.modules import Modules, check_boundary
from ..local import fixed_noise
from .config import Config
from .joint_fit import JointFit
from .outcome_fit import OutcomeFit
from .unfitted import unfitted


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


def build(
    data: tuple[Any, Any, Any],
    known: Knowledge,
    config: Config,
    outcome: OutcomeTransform | Any,
    inputs: InputTransform | None,
    given: Modules,
) -> tuple[JointFit, dict[str, Any]]:
    """From the user's X, Y and Yvar, transforms and modules."""
    if not isinstance(config.progress, bool):
        raise TypeError(f"progress must be True or False, got {config.progress!r}.")
    rows, config, labels = _read(*data, known, config)
    X, layout = roughly_filled(rows.X), config.layout
    if isinstance(given.boundary, Threshold):
        given = replace(given, boundary=_placed(given.boundary, X, config))
    if config.tasks and given.covar_module is not None:
        given = replace(given, covar_module=_over_sources(given.covar_module, X, config))
    if outcome is DEFAULT:
        standardize = Standardize(layout.num_outputs, batch_shape=layout.batch_shape)
        outcome = standardize if config.has_own_sides else None
    if not layout.shape:
        inputs = fitted_input_transform(inputs, replace(rows, X=X).successes.X)
        fit, modules = _checked_fit(rows, config, outcome, inputs, given)
        return JointFit(config, (fit,), labels), modules.named()
    whole = Transforms(fitted_input_transform(inputs, X), fitted_for_display(outcome, X, rows.Y))
    noises = _known_noises(given.likelihood, layout, rows.Y)
    batched = {
        name: with_batch_shape(module, layout.shape, name)
        for name, module in given.named().items()
        if name != "boundary" and not (name == "likelihood" and noises)
    }
    fits = []
    places = zip(layout.split_rows(rows), layout.indices, layout.stacked.indices, strict=True)
    for i, (own_rows, (data_set, j), (index, _)) in enumerate(places):
        own = {name: batch_entry(module, index) for name, module in batched.items()}
        own |= {"likelihood": fixed_noise(noises[i][:, 0])} if noises else {}
        transforms = (
            outcome_transform_entry(outcome, j, layout.num_outputs),
            input_transform_entry(whole.input, data_set, layout.batch_shape),
        )
        fit = _checked_fit(own_rows, config.of_outcome(j), *transforms, replace(given, **own))[0]
        fits.append(replace(fit, source=j))
    shown = whole.named() | {name: module.to(X) for name, module in batched.items()}
    return JointFit(config, tuple(fits), labels), shown


def _read(
    X: Any, Y: Any, Yvar: Any, known: Knowledge, config: Config
) -> tuple[Rows, Config, RegionLabels | None]:
    """The user's data as checked tensors, and a config that knows its columns and levels."""
    check_width(X)
    regions, allows_gaps = known.train_regions, known.allow_missing_inputs
    if not isinstance(allows_gaps, bool | np.bool_):
        raise TypeError(f"allow_missing_inputs must be True or False, got {allows_gaps!r}.")
    for name, value in known._asdict().items():
        if name != "cat_dims" and value is not None and value is not False:
            config.options.require_bayes(name)
    check_same_index(X, Y, regions, known.censoring)
    columns = column_names(X)
    task = _task_column(known, X, columns)
    schema = Schema.of(X, known.cat_dims, allows_gaps, task, known.all_tasks)
    config = replace(config, columns=columns, outcome_names=column_names(Y, "train_Y"))
    config = replace(
        config, frame_format=FrameFormat.of(X), titles=(series_name(X), series_name(Y))
    )
    if hasattr(X, "iloc") and not np.array_equal(X.index, np.arange(len(X))):
        config = replace(config, row_names=tuple(map(str, X.index)))
    allows_nan, labels = config.policy.allows_nan or regions is not None, None
    names, (given, typed) = config.outcome_names, read_responses(Y, "train_Y")
    X, Y, Yvar = training_data(X, given, Yvar, allows_nan, schema.coded, allows_gaps, names)
    if ((Y == 0) | (Y == 1) | Y.isnan()).all(-2).any():
        config = replace(config, booleans=boolean_outcomes(given))
    rows = Rows(X, Y, Yvar, read_censoring(known.censoring, typed, Y, names))
    if rows.censoring is not None:
        config.options.require_bayes("A censored response")
    if known.outcome_bounds is not None:
        config = replace(config, bounds=_checked_bounds(known.outcome_bounds, Y, config))
    if regions is not None:
        labels, is_labelled = RegionLabels.read(regions, X, "train_regions")
        if not config.policy.allows_nan:
            config = config.of_rows(~Y.isnan().all(-1))
        X, Y, *_ = rows = config.policy.measured(rows, is_labelled, "train_Y")
        if not len(X):
            raise ValueError("train_Y is NaN in every row. At least one needs a response.")
    config = replace(config, schema=schema, layout=Layout(X.shape[:-2], Y.shape[-1]))
    if config.policy.name == "omit" and not config.layout.shape:
        config = config.of_rows(~Y[:, 0].isnan())
    if task is not None:
        check_finite(X[..., task, None], "The sources' column of train_X")
        config = replace(config, tasks=(tasks := Tasks.of(task, schema, known.output_tasks)))
        if config.layout.num_outputs > 1 and len(tasks.outputs) > 1:
            raise NotImplementedError("With several outcomes, output_tasks may name one source.")
    return rows, config, labels


def _checked_fit(
    rows: Rows,
    config: Config,
    outcome: OutcomeTransform | None,
    inputs: InputTransform | None,
    given: Modules,
) -> tuple[OutcomeFit, Modules]:
    """Of one outcome of one data set, if the user's modules suit it. ``inputs`` is fitted."""
    filled = replace(rows, X=roughly_filled(rows.X))
    X, Y, Yvar, *_ = filled.successes
    outcome = fitted_outcome_transform(outcome, X, Y, Yvar)
    transforms = with_categories(Transforms(inputs, outcome), X, config)
    transforms.check_outcome(config.policy.failure_value, X, "failure_value")
    if (noise := given.known_noise(len(rows.X), Yvar is not None)) is not None:
        noise = noise.to(X.device, torch.float64)
        rows = replace(rows, Yvar=transforms.restore_outcomes(filled.X, rows.Y, noise)[1])
    described: tuple[Any, ...] = config.options, given, config.policy, config.schema
    described += (*config.bounds, *([config.tasks] if config.tasks else []))
    description = "".join(each.describe() for each in described)
    if given.boundary is not None:
        check_boundary(given.boundary, X)
        transforms.inverse_for(X)
    like = transforms.training_inputs(X[:3]).to(X)
    try:
        given = given.checked(like, config.options.base_kernel)
    except ValueError as error:
        if config.schema.labels:
            error.add_note(
                "A column of three or more levels becomes an input for each, so a kernel or a "
                f"mean sees {like.shape[-1]} inputs here."
            )
        raise
    if given.boundary is not None and config.columns is not None:
        given.boundary._names = {i: k for i, k in enumerate(config.columns) if isinstance(k, str)}
    return unfitted(
        rows if config.is_member else config.policy.kept(rows),
        config,
        transforms,
        given,
        description,
    )


def with_categories(transforms: Transforms, X: Tensor, config: Config) -> Transforms:
    if not config.schema.labels:
        return transforms
    if (like := transforms.preprocessed(X)).shape[-1] < X.shape[-1]:
        raise ValueError(
            "input_transform drops columns, so the categorical ones cannot be found. "
            "Apply it to train_X yourself."
        )
    categories = Categories(config.schema, like, config.options.inference == "bayes")
    return replace(transforms, categories=categories.eval())


def _over_sources(kernel: Kernel, X: Tensor, config: Config) -> Kernel:
    """A kernel of only the other inputs, as ``MultiTaskGP`` takes, times one of the sources."""
    assert config.tasks is not None
    slots = (categories := Categories(config.schema, X, False)).slots[config.tasks.column]
    others = [i for i in range(categories.indicators(X, X).shape[-1]) if i not in slots]
    parts = [each for each in kernel.modules() if isinstance(each, Kernel)]
    if any(each.active_dims is not None for each in parts) or len(others) not in [
        each.ard_num_dims for each in parts
    ]:
        return kernel
    (kernel := copy.deepcopy(kernel)).active_dims = torch.tensor(others)
    return kernel * RBFKernel(active_dims=tuple(slots))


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
    """For users to read. The fits have transforms of their own."""
    if not isinstance(transform, OutcomeTransform):
        return fitted_outcome_transform(transform, X, Y, None)
    transform = copy.deepcopy(transform).train()
    transform(Y.double().masked_fill(Y.isnan().all(-2, keepdim=True), 1.0), X=X)
    return transform.eval()


def _known_noises(likelihood: Any, layout: Layout, Y: Tensor) -> list[Tensor]:
    """Each fit's variances, if a fixed-noise likelihood holds them."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return []
    noise = likelihood.noise.detach()
    if likelihood.second_noise_covar is not None or noise.dim() > len(layout.shape) + 1:
        Modules(likelihood=likelihood).known_noise(Y.shape[-2], False)
    return layout.stacked.split_inputs(noise.unsqueeze(-1), "likelihood.noise")
