"""Evaluates the trees of overlapping neighbourhoods, and joins their sides into one mixture."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..budgets import BLOCK_POINTS
from ..data.points import Array, Points, to_numpy
from ..data.rows import Rows
from ..gp.algebra import standardize
from ..gp.calibration import KEPT_BY_FLAT, RowNoise, SidePosterior, SideValues
from ..gp.classifier import ProbitGP
from ..partition.gating import GateValues
from ..partition.leaves import Leaf
from ..partition.parametric import ParametricBoundary
from ..partition.tree import Node, Split
from ..posteriors.mixture import Mixture

# Below this log weight a component is dropped; only a side that was ruled out falls so low.
DROPPED = -1e3
# The floor on a boundary's uncertainty, which is the log product of its two probabilities.
LEAST_UNCERTAINTY = -30.0
# A term is left out at points where it has less weight than this.
_SLIGHT = 1e-16


@dataclass(frozen=True)
class LocalSide:
    """A leaf at ``b x q`` test points."""

    leaf: Leaf
    posterior: SidePosterior
    values: SideValues

    def log_likelihood(self, y: Tensor, noise: RowNoise) -> Tensor:
        """The log likelihood of the first point's response, ``b``."""
        return self.posterior.residual(self.values, y, noise)[2]

    def absorb(self, y: Tensor, noise: RowNoise, share: Tensor) -> Self:
        residual, variance, _ = self.posterior.residual(self.values, y, noise)
        values = self.values.absorb(share * residual / variance, share / variance)
        return replace(self, values=values)


@dataclass(frozen=True)
class LocalSplit:
    """A split at ``b x q`` test points."""

    split: Split
    gate: GateValues
    children: list["LocalPrediction"]

    def log_likelihood(self, y: Tensor, noise: RowNoise) -> Tensor:
        """The log likelihood of the first point's response, ``b``."""
        return torch.stack(self._terms(y, noise)).sum(0).logsumexp(0)

    def _terms(self, y: Tensor, noise: RowNoise) -> tuple[Tensor, Tensor]:
        """Each side's log likelihood and log probability, ``2 x b``."""
        likelihoods = torch.stack([child.log_likelihood(y, noise) for child in self.children])
        # Floor the log probabilities, so that a response can overrule the boundary.
        return likelihoods, torch.stack(self.gate.log_probabilities)[..., 0].clamp_min(-30)

    def absorb(self, y: Tensor, noise: RowNoise, share: Tensor) -> Self:
        (low, high), (log_low, log_high) = self._terms(y, noise)
        to_high = torch.sigmoid(high + log_high - low - log_low)
        if self.gate.boundary.is_fixed:
            to_high = (log_high > log_low).to(y)
        shares = share * (1 - to_high), share * to_high
        children = [c.absorb(y, noise, s) for c, s in zip(self.children, shares, strict=True)]
        return replace(self, gate=self.gate.absorb(high - low, share, to_high), children=children)


