"""Two sides that are fitted to one labelling of some points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .... import priors
from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import Side, Solver
from .proposals import Graph

# Nats of evidence that are given up to keep plain pieces whole.
_INTACT = 30.0


@dataclass(frozen=True)
class Pair:
    is_high: Array
    low: Side
    high: Side

    @cached_property
    def log_evidence(self) -> float:
        """Summed over two cases: the smaller side shares the larger's hyperparameters, or not."""
        few, many = self.by_size()
        own, chance = few.log_evidence, priors.SHARED_HYPERPARAMETERS
        if many.varies and many.prior.warp is None and len(few.points) > 1:
            shared = many.on(few.points).log_likelihood
            own = np.logaddexp(own + math.log1p(-chance), shared + math.log(chance))
        return many.log_evidence + own

    def by_size(self) -> tuple[Side, Side]:
        """The side of fewer points, then the other."""
        return (self.high, self.low) if self.is_high.mean() < 0.5 else (self.low, self.high)

    def preference(self, points: Points) -> Array:
        high = self.high.log_predictive(points, self.is_high)
        return high - self.low.log_predictive(points, ~self.is_high)


Fitter = Callable[[Array, Pair | None], Pair]


def pair_fitter(whole: Side, solver: Solver, graph: Graph) -> Fitter:
    """What fits a labelling of the whole's points, starting from a pair like it if there is one."""
    resolution = _resolution(whole)

    def fit_pair(is_high: Array, like: Pair | None) -> Pair:
        starts = (None, None) if like is None else (like.low, like.high)
        low, high = (
            solver.fit_part(whole.points[members], whole, start, resolution)
            for members, start in zip((~is_high, is_high), starts, strict=True)
        )
        return Pair(is_high, low, high)

    return fit_pair


def evidence_to_beat(whole: Side) -> float:
    """What a pair's must pass. A second level could be anywhere in the responses' range."""
    spread = max(np.ptp(whole.points.y), whole.resolution)
    return whole.log_evidence + whole.prior.has_constant * math.log(spread)


def is_an_offset(sides: Pair, whole: Side, solver: Solver) -> bool:
    """Whether the sides are levels of a category that share a shape, and differ by a constant.

    The whole can say that, but its prior charges more for a huge offset than a split's flat one.
    So the sides are compared with the whole under a flat prior on the offset.
    """
    points, step = whole.points, 1.0 * sides.is_high
    if not whole.prior.has_offset_for(points.X, sides.is_high):
        return False
    offset = np.diff([np.median(side.points.y) for side in (sides.low, sides.high)])
    if whole.prior.warp is None:
        offset = whole.prior.scale * (step @ whole.alpha) / (step @ whole.precision @ step)
    level = solver.fit_part(replace(points, y=points.y - offset * step), whole, None, 0.0)
    precision = step @ level.precision @ step
    gain = ((step @ level.alpha) ** 2 / precision - math.log(precision / (2 * math.pi))) / 2
    return level.log_evidence + gain + math.log(level.prior.scale) > sides.log_evidence


def is_one_place(side: Side, whole: Side) -> bool:
    """Whether a side's equal responses differ only in inputs that the whole finds irrelevant."""
    if side.varies or len(side.points) == 1:
        return False
    _, variance, covariance = whole.prior.between(side.points.X, side.points.X)
    return bool((variance + variance[0] - 2 * covariance[0]).max() < 1e-4 * whole.prior.signal)


def best_pair(whole: Side, proposals: list[Array], graph: Graph, fit_pair: Fitter) -> Pair | None:
    """Refine each proposal by moving points to the side that predicts them, and keep the best."""
    points, found = whole.points, dict[bytes, Pair]()
    for is_high in proposals:
        sides = None
        for _ in range(4):
            if is_high.tobytes() in found or is_high.all() or not is_high.any():
                break
            found[is_high.tobytes()] = sides = fit_pair(is_high, sides)
            is_high = graph.relabel(sides.preference(points), is_high)

    def score(sides: Pair) -> float:
        return sides.log_evidence - graph.cost(sides.is_high)

    best = max(found.values(), key=score, default=None)
    if best is None or not graph.has_many_pieces:
        return best
    # While each side still holds jumps, its evidence is a poor guide. So break no plain piece.
    intact = {}
    for sides in list(found.values()):
        is_high = graph.mended(sides.is_high)
        if (key := is_high.tobytes()) not in intact and is_high.any() and not is_high.all():
            intact[key] = found.get(key) or fit_pair(is_high, sides)
    rival = max(intact.values(), key=score, default=best)
    return rival if score(rival) > score(best) - _INTACT else best


def _resolution(whole: Side) -> float:
    """The least noise that sides may claim while they compete with the whole.

    With less than the whole can have, any tight cluster would earn a split. And a rounded response
    has a probability of at most 1, which is a density of 1 / step, or that of noise of 0.4 steps.
    """
    noise = whole.prior.scale * whole.prior.noise**0.5
    return max(whole.resolution, min(0.4 * whole.points.step, noise))
