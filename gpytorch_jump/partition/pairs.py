"""Two sides that are fitted to one labelling, and their marginal likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .. import priors
from ..data.points import Array, Points
from ..gp.exact import Side, Solver
from .proposals import MANY_POINTS, Graph

# Nats of evidence that are given up to keep plain pieces whole.
_INTACT = 30.0

# A faint split that is this many nats behind is not refined.
_HOPELESS = 2.5

# The share of the rows that lie in a band, and the fewest rows from which one is taken.
_BAND, _BAND_ROWS = 0.25, 100


@dataclass(frozen=True)
class Pair:
    """The GPs of a labelling's two sides. ``resolution`` is the least noise that they may claim."""

    is_high: Array
    low: Side
    high: Side
    resolution: float = 0.0

    @cached_property
    def log_evidence(self) -> float:
        """log p(y | labels), summed over the cases in `priors`: own, shared or constant sides."""
        few, many = self.by_size()
        if len(few.points) == 1 or not (many.varies and few.varies):
            return few.log_evidence + many.log_evidence
        cases = [few.log_evidence + many.log_evidence + math.log(priors.OWN_SIDES)]
        if many.prior.warp is None:
            shared = many.log_evidence + many.on(few.points).log_likelihood
            cases.append(shared + math.log(priors.SHARED_SIDES))
        if many.may_be_constant:
            constant = constant_evidence([few.points, many.points], self.resolution)
            cases.append(constant + math.log(priors.CONSTANT_SIDES))
        return float(np.logaddexp.reduce(cases))

    def by_size(self) -> tuple[Side, Side]:
        """The side of fewer points, then the other."""
        return (self.high, self.low) if self.is_high.mean() < 0.5 else (self.low, self.high)

    def log_ratio(self, points: Points) -> Array:
        """Each point's leave-one-out log density on the high side, less that on the low side."""
        high = self.high.log_predictive(points, self.is_high)
        return high - self.low.log_predictive(points, ~self.is_high)


Fitter = Callable[[Array, Pair | Side | None], Pair]


def pair_fitter(whole: Side, solver: Solver) -> Fitter:
    """What fits a labelling of the whole's points.

    It starts from a pair like it; or from one GP, which serves the larger side; or afresh.
    """
    resolution = _resolution(whole)

    # A side that was screened may be asked for again.
    @lru_cache(maxsize=3)
    def fit_side(members: bytes, start: Side | None) -> Side:
        points = whole.points[np.frombuffer(members, bool)]
        return solver.fit_part(points, whole, start, resolution)

    def fit_pair(is_high: Array, like: Pair | Side | None) -> Pair:
        starts: tuple[Side | None, Side | None]
        if isinstance(like, Pair):
            starts = like.low, like.high
        else:
            # The smaller side may have fine detail that the whole took for noise.
            starts = (like, None) if is_high.mean() < 0.5 else (None, like)
        low, high = map(fit_side, ((~is_high).tobytes(), is_high.tobytes()), starts)
        return Pair(is_high, low, high, resolution)

    return fit_pair


def evidence_to_beat(whole: Side) -> float:
    """The unsplit log evidence, comparable with a `Pair`'s.

    A pair has one more constant, whose flat prior is normalised over the responses' range.
    """
    spread, evidence = max(np.ptp(whole.points.y), whole.resolution), whole.log_evidence
    if whole.may_be_constant:
        constant = constant_evidence([whole.points], _resolution(whole))
        chance = priors.CONSTANT_SIDES
        evidence = np.logaddexp(evidence + math.log1p(-chance), constant + math.log(chance))
    return evidence + whole.prior.has_constant * math.log(spread)


def constant_evidence(groups: list[Points], resolution: float) -> float:
    """The log evidence of a constant for each group, with one noise, normalised as a `Side`'s is.

    The constants have flat priors. The noise's logarithm is integrated out by Laplace's method.
    """
    squares = log_determinant = 0.0
    for points in groups:
        weight = points.count if points.noise is None else 1 / (points.noise + resolution**2)
        excess = points.y - points.y[0]
        squares += weight @ (excess - np.average(excess, weights=weight)) ** 2
        log_determinant += np.log(weight).sum() - math.log(weight.sum())
    contrasts = sum(len(points) - 1 for points in groups)
    evidence = (log_determinant - contrasts * math.log(2 * math.pi)) / 2
    if groups[0].noise is not None:
        return evidence - squares / 2
    squares += sum(points.scatter.sum() for points in groups)
    freedom = contrasts + sum(points.freedom.sum() for points in groups)
    variance = max(squares / freedom, resolution**2, 1e-300)
    return (
        evidence - (squares / variance + freedom * math.log(variance) + math.log(2 * freedom)) / 2
    )


