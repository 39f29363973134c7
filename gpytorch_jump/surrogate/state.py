"""A model's state: its data, its fit and its sub-models, and what keeps those in step."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor
from torch.nn import ModuleList

from ..data.batches import subset_transform
from ..data.encoding import LevelCounts
from ..data.gaps import roughly_filled
from ..data.labels import RegionLabels
from ..data.points import Observations, outside_transforms
from ..data.training_data import Rows, TrainingData
from ..data.transforms import Transforms
from ..failures.probability import Feasibility
from ..inference.engine import Engine
from ..inference.modules import Modules
from ..local import assign
from ..partition.sharing import Witnesses
from ..saving import FittedState
from .batched import BoundaryBatch, SubModels, learned, show_noise
from .config import ModuleFactory, fitted_for_display
from .fitting import Fit, Tensors, learn, restore
from .predictor import Predictor
from .witnesses import in_turn, of_labels


class StatefulModel(GPyTorchModel, gpytorch.models.GP):
    """Holds a `Config`, `TrainingData`, the modules and the fit, or else a sub-model for each."""

    # Failed runs are among these rows, with a NaN response.
    _X: Tensor
    _Y: Tensor
    _Yvar: Tensor | None
    # A model with sub-models has no state of its own, and a transform exists only when it is used.
    state: FittedState
    input_transform: InputTransform
    outcome_transform: OutcomeTransform
    # The rest are class attributes, which earlier releases' pickles fall back on.
    _labels: RegionLabels | None = None
    # As in `TrainingData`. They are plain attributes, which follow the data's device when read.
    _censoring: Tensor | None = None
    _gaps: Tensor | None = None
    # What the labels and the other outcomes say of this one's boundaries, and its number there.
    _witnesses: Witnesses = ()
    _source: int | None = None
    # Whether those follow from the present data and fit.
    _is_shared = False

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
        self._labels = factory.labels
        if not layout.shape:
            modules, Yvar = factory.single(rows)
            self._modules.update(modules)
            self._store_data(rows._replace(Yvar=Yvar))
            return
        modules, factories = factory.batched(rows)
        self._modules.update(modules)
        # The saved format has this name.
        self.members = ModuleList(object.__new__(kind) for _ in factories)
        for model, own, each in zip(self._singles, layout.split_rows(rows), factories, strict=True):
            StatefulModel.__init__(model, own, each, progress, kind)
        self._gather()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for transform in self._transforms.named().values():
            transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch swaps the stored inputs on ``eval()``. Here they stay in the user's units."""

    def _copy(self, keeps_fits: bool = False) -> Self:
        """An independent model that shares the data, which is never changed in place."""
        data = (part for each in self._singles for part in (each._X, each._Y, each._Yvar))
        model = copy.deepcopy(self, {id(part): part for part in data})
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
        if not is_fitting:
            self._share()
        return sub_models

    def _in_turn(self, fitted: Callable[[Self, TrainingData], Fit]) -> list[Fit | None]:
        """Each sub-model's fit, given the labels and the other outcomes of its data set."""
        fits, m = list[Fit | None](), self._config.layout.num_outputs
        for start in range(0, len(singles := self._singles), m):
            models = {
                j if model._source is None else model._source: model
                for j, model in enumerate(singles[start : start + m])
            }
            data = {j: model._data for j, model in models.items() if model._data.has_succeeded}
            # Outcomes that `subset_output` has left behind still count.
            gone = {w.source: w for own in data.values() for w in own.witnesses if w.source >= 0}
            given = (*of_labels(self._labels), *(w for j, w in gone.items() if j not in models))

            def fit(j: int, witnesses: Witnesses, models: Any = models) -> Fit:
                return fitted(models[j], replace(models[j]._data, witnesses=witnesses))

            found = in_turn(data, given, fit)
            fits += [found.get(j) for j in models]
        return fits

    def _share(self) -> None:
        """Pass the boundaries on again, after the data has changed or a fit has been loaded."""
        if self._is_shared or not self._singles[0].state.is_fitted:
            return
        if self._labels is not None or self._config.layout.num_outputs > 1:
            fits = self._in_turn(lambda model, data: model._restored(data))
            self._keep_witnesses(fits)
        self._is_shared = True

    def _keep_witnesses(self, fits: list[Fit | None]) -> None:
        for i, (model, fit) in enumerate(zip(self._singles, fits, strict=True)):
            if model._source is None:
                model._source = i % self._config.layout.num_outputs
            if fit is not None:
                model._witnesses = fit.data.witnesses
                model._derived["engine"] = fit.engine, Modules.of(model).values()
        self._is_shared = True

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
            layout, m = self._config.layout, self._config.layout.num_outputs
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
            bounds = self._config.bounds and tuple(self._config.bounds[j] for j in outcomes)
            model._config = replace(self._config, layout=layout, outcome_names=names, bounds=bounds)
            for name in learned(Modules.of(self)):
                delattr(model, name)
            if (transform := self._transforms.outcome) is not None:
                model.outcome_transform = subset_transform(
                    transform, outcomes, self._config.layout.num_outputs
                )
        else:
            model._follow_first_success(self._is_waiting)
            # Fantasies leave the training data, and so the witnesses, as they were.
            model._is_shared = models[0]._observed is not None
        model._gather()
        return model

    def _alone(self, labels: RegionLabels | None) -> Self:
        """A sub-model's copy, made into a model of its own data, which keeps its witnesses."""
        derived, self._config = self._derived, replace(self._config, is_sub_model=False)
        self._store_data(self._data.rows)
        self._derived, self._labels, self._is_shared = derived, labels, True
        return self

    # Training data, fit and predictor

    @property
    def _transforms(self) -> Transforms:
        return Transforms.among(self._modules)

    @property
    def _data(self) -> TrainingData:
        rows, config = (self._X, self._Y, self._Yvar), self._config
        kinds = self._censoring, self._gaps
        censoring, gaps = (part if part is None else part.to(self._X.device) for part in kinds)
        data = TrainingData(*rows, self._transforms, config.policy, self._observed, self._witnesses)
        if censoring is None and gaps is None and not (config.bounds or config.tasks):
            return data
        return replace(
            data, censoring=censoring, gaps=gaps, bounds=config.own_bounds, tasks=config.tasks
        )

    def _store_data(self, rows: Rows) -> None:
        kept = self._config.policy.kept(rows)
        X, Y, Yvar, self._censoring = rows if self._config.is_sub_model else kept
        self._gaps = X.isnan() if X.isnan().any() else None
        for name, value in zip(("_X", "_Y", "_Yvar"), (roughly_filled(X), Y, Yvar), strict=True):
            self.register_buffer(name, value, persistent=False)
        self._derived, self._is_shared = {}, self._config.is_sub_model
        if Yvar is not None and (noise := self._data.successes.noise) is not None:
            show_noise(self, noise)

    def _replace_data(self, rows: Rows) -> None:
        """Keep what `fit` learned, unless it had no success to learn from."""
        is_first = not self._data.has_succeeded and not rows.Y.isnan().all()
        if is_first:
            X, Y, Yvar, _ = rows._replace(X=roughly_filled(rows.X)).successes
            self._modules.update(self._transforms.refitted(X, Y, Yvar, self._config.is_sub_model))
        self._store_data(rows)
        if is_first and self.state.is_fitted:
            self._take(self._learn(self._data))

    def _given(self, is_fitting: bool) -> Tensors:
        if not hasattr(self.state, "given"):
            return None
        return self.state.given.current(Modules.of(self), is_fitting)

    def _learn(self, data: TrainingData) -> Fit:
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
        if self._derived.get("engine", (None, None))[1] != (values := Modules.of(self).values()):
            self._derived["engine"] = self._restored(self._data).engine, values
        return self._derived["engine"][0]

    def _restored(self, data: TrainingData) -> Fit:
        return restore(data, Modules.of(self), self._given(False), self._config, self.state)

    def _predictor(self) -> Predictor:
        self._require_fitted()
        self._share()
        data, derived, config = self._data, self._derived, self._config
        if data.policy.name == "failure" and "feasibility" not in derived:
            with outside_transforms():
                X, Y = data.X[data.is_placed], data.Y[data.is_placed]
                inputs = data.transforms.training_indicators(X)
                derived["feasibility"] = Feasibility(inputs, Y[:, 0], data.policy)
        if data.transforms.categories is not None and "counts" not in derived:
            y = data.transforms.outcomes(data.X, data.Y, None)[0][:, 0]
            task = config.tasks.column if config.tasks else None
            derived["counts"] = LevelCounts(data.transforms.categories, data.X, y, task)
        engine, feasibility = (
            self._engine() if data.has_succeeded else None,
            derived.get("feasibility"),
        )
        if config.schema.allows_gaps and "donors" not in derived:
            derived["donors"] = data.donors
        if config.tasks is not None and engine is not None:
            data = replace(data, alignment=engine.spec.alignment)
        counts, donors = derived.get("counts"), derived.get("donors")
        return Predictor(data, engine, feasibility, counts, self.progress, self._source, donors)

    def _require_fitted(self) -> None:
        if not self._singles[0].state.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )
