"""The rival of a jump: two surfaces that pass smoothly from one to the other.

The search has only sharp boundaries, so it cuts a steep ramp in two, or into strips. Here the sides
are fitted again without a band of points along the boundary, and those points then judge between a
step and logistic ramps of many widths and positions.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp

from ..data.arrays import Array
from ..data.points import Points
from ..inference.bayes.solvers.side import Side
from .gap import surface
from .partition import Partition, tangents

# The numbers of points in a band, and the most that are taken from a side.
_BANDS, _WINDOW = (5, 10, 20, 40, 80), 128
# Ramps' widths and positions, in units of a band's half width. A ramp is expit(distance / width).
_WIDTHS, _OFFSETS = np.array([0.04, 0.07, 0.11, 0.16, 0.22]), np.linspace(-0.6, 0.6, 25)
# A ramp's shape and place are not exact. This is the error at its middle, as a share of its height.
_ROUGHNESS = 0.06
# The data resolves a ramp that, even without its most telling reading, is this far from a step.
_RESOLVED = 3.0
# Where a band's ramps are this many nats behind, wider ones are not tried.
_HOPELESS = 15.0
# A side of at most this many points for each input may be a strip of a ramp.
_THIN = 8


@dataclass(frozen=True)
class Transition:
    """The passage across a boundary from one broad side to another.

    Attributes:
        leaves: Those that it passes through, from the boundary's low side to its high side.
        log_odds: That it is sharp, as far as the data can resolve.
        ends: The surfaces before and after it, if one ramp explains it better than the leaves do.
    """

    leaves: tuple[int, ...]
    log_odds: float
    ends: tuple[Side, Side] | None = None


def transition(partition: Partition, node: int, low: int, high: int, x: Array) -> Transition:
    """That between two leaves, which touch at x on this node's boundary."""
    leaves = _through_strips(partition, node, low, high, x)
    sides = [partition.side(leaf) for leaf in leaves]
    feet, normals = _feet(partition, node, low, high, x)
    across = []
    for X in (side.points.X for side in sides):
        nearest = cdist(X, feet).argmin(1)
        across.append(((X - feet[nearest]) * normals[nearest]).sum(1))
    center = np.median(np.concatenate(across[1:-1])) if len(leaves) > 2 else 0.0
    windows = [np.sort(np.argsort(np.abs(each - center))[:_WINDOW]) for each in across]
    points = reduce(Points.joined, (s.points[w] for s, w in zip(sides, windows, strict=True)))
    distance = np.concatenate([d[w] for d, w in zip(across, windows, strict=True)]) - center
    owner = np.repeat(np.arange(len(leaves)), [len(window) for window in windows])
    resolution = partition.nodes[node].node.whole.resolution

    def fit(index: int, members: Array) -> Side:
        side = sides[index]
        return partition.solver.fit_part(points[members], side, side, resolution)

    order = np.argsort(np.abs(distance), kind="stable")
    spacing = np.ptp(distance[order[: _BANDS[1]]]) / min(_BANDS[1], len(order)) + 1e-12
    # Each boundary has a position to choose, and each strip a level.
    sharp = sum(fit(index, owner == index).log_evidence for index in range(len(leaves)))
    sharp += math.log(spacing) + (len(leaves) - 2) * math.log(0.1 / (np.ptp(points.y) + 1e-300))
    steps, blurred, resolved, best, ends = [sharp], [-math.inf], [-math.inf], sharp, None
    for count in (count for count in _BANDS if count < len(points)):
        half = np.abs(distance[order[count]]) + 1e-12
        is_inside = np.isin(np.arange(len(points)), order[:count])
        is_inside |= (owner > 0) & (owner < len(leaves) - 1)
        outside = [~is_inside & (owner == index) for index in (0, len(leaves) - 1)]
        if min(members.sum() for members in outside) < 3:
            break
        plateaus = fit(0, outside[0]), fit(-1, outside[1])
        step, ramps, is_resolved = _judge(points[is_inside], distance[is_inside] / half, *plateaus)
        base = sum(side.log_evidence for side in plateaus) + math.log(half * np.diff(_OFFSETS)[0])
        ramps = ramps + base - math.log(len(_WIDTHS) * len(_BANDS))
        steps.append(step + base)
        blurred += list(ramps[~is_resolved])
        resolved += list(ramps[is_resolved])
        if (evidence := logsumexp(ramps)) > best:
            best, ends = evidence, plateaus
        if evidence < max(steps) - _HOPELESS and len(leaves) == 2:
            break
    log_odds = float(logsumexp([max(steps), *blurred]) - logsumexp(resolved))
    return Transition(leaves, log_odds, ends if len(leaves) > 2 or log_odds < 0 else None)


