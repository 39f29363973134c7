"""`JumpGP` as a surrogate of BoFire's strategies. Needs the ``bofire`` extra.

Importing this module registers it with BoFire, so import it before loading a strategy.
"""

from .adapters.bofire import JumpSurrogate

__all__ = ["JumpSurrogate"]
