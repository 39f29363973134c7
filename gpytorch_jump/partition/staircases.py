"""Proposes many cuts at once: constant segments along one input or one direction.

A GP that has bent to follow faint or many steps leaves little for a score test to find, and no one
cut of a staircase gains anything.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data.points import Array, Points
from ..gp.classifier import learn_boundary
from .leaves import constant_evidence
from .pairs import PairSearch
from .score import Staircase
from .tree import Node, Split


class Segments(NamedTuple):
    """Each point's segment, numbered in order, and a guess at their log evidence."""

    numbers: Array
    promise: float


def best_segments(pairs: PairSearch) -> Segments:
    """The best optimal partition along the input of shortest lengthscale, or along the trend."""
    parent, graph = pairs.parent, pairs.graph
    (n, dim), is_regular = graph.points.shape, ~parent.is_outlier
    points, best = parent.side.points, Segments(np.zeros(n, int), -math.inf)
    # The orderings to try, each with the prior cost of choosing it, in nats.
    keys = [(graph.points[:, parent.lengthscale.round(6).argmin()], math.log(dim))]
    keys += [(graph.points @ graph.slope, dim * math.log(n) / 2)] * (dim > 1)
    for key, cost in keys if parent.side.may_be_constant and parent.points.is_plain else ():
        order = np.argsort(key[is_regular], kind="stable")
        x, ordered = key[is_regular][order], points[order]
        if not len(cuts := optimal_partition(x, ordered, parent.outliers.deviation)):
            continue
        groups = [ordered[start:end] for start, end in pairwise([0, *cuts, len(x)])]
        # Each step's Occam factor: for its level, and for its position to within a few rows.
        cost += len(cuts) * math.log(np.ptp(points.y) * n / 4) - parent.outlier_evidence
        if (promise := constant_evidence(groups, parent.resolution) - cost) > best.promise:
            best = Segments(np.searchsorted((x[cuts - 1] + x[cuts]) / 2, key), promise)
    return best


def optimal_partition(x: Array, points: Points, deviation: float) -> Array:
    """The rows at which the pieces begin, but for the first (Jackson et al. 2005).

    It maximises the log likelihood, less about log n for each piece. A piece may buy a slope at the
    same price, so that a trend is not cut into steps.

    Args:
        x: The points' places, sorted.
        deviation: The usual leave-one-out error of a GP in all the inputs.
    """
    n, y, weight = len(x), points.y - points.y[0], points.count
    changes = np.abs(np.diff(y)) / np.sqrt(1 / weight[1:] + 1 / weight[:-1])
    # σ from the mean absolute change, less its largest twentieth: 0.72 σ for normal noise.
    noise = np.sort(changes)[: n - 1 - n // 20].mean() / 0.72
    if not 0 < noise < 1.5 * deviation:
        return np.empty(0, int)
    knots = np.r_[0, np.flatnonzero(np.diff(x) > 1e-9) + 1, n]
    t, y = x - x.mean(), y / noise
    ends = (np.r_[0, (weight * each).cumsum()][knots] for each in (1, y, t, t * t, t * y))
    size, sum_y, sum_t, sum_tt, sum_ty = (each[:, None] - each for each in ends)
    size = np.maximum(size, 1e-9)
    sloped = (sum_ty - sum_t * sum_y / size) ** 2 / np.maximum(sum_tt - sum_t**2 / size, 1e-9)
    gains = sum_y**2 / (2 * size) + np.maximum(sloped / 2 - math.log(n), 0) - math.log(n) - 1
    best, previous = np.zeros(len(knots)), np.zeros(len(knots), int)
    for end in range(1, len(knots)):
        each = best[:end] + gains[end, :end]
        previous[end] = start = each.argmax()
        best[end] = each[start]
    starts = [previous[-1]]
    while starts[-1]:
        starts.append(previous[starts[-1]])
    # If no cut pays, return the best single one, which may still get some weight.
    single = (gains[1:-1, 0] + gains[-1, 1:-1]).argsort()[-1:] + 1
    return knots[starts[-2::-1] or single]


def staircase(pairs: PairSearch, numbers: Array) -> Staircase:
    """A balanced tree over these segments, with a boundary for each step."""
    points, steps = pairs.parent.points, []
    members = [numbers == segment for segment in range(numbers.max() + 1)]
    # Floor each segment's noise at the pooled noise, so that its GP stays near a constant.
    groups = [points[rows & ~pairs.parent.is_outlier] for rows in members]
    squares = sum(group.count @ (group.y - group.y.mean()) ** 2 for group in groups)
    levels, freedom = [group.y.mean() for group in groups], sum(map(len, groups)) - len(groups)
    noise = max(math.sqrt(squares / max(freedom, 1)), pairs.parent.resolution)
    least = noise if points.noise is None else pairs.parent.resolution
    segments = [pairs.leaf(rows, least) for rows in members]

    def built(first: int, end: int) -> Node:
        if end - first == 1:
            return Node.certain(segments[first])
        middle, rows = (first + end) // 2, (first <= numbers) & (numbers < end)
        own, segment = points[rows], numbers[rows]
        low, high = (own.count * (own.y - level) ** 2 for level in levels[middle - 1 : middle + 1])
        log_ratio = (low - high) / (2 * noise**2) * ~pairs.parent.is_outlier[rows]
        log_ratio[segment < middle - 1], log_ratio[segment > middle] = -np.inf, np.inf
        boundary = learn_boundary(own.X, log_ratio, pairs.parent.lengthscale)
        children = built(first, middle), built(middle, end)
        split = Split(
            boundary, own, segment >= middle, *children, log_ratio, constant_probability=1.0
        )
        steps.append(split)
        return Node.certain(segments[middle], split)

    built(0, len(segments))
    return Staircase(steps[::-1], segments, pairs.parent.resolution)
