"""Cheap guesses at how a set of points divides into two sides."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..budgets import NEGLIGIBLE
from ..data.points import Array, Points, snap
from ..gp.algebra import ridge_slope
from .leaves import Leaf

_LINKS = 6
# The prior cost, in nats, of a point whose links all lead to the other side. At 2 log 2, labels
# drawn by tossing a coin cost what they should.
_CROSSING_COST = 1.4
# A link along which y changes by this many times the usual amount looks like a jump.
_UNUSUAL = 5.0


class Graph:
    """The k-nearest-neighbour graph, with an Ising prior on labels: neighbours share a side.

    Args:
        censoring: As in `Points`. A link between two limits of one kind shows no change in y.

    Attributes:
        links: Each point's neighbours, ``n x k``.
    """

    def __init__(
        self, X: Array, y: Array, relevance: Array, censoring: Array | None = None
    ) -> None:
        self.points, self.y, self._censoring = snap(X) * relevance, y, censoring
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

    @cached_property
    def slope(self) -> Array:
        """The slope of the responses' least-squares plane, ``d``."""
        X = self.points - self.points.mean(0)
        return ridge_slope(X, self.y - self.y.mean(), 1e-9 * (X**2).sum() + 1e-30)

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

    def is_scattered(self, is_high: Array) -> bool:
        return self.mixing(is_high) > 0.5

    def shows_jump(self, is_high: Array) -> bool:
        """Whether y changes far more along the links that cross than along the others."""
        sizes, crossing = self._sizes, is_high[self.links] != is_high[:, None]
        if crossing.all() or not crossing.any():
            return False
        return bool(np.median(sizes[crossing]) > _UNUSUAL * np.median(sizes[~crossing]))

    def shows_region(self, is_high: Array) -> bool:
        """Whether it shows a jump between sides that are not scattered."""
        return self.shows_jump(is_high) and not self.is_scattered(is_high)

    @cached_property
    def pieces(self) -> Array:
        """A label for each group of points that is joined by links of no unusual size."""
        sizes, n = self._sizes, len(self.links)
        rows, ranks = np.nonzero(sizes <= _UNUSUAL * np.median(sizes))
        joined = coo_array((np.ones(len(rows)), (rows, self.links[rows, ranks])), (n, n))
        return connected_components(joined, directed=False)[1]

    @property
    def has_many_pieces(self) -> bool:
        """Whether one split will leave large jumps within its sides."""
        return bool(np.sum(np.bincount(self.pieces) > 2) >= 3)

    def smoothed(self, is_high: Array) -> Array:
        """The labels, with each piece wholly on the side of most of its points."""
        return (np.bincount(self.pieces, is_high) > np.bincount(self.pieces) / 2)[self.pieces]

    def is_intact(self, is_high: Array) -> bool:
        """Whether the labels cut through no piece."""
        return bool((self.smoothed(is_high) == is_high).all())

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
        sizes, sign = np.abs(y[:, None] - y[self.links]) / self._allowance, self._censoring
        if sign is not None and not (is_blind := sign[:, None] * sign[self.links] > 0).all():
            # A link between like limits shows no change. Raise it to the median, or every change
            # among the uncensored rows would look unusual.
            sizes[is_blind] = np.maximum(sizes[is_blind], np.median(sizes[~is_blind]))
        return sizes

    def relabel(self, log_ratio: Array, is_high: Array) -> Array:
        """Iterated conditional modes: each point's likelier side, given its neighbours' sides."""
        for _ in range(4):
            is_high = log_ratio + 1.5 * _CROSSING_COST * (self.matrix @ (2.0 * is_high - 1)) > 0
        return is_high


def propose(parent: Leaf, graph: Graph) -> list[Array]:
    """The best few labellings, by a score test for a step in the unsplit GP's mean.

    A step over the points s explains (sᵀ α)² / sᵀ P s of the misfit. Running sums give that at
    every cut of an ordering, in O(n²).
    """
    y, alpha, precision, misfit = parent.residuals
    scored, n = [], len(y)
    for key, most in _orderings(parent, graph):
        order = np.argsort(key, kind="stable")
        rank = np.argsort(order)
        explained = alpha[order].cumsum()[:-1] ** 2
        explained /= np.maximum(_leading_sums(precision, rank, order), 1e-12)
        gain = -(n - 1) / 2 * np.log1p(-np.minimum(explained / (misfit + 1e-12), 1 - 1e-9))
        cost = np.minimum(graph.costs_of_cuts(rank), most)
        score = np.where(np.diff(key[order]) > 1e-12 * np.ptp(key), gain - cost, -np.inf)
        is_high = rank > score.round(6).argmax()
        is_scattered = graph.is_scattered(is_high) or min(is_high.sum(), n - is_high.sum()) == 1
        if is_scattered and score.max() < 1.5 * NEGLIGIBLE:
            # Skip weak, scattered proposals: noise always gives some, and fitting them is costly.
            continue
        if score.max() > 0 or (score.max() > -3 and graph.shows_jump(is_high)):
            scored.append((round(score.max(), 6), oriented(is_high, y)))
    ranked = [labels for _, labels in sorted(scored, key=lambda pair: -pair[0])]
    return list({labels.tobytes(): labels for labels in ranked}.values())[:2]