def _feet(partition: Partition, node: int, low: int, high: int, x: Array) -> tuple[Array, Array]:
    """Places on the boundary, near these leaves' points, and its normals there."""
    tree, feet = partition.nodes[node], x[None]
    if len(x) > 1:
        X = np.concatenate([partition.side(leaf).points.X for leaf in (low, high)])
        feet = np.r_[feet, X[np.argsort(np.abs(tangents(tree, X)[0]))[: _BANDS[-1]]]]
    for _ in range(4):
        distance, normals = tangents(tree, feet)
        feet = feet - distance.clip(-0.1, 0.1)[:, None] * normals
    has_arrived = np.abs(distance) <= max(np.abs(distance).min(), 1e-3)
    return feet[has_arrived], normals[has_arrived]


def _through_strips(
    partition: Partition, node: int, low: int, high: int, x: Array
) -> tuple[int, ...]:
    """These leaves, and those beyond any that is thin and lies between its neighbours in value."""

    def is_thin(leaf: int) -> bool:
        return len(partition.side(leaf).points) <= _THIN * len(x)

    def level(leaf: int) -> float:
        points = partition.side(leaf).points
        return float(np.median(points.y[np.argsort(((points.X - x) ** 2).sum(1))[: 3 * len(x)]]))

    if not (is_thin(low) or is_thin(high)):
        return low, high
    normal, leaves = tangents(partition.nodes[node], x[None])[1], [low, high]
    for direction in (1, -1):
        probe = x + direction * np.geomspace(1e-5, 0.5, 200)[:, None] * normal
        for leaf in dict.fromkeys(partition.leaves_at(probe).tolist()):
            if leaf in leaves:
                continue
            before, last = leaves[-2:]
            if (
                not is_thin(last)
                or (level(leaf) - level(last)) * (level(last) - level(before)) <= 0
            ):
                break
            leaves.append(leaf)
        leaves.reverse()
    return tuple(leaves)


def _judge(band: Points, distance: Array, low: Side, high: Side) -> tuple[float, Array, Array]:
    """The band's log likelihood, summed over steps, and under each ramp; and which are resolved."""
    (low_mean, low_covariance), (high_mean, high_covariance) = (
        surface(side, band.X) for side in (low, high)
    )
    low_noise, high_noise = (
        side.prior.scale**2 * side.noises_at(band) + side.resolution**2 for side in (low, high)
    )
    height, offsets = high_mean - low_mean, distance - _OFFSETS[:, None]
    shares = np.concatenate([[1.0 * (offsets > 0)], expit(offsets / _WIDTHS[:, None, None])])
    noise = (1 - shares) * low_noise + shares * high_noise
    covariance = _outer(1 - shares) * low_covariance + _outer(shares) * high_covariance
    variance = noise + (4 * _ROUGHNESS * height * shares * (1 - shares)) ** 2
    variance += 1e-9 * np.abs(covariance).max((-2, -1))[..., None]
    covariance += variance[..., None] * np.eye(len(band))
    residual = band.y - low_mean - shares * height
    misfit = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(-1)
    likelihood = -(misfit + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2
    if band.noise is None:
        reading = noise * band.count
        likelihood -= (band.scatter / reading + band.freedom * np.log(reading)).sum(-1) / 2
    telling = ((shares - shares[0]) * height) ** 2 / (noise + (_ROUGHNESS * height / 4) ** 2)
    is_resolved = telling.sum(-1) - telling.max(-1) > _RESOLVED**2
    return logsumexp(likelihood[0]), likelihood[1:], is_resolved[1:]


def _outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]
