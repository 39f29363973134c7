"""The rival of a jump: two surfaces that pass smoothly from one to the other.

The search has only sharp boundaries, so it cuts a steep ramp in two, or into strips. Here the sides
are fitted again without a band of points along the boundary, and those points then give the Bayes
factor of a step against logistic ramps of many widths and positions.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, log_ndtr, logsumexp

from ..budgets import MOST_ROUNDS, NEGLIGIBLE, PLAIN_DEVIATIONS, SAMPLE_ROWS
from ..data.points import Array, Points
from ..gp.algebra import correlation_between
from ..gp.classifier import ProbitGP
from ..gp.covariance import RBF
from ..gp.exact import Side
from .gap import surface
from .partition import Partition, tangents

# The numbers of points in a band.
_BANDS = (5, 10, 20, 40, 80, 160)
# A side of at most this many points for each input, or this share of all, may be a strip of a ramp.
_THIN, _THIN_SHARE = 8, 0.1
# The number of points on a boundary from which distances to it are measured.
_ANCHORS = 80
# Ramps' widths and positions, in units of a band's half width. A ramp is expit(distance / width).
_WIDTHS, _OFFSETS = np.array([0.04, 0.07, 0.11, 0.16, 0.22]), np.linspace(-0.6, 0.6, 25)
# The model discrepancy at a ramp's middle, as a share of its height: for a fixed ramp, and for one
# whose shape and position have been fitted.
_ROUGHNESS, _FITTED_ROUGHNESS = 0.06, 0.015
# The prior deviation of a ramp's middle from the boundary, in the same units as its width.
_WANDER = 0.7


@dataclass(frozen=True)
class Transition:
    """The passage across a boundary from one broad side to another.

    Attributes:
        leaves: The leaves that it crosses, from the boundary's low side to its high side.
        log_odds: The log odds that it is a step, or a ramp too narrow to resolve.
        ends: The surfaces before and after it, if one ramp explains it better than the leaves do.
    """

    leaves: tuple[int, ...]
    log_odds: float
    ends: tuple[Side, Side] | None = None

    def reversed(self) -> "Transition":
        return Transition(self.leaves[::-1], self.log_odds, self.ends and self.ends[::-1])


_TRANSITIONS: "WeakKeyDictionary[Partition, dict[tuple[int, ...], Transition]]" = (
    WeakKeyDictionary()
)


def transition(partition: Partition, node: int, low: int, high: int, x: Array) -> Transition:
    """The transition between two leaves, which touch at x on this node's boundary."""
    leaves = _through_strips(partition, node, low, high, x)
    if len(leaves) == 2:
        return _weighed(partition, leaves, x)
    # Cache the result, so that every boundary between a ramp's strips gets the same one.
    known = _TRANSITIONS.setdefault(partition, {})
    if leaves[::-1] in known:
        return known[leaves[::-1]].reversed()
    if leaves not in known:
        known[leaves] = _weighed(partition, leaves, x)
    return known[leaves]


