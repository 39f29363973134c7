"""A factor on a side's variance, for errors that are larger in some places or at some values."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ....data.arrays import Array
from ....defaults import squared_distances

# How many readings' worth of weight may draw the factor towards 1.
_STRENGTHS = np.array([[1.0], [3.0], [10.0]])
_NEIGHBORS = 8
# Squared residuals past this belong to the tails.
_LARGEST = 16.0
# Nats by which a factor that varies must beat the best constant one.
_COST = 1.0


class LocalScale:
    """The mean squared residual of the readings that are near in place and in value."""

    def __init__(self, features: Array, weights: Array, squares: Array, strength: float) -> None:
        self._weights, self._strength = weights, strength
        self._features, self._table = features * weights, np.c_[squares, np.ones(len(squares))]

    def at(self, X: Tensor, values: Tensor) -> Tensor:
        features = torch.cat([X, values.unsqueeze(-1)], -1) * X.new_tensor(self._weights)
        squared = squared_distances(features, X.new_tensor(self._features))
        nearness = (-squared.clamp_max(200) / 2).exp()
        total, count = (nearness @ X.new_tensor(self._table) + self._strength).unbind(-1)
        return total / count


def fit_local_scale(X: Array, values: Array, squares: Array) -> tuple[LocalScale | None, Array]:
    """The best factor, if any beats none, and its value at each reading without that reading."""
    n = len(squares)
    best: tuple[LocalScale | None, Array] = None, np.ones(n)
    if n <= _NEIGHBORS:
        return best
    squares = np.minimum(squares, _LARGEST)
    table = np.c_[squares, np.ones(n)]
    apart, unlike = cdist(X, X, "sqeuclidean"), np.subtract.outer(values, values) ** 2
    reach = np.median(np.partition(apart, _NEIGHBORS, 1)[:, _NEIGHBORS]) + 1e-300
    variance = values.var() + 1e-300
    by_value = _windows(unlike / variance, 1.0)
    best_score = _score(squares, np.exp(np.linspace(-3, 1, 17))[:, None]).max() + _COST
    for in_place, near in _windows(apart / reach, 0.25):
        for in_value, alike in by_value[in_place == 0 :]:
            total, count = ((near * alike) @ table - table).T
            factors = (total + _STRENGTHS) / (count + _STRENGTHS)
            scores = _score(squares, factors)
            if scores.max() > best_score:
                best_score, pick = scores.max(), scores.argmax()
                weights = np.r_[np.full(X.shape[1], in_place / reach), in_value / variance] ** 0.5
                scale = LocalScale(np.c_[X, values], weights, squares, _STRENGTHS[pick, 0])
                best = scale, factors[pick]
    return best


def _score(squares: Array, factors: Array) -> Array:
    """A Student-t's log likelihood, so that a few wild readings choose nothing."""
    return -(np.log(factors) / 2 + 3 * np.log1p(squares / factors / 4)).sum(-1)


def _windows(squared: Array, precision: float) -> list[tuple[float, Array | float]]:
    """Gaussian weights with their precisions: a flat one, then each half as wide as the last."""
    wide = np.exp(-np.minimum(precision * squared, 40) / 2)
    middle = np.square(np.square(wide))
    narrow = np.square(np.square(middle))
    return [(0.0, 1.0), (precision, wide), (4 * precision, middle), (16 * precision, narrow)]
