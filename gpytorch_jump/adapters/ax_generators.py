"""Gives Ax's metrics one model, and lets the trials that it has marked as failed steer it.

Ax's surrogates see the successes alone, so its predictions, its cross-validation and its best trial
are all given success. The chance of success weighs the acquisition function instead, which is right
for any direction, any constraints and any number of objectives.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.core.experiment import Experiment
from ax.core.observation import ObservationFeatures
from ax.core.parameter import ChoiceParameter, Parameter
from ax.core.search_space import SearchSpaceDigest
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.transition_criterion import MaxTrialsAwaitingData, MinTrials
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from ax.generators.torch_base import TorchOptConfig
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.acquisition.multioutput_acquisition import MultiOutputAcquisitionFunction
from botorch.utils.datasets import MultiTaskDataset, SupervisedDataset
from torch import Tensor

from ..data.encoding import Categories
from ..data.rows import NanPolicy
from ..data.schema import Schema
from ..data.transforms import Transforms
from ..failures.probability import Feasibility
from ..model import JumpGP
from .ax_search import optimize

# Ax fits both kinds as observations. Any status but these and FAILED says nothing of the region.
RAN = TrialStatus.COMPLETED, TrialStatus.EARLY_STOPPED
_JOINABLE = SupervisedDataset, MultiTaskDataset


class SuccessWeighted(AcquisitionFunction):
    """An acquisition function, weighted by the chance that its new points succeed.

    A failure is worth zero, or the least value at any of the ``runs`` if that is lower.
    """

    def __init__(
        self,
        given_success: AcquisitionFunction,
        log_weight: Callable[[Tensor], Tensor],
        runs: Tensor,
    ) -> None:
        if isinstance(given_success, OneShotAcquisitionFunction):
            raise ValueError(
                f"{type(given_success).__name__} cannot be weighted by the chance of success. "
                'Choose another acquisition function, or nan_policy="omit".'
            )
        super().__init__(given_success.model)
        self.given_success = given_success
        self._log_weight = log_weight
        self._log = given_success._log
        with torch.no_grad():
            self._worst = 0.0 if self._log else given_success(runs[:, None]).min().clamp_max(0)

    @property
    def X_pending(self) -> Tensor | None:  # type: ignore[override]
        return self.given_success.X_pending

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.given_success.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        value, log_weight = self.given_success(X), self._log_weight(X).sum(-1)
        if self._log:
            return value + log_weight
        # A risk must lower the value, even where that is already below a failure's.
        weighted = self._worst + (value - self._worst) * log_weight.exp()
        return weighted.minimum(2 * value - weighted)


class JointSurrogate(Surrogate):
    """Gives all the metrics to one model, so that they can share their boundaries."""

    def fit(self, datasets: Sequence[SupervisedDataset], *args: Any, **kwargs: Any) -> None:
        kinds = {(type(each), each.Yvar is None, *each.feature_names) for each in datasets}
        if len(datasets) == 1 or len(kinds) > 1 or type(datasets[0]) not in _JOINABLE:
            return super().fit(datasets, *args, **kwargs)
        super().fit([_joined(datasets)], *args, **kwargs)
        # Ax's acquisition functions read these, and take no NaN.
        self._training_data = list(datasets)


def _joined(datasets: Sequence[SupervisedDataset]) -> SupervisedDataset:
    """On all the metrics' rows, with NaN where one has no value. Replicates keep a row each."""
    rows: dict[tuple[Any, ...], int] = {}
    places = []
    for dataset in datasets:
        counts = Counter[tuple[float, ...]]()
        places.append(own := list[int]())
        for x in map(tuple, dataset.X.tolist()):
            counts[x] += 1
            own.append(rows.setdefault((*x, counts[x]), len(rows)))

    def table(name: str) -> Tensor:
        columns = []
        for own, dataset in zip(places, datasets, strict=True):
            values = getattr(dataset, name)
            columns.append(values.new_full((len(rows), values.shape[-1]), torch.nan))
            columns[-1][own] = values
        return torch.cat(columns, -1)

    first, names = datasets[0], [name for each in datasets for name in each.outcome_names]
    return SupervisedDataset(
        first.X.new_tensor([row[:-1] for row in rows]),
        table("Y"),
        feature_names=first.feature_names,
        outcome_names=names,
        Yvar=None if first.Yvar is None else table("Yvar"),
    )


class JointGenerator(BoTorchGenerator):
    """Ax's generator, with a `JointSurrogate`."""

    def fit(self, *args: Any, **kwargs: Any) -> None:
        if self._surrogate is None:
            self._surrogate = JointSurrogate(
                surrogate_spec=self.surrogate_spec,
                refit_on_cv=self.refit_on_cv,
                warm_start_refit=self.warm_start_refit,
            )
        super().fit(*args, **kwargs)

    def _instantiate_acquisition(  # type: ignore[override]
        self, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig, **given: Any
    ) -> Acquisition:
        """It searches as `suggest` does, unless the user has chosen any part of Ax's own search."""
        config = torch_opt_config
        acquisition = super()._instantiate_acquisition(search_space_digest, config, **given)
        choices: tuple[Any, ...] = (
            self._user_specified_botorch_acqf_class,
            *self.acquisition_options.values(),
        )
        choices += self._botorch_acqf_classes_with_options, config.model_gen_options
        choices += given.get("botorch_acqf_options"), config.use_learned_objective
        is_stock = type(acquisition) is Acquisition and not any(choices)
        if is_stock and isinstance(self.surrogate.model, JumpGP):
            vars(acquisition)["optimize"] = partial(optimize, acquisition, config)
        return acquisition


