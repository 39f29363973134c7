"""Wild readings: the rival explanation of a few points that fit no side."""

import math

import numpy as np
from scipy.special import betaln

from ....data.arrays import Array
from ....data.points import Points
from .node import Node
from .pairs import Pair
from .proposals import Graph

# The prior on the share of readings that are wild is Beta(0.5, 25): 2% on average, mostly far less.
_RATE = 0.5, 25.0
# A wild reading is this many standard deviations from its side, and more than two steps.
WILD = 5.0
# Nats against wild readings among others that have no noise at all.
_DETERMINISTIC = 5.0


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
        np.median((few.points.y - mean) ** 2 / (WILD**2 * variance + (2 * few.points.step) ** 2))
        < 1
    ):
        return -math.inf
    is_exact = not many.varies or (
        many.points.noise is None and many.prior.noise < 1e-5 * many.prior.signal
    )
    labels = betaln(_RATE[0] + wild, _RATE[1] + tame) - betaln(*_RATE)
    return labels - _DETERMINISTIC * is_exact - wild * graph.blindness


def _fades(y: Array) -> bool:
    """Whether the values dwindle decade by decade, as a peak's tails do and no measurement can."""
    values = np.unique(y)
    if len(values) < 8:
        return False
    eighth, quarter, half = (
        (values[count:] - values[:-count]).min() for count in len(values) // np.array([8, 4, 2])
    )
    return bool(eighth < 0.02 * quarter and quarter < 0.02 * half)


def leave_out(node: Node, wild: Points) -> Node:
    """Tell every side of the tree about these wild readings, and return the tree."""
    for each, _ in node.walk():
        side = each.whole
        side.outliers = wild if side.outliers is None else side.outliers.joined(wild)
    return node
