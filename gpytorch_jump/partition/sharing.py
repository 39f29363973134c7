"""Splits along boundaries that are known from elsewhere: another outcome, or the rows' labels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from ..budgets import MANY_POINTS, MOST_ROUNDS, NEGLIGIBLE, OVERRULES, SAMPLE_ROWS, SCENARIOS
from ..data.points import Array, Points, snap
from ..gp.classifier import ProbitGP, learn_boundary, log_odds
from ..gp.exact import Solver
from ..neighborhoods.subsets import NeighborIndex, spread_subset
from .leaves import Leaf
from .pairs import Pair, PairSearch
from .parametric import ParametricBoundary, approach, fit_form
from .score import Candidate, weighed
from .tree import Node, Shared, Split


@dataclass(frozen=True, eq=False)
class RegionLikelihoods:
    """The log likelihoods of N rows in K regions, from one outcome's responses or the labels.

    Attributes:
        source: The outcome's number, or −1 for the labels.
        X: ``N x d``. A model keeps them in the user's units, and an engine in its own.
        log_likelihood: ``N x K``, of each row in each region. The regions are in the order that
            the source's draws give them.
        lengthscale: A guide to the inputs that cross the boundaries, in the engine's units.
    """

    source: int
    X: Array
    log_likelihood: Array
    lengthscale: Array | float = 1.0

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, X=self.X[rows], log_likelihood=self.log_likelihood[rows])

    @property
    def has_boundary(self) -> bool:
        return len(np.unique(self.log_likelihood.argmax(1))) > 1

    @property
    def fingerprint(self) -> str:
        """A key that is equal for copies of this object."""
        return f"{self.source} {hash(self.X.tobytes())}"

    def is_among(self, X: Tensor) -> bool:
        """Whether any of the first few rows is in X. Rows with imputed inputs may not be."""
        return any((X.new_tensor(row) == X).all(-1).any() for row in self.X[:SCENARIOS])

    def nearest(self, X: Array) -> Array:
        """The index of the row nearest to each of ``m x d`` points."""
        weight = np.maximum(np.min(self.lengthscale) / self.lengthscale, 0.02) ** 0.5
        return NeighborIndex(snap(self.X) * weight).nearest(snap(X) * weight, 1)[:, 0]

    def regions_at(self, X: Array) -> Array:
        return self.log_likelihood.argmax(1)[self.nearest(X)]

    def log_ratio(self, high: Array, low: Array) -> Array:
        """Log-likelihood ratios, ``N``, of two groups of regions. Other regions count for both."""
        sides = (np.delete(self.log_likelihood, other, 1).max(1) for other in (low, high))
        return np.subtract(*sides)

    def around(self, X: Array) -> Self:
        """The rows within the bounding box of X, widened by a quarter each way."""
        margin = np.ptp(X, axis=0) / 4 + 1e-9
        return self[((X.min(0) - margin <= self.X) & (X.max(0) + margin >= self.X)).all(1)]


OtherRegions = tuple[RegionLikelihoods, ...]


def on_side(other_regions: OtherRegions, split: Split, is_high: bool) -> OtherRegions:
    """The other regions' rows on one side of a split, for each source with a boundary there."""
    if split.tie is not None:
        return other_regions
    parts = (each[(split.boundary.z(each.X) > 0) == is_high] for each in other_regions)
    return tuple(part for part in parts if part.has_boundary)