def level_shift(whole: Side) -> list[Array]:
    """The best cut between two constants along one input, if that rivals the whole.

    A GP that has bent to follow a faint step leaves little for `propose` to find.
    """
    points = whole.points
    order = np.argsort(x := points.X[:, whole.prior.lengthscale.round(6).argmin()], kind="stable")
    weight = points.count[order]
    below = weight.cumsum()[:-1]
    sums = (weight * (points.y[order] - np.average(points.y, weights=points.count))).cumsum()[:-1]
    explained = sums**2 / (below * (weight.sum() - below)) * (np.diff(x[order]) > 1e-9)
    if not (whole.may_be_constant and explained.any()):
        return []
    is_high = (x > x[order][explained.argmax()]) ^ (sums[explained.argmax()] > 0)
    evidence = constant_evidence([points[is_high], points[~is_high]], _resolution(whole))
    return [is_high] if evidence > evidence_to_beat(whole) + math.log(len(points)) / 2 else []


def across_the_steepest(whole: Side, solver: Solver) -> list[Array]:
    """Labels for a tilted jump that a main effect has bent to follow.

    Sides are fitted without the rows near that effect's steepest place, and then sort those rows.
    """
    points, axis = whole.points, whole.prior.lengthscale.round(6).argmin()
    if len(points) < _BAND_ROWS or points.X.shape[1] == 1 or solver.has_empirical_prior:
        return []
    x, line = points.X[:, axis], np.tile(np.median(points.X, 0), (33, 1))
    line[:, axis] = np.linspace(np.quantile(x, 0.1), np.quantile(x, 0.9), len(line))
    slopes = np.abs(np.diff(whole.mean(line)))
    distance = x - line[slopes.argmax() :][:2, axis].mean()
    is_far = np.abs(distance) > np.quantile(np.abs(distance), _BAND)
    ends = is_far & (distance < 0), is_far & (distance > 0)
    if slopes.max() <= 2 * np.median(slopes) or min(map(np.sum, ends)) < _BAND_ROWS / 10:
        return []
    low, high = (
        solver.fit_part(points[members], whole, None, 0.0).log_predictive(points, members)
        for members in ends
    )
    is_high = np.where(is_far, distance > 0, high - low + distance / distance[~is_far].std() > 0)
    return [is_high ^ (points.y[is_high].mean() < points.y[~is_high].mean())]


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


def best_pair(
    whole: Side, proposals: list[Array], graph: Graph, fit_pair: Fitter, screens: bool = False
) -> Pair | None:
    """Refine each proposal by hard EM, which moves points to the likelier side; keep the best.

    Args:
        screens: Whether to try a faint split from the whole's hyperparameters first. Most fail,
            and that shows it in a step or two. It can keep a wrong lengthscale, so the others are
            fitted afresh.
    """
    points, found, needed = whole.points, dict[bytes, Pair](), evidence_to_beat(whole)

    def score(sides: Pair) -> float:
        return sides.log_evidence - graph.cost(sides.is_high)

    def is_hopeless(sides: Pair) -> bool:
        return sides.log_evidence - graph.cost(sides.is_high) / 2 < needed - _HOPELESS

    best = None
    for is_high in proposals:
        is_faint = len(points) >= MANY_POINTS and not graph.shows_jump(is_high)
        sides = None
        for _ in range(4):
            if is_high.tobytes() in found or is_high.all() or not is_high.any():
                break
            if screens and is_faint and sides is None:
                sides = fit_pair(is_high, whole)
                sides = sides if is_hopeless(sides) else fit_pair(is_high, None)
            else:
                sides = fit_pair(is_high, sides)
            found[is_high.tobytes()] = sides
            best = sides if best is None or score(sides) > score(best) else best
            if is_faint and is_hopeless(sides):
                break
            is_high = graph.relabel(sides.log_ratio(points), is_high)
        if (
            best
            and not graph.has_many_pieces
            and score(best) > needed + max(len(points), MANY_POINTS)
        ):
            break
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