@dataclass(frozen=True)
class LocalPrediction:
    """A node's rival explanations at ``b x q`` test points.

    Attributes:
        log_weights: ``rivals x b x 1``, as each batch of fantasies weighs them anew.
    """

    rivals: list[LocalSide | LocalSplit]
    log_weights: Tensor

    @classmethod
    def of(cls, node: Node, X: Tensor, left_out: Points | None = None) -> "LocalPrediction":
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""

        def evaluated(each: Leaf | Split) -> LocalSide | LocalSplit:
            if isinstance(each, Leaf):
                return LocalSide(each, each.posterior, each.posterior.at(X, left_out))
            children = [cls.of(child, X, left_out) for child in each.children]
            return LocalSplit(each, each.gate.at(X, left_out), children)

        return cls._weighed(node, evaluated, X)

    @classmethod
    def marginal(cls, node: Node, X: Tensor, is_reached: Array) -> "LocalPrediction":
        """`of` for q = 1 and no gradient. A side is evaluated only where it is not dropped."""

        def evaluated(each: Leaf | Split) -> LocalSide | LocalSplit:
            if isinstance(each, Leaf):
                return LocalSide(each, each.posterior, each.posterior.marginals(X, is_reached))
            gate = each.gate.marginals(X)
            children = [
                cls.marginal(child, X, is_reached & (to_numpy(log_side)[:, 0] > DROPPED))
                for child, log_side in zip(each.children, gate.log_probabilities, strict=True)
            ]
            return LocalSplit(each, gate, children)

        return cls._weighed(node, evaluated, X)

    @classmethod
    def _weighed(cls, node: Node, evaluated: Callable[[Any], Any], X: Tensor) -> Self:
        rivals, weights = zip(*node.rivals, strict=True)
        log_weights = X.new_tensor(weights).log()[:, None, None].expand(-1, len(X), 1)
        return cls(list(map(evaluated, rivals)), log_weights)

    def sides(self, log_reach: Tensor) -> Iterator[tuple[LocalSide, Tensor]]:
        """Every leaf, with the log probability that it is each point's side."""
        for each, log_weight in zip(self.rivals, self.log_weights, strict=True):
            if isinstance(each, LocalSide):
                yield each, log_reach + log_weight
                continue
            for child, log_side in zip(each.children, each.gate.log_probabilities, strict=True):
                yield from child.sides(log_reach + log_weight + log_side)

    def gates(self) -> list[GateValues]:
        """The gate of every split, in the order of `Node.walk`."""
        splits = [each for each in self.rivals if isinstance(each, LocalSplit)]
        return [g for s in splits for g in (s.gate, *s.children[0].gates(), *s.children[1].gates())]

    @property
    def split_probability(self) -> Tensor:
        """The probability of a split into regions, ``b x 1``. Scattered ties are no region."""
        total = torch.zeros_like(self.log_weights[0])
        for each, weight in zip(self.rivals, self.log_weights.exp(), strict=True):
            if isinstance(each, LocalSplit):
                is_region = each.split.tie is None
                total = total + weight * (1 if is_region else each.children[0].split_probability)
        return total

    def condition(self, observed: Rows, is_near: Tensor) -> Self:
        """Condition on the first points, which are observed. Those not near have no effect."""
        local = self
        for i in range(observed.y.shape[1]):
            noise = None if observed.Yvar is None else observed.Yvar[:, i, 0]
            excess = 0.0 if observed.excess is None else observed.excess[:, i, 0]
            local = local.absorb(observed.y[:, i], (noise, excess), is_near[:, i])
        return local

    def log_likelihood(self, y: Tensor, noise: RowNoise) -> Tensor:
        """The log likelihood of the first point's response, ``b``."""
        each = torch.stack([rival.log_likelihood(y, noise) for rival in self.rivals])
        return (each + self.log_weights[..., 0]).logsumexp(0)

    def absorb(self, y: Tensor, noise: RowNoise, share: Tensor) -> Self:
        """Assumed-density filtering: each GP takes the first response, weighted by its side."""
        log_weights = self.log_weights
        if len(self.rivals) > 1:
            each = torch.stack([rival.log_likelihood(y, noise) for rival in self.rivals])
            gain = share * (each - each.amax(0)).clamp_min(-100)
            log_weights = (log_weights + gain.unsqueeze(-1)).log_softmax(0)
        return type(self)([rival.absorb(y, noise, share) for rival in self.rivals], log_weights)


class Terms(NamedTuple):
    """What a `MixtureBuilder` has collected at single points, in arrays that a worker can send.

    Attributes:
        split: Its share of the split probability at each of the ``points``.
        sides: For each, its rank, the points where it has weight, and its values there.
    """

    points: Array
    split: Array
    sides: list[tuple[float, Array, Array]]


