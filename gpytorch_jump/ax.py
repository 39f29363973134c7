"""`JumpGP` as the surrogate of an Ax ``Client``. Needs the ``ax`` extra.

Importing this module registers the models with Ax's storage, so import it before loading a client.
"""

import copy
from typing import Any

try:
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig
    from ax.storage.botorch_modular_registry import register_model
except ImportError as error:
    raise ImportError("gpytorch_jump.ax needs Ax: install gpytorch-jump[ax].") from error

from .inference.parts import Parts
from .model import JumpGP, LocalGP

__all__ = ["generation_strategy"]

register_model(JumpGP)
register_model(LocalGP)


def generation_strategy(
    *,
    initialization_budget: int = 10,
    initialization_random_seed: int | None = None,
    **model_options: Any,
) -> GenerationStrategy:
    """Ax's usual strategy with `JumpGP` as its model, for ``client.set_generation_strategy``.

    Args:
        initialization_budget: How many space-filling trials come first.
        initialization_random_seed: Their seed.
        model_options: Keyword arguments of `JumpGP`.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization("score")
        >>> client.set_generation_strategy(generation_strategy())
    """
    # Ax builds the model only after the first trials have been paid for: check its options now.
    # Those that depend on the number of inputs have to wait.
    sized = ("covar_module", "mean_module", "boundary", "input_transform")
    Parts(**{name: model_options.get(name) for name in sized[:3]})
    early = {name: value for name, value in model_options.items() if name not in sized}
    JumpGP([0.0], [0.0], **copy.deepcopy(early))
    settings = GenerationStrategyDispatchStruct(
        method="custom",
        initialization_budget=initialization_budget,
        initialization_random_seed=initialization_random_seed,
    )
    config = ModelConfig(botorch_model_class=JumpGP, model_options=model_options, name="JumpGP")
    return choose_generation_strategy(settings, model_config=config)
