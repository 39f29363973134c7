"""A neighbourhood's connected pieces, and the borders between them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.special import expit

from ..data.arrays import Array
from ..neighborhoods.spread import spread_subset
from .partition import Partition
from .splits import high_log_odds
from .transition import transition

# The most readings that stand for a leaf, and the fewest that make a piece apart from the rest.
_ANCHORS, _FEWEST = 512, 3
# A border is tested on this many links across it, at this many places on each.
_TESTS, _PLACES = 24, 12
# A reading is beside a link within this many of the link's lengths.
_REACH = 1.5


@dataclass(frozen=True)
class Border:
    """``length`` counts the links between two pieces' readings, and ``jumps`` those that jump.

    ``step`` is the second piece's typical response there, less the first's.
    """

    first: int
    second: int
    length: float
    jumps: float
    step: float


class Pieces:
    """Of the readings in these rows of the partition's points."""

    def __init__(self, partition: Partition, rows: Array) -> None:
        points = partition.points[rows]
        leaves = partition.leaves_of(points)
        members = [np.flatnonzero(leaves == leaf) for leaf in np.unique(leaves)]
        anchors = np.concatenate([m[spread_subset(points.X[m], _ANCHORS)] for m in members])
        self._X, self._y, self._leaves = points.X[anchors], points.y[anchors], leaves[anchors]
        self._pieces, self.borders = np.zeros(len(anchors), int), []
        if len(members) > 1:
            links = _links(self._X, self._leaves)
            self._pieces = self._connect(partition, links)
            self.borders = self._borders(partition, links)
        self.count = int(self._pieces.max()) + 1
        self.of_rows = self.at(points.X, leaves)

    def at(self, X: Array, leaves: Array) -> Array:
        """The piece of the nearest reading in each place's leaf, or else in any."""
        pieces = np.zeros(len(X), int)
        for leaf in np.unique(leaves) if self.count > 1 else ():
            own = self._leaves == leaf if leaf in self._leaves else slice(None)
            nearest = cKDTree(self._X[own]).query(X[leaves == leaf])[1]
            pieces[leaves == leaf] = self._pieces[own][nearest]
        return pieces

    def _connect(self, partition: Partition, links: Array) -> Array:
        """Readings are connected if the way from one to the other stays in their leaf."""
        links = links[:, np.equal(*self._leaves[links])]
        links = links[:, partition.leaves_at(self._X[links].mean(0)) == self._leaves[links[0]]]
        graph = coo_array((np.ones(links.shape[1]), links), (len(self._X),) * 2)
        pieces = connected_components(graph, directed=False)[1]
        is_stray = np.bincount(pieces)[pieces] < _FEWEST
        for stray in np.flatnonzero(is_stray):
            hosts = np.flatnonzero(~is_stray & (self._leaves == self._leaves[stray]))
            if len(hosts):
                pieces[stray] = pieces[hosts[cdist(self._X[[stray]], self._X[hosts]).argmin()]]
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

        In several inputs, a strip's few readings leave holes through which its neighbours touch.
        """
        others = ~np.isin(self._pieces, self._pieces[links[:, 0]])
        (start, end), (low, high) = self._X[links], np.sort(self._y[links], 0)[..., None]
        reach = _REACH * np.linalg.norm(end - start, axis=1, keepdims=True)
        is_near = cdist((start + end) / 2, self._X[others]) < reach
        is_between = (low < self._y[others]) & (self._y[others] < high)
        return bool((is_near & is_between).any(1).mean() > 0.5)


def _links(X: Array, leaves: Array) -> Array:
    """Pairs of near readings, ``2 x links``. They join all of them, and all those of each leaf."""
    count = min(2 * X.shape[1], 6, len(X) - 1)
    nearest = cKDTree(X).query(X, range(2, count + 2))[1]
    links = [np.stack([np.repeat(np.arange(len(X)), count), nearest.ravel()])]
    for rows in (np.arange(len(X)), *(np.flatnonzero(leaves == k) for k in np.unique(leaves))):
        # The addend keeps the shortest links from being read as none.
        links.append(rows[np.stack(minimum_spanning_tree(cdist(X[rows], X[rows]) + 1).nonzero())])
    return np.unique(np.sort(np.concatenate(links, 1), 0), axis=1)


def _share_of_jumps(partition: Partition, leaves: Array, ends: Array) -> float:
    """Of the links from one leaf to another, with these ``ends``, on which a jump is likely."""
    node = partition.fork(*leaves)
    starts_low = partition.children(node)[0] in partition.ancestry(leaves[0])
    low, high = leaves if starts_low else leaves[::-1]

    def along(t: Array) -> Array:
        places = ends[0][:, None] + t[:, None] * (ends[1] - ends[0])[:, None]
        return places.reshape(-1, ends.shape[-1])

    t = np.linspace(0, 1, _PLACES + 1)
    is_high = expit(high_log_odds(partition.nodes[node], along(t))).reshape(-1, len(t))
    weights, places = np.abs(np.diff(is_high)) + 1e-9, along((t[1:] + t[:-1]) / 2)
    gap = partition.gap(partition.side(low), partition.side(high), places)
    jumps = gap.probability(weights / weights.sum(1, keepdims=True))
    jumps *= expit(partition.nodes[node].node.split_log_odds)
    if jumps.max() > 0.5:
        surest = jumps.argmax()
        x = places[surest * _PLACES + weights[surest].argmax()]
        jumps *= expit(transition(partition, node, low, high, x).log_odds)
    # Among many links, a few are likely jumps by chance. A minority counts only if it is sure.
    return float(np.mean(jumps > (0.5 if np.median(jumps) > 0.5 else 0.95)))