class MixtureBuilder:
    """Collects components for b batches of q points.

    Two points are correlated through each component that they share, by the geometric mean of its
    two weights. That is a sum of correlation matrices between weights, so it is PSD; it is exact
    where both points are sure of one side, and zero where they are sure of different ones.
    """

    def __init__(self, X: Tensor) -> None:
        self._shape = batch, q = X.shape[:2]
        self._points = torch.arange(batch * q).view(batch, q)
        self._components: list[tuple[float, Tensor, Tensor]] = []
        self._split = X.new_zeros(batch * q)
        self._value, self._side = (X.new_zeros(batch, q, q) for _ in range(2))

    def add(self, local: LocalPrediction, batches: Tensor, columns: Tensor, weight: Tensor) -> None:
        """Add a tree that was evaluated at these batches and columns, with these weights."""
        points = self._points[batches[:, None], columns].flatten()
        split = weight * local.split_probability
        self._split.index_add_(0, points, split.flatten())
        log_weight = weight.clamp_min(1e-300).log().where(weight > 0, 10 * DROPPED)
        values = []
        for each, log_share in local.sides(log_weight):
            mean, *sizes = each.posterior.components(each.values)
            shares = each.posterior.shares.expand_as(sizes[0])
            table = torch.cat([log_share[..., None], mean[..., None], shares, *sizes], -1)
            kept = log_share.flatten() > DROPPED
            self._components.append((each.leaf.rank, points[kept], table.flatten(0, 1)[kept]))
            if self._shape[1] > 1:
                covariance, floor = each.values.gaussian.covariance, 1e-14 * each.posterior.signal
                values.append((log_share, standardize(covariance, floor)[1]))
        if self._shape[1] == 1:
            return
        value, sides = _weighted_sum(values), _weighted_sum(_side_terms(local.gates(), log_weight))
        if weight.shape == self._shape:
            self._value, self._side = self._value + value, self._side + sides
        else:
            block = batches[:, None, None], columns[:, None], columns
            self._value.index_put_(block, value, accumulate=True)
            self._side.index_put_(block, sides, accumulate=True)

    def terms(self, points: Array) -> Terms:
        """For q = 1. ``points`` are the batches' places in the builder that will include them."""
        sides = [
            (rank, points[to_numpy(own)], to_numpy(table)) for rank, own, table in self._components
        ]
        return Terms(points, to_numpy(self._split), sides)

    def include(self, terms: Terms) -> None:
        self._split.index_add_(0, torch.tensor(terms.points), torch.tensor(terms.split))
        self._components += [(r, torch.tensor(p), torch.tensor(t)) for r, p, t in terms.sides]

    def mixture(self) -> Mixture:
        # A fixed order of the sides keeps samples continuous in x, and alike at nearby points.
        filled = torch.zeros_like(self._points).flatten()
        points, slots, tables = [], [], []
        for _, where, table in sorted(self._components, key=lambda component: component[0]):
            points.append(where)
            slots.append(filled[where])
            tables.append(table)
            filled[where] += 1
        values = torch.cat(tables)
        table = values.new_empty(len(filled), int(filled.max()), values.shape[-1])
        table.copy_(self._split.new_tensor(padding(values.shape[-1])))
        table.index_put_((torch.cat(points), torch.cat(slots)), values)
        table = table.unflatten(0, self._shape)
        split = self._split.view(self._shape).clamp_max(1)
        if self._shape[1] == 1:
            self._value = self._side = torch.ones_like(self._value)
        columns: list[Any] = [table[..., 0], table[..., 1], *table[..., 2:].chunk(5, -1), split]
        return Mixture(*[*columns, self._value, self._side])


def padding(width: int) -> list[float]:
    """The row for a side that a point lacks: its log weight, mean, shares and four sizes."""
    count = (width - 2) // 5
    return [-math.inf, 0.0, *np.repeat([1 / count, 0.0, 1.0, 0.0, 1.0], count)]


def _side_terms(gates: list[GateValues], log_weight: Tensor) -> list[tuple[Tensor, Tensor]]:
    if not gates:
        return [(log_weight, log_weight.new_ones(()))]
    pairs = zip(_boundary_weights(gates), gates, strict=True)
    return [(log_weight + share, gate.correlation()) for share, gate in pairs]


def _boundary_weights(gates: list[GateValues]) -> Tensor:
    """Each boundary's log weight in the side correlation, in proportion to p(low) p(high)."""
    uncertainties = torch.stack([torch.add(*gate.log_probabilities) for gate in gates])
    return uncertainties.clamp_min(LEAST_UNCERTAINTY).log_softmax(0)