class FailureAwareGenerator(JointGenerator):
    """Weighs the acquisition function by the chance of success.

    Its adapter sets ``runs``: the finished trials' inputs, and a response of NaN or zero.
    """

    runs: tuple[Tensor, Tensor] | None = None

    def _instantiate_acquisition(
        self, search_space_digest: SearchSpaceDigest, *args: Any, **kwargs: Any
    ) -> Acquisition:
        acquisition = super()._instantiate_acquisition(search_space_digest, *args, **kwargs)
        # An analysis may ask for several functions at once. Those are given success, as plots are.
        if self.runs is None or isinstance(acquisition.acqf, MultiOutputAcquisitionFunction):
            return acquisition
        options = self.surrogate.surrogate_spec.model_configs[0].model_options
        policy, (X, y) = NanPolicy.checked("failure", options.get("acceptable_risk")), self.runs
        choices = search_space_digest.discrete_choices
        unordered = search_space_digest.categorical_features
        levels = Schema.of(X, {i: sorted({*choices[i], *X[:, i].tolist()}) for i in unordered})
        encode = Transforms(
            None, None, Categories(levels, X, False) if unordered else None
        ).training_indicators
        feasibility = Feasibility(encode(X), y, policy)
        acquisition.acqf = SuccessWeighted(
            acquisition.acqf, lambda x: feasibility.log_weight(encode(x)), X
        )
        return acquisition


class FailureAwareAdapter(TorchAdapter):
    """Hands the failed trials to the generator before each proposal.

    Ax fits again only when the data changes, which a failure does not do.
    """

    generator: FailureAwareGenerator

    def _get_transformed_model_gen_args(self, *args: Any, **kwargs: Any) -> Any:
        trials = self._experiment.trial_indices_by_status
        empty = _without_a_result(self._experiment)
        ran = set().union(*(trials[status] for status in RAN))
        failed = self._inputs(trials[TrialStatus.FAILED] | (ran & empty))
        completed = self._inputs(ran - empty)
        self.generator.runs = None
        if failed:
            X = self.transform_observation_features(failed + completed)
            y = torch.zeros_like(X[:, 0])
            y[: len(failed)] = torch.nan
            self.generator.runs = X, y
        return super()._get_transformed_model_gen_args(*args, **kwargs)

    def _inputs(self, indices: set[int]) -> list[ObservationFeatures]:
        """Of the arms that the model's space holds. Ax's transforms cannot place any others."""
        filler = self.transforms["FillMissingParameters"]
        features = [
            ObservationFeatures.from_arm(arm, trial_index=trial.index)
            for trial in self._experiment.get_trials_by_indices(sorted(indices))
            for arm in trial.active_arms
        ]
        features = filler.transform_observation_features(features)
        return [each for each in features if self.model_space.check_membership(each.parameters)]


def _without_a_result(experiment: Experiment) -> set[int]:
    """The trials that reported NaN, or an infinity, for a metric that is being optimised."""
    data, goal = experiment.lookup_data().df, experiment.optimization_config
    data = data if goal is None else data[data["metric_name"].isin(list(goal.metric_names))]
    return set(data["trial_index"][~np.isfinite(data["mean"].astype(float))])


class _SkipsEmptyTrials:
    """Makes one of Ax's criteria count all the experiment's trials but those without a result."""

    def num_contributing_to_threshold(
        self, experiment: Experiment, trials_from_node: set[int]
    ) -> int:
        trials = set(experiment.trials) - _without_a_result(experiment)
        return super().num_contributing_to_threshold(experiment, trials)  # type: ignore[misc]


class MinResults(_SkipsEmptyTrials, MinTrials):
    """Ends the space-filling trials. Saved clients name it."""


class MaxTrialsAwaitingResults(_SkipsEmptyTrials, MaxTrialsAwaitingData):
    """Pauses them. Saved clients name it."""


class NumericLevelsToCodes(ChoiceToNumericChoice):
    """Numbers an unordered numeric choice from 0, as Ax does any other. Saved clients name it.

    Ax's sensitivity analysis draws a category as any integer between its bounds.
    """

    def _should_encode(self, p: Parameter) -> bool:
        return isinstance(p, ChoiceParameter) and p.is_numeric and not (p.is_ordered or p.is_task)


class JumpGenerators(GeneratorRegistryBase):
    """The generators' entries in Ax's registry. Saved clients name them: never rename them."""

    FAILURE_AWARE = "BoTorchWithFailures"
    JOINT = "BoTorchWithOneModel"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        stock = GENERATOR_KEY_TO_GENERATOR_SETUP["BoTorch"]
        own = stock._replace(
            adapter_class=FailureAwareAdapter, generator_class=FailureAwareGenerator
        )
        joint = stock._replace(generator_class=JointGenerator)
        return {self.value: joint if self is JumpGenerators.JOINT else own}


CORE_DECODER_REGISTRY[JumpGenerators.__name__] = JumpGenerators
for _criterion in (MinResults, MaxTrialsAwaitingResults):
    CORE_DECODER_REGISTRY[_criterion.__name__] = _criterion
    CORE_ENCODER_REGISTRY[_criterion] = CORE_ENCODER_REGISTRY[_criterion.__bases__[-1]]
register_transform(NumericLevelsToCodes)
