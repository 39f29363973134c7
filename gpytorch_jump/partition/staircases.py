"""Proposes many cuts at once: constant segments along one input or one direction.

A GP that has bent to follow faint or many steps leaves little for a score test to find, and no one
cut of a staircase gains anything.
"""

import math
from typing import NamedTuple

import numpy as np

from ..data.points import Array
from ..gp.classifier import learn_boundary
from .constants import fit_constants
from .pairs import PairSearch
from .score import Staircase
from .tree import Node, Split


class Segments(NamedTuple):
    """Each point's segment, numbered in order; a guess at their log evidence; and the outliers."""

    numbers: Array
    promise: float
    is_outlier: Array


def best_segments(pairs: PairSearch) -> Segments:
    """The best optimal partition along the input of shortest lengthscale, or along the trend."""
    parent, graph = pairs.parent, pairs.graph
    (n, dim), points = graph.points.shape, parent.points
    best = Segments(np.zeros(n, int), -math.inf, parent.is_outlier)
    # The orderings to try, each with the prior cost of choosing it, in nats.
    keys = [(graph.points[:, parent.lengthscale.round(6).argmin()], math.log(dim))]
    keys += [(graph.points @ graph.slope, dim * math.log(n) / 2)] * (dim > 1)
    for key, cost in keys if parent.side.may_be_constant else ():
        rows = np.argsort(key, kind="stable")
        rows = rows[~parent.is_outlier[rows]]
        cuts = optimal_partition(
            key[rows], graph.y[rows], points.count[rows], parent.outliers.deviation
        )
        if len(glitches := _glitches(cuts, graph.y[rows]) if parent.may_have_outliers else ()):
            rows = np.delete(rows, glitches)
            cuts = optimal_partition(
                key[rows], graph.y[rows], points.count[rows], parent.outliers.deviation
            )
        if not len(cuts):
            continue
        # Each step's Occam factor: for its level, and for its position to within a few rows.
        cost += (len(cuts) + len(glitches)) * math.log(
            np.ptp(graph.y) * n / 4
        ) - parent.outlier_evidence
        constants = fit_constants([points[own] for own in np.split(rows, cuts)], parent.resolution)
        if (promise := constants.log_evidence - cost) > best.promise:
            numbers = np.searchsorted((key[rows[cuts - 1]] + key[rows[cuts]]) / 2, key)
            best = Segments(numbers, promise, ~np.isin(np.arange(n), rows))
    return best


def _glitches(cuts: Array, y: Array) -> Array:
    """The rows that are a segment by themselves, above or below both of their neighbours."""
    lone = cuts[:-1][np.diff(cuts) == 1]
    lone = lone[(y[lone] - y[lone - 1]) * (y[lone] - y[lone + 1]) > 0]
    if len(lone):
        # Where there are glitches, a lone row at either end is likelier one than a step.
        lone = np.r_[lone, cuts[:1][cuts[:1] == 1] - 1, cuts[cuts == len(y) - 1]]
    return lone if len(lone) <= len(y) / 10 else lone[:0]


def optimal_partition(x: Array, y: Array, weight: Array, deviation: float) -> Array:
    """The rows at which the pieces begin, but for the first (Jackson et al. 2005).

    It maximises the log likelihood, less about log n for each piece. A piece may buy a slope at the
    same price, so that a trend is not cut into steps.

    Args:
        x: The points' places, sorted.
        deviation: The usual leave-one-out error of a GP in all the inputs.
    """
    n, y = len(x), y - y[0]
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


def staircase(pairs: PairSearch, found: Segments) -> Staircase:
    """A balanced tree over these segments, with a boundary for each step."""
    points, steps, (numbers, _, is_outlier) = pairs.parent.points, [], found
    members = [numbers == segment for segment in range(numbers.max() + 1)]
    # Floor each segment's noise at the pooled noise, so that its GP stays near a constant.
    groups = [points[rows & ~is_outlier] for rows in members]
    _, levels, errors, _ = fit_constants(groups, pairs.parent.resolution)
    noise = float(np.median(errors * np.sqrt([group.count.sum() for group in groups])))
    least = noise if points.noise is None else pairs.parent.resolution
    segments = [pairs.leaf(rows, least, is_outlier) for rows in members]

    def built(first: int, end: int) -> Node:
        if end - first == 1:
            return Node.certain(segments[first])
        middle, rows = (first + end) // 2, (first <= numbers) & (numbers < end)
        own, segment = points[rows], numbers[rows]
        low, high = (own.count * (own.y - level) ** 2 for level in levels[middle - 1 : middle + 1])
        log_ratio = (low - high) / (2 * noise**2) * ~is_outlier[rows]
        log_ratio[segment < middle - 1], log_ratio[segment > middle] = -np.inf, np.inf
        boundary = learn_boundary(own.X, log_ratio, pairs.parent.lengthscale)
        children = built(first, middle), built(middle, end)
        split = Split(
            boundary, own, segment >= middle, *children, log_ratio, offset_probability=1.0
        )
        steps.append(split)
        return Node.certain(segments[middle], split)

    built(0, len(segments))
    return Staircase(steps[::-1], segments, pairs.parent.resolution)
