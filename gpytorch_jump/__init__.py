"""Gaussian processes for functions that jump, for GPyTorch and BoTorch."""

from .boundaries import Boundary, LinearBoundary, PolynomialBoundary, Threshold
from .jumps.jump import Jump
from .kernel import JumpKernel
from .mean import JumpMean
from .model import JumpGP, LocalGP
from .posteriors.prediction import Prediction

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
