"""Gaussian processes for functions that jump, for GPyTorch and BoTorch."""

from .boundaries import Boundary, LinearBoundary, PolynomialBoundary, Threshold
from .explain.importance import Importance
from .explain.rules import Rule
from .explain.summary import Summary
from .jumps.jump import Jump
from .kernel import JumpKernel
from .legacy.pickles import accept_old_pickles as _accept_old_pickles
from .mean import JumpMean
from .model import JumpGP, LocalGP
from .optimization.suggest import suggest
from .posteriors.prediction import Prediction

__version__ = "0.5.0"

__all__ = [
    "Boundary",
    "Importance",
    "Jump",
    "JumpGP",
    "JumpKernel",
    "JumpMean",
    "LinearBoundary",
    "LocalGP",
    "PolynomialBoundary",
    "Prediction",
    "Rule",
    "Summary",
    "Threshold",
    "suggest",
]

_accept_old_pickles()
