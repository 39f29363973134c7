"""The model class behind `JumpGP` and `LocalGP`."""

import copy
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import AppendFeatures, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import ModuleList

from ..data.batches import subset_transform
from ..data.checks import check_count, check_finite
from ..data.columns import TimeAxis
from ..data.encoding import LevelCounts
from ..data.points import Observations
from ..data.tables import as_tensor, by_name, check_same_index, query_points
from ..data.training_data import (
    Rows,
    TrainingData,
    checked_observations,
    is_fantasy,
    joined_rows,
    successes,
    transformed_outcomes,
)
from ..data.transforms import Transforms
from ..failures.probability import Feasibility
from ..inference.engine import Engine
from ..inference.modules import Modules
from ..local import assign
from ..migrations import upgrade_state_dict, upgrade_unpickled
from ..posteriors.composed import transformed
from ..posteriors.prediction import Prediction
from ..saving import FittedState
from .batched import BoundaryBatch, SubModels, learned, show_noise
from .config import ModuleFactory, fitted_for_display
from .fitting import Fit, Tensors, check_request, learn, restore_engine
from .predictor import Predictor


class Surrogate(GPyTorchModel, gpytorch.models.GP, FantasizeMixin):
    """A BoTorch model that has a `Config`, `TrainingData` and, once it is fitted, a `Predictor`.

    With several outcomes or data sets, it has a sub-model for each, and shows their modules' values
    as batches. Values pass through three spaces: the user's, the transforms', and the engine's.
    """

    # qLogNEI's cached Cholesky factor assumes a Gaussian posterior.
    _supports_cache_root = False

    # Failed runs are among these rows, with a NaN response.
    _X: Tensor
    _Y: Tensor
    _Yvar: Tensor | None
    # A model with sub-models has no state of its own, and a transform exists only when it is used.
    state: FittedState
    input_transform: InputTransform
    outcome_transform: OutcomeTransform

    def __init__(self, rows: Rows, factory: ModuleFactory, progress: bool, kind: type) -> None:
        """``kind`` is the class of any sub-models."""
        if not isinstance(progress, bool):
            raise TypeError(f"progress must be True or False, got {progress!r}.")
        super().__init__()
        self._config, self.progress, layout = factory.config, progress, factory.config.layout
        # A batch of fantasies, in the transforms' space but for the inputs.
        self._observed: Observations | None = None
        # What follows from the data and the fit, and is worked out on first use.
        self._derived: dict[str, Any] = {}
        self.register_load_state_dict_post_hook(_after_loading)
        if not layout.shape:
            modules, Yvar = factory.single(rows)
            self._modules.update(modules)
            self._store_data(*rows[:2], Yvar)
            return
        modules, factories = factory.batched(rows)
        self._modules.update(modules)
        # The saved format has this name.
        self.members = ModuleList(object.__new__(kind) for _ in factories)
        for model, own, each in zip(self._singles, layout.split_rows(rows), factories, strict=True):
            Surrogate.__init__(model, own, each, progress, kind)
        self._gather()

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """How Ax builds a model. Each model gets its own copy of the modules, as it fits them."""
        if "categorical_features" in options:
            options.setdefault("cat_dims", options.pop("categorical_features"))
        return super().construct_inputs(training_data) | copy.deepcopy(options)

    @torch.inference_mode(False)
    def fit(self) -> Self:
        """Learn what the local models share.

        The local models themselves are fitted, and cached, where predictions need them.

        Returns:
            The model, in eval mode.
        """
        sub_models = self._sub_models(is_fitting=True)
        fits = [model._learn() for model in self._singles]
        # The model changes only from here on, so an interrupt leaves it as it was.
        for model, fit in zip(self._singles, fits, strict=True):
            model._take(fit)
        if sub_models:
            self._gather()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **settings: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: the same as `fit`."""
        check_request(mll, settings, type(self).__name__)
        self.fit()
        return mll.eval()

    def predict(
        self, X: Any, observation_noise: bool | Tensor = False, *, n_jobs: int | None = None
    ) -> Prediction:
        """The predictive mixture at each point.

        Args:
            X: ``q x d``, or with leading batch dimensions. Results are differentiable in it.
            observation_noise: Whether to predict a noisy observation rather than the function; or
                variances to add, in the outcome transform's units if there is one.
            n_jobs: The number of joblib workers. By default, that of ``joblib.parallel_config``, or
                else one.

        Returns:
            A `Prediction`, with a column for each outcome if there are several.

        Example:
            >>> from gpytorch_jump import JumpGP
            >>> x = torch.linspace(0, 1, 20)
            >>> JumpGP(x, x + 10 * (x > 0.5)).fit().predict([0.2, 0.8]).quantile([0.05, 0.95]).shape
            torch.Size([2, 2])
        """
        if n_jobs is not None:
            check_count(n_jobs, "n_jobs", -(2**16), 2**16)
        X = self._points(X)
        observation_noise = by_name(
            observation_noise, self._config.outcome_names, "observation_noise"
        )
        return (self._sub_models() or self._predictor()).predict(X, observation_noise, n_jobs)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior, for BoTorch. Its samples follow the mixture.

        With ``nan_policy="failure"``, a sample is a success with the chance that
        `log_success_weight` gives, and else reads ``failure_value``.

        Args:
            X: ``batch x q x d`` points. The posterior is differentiable in them.
            output_indices: The outcomes to give; by default all.
            observation_noise: Whether to add the noise; or variances to add, ``batch x q x m``, in
                the units that the outcome transform gives, if there is one.
            posterior_transform: Applied last.

        Returns:
            A ``GPyTorchPosterior``; under a nonlinear outcome transform, a
            ``TransformedPosterior``.
        """
        outcomes = list(range(self.num_outputs))
        # Along with a noise tensor, ModelList passes the outcomes' places in the whole list.
        is_whole = isinstance(observation_noise, Tensor) and output_indices == [
            max(output_indices or [0]) - j for j in reversed(outcomes)
        ]
        if output_indices is not None and not is_whole:
            outcomes = self._config.layout.checked_outcomes(output_indices)
        X = self._points(X)
        if sub_models := self._sub_models():
            posterior = sub_models.posterior(X, outcomes, observation_noise)
            return transformed(posterior, posterior_transform, X)
        return self._predictor().posterior(X, observation_noise, posterior_transform)

    def log_success_weight(self, X: Any) -> Tensor:
        """The log feasibility weight: the chance of success that `posterior` shows.

        It is lowered by ``acceptable_risk``, and leaves out failures that happen anywhere. Add it
        to a log acquisition function that is built on `predict`.

        Args:
            X: ``q x d`` points, or with leading batch dimensions.

        Returns:
            A value for each point, which is zero if nothing has failed.
        """
        return (self._sub_models() or self._predictor()).log_success_weight(self._points(X))

    def leave_one_out(
        self, observation_noise: bool = True, *, n_jobs: int | None = None
    ) -> Prediction:
        """Predict each training row from the other rows.

        With ``inference="bayes"``, rows with equal inputs are left out together, and the
        hyperparameters and the other rows' sides stay as they were fitted.

        Args:
            observation_noise: Whether to predict the observation, rather than the function.
            n_jobs: As in `predict`.

        Returns:
            A `Prediction`, to compare with ``train_Y``.
        """
        return (self._sub_models() or self._predictor()).leave_one_out(observation_noise, n_jobs)

    def local_model(self, x: Any) -> ExactGP:
        """The likeliest local ``ExactGP`` at one point.

        It works in the units of the data, or in those that the transforms give, if there are any,
        and takes a category as one column. With ``inference="bayes"`` each side has its own noise,
        so the likelihood holds a fixed variance for each training point. A side whose responses are
        warped is linearised about its posterior mean: its targets are then working responses, which
        differ from the observed ones in the second order.

        Args:
            x: A single point.

        Returns:
            A GP in eval mode and float64, whose prediction at x is the first component of
            `predict`'s.
        """
        self._require_unbatched("local_model")
        return self._predictor().local_model(self._points(x, "x"))

    def __call__(self, X: Any) -> MultivariateNormal:
        """As for an ``ExactGP`` in eval mode: two moments, from and in the transforms' units."""
        if self.training:
            self.forward()
        X = as_tensor(X, "X") if hasattr(self, "input_transform") else self._points(X)
        check_finite(X, "X")
        sub_models = self._sub_models()
        if sub_models:
            return sub_models.latent(X, self._transforms.input)
        return self._predictor().latent(X).distribution

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} has no global GP, and so no prior to call. Use fit() or "
            "fit_gpytorch_mll to train it, and leave_one_out() to cross-validate."
        )

    def subset_output(self, idcs: list[int]) -> Self:
        """Pick some of the outcomes.

        Args:
            idcs: Their indices.

        Returns:
            A model of these outcomes alone, which needs no new fit.
        """
        outcomes, sub_models = self._config.layout.checked_outcomes(idcs), self._sub_models()
        if sub_models is None or outcomes == list(range(self.num_outputs)):
            return self
        chosen = sub_models.of_outcomes(outcomes)
        if len(chosen) > 1:
            return self._with_sub_models(chosen, outcomes)
        return chosen[0]._alone()

    @property
    def num_outputs(self) -> int:
        return self._config.layout.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        observed = self._singles[0]._observed
        return (
            observed.y.shape[:-1] if observed else torch.Size()
        ) + self._config.layout.batch_shape

    @property
    def input_names(self) -> tuple[Hashable, ...] | None:
        """The training frame's column labels; None if ``train_X`` was no frame."""
        return self._config.columns

    @property
    def input_levels(self) -> dict[int, dict[Hashable, float]]:
        """For each categorical column's position, its levels and their numbers in a tensor."""
        labels, codes = self._config.schema.labels, self._config.schema.codes
        return {i: dict(zip(labels[i], codes[i], strict=True)) for i in labels}

    @property
    def input_times(self) -> dict[int, TimeAxis]:
        """The columns of dates or durations, by position. In a tensor they are in seconds."""
        return dict(self._config.schema.times)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs, in the user's units in both train and eval mode. As in ``SingleTaskGP``,
        several outcomes make a last batch dimension, here and in `train_targets`.
        """
        return ((self._sub_models() or self._data).inputs,)

    @property
    def train_targets(self) -> Tensor:
        """The responses, after the outcome transform; NaN for a failed run."""
        return (self._sub_models() or self._data).targets

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training data, and keep what `fit` learned.

        Args:
            inputs: In place of `train_inputs`.
            targets: In place of `train_targets`.
            strict: Whether the number of rows must stay the same.
        """
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        check_same_index(inputs, targets)
        was_waiting = self._is_waiting
        X = None if inputs is None else self._points(inputs, "inputs", is_training=True)
        if sub_models := self._sub_models():
            for model, rows in zip(
                self._singles, sub_models.replaced(X, targets, strict), strict=True
            ):
                model._replace_data(rows)
            self._follow_first_success(was_waiting)
            self._gather()
        else:
            self._replace_data(self._data.replaced(X, targets, strict))

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """Add observations, and keep what `fit` learned.

        Plain observations join the training data. Batched ones, or those that need gradients, as
        in ``fantasize``, update the fitted local models by Bayes' rule instead.

        Args:
            X: ``batch x p x d``.
            Y: ``fantasies x batch x p x m``.
            noise: Their variances, in the units that the outcome transform gives, if there is one.
                Needed if, and only if, the model has ``train_Yvar``.

        Returns:
            A new model. This one stays as it was.
        """
        check_same_index(X, Y, noise)
        X, names = self._points(X, is_training=True), self._config.outcome_names
        Y, noise = by_name(Y, names, "Y"), by_name(noise, names, "noise")
        if sub_models := self._sub_models():
            return self._with_sub_models(sub_models.conditioned(X, Y, noise))
        return self.get_fantasy_model(X, *transformed_outcomes(X, Y, noise, self._transforms))

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of `condition_on_observations`: targets as in `train_targets`."""
        self._require_fitted()
        X = self._points(inputs, is_training=True)
        if sub_models := self._sub_models():
            return self._with_sub_models(sub_models.fantasized(X, targets, noise))
        data = self._data
        new = checked_observations(X, targets, noise, data.Yvar is not None, data.policy.allows_nan)
        if not (self._observed or is_fantasy(new)):
            rows = joined_rows(data.X, data.Y, data.Yvar, new, data.transforms)
            model = self._copy()
            model._replace_data(data.checked(rows, "X"))
            return model
        if targets.isnan().any():
            data.require_unbatched("Conditioning on a NaN")
        self._predictor().fitted_engine("A fantasy")
        model = self._copy(keeps_fits=True)
        model._observed = new if self._observed is None else self._observed.extended(new)
        return model

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for transform in self._transforms.named().values():
            transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch swaps the stored inputs on ``eval()``. Here they stay in the user's units."""

    # Saving, copying and moving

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
        upgrade_state_dict(state_dict := dict(state_dict), self, "")
        if strict and (unknown := sorted(state_dict.keys() - self.state_dict().keys())):
            raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        upgrade_state_dict(state_dict, self, prefix)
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
        upgrade_unpickled(self)

    def _copy(self, keeps_fits: bool = False) -> Self:
        """An independent model that shares the data, which is never changed in place."""
        model = copy.deepcopy(self, {id(part): part for part in (self._X, self._Y, self._Yvar)})
        model._derived = dict(self._derived) if keeps_fits else {}
        return model

    # Sub-models

    @property
    def _singles(self) -> list[Self]:
        """The sub-models, or else the model itself."""
        return list(self.members) if self._config.layout.shape else [self]  # type: ignore[arg-type]

    def _sub_models(self, is_fitting: bool = False) -> SubModels | None:
        """The sub-models, with whatever a user has since done to the batched modules; or None."""
        if not self._config.layout.shape:
            return None
        sub_models, modules = (
            SubModels(self._config.layout, self._singles, self._config.outcome_names),
            Modules.of(self),
        )
        if is_fitting or self._derived.get("gathered") != modules.values():
            sub_models.take_values(modules)
            self._derived["gathered"] = modules.values()
        for model in self._singles:
            model.progress = self.progress
        return sub_models

    def _gather(self) -> None:
        SubModels(self._config.layout, self._singles).show_values(self)
        self._derived["gathered"] = Modules.of(self).values()

    @property
    def _is_waiting(self) -> bool:
        """Whether some outcome has yet to see a run succeed."""
        return not all(model._data.has_succeeded for model in self._singles)

    def _follow_first_success(self, was_waiting: bool) -> None:
        """Sub-models learn their outcome transforms at their first success. Show those values."""
        if was_waiting and (transform := self._transforms.outcome) is not None:
            layout, m = self._config.layout, self.num_outputs
            X = replace(layout, num_outputs=1).join([model._X for model in self._singles[::m]])
            Y = layout.join([model._Y for model in self._singles])
            self._modules["outcome_transform"] = fitted_for_display(transform, X, Y)

    def __getattr__(self, name: str) -> Any:
        # The sub-models hold the boundaries, which a user's class may have no way to batch.
        if name == "boundary" and "members" in self._modules and hasattr(self.members[0], name):
            return BoundaryBatch(
                [each.boundary for each in self._singles], self._config.layout.shape
            )
        return super().__getattr__(name)

    def _with_sub_models(self, models: list[Self], outcomes: list[int] | None = None) -> Self:
        """A copy with these sub-models instead, which may be of only some outcomes."""
        model = copy.deepcopy(self, {id(self.members): ModuleList(models)})
        if outcomes is not None:
            layout = replace(self._config.layout, num_outputs=len(outcomes))
            names = self._config.outcome_names
            names = names and tuple(names[j] for j in outcomes)
            model._config = replace(self._config, layout=layout, outcome_names=names)
            for name in learned(Modules.of(self)):
                delattr(model, name)
            if (transform := self._transforms.outcome) is not None:
                model.outcome_transform = subset_transform(transform, outcomes, self.num_outputs)
        else:
            model._follow_first_success(self._is_waiting)
        model._gather()
        return model

    def _alone(self) -> Self:
        """A sub-model's copy, made into the model that its own data would give."""
        derived, self._config = self._derived, replace(self._config, is_sub_model=False)
        self._store_data(self._X, self._Y, self._Yvar)
        self._derived = derived
        return self

    # Training data, fit and predictor

    @property
    def _transforms(self) -> Transforms:
        return Transforms.among(self._modules)

    @property
    def _data(self) -> TrainingData:
        rows = self._X, self._Y, self._Yvar
        return TrainingData(*rows, self._transforms, self._config.policy, self._observed)

    def _store_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        kept = self._config.policy.kept(X, Y, Yvar)
        rows = (X, Y, Yvar) if self._config.is_sub_model else kept
        for name, value in zip(("_X", "_Y", "_Yvar"), rows, strict=True):
            self.register_buffer(name, value, persistent=False)
        self._derived = {}
        if Yvar is not None and (noise := self._data.successes.noise) is not None:
            show_noise(self, noise)

    def _replace_data(self, rows: Rows) -> None:
        """Keep what `fit` learned, unless it had no success to learn from."""
        is_first = not self._data.has_succeeded and not rows[1].isnan().all()
        if is_first:
            self._modules.update(
                self._transforms.refitted(*successes(*rows), self._config.is_sub_model)
            )
        self._store_data(*rows)
        if is_first and self.state.is_fitted:
            self._take(self._learn())

    def _given(self, is_fitting: bool) -> Tensors:
        if not hasattr(self.state, "given"):
            return None
        return self.state.given.current(Modules.of(self), is_fitting)

    def _learn(self) -> Fit | None:
        data = self._data
        data.require_unbatched("fit")
        if not data.has_succeeded:
            return None
        return learn(data, Modules.of(self), self._given(True), self._config, self.progress)

    @torch.inference_mode(False)
    def _take(self, fit: Fit | None) -> None:
        if fit is None:
            self.state.store(self.state.units, self.state.empirical_prior, is_fitted=True)
            return
        engine, spec = fit.engine, fit.engine.spec
        self.state.store(spec.units, engine.empirical_prior, is_fitted=True)
        learns_noise = self._Yvar is None and self.likelihood.raw_noise.requires_grad
        if learns_noise and not self._config.has_own_sides:
            typical = spec.units.y_scale**2 * float(engine.empirical_prior["noise"])
            assign(spec.modules.likelihood.noise_covar, "noise", typical)
        Modules.of(self).take_values(spec.modules)
        if spec.given is not None:
            self.state.given.record(spec.given, Modules.of(self))
        self._modules.update(fit.changed)
        self._derived = {"engine": (engine, Modules.of(self).values())}

    def _engine(self) -> Engine:
        """It is made again whenever a user has changed a parameter."""
        modules = Modules.of(self)
        if self._derived.get("engine", (None, None))[1] != (values := modules.values()):
            engine = restore_engine(
                self._data, modules, self._given(False), self._config, self.state
            )
            self._derived["engine"] = engine, values
        return self._derived["engine"][0]

    def _predictor(self) -> Predictor:
        self._require_fitted()
        data, derived = self._data, self._derived
        if data.policy.name == "failure" and "feasibility" not in derived:
            inputs = data.transforms.training_indicators(data.X)
            derived["feasibility"] = Feasibility(inputs, data.Y[:, 0], data.policy)
        if data.transforms.categories is not None and "counts" not in derived:
            y = data.transforms.outcomes(data.X, data.Y, None)[0][:, 0]
            derived["counts"] = LevelCounts(data.transforms.categories, data.X, y)
        engine, feasibility = (
            self._engine() if data.has_succeeded else None,
            derived.get("feasibility"),
        )
        return Predictor(data, engine, feasibility, derived.get("counts"), self.progress)

    # Checks

    def _require_fitted(self) -> None:
        if not self._singles[0].state.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )

    def _require_unbatched(self, method: str) -> None:
        if self._config.layout.shape:
            raise NotImplementedError(
                f"{method} needs one outcome of one data set. Pick an outcome with "
                "subset_output([j]), or build a model on that data set."
            )
        self._data.require_unbatched(method)

    def _points(self, X: Any, name: str = "X", is_training: bool = False) -> Tensor:
        """Checked points in the user's units. Test points lack what ``AppendFeatures`` appends."""
        first, transform, schema = self._singles[0], self._transforms.input, self._config.schema
        links = () if is_training or transform is None else transform.modules()
        appends = any(isinstance(t, AppendFeatures) and not t.transform_on_train for t in links)
        dim = first._X.shape[-1]
        points = query_points(
            X, dim, self._config.columns, name, partial(schema.coded, dim=dim), appends
        )
        if (categories := first._transforms.categories) is not None and not is_training:
            schema.warn_of(categories.unknown_levels(points), name, isinstance(X, Tensor))
        return points.to(first._X.device)


def _after_loading(model: Surrogate, _: Any) -> None:
    """Known noise is shown in the units of the outcome transform, which has just been loaded."""
    model.eval()
    if model._config.layout.shape:
        model._gather()
    else:
        model._store_data(model._X, model._Y, model._Yvar)
