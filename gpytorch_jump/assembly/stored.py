"""What a model holds, and how that is built, cached, copied, moved and loaded."""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import AppendFeatures, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.nn import ModuleList

from .. import saving
from ..data import batches, tables
from ..data.dataset import Dataset
from ..data.layout import Layout
from ..data.levels import Levels
from ..data.nan_policy import NanPolicy, Rows
from ..data.observations import Observations
from ..data.transforms import Transforms
from ..inference import ENGINES
from ..inference.engine import Engine
from ..inference.failures.shown import ShownFailures, UnknownResponse
from ..inference.parts import Parts
from ..inference.predictor import Predictor
from ..local import assign, fixed_noise
from ..prediction.unseen import Census
from . import fitting
from .forecast import Forecast
from .members import Members
from .recipe import Recipe
from .runs import Runs


class StoredModel(GPyTorchModel, gpytorch.models.GP):
    """For one outcome of one data set: the rows, the transforms, the parts and the fitted state.

    For more, it holds such a model for each as ``members``, and their parts' values as batches.
    """

    # Models that were pickled before these existed fall back on the class's.
    _policy, _levels, _layout = NanPolicy(), Levels(), Layout(torch.Size(), 1)
    _is_member = False
    # Failed runs are among these rows, with a NaN response.
    _X: Tensor
    _Y: Tensor
    _Yvar: Tensor | None
    # A model with members has no state of its own, and a transform exists only when it is used.
    state: saving.FittedState
    input_transform: InputTransform
    outcome_transform: OutcomeTransform

    def __init__(self, rows: Rows, recipe: Recipe, member_class: type) -> None:
        super().__init__()
        X, Y, Yvar = rows
        self._layout = layout = Layout(X.shape[:-2], Y.shape[-1])
        self._columns, self._levels, self._policy = recipe.columns, recipe.levels, recipe.policy
        self._options, self._has_own_sides = recipe.options, recipe.given.has_own_sides
        self._is_member, self.progress = recipe.is_member, recipe.progress
        # A batch of fantasies, in the transforms' space but for the inputs.
        self._observed: Observations | None = None
        # What follows from the data and the fit, and is worked out on first use.
        self._derived: dict[str, Any] = {}
        self.register_load_state_dict_post_hook(_after_loading)
        if not layout.shape:
            modules, Yvar = recipe.modules(rows)
            # BoTorch asks whether a model has a transform, so these exist only when used.
            self._modules.update(modules)
            self._store_data(X, Y, Yvar)
            return
        modules, recipes = recipe.divided(rows, layout)
        self._modules.update(modules)
        self.members = ModuleList(object.__new__(member_class) for _ in recipes)
        for member, own, each in zip(self._all, layout.split_rows(rows), recipes, strict=True):
            StoredModel.__init__(member, own, each, member_class)
        self._gather()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for transform in self._transforms.named().values():
            transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch swaps the stored inputs on ``eval()``. Here they stay in the user's units."""

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load a fit into a model built with the same options, or refuse it and change nothing."""
        if not keep_transforms:
            raise ValueError("keep_transforms=False is not supported: a fit needs its transforms.")
        state_dict = saving.upgraded(state_dict, self, "")
        if strict and (unknown := sorted(state_dict.keys() - self.state_dict().keys())):
            raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        saving.upgrade_in_place(state_dict, self, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        before = self._buffers.get("_X")
        super()._apply(fn, recurse)
        if self._buffers.get("_X") is not before:
            self._derived = {}
            self._observed = self._observed and self._observed.map(lambda part, _: fn(part))
        return self

    def __getstate__(self) -> dict[str, Any]:
        observed = self._observed and self._observed.map(lambda part, _: part.detach())
        hooks = self._load_state_dict_post_hooks.items()
        others = OrderedDict(pair for pair in hooks if pair[1] is not _after_loading)
        changes: dict[str, Any] = {"_derived": {}, "_observed": observed}
        return vars(self) | changes | {"_load_state_dict_post_hooks": others}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self.register_load_state_dict_post_hook(_after_loading)
        saving.upgrade_unpickled(self)

    def _copy(self, keeps_fits: bool = False) -> Self:
        """An independent model that shares the data, which is never changed in place."""
        model = copy.deepcopy(self, {id(part): part for part in (self._X, self._Y, self._Yvar)})
        model._derived = dict(self._derived) if keeps_fits else {}
        return model

    def _with_members(self, members: list[Self], outcomes: list[int] | None = None) -> Self:
        """A copy with these members instead, which may be of only some outcomes."""
        model = copy.deepcopy(self, {id(self.members): ModuleList(members)})
        if outcomes is not None:
            model._layout = Layout(self._layout.batch_shape, len(outcomes))
            for name in _learned(Parts.of(self)):
                delattr(model, name)
            if (transform := self._transforms.outcome) is not None:
                model.outcome_transform = batches.subset(transform, outcomes, self.num_outputs)
        model._gather()
        return model

    def _alone(self) -> Self:
        """A member's copy, made into the model that its own data would give."""
        derived, self._is_member = self._derived, False
        self._store_data(self._X, self._Y, self._Yvar)
        self._derived = derived
        return self

    @property
    def _all(self) -> list[Self]:
        """The members, or else the model itself."""
        return list(self.members) if self._layout.shape else [self]  # type: ignore[arg-type]

    def _members(self, is_fitting: bool = False) -> Members | None:
        """The members, with whatever a user has since done to the batched parts; or None."""
        if not self._layout.shape:
            return None
        parts = Parts.of(self)
        if is_fitting or self._derived.get("gathered") != parts.values():
            for member, (index, _) in zip(self._all, self._layout.stacked.members, strict=True):
                for name, part in _learned(parts).items():
                    setattr(member, name, batches.member_part(part, index))
            self._derived["gathered"] = parts.values()
        for member in self._all:
            member.progress = self.progress
        return Members(self._layout, self._all)

    def _gather(self) -> None:
        for name, part in _learned(Parts.of(self._all[0])).items():
            if name not in self._modules:
                setattr(self, name, batches.batched(part, self._layout.shape, name))
            batches.gather(getattr(self, name), [getattr(member, name) for member in self._all])
        if self._all[0]._Yvar is not None:
            noises: list[Any] = [member._runs.noise for member in self._all]
            self._show_noise(self._layout.stacked.join_values(noises))
        self._derived["gathered"] = Parts.of(self).values()

    def _show_noise(self, noise: Tensor) -> None:
        # An mll and a list of models hold on to the likelihood that they were built with.
        if isinstance(likelihood := self._modules.get("likelihood"), FixedNoiseGaussianLikelihood):
            likelihood.noise_covar.noise = noise
        else:
            self.likelihood = fixed_noise(noise)

    def _store_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        kept = self._policy.kept(X, Y, Yvar)
        rows = (X, Y, Yvar) if self._is_member else kept
        for name, value in zip(("_X", "_Y", "_Yvar"), rows, strict=True):
            self.register_buffer(name, value, persistent=False)
        self._derived = {}
        if Yvar is not None and (noise := self._runs.successes.noise) is not None:
            self._show_noise(noise)

    def _replace_data(self, rows: Rows) -> None:
        """Keep what `fit` learned, unless it had no success to learn from."""
        needs_fit = self.state.is_fitted and not self._runs.has_succeeded
        self._store_data(*rows)
        if needs_fit:
            self._take(self._learn())

    def _learn(self) -> fitting.Fit | None:
        runs, choices = self._runs, (self._options, self._has_own_sides, self.progress)
        runs.require_unbatched("fit")
        if not runs.has_succeeded:
            return None
        return fitting.learn(runs, Parts.of(self), self._given(is_fitting=True), *choices)

    def _given(self, is_fitting: bool) -> fitting.Given:
        if not hasattr(self.state, "given"):
            return None
        return self.state.given.current(Parts.of(self), is_fitting)

    @torch.inference_mode(False)
    def _take(self, fit: fitting.Fit | None) -> None:
        if fit is None:
            self.state.store(self.state.units, self.state.pooled, is_fitted=True)
            return
        engine, setting = fit.engine, fit.engine.setting
        self.state.store(setting.units, engine.pooled, is_fitted=True)
        if (
            self._Yvar is None
            and not self._has_own_sides
            and self.likelihood.raw_noise.requires_grad
        ):
            typical = setting.units.y_scale**2 * float(engine.pooled["noise"])
            assign(setting.parts.likelihood.noise_covar, "noise", typical)
        Parts.of(self).take_values(setting.parts)
        if setting.given is not None:
            self.state.given.record(setting.given, Parts.of(self))
        self._modules.update(fit.changed)
        self._derived = {"engine": (engine, Parts.of(self).values())}

    @property
    def _transforms(self) -> Transforms:
        return Transforms.among(self._modules)

    @property
    def _runs(self) -> Runs:
        return Runs(self._X, self._Y, self._Yvar, self._transforms, self._policy, self._observed)

    @torch.inference_mode(False)
    def _engine(self) -> Engine:
        parts = Parts.of(self)
        values = parts.values()
        if self._derived.get("engine", (None, None))[1] != values:
            runs, kind = self._runs, ENGINES[self._options.inference]
            # Loading writes into the state, and a sample path may still hold this engine.
            units = copy.deepcopy(self.state.units)
            choices = self._given(is_fitting=False), self._options, self._has_own_sides
            setting = fitting.setting_for(runs, parts, *choices, units)
            data = Dataset.sorted(units.scale(runs.successes))
            self._derived["engine"] = kind(data, self._options, setting, self.state.pooled), values
        return self._derived["engine"][0]

    def _failures(self) -> ShownFailures | None:
        if self._policy.name == "failure" and "failures" not in self._derived:
            inputs = self._transforms.training_indicators(self._X)
            self._derived["failures"] = ShownFailures(inputs, self._Y[:, 0], self._policy)
        return self._derived.get("failures")

    def _forecast(self) -> Forecast:
        self._require_fitted()
        runs = self._runs
        if runs.transforms.categories is not None and "census" not in self._derived:
            y = runs.transforms.outcomes(runs.X, runs.Y, None)[0][:, 0]
            self._derived["census"] = Census(runs.transforms.categories, runs.X, y)
        rest = self._failures(), self._derived.get("census"), self.progress
        if not runs.has_succeeded:
            return Forecast(runs, UnknownResponse(), *rest)
        engine = self._engine()
        predictor = Predictor(engine, engine.setting.units, runs.embedded_fantasies)
        return Forecast(runs, predictor, *rest)

    def _forecasts(self) -> list[Forecast]:
        self._members()
        return [member._forecast() for member in self._all]

    def _fitted_predictor(self, use: str) -> Predictor:
        return self._forecast().surface(use)

    def _require_fitted(self) -> None:
        if not self._all[0].state.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )

    def _require_unbatched(self, method: str) -> None:
        if self._layout.shape:
            raise NotImplementedError(
                f"{method} needs one outcome of one data set. Pick an outcome with "
                "subset_output([j]), or build a model on that data set."
            )
        self._runs.require_unbatched(method)

    def _points(self, X: Any, name: str = "X", is_training: bool = False) -> Tensor:
        """Checked points in the user's units. Test points lack what ``AppendFeatures`` appends."""
        like, transform = self._all[0]._X, self._transforms.input
        links = () if is_training or transform is None else transform.modules()
        appends = any(isinstance(t, AppendFeatures) and not t.transform_on_train for t in links)
        code = partial(self._levels.coded, dim=like.shape[-1])
        points = tables.query_points(X, like.shape[-1], self._columns, name, code, appends)
        if (categories := self._all[0]._transforms.categories) is not None and not is_training:
            self._levels.warn_of(categories.strangers(points), name, isinstance(X, Tensor))
        return points.to(like.device)


def _learned(parts: Parts) -> dict[str, Any]:
    """The parts whose values a model with members shows as batches."""
    return {
        name: part
        for name, part in parts.named().items()
        if name != "boundary" and not isinstance(part, FixedNoiseGaussianLikelihood)
    }


def _after_loading(model: StoredModel, _: Any) -> None:
    """Known noise is shown in the units of the outcome transform, which has just been loaded."""
    model.eval()
    if model._layout.shape:
        model._gather()
    else:
        model._store_data(model._X, model._Y, model._Yvar)
