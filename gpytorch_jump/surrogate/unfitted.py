"""The fit that a model starts from."""

from dataclasses import replace

import torch

from ..data.rows import Rows, roughly_filled
from ..data.scaling import Units
from ..data.transforms import Transforms
from ..inference.modules import Modules, UserValues, default_likelihood
from .config import Config
from .outcome_fit import OutcomeFit
from .state import FittedState, structure_of


@torch.inference_mode(False)
def unfitted(
    rows: Rows, config: Config, transforms: Transforms, given: Modules, description: str
) -> tuple[OutcomeFit, Modules]:
    """A fit with nothing learned yet; and the modules that it has copies of, defaults included."""
    own, options = replace(rows, X=roughly_filled(rows.X), Yvar=None).successes, config.options
    X, y = transforms.training_inputs(own.X), transforms.applied(own).y
    units, user_values = Units.from_data(X, y), None
    if options.inference == "bayes":
        sides = transforms.blocks, options.base_kernel, config.has_own_sides
        modules = given.completed(X.to(own.X), units, *sides)
    else:
        modules = Modules(likelihood=given.likelihood or default_likelihood().to(X.device))
    if rows.Yvar is not None:
        modules = replace(modules, likelihood=None)
    if options.inference == "bayes" and not config.has_own_sides:
        user_values = UserValues.none(modules)
    structure = structure_of(transforms.named() | modules.named(), options.base_kernel)
    prior = config.engine_class.initial_empirical_prior(X.shape[-1])
    state = FittedState(description, structure, units, prior, user_values)
    return OutcomeFit(rows, config, transforms, modules=modules.detached(), state=state), modules
