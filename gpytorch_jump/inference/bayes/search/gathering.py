"""Gathers a side's many rows into groups, whose means an exact GP can hold."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ....data.arrays import Array
from ....data.points import Points
from ....neighborhoods.spread import spread_groups
from ..solvers.side import Side
from .outliers import WILD


def gather(points: Points, guide: Side, count: int) -> tuple[Points, Array]:
    """About ``count`` groups, and which points were left out as wild.

    A group's mean response is not the function at its mean input. So the groups average the
    residuals from a guide that knows the curvature, and the guide's value is added back. A point
    that stands far out is a group of its own, for the search to judge.
    """
    mean, variance = guide.predict(points)
    residual, places = points.y - mean, points.X * guide.prior.relevance
    stands_out = residual**2 > WILD**2 * variance + (2 * points.step) ** 2
    is_wild = np.zeros(len(points), bool)
    if stands_out.sum() > min(count // 4, len(points) // 2):
        # Too many to keep apart. Those with no neighbours like them are wild, and the rest are
        # detail, for a finer neighbourhood.
        nearest = cKDTree(places).query(places[stands_out], min(5, len(points)))[1]
        is_wild[stands_out] = stands_out[nearest].sum(1) < 4
        stands_out[:] = False
    is_plain = ~stands_out & ~is_wild
    plain = points[is_plain]
    groups = plain.grouped(spread_groups(places[is_plain], count), residual[is_plain])
    if np.ptp(plain.y) == 0:
        # Equal responses must stay exactly equal.
        groups = replace(groups, y=np.full(len(groups), plain.y[0]), scatter=0 * groups.scatter)
    else:
        groups = replace(groups, y=groups.y + guide.predict(groups)[0])
    return replace(groups.joined(points[stands_out]), step=0.0), is_wild