def _weighted_sum(terms: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Σ √w √w′ R, over pairs of log weights and correlations."""
    roots = [((log_weight / 2).exp(), correlation) for log_weight, correlation in terms]
    return reduce(torch.add, (w.unsqueeze(-1) * R * w.unsqueeze(-2) for w, R in roots))


@dataclass(frozen=True)
class _Covariance:
    """prior(x, x′) + left(x) · right(x′), with a row of ``left`` and ``right`` for each point."""

    prior: Callable[[Array, Array], Array]
    left: Array
    right: Array

    @classmethod
    def of_side(cls, posterior: SidePosterior, X: Array) -> Self:
        side, prior = posterior.side, posterior.side.prior
        _, whitened, constant = side.conditional(0.0, prior.between(X, side.points.X)[2])
        added = np.c_[KEPT_BY_FLAT * constant, np.full(len(X), prior.floor**0.5)]
        left, right = np.c_[added, whitened], np.c_[added, -whitened]
        return cls(lambda a, b: prior.between(a, b)[2], left, right)

    @classmethod
    def of_boundary(cls, boundary: ProbitGP | ParametricBoundary, X: Array) -> Self:
        if isinstance(boundary, ProbitGP):
            whitened = boundary.conditional(X)[1]
            return cls(boundary.covariance, whitened, -whitened)
        loadings = to_numpy(boundary.at(torch.from_numpy(X))[1])
        return cls(_nothing, loadings, loadings)

    def add_to(self, total: Array, X: Array, places: Array, factors: Array) -> None:
        """Add the covariance, scaled by ``factors``, to the lower triangle at sorted ``places``."""
        tiles = [slice(start, start + BLOCK_POINTS) for start in range(0, len(X), BLOCK_POINTS)]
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
    """The correlations of `MixtureBuilder` at ``q x d`` points, a tile at a time.

    There, each term passes through many q x q arrays. For thousands of points, fetching so much
    fresh memory costs far more than the arithmetic. This has no gradients.
    """

    def __init__(self, X: Tensor) -> None:
        self._X = to_numpy(X)
        self._value, self._side = np.zeros((len(X), len(X))), np.zeros((len(X), len(X)))

    def add(self, local: LocalPrediction, rows: Tensor, weight: Tensor) -> None:
        """Add a tree that was evaluated at these rows, each as a batch of one."""
        places, log_weight = to_numpy(rows), weight.log()
        for each, log_share in local.sides(log_weight):
            side = each.posterior
            variance = each.values.gaussian.covariance[..., 0].relu() + 1e-14 * side.signal
            kept, factors = _factors(log_share, variance / side.side.prior.scale**2)
            if len(X := self._X[places[kept]]):
                _Covariance.of_side(side, X).add_to(self._value, X, places[kept], factors)
        if not (gates := local.gates()):
            X, ones = self._X[places], np.ones((len(places), 1))
            _Covariance(_nothing, ones, ones).add_to(
                self._side, X, places, to_numpy(weight)[:, 0] ** 0.5
            )
            return
        for gate, log_share in zip(gates, _boundary_weights(gates), strict=True):
            variance = gate.latent.covariance[..., 0].relu() + gate.gate.own_variance
            kept, factors = _factors(log_weight + log_share, variance)
            if len(X := self._X[places[kept]]):
                _Covariance.of_boundary(gate.boundary, X).add_to(
                    self._side, X, places[kept], factors
                )

    def matrices(self) -> tuple[Tensor, Tensor]:
        return _completed(self._value), _completed(self._side)


def _factors(log_weight: Tensor, variance: Tensor) -> tuple[Array, Array]:
    """Where a term has weight, and sqrt(weight / variance) at those points."""
    weight = to_numpy(log_weight.exp())[:, 0]
    kept = weight > _SLIGHT
    return kept, np.sqrt(weight[kept] / to_numpy(variance)[kept, 0])


def _completed(lower: Array) -> Tensor:
    """The symmetric matrix with this lower triangle and a unit diagonal, built in place."""
    for start in range(0, len(lower), BLOCK_POINTS):
        rows = slice(start, start + BLOCK_POINTS)
        lower[:start, rows] = lower[rows, :start].T
        lower[rows, rows] = np.tril(lower[rows, rows]) + np.tril(lower[rows, rows], -1).T
    np.fill_diagonal(lower, 1.0)
    return torch.from_numpy(lower)
