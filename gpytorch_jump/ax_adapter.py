"""Lets the trials that Ax has marked as failed steer its proposals.

Ax's surrogates see the successes alone, so its predictions, its cross-validation and its best trial
are all given success. The chance of success weighs the acquisition function instead, which is right
for any direction, any constraints and any number of objectives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.adapter.torch import TorchAdapter
from ax.core.observation import ObservationFeatures
from ax.core.search_space import SearchSpaceDigest
from ax.core.trial_status import TrialStatus
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from .data.encoding import Categories
from .data.schema import Schema
from .data.training_data import NanPolicy
from .data.transforms import Transforms
from .failures.probability import Feasibility


class SuccessWeighted(AcquisitionFunction):
    """An acquisition function, times the chance that its new points succeed."""

    def __init__(
        self, given_success: AcquisitionFunction, log_weight: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(given_success.model)
        self.given_success, self._log_weight, self._log = (
            given_success,
            log_weight,
            given_success._log,
        )

    @property
    def X_pending(self) -> Tensor | None:  # type: ignore[override]
        return self.given_success.X_pending

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.given_success.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        value, log_weight = self.given_success(X), self._log_weight(X).sum(-1)
        return value + log_weight if self._log else value * log_weight.exp()


class FailureAwareGenerator(BoTorchGenerator):
    """Weighs the acquisition function by the chance of success.

    Its adapter sets ``runs``: the finished trials' inputs, and a response of NaN or zero.
    """

    runs: tuple[Tensor, Tensor] | None = None

    def _instantiate_acquisition(
        self, search_space_digest: SearchSpaceDigest, *args: Any, **kwargs: Any
    ) -> Acquisition:
        acquisition = super()._instantiate_acquisition(search_space_digest, *args, **kwargs)
        if self.runs is None:
            return acquisition
        options = self.surrogate.surrogate_spec.model_configs[0].model_options
        policy, (X, y) = NanPolicy.checked("failure", options.get("acceptable_risk")), self.runs
        choices, unordered = (
            search_space_digest.discrete_choices,
            search_space_digest.categorical_features,
        )
        levels = Schema.of(X, {i: sorted({*choices[i], *X[:, i].tolist()}) for i in unordered})
        encode = Transforms(
            None, None, Categories(levels, X, False) if unordered else None
        ).training_indicators
        feasibility = Feasibility(encode(X), y, policy)
        acquisition.acqf = SuccessWeighted(
            acquisition.acqf, lambda x: feasibility.log_weight(encode(x))
        )
        return acquisition


class FailureAwareAdapter(TorchAdapter):
    """Hands the failed trials to the generator before each proposal.

    Ax fits again only when the data changes, which a failure does not do.
    """

    generator: FailureAwareGenerator

    def _get_transformed_model_gen_args(self, *args: Any, **kwargs: Any) -> Any:
        trials, empty = self._experiment.trial_indices_by_status, self._without_a_result()
        failed = self._inputs(trials[TrialStatus.FAILED] | (trials[TrialStatus.COMPLETED] & empty))
        completed = self._inputs(trials[TrialStatus.COMPLETED] - empty)
        self.generator.runs = None
        if failed:
            X = self.transform_observation_features(failed + completed)
            y = torch.zeros_like(X[:, 0])
            y[: len(failed)] = torch.nan
            self.generator.runs = X, y
        return super()._get_transformed_model_gen_args(*args, **kwargs)

    def _without_a_result(self) -> set[int]:
        """The trials that reported NaN, or an infinity, for a metric that is being optimised."""
        data, goal = self._experiment.lookup_data().df, self._experiment.optimization_config
        data = data if goal is None else data[data["metric_name"].isin(list(goal.metric_names))]
        return set(data["trial_index"][~np.isfinite(data["mean"].astype(float))])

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


class JumpGenerators(GeneratorRegistryBase):
    """The generator's entry in Ax's registry. Saved clients name it: never rename it."""

    FAILURE_AWARE = "BoTorchWithFailures"

    @property
    def GENERATOR_KEY_TO_GENERATOR_SETUP(self) -> dict[str, GeneratorSetup]:
        stock = GENERATOR_KEY_TO_GENERATOR_SETUP["BoTorch"]
        own = stock._replace(
            adapter_class=FailureAwareAdapter, generator_class=FailureAwareGenerator
        )
        return {self.value: own}


CORE_DECODER_REGISTRY[JumpGenerators.__name__] = JumpGenerators
