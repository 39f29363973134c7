"""The adapter behind `gpytorch_jump.bofire`."""

from typing import Any, Literal

try:
    from bofire.data_models.enum import CategoricalEncodingEnum
    from bofire.data_models.features.api import CategoricalInput, ContinuousOutput
    from bofire.data_models.strategies.predictives.botorch import BotorchStrategy
    from bofire.data_models.strategies.stepwise.stepwise import Step, StepwiseStrategy
    from bofire.data_models.surrogates import trainable_botorch
    from bofire.surrogates.api import register
    from bofire.surrogates.botorch import TrainableBotorchSurrogate
except ImportError as error:
    raise ImportError(
        "gpytorch_jump.bofire needs BoFire: install gpytorch-jump[bofire]."
    ) from error

from torch import Tensor

from ..botorch_patches import as_list_of_gps, wrap
from ..model import JumpGP


class JumpSurrogate(trainable_botorch.TrainableBotorchSurrogate):
    """The data model of a `JumpGP`. It has no kernel, priors or hyperparameters to choose."""

    type: Literal["JumpSurrogate"] = "JumpSurrogate"
    hyperconfig: None = None

    @classmethod
    def is_output_implemented(cls, my_type: Any) -> bool:
        return issubclass(my_type, ContinuousOutput)


@register(JumpSurrogate)
class _FittedJumpSurrogate(TrainableBotorchSurrogate):
    """What BoFire builds from the data model `JumpSurrogate`."""

    def _fit_botorch(
        self,
        tX: Tensor,
        tY: Tensor,
        input_transform: Any = None,
        outcome_transform: Any = None,
        **options: Any,
    ) -> None:
        if options:
            raise ValueError(f"JumpSurrogate takes no fitting options, got {sorted(options)}.")
        encodings, levels = self.categorical_encodings.values(), {}
        is_one_hot = all(each == CategoricalEncodingEnum.ONE_HOT for each in encodings)
        if is_one_hot and not len(self.engineered_features):
            # All that is left of the transform is a change of units, which alters no prediction.
            features, input_transform = enumerate(self.inputs.get()), None
            levels = {
                i: range(len(f.categories)) for i, f in features if isinstance(f, CategoricalInput)
            }
        transforms = {"input_transform": input_transform, "outcome_transform": outcome_transform}
        self.model = JumpGP(tX, tY, cat_dims=levels, **transforms).fit()


def _rebuild(settings: Any) -> None:
    """``register`` leaves the strategies with their old list of surrogates, for reading JSON."""
    settings.model_rebuild(force=True)
    for subclass in settings.__subclasses__():
        _rebuild(subclass)


for _settings in (BotorchStrategy, Step, StepwiseStrategy):
    _rebuild(_settings)
wrap("bofire.surrogates.botorch_surrogates.BotorchSurrogates.compatibilize", as_list_of_gps)
