"""The adapter behind `gpytorch_jump.ax`."""

import base64
import copy
import pickle
from typing import Any

try:
    from ax.adapter.registry import MBM_X_trans
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.adapter.transforms.one_hot import OneHot
    from ax.adapter.transforms.standardize_y import StandardizeY
    from ax.adapter.transforms.task_encode import TaskChoiceToIntTaskChoice
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.core.trial_status import TrialStatus
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.transition_criterion import MinTrials
    from ax.generators.torch.botorch_modular.surrogate import (
        ModelConfig,
        submodel_input_constructor,
    )
    from ax.storage.botorch_modular_registry import register_model
except ImportError as error:
    raise ImportError("gpytorch_jump.ax needs Ax: install gpytorch-jump[ax].") from error

import cloudpickle
from botorch.models.model import Model
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from torch.nn import Module

from ..data.checks import check_choice
from ..inference.modules import Modules
from ..model import JumpGP, LocalGP
from ..surrogate.base import Surrogate
from .ax_generators import (
    RAN,
    JumpGenerators,
    MaxTrialsAwaitingResults,
    MinResults,
    NumericLevelsToCodes,
)

register_model(JumpGP)
register_model(LocalGP)

# Ax's own, less Winsorize, which clips a jump away, and BilogY, which bends the sides.
# And less OneHot, under which the optimiser would search among blends of levels.
_TRANSFORMS = (
    *(NumericLevelsToCodes if t is OneHot else t for t in MBM_X_trans),
    TaskChoiceToIntTaskChoice,
    Derelativize,
)

# The model option that holds all the modules. Saved clients name it.
_PACKED = "pickled_modules"


@submodel_input_constructor.register(Surrogate)
def _model_inputs(model_class: type, **context: Any) -> dict[str, Any]:
    """Declares every level of a choice, tried or not, so that all of Ax's folds have the same."""
    inputs = submodel_input_constructor[Model](model_class, **context)
    if (packed := inputs.pop(_PACKED, None)) is not None:
        # The user's modules go in last, so that they replace the transforms that Ax added.
        inputs.update(pickle.loads(base64.b64decode(packed)))
    if (count := inputs["train_Y"].shape[-1]) > 1:
        # A NaN here is a metric that a trial did not report. The adapter has the failures.
        inputs |= {"nan_policy": "omit", "acceptable_risk": None}
        inputs["outcome_transform"] = _for_each_metric(inputs.get("outcome_transform"), count)
    digest = context["search_space_digest"]
    choices = digest.discrete_choices
    if digest.task_features and inputs.get("inference", "bayes") == "bayes":
        # Ax passes its task parameter only to MultiTaskGP.
        inputs["task_feature"] = task = digest.task_features[0]
        inputs["all_tasks"] = sorted({*choices[task], *inputs["train_X"][:, task].tolist()})
    if "cat_dims" in inputs:
        X = inputs["train_X"]
        inputs["cat_dims"] = {i: {*choices[i], *X[:, i].tolist()} for i in inputs["cat_dims"]}
    return inputs


def _for_each_metric(transform: Any, count: int) -> Any:
    """A transform that the user wrote for one metric, for all of them."""
    if isinstance(transform, ChainedOutcomeTransform):
        links = {name: _for_each_metric(link, count) for name, link in transform.items()}
        return ChainedOutcomeTransform(**links)
    return Standardize(count) if type(transform) is Standardize else transform


