"""`JumpGP` as the surrogate of a BayBE campaign. Needs the ``baybe`` extra.

BayBE finds a surrogate's class by its name, so import this module before loading a campaign.
"""

from .adapters.baybe import JumpSurrogate

__all__ = ["JumpSurrogate"]