def _weighed(partition: Partition, leaves: tuple[int, ...], x: Array) -> Transition:
    sides = [partition.side(leaf) for leaf in leaves]
    across, places = _distances(partition, leaves, x)
    center = np.median(np.concatenate(across[1:-1])) if len(leaves) > 2 else 0.0
    most = SAMPLE_ROWS // 2
    windows = [np.sort(np.argsort(np.abs(each - center))[:most]) for each in across]
    # Thin the strips, so that together they have no more points than one window.
    stride = max(-(-sum(map(len, windows[1:-1])) // most), 1)
    windows[1:-1] = [window[::stride] for window in windows[1:-1]]
    points = reduce(Points.joined, (s.points[w] for s, w in zip(sides, windows, strict=True)))
    distance = np.concatenate([d[w] for d, w in zip(across, windows, strict=True)]) - center
    feet = np.concatenate([f[w] for f, w in zip(places, windows, strict=True)])
    owner = np.repeat(np.arange(len(leaves)), [len(window) for window in windows])
    resolution = partition.nodes[partition.fork(leaves[0], leaves[-1])].unsplit.resolution

    def fit(index: int, members: Array) -> Side:
        side = sides[index]
        return partition.solver.fit_part(points[members], side, side, resolution)

    order = np.argsort(np.abs(distance), kind="stable")
    spacing = np.ptp(distance[order[: _BANDS[1]]]) / min(_BANDS[1], len(order)) + 1e-12
    # The Occam factor counts a position for each boundary, and a level for each strip.
    sharp = sum(fit(index, owner == index).log_evidence for index in range(len(leaves)))
    sharp += math.log(spacing) + (len(leaves) - 2) * math.log(0.1 / (np.ptp(points.y) + 1e-300))
    sharp += _further_boundaries(partition, leaves)
    steps, unresolved, resolved, best, ends = [sharp], [-math.inf], [-math.inf], sharp, None
    for count in (count for count in _BANDS if count < len(points)):
        half = np.abs(distance[order[count]]) + 1e-12
        is_inside = np.isin(np.arange(len(points)), order[:count])
        is_inside |= (owner > 0) & (owner < len(leaves) - 1)
        outside = [~is_inside & (owner == index) for index in (0, len(leaves) - 1)]
        if min(members.sum() for members in outside) < 3:
            break
        plateaus = fit(0, outside[0]), fit(-1, outside[1])
        band = Band(points[is_inside], distance[is_inside] / half, *plateaus)
        kinds = [
            band.ramps(),
            *([band.wandering_ramps(feet[is_inside])] if len(leaves) > 2 else []),
        ]
        ramps, is_resolved = map(np.concatenate, zip(*kinds, strict=True))
        base = sum(side.log_evidence for side in plateaus) + math.log(half)
        ramps = ramps + base - math.log(len(_BANDS) * len(kinds))
        steps.append(band.step() + base)
        unresolved += list(ramps[~is_resolved])
        resolved += list(ramps[is_resolved])
        if (evidence := logsumexp(ramps)) > best:
            best, ends = evidence, plateaus
        if evidence < max(steps) - 3 * NEGLIGIBLE and len(leaves) == 2:
            break
    log_odds = float(logsumexp([max(steps), *unresolved]) - logsumexp(resolved))
    return Transition(leaves, log_odds, ends if len(leaves) > 2 or log_odds < 0 else None)


def _distances(
    partition: Partition, leaves: tuple[int, ...], x: Array
) -> tuple[list[Array], list[Array]]:
    """Each leaf's signed distances from the end leaves' boundary, and its projections onto it."""
    node = partition.fork(leaves[0], leaves[-1])
    places = [partition.side(leaf).points.X for leaf in leaves]
    anchors, normals = _anchors(partition, node, np.concatenate(places), x)
    if partition.children(node)[0] not in partition.ancestry(leaves[0]):
        normals = -normals
    distances, feet = [], []
    for X in places:
        nearest = cdist(X, anchors).argmin(1)
        distances.append(((X - anchors[nearest]) * normals[nearest]).sum(1))
        feet.append(X - distances[-1][:, None] * normals[nearest])
    return distances, feet


def _further_boundaries(partition: Partition, leaves: tuple[int, ...]) -> float:
    """The log evidence of the boundaries between these leaves, less the one that a ramp needs."""
    splits = [partition.nodes[k].split for k in {partition.fork(*p) for p in pairwise(leaves)}]
    boundaries = [split.boundary for split in splits if split is not None]
    each = [min(b.log_evidence, 0) for b in boundaries if isinstance(b, ProbitGP)]
    return float(sum(sorted(each)[1:]))


def _anchors(partition: Partition, node: int, X: Array, x: Array) -> tuple[Array, Array]:
    """Places on the boundary, near x and near these points, and its normals there."""
    tree, anchors = partition.nodes[node], x[None]
    if len(x) > 1:
        anchors = np.r_[anchors, X[np.argsort(np.abs(tangents(tree, X)[0]))[:_ANCHORS]]]
    for _ in range(4):
        distance, normals = tangents(tree, anchors)
        anchors = anchors - distance.clip(-0.1, 0.1)[:, None] * normals
    has_arrived = np.abs(distance) <= max(np.abs(distance).min(), 1e-3)
    return anchors[has_arrived], normals[has_arrived]


def _through_strips(
    partition: Partition, node: int, low: int, high: int, x: Array
) -> tuple[int, ...]:
    """These leaves, and those beyond any strip that lies between its neighbours in value.

    A strip is thin, and no terrace: its responses spread over a good part of the rise across it.
    At most `_THIN` leaves lie on either hand, so that the cost of each jump is bounded.
    """

    def level(leaf: int) -> float:
        points = partition.side(leaf).points
        return float(np.median(points.y[np.argsort(((points.X - x) ** 2).sum(1))[: 3 * len(x)]]))

    def is_strip(leaf: int, beside: int) -> bool:
        points = partition.side(leaf).points
        is_slight = points.count.sum() <= _THIN_SHARE * partition.points.count.sum()
        is_terrace = 4 * points.y.std() < abs(level(leaf) - level(beside))
        return len(points) <= _THIN * len(x) or (is_slight and not is_terrace)

    if not (is_strip(low, high) or is_strip(high, low)):
        return low, high
    normal, leaves = tangents(partition.nodes[node], x[None])[1], [low, high]
    for direction in (1, -1):
        probe = x + direction * np.geomspace(1e-5, 0.5, 200)[:, None] * normal
        for leaf in list(dict.fromkeys(partition.leaves_at(probe).tolist()))[:_THIN]:
            before, last = leaves[-2:]
            if leaf in leaves:
                continue
            is_between = (level(leaf) - level(last)) * (level(last) - level(before)) > 0
            if not (is_strip(last, before) and is_between):
                break
            leaves.append(leaf)
        leaves.reverse()
    return tuple(leaves)


class Band:
    """Observations between two surfaces, with their distances from the boundary, from −1 to 1.

    An observation's *share* is how far it has risen, from 0 on the low surface to 1 on the high
    one.
    """

    def __init__(self, points: Points, distance: Array, low: Side, high: Side) -> None:
        self._points, self._distance = points, distance
        means, self._covariances = zip(*(surface(s, points.X) for s in (low, high)), strict=True)
        self._noises = [
            _noises(side, points, m) for side, m in zip((low, high), means, strict=True)
        ]
        self._rise, self._height = points.y - means[0], means[1] - means[0]

    def step(self) -> float:
        """The log likelihood, integrated over the step's position."""
        shares = 1.0 * (self._distance > _OFFSETS[:, None])
        return logsumexp(self._likelihood(shares, _ROUGHNESS)) + math.log(np.diff(_OFFSETS)[0])

    def ramps(self) -> tuple[Array, Array]:
        """The terms of `step`'s integral for logistic ramps, and whether each ramp is resolved."""
        shares = expit((self._distance - _OFFSETS[:, None]) / _WIDTHS[:, None, None])
        terms = self._likelihood(shares, _ROUGHNESS) + math.log(np.diff(_OFFSETS)[0] / len(_WIDTHS))
        return terms.ravel(), self._is_resolved(shares).ravel()

    def wandering_ramps(self, feet: Array) -> tuple[Array, Array]:
        """The same for ramps whose middle wanders as a GP, by Laplace's approximation.

        A boundary is known only as well as the observations on either side place it. Those on a
        ramp place it far better. ``feet`` are their nearest places on the boundary.
        """
        Z = (feet - feet.mean(0)) / (np.linalg.norm(np.ptp(self._points.X, axis=0)) / 2 + 1e-12)
        prior, offset = _WANDER**2 * correlation_between(Z, Z, 2.5), np.zeros(len(Z))
        terms, resolved = [], []
        # Go from wide ramps to narrow ones: a wide ramp converges from farther off, and warm-starts
        # the next.
        for width in (2 * _WIDTHS[-1], *_WIDTHS[::-1]):
            for _ in range(MOST_ROUNDS):
                along = (self._distance + offset) / width
                shares = expit(along)
                slope = self._height * shares * (1 - shares) / width
                shape = correlation_between(along[:, None] / 2, along[:, None] / 2, RBF)
                shape *= _outer(2 * _ROUGHNESS * self._height * np.sqrt(shares * (1 - shares)))
                extra, shift = _outer(slope) * prior + shape, slope * offset
                covariance = self._covariance(shares, _FITTED_ROUGHNESS) + extra
                pull = np.linalg.solve(covariance, self._rise - shares * self._height + shift)
                move = prior @ (slope * pull) - offset
                offset = offset + move * min(1, 2 * width / (np.abs(move).max() + 1e-300))
            terms.append(self._likelihood(shares, _FITTED_ROUGHNESS, extra, shift))
            resolved.append(self._is_resolved(shares))
        return np.array(terms) - math.log(len(terms)), np.array(resolved)

    def _noise(self, shares: Array) -> Array:
        return (1 - shares) * self._noises[0] + shares * self._noises[1]

    def _covariance(self, shares: Array, roughness: float) -> Array:
        low, high = self._covariances
        covariance = _outer(1 - shares) * low + _outer(shares) * high
        variance = self._noise(shares) + (4 * roughness * self._height * shares * (1 - shares)) ** 2
        variance += 1e-9 * np.abs(covariance).max((-2, -1))[..., None]
        return covariance + variance[..., None] * np.eye(len(self._points))

    def _likelihood(
        self, shares: Array, roughness: float, extra: Array | float = 0, shift: Array | float = 0
    ) -> Array:
        points, covariance = self._points, self._covariance(shares, roughness) + extra
        residual = self._rise - shares * self._height + shift
        likelihood: Any = 0
        if (sign := points.censoring) is not None:
            # Treat the censored rows as independent, each with its marginal probability.
            margin = -sign * residual / np.sqrt(covariance.diagonal(0, -2, -1))
            likelihood, exact = log_ndtr(margin) @ (points.count * (sign != 0)), sign == 0
            residual, covariance = residual[..., exact], covariance[..., exact, :][..., exact]
        misfit = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(-1)
        likelihood -= (misfit + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2
        if points.noise is None:
            noise = self._noise(shares) * points.count
            likelihood -= (points.scatter / noise + points.freedom * np.log(noise)).sum(-1) / 2
        return likelihood

    def _is_resolved(self, shares: Array) -> Array:
        """Whether a ramp is distinguishable from a step, even without its most informative row."""
        variance = self._noise(shares) + (_ROUGHNESS * self._height / 4) ** 2
        telling = (np.minimum(shares, 1 - shares) * self._height) ** 2 / variance
        telling = telling * self._points.is_exact
        return telling.sum(-1) - telling.max(-1) > PLAIN_DEVIATIONS**2


def _noises(side: Side, points: Points, means: Array) -> Array:
    """The noise variances in the responses' units, with any warp linearised at ``means``."""
    latent, slope = side.prior.warped(replace(points, y=means))
    return side.prior.scale**2 * side.noises_at(latent) / slope**2 + side.resolution**2


def _outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]
