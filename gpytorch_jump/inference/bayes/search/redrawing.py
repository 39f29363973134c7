"""Draws a boundary again, through those of very many rows that lie nearest to it."""

import math
from dataclasses import replace

import numpy as np

from ....data.arrays import Array
from ....data.points import Points
from ....neighborhoods.spread import spread_subset
from .learned_boundary import LearnedBoundary, learn_boundary
from .node import NEGLIGIBLE, Split
from .sites import log_odds

# In standard deviations of the boundary: a row's side is in doubt within the first, the boundary
# has much to learn from a row within the second, and it misplaces one within the third.
_DOUBT, _INSTRUCTIVE, _MISPLACED = 2.5, 1.0, 0.3
# Nats by which a response must prefer a side to overrule the boundary.
_OVERRULES = 8.0
# A preference of fewer nats than this could come from noise that is not Gaussian.
_BEYOND_NOISE = 14.0
# A response that is this many nats less likely than usual, on both sides, prefers neither.
_UNEXPLAINED = 50.0
_ROUNDS = 6
# Past this many standard deviations, a row that its side explains is settled.
_WATCHED = 5.0


def redraw(split: Split, points: Points, hint: Array, size: int) -> tuple[Split, Array, Array]:
    """The split with a boundary through ``size`` of the points at most; each point's side; and
    whether its response is plainly of one side, while the boundary doubts that.
    """
    z = split.boundary.z(points.X)
    is_high, is_watched = z > 0, np.abs(z) < _WATCHED
    for side, rows in ((split.low, z <= -_WATCHED), (split.high, z >= _WATCHED)):
        is_watched[rows] = ~side.explains(points[rows])
    anchors = spread_subset(points.X / _learned(split).lengthscale, size // 4)
    is_watched[anchors] = True
    watched, z = points[is_watched], z[is_watched]
    low, high = (child.log_density(watched) for child in (split.low, split.high))
    best = np.maximum(low, high)
    preference = np.where(best < np.median(best) - _UNEXPLAINED, 0.0, high - low)
    preference = _tempered(preference, z, len(points) - len(watched))
    anchors = np.cumsum(is_watched)[anchors] - 1
    redrawn, z = _learn_near(split, watched, preference, z, anchors, hint, size)
    is_high[is_watched] = _posterior_odds(preference, z) > 0
    is_misplaced = np.zeros(len(points), bool)
    margin = np.where(is_high[is_watched], z, -z)
    is_misplaced[is_watched] = (np.abs(preference) > NEGLIGIBLE) & (margin < _MISPLACED)
    if redrawn is not split and not is_watched.all():
        far = redrawn.boundary.z(points.X[~is_watched])
        is_misplaced[~is_watched] = np.where(is_high[~is_watched], far, -far) < _MISPLACED
    return redrawn, is_high, is_misplaced


def _learned(split: Split) -> LearnedBoundary:
    assert isinstance(split.boundary, LearnedBoundary)
    return split.boundary


def _learn_near(
    split: Split,
    points: Points,
    preference: Array,
    z: Array,
    anchors: Array,
    hint: Array,
    size: int,
) -> tuple[Split, Array]:
    """Learn from the anchors and the most doubtful points, in rounds. Also gives the new z."""
    boundary, chosen, room = _learned(split), np.empty(0, int), size - len(anchors)
    places = points.X / boundary.lengthscale
    for _ in range(_ROUNDS):
        odds = _posterior_odds(preference, z)
        margin = np.where(odds > 0, z, -z)
        doubtful = np.flatnonzero(margin < _DOUBT)
        # The means of groups place a faint jump better than a few of its rows could.
        is_faint = len(doubtful) > room and np.median(np.abs(preference[doubtful])) < 2
        if is_faint or not (margin[np.setdiff1d(doubtful, chosen)] < _INSTRUCTIVE).any():
            break
        chosen = np.union1d(anchors, _most_instructive(chosen, margin, places, room))
        # Where the boundary was sure, the rows that it no longer sees made it so.
        given = np.where(margin > _DOUBT, odds, preference)[chosen]
        boundary = learn_boundary(points.X[chosen], given, hint, boundary)
        if boundary.is_high.all() or not boundary.is_high.any():
            break
        split = replace(split, boundary=boundary, points=points[chosen], is_high=boundary.is_high)
        z = boundary.z(points.X)
    return split, z


def _posterior_odds(preference: Array, z: Array) -> Array:
    return preference + log_odds(z).clip(-_OVERRULES, _OVERRULES)


def _tempered(preference: Array, z: Array, unwatched: int) -> Array:
    """No surer than the responses prove to be, where their places leave no doubt of the side."""
    could_be_noise = np.abs(preference) < _BEYOND_NOISE
    is_sure = np.abs(z) > _DOUBT
    misled = np.sum(is_sure & could_be_noise & (preference * np.sign(z) < -1))
    if misled < 3:
        return preference
    most = math.log((is_sure.sum() + unwatched) / misled)
    return np.where(could_be_noise, preference.clip(-most, most), preference)


def _most_instructive(chosen: Array, margin: Array, places: Array, room: int) -> Array:
    """The nearest of the rows that it has, and new ones that are spread along the boundary."""
    kept = chosen[np.argsort(margin[chosen], kind="stable")[: room // 2]]
    kept = kept[margin[kept] < 2 * _DOUBT]
    new, free = np.setdiff1d(np.flatnonzero(margin < _DOUBT), kept), room - len(kept)
    if len(new) > free:
        new = new[np.argsort(margin[new], kind="stable")[: max(len(new) // 2, free)]]
        new = new[spread_subset(places[new], free)]
    return np.r_[kept, new]
