"""Gathers a side's many rows into groups, whose means an exact GP can hold."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from .... import priors
from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import Side
from ....neighborhoods.spread import spread_groups


def gather(
    points: Points, guide: Side, count: int, keeps_outliers: bool = False
) -> tuple[Points, Array]:
    """About ``count`` groups, and which points were left out as wild.

    A group's mean response is not the function at its mean input. So the groups average the
    residuals from a guide that knows the curvature, and the guide's value is added back. A point
    that stands far out is a group of its own, for the search to judge.
    """
    mean, variance = guide.predict(points, is_rough=True)
    residual, places = points.y - mean, points.X * guide.prior.relevance
    stands_out = residual**2 > priors.OUTLIER_DEVIATIONS**2 * variance + (2 * points.step) ** 2
    stands_out &= not keeps_outliers
    is_wild = np.zeros(len(points), bool)
    if stands_out.sum() > min(count // 4, len(points) // 2):
        # Too many to keep apart. Those with no neighbours like them are wild, and the rest are
        # detail, for a finer neighbourhood.
        nearest = cKDTree(places).query(places[stands_out], min(5, len(points)))[1]
        is_wild[stands_out] = stands_out[nearest].sum(1) < 4
        stands_out[:] = False
    is_plain = ~stands_out & ~is_wild
    plain = points[is_plain]
    group = spread_groups(places[is_plain], count)
    if np.ptp(plain.y) == 0:
        # Equal responses must stay exactly equal.
        groups = plain.grouped(group, np.zeros(len(plain)))
        groups = replace(groups, y=groups.y + plain.y[0], scatter=0 * groups.scatter)
    else:
        groups = _averaged(plain, group, guide)
        # The groups know the curvature better than the guide did.
        better = guide.on(groups) if guide.varies else guide
        groups = _averaged(plain, group, better)
    return replace(groups.joined(points[stands_out]), step=0.0), is_wild


def _averaged(points: Points, group: Array, guide: Side) -> Points:
    groups = points.grouped(group, points.y - guide.mean(points.X))
    return replace(groups, y=groups.y + guide.mean(groups.X))
