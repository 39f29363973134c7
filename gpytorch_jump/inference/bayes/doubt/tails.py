"""A side's log variance is normal. Three Gaussians stand for its bulk, shoulder and tail."""

import math

import numpy as np
from scipy.special import softmax

from ....data.arrays import Array

SHARES = np.array([0.75, 0.23, 0.02])
# Where each lies, in standard deviations of the log variance.
_NODES = np.array([-0.42, 1.17, 2.42])
# The tail also stands for all that lies beyond it.
_BEYOND = np.array([1.0, 1.0, 2.0])
# The standard deviations and means of the log variance that are weighed, and their prior.
_SPREADS, _OFFSETS = np.linspace(0, 2, 9), np.linspace(-2.5, 1, 15)
_LOG_PRIOR = -(_SPREADS[:, None] ** 2 + (_OFFSETS / 0.5) ** 2) / 2


def fit_widths(squares: Array) -> Array:
    """The factors on the variance, given the squares of standardised, left-out residuals."""
    precisions = np.exp(-np.multiply.outer(_NODES, _SPREADS)[..., None] - _OFFSETS)
    exponents = np.multiply.outer(precisions, squares / 2).clip(None, 100)
    weights = SHARES[:, None, None] * precisions**0.5
    likelihoods = np.einsum("wso,wson->son", weights, np.exp(-exponents))
    posterior = softmax(np.log(likelihoods).sum(-1) + _LOG_PRIOR)
    # Even Gaussian readings leave the scale in doubt, by 2 / n in the variance of its logarithm.
    spread = math.sqrt(posterior.sum(1) @ _SPREADS**2 + 2 / (len(squares) + 1))
    return np.exp(posterior.sum(0) @ _OFFSETS + spread * _NODES) * _BEYOND


def scale_doubt(count: int) -> Array:
    """The factors that the doubt about the scale alone would give, with this many readings."""
    return np.exp(math.sqrt(2 / (count + 1)) * _NODES.clip(0)) * _BEYOND
