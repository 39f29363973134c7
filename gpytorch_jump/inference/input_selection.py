"""Chooses the inputs' representation by evidence: logarithmic scales, and families of levels.

Sides and boundaries both measure distance, so both then share strength within a family.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.special import gammaln

from .. import priors
from ..budgets import SAMPLE_ROWS
from ..data.encoding import FEWEST_FOR_FAMILIES
from ..data.points import Array, Points, association, snap, to_numpy
from ..data.scaling import Units, log_warp
from ..gp.algebra import one_thread
from ..gp.exact import Side, Solver

_LOG_SCALE_ROWS = 160
# An input is a candidate if half of its values lie in this share of its range, at either end.
_CROWDED = 0.2

# More candidates than this, as in a spectrum, are judged only all together.
_TRIED_ALONE = 12

_MOST_FAMILIES = 4


def choose_log_rates(points: Points, units: Units, solver: Solver) -> Array:
    """`Units.x_log_rate`: a logarithmic scale for each input that spans decades, if that pays."""
    points = points[
        np.linspace(0, len(points) - 1, min(len(points), _LOG_SCALE_ROWS)).round().astype(int)
    ]
    medians = np.array([np.median(np.unique(column)) for column in snap(points.X).T])
    crowded = np.minimum(medians, 1 - medians).clip(1e-9)
    candidates = _candidates(medians, crowded, units)
    columns = np.flatnonzero((crowded < _CROWDED) & (np.ptp(points.X, axis=0) > 0.5))
    columns = columns[np.argsort(np.abs(association(points.X.T[columns], points.y)))]
    log_rates = np.zeros(len(medians))
    if len(points) < 6 or not len(columns):
        return log_rates

    def evidence(log_rates: Array) -> float:
        X = log_warp(torch.from_numpy(points.X), torch.from_numpy(log_rates)).numpy()
        return solver.fit(
            replace(points, X=X)
        ).log_evidence + priors.LOG_SCALE_LOG_ODDS * np.count_nonzero(log_rates)

    # Start with every candidate on a log scale, as one input on the wrong scale can hide the gain
    # from another.
    log_rates[columns] = candidates[columns]
    best = evidence(log_rates)
    for column in columns if len(columns) <= _TRIED_ALONE else ():
        trial = np.where(np.arange(len(log_rates)) == column, 0.0, log_rates)
        if (score := evidence(trial)) > best:
            log_rates, best = trial, score
    is_linear_better = np.count_nonzero(log_rates) > 1 and evidence(0 * log_rates) > best
    return 0 * log_rates if is_linear_better else log_rates


def _candidates(medians: Array, crowded: Array, units: Units) -> Array:
    """Each input's log rate: the logarithm's if that evens the values, else one to centre them."""
    low, span = to_numpy(units.x_low), to_numpy(units.x_scale)
    from_zero = np.where(medians < 0.5, low, -low - span)
    logarithmic = span / np.maximum(from_zero, 1e-18 * span)
    median = np.log1p(logarithmic * crowded) / np.log1p(logarithmic)
    evens_out = (from_zero > 0) & (np.abs(median - 0.5) < _CROWDED)
    return np.sign(0.5 - medians) * np.where(evens_out, logarithmic, (1 - 2 * crowded) / crowded**2)


class _Trial(NamedTuple):
    """One grouping of a column's levels, with its log posterior odds and its GP."""

    score: float
    family: Array
    embedding: Array
    side: Side


def choose_embedding(points: Points, blocks: tuple[list[int], ...], solver: Solver) -> Array:
    """`Categories.embedding`, given where each column's indicators are among the inputs.

    The responses suggest the families, so each grouping must earn its prior odds in evidence.
    """
    everywhere = [slot for slots in blocks for slot in slots]
    embedding = np.eye(len(everywhere))
    # Subsample by an irrational stride: rows are sorted by level, so an even one could alias with a
    # factorial design.
    points = points[np.sort(np.argsort(np.arange(len(points)) * math.sqrt(2) % 1)[:SAMPLE_ROWS])]
    # Each category's fit starts from the previous one's, so order them by the data.
    strength = association(points.X.T, points.y)
    with one_thread():
        best = solver.fit(points)
        for slots in sorted(blocks, key=lambda slots: -np.abs(strength[slots]).max()):
            seen = sorted((s for s in slots if points.X[:, s].any()), key=strength.__getitem__)
            if len(seen) >= FEWEST_FOR_FAMILIES and best.varies:
                _, _, block, best = _regrouped(seen, best, solver)
                own = [everywhere.index(slot) for slot in seen]
                embedding[np.ix_(own, own)] = block
    return embedding


def _regrouped(slots: list[int], start: Side, solver: Solver) -> _Trial:
    """One column's likeliest families, and the side fitted with them drawn together."""
    identity, closeness = np.eye(len(slots)), priors.FAMILY_CLOSENESS

    def tried(family: Array) -> _Trial:
        embedding = closeness * (family[:, None] == family) + (1 - closeness) * identity
        X = start.points.X.copy()
        X[:, slots] = X[:, slots] @ embedding
        side = solver.fit(replace(start.points, X=X), start)
        return _Trial(side.log_evidence + _log_prior(family), family, embedding, side)

    score = attrgetter("score")
    best = max(map(tried, _groupings(start, slots)), key=score)
    if best.score <= start.log_evidence:
        return _Trial(start.log_evidence, np.arange(len(slots)), identity, start)
    # A level with few rows is predicted between the families, and so left alone. Try it in each.
    for level in np.flatnonzero(np.bincount(best.family)[best.family] == 1):
        others = np.flatnonzero(np.bincount(best.family) > 1)
        moves = [np.where(np.arange(len(slots)) == level, other, best.family) for other in others]
        best = max([best, *map(tried, moves if len(others) > 1 else [])], key=score)
    return best


def _groupings(side: Side, slots: list[int]) -> Iterator[Array]:
    """Candidate families, by Ward clustering of the side's predictions at each level."""
    rows, profiles = side.points[:: -(-len(side.points) // 64)], []
    for slot in slots:
        X = rows.X.copy()
        X[:, slots] = np.equal(slots, slot)
        profiles.append(side.mean(X) / side.prior.scale)
    tree = linkage(np.array(profiles) - profiles[0], "ward")
    for count in range(2, min(_MOST_FAMILIES, len(slots) - 2) + 1):
        yield cut_tree(tree, count)[:, 0]


def _log_prior(family: Array) -> float:
    """The log odds of this grouping against none, by a Chinese restaurant process with α = 1."""
    sizes = np.unique_counts(family).counts
    return math.log(priors.FAMILY_ODDS) + float(gammaln(sizes).sum() - gammaln(len(family) + 1))
