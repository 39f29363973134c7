"""The rival of a jump: two surfaces that pass smoothly from one to the other.

The search has only sharp boundaries, so it cuts a steep ramp in two, or into strips. Here the sides
are fitted again without a band of points along the boundary, and those points then judge between a
step and logistic ramps of many widths and positions.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from ..data.arrays import Array
from ..data.points import Points
from ..gp.exact import Side
from ..inference.bayes.search.learned_boundary import LearnedBoundary
from .partition import Partition
from .ramps import Band
from .splits import tangents

# The numbers of points in a band, and the most that are taken from a side.
_BANDS, _WINDOW = (5, 10, 20, 40, 80, 160), 128
# Where a band's ramps are this many nats behind, wider ones are not tried.
_HOPELESS = 15.0
# A side of at most this many points for each input, or this share of all, may be a strip of a ramp.
_THIN, _THIN_SHARE = 8, 0.1
# This many places stand for a boundary.
_ANCHORS = 80


@dataclass(frozen=True)
class Transition:
    """The passage across a boundary from one broad side to another.

    Attributes:
        leaves: Those that it passes through, from the boundary's low side to its high side.
        log_odds: That it is sharp, as far as the data can resolve.
        ends: The surfaces before and after it, if one ramp explains it better than the leaves do.
    """

    leaves: tuple[int, ...]
    log_odds: float
    ends: tuple[Side, Side] | None = None

    def reversed(self) -> "Transition":
        return Transition(self.leaves[::-1], self.log_odds, self.ends and self.ends[::-1])


_VERDICTS: "WeakKeyDictionary[Partition, dict[tuple[int, ...], Transition]]" = WeakKeyDictionary()


def transition(partition: Partition, node: int, low: int, high: int, x: Array) -> Transition:
    """That between two leaves, which touch at x on this node's boundary."""
    leaves = _through_strips(partition, node, low, high, x)
    if len(leaves) == 2:
        return _weighed(partition, leaves, x)
    # Every boundary between a ramp's strips gets the same verdict.
    known = _VERDICTS.setdefault(partition, {})
    if leaves[::-1] in known:
        return known[leaves[::-1]].reversed()
    if leaves not in known:
        known[leaves] = _weighed(partition, leaves, x)
    return known[leaves]


def _weighed(partition: Partition, leaves: tuple[int, ...], x: Array) -> Transition:
    sides = [partition.side(leaf) for leaf in leaves]
    across, places = _distances(partition, leaves, x)
    center = np.median(np.concatenate(across[1:-1])) if len(leaves) > 2 else 0.0
    windows = [np.sort(np.argsort(np.abs(each - center))[:_WINDOW]) for each in across]
    points = reduce(Points.joined, (s.points[w] for s, w in zip(sides, windows, strict=True)))
    distance = np.concatenate([d[w] for d, w in zip(across, windows, strict=True)]) - center
    feet = np.concatenate([f[w] for f, w in zip(places, windows, strict=True)])
    owner = np.repeat(np.arange(len(leaves)), [len(window) for window in windows])
    resolution = partition.nodes[partition.fork(leaves[0], leaves[-1])].node.whole.resolution

    def fit(index: int, members: Array) -> Side:
        side = sides[index]
        return partition.solver.fit_part(points[members], side, side, resolution)

    order = np.argsort(np.abs(distance), kind="stable")
    spacing = np.ptp(distance[order[: _BANDS[1]]]) / min(_BANDS[1], len(order)) + 1e-12
    # Each boundary has a position to choose, and each strip a level.
    sharp = sum(fit(index, owner == index).log_evidence for index in range(len(leaves)))
    sharp += math.log(spacing) + (len(leaves) - 2) * math.log(0.1 / (np.ptp(points.y) + 1e-300))
    sharp += _further_boundaries(partition, leaves)
    steps, blurred, resolved, best, ends = [sharp], [-math.inf], [-math.inf], sharp, None
    for count in (count for count in _BANDS if count < len(points)):
        half = np.abs(distance[order[count]]) + 1e-12
        is_inside = np.isin(np.arange(len(points)), order[:count])
        is_inside |= (owner > 0) & (owner < len(leaves) - 1)
        outside = [~is_inside & (owner == index) for index in (0, len(leaves) - 1)]
        if min(members.sum() for members in outside) < 3:
            break
        plateaus = fit(0, outside[0]), fit(-1, outside[1])
        band = Band(points[is_inside], distance[is_inside] / half, *plateaus)
        kinds = [band.ramps(), *([band.straying_ramps(feet[is_inside])] if len(leaves) > 2 else [])]
        ramps, is_resolved = map(np.concatenate, zip(*kinds, strict=True))
        base = sum(side.log_evidence for side in plateaus) + math.log(half)
        ramps = ramps + base - math.log(len(_BANDS) * len(kinds))
        steps.append(band.step() + base)
        blurred += list(ramps[~is_resolved])
        resolved += list(ramps[is_resolved])
        if (evidence := logsumexp(ramps)) > best:
            best, ends = evidence, plateaus
        if evidence < max(steps) - _HOPELESS and len(leaves) == 2:
            break
    log_odds = float(logsumexp([max(steps), *blurred]) - logsumexp(resolved))
    return Transition(leaves, log_odds, ends if len(leaves) > 2 or log_odds < 0 else None)


