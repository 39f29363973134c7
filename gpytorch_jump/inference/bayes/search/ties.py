"""A point mass in the responses: the ceiling of a scale, a detection floor, or zero.

Its rows are a side with a constant response. If they fill a region, that is a plateau like any
other side. If they mingle with the rest, their rate is a probit GP, and they make no region.
"""

import math
from typing import NamedTuple

import numpy as np

from .... import priors
from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import Side
from .learned_boundary import LearnedBoundary, learn_boundary, learn_rate
from .proposals import Graph

# A value is a point mass if it is this many times as common as the values beside it.
_COMMONER = 2.9
# Below this `Graph.mixing`, the ties plainly fill a region.
_UNMIXED = 0.1


class Ties(NamedTuple):
    """Which rows have the value, and the boundary that explains those labels.

    Attributes:
        is_high: The rows on the boundary's high side: all the ties if they mingle, and else those
            of a plateau, outside which the other ties mingle.
        log_evidence: That of the labels.
    """

    is_tied: Array
    is_high: Array
    boundary: LearnedBoundary
    log_evidence: float

    @property
    def mingle(self) -> bool:
        return self.is_high is self.is_tied


def mingled_ties(whole: Side, graph: Graph) -> Ties | None:
    """None unless some of the responses' ties lie among the other rows."""
    X, hint, is_tied = whole.points.X, whole.prior.lengthscale, _point_mass(whole.points)
    if is_tied is None or graph.mixing(is_tied) < _UNMIXED:
        return None
    rate = learn_rate(X, is_tied, hint)
    best = Ties(is_tied, is_tied, rate, rate.log_evidence + priors.MINGLED_TIES_LOG_ODDS)
    strays, others = np.sum(is_tied & (is_tied[graph.links].mean(1) < 0.7)), np.sum(~is_tied)
    for share in (0.0, strays / (strays + others))[: 1 + (0 < strays < is_tied.sum() - 2)]:
        preference = np.where(is_tied, -math.log(share) if share else np.inf, -np.inf)
        edge = learn_boundary(X, preference, hint)
        evidence = edge.log_evidence + others * math.log1p(-share) - (share > 0) * math.log(others)
        is_sharp = edge.blur < priors.MINGLED_TIES_NOISE.median / 20 and edge.is_high.sum() > 2
        if is_sharp and evidence > best.log_evidence:
            best = Ties(is_tied, edge.is_high, edge, evidence)
    return best if best.mingle or (best.is_high != is_tied).any() else None


def _point_mass(points: Points) -> Array | None:
    """The rows of the value that is most in excess of what rounding explains."""
    values, counts = np.unique(points.y, return_counts=True)
    if len(values) < 6 or points.y.std() <= points.step:
        return None
    padded = np.pad(counts.astype(float), 2, constant_values=np.nan)
    beside = np.nanmean([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], 0)
    # Among many rounded values, some are common by chance.
    excess = counts - np.maximum(_COMMONER * beside, (beside > 1.3) * (beside + 5 * beside**0.5))
    is_tied = points.y == values[excess.argmax()]
    return is_tied if excess.max() > 0 and not points.scatter[is_tied].any() else None
