"""Cuts each neighbourhood's sides into connected pieces, and joins those into regions."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.special import expit
from torch import Tensor

from ..budgets import FEW_ROWS, SAMPLE_ROWS
from ..data.points import Array, Points, outside_transforms, to_numpy
from ..gp.algebra import one_thread
from ..inference.bayes import BayesEngine
from ..neighborhoods.subsets import spread_subset
from .partition import Partition, high_log_odds
from .ramps import transition

# Two regions stay apart if at least this share of what joins them is a jump.
_JUMPING = 0.1
# Pieces are alike if their steps from a common neighbour differ by less than this factor.
_ALIKE = 1.3
# A border is tested on this many links across it, at this many places on each.
_TESTS, _PLACES = 24, 12
# An observation is beside a link within this many of the link's lengths.
_REACH = 1.5


@dataclass(frozen=True)
class Border:
    """Where two pieces touch.

    Attributes:
        length, jumps: The number of links between their points, and of those that jump.
        step: The second piece's typical response there, less the first's.
    """

    first: int
    second: int
    length: float
    jumps: float
    step: float


_MAPS: "WeakKeyDictionary[BayesEngine, _Map]" = WeakKeyDictionary()


def region_probabilities(X: Tensor, engine: BayesEngine, connected: bool) -> Tensor:
    """Each region's probability at ``q x d`` points, ``q x regions``, under the likeliest trees.

    The region with the most observations is first. The regions depend on the fit alone.
    """
    if engine not in _MAPS:
        with outside_transforms(), one_thread():
            _MAPS[engine] = _Map(engine)
    known, places = _MAPS[engine], to_numpy(X)
    labels = known.labels[connected]
    total = X.new_zeros(len(X), labels.max() + 1)
    for fit, rows, weight in engine.shares(X, is_left_out=False):
        partition, own = Partition(*engine.parts_of(fit)), places[to_numpy(rows)]
        entry = known.neighborhoods.get(_key(partition.points))
        for leaf, chance in partition.leaf_probabilities(X[rows]):
            if entry is None:
                pieces = known.owners[cKDTree(known.X).query(own)[1]]
            else:
                pieces = entry[0] + entry[1].at(own, np.full(len(own), leaf))
            total = total.index_put((rows, torch.from_numpy(labels[pieces])), weight * chance, True)
    return total


class _Map:
    """The pieces of all the neighbourhoods, numbered throughout, and their regions.

    Attributes:
        neighborhoods: For each, the number of its first piece, and its pieces.
        X, owners: The distinct inputs, and the piece of each where it has the most weight.
        labels: Each piece's region, twice: with similar disconnected regions merged, then unmerged.
    """

    def __init__(self, engine: BayesEngine) -> None:
        self.X = engine.data.merged()[0].X
        self.neighborhoods: dict[int, tuple[int, Pieces]] = {}
        self.owners, best = np.zeros(len(self.X), int), np.zeros(len(self.X))
        count, borders, claims = 0, [], []
        for tree, points, solver, weight in engine.trees(self.X):
            rows = _with_fringe(points.X, weight[points.ids] > 0)
            pieces, ids = Pieces(Partition(tree, points, solver), rows), points.ids[rows]
            self.neighborhoods[_key(points)] = count, pieces
            borders += [
                Border(count + b.first, count + b.second, b.length, b.jumps, b.step)
                for b in pieces.borders
            ]
            claims.append(np.stack([ids, count + pieces.of_rows]))
            is_best = weight[ids] > best[ids]
            best[ids[is_best]] = weight[ids[is_best]]
            self.owners[ids[is_best]] = count + pieces.of_rows[is_best]
            count += pieces.count
        ids, claimants = np.concatenate(claims, 1)
        pairs, shared = np.unique([self.owners[ids], claimants], axis=1, return_counts=True)
        overlaps = [Border(a, b, n, 0, 0) for (a, b), n in zip(pairs.T, shared, strict=True)]
        regions = DisjointSet(range(count))
        _join_smooth(regions, borders + overlaps)
        connected = self._numbered(regions)
        _join_alike(regions, borders)
        self.labels = self._numbered(regions), connected

    def _numbered(self, regions: DisjointSet) -> Array:
        roots = np.array([regions[piece] for piece in range(len(regions))])
        sizes = np.bincount(roots[self.owners], minlength=len(roots))
        sizes = np.where(roots == np.arange(len(roots)), sizes, -1)
        return np.argsort(np.argsort(-sizes, kind="stable"))[roots]


def _key(points: Points) -> int:
    return hash(points.ids.tobytes())


def _with_fringe(X: Array, has_weight: Array) -> Array:
    """The rows where a neighbourhood has weight, and the nearest others, which it shares."""
    if has_weight.all() or not has_weight.any():
        return np.arange(len(X))
    distance = cKDTree(X[has_weight]).query(X)[0]
    return np.sort(np.argsort(distance, kind="stable")[: int(1.15 * has_weight.sum()) + 8])


def _between(regions: DisjointSet, borders: list[Border]) -> dict[tuple[int, int], Array]:
    """For each pair of regions that touch: their links, their jumps, and the sum of those steps."""
    totals: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(3))
    for border in borders:
        first, second = regions[border.first], regions[border.second]
        if first != second:
            step = border.jumps * border.step
            totals[first, second] += border.length, border.jumps, step
            totals[second, first] += border.length, border.jumps, -step
    return totals


def _is_smooth(links: float, jumps: float) -> bool:
    """Whether a border's links jump too seldom to matter. One may by chance, except among few."""
    return jumps < min(_JUMPING * links + 1, links / 2)