def _distances(
    partition: Partition, leaves: tuple[int, ...], x: Array
) -> tuple[list[Array], list[Array]]:
    """Of each leaf's points from the boundary that parts the first leaf from the last, and their
    nearest places on it.
    """
    node = partition.fork(leaves[0], leaves[-1])
    places = [partition.side(leaf).points.X for leaf in leaves]
    anchors, normals = _anchors(partition, node, np.concatenate(places), x)
    if partition.children(node)[0] not in partition.ancestry(leaves[0]):
        normals = -normals
    distances, feet = [], []
    for X in places:
        nearest = cdist(X, anchors).argmin(1)
        distances.append(((X - anchors[nearest]) * normals[nearest]).sum(1))
        feet.append(X - distances[-1][:, None] * normals[nearest])
    return distances, feet


def _further_boundaries(partition: Partition, leaves: tuple[int, ...]) -> float:
    """The log evidence of the boundaries between these leaves, less the one a ramp needs too."""
    splits = [partition.nodes[k].node.split for k in {partition.fork(*p) for p in pairwise(leaves)}]
    boundaries = [split.boundary for split in splits if split is not None]
    each = [min(b.log_evidence, 0) for b in boundaries if isinstance(b, LearnedBoundary)]
    return float(sum(sorted(each)[1:]))


def _anchors(partition: Partition, node: int, X: Array, x: Array) -> tuple[Array, Array]:
    """Places on the boundary, near x and near these points, and its normals there."""
    tree, anchors = partition.nodes[node], x[None]
    if len(x) > 1:
        anchors = np.r_[anchors, X[np.argsort(np.abs(tangents(tree, X)[0]))[:_ANCHORS]]]
    for _ in range(4):
        distance, normals = tangents(tree, anchors)
        anchors = anchors - distance.clip(-0.1, 0.1)[:, None] * normals
    has_arrived = np.abs(distance) <= max(np.abs(distance).min(), 1e-3)
    return anchors[has_arrived], normals[has_arrived]


def _through_strips(
    partition: Partition, node: int, low: int, high: int, x: Array
) -> tuple[int, ...]:
    """These leaves, and those beyond any that is thin and lies between its neighbours in value."""

    def is_thin(leaf: int) -> bool:
        points = partition.side(leaf).points
        is_slight = points.count.sum() <= _THIN_SHARE * partition.points.count.sum()
        return is_slight or len(points) <= _THIN * len(x)

    def level(leaf: int) -> float:
        points = partition.side(leaf).points
        return float(np.median(points.y[np.argsort(((points.X - x) ** 2).sum(1))[: 3 * len(x)]]))

    if not (is_thin(low) or is_thin(high)):
        return low, high
    normal, leaves = tangents(partition.nodes[node], x[None])[1], [low, high]
    for direction in (1, -1):
        probe = x + direction * np.geomspace(1e-5, 0.5, 200)[:, None] * normal
        for leaf in dict.fromkeys(partition.leaves_at(probe).tolist()):
            if leaf in leaves:
                continue
            before, last = leaves[-2:]
            if (
                not is_thin(last)
                or (level(leaf) - level(last)) * (level(last) - level(before)) <= 0
            ):
                break
            leaves.append(leaf)
        leaves.reverse()
    return tuple(leaves)