def change_in_noise(parent: Leaf, graph: Graph) -> list[Array]:
    """The best cut along an input into two normals, each with its own mean and variance.

    A warp can absorb a step that comes with louder noise, so that `propose` does not see it. The
    cut must be likelier than the warped GP, or it is not worth a fit.
    """
    y, n, best = graph.y, len(graph.y), (parent.log_evidence + NEGLIGIBLE, list[Array]())
    count, y = np.arange(1, n), (y - np.median(y)) / (unit := np.ptp(y) or 1.0)
    for axis in (
        np.argsort(parent.lengthscale.round(6), kind="stable")[:3] if n > 4 * _LINKS else ()
    ):
        x = graph.points[:, axis]
        order = np.argsort(x, kind="stable")
        ends = y[order[:-1]], y[order[:0:-1]]
        low, high = (np.cumsum(end**2) / count - (np.cumsum(end) / count) ** 2 for end in ends)
        logs = count * np.log(low.clip(1e-12)) + count[::-1] * np.log(high[::-1].clip(1e-12))
        scores = -logs / 2 - n * math.log(unit * math.sqrt(2 * math.pi * math.e))
        scores[(np.diff(x[order]) <= 0) | (np.minimum(count, n - count) < 2 * _LINKS)] = -np.inf
        if scores.max() > best[0] and parent.points.freedom.sum() == 0:
            best = scores.max(), [oriented(x > x[order[scores.argmax()]], y)]
    return best[1]


def oriented(labels: Array, y: Array) -> Array:
    """The same two sides, with the one of greater mean as the high side."""
    return labels ^ (y[labels].mean() < y[~labels].mean())


def outliers_as_region(parent: Leaf, graph: Graph) -> list[Array]:
    """Propose the outliers of the commoner sign as a small region.

    Where outliers of both signs crowd together, propose that whole rough patch instead.
    """
    errors = parent.errors[0] * parent.is_outlier
    is_rough = parent.is_outlier + parent.is_outlier[graph.links].sum(1) > 1
    if min(np.sum(errors[is_rough] > 0), np.sum(errors[is_rough] < 0)) > 1 and not is_rough.all():
        return [oriented(is_rough, parent.points.y)]
    is_alike = errors * np.sign(np.sign(errors).sum() + 0.5) > 0
    return [oriented(is_alike, parent.points.y)] if is_alike.any() else []


def largest_gap(y: Array) -> list[Array]:
    """The cut at a gap in the sorted responses that is wider than the spread on either side.

    A warp can close such a gap, so that `propose` does not see it.
    """
    values, count = np.sort(y), np.arange(1, len(y))
    ends = values[:-1] - values[0], values[:0:-1] - values[-1]
    low, high = (np.cumsum(end**2) / count - (np.cumsum(end) / count) ** 2 for end in ends)
    excess = (np.diff(values) ** 2 - 4 * np.maximum(low, high[::-1]))[1:-1]
    return [y > values[1 + excess.argmax()]] if excess.max() > 0 else []


def point_mass(points: Points) -> Array | None:
    """Mark the rows of the value whose count most exceeds what rounding explains, or None."""
    # A value beyond a limit is no tie with a reading at that limit.
    y = points.y if points.censoring is None else points.y + 1e-9 * points.censoring
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 6 or counts.max() < 3 or points.y.std() <= points.step:
        return None
    padded = np.pad(counts.astype(float), 2, constant_values=np.nan)
    beside = np.nanmean([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], 0)
    # Among many rounded values, some are common by chance.
    excess = counts - np.maximum(2.9 * beside, (beside > 1.3) * (beside + 5 * beside**0.5))
    is_tied = y == values[excess.argmax()]
    return is_tied if excess.max() > 0 and not points.scatter[is_tied].any() else None


def _leading_sums(matrix: Array, rank: Array, order: Array) -> Array:
    """The sums of a symmetric matrix's leading blocks, with its rows and columns in this order."""
    earlier = np.einsum("ij,ij->i", matrix, rank[:, None] > rank)
    return (2 * earlier + matrix.diagonal())[order].cumsum()[:-1]


def _orderings(parent: Leaf, graph: Graph) -> Iterator[tuple[Array, float]]:
    """Values to put a threshold on, each with a cap on the prior cost of doing so."""
    X, y, slope = graph.points - graph.points.mean(0), graph.y, graph.slope
    n, dim = X.shape
    yield y, np.inf
    yield _jump_part(y - (n > 2 * dim + 4) * (X @ slope), graph), np.inf
    for axis in np.argsort(parent.lengthscale.round(6), kind="stable")[:3]:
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
