"""Two sides that are fitted to one labelling of some points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....data.arrays import Array
from ....data.points import Points
from ..solvers.side import Side, Solver
from .proposals import Graph

# Nats of evidence that are given up to keep plain pieces whole.
_INTACT = 30.0
# Where more splits must follow, a boundary's length counts this many times: simple ones go first.
_UNFINISHED = 4.0


@dataclass(frozen=True)
class Pair:
    is_high: Array
    low: Side
    high: Side

    @property
    def log_evidence(self) -> float:
        return self.low.log_evidence + self.high.log_evidence + _shared_noise(self.low, self.high)

    def by_size(self) -> tuple[Side, Side]:
        """The side of fewer points, then the other."""
        return (self.high, self.low) if self.is_high.mean() < 0.5 else (self.low, self.high)

    def are_a_step_apart(self) -> bool:
        """Whether rounding, or a count's noise, could be all that parts their responses."""
        low, high = self.low.points, self.high.points
        gap = max(high.y.min() - low.y.max(), low.y.min() - high.y.max())
        return bool(0 < gap < 1.5 * low.step)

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
    return whole.log_evidence + whole.prior.has_level * math.log(spread)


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
        weight = _UNFINISHED if graph.leaves_jumps(sides.is_high) else 1.0
        return sides.log_evidence - weight * graph.cost(sides.is_high)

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


def _shared_noise(first: Side, second: Side) -> float:
    """The log Bayes factor for even odds that two sides, fitted apart, have the same noise."""
    if first.noise_doubt is None or second.noise_doubt is None:
        return 0.0
    one, other = first.prior, second.prior
    gap = math.log(one.scale / other.scale) + math.log(one.noise / other.noise) / 2
    same, apart = np.sum([first.noise_doubt, second.noise_doubt], 0)
    factor = math.sqrt(apart / same) * math.exp(gap**2 / 2 * (1 / (same + apart) - 1 / same))
    return math.log((1 + factor) / 2)
