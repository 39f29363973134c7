"""Turns labellings into splits that can be scored, by drawing a boundary through each."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from .. import priors
from ..budgets import NEGLIGIBLE
from ..data.points import Array
from ..failures.hypotheses import Hypothesis, with_region
from ..gp.classifier import ProbitGP, learn_boundary, learn_rate, with_fixed_scales
from .leaves import Leaf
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
    if pairs.is_hopeless(pair := replace(pairs.fit(is_tied), parallel=None)):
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
            pair = replace(pair, parallel=None)
            hint = np.where(np.arange(X.shape[1]) == column, 1.0, 100.0)
            log_ratio = np.where(pair.is_high, np.inf, -np.inf)
            split = _candidate(pair, learn_boundary(X, log_ratio, hint), log_ratio)
            return [replace(split, log_odds=priors.UNRELATED_SOURCE_LOG_ODDS)]
    return []


def as_peak(pairs: PairSearch, leaf: Leaf) -> list[Candidate]:
    """A leaf's largest cluster of neighbouring outliers, as a narrow peak of the function.

    The readings are as likely either way, so the odds are the prior's. They fall with the peak's
    height and with the number c of clusters. Each further member raises them by n / rc, as it
    would be among another's r nearest rows by that chance; r is from 6 to 18.
    """
    rows, errors, n = np.flatnonzero(leaf.is_outlier), leaf.errors[0], len(leaf.points)
    if not len(rows) or leaf.points.ids.min() < 0:
        return []
    apart = cdist(pairs.graph.points[rows], pairs.graph.points)
    ranks = np.array([np.sort(own).searchsorted(own[rows]) for own in apart]).clip(6)
    is_near = (ranks <= min(max(n / 10, 6), 18)) & (np.outer(errors[rows], errors[rows]) > 0)
    links = minimum_spanning_tree(ranks * is_near).toarray()
    count, cluster = connected_components(links, directed=False)
    sizes = np.bincount(cluster) + np.bincount(cluster, np.abs(errors[rows])) / (
        1e3 * np.abs(errors[rows]).sum()
    )
    members = rows[cluster == sizes.argmax()]
    height = np.abs(errors[members]).min() / (priors.OUTLIER_SIZE * leaf.side.prior.scale)
    log_odds = math.log(priors.PEAK_ODDS / count**2) - 2 * math.log(math.hypot(1, height))
    own = links[cluster == sizes.argmax()]
    log_odds += np.log(n / (own[own > 0] * count)).clip(0).sum()
    if log_odds < 1 - NEGLIGIBLE:
        return []
    is_peak = np.isin(np.arange(n), members)
    rest = Leaf(leaf.points[~is_peak], leaf.is_outlier[~is_peak], leaf.side)
    peak = pairs.leaf(is_peak, leaf.side.learned_noise**0.5, np.zeros(n, bool))
    is_high = is_peak == (errors[members[0]] > 0)
    pair = Pair(pairs.parent, is_high, *((rest, peak) if errors[members[0]] > 0 else (peak, rest)))
    X, log_ratio = leaf.points.X, np.where(is_high, np.inf, -np.inf)
    reach = np.sort(np.linalg.norm(X[~is_peak] - X[members].mean(0), axis=1))[:3].mean()
    boundary = with_fixed_scales(
        X, log_ratio, np.full(X.shape[1], 2 * reach + 1e-6), priors.BOUNDARY_NOISE.median
    )
    found = _candidate(pair, boundary, log_ratio)
    return [replace(found, log_odds=log_posterior(leaf) + log_odds - log_posterior(found))]


def two_valued(pairs: PairSearch) -> list[Candidate]:
    """For passes and failures: two plateaus, or a chance that varies by degrees, or not at all."""
    X, y = pairs.parent.points.X, pairs.parent.points.y
    pair, (sharp, gradual) = pairs.fit(y == y.max()), priors.FAILURE_EDGE_NOISES
    plateaus, chances = _as_labelled(pair), priors.FAILURE_HYPOTHESES
    constant = with_fixed_scales(X, plateaus.log_ratio, np.full(X.shape[1], 1e3), 1.0)
    rates = [Hypothesis(constant, 0.0, constant.log_evidence).given(chances["background alone"])]
    rates += [
        each.given(chances["gradual region"]) for each in with_region(X, pair.is_high, 0.0, gradual)
    ]
    edges = [
        each.given(chances["sharp region"]) for each in with_region(X, pair.is_high, 0.0, sharp)
    ]
    # A sharp edge is drawn as a plateau's boundary, as far as that predicts left-out rows.
    # With few rows for each input, its fitted lengthscales can make any labels look so.
    doubt = plateaus.split.confusion / 2 + (3 * X.shape[1] / len(X)) ** 2
    trust = math.exp(-doubt) * has_two_regions(plateaus)
    found = [
        (_candidate(pair, each.latent, plateaus.log_ratio, y.max()), each.log_evidence)
        for each in [*rates, *(each.given(1 - trust + 1e-300) for each in edges)]
        if each.latent is not None
    ]
    total = np.logaddexp.reduce([each.log_evidence for each in edges])
    found += [(plateaus, total + math.log(trust))] if trust else []
    assert isinstance(plateaus.boundary, ProbitGP)
    sides = log_posterior(plateaus) - plateaus.boundary.log_evidence
    return [
        replace(each, log_odds=sides + evidence - log_posterior(each)) for each, evidence in found
    ]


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
    pair = replace(pair, parallel=None) if holds_jumps else pairs.with_parallel_fitted(pair)
    boundary = learn_boundary(pair.points.X, pair.log_ratio, pair.parent.lengthscale)
    if ((is_high := boundary.is_high) == pair.is_high).all():
        return _candidate(pair, boundary, pair.log_ratio)
    if holds_jumps or is_high.all() or not is_high.any():
        return _as_labelled(pair)
    moved = _candidate(
        pairs.with_parallel_fitted(pairs.with_outliers(pairs.fit(is_high, pair))),
        boundary,
        pair.log_ratio,
    )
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
