"""The BoTorch methods that would give a wrong result for these models, and have no hook.

`install` wraps them. For any other model they run as before. They are those of one minor release,
to which the package's requirements hold BoTorch.
"""

import copy
import functools
import inspect
import pkgutil
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from botorch.models import ModelList, ModelListGP
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.transforms import is_ensemble, match_batch_shape
from torch import Tensor

from .data.batches import Layout
from .posteriors.composed import Outcomes, transformed
from .posteriors.posterior import JumpPosterior
from .surrogate.base import Surrogate
from .surrogate.joint_fit import joint_posterior, leaders
from .surrogate.outcome_fit import OutcomeFit
from .surrogate.paths import CurvePaths, JumpPaths

# A joint draw over this many points takes some seconds, and about a gigabyte.
_MOST_CANDIDATES = 4096
# A point at the acceptable risk takes 0.7% off its batch's worth, and a doomed one about a third.
_CHARGE = 0.01
# Each method's path under ``botorch``, and the function that takes its place.
_PATCHES: list[tuple[str, Callable[..., Any]]] = []


@functools.cache
def install() -> None:
    """Called when a model is first built or unpickled, so that an import alone changes nothing."""
    for path, function in _PATCHES:
        wrap(f"botorch.{path}", function)
    DrawMatheronPaths.register(Surrogate)(_draw)


def _members(model: Any) -> list[Any]:
    """The models in a list, however deeply it is nested; or else the model itself."""
    if isinstance(model, ModelList):
        return [each for member in model.models for each in _members(member)]
    return [model]


def _is_ours(model: Any) -> bool:
    """Whether it is one of this package's models, or a list that has one."""
    return any(isinstance(each, Surrogate) for each in _members(model))


def _may_fail(model: Any) -> bool:
    return any(_is_ours(each) and each._config.policy.name == "failure" for each in _members(model))


def wrap(path: str, function: Callable[..., Any]) -> None:
    """Replace a method by a function that gets it as a first argument."""
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path)

    def inherited(self: Any, *args: Any, **kwargs: Any) -> Any:
        # By `super`, so that a user's mixin keeps its place in the method order.
        return getattr(super(owner, self), name)(*args, **kwargs)

    # After a reload of this package, the method is already wrapped.
    stock = getattr(stock := vars(owner).get(name, inherited), "_stock_method", stock)

    @functools.wraps(getattr(owner, name))
    def method(*args: Any, **kwargs: Any) -> Any:
        return function(stock, *args, **kwargs)

    vars(method)["_stock_method"] = stock
    setattr(owner, name, method)


