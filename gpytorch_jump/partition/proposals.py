"""Cheap guesses at how a set of points divides into two sides."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..data.points import Array, snap
from ..gp.algebra import ridge_slope
from ..gp.exact import Side

_LINKS = 6
# The prior cost, in nats, of a point whose links all lead to the other side. At 2 log 2, labels
# drawn by tossing a coin cost what they should.
_CROSSING_COST = 1.4
# About the nats that a few scattered points need, to pay for a boundary and a level of their own.
_SCATTERED_COST = 7.0
# A link along which y changes by this many times the usual amount looks like a jump.
_UNUSUAL = 5.0
# Among this many points, one outlier cannot pass for noise, and fits are worth sparing.
MANY_POINTS = 100


class Graph:
    """The k-nearest-neighbour graph, with an Ising prior on labels: neighbours share a side.

    Attributes:
        links: Each point's neighbours, ``n x k``.
    """

    def __init__(self, X: Array, y: Array, relevance: Array) -> None:
        self.points = snap(X) * relevance
        squared = cdist(self.points, self.points, "sqeuclidean")
        np.fill_diagonal(squared, np.inf)
        count = min(_LINKS, len(X) - 1)
        self.links = np.argpartition(squared, count - 1)[:, :count]
        lengths = np.sqrt(np.take_along_axis(squared, self.links, 1))
        self._allowance = np.sqrt(lengths + np.median(lengths) + 1e-30)
        self._sizes = self.sizes(y)
        self.matrix = np.zeros_like(squared)
        np.put_along_axis(self.matrix, self.links, 1 / _LINKS, 1)
        self.matrix = self.matrix + self.matrix.T
        self.laplacian = np.diag(self.matrix.sum(1)) - self.matrix

    def cost(self, is_high: Array) -> float:
        """The negative log prior of these labels."""
        return _CROSSING_COST * (is_high @ self.laplacian @ is_high)

    def costs_of_cuts(self, rank: Array) -> Array:
        """`cost` at each cut through the points in this order."""
        ends = rank[:, None], rank[self.links]
        begun, ended = (
            np.bincount(f(*ends).ravel(), None, len(rank)) for f in (np.minimum, np.maximum)
        )
        return _CROSSING_COST / _LINKS * (begun - ended).cumsum()[:-1]

    def mixing(self, is_high: Array) -> float:
        """The share of links that cross, over the share if the sides were scattered."""
        return (is_high[self.links] != is_high[:, None]).mean() / (2 * is_high.var())

    def shows_jump(self, is_high: Array) -> bool:
        """Whether y changes far more along the links that cross than along the others."""
        sizes, crossing = self._sizes, is_high[self.links] != is_high[:, None]
        if crossing.all() or not crossing.any():
            return False
        return bool(np.median(sizes[crossing]) > _UNUSUAL * np.median(sizes[~crossing]))

    @cached_property
    def pieces(self) -> Array:
        """A label for each group of points that is joined by links of no unusual size."""
        sizes, n = self._sizes, len(self.links)
        rows, ranks = np.nonzero(sizes <= _UNUSUAL * np.median(sizes))
        joined = coo_array((np.ones(len(rows)), (rows, self.links[rows, ranks])), (n, n))
        return connected_components(joined, directed=False)[1]

    @property
    def has_many_pieces(self) -> bool:
        """Whether one split will leave plain jumps in its sides."""
        return bool(np.sum(np.bincount(self.pieces) > 2) >= 3)

    def mended(self, is_high: Array) -> Array:
        """The labels, with each piece wholly on the side of most of its points."""
        return (np.bincount(self.pieces, is_high) > np.bincount(self.pieces) / 2)[self.pieces]

    def leaves_jumps(self, is_high: Array) -> bool:
        """Whether pieces of some size touch within a side."""
        pieces, is_large = self.pieces, np.bincount(self.pieces)[self.pieces] > 2
        touching = (
            (pieces[self.links] != pieces[:, None]) & is_large[self.links] & is_large[:, None]
        )
        inner = touching & (is_high[self.links] == is_high[:, None])
        return self.has_many_pieces and bool(inner.any())

    def sizes(self, y: Array) -> Array:
        """y's change along each link, allowing for more along a longer one."""
        return np.abs(y[:, None] - y[self.links]) / self._allowance

    def relabel(self, log_ratio: Array, is_high: Array) -> Array:
        """Iterated conditional modes: each point's likelier side, given its neighbours' sides."""
        for _ in range(4):
            is_high = log_ratio + 1.5 * _CROSSING_COST * (self.matrix @ (2.0 * is_high - 1)) > 0
        return is_high