def _join_smooth(regions: DisjointSet, borders: list[Border]) -> None:
    """Merge regions across smooth borders, longest first. A border that partly jumps stays."""
    while True:
        totals = _between(regions, borders)
        smooth = [(n, pair) for pair, (n, jumps, _) in totals.items() if _is_smooth(n, jumps)]
        if not smooth:
            return
        # Joins that involve no region twice cannot change each other's borders.
        used: set[int] = set()
        for _, pair in sorted(smooth, reverse=True):
            if used.isdisjoint(pair):
                regions.merge(*pair)
            used.update(pair)


def _join_alike(regions: DisjointSet, borders: list[Border]) -> None:
    """Merge regions that do not touch, but differ from a common neighbour by a similar jump."""
    totals = _between(regions, borders)
    steps: dict[int, dict[int, float]] = defaultdict(dict)
    for (first, second), (_, jumps, step) in totals.items():
        if jumps:
            steps[first][second] = step / jumps
    for around in steps.values():
        for (one, step), (other, rival) in combinations(around.items(), 2):
            is_alike = rival != 0 and 1 / _ALIKE < step / rival < _ALIKE
            if is_alike and regions[one] != regions[other]:
                members = regions.subset(other)
                if not any(members.intersection(steps.get(p, ())) for p in regions.subset(one)):
                    regions.merge(one, other)


