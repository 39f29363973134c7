"""Lets the trials that Ax has marked as failed steer its proposals.

Ax's surrogates see the successes alone, so its predictions, its cross-validation and its best trial
are all given success. The chance of success weighs the acquisition function instead, which is right
for any direction, any constraints and any number of objectives.
"""

from typing import Any

import torch
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.adapter.torch import TorchAdapter
from ax.core.observation import ObservationFeatures
from ax.core.trial_status import TrialStatus
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from .data.training_data import NanPolicy
from .failures.probability import Feasibility


class SuccessWeighted(AcquisitionFunction):
    """An acquisition function, times the chance that its new points succeed."""

    def __init__(self, given_success: AcquisitionFunction, failures: Feasibility) -> None:
        super().__init__(given_success.model)
        self.given_success, self._failures, self._log = given_success, failures, given_success._log

    @property
    def X_pending(self) -> Tensor | None:  # type: ignore[override]
        return self.given_success.X_pending

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.given_success.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        value, log_weight = self.given_success(X), self._failures.log_weight(X).sum(-1)
        return value + log_weight if self._log else value * log_weight.exp()


class FailureAwareGenerator(BoTorchGenerator):
    """Weighs the acquisition function by the chance of success.

    Its adapter sets ``runs``: the finished trials' inputs, and a response of NaN or zero.
    """

    runs: tuple[Tensor, Tensor] | None = None

    def _instantiate_acquisition(self, *args: Any, **kwargs: Any) -> Acquisition:
        acquisition = super()._instantiate_acquisition(*args, **kwargs)
        if self.runs is not None:
            options = self.surrogate.surrogate_spec.model_configs[0].model_options
            policy = NanPolicy.checked("failure", options.get("acceptable_risk"))
            acquisition.acqf = SuccessWeighted(acquisition.acqf, Feasibility(*self.runs, policy))
        return acquisition


class FailureAwareAdapter(TorchAdapter):
    """Hands the failed trials to the generator before each proposal.

    Ax fits again only when the data changes, which a failure does not do.
    """

    generator: FailureAwareGenerator

    def _get_transformed_model_gen_args(self, *args: Any, **kwargs: Any) -> Any:
        failed, completed = map(self._inputs, (TrialStatus.FAILED, TrialStatus.COMPLETED))
        self.generator.runs = None
        if failed:
            X = self.transform_observation_features(failed + completed)
            y = torch.zeros_like(X[:, 0])
            y[: len(failed)] = torch.nan
            self.generator.runs = X, y
        return super()._get_transformed_model_gen_args(*args, **kwargs)

    def _inputs(self, status: TrialStatus) -> list[ObservationFeatures]:
        """Of the arms that the model's space holds. Ax's transforms cannot place any others."""
        filler = self.transforms["FillMissingParameters"]
        features = [
            ObservationFeatures.from_arm(arm, trial_index=trial.index)
            for trial in self._experiment.trials_by_status[status]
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