def as_list_of_gps(stock: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """For a host that lists these models in a ``ModelList``, whose posterior few functions take."""
    model = stock(*args, **kwargs)
    is_listed = type(model) is ModelList and all(isinstance(m, Surrogate) for m in model.models)
    return ModelListGP(*model.models) if is_listed else model


def _patch(*paths: str) -> Callable[[Callable[..., Any]], None]:
    return lambda function: _PATCHES.extend((path, function) for path in paths)


@_patch("models.ModelListGP.posterior")
def _posterior(
    stock: Callable[..., Posterior],
    self: ModelListGP,
    X: Tensor,
    output_indices: list[int] | None = None,
    observation_noise: bool | Tensor = False,
    posterior_transform: Any = None,
) -> Posterior:
    """``ModelListGP`` joins its models' Gaussians, which would lose each one's mixture."""
    if not _is_ours(self) or not all(map(_can_join, self.models)):
        return stock(self, X, output_indices, observation_noise, posterior_transform)
    models: list[Any] = list(self.models)
    everyone = [(model, j) for model in models for j in range(model.num_outputs)]
    chosen = list(range(len(everyone)) if output_indices is None else output_indices)
    outcomes: list[tuple[Any, int]] = [everyone[index] for index in chosen]
    noises = Layout(torch.Size(), len(everyone)).split_noise(observation_noise, chosen)
    fits: list[Any] = [_fit_of(model, j) for model, j in outcomes]
    if _fail_together(fits):
        points = outcomes[0][0]._points(X, takes_gaps=True)
        return transformed(joint_posterior(fits, points, noises), posterior_transform, X)
    parts = [
        (model.posterior(X, _output_indices(model, j), observation_noise=noise))
        for (model, j), noise in zip(outcomes, noises, strict=True)
    ]
    if not all(_fits_beside(part, parts[0]) for part in parts):
        return stock(self, X, output_indices, observation_noise, posterior_transform)
    whole = parts[0] if len(parts) == 1 else Outcomes(parts, _leaders(fits))
    return transformed(whole, posterior_transform, X)


def _output_indices(model: Any, outcome: int) -> list[Any] | None:
    """A list numbers its members' outputs, whereas a member takes the value of a task."""
    if isinstance(model, Surrogate) and (tasks := model._config.tasks) and len(tasks.outputs) > 1:
        return [tasks.labels[tasks.outputs[outcome]]]
    return [outcome] if model.num_outputs > 1 else None


def _fit_of(model: Any, outcome: int) -> OutcomeFit | None:
    """None for another kind of model, for a batch of data sets, and for a task."""
    is_fit = isinstance(model, Surrogate) and len(model._joint.fits) == model.num_outputs
    return model._fitted().outcome(outcome) if is_fit else None


def _leaders(fits: list[Any]) -> list[int]:
    """`leaders`, among outcomes that need not all have a fit."""
    ours = [i for i, fit in enumerate(fits) if fit is not None]
    found = dict(zip(ours, leaders([fits[i] for i in ours]), strict=True))
    return [ours[found[i]] if i in found else i for i in range(len(fits))]


def _can_join(model: Any) -> bool:
    """Under a nonlinear transform, BoTorch gives a list of posteriors, which loses nothing."""
    if hasattr(model, "outcome_transform") and not model.outcome_transform._is_linear:
        return False
    if isinstance(model, Surrogate):
        return not model._config.layout.batch_shape or model.num_outputs == 1
    return not isinstance(model, ModelList) and model.num_outputs == 1 and not is_ensemble(model)


def _fits_beside(part: Posterior, first: Posterior) -> bool:
    shape = part._extended_shape()
    takes_whole_rows = part.base_sample_shape.numel() % max(shape.numel(), 1) == 0
    return (
        isinstance(part, GPyTorchPosterior)
        and takes_whole_rows
        and (shape, part.dtype) == (first._extended_shape(), first.dtype)
    )


def _fail_together(fits: list[Any]) -> bool:
    """Whether they are outcomes of the same runs, some of which may have failed."""
    return (
        all(fits)
        and any(fit.config.policy.name == "failure" for fit in fits)
        and all(torch.equal(fit.X, fits[0].X) for fit in fits)
        and len({fit.fantasies and fit.fantasies.Y.shape[:-2] for fit in fits}) == 1
    )


@_patch("models.ModelListGP.condition_on_observations")
def _condition_each(
    stock: Callable[..., ModelListGP], self: Any, X: list[Tensor], Y: Tensor, **kwargs: Any
) -> ModelListGP:
    """``ModelListGP`` gives transformed outcomes a batch dimension, and so makes them fantasies."""
    noise = kwargs.pop("noise", None)
    if not _is_ours(self) or not len(X) == Y.shape[-1] == self.num_outputs:
        return stock(self, X, Y, **kwargs, **({} if noise is None else {"noise": noise}))
    models: list[Any] = []
    start = 0
    for model in self.models:
        own, start = slice(start, start + model.num_outputs), start + model.num_outputs
        given = {} if noise is None else {"noise": noise[..., own]}
        if not isinstance(model, Surrogate):
            models += stock(ModelListGP(model), X[own], Y[..., own], **kwargs, **given).models
            continue
        if not all(torch.equal(x, X[own][0]) for x in X[own]):
            raise ValueError("The outcomes of one model must be observed at the same points.")
        if given and hasattr(model, "outcome_transform"):
            given["noise"] = model.outcome_transform(Y[..., own], given["noise"], X=X[own][0])[1]
        models.append(model.condition_on_observations(X[own][0], Y[..., own], **given))
    return type(self)(*models)


# Each class passes its own default on to the next, so only the outermost sees what the user gave.
@_patch(
    "acquisition.max_value_entropy_search.MaxValueBase.__init__",
    "acquisition.qMaxValueEntropy.__init__",
    "acquisition.qLowerBoundMaxValueEntropy.__init__",
    "acquisition.qMultiFidelityMaxValueEntropy.__init__",
    "acquisition.qMultiFidelityLowerBoundMaxValueEntropy.__init__",
)
def _draw_maxima_jointly(stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """The Gumbel fit reads two moments, and takes the width of a cliff for a chance of a peak."""
    call = inspect.signature(stock).bind(*args, **kwargs)
    given = call.arguments
    if _is_ours(given["model"]):
        given.setdefault("use_gumbel", False)
    stock(*call.args, **call.kwargs)


@_patch("acquisition.max_value_entropy_search._sample_max_value_Thompson")
def _draw_among_contenders(
    stock: Callable[..., Tensor], model: Any, candidate_set: Tensor, **options: Any
) -> Tensor:
    """Of too many candidates for a joint draw, keep those whose own draws come highest."""
    if _is_ours(model) and candidate_set.dim() == 2 and len(candidate_set) > _MOST_CANDIDATES:
        transform, sign = options["posterior_transform"], 1 if options["maximize"] else -1
        blocks = candidate_set.unsqueeze(1).split(_MOST_CANDIDATES)
        laws = (model.posterior(X, posterior_transform=transform) for X in blocks)
        tops = [(sign * law.rsample(torch.Size([64]))).flatten(2).amax((0, 2)) for law in laws]
        candidate_set = candidate_set[torch.cat(tops).topk(_MOST_CANDIDATES // 2).indices]
    return stock(model, candidate_set, **options)


@_patch(
    "acquisition.qMaxValueEntropy._compute_information_gain",
    "acquisition.qLowerBoundMaxValueEntropy._compute_information_gain",
)
def _inform_by_two_moments(stock: Callable[..., Tensor], self: Any, **given: Any) -> Tensor:
    """MES scores the samples by the Gaussian's density, so they must be that Gaussian's.

    In a batch, GIBBON also sets ``model(X)`` against ``posterior(X)``, whose units differ.
    """
    if not _is_ours(model := self.model):
        return stock(self, **given)

    def posterior(*args: Any, **options: Any) -> GPyTorchPosterior:
        return GPyTorchPosterior(Outcomes([model.posterior(*args, **options)]).distribution)

    view = _View(lambda points: posterior(points).distribution, posterior=posterior)
    return stock(_with(self, model=view), **given)


@_patch("acquisition.ProximalAcquisitionFunction.forward")
def _measure_from_the_last_row(stock: Callable[..., Tensor], self: Any, X: Tensor) -> Tensor:
    """The proximal wrapper expects transformed ``train_inputs``, and one of BoTorch's models."""
    model = _members(self.acq_func.model)[0]
    if not isinstance(model, Surrogate):
        return stock(self, X)
    last = model.train_inputs[0].flatten(0, -2)[-1:]
    transform = getattr(model, "input_transform", None)
    last = last if transform is None else transform.preprocess_transform(last)
    seen = SimpleNamespace(train_inputs=(last,), input_transform=transform)
    return stock(_with(self, acq_func=_View(self.acq_func, model=seen)), X)


@_patch(
    "acquisition.qLogNoisyExpectedImprovement._get_samples_and_objectives",
    "acquisition.qNoisyExpectedImprovement._get_samples_and_objectives",
)
def _split_by_shares(stock: Callable[..., Any], self: Any, X: Tensor) -> tuple[Tensor, Tensor]:
    """Without a cached root, qNEI forgets that an input transform may make many points of each.

    It also draws its baseline anew for every batch, which takes most of the sampling's time.
    """
    if self._cache_root or not _is_ours(self.model):
        return stock(self, X)
    everyone = torch.cat([match_batch_shape(self.X_baseline, X), X], -2)
    posterior = self.model.posterior(everyone, posterior_transform=self.posterior_transform)
    baseline = self.X_baseline
    is_constant = baseline.dim() == 2 and not baseline.requires_grad
    is_shared = is_constant and isinstance(posterior, JumpPosterior) and not self.model.batch_shape
    if is_shared:
        posterior._num_shared = len(baseline) * posterior._shape[-1] // everyone.shape[-2]
    samples = self.get_posterior_samples(posterior)
    values = self.objective(samples, X=everyone)
    dim, total = values.dim() - 1, everyone.shape[-2]
    # Where the batches share their base samples, one batch's baseline serves for all.
    base, rank = getattr(self.sampler, "base_samples", None), len(self.sample_shape)
    is_collapsed = base is not None and base.shape[rank:-1].numel() == 1
    first_batch = (slice(None),) * rank + (slice(1),) * (X.dim() - 2) * is_collapsed

    def split(both: Tensor) -> tuple[Tensor, Tensor]:
        old, new = both.tensor_split([both.shape[dim] * (total - X.shape[-2]) // total], dim)
        # The baseline is drawn first, so its draws do not depend on X.
        return old.detach()[first_batch] if is_shared else old, new

    (self.baseline_samples, samples), (self.baseline_obj, values) = split(samples), split(values)
    return samples, values


class _View(SimpleNamespace):
    """Stands in for a module: a function, with some attributes."""

    def __init__(self, call: Callable[[Tensor], Any], **attributes: Any) -> None:
        super().__init__(call=call, **attributes)

    def __call__(self, X: Tensor) -> Any:
        return self.call(X)


def _with(module: torch.nn.Module, **attributes: Any) -> Any:
    """A shallow copy that has these attributes instead."""
    changed = copy.copy(module)
    vars(changed).update(attributes)
    return changed


@_patch(
    "acquisition.logei.LogImprovementMCAcquisitionFunction.forward",
    "acquisition.multi_objective.logei.qLogExpectedHypervolumeImprovement.forward",
    "acquisition.multi_objective.logei.qLogNoisyExpectedHypervolumeImprovement.forward",
)
def _charge_for_risk(stock: Callable[..., Tensor], self: Any, X: Tensor) -> Tensor:
    """Keep the spare points of a batch out of the failing region.

    A batch is worth as much as its best point, so a point that adds nothing has no gradient, and
    would stay wherever the optimiser drew it. No posterior can say that its failure costs a run.
    """
    value = stock(self, X)
    if X.dim() < 2 or (X.shape[-2] == 1 and not _has_pending(self)):
        return value
    models = _members(self.model)
    # A mean, as an input transform may make many points of each.
    log_weights = [model.log_success_weight(X).mean(-1) for model in models if _may_fail(model)]
    charge = _CHARGE * X.shape[-2]
    return value + charge * torch.stack(log_weights).amin(0) if log_weights else value


def _has_pending(acquisition: Any) -> bool:
    """The noisy improvements move their pending points into the baseline."""
    baseline = getattr(acquisition, "X_baseline", None)
    observed: Any = getattr(acquisition, "_X_baseline", baseline)
    has_grown = baseline is not None and baseline.shape != observed.shape
    return has_grown or getattr(acquisition, "X_pending", None) is not None


def _draw(
    model: Surrogate, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> JumpPaths | CurvePaths:
    """Answers ``draw_matheron_paths``."""
    if (prior_sampler, update_strategy) != (draw_kernel_feature_paths, gaussian_update):
        warnings.warn(
            f"{type(model).__name__} draws a path for each side and each boundary itself, so "
            "prior_sampler and update_strategy can have no effect.",
            stacklevel=4,
        )
    return (CurvePaths if model._fitted().curves else JumpPaths)(
        model._fitted(), torch.Size(sample_shape)
    )
