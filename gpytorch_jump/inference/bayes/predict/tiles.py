"""The correlations among thousands of points, a tile at a time and with no gradients.

They are those of `MixtureBuilder`. But there each term passes through many q x q arrays, and
fetching so much fresh memory costs far more than the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ....data.arrays import Array, to_numpy
from ....gp.algebra import correlation_between
from ....gp.covariance import RBF
from ..search.learned_boundary import OFFSET, LearnedBoundary
from .choice import SplitPosterior
from .mixing import side_shares
from .side import SidePosterior
from .tree import LocalPrediction

_TILE = 256
# A term is left out at points where it has less weight than this.
_SLIGHT = 1e-16


@dataclass(frozen=True)
class _Covariance:
    """prior(x, x′) + left(x) · right(x′), with a row of ``left`` and ``right`` for each point."""

    prior: Callable[[Array, Array], Array]
    left: Array
    right: Array

    @classmethod
    def of_side(cls, posterior: SidePosterior, X: Array) -> Self:
        side, prior = posterior.side, posterior.side.prior
        whitened = prior.between(X, side.points.X)[2] @ side.root.T
        unpinned = (1 - whitened @ side.whitened_ones) * posterior.constant_stddev
        added = np.c_[unpinned, np.full(len(X), prior.floor**0.5)]
        return cls(
            lambda a, b: prior.between(a, b)[2], np.c_[added, whitened], np.c_[added, -whitened]
        )

    @classmethod
    def of_split(cls, posterior: SplitPosterior, X: Array) -> Self:
        fit = posterior.fit
        if not isinstance(fit, LearnedBoundary):
            loadings = to_numpy(fit.at(torch.from_numpy(X))[1])
            return cls(_nothing, loadings, loadings)

        def prior(a: Array, b: Array) -> Array:
            a, b = ((part - fit.center) / fit.lengthscale for part in (a, b))
            return correlation_between(a, b, RBF) + OFFSET

        whitened = prior(X, fit.X[fit.support]) @ fit.root[:, fit.support].T
        return cls(prior, whitened, -whitened)

    def add_to(self, total: Array, X: Array, places: Array, factors: Array) -> None:
        """Add it, times each pair's factors, to the lower triangle. ``places`` must increase."""
        tiles = [slice(start, start + _TILE) for start in range(0, len(X), _TILE)]
        for count, rows in enumerate(tiles, 1):
            for columns in tiles[:count]:
                tile = self.prior(X[rows], X[columns])
                tile += self.left[rows] @ self.right[columns].T
                tile *= factors[rows, None]
                tile *= factors[columns]
                is_all = len(X) == len(total)
                total[(rows, columns) if is_all else np.ix_(places[rows], places[columns])] += tile


def _nothing(a: Array, b: Array) -> Array:
    return np.zeros((len(a), len(b)))


class TiledCorrelations:
    """Of the values and of the sides, at ``q x d`` points."""

    def __init__(self, X: Tensor) -> None:
        self._X = to_numpy(X)
        self._value, self._side = np.zeros((len(X), len(X))), np.zeros((len(X), len(X)))

    def add(self, local: LocalPrediction, rows: Tensor, weight: Tensor) -> None:
        """Add a tree that was evaluated at these rows, each as a batch of one."""
        places, log_weight = to_numpy(rows), weight.log()
        nodes = list(local.walk(log_weight))
        for node, log_share in nodes:
            if node.values is not None and (side := node.tree.whole) is not None:
                variance = node.values.gaussian.covariance[..., 0].relu() + 1e-14 * side.signal
                kept, factors = _factors(log_share, variance / side.side.prior.scale**2)
                if len(X := self._X[places[kept]]):
                    _Covariance.of_side(side, X).add_to(self._value, X, places[kept], factors)
        choices = [node.sides for node, _ in nodes if node.sides is not None]
        if not choices:
            X, ones = self._X[places], np.ones((len(places), 1))
            _Covariance(_nothing, ones, ones).add_to(
                self._side, X, places, to_numpy(weight)[:, 0] ** 0.5
            )
            return
        for choice, log_share in zip(choices, side_shares(choices), strict=True):
            variance = choice.latent.covariance[..., 0].relu() + choice.split.blur**2 / 100
            kept, factors = _factors(log_weight + log_share, variance)
            if len(X := self._X[places[kept]]):
                _Covariance.of_split(choice.split, X).add_to(self._side, X, places[kept], factors)

    def matrices(self) -> tuple[Tensor, Tensor]:
        return _completed(self._value), _completed(self._side)


def _factors(log_weight: Tensor, variance: Tensor) -> tuple[Array, Array]:
    """Where a term counts, and there the root of its weight over its standard deviation."""
    weight = to_numpy(log_weight.exp())[:, 0]
    kept = weight > _SLIGHT
    return kept, np.sqrt(weight[kept] / to_numpy(variance)[kept, 0])


def _completed(lower: Array) -> Tensor:
    """Mirrored in place, with ones on its diagonal."""
    for start in range(0, len(lower), _TILE):
        rows = slice(start, start + _TILE)
        lower[:start, rows] = lower[rows, :start].T
        lower[rows, rows] = np.tril(lower[rows, rows]) + np.tril(lower[rows, rows], -1).T
    np.fill_diagonal(lower, 1.0)
    return torch.from_numpy(lower)
