"""`JumpGP` as the sampler of an Optuna study. Needs the ``optuna`` extra."""

from .adapters.optuna import JumpSampler, model_of

__all__ = ["JumpSampler", "model_of"]
