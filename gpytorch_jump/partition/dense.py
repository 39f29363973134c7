"""Finds the sides among more rows than one exact GP can hold.

Well-separated sides are sought in a spread subset, and their boundaries are drawn through the rows
nearest to them. Each side's rows are gathered into groups, whose means show any faint jump.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..budgets import MOST_ROUNDS, NEGLIGIBLE, OVERRULES
from ..data.points import Array, Points
from ..gp.censoring import expected_errors, truncation
from ..gp.classifier import ProbitGP, learn_boundary, log_odds
from ..gp.exact import Side, Solver
from ..neighborhoods.subsets import spread_groups, spread_subset
from .leaves import Leaf, rival_leaves
from .pairs import Pair
from .parametric import ParametricBoundary
from .score import Candidate, weighed
from .search import grow
from .sharing import OtherRegions, on_side
from .tree import Node, Split

_MAX_DEPTH = 3
# Rows are averaged in groups only if they outnumber the groups by this factor.
_GATHERED = 1.5
# Thresholds on a row's margin, in standard deviations of the latent GP. Below the first its side is
# uncertain, below the second it is informative, and below the third it is misplaced.
_UNCERTAIN_Z, _INSTRUCTIVE, _MISPLACED = 2.5, 1.0, 0.3
# The standard deviations past which a residual stands out, or a row is far from a boundary.
_WATCHED = 5.0


@dataclass(frozen=True)
class SearchResult:
    """A tree, with diagnostics for each of the n rows that it was fitted to.

    Attributes:
        residuals: Leave-one-out, and in standard deviations.
        is_misplaced: Whether the row's response gives its side and the boundary does not, or its
            group is too coarse.
    """

    node: Node
    residuals: Array
    is_misplaced: Array


class DenseSearch:
    """The search over any number of points. ``size`` is the most that a side's GP may have."""

    def __init__(self, solver: Solver, size: int, points: Points) -> None:
        self._solver, self._size, self._points = solver, size, points
        self._subset_size = max(size // 2, 256)
        self._residuals, self._is_misplaced = np.zeros(len(points)), np.zeros(len(points), bool)

    def run(
        self,
        relevance: Array,
        known: tuple[ParametricBoundary, Array] | None,
        is_preliminary: bool = False,
        other_regions: OtherRegions = (),
    ) -> SearchResult:
        """``known`` is a user's boundary, and its high side. `grow` describes the last two."""
        points, rows = self._points, np.arange(len(self._points))
        if known is not None:
            node = self._split_at(*known, relevance)
        elif len(points) <= self._size:
            node = grow(points, self._solver, None, is_preliminary, other_regions)
        else:
            subset = spread_subset(points.X * relevance, self._subset_size)
            node = grow(points[subset], self._solver, None, True, other_regions)
            node = self._extended(node, rows, 0, other_regions)
        return SearchResult(node, self._residuals, self._is_misplaced)

    def _searched(self, node: Node, rows: Array, relevance: Array) -> Node:
        """A side of a user's boundary, with the regions in it; or as it was, if it has none."""
        points, guide = self._points[rows], node.leaves[0]
        if len(rows) > self._size:
            points = points[spread_subset(points.X * relevance, self._subset_size)]
        found = grow(points, self._solver, guide, len(rows) > self._size)
        # Modes of the noise are no regions, and the size at a cutoff is a difference of means.
        if (split := found.likeliest_split) is None or split.is_random or split.overlaps:
            return node
        return found if len(rows) <= self._size else self._extended(found, rows, 0, ())

    def _extended(self, node: Node, rows: Array, depth: int, other_regions: OtherRegions) -> Node:
        """Extend a tree that was found on a subset or on groups to all these rows."""
        points, split, guide = self._points[rows], node.likeliest_split, node.leaves[0]
        # A chance of passing is better learned from the groups' means than from a subset.
        if split is not None and split.tie is not None and not points.is_two_valued:
            is_tied = (points.y == split.tie) & (
                points.is_exact == split.high.leaves[0].points.is_exact[0]
            )
            low = self._extended(split.low, rows[~is_tied], depth, other_regions)
            return Node.certain(guide, replace(split, low=low))
        if split is not None and node.is_surely_split and not split.is_random:
            redrawn, is_high, is_misplaced = redraw(
                split, points, guide.lengthscale, self._subset_size
            )
            self._is_misplaced[rows] |= is_misplaced
            if is_high.any() and not is_high.all():
                low, high = (
                    self._extended(
                        child, rows[is_high == k], depth, on_side(other_regions, redrawn, k)
                    )
                    for k, child in ((False, split.low), (True, split.high))
                )
                return Node.certain(guide, replace(redrawn, low=low, high=high))
        if len(points) <= _GATHERED * self._size:
            if not np.array_equal(points.ids, guide.points.ids):
                node = grow(points, self._solver, guide, False, other_regions)
            self._judge(node, rows)
            return node
        groups, is_outlier = gather(points, guide.side, self._size)
        node = grow(groups, self._solver, guide, False, other_regions)
        self._ungather(node, rows, is_outlier)
        if node.is_surely_split and not node.splits[0].is_random and depth < _MAX_DEPTH:
            return self._extended(node, rows, depth + 1, other_regions)
        self._judge(node, rows)
        return node

    def _ungather(self, node: Node, rows: Array, is_outlier: Array) -> None:
        """Give the leaves of a tree of groups the rows behind them, for their calibration."""
        points = self._points[rows]
        for leaf in node.all_leaves():
            leaf.side.rows = points[~is_outlier & ~leaf.has_as_outliers(points)]
            leaf.add_outliers(points[is_outlier])

    def _judge(self, node: Node, rows: Array) -> None:
        """Record each row's standardised residual under the side that predicts it best.

        Where the sides are unclear, that choice would hide a pattern, so the unsplit GP is used.
        """
        points = self._points[rows]
        is_clear = node.is_surely_split and not node.splits[0].overlaps
        leaves = node.likeliest_leaves() if is_clear else node.leaves[:1]
        sides = [leaf.side for leaf in leaves]
        each = np.array([side.residuals(points) for side in sides])
        best = np.abs(each).argmin(0)
        self._residuals[rows] = each[best, np.arange(len(rows))]
        self._is_misplaced[rows] |= np.array([_is_too_coarse(side) for side in sides])[best]

    def _split_at(self, boundary: ParametricBoundary, is_high: Array, relevance: Array) -> Node:
        """The tree of rows whose sides a user's boundary has settled."""
        rows = np.arange(len(is_high))
        if is_high.all() or not is_high.any():
            return self._searched(
                self._unsplit(rows, relevance, boundary.is_fixed), rows, relevance
            )
        plain = self.sides(is_high, relevance, keeps_outliers=boundary.is_fixed)
        low, high = (self._searched(plain[k], rows[is_high == k], relevance) for k in (0, 1))
        near = np.union1d(
            *(
                side[np.argsort(np.abs(boundary.z(self._points.X[side])))[: self._size]]
                for side in (rows[is_high], rows[~is_high])
            )
        )
        split = Split(
            boundary,
            self._points[near],
            is_high[near],
            low,
            high,
            np.where(is_high[near], np.inf, -np.inf),
        )
        if len(rows) > self._size or boundary.is_fixed:
            # Take the split as certain: the user has fixed it, or the rows are so many that a
            # needless one costs little.
            return Node.certain(low.leaves[0], split)
        whole = self._unsplit(rows, relevance, False).leaves[0]
        pair = Pair(whole, is_high, low.leaves[0], high.leaves[0])
        return weighed([whole], [Candidate(pair, boundary, split.log_ratios, (low, high))])

    def sides(self, is_high: Array, relevance: Array, keeps_outliers: bool) -> list[Node]:
        """One GP for the rows of the low side, and one for those of the high side."""
        members = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        return [self._unsplit(rows, relevance, keeps_outliers) for rows in members]

    def _unsplit(self, rows: Array, relevance: Array, keeps_outliers: bool) -> Node:
        points = self._points[rows]
        side = self._solver.fit(points[spread_subset(points.X * relevance, self._size)])
        if len(points) <= self._size:
            leaf = Leaf.of(side)
            return weighed([leaf if keeps_outliers else rival_leaves(leaf, self._solver.fit)[0]])
        groups, is_outlier = gather(points, side, self._size, keeps_outliers)
        node = Node.certain(Leaf.of(self._solver.fit(groups, side)))
        self._ungather(node, rows, is_outlier)
        self._judge(node, rows)
        return node


def _is_too_coarse(side: Side) -> bool:
    """Whether the GP's leave-one-out variance at a side's groups mostly exceeds their noise."""
    if len(side.points) < 32 or not side.varies or np.mean(side.points.ids < 0) < 0.2:
        return False
    between = side.predict_latent(side.latent)[1] / side.prior.scale**2 - side.noises
    return bool(np.median(between / np.maximum(side.noises, 0.01 * side.prior.signal)) > 1)


def gather(
    points: Points, guide: Side, count: int, keeps_outliers: bool = False
) -> tuple[Points, Array]:
    """About ``count`` groups, and which points were left out as outliers.

    A group's mean response is not the function at its mean input. So the groups average the
    residuals from a guide that knows the curvature, and the guide's value is added back. A point
    that stands far out is a group of its own, for the search to judge.
    """
    mean, variance = guide.predict(points, is_rough=True)
    residual, places = expected_errors(points, mean, variance), points.X * guide.prior.relevance
    stands_out = residual**2 > _WATCHED**2 * variance + (2 * points.step) ** 2
    stands_out &= not keeps_outliers
    is_outlier = np.zeros(len(points), bool)
    if stands_out.sum() > min(count // 4, len(points) // 2):
        # Too many rows stand out for each to be a group. The isolated ones are outliers, and the
        # rest are detail for a finer neighbourhood.
        nearest = cKDTree(places).query(places[stands_out], min(5, len(points)))[1]
        is_outlier[stands_out] = stands_out[nearest].sum(1) < 4
        stands_out[:] = False
    is_regular = ~stands_out & ~is_outlier
    regular = points[is_regular]
    group = spread_groups(places[is_regular], count)
    regular, group = _as_weighted(regular, group, guide, mean[is_regular], variance[is_regular])
    if np.ptp(regular.y) == 0:
        # Equal responses must stay exactly equal.
        groups = regular.grouped(group, np.zeros(len(regular)))
        groups = replace(groups, y=groups.y + regular.y[0], scatter=0 * groups.scatter)
    else:
        means = mean[is_regular] if guide.prior.warp is None else guide.mean(regular.X)
        groups = _averaged(regular, group, guide, means)
        # Average again under a GP of the groups, which estimates the curvature better.
        better = guide.on(groups) if guide.varies else guide
        groups = _averaged(regular, group, better, better.mean(regular.X))
    return replace(groups.joined(points[stands_out]), step=0.0), is_outlier


def _as_weighted(
    points: Points, group: Array, guide: Side, mean: Array, variance: Array
) -> tuple[Points, Array]:
    """Points that can be averaged, and their groups, given a guide's predictions of them.

    In a group that has exact responses, a limit becomes its EP site, which counts for δ of a row.
    A group that has none stays censored. A row with further noise counts for as much less.
    """
    y, weight, sign = points.y, np.ones(len(points)), points.censoring
    if points.excess is not None:
        noise = (guide.learned_noise + guide.known_noise) / points.count
        weight = noise / (noise + points.excess)
    if sign is not None:
        is_site = (sign != 0) & (np.bincount(group, sign == 0) > 0)[group]
        shift, share = truncation(sign * (mean - y) / np.sqrt(variance))
        y = np.where(is_site, mean + sign * np.sqrt(variance) * shift / share, y)
        weight, sign = np.where(is_site, weight * share, weight), sign * ~is_site
        # Separate left-censored from right-censored rows, and give each limit its full weight.
        group = np.unique(3 * group + sign, return_inverse=True)[1]
        weight = np.where(sign, 1.0, weight)
    known = None if points.noise is None else points.noise / weight
    count, sign = points.count * weight, sign if sign is not None and sign.any() else None
    return replace(points, y=y, count=count, noise=known, censoring=sign, excess=None), group


def _averaged(points: Points, group: Array, guide: Side, means: Array) -> Points:
    groups = points.grouped(group, points.y - means)
    return replace(groups, y=groups.y + guide.mean(groups.X))


def redraw(split: Split, points: Points, hint: Array, size: int) -> tuple[Split, Array, Array]:
    """Refit a split's boundary to the ``size`` most informative points.

    Returns:
        The new split; each point's side; and whether its response gives its side, while the
        boundary does not.
    """
    z = split.boundary.z(points.X)
    is_high, is_watched = z > 0, np.abs(z) < _WATCHED
    for side, rows in ((split.low, z <= -_WATCHED), (split.high, z >= _WATCHED)):
        is_watched[rows] = ~side.explains(points[rows])
    anchors = spread_subset(points.X / _learned(split).lengthscale, size // 4)
    is_watched[anchors] = True
    watched, z = points[is_watched], z[is_watched]
    log_ratio = split.log_ratio(watched)
    anchors = np.cumsum(is_watched)[anchors] - 1
    redrawn, z = _learn_near(split, watched, log_ratio, z, anchors, hint, size)
    is_high[is_watched] = _posterior_odds(log_ratio, z) > 0
    is_misplaced = np.zeros(len(points), bool)
    margin = np.where(is_high[is_watched], z, -z)
    is_misplaced[is_watched] = (np.abs(log_ratio) > NEGLIGIBLE) & (margin < _MISPLACED)
    if redrawn is not split and not is_watched.all():
        far = redrawn.boundary.z(points.X[~is_watched])
        is_misplaced[~is_watched] = np.where(is_high[~is_watched], far, -far) < _MISPLACED
    return redrawn, is_high, is_misplaced


def _learned(split: Split) -> ProbitGP:
    assert isinstance(split.boundary, ProbitGP)
    return split.boundary


def _learn_near(
    split: Split,
    points: Points,
    log_ratio: Array,
    z: Array,
    anchors: Array,
    hint: Array,
    size: int,
) -> tuple[Split, Array]:
    """Active learning from the anchors and the most uncertain points. Returns the split and z."""
    boundary, chosen, room = _learned(split), np.empty(0, int), size - len(anchors)
    places, shared = points.X / boundary.lengthscale, split.shared
    for _ in range(MOST_ROUNDS):
        odds = _posterior_odds(log_ratio, z)
        margin = np.where(odds > 0, z, -z)
        uncertain = np.flatnonzero(margin < _UNCERTAIN_Z)
        # Group means locate a faint jump better than a subset of rows, so keep that boundary.
        is_faint = len(uncertain) > room and np.median(np.abs(log_ratio[uncertain])) < 2
        if is_faint or not (margin[np.setdiff1d(uncertain, chosen)] < _INSTRUCTIVE).any():
            break
        chosen = np.union1d(anchors, _most_instructive(chosen, margin, places, room))
        # Confident points keep their posterior odds, which stand in for the rows left out.
        given = np.where(margin > _UNCERTAIN_Z, odds, log_ratio)[chosen]
        X, ratios = points.X[chosen], given
        if shared is not None:
            further = shared.log_ratios[len(shared.log_ratios) - len(shared.X) :]
            shared = shared._replace(log_ratios=np.pad(further, (len(given), 0)))
            X, ratios = np.r_[X, shared.X], shared.with_own(given)
        boundary = learn_boundary(X, ratios, hint, boundary)
        if (is_high := boundary.is_high[: len(given)]).all() or not is_high.any():
            break
        split = Split(boundary, points[chosen], is_high, *split.children, given, shared=shared)
        z = boundary.z(points.X)
    return split, z


def _posterior_odds(log_ratio: Array, z: Array) -> Array:
    return log_ratio + log_odds(z).clip(-OVERRULES, OVERRULES)


def _most_instructive(chosen: Array, margin: Array, places: Array, room: int) -> Array:
    """The chosen rows of least margin, and new uncertain ones spread along the boundary."""
    kept = chosen[np.argsort(margin[chosen], kind="stable")[: room // 2]]
    kept = kept[margin[kept] < 2 * _UNCERTAIN_Z]
    new, free = np.setdiff1d(np.flatnonzero(margin < _UNCERTAIN_Z), kept), room - len(kept)
    if len(new) > free:
        new = new[np.argsort(margin[new], kind="stable")[: max(len(new) // 2, free)]]
        new = new[spread_subset(places[new], free)]
    return np.r_[kept, new]