class Pieces:
    """The connected components of each leaf, among these rows of a partition's points."""

    def __init__(self, partition: Partition, rows: Array) -> None:
        points = partition.points[rows]
        leaves = partition.leaves_of(points)
        members = [np.flatnonzero(leaves == leaf) for leaf in np.unique(leaves)]
        anchors = np.concatenate([m[spread_subset(points.X[m], 2 * SAMPLE_ROWS)] for m in members])
        self._X, self._y, self._leaves = points.X[anchors], points.y[anchors], leaves[anchors]
        self._pieces, self.borders = np.zeros(len(anchors), int), []
        if len(members) > 1:
            links = _links(self._X, self._leaves)
            self._pieces = self._connect(partition, links)
            self.borders = self._borders(partition, links)
        self.count = int(self._pieces.max()) + 1
        self.of_rows = self.at(points.X, leaves)

    def at(self, X: Array, leaves: Array) -> Array:
        """The piece of the nearest observation in each place's leaf, or else in any."""
        pieces = np.zeros(len(X), int)
        for leaf in np.unique(leaves) if self.count > 1 else ():
            own = self._leaves == leaf if leaf in self._leaves else slice(None)
            nearest = cKDTree(self._X[own]).query(X[leaves == leaf])[1]
            pieces[leaves == leaf] = self._pieces[own][nearest]
        return pieces

    def _connect(self, partition: Partition, links: Array) -> Array:
        """Observations are connected if the way from one to the other stays in their leaf."""
        links = links[:, np.equal(*self._leaves[links])]
        links = links[:, partition.leaves_at(self._X[links].mean(0)) == self._leaves[links[0]]]
        graph = coo_array((np.ones(links.shape[1]), links), (len(self._X),) * 2)
        pieces = connected_components(graph, directed=False)[1]
        is_lone = np.bincount(pieces)[pieces] < FEW_ROWS
        for lone in np.flatnonzero(is_lone):
            others = np.flatnonzero(~is_lone & (self._leaves == self._leaves[lone]))
            if len(others):
                pieces[lone] = pieces[others[cdist(self._X[[lone]], self._X[others]).argmin()]]
        return np.unique(pieces, return_inverse=True)[1]

    def _borders(self, partition: Partition, links: Array) -> list[Border]:
        links = links[:, np.not_equal(*self._leaves[links])]
        links = np.take_along_axis(links, self._pieces[links].argsort(0), 0)
        borders = []
        for pair in np.unique(self._pieces[links], axis=1).T:
            own = links[:, (pair == self._pieces[links].T).all(1)]
            if self._is_bridged(own):
                continue
            tested = own[:, spread_subset(self._X[own].mean(0), _TESTS)]
            share = _share_of_jumps(partition, self._leaves[own[:, 0]], self._X[tested])
            step = float(np.median(self._y[own[1]] - self._y[own[0]]))
            borders.append(Border(pair[0], pair[1], own.shape[1], share * own.shape[1], step))
        return borders

    def _is_bridged(self, links: Array) -> bool:
        """Whether most of these links only pass over a strip, whose own borders then decide.

        In several inputs, a strip's few observations leave holes through which its neighbours
        touch.
        """
        own, sizes = self._pieces[links[:, 0]], np.bincount(self._pieces)
        others = ~np.isin(self._pieces, own) & (sizes[self._pieces] < sizes[own].max())
        (start, end), (low, high) = self._X[links], np.sort(self._y[links], 0)[..., None]
        reach = _REACH * np.linalg.norm(end - start, axis=1, keepdims=True)
        is_near = cdist((start + end) / 2, self._X[others]) < reach
        is_between = (low < self._y[others]) & (self._y[others] < high)
        return bool((is_near & is_between).any(1).mean() > 0.5)


def _links(X: Array, leaves: Array) -> Array:
    """The edges of a k-nearest-neighbour graph, ``2 x links``.

    Minimum spanning trees are added, so that the whole and each leaf are connected.
    """
    count = min(2 * X.shape[1], 6, len(X) - 1)
    nearest = cKDTree(X).query(X, range(2, count + 2))[1]
    links = [np.stack([np.repeat(np.arange(len(X)), count), nearest.ravel()])]
    for rows in (np.arange(len(X)), *(np.flatnonzero(leaves == k) for k in np.unique(leaves))):
        # Add 1, as SciPy reads a distance near zero as no edge.
        links.append(rows[np.stack(minimum_spanning_tree(cdist(X[rows], X[rows]) + 1).nonzero())])
    return np.unique(np.sort(np.concatenate(links, 1), 0), axis=1)


def _share_of_jumps(partition: Partition, leaves: Array, ends: Array) -> float:
    """The share of links between two leaves that likely jump. ``ends`` is ``2 x links x d``."""
    node = partition.fork(*leaves)
    starts_low = partition.children(node)[0] in partition.ancestry(leaves[0])
    low, high = leaves if starts_low else leaves[::-1]

    def along(t: Array) -> Array:
        places = ends[0][:, None] + t[:, None] * (ends[1] - ends[0])[:, None]
        return places.reshape(-1, ends.shape[-1])

    t = np.linspace(0, 1, _PLACES + 1)
    is_high = expit(high_log_odds(partition.nodes[node], along(t))).reshape(-1, len(t))
    weights, places = np.abs(np.diff(is_high)) + 1e-9, along((t[1:] + t[:-1]) / 2)
    sides, weights = (partition.side(low), partition.side(high)), weights / weights.sum(1)[:, None]
    jumps = partition.jump_probability(node, sides, places, weights)
    jumps *= expit(partition.nodes[node].split_log_odds)
    if jumps.max() > 0.5:
        surest = jumps.argmax()
        x = places[surest * _PLACES + weights[surest].argmax()]
        jumps *= expit(transition(partition, node, low, high, x).log_odds)
    # Among many links, a few look like jumps by chance, so a minority must exceed 0.95.
    return float(np.mean(jumps > (0.5 if np.median(jumps) > 0.5 else 0.95)))
