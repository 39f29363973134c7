"""How much wider than its GP a side must be, judged by how it foresees its own readings.

A side's variance is multiplied by a local factor, and then spread over a few widths. Those allow for
doubt about the scale and the lengthscales, for heavy tails, and for wild readings. The last width
is for a region that the data has not met.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from torch import Tensor

from ....data.arrays import Array
from ....defaults import squared_distances
from ..search.learned_boundary import LearnedBoundary
from ..search.node import Node
from ..solvers.side import Side

# A side's log variance is normal. These are its bulk, its shoulder and its tail, and where each lies.
SHARES = np.array([0.75, 0.23, 0.02])
_NODES = np.array([0.0, 1.59, 2.84])
# The standard deviations of that log variance which are considered.
_SPREADS = np.linspace(0, 2, 9)
_OFFSETS = np.linspace(-2.5, 1, 15)
_WITNESSES = 512
_FEW_LEVELS = 8
# An input that never varied is taken to matter over this share of its size.
_ONE_LEVEL = 0.1


@dataclass(frozen=True)
class Surroundings:
    """What the rest of the data says of the chance that a point is in a region not yet seen."""

    rate: float
    spread: float


def surroundings(node: Node, rows: int, spread: float) -> Surroundings:
    """``spread`` is the range of all the responses, in which a typical region varies by about 1."""
    if spread == 0:
        return Surroundings(0.0, 0.0)
    # A lone point on a side of its own was unforeseen, and so was one well past a boundary.
    lone = sum(len(side.points) <= 2 for side in node.sides())
    lone += max((len(s.outliers) for s in node.sides() if s.outliers and not s.varies), default=0)
    for each, probability in node.walk():
        if each.split and isinstance(boundary := each.split.boundary, LearnedBoundary):
            lone += probability * np.sum(np.where(boundary.is_high, 1, -1) * boundary.left_out < -3)
    rate = max(lone - 1, 0) / (2 * rows) * min((10 / spread) ** 2, 1)
    return Surroundings(min(rate, 0.02) + 1e-7 / max(spread, 1) ** 2, spread)


class LocalScale:
    """A factor on the variance: the mean squared residual of readings that are near in place and
    in value, drawn towards 1.
    """

    def __init__(self, features: Array, weights: Array, squares: Array, strength: float) -> None:
        self._weights, self._strength = weights, strength
        self._features, self._table = features * weights, np.c_[squares, np.ones(len(squares))]

    def at(self, features: Tensor) -> Tensor:
        known, weights, table = map(
            features.new_tensor, (self._features, self._weights, self._table)
        )
        nearness = (-squared_distances(features * weights, known).clamp_max(200) / 2).exp()
        total, count = (nearness @ table + self._strength).unbind(-1)
        return total / count


def fit_local_scale(X: Array, values: Array, squares: Array) -> tuple[LocalScale | None, Array]:
    """The best factor, if any beats none, and its value at each reading without that reading."""
    n, best = len(squares), (None, np.ones(len(squares)))
    if n < 8:
        return best
    squares = np.minimum(squares, 16.0)
    apart, unlike = cdist(X, X, "sqeuclidean"), np.subtract.outer(values, values) ** 2
    reach = np.median(np.partition(apart, min(8, n - 1), 1)[:, min(8, n - 1)]) + 1e-300
    variance, table = values.var() + 1e-300, np.c_[squares, np.ones(n)]

    def score(factors: Array) -> Array:
        return -(np.log(factors) / 2 + 3 * np.log1p(squares / factors / 4)).sum(-1)

    def powers(squared: Array, first: float) -> list[tuple[float, Array | float]]:
        nearness = np.exp(-first / 2 * np.minimum(squared, 40 / first))
        fourth = np.square(np.square(nearness))
        return [
            (0.0, 1.0),
            (first, nearness),
            (4 * first, fourth),
            (16 * first, np.square(np.square(fourth))),
        ]

    strengths = np.array([[1.0], [3.0], [10.0]])
    by_value = powers(unlike / variance, 1.0)
    best_score = score(np.exp(np.linspace(-3, 1, 17))[:, None]).max() + 1.0
    for a, near in powers(apart / reach, 0.25):
        for b, alike in by_value[a == 0 :]:
            total, count = ((near * alike) @ table - table).T
            factors = (total + strengths) / (count + strengths)
            scores = score(factors)
            if scores.max() > best_score:
                best_score, pick = scores.max(), scores.argmax()
                weights = np.sqrt(np.r_[np.full(X.shape[1], a / reach), b / variance])
                best = (
                    LocalScale(np.c_[X, values], weights, squares, strengths[pick, 0]),
                    factors[pick],
                )
    return best


class UnseenLevels:
    """The variance from an input's being at a value between or beyond its few measured levels.

    The GP takes that input's smoothness from the other inputs, which the levels cannot confirm.
    """

    def __init__(self, X: Array, lengthscale: Array, variance: float) -> None:
        self.columns, levels, weights = [], [], []
        for column, values in enumerate(X.T):
            # Rounded, as settings that were read back from a sensor differ a little.
            bins = np.round(200 * (values - values.min()) / (np.ptp(values) + 1e-9))
            firsts = np.unique(bins, return_index=True)[1]
            if len(firsts) <= min(_FEW_LEVELS, len(X) / 2):
                self.columns.append(column)
                levels.append(np.r_[values[firsts], np.full(_FEW_LEVELS - len(firsts), 1e9)])
                reach = min(lengthscale[column], 1.0) if len(firsts) > 1 else _ONE_LEVEL
                weights.append([variance / len(firsts) ** 2 * 1.0, reach])
        self._levels, self._weights = np.array(levels), np.array(weights).T

    def at(self, X: Tensor) -> Tensor:
        levels, (weight, reach) = X.new_tensor(self._levels), X.new_tensor(self._weights)
        closeness = ((X[..., self.columns, None] - levels).square() + 1e-18).reciprocal().sum(-1)
        return -(-1 / (closeness * reach**2)).expm1() @ weight


def fit_widths(squares: Array, optimism: float) -> Array:
    """The factors on the variance for the bulk, the shoulder and the tail."""
    n = len(squares)
    logs = _SPREADS[:, None, None] * (_NODES - 0.42) + _OFFSETS[:, None]
    each = (
        np.log(SHARES)
        - logs / 2
        - np.minimum(squares, 1e3)[:, None, None, None] * np.exp(-logs) / 2
    )
    log_posterior = (
        logsumexp(each, -1).sum(0)
        - (_OFFSETS / 0.5) ** 2 / 2
        - _SPREADS[:, None] ** 2 / (2 * 1.0**2)
    )
    posterior = softmax(log_posterior)
    spread = math.sqrt(posterior.sum(1) @ _SPREADS**2 + 2 / (n + 1))
    return np.exp(posterior.sum(0) @ _OFFSETS + spread * (_NODES - 0.42)) * optimism


class Doubt:
    def __init__(self, side: Side, surroundings: Surroundings) -> None:
        rows = side.points if side.rows is None else side.rows
        rows = rows[:: -(-len(rows) // _WITNESSES)]
        mean, variance = (
            side.leave_one_out()
            if rows.ids.size == len(side.points) and side.rows is None
            else side.foresee(rows)
        )
        squares = (rows.y - mean) ** 2 / variance
        self._center, self._lengthscale = rows.X.mean(0), side.prior.lengthscale
        self._level, self._scale = float(side.level), side.prior.scale
        self._local, self._widths = None, np.ones(3)
        wild = 0 if side.outliers is None else len(side.outliers)
        self._extra_noise, self._far = np.zeros(4), None
        if side.varies:
            X = (rows.X - self._center) / self._lengthscale
            self._local, factors = fit_local_scale(X, (mean - self._level) / self._scale, squares)
            n = len(rows if side.rows is None else side.rows)
            self._widths = fit_widths(
                squares / factors, 1 + 1.0 * min(X.shape[1] + 2, n) ** 1.0 / n
            )
        else:
            # Where nothing has ever varied, even the bulk knows nothing of far places.
            self._far = np.array([0, 0, 8.0, 0] if surroundings.spread else [1, 3, 9.0, 9])
        if wild and side.outliers is not None:
            self._extra_noise[2] = np.mean((side.outliers.y - side.predict(side.outliers)[0]) ** 2)
        self._extra_noise[2] += rows.step**2
        self._levels = UnseenLevels(rows.X, self._lengthscale, rows.y.var())
        self._is_noise_known = rows.noise is not None
        self._typical = (
            float(np.median(np.maximum(variance - self._scale**2 * side.noises_at(rows), 0)))
            + 1e-300
        )
        self._signal = self._scale**2 * side.prior.signal
        self._unseen = surroundings.spread**2
        tail = max(SHARES[2], wild / (wild + len(side.rows or side.points)))
        shares = np.r_[SHARES[:2] / SHARES[:2].sum() * (1 - tail), tail]
        self.shares = np.r_[shares * (1 - surroundings.rate), surroundings.rate]

    def at(
        self,
        X: Tensor,
        mean: Tensor,
        variance: Tensor,
        floor: float,
        rough: Tensor | None,
        noise: float,
    ) -> tuple[Tensor, Tensor]:
        """For each width, the factor on the GP's variance, and the variance of the noise.

        Args:
            variance: The GP's, without its floor.
            rough: Its mean squared error if the lengthscales are as short as they may be.
        """
        scale = torch.ones_like(mean)
        if self._local is not None:
            places = (X - X.new_tensor(self._center)) / X.new_tensor(self._lengthscale)
            scale = self._local.at(
                torch.cat([places, (mean[..., None] - self._level) / self._scale], -1)
            )
        factors = scale.unsqueeze(-1) * X.new_tensor(self._widths[[0, 1, 2, 2]])
        core = (variance + floor).unsqueeze(-1)
        extra = torch.zeros_like(factors)
        if rough is not None:
            extra = extra + factors * (
                torch.hypot(rough, variance + floor).unsqueeze(-1) - core
            ) * X.new_tensor([0, 1, 1, 1.0])
        if self._levels.columns:
            extra = extra + self._levels.at(X).unsqueeze(-1) * X.new_tensor([1, 3, 9.0, 9])
        if self._far is not None:
            extra = extra + (variance / (variance + self._signal)).unsqueeze(
                -1
            ) ** 3 * X.new_tensor(self._far)
        extra = extra + (self._unseen * variance / (variance + self._typical)).unsqueeze(
            -1
        ) * X.new_tensor([0, 0, 0, 1.0])
        noises = noise * (torch.ones_like(factors) if self._is_noise_known else factors)
        return factors + extra / core, noises + X.new_tensor(self._extra_noise)
