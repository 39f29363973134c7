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
_ROUNDS = 6


def redraw(split: Split, points: Points, hint: Array, size: int) -> tuple[Split, Array, Array]:
    """The split with a boundary through ``size`` of the points at most; each point's side; and
    whether its response is plainly of one side, while the boundary doubts that.
    """
    boundary = split.boundary
    assert isinstance(boundary, LearnedBoundary)
    z, places = boundary.z(points.X), points.X / boundary.lengthscale
    preference = _tempered(split.high.log_density(points) - split.low.log_density(points), z)
    anchors, chosen = spread_subset(places, size // 4), np.empty(0, int)
    room = size - len(anchors)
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
    is_high = _posterior_odds(preference, z) > 0
    is_misplaced = (np.abs(preference) > NEGLIGIBLE) & (np.where(is_high, z, -z) < _MISPLACED)
    return split, is_high, is_misplaced


def _posterior_odds(preference: Array, z: Array) -> Array:
    return preference + log_odds(z).clip(-_OVERRULES, _OVERRULES)


def _tempered(preference: Array, z: Array) -> Array:
    """No surer than the responses prove to be, where their places leave no doubt of the side."""
    could_be_noise = np.abs(preference) < _BEYOND_NOISE
    is_sure = np.abs(z) > _DOUBT
    misled = np.sum(is_sure & could_be_noise & (preference * np.sign(z) < -1))
    if misled < 3:
        return preference
    most = math.log(is_sure.sum() / misled)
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
