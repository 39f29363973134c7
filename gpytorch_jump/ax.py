"""`JumpGP` as the surrogate of an Ax ``Client``. Needs the ``ax`` extra.

Importing this module registers the models with Ax's storage, so import it before loading a client.
"""

from .adapters.ax import generation_strategy
from .adapters.ax_model import model_of

__all__ = ["generation_strategy", "model_of"]
