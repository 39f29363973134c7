"""Joins the pieces of all neighbourhoods into regions, with one label for each."""

from collections import defaultdict
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import cKDTree

from ..data.arrays import Array
from ..data.points import Points
from ..inference.bayes.engine import BayesEngine
from .partition import Partition
from .pieces import Border, Pieces

# Two regions stay apart if at least this share of what joins them is a jump.
_JUMPING = 0.1
# Pieces are alike if their steps from a common neighbour differ by less than this factor.
_ALIKE = 1.3
_MAPS: "WeakKeyDictionary[BayesEngine, _Map]" = WeakKeyDictionary()


def regions_at(X: Array, engine: BayesEngine, connected: bool) -> Array:
    """Labels from 0, for the region of the most readings. They depend on the fit alone."""
    if engine not in _MAPS:
        _MAPS[engine] = _Map(engine)
    known, labels = _MAPS[engine], np.zeros(len(X), int)
    best = np.zeros(len(X))
    for tree, points, solver, weight in engine.trees(X):
        rows = np.flatnonzero(weight > best)
        best[rows] = weight[rows]
        if (entry := known.neighborhoods.get(_key(points))) is None:
            labels[rows] = known.owners[cKDTree(known.X).query(X[rows])[1]]
        else:
            leaves = Partition(tree, points, solver).leaves_at(X[rows])
            labels[rows] = entry[0] + entry[1].at(X[rows], leaves)
    return known.labels[connected][labels]


class _Map:
    """Pieces are numbered through all the neighbourhoods.

    Attributes:
        neighborhoods: For each, the number of its first piece, and its pieces.
        X, owners: The distinct inputs, and the piece of each where it has the most weight.
        labels: Each piece's region: with those that are alike joined, and then without.
    """

    def __init__(self, engine: BayesEngine) -> None:
        self.X = Points.merged(engine.data)[0].X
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


def _with_fringe(X: Array, has_say: Array) -> Array:
    """The rows where a neighbourhood has a say, and the nearest others, which it shares."""
    if has_say.all() or not has_say.any():
        return np.arange(len(X))
    distance = cKDTree(X[has_say]).query(X)[0]
    return np.sort(np.argsort(distance, kind="stable")[: int(1.15 * has_say.sum()) + 8])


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
    """One link that jumps may be chance, unless there are hardly any others."""
    return jumps < min(_JUMPING * links + 1, links / 2)


def _join_smooth(regions: DisjointSet, borders: list[Border]) -> None:
    """Remove the longest borders first. One that is partly a jump stays, also where it fades."""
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
    """Join regions that do not touch, and stand off a neighbour by much the same jump."""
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