def propose(whole: Side, graph: Graph, has_empirical_prior: bool) -> list[Array]:
    """The best few labellings, by a score test for a step in the unsplit GP's mean.

    A step over the points s explains (sᵀ α)² / sᵀ P s of the misfit. Running sums give that at
    every cut of an ordering, in O(n²).
    """
    y, n = whole.points.y, len(whole.points)
    scored = []
    for key, most in _orderings(whole, graph):
        order = np.argsort(key, kind="stable")
        rank = np.argsort(order)
        # A step over the first i points explains (Σ alpha)² / Σ precision of the misfit.
        explained = whole.alpha[order].cumsum()[:-1] ** 2
        explained /= np.maximum(_leading_sums(whole.precision, rank, order), 1e-12)
        gain = -(n - 1) / 2 * np.log1p(-np.minimum(explained / (whole.misfit + 1e-12), 1 - 1e-9))
        cost = np.minimum(graph.costs_of_cuts(rank), most)
        score = np.where(np.diff(key[order]) > 1e-12 * np.ptp(key), gain - cost, -np.inf)
        is_high = rank > score.argmax()
        is_scattered = graph.mixing(is_high) > 0.6 or min(is_high.sum(), n - is_high.sum()) == 1
        if (
            (has_empirical_prior or n >= MANY_POINTS)
            and is_scattered
            and score.max() < _SCATTERED_COST
        ):
            # Every neighbourhood has a few extremes of noise, and among many they take most time.
            continue
        if score.max() > 0 or (score.max() > -3 and graph.shows_jump(is_high)):
            flipped = y[is_high].mean() < y[~is_high].mean()
            scored.append((round(score.max(), 6), is_high ^ flipped))
    ranked = [labels for _, labels in sorted(scored, key=lambda pair: -pair[0])]
    distinct = list({labels.tobytes(): labels for labels in ranked}.values())[:2]
    return [*distinct, *_outlying(whole)]


def _outlying(whole: Side) -> list[Array]:
    """Several observations that stand far out from the rest's residuals, in either direction."""
    surprise = np.abs(whole.left_out_residuals)
    is_outlier = surprise > max(7 * np.median(surprise), 1.5)
    return [is_outlier] if 1 < is_outlier.sum() < len(surprise) / 6 else []


def _leading_sums(matrix: Array, rank: Array, order: Array) -> Array:
    """The sums of a symmetric matrix's leading blocks, with its rows and columns in this order."""
    earlier = np.einsum("ij,ij->i", matrix, rank[:, None] > rank)
    return (2 * earlier + matrix.diagonal())[order].cumsum()[:-1]


def _orderings(whole: Side, graph: Graph) -> Iterator[tuple[Array, float]]:
    """Values to put a threshold on, each with a cap on the prior cost of doing so."""
    X, y = graph.points - graph.points.mean(0), whole.points.y
    n, dim = X.shape
    yield y, np.inf
    slope = ridge_slope(X, y - y.mean(), 1e-9 * (X**2).sum() + 1e-30)
    yield _jump_part(y - (n > 2 * dim + 4) * (X @ slope), graph), np.inf
    # A single outlier need not be the largest or the smallest.
    surprise = np.abs(whole.left_out_residuals)
    yield (np.arange(n) == surprise.round(6).argmax()).astype(float), np.inf
    for axis in np.argsort(whole.prior.lengthscale.round(6), kind="stable")[:3]:
        yield X[:, axis], np.log(n * dim) / 2
    if dim > 1:
        yield X @ slope, np.log(n) * dim / 2


def _jump_part(y: Array, graph: Graph) -> Array:
    """The field that keeps y's unusually large differences along links, and is flat otherwise.

    It shows a step that a threshold on y would miss, on a slope that rises more than the step.
    """
    difference, size = y[:, None] - y[graph.links], graph.sizes(y)
    ratio = np.minimum(size / (4 * np.median(size) + 1e-50), 1e10) ** 4
    kept = difference * ratio / (ratio + 1)
    source = kept.sum(1) - np.bincount(graph.links.ravel(), kept.ravel(), len(y))
    damped = graph.laplacian + 1e-4 * np.eye(len(y))
    return lapack.dposv(damped.T, source, lower=True, overwrite_a=True)[1]
