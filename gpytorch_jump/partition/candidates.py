"""Turns labellings into splits that can be scored, by drawing a boundary through each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import priors
from ..budgets import NEGLIGIBLE
from ..data.points import Array
from ..gp.classifier import ProbitGP, learn_boundary, learn_rate
from .pairs import Pair, PairSearch
from .proposals import oriented, point_mass
from .score import Candidate, log_posterior, weighed


def with_boundaries(pairs: PairSearch, proposals: list[Array]) -> Iterator[Candidate]:
    """Candidate splits for the best refined proposal, and for others that might overtake it."""
    graph, found = pairs.graph, pairs.refined(proposals, screens=True)
    if graph.has_many_pieces:
        found = _intact(pairs, found)
    for pair in found:
        is_near = pairs.lead(pair) > pairs.lead(found[0]) - NEGLIGIBLE
        is_step = pair is found[0] and graph.shows_jump(pair.is_high)
        is_step &= min(len(pair.low.points), len(pair.high.points)) > 1
        if is_step or (is_near and not pairs.is_hopeless(pair)):
            holds_jumps = graph.is_intact(pair.is_high) and graph.leaves_jumps(pair.is_high)
            yield _drawn(pairs, pair if holds_jumps else pairs.with_outliers(pair), holds_jumps)


def with_ties(pairs: PairSearch) -> list[Candidate]:
    """Two candidates for tied responses: a point mass that overlaps the rest, and a plateau."""
    points, is_tied = pairs.parent.points, point_mass(pairs.parent.points)
    # Ties that fill a well-separated region are found as any other side is.
    if is_tied is None or pairs.graph.mixing(is_tied) < 0.1:
        return []
    if pairs.is_hopeless(pair := pairs.fit(is_tied)):
        return []
    rate, plateau = learn_rate(points.X, is_tied, pairs.parent.lengthscale), _as_labelled(pair)
    scattered = _candidate(pair, rate, plateau.log_ratio, float(points.y[is_tied][0]))
    return [scattered, *filter(has_two_regions, [plateau])]


def with_unrelated_source(pairs: PairSearch, indicators: tuple[int, ...]) -> list[Candidate]:
    """Split one source from the rest. It may differ only in shape, so no step would propose it."""
    X = pairs.parent.points.X
    for column in indicators:
        if np.ptp(X[:, column]) > 0.5:
            pair = pairs.with_outliers(
                pairs.fit(oriented(X[:, column] > X[:, column].max() - 0.1, pairs.graph.y))
            )
            hint = np.where(np.arange(X.shape[1]) == column, 1.0, 100.0)
            log_ratio = np.where(pair.is_high, np.inf, -np.inf)
            split = _candidate(pair, learn_boundary(X, log_ratio, hint), log_ratio)
            return [replace(split, log_odds=priors.UNRELATED_SOURCE_LOG_ODDS)]
    return []


def has_two_regions(candidate: Candidate) -> bool:
    """Whether most of each side's rows lie on that side. Otherwise they are outliers or ties."""
    is_high, is_misplaced = candidate.pair.is_high, candidate.split.is_misplaced
    return all(is_misplaced[side].mean() < 0.5 for side in (is_high, ~is_high))


def _intact(pairs: PairSearch, found: list[Pair]) -> list[Pair]:
    """Prefer labels that cut no connected piece: evidence misleads while the sides hold jumps."""
    intact = {}
    for pair in found:
        is_high = pairs.graph.smoothed(pair.is_high)
        if (key := is_high.tobytes()) not in intact and is_high.any() and not is_high.all():
            intact[key] = pair if (is_high == pair.is_high).all() else pairs.fit(is_high, pair)
    best = max(intact.values(), key=pairs.lead, default=None)
    return [best] if best and pairs.lead(best) > pairs.lead(found[0]) - 6 * NEGLIGIBLE else found


def _drawn(pairs: PairSearch, pair: Pair, holds_jumps: bool) -> Candidate:
    """Fit a boundary to the pair, and let it relabel the points whose side is uncertain.

    If a side still holds a jump, its leave-one-out densities are unreliable, so the labels stay.
    """
    boundary = learn_boundary(pair.points.X, pair.log_ratio, pair.parent.lengthscale)
    if ((is_high := boundary.is_high) == pair.is_high).all():
        return _candidate(pair, boundary, pair.log_ratio)
    if holds_jumps or is_high.all() or not is_high.any():
        return _as_labelled(pair)
    moved = _candidate(pairs.with_outliers(pairs.fit(is_high, pair)), boundary, pair.log_ratio)
    predicted = pair.log_evidence() + pair.log_ratio @ (1.0 * is_high - pair.is_high)
    if moved.pair.log_evidence() > predicted - NEGLIGIBLE / 2:
        return moved
    return max(moved, _as_labelled(pair), key=log_posterior)


def _as_labelled(pair: Pair) -> Candidate:
    log_ratio = np.where(pair.is_high, np.inf, -np.inf)
    boundary = learn_boundary(pair.points.X, log_ratio, pair.parent.lengthscale)
    return _candidate(pair, boundary, log_ratio)


def _candidate(pair: Pair, fit: ProbitGP, log_ratio: Array, tie: float | None = None) -> Candidate:
    return Candidate(pair, fit, log_ratio, (weighed([pair.low]), weighed([pair.high])), tie)
