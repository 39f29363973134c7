"""Rows that fit no side and make no region: outliers, and a point mass of tied responses.

Ties are the ceiling of a scale, a detection floor, or zero. If they fill a region, that is a
plateau like any other side. If they mingle with the rest, their rate is a probit GP.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from .. import priors
from ..data.points import Array, Points
from ..gp.calibration import UnseenRegion
from ..gp.classifier import ProbitGP, learn_boundary, learn_rate
from ..gp.exact import Side
from .pairs import Pair
from .proposals import Graph
from .tree import Node

# A value is a point mass if it is this many times as common as the values beside it.
_COMMONER = 2.9
# Below this `Graph.mixing`, the ties plainly fill a region.
_UNMIXED = 0.1


def scattered_evidence(pair: Pair, graph: Graph) -> float:
    """log p(labels) if the smaller side is outliers, at a rate with a Beta prior; or −∞."""
    few, many = pair.by_size()
    outlying, others = len(few.points), len(many.points)
    if (
        outlying > max(others / 5, 1)
        or few.points.count.min() > 2
        or graph.mixing(pair.is_high) < 0.6 * (outlying > 1)
        or _fades(many.points.y)
    ):
        return -math.inf
    mean, variance = many.predict(few.points)
    if (
        np.median(
            (few.points.y - mean) ** 2
            / (priors.OUTLIER_DEVIATIONS**2 * variance + (2 * few.points.step) ** 2)
        )
        < 1
    ):
        return -math.inf
    few_prior, many_prior = priors.OUTLIER_RATE
    return betaln(few_prior + outlying, many_prior + others) - betaln(few_prior, many_prior)


def _fades(y: Array) -> bool:
    """Whether the values dwindle decade by decade, as a peak's tails do and no measurement can."""
    values = np.unique(y)
    if len(values) < 8:
        return False
    eighth, quarter, half = (
        (values[count:] - values[:-count]).min() for count in len(values) // np.array([8, 4, 2])
    )
    return bool(eighth < 0.02 * quarter and quarter < 0.02 * half)


def unseen_region(node: Node, rows: int, spread: float) -> UnseenRegion:
    """Good and Turing's estimate: new regions turn up as often as lone points have."""
    if spread == 0:
        return UnseenRegion(0.0, 0.0)
    sides = list(node.sides())
    lone = float(sum(len(side.points) <= 2 for side in sides))
    lone += max((len(s.outliers) for s in sides if s.outliers and not s.varies), default=0)
    for each, probability in node.walk():
        if each.split and isinstance(boundary := each.split.boundary, ProbitGP):
            margin = np.where(boundary.is_high, boundary.left_out, -boundary.left_out)
            lone += probability * np.sum(margin < -3)
    least, most = priors.UNSEEN_REGION_RATES
    # A huge penalty, times any rate that is not tiny, would swamp every variance.
    rate = max(lone - 1, 0) / (2 * rows) * min((10 / spread) ** 2, 1)
    return UnseenRegion(min(rate, most) + least / max(spread, 1) ** 2, spread)


def leave_out(node: Node, outlying: Points) -> Node:
    """Record these outliers on every side of the tree, for its calibration, and return it."""
    for each, _ in node.walk():
        side = each.whole
        side.outliers = outlying if side.outliers is None else side.outliers.joined(outlying)
    return node


class Ties(NamedTuple):
    """Which rows have the value, and the boundary that explains those labels.

    Attributes:
        is_high: The rows on the boundary's high side: all the ties if they mingle, and else those
            of a plateau, outside which the other ties mingle.
        log_evidence: That of the labels.
    """

    is_tied: Array
    is_high: Array
    boundary: ProbitGP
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
    scattered, others = np.sum(is_tied & (is_tied[graph.links].mean(1) < 0.7)), np.sum(~is_tied)
    for share in (0.0, scattered / (scattered + others))[: 1 + (0 < scattered < is_tied.sum() - 2)]:
        log_ratio = np.where(is_tied, -math.log(share) if share else np.inf, -np.inf)
        edge = learn_boundary(X, log_ratio, hint)
        evidence = edge.log_evidence + others * math.log1p(-share) - (share > 0) * math.log(others)
        is_sharp = (
            edge.probit_noise < priors.MINGLED_TIES_NOISE.median / 20 and edge.is_high.sum() > 2
        )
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