def generation_strategy(
    *,
    initialization_budget: int = 10,
    initialization_random_seed: int | None = None,
    nan_policy: str = "failure",
    **model_options: Any,
) -> GenerationStrategy:
    """Ax's usual strategy with `JumpGP` as its model, for ``client.set_generation_strategy``.

    Args:
        initialization_budget: How many space-filling trials come first.
        initialization_random_seed: Their seed.
        nan_policy: ``"failure"`` learns from the trials that are marked as failed, and steers clear
            of them. ``"omit"`` passes over them, as Ax itself does.
        model_options: Other keyword arguments of `JumpGP`, such as ``acceptable_risk``. A transform
            replaces Ax's own, and sees the parameters or the metric in their own units. Modules are
            saved with the client as a pickle, so load only clients that you trust.

    Returns:
        A strategy of space-filling trials, and then of `JumpGP`'s proposals.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization("score")
        >>> client.set_generation_strategy(generation_strategy())
    """
    check_choice(nan_policy, "nan_policy", ("failure", "omit"))
    if "failure_value" in model_options:
        raise ValueError("Under Ax a failed trial has no value, so leave failure_value out.")
    if "cat_dims" in model_options:
        raise ValueError("Under Ax, unordered choice parameters are the categories: drop cat_dims.")
    for name in (
        "train_regions",
        "censoring",
        "outcome_bounds",
        "allow_missing_inputs",
        "task_feature",
    ):
        if name in model_options:
            raise ValueError(
                f"Ax gives its model rows and units of its own, so {name} cannot work."
            )
    model_options["nan_policy"] = nan_policy
    # Ax builds the model only after the first trials have been paid for: check its options now.
    # Those that depend on the number of inputs have to wait.
    sized = ("covar_module", "mean_module", "boundary", "input_transform")
    Modules(**{name: model_options.get(name) for name in sized[:3]})
    early = {name: value for name, value in model_options.items() if name not in sized}
    JumpGP([0.0], [1.0], **copy.deepcopy(early))
    settings = GenerationStrategyDispatchStruct(
        method="custom",
        initialization_budget=initialization_budget,
        initialization_random_seed=initialization_random_seed,
    )
    config = ModelConfig(
        botorch_model_class=JumpGP, model_options=_savable(model_options), name="JumpGP"
    )
    strategy = choose_generation_strategy(settings, model_config=config)
    (spec,) = strategy.nodes_by_name["MBM"].generator_specs
    # The model must see the metrics as measured, to find a logarithm, or a pass and a fail.
    # A user's own modules expect standardised ones.
    has_own_sides = model_options.keys() & {"covar_module", "mean_module", "likelihood"}
    standardizes = bool(has_own_sides) and model_options.get("outcome_transform") is None
    spec.generator_kwargs["transforms"] = [*_TRANSFORMS, *[StandardizeY] * standardizes]
    is_aware = nan_policy == "failure"
    spec.generator_enum = JumpGenerators.FAILURE_AWARE if is_aware else JumpGenerators.JOINT
    if sobol := strategy.nodes_by_name.get("Sobol"):
        _count_results(sobol, is_aware)
    return strategy


def _savable(options: dict[str, Any]) -> dict[str, Any]:
    """With the modules as one string, since Ax's JSON has no way to hold them."""
    modules = {name: value for name, value in options.items() if isinstance(value, Module)}
    plain = {name: value for name, value in options.items() if name not in modules}
    if modules:
        plain[_PACKED] = base64.b64encode(cloudpickle.dumps(modules)).decode()
    return plain


def _count_results(sobol: GenerationNode, learns_from_failures: bool) -> None:
    """A NaN is no result. Failures that inform the model use up the budget, if two trials work."""
    budget, observed = (copy.copy(each) for each in sobol.transition_criteria)
    assert isinstance(budget, MinTrials) and isinstance(observed, MinTrials)
    count, goal = observed.threshold, observed.transition_to
    results = MinResults(count, goal, only_in_statuses=[*RAN], count_only_trials_with_data=True)
    sobol._transition_criteria = [budget, results]
    sobol._pausing_criteria = [MaxTrialsAwaitingResults(budget.threshold)]
    if learns_from_failures:
        budget.not_in_statuses, results.threshold = [TrialStatus.ABANDONED], min(count, 2)
        ended = [*RAN, TrialStatus.FAILED]
        finished = MinTrials(count, goal, only_in_statuses=ended, use_all_trials_in_exp=True)
        sobol._transition_criteria = [budget, results, finished]
