"""Wild readings: the rival explanation of a few points that fit no side."""

import math

import numpy as np
from scipy.special import betaln

from .... import priors
from ....data.arrays import Array
from ....data.points import Points
from ....gp.calibration import UnseenRegion
from .learned_boundary import LearnedBoundary
from .node import Node
from .pairs import Pair
from .proposals import Graph


def scattered_evidence(pair: Pair, graph: Graph) -> float:
    """The log probability of the labels if the smaller side is wild readings, or −∞."""
    few, many = pair.by_size()
    wild, tame = len(few.points), len(many.points)
    if (
        wild > max(tame / 5, 1)
        or few.points.count.min() > 2
        or graph.mixing(pair.is_high) < 0.6 * (wild > 1)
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
    return betaln(few_prior + wild, many_prior + tame) - betaln(few_prior, many_prior)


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
        if each.split and isinstance(boundary := each.split.boundary, LearnedBoundary):
            margin = np.where(boundary.is_high, boundary.left_out, -boundary.left_out)
            lone += probability * np.sum(margin < -3)
    least, most = priors.UNSEEN_REGION_RATES
    # A huge penalty, times any rate that is not tiny, would swamp every variance.
    rate = max(lone - 1, 0) / (2 * rows) * min((10 / spread) ** 2, 1)
    return UnseenRegion(min(rate, most) + least / max(spread, 1) ** 2, spread)


def leave_out(node: Node, wild: Points) -> Node:
    """Tell every side of the tree about these wild readings, and return the tree."""
    for each, _ in node.walk():
        side = each.whole
        side.outliers = wild if side.outliers is None else side.outliers.joined(wild)
    return node
