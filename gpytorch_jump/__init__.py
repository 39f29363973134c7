"""Gaussian processes for functions that jump, for GPyTorch and BoTorch."""

from . import hosts as hosts
from .boundaries import Boundary, LinearBoundary, PolynomialBoundary, Threshold
from .jumps.jump import Jump
from .kernel import JumpKernel
from .mean import JumpMean
from .model import JumpGP, LocalGP
from .prediction.marginals import Prediction

__all__ = [
    "Boundary",
    "Jump",
    "JumpGP",
    "JumpKernel",
    "JumpMean",
    "LinearBoundary",
    "LocalGP",
    "PolynomialBoundary",
    "Prediction",
    "Threshold",
]