def region_log_likelihoods(tree: Node, points: Points) -> tuple[Array, Array] | None:
    """The indices of N rows that locate a tree's likeliest boundaries, and their log likelihoods.

    The second is `RegionLikelihoods.log_likelihood`, ``N x K``. None if the tree has one region.
    """

    def splits(node: Node) -> Iterator[Split]:
        if (split := _region_split(node)) is not None:
            yield from (split, *splits(split.low), *splits(split.high))

    def columns(node: Node, so_far: Array) -> Iterator[tuple[float, Array]]:
        if (split := _region_split(node)) is None:
            yield next(node.likeliest_leaves()).rank, so_far
            return
        own = split.points.places_of(chosen.ids)
        ratio = split.log_ratios[own]
        if (own < 0).any():
            ratio[own < 0] = split.log_ratio(chosen[own < 0])
        # Cap the ratios, so that another outcome's response can overrule this one's.
        ratio = ratio.clip(-3 * OVERRULES, 3 * OVERRULES)
        for child, sign in zip(split.children, (-1, 1), strict=True):
            yield from columns(child, so_far + np.minimum(sign * ratio, 0))

    if not (ids := [split.points.ids for split in splits(tree)]):
        return None
    rows = points.places_of(np.concatenate(ids))
    rows = np.union1d(rows[rows >= 0], spread_subset(points.X, SAMPLE_ROWS // 2))
    chosen = points[rows]
    ranks, table = zip(*columns(tree, np.zeros(len(rows))), strict=True)
    log_likelihood = np.array(table)[np.argsort(ranks, kind="stable")].T
    kept = instructive_rows(chosen.X, log_likelihood.argmax(1))
    return rows[kept], log_likelihood[kept]


def _region_split(node: Node) -> Split | None:
    """The likeliest split into regions. Scattered ties and modes of the noise are no regions."""
    while (split := node.likeliest_split) is not None and split.tie is not None:
        node = split.low
    return None if split is None or split.is_random else split


def instructive_rows(X: Array, regions: Array) -> Array:
    """The indices of a bounded subset of rows, spread over each region and along the borders."""
    if len(X) <= 2 * SAMPLE_ROWS:
        return np.arange(len(X))
    # Find borders from the neighbours' labels alone, or every mislabelled row would look like one.
    around = regions[NeighborIndex(X).nearest(X, 9)[:, 1:]]
    agreeing = (around[:, :, None] == around[:, None]).sum(-1).max(-1)
    groups = [
        np.flatnonzero(agreeing < 6),
        *map(np.flatnonzero, regions == np.c_[: regions.max() + 1]),
    ]
    sizes = [SAMPLE_ROWS, *[SAMPLE_ROWS // (len(groups) - 1) + 1] * (len(groups) - 1)]
    picked = (rows[spread_subset(X[rows], size)] for rows, size in zip(groups, sizes, strict=True))
    return np.unique(np.concatenate(list(picked)))


class Division(NamedTuple):
    """Two groups of a source's regions, and the score test's gain, in nats, for a step between."""

    gain: float
    likelihoods: RegionLikelihoods
    high: Array
    low: Array


def divisions(leaf: Leaf, other_regions: OtherRegions) -> list[Division]:
    """The divisions of every source's regions, in order of decreasing gain."""
    every = (each for likelihoods in other_regions for each in _divisions(leaf, likelihoods))
    return sorted(every, key=lambda each: -round(each.gain, 3))


def _divisions(leaf: Leaf, likelihoods: RegionLikelihoods) -> Iterator[Division]:
    """Each cut of the regions in order of median response, and each region against the rest."""
    regions, (y, alpha, precision, misfit) = likelihoods.regions_at(leaf.points.X), leaf.residuals
    present = np.unique(regions)
    present = present[np.argsort([np.median(y[regions == each]) for each in present])]
    cuts = [present[start:] for start in range(1, len(present))]
    for high in [*cuts, *present[1:-1, None]]:
        step = 1.0 * np.isin(regions, high)
        explained = (step @ alpha) ** 2 / max(step @ precision @ step, 1e-12) / (misfit + 1e-12)
        gain = -(len(y) - 1) / 2 * math.log1p(-min(explained, 1 - 1e-9))
        # Outliers have no working residual, so add a bonus if they make up most of one side.
        is_outliers = any(leaf.is_outlier[step == side].mean() > 0.5 for side in (0, 1))
        yield Division(gain + len(y) * is_outliers, likelihoods, high, np.setdiff1d(present, high))


def with_shared_boundary(pairs: PairSearch, other_regions: OtherRegions) -> list[Candidate]:
    """The candidate split along the most promising shared boundary, or none if it gains little."""
    if not (options := divisions(pairs.parent, other_regions)):
        return []
    gain, likelihoods, high, low = options[0]
    X, log_ratio = pairs.parent.points.X, likelihoods.log_ratio(high, low)
    # Among few rows, one GP can fit a jump and so hide it from the score test. Skip only among
    # many.
    if gain < 1 and len(X) >= MANY_POINTS:
        return []
    hint = np.broadcast_to(likelihoods.lengthscale, X.shape[1]).astype(float)
    alone = _boundary(likelihoods.X.tobytes(), log_ratio.tobytes(), hint.tobytes())
    nearest = likelihoods.nearest(X)
    is_same = np.abs(likelihoods.X[nearest] - X).max(1) < 1e-9
    source_ratios = is_same * log_ratio[nearest]
    odds = source_ratios + log_odds(np.where(is_same, alone.left_out[nearest], alone.z(X)))
    if (pair := _settled(pairs, odds)) is None:
        return []
    if pair.log_evidence() < pairs.parent.log_evidence - 3 * NEGLIGIBLE and len(options) == 1:
        return []
    is_further = np.ones(len(log_ratio), bool)
    is_further[nearest[is_same]] = False
    rows = np.r_[X, likelihoods.X[is_further]]
    source_ratios = np.r_[source_ratios, log_ratio[is_further]]
    shared = Shared(
        likelihoods.source, rows[len(X) :], source_ratios, alone.log_evidence, len(options)
    )
    both = shared.with_own(own := pair.log_ratio)
    # Keep the source's hyperparameters, so that both outcomes have one boundary. Refit them only if
    # these rows lower the evidence.
    joint = alone.conditioned(rows, both)
    if joint.log_evidence < alone.log_evidence - NEGLIGIBLE / 2:
        joint = max(joint, learn_boundary(rows, both, hint), key=lambda each: each.log_evidence)
    pair = pair if pairs.graph.leaves_jumps(pair.is_high) else pairs.with_outliers(pair)
    pair = pairs.with_parallel_fitted(pair)
    children = weighed([pair.low]), weighed([pair.high])
    return [Candidate(pair, joint, own, children, shared=shared)]


def shared_parametric(
    points: Points,
    own: tuple[ParametricBoundary, Array],
    other_regions: OtherRegions,
    solver: Solver,
) -> tuple[ParametricBoundary, Array, int] | None:
    """Fit a user's boundary jointly with another outcome's regions, or with the labels.

    Returns the boundary, whether each point is on its high side, and the source's number. Returns
    None unless the responses fit the shared sides about as well as their ``own``.
    """
    rows = spread_subset(points.X, SAMPLE_ROWS)
    if own[0].is_fixed or not other_regions or len(rows) < 4:
        return None
    pairs, X = PairSearch(Leaf.of(solver.fit(points[rows])), solver), points.X[rows]
    if not (options := divisions(pairs.parent, other_regions)):
        return None
    _, likelihoods, high, low = options[0]
    source_ratios = likelihoods.log_ratio(high, low)
    # Orient the ratios so that the high side is the one where the user's boundary is greater.
    values = own[0].form.measured(likelihoods.X)[1]
    source_ratios *= (
        1 if values[source_ratios > 0].mean() >= values[source_ratios <= 0].mean() else -1
    )
    fitted = fit_form(
        approach(own[0].form, likelihoods.X, source_ratios > 0), likelihoods.X, source_ratios
    )
    if (pair := _settled(pairs, log_odds(fitted.z(X)).clip(-OVERRULES, OVERRULES))) is None:
        return None
    is_high = own[1][rows]
    rival = pairs.fit(is_high).log_evidence() if 0 < is_high.sum() < len(rows) else -np.inf
    misplaced = np.sum(pair.is_high != (fitted.z(X) > 0))
    # Handicap the separate boundary by `NEGLIGIBLE`, as an Occam factor for its parameters.
    if pair.log_evidence() - 2 * misplaced < max(rival - NEGLIGIBLE, pairs.parent.log_evidence):
        return None
    if len(rows) < len(points) and len(points) > len(likelihoods.X):
        # This outcome has more rows than the source kept, so its own fit is the more precise.
        return *own, likelihoods.source
    fitted = fit_form(fitted.form, np.r_[X, likelihoods.X], np.r_[pair.log_ratio, source_ratios])
    log_ratio = np.zeros(len(points))
    log_ratio[rows] = pair.log_ratio
    return fitted, fitted.sides(points.X, log_ratio), likelihoods.source


def _settled(pairs: PairSearch, log_odds: Array) -> Pair | None:
    """Hard EM, from the prior log odds of each point's high side."""
    is_high, pair = log_odds > 0, None
    for _ in range(MOST_ROUNDS // 2):
        if is_high.all() or not is_high.any() or (pair and (pair.is_high == is_high).all()):
            break
        pair = pairs.fit(is_high, pair)
        # While a side still holds a jump, its densities are unreliable, so use the prior odds
        # alone.
        is_guide = not pairs.graph.leaves_jumps(is_high) or not pairs.graph.is_intact(is_high)
        is_high = is_guide * pair.log_ratio + log_odds > 0
    return pair


@lru_cache(maxsize=8)
def _boundary(X: bytes, log_ratio: bytes, hint: bytes) -> ProbitGP:
    """The boundary through a source's rows alone. Cached, as every other outcome needs it."""
    rows, ratios, lengthscale = (np.frombuffer(each).copy() for each in (X, log_ratio, hint))
    return learn_boundary(rows.reshape(len(ratios), -1), ratios, lengthscale)
