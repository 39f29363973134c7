"""Where a path crosses a boundary."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, softmax

from ..data.arrays import Array
from ..gp.exact import log_density
from ..inference.bayes.search.learned_boundary import LearnedBoundary
from .partition import Partition
from .splits import high_log_odds

# For each place, the probability that it is past the crossing.
Passage = Callable[[Array], Array]

# The prior chance that a jump between two readings is right at one of them, as round numbers are.
_AT_A_READING = 0.1
_HALVINGS = 22


def is_exact(partition: Partition, node: int) -> bool:
    """Whether the readings alone place a node's boundary, with no model of its shape."""
    split = partition.nodes[node].node.split
    is_learned = split is not None and isinstance(split.boundary, LearnedBoundary)
    return is_learned and partition.points.X.shape[1] == 1


def passage(partition: Partition, node: int, before: int, after: int, around: Array) -> Passage:
    """From one leaf to another, across a node's boundary. ``around`` is a place on either side."""
    tree = partition.nodes[node]
    split = tree.node.split
    assert split is not None
    if is_exact(partition, node):
        exact = _among_readings(partition, node, before, after, around)
        return lambda X: min(split.trust) * exact(X)
    sign = 1 if partition.children(node)[1] in partition.ancestry(after) else -1
    return lambda X: expit(sign * high_log_odds(tree, X))


def quantiles(
    passed: Callable[[Array], Array], t: Array, probabilities: Array
) -> tuple[Array, float]:
    """Of the crossing's t, given that it is among these; and the probability that it is.

    Those below the median are rounded down, and the others up.
    """
    values = passed(t)
    start = values[: values.argmax() + 1].argmin()
    t, values = t[start:], values[start:]
    # A place that is surely before the crossing rules out all earlier ones, and likewise after it.
    middle = np.argmax(values >= (values[0] + values.max()) / 2)
    values = np.r_[
        np.minimum.accumulate(values[:middle][::-1])[::-1], np.maximum.accumulate(values[middle:])
    ]
    mass = float(values[-1] - values[0])
    wanted = values[0] + mass * probabilities
    upper = np.searchsorted(values, wanted).clip(max=len(t) - 1)
    low, high = t[(upper - 1).clip(0)], t[upper]
    for _ in range(_HALVINGS):
        half = (low + high) / 2
        is_past = passed(half) >= wanted
        low, high = np.where(is_past, low, half), np.where(is_past, half, high)
    return np.where(probabilities < 0.5, low, high), mass


def _among_readings(
    partition: Partition, node: int, before: int, after: int, around: Array
) -> Passage:
    """With one input, every gap between readings can be weighed, and needs no approximation."""
    sign, points = np.sign(around[1, 0] - around[0, 0]), partition.tame
    points = points[np.argsort(sign * points.X[:, 0])]
    x, is_high = sign * points.X[:, 0], high_log_odds(partition.nodes[node], points.X) > 0
    cuts = np.flatnonzero(np.diff(is_high)) + 1
    ends = np.sort(sign * around[:, 0])
    cuts = cuts[(x[cuts] >= ends[0]) & (x[cuts - 1] <= ends[1])]
    if not len(cuts):
        return lambda X: np.zeros(len(X))
    # The readings from the last boundary before this one, to the next one after it.
    places = 2 * partition.leaves_at(points.X) + is_high
    changes = np.r_[0, np.flatnonzero(np.diff(places)) + 1, len(x)]
    run = slice(changes[changes < cuts[0]][-1], changes[changes > cuts[-1]][0])
    is_before = np.arange(len(x))[run] < cuts[0]
    points, x = points[run], x[run]
    first, second = (
        log_density(points.y, *partition.side(leaf).predict(points)) for leaf in (before, after)
    )
    preference = first - second
    # Noise may be far from Gaussian. No reading is surer than the others prove to be.
    if (misled := np.sum(np.where(is_before, preference, -preference) < -1)) > 2:
        preference = preference.clip(-np.log(len(x) / misled), np.log(len(x) / misled))
    gaps = softmax(np.cumsum(preference)[:-1] + np.log(np.diff(x) + 1e-300))
    parts = np.outer(gaps, [_AT_A_READING / 2, 1 - _AT_A_READING, _AT_A_READING / 2])
    knots = np.c_[x[:-1], x[1:] - 1e-12, x[1:]] + [1e-12, 0, 0]
    knots, cumulative = np.r_[x[0], knots.ravel()], np.r_[0, parts.cumsum()]
    return lambda X: np.interp(sign * X[:, 0], knots, cumulative)
