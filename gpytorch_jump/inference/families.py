"""Finds the levels of a categorical input that behave alike, and draws them together.

Sides and boundaries both measure distance, so both then share strength within a family.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.special import gammaln
from threadpoolctl import threadpool_limits

from .. import priors
from ..data.arrays import Array
from ..data.categories import FEWEST_FOR_FAMILIES
from ..data.points import Points
from ..gp.exact import Side, Solver

_ROWS, _MOST_FAMILIES = 256, 4


class _Trial(NamedTuple):
    score: float
    family: Array
    embedding: Array
    side: Side


def choose_embedding(points: Points, columns: list[list[int]], solver: Solver) -> Array:
    """For `Categories.embedding`, given where each column's indicators are among the inputs.

    The responses suggest the families, so each grouping must earn its prior odds in evidence.
    """
    embedding = np.eye(points.X.shape[1])
    # Rows come sorted by their levels, so even steps could keep in time with a factorial design.
    points = points[np.sort(np.argsort(np.arange(len(points)) * math.sqrt(2) % 1)[:_ROWS])]
    with threadpool_limits(1, "blas"):
        best = solver.fit(points)
        for slots in columns:
            seen = [slot for slot in slots if points.X[:, slot].any()]
            if len(seen) < FEWEST_FOR_FAMILIES or not best.varies:
                continue
            embedding, best = _regrouped(points, embedding, seen, best, solver)
    return embedding


def _regrouped(
    points: Points, embedding: Array, slots: list[int], start: Side, solver: Solver
) -> tuple[Array, Side]:
    """The embedding with one more column's likeliest families, and the side fitted in it."""

    def tried(family: Array) -> _Trial:
        trial, shared = embedding.copy(), family[:, None] == family
        trial[np.ix_(slots, slots)] = shared * priors.FAMILY_CLOSENESS + (
            1 - priors.FAMILY_CLOSENESS
        ) * np.eye(len(slots))
        side = solver.fit(replace(points, X=points.X @ trial), start)
        return _Trial(side.log_evidence + _log_prior(family), family, trial, side)

    score = attrgetter("score")
    best = max(map(tried, _groupings(start, slots)), key=score)
    if best.score <= start.log_evidence:
        return embedding, start
    # A level with few rows is predicted halfway between the families, and so was left on its own.
    for level in np.flatnonzero(np.bincount(best.family)[best.family] == 1):
        others = np.flatnonzero(np.bincount(best.family) > 1)
        moves = [np.where(np.arange(len(slots)) == level, other, best.family) for other in others]
        best = max([best, *map(tried, moves if len(others) > 1 else [])], key=score)
    return best.embedding, best.side


def _groupings(side: Side, slots: list[int]) -> Iterator[Array]:
    """Labels for the levels, by what the side predicts if every row had that level."""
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
