"""Two sides that are fitted to one labelling, and the hard EM that improves the labelling."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import softmax

from .. import priors
from ..budgets import FEW_ROWS, MANY_POINTS
from ..data.points import Array, Points
from ..gp.algebra import log_prior
from ..gp.exact import Side, Solver
from .constants import fit_constants
from .leaves import Leaf, rival_leaves
from .parallel import Parallel
from .proposals import Graph, oriented, propose


@dataclass(frozen=True, eq=False)
class Pair:
    """The leaves of the two sides into which a labelling divides a parent's points."""

    parent: Leaf
    is_high: Array
    low: Leaf
    high: Leaf
    parallel: Parallel | None = None

    @property
    def points(self) -> Points:
        return self.parent.points

    @property
    def resolution(self) -> float:
        return self.parent.resolution

    def log_evidence(self, gain: float = 0.0) -> float:
        """log p(y | labels), summed over the `_cases`.

        Args:
            gain: The nats that sides with their own gain by their further explanations.
        """
        evidence = np.logaddexp.reduce(self._cases + np.array([gain, 0, 0, gain]))
        # A pair has one more constant than its parent, whose flat prior spans the responses' range.
        parent, y = self.parent.side, np.r_[self.low.side.points.y, self.high.side.points.y]
        spread = max(np.ptp(y), parent.resolution)
        return float(evidence - parent.prior.has_constant * math.log(spread))

    def case_probabilities(self, gain: float) -> Array:
        """Of the `_cases`. ``gain`` is as in `log_evidence`."""
        return softmax(self._cases + np.array([gain, 0, 0, gain]))

    @cached_property
    def _cases(self) -> Array:
        """The log joint of separate hyperparameters, shared ones, constants, and parallel GPs."""
        few, many = sorted((self.low.side, self.high.side), key=lambda side: len(side.points))
        # Each side's evidence takes its scale as known, so add the prior on the scales' ratio.
        ratio = np.log(few.prior.scale / many.prior.scale) * (few.varies and many.varies)
        width = priors.SIDE_SCALES.scale
        scales = log_prior(ratio, width)[0] + math.log(priors.AMPLITUDE.scale / width)
        cases = np.full(4, -np.inf)
        cases[0] = self.low.log_evidence + self.high.log_evidence + scales
        if many.varies and many.prior.warp is None:
            cases[1] = many.log_evidence + many.on(few.points).log_likelihood
        if many.may_be_constant:
            cases[2] = fit_constants([few.points, many.points], self.resolution).with_planes
        if self.parallel is not None and np.array_equal(
            self.parallel.side.points.ids, self.points.ids[~self.is_outlier]
        ):
            is_step = abs(self.parallel.offset) > priors.LEAST_STEP * np.ptp(self.points.y)
            cases[3] = self.parallel.log_evidence if is_step else -np.inf
        cases[1:] += self.low.outlier_evidence + self.high.outlier_evidence
        chance = priors.CONSTANT_CHANCE
        return cases + np.log([(1 - chance) / 2, (1 - chance) / 4, chance, (1 - chance) / 4])

    @cached_property
    def log_ratio(self) -> Array:
        """Each point's leave-one-out log density on the high side, less that on the low side."""
        high = self.high.log_density(self.points, self.is_high)
        log_ratio = high - self.low.log_density(self.points, ~self.is_high)
        if self.parallel is not None and self._cases.argmax() == 3:
            log_ratio[~self.is_outlier] = self.parallel.log_ratio
        return log_ratio

    @property
    def is_outlier(self) -> Array:
        is_outlier = np.empty_like(self.is_high)
        is_outlier[self.is_high], is_outlier[~self.is_high] = (
            self.high.is_outlier,
            self.low.is_outlier,
        )
        return is_outlier

    @property
    def may_be_parallel(self) -> bool:
        """Whether both sides vary, have a constant of their own, and hold rows, not groups."""
        sides = self.low.side, self.high.side
        is_free = all(s.varies and s.prior.has_constant and s.effective_parameters for s in sides)
        return (
            is_free
            and min(s.points.is_exact.sum() for s in sides) >= FEW_ROWS
            and self.points.ids.min() >= 0
        )


class PairSearch:
    """Fits and refines labellings of a parent's points, under the graph's cheap prior on labels."""

    def __init__(self, parent: Leaf, solver: Solver, seeks_parallel: bool = False) -> None:
        self.parent, self._solver, self._seeks_parallel = parent, solver, seeks_parallel
        points, relevance = parent.points, parent.side.prior.relevance
        self.graph = Graph(points.X, parent.residuals.responses, relevance, points.censoring)
        # Cache the leaves, as a screened side may be fitted again.
        self._leaf = lru_cache(maxsize=3)(self._fit_leaf)

    @cached_property
    def proposals(self) -> list[Array]:
        return propose(self.parent, self.graph)

    def fit(self, is_high: Array, warm_start: Pair | Leaf | None = None) -> Pair:
        """Fit both sides. A pair warm-starts both, and a leaf only the larger side."""
        starts: tuple[Leaf | None, Leaf | None]
        if isinstance(warm_start, Pair):
            starts = warm_start.low, warm_start.high
        else:
            # The smaller side may have fine detail that the parent took for noise.
            starts = (warm_start, None) if is_high.mean() < 0.5 else (None, warm_start)
        low, high = map(self._leaf, ((~is_high).tobytes(), is_high.tobytes()), starts)
        pair = Pair(self.parent, is_high, low, high)
        if (
            not (self._seeks_parallel and pair.may_be_parallel)
            or (pair.is_outlier != self.parent.is_outlier).any()
        ):
            return pair
        # Under the parent's hyperparameters this costs nothing, and is a lower bound.
        return replace(pair, parallel=Parallel(self.parent.side, 1.0 * is_high[~pair.is_outlier]))

    def with_parallel_fitted(self, pair: Pair) -> Pair:
        """With hyperparameters for the case that its sides are one GP plus an offset."""
        if not (self._seeks_parallel and pair.may_be_parallel):
            return replace(pair, parallel=None)
        kept, guide = (
            ~pair.is_outlier,
            max(pair.low.side, pair.high.side, key=lambda s: len(s.points)),
        )
        if pair.parallel is not None and pair.case_probabilities(0)[3] > 0.1:
            guide = pair.parallel.side
        parallel = Parallel.fitted(
            pair.points[kept], 1.0 * pair.is_high[kept], guide, self._solver, pair.resolution
        )
        return replace(pair, parallel=parallel)

    def leaf(self, members: Array, noise: float, outliers: Array | None = None) -> Leaf:
        """One side for these of the parent's points, with at least this deviation of noise."""
        parent, points = self.parent, self.parent.points[members]
        is_outlier = (parent.is_outlier if outliers is None else outliers)[members]
        side = self._solver.fit_part(points[~is_outlier], parent.side, None, noise)
        return Leaf(points, is_outlier, side)

    def _fit_leaf(self, members: bytes, warm_start: Leaf | None) -> Leaf:
        points = self.parent.points[np.frombuffer(members, bool)]
        if warm_start is None and not self.parent.is_outlier.any():
            return Leaf.of(self._fit_side(points, None))
        leaf = (warm_start or self.parent).refitted(points, self._fit_side)
        return rival_leaves(leaf, self._fit_side)[0] if leaf.is_outlier.any() else leaf

    def _fit_side(self, points: Points, warm_start: Side | None) -> Side:
        return self._solver.fit_part(points, self.parent.side, warm_start, self.parent.resolution)

    def with_outliers(self, pair: Pair) -> Pair:
        """The pair with each side's outliers marked. Any sooner, they would hide wrong labels."""
        low, high = (rival_leaves(leaf, self._fit_side)[0] for leaf in (pair.low, pair.high))
        return (
            pair
            if (low, high) == (pair.low, pair.high)
            else Pair(pair.parent, pair.is_high, low, high)
        )

    def across_the_steepest(self) -> list[Array]:
        """Labels for a tilted jump that a main effect has bent to follow.

        Sides are fitted without the quarter of the rows that are nearest to that effect's steepest
        place, and then sort those rows.
        """
        points, axis = self.parent.points, self.parent.lengthscale.round(6).argmin()
        if len(points) < MANY_POINTS or points.X.shape[1] == 1 or self._solver.has_empirical_prior:
            return []
        x, line = points.X[:, axis], np.tile(np.median(points.X, 0), (33, 1))
        line[:, axis] = np.linspace(np.quantile(x, 0.1), np.quantile(x, 0.9), len(line))
        slopes = np.abs(np.diff(self.parent.side.mean(line)))
        distance = x - line[slopes.argmax() :][:2, axis].mean()
        is_far = np.abs(distance) > np.quantile(np.abs(distance), 0.25)
        ends = is_far & (distance < 0), is_far & (distance > 0)
        if slopes.max() <= 2 * np.median(slopes) or min(map(np.sum, ends)) < MANY_POINTS / 10:
            return []
        low, high = (self.leaf(rows, 0.0).log_density(points, rows) for rows in ends)
        odds = high - low + distance / distance[~is_far].std()
        return [oriented(np.where(is_far, distance > 0, odds > 0), points.y)]

    def leaves_like(self, pair: Pair) -> list[Leaf]:
        """Rival leaves that explain the pair by a category's offset or by outliers, not a split."""
        parent, is_high = self.parent, pair.is_high.mean() > 0.5
        has_rows = 0 < pair.is_high[~parent.is_outlier].mean() < 1
        if has_rows and parent.side.prior.has_offset_for(pair.points.X, pair.is_high):
            return [self._with_free_offset(pair)]
        many, is_outlier = pair.high if is_high else pair.low, pair.is_high != is_high
        is_outlier[~is_outlier] = many.is_outlier
        leaf = Leaf(pair.points, is_outlier, many.side)
        return [leaf] if self.graph.is_scattered(pair.is_high) and leaf.is_possible else []

    def _with_free_offset(self, pair: Pair) -> Leaf:
        """The parent, with a flat prior on the offset between these levels of a category.

        Such levels may share a shape. The parent's GP can say so, but its prior charges more for a
        huge offset than a split's does.
        """
        side, step = self.parent.side, 1.0 * pair.is_high[~self.parent.is_outlier]
        parallel = Parallel.fitted(side.points, step, side, self._solver, 0.0)
        # The offset's prior spans the responses' range.
        evidence = parallel.log_evidence - math.log(np.ptp(side.points.y))
        return Leaf(pair.points, self.parent.is_outlier, side, evidence)

    def lead(self, pair: Pair, share: float = 1.0) -> float:
        """Approximate log odds of the pair against its parent, at this share of the Ising cost."""
        cost = share * self.graph.cost(pair.is_high)
        return pair.log_evidence() - cost - self.parent.log_evidence

    def is_hopeless(self, pair: Pair) -> bool:
        """Whether the pair loses even at half the Ising cost, which a boundary seldom beats."""
        return self.lead(pair, 0.5) < 0

    def refined(self, proposals: list[Array], screens: bool = False) -> list[Pair]:
        """Hard EM from each proposal, which moves points to the likelier side. The best is first.

        Args:
            screens: Whether to try a faint split from the parent's hyperparameters first. Most
                fail, and that shows it in a step or two. It can keep a wrong lengthscale, so the
                others are fitted afresh.
        """
        graph, n, seen, ends = self.graph, len(self.parent.points), set(), list[Pair]()
        # An empirical-Bayes prior gives as good a start as the parent does.
        screens = screens and not self._solver.has_empirical_prior
        for is_high in proposals:
            is_faint, path = n >= MANY_POINTS and not graph.shows_jump(is_high), list[Pair]()
            while len(path) < 4 and is_high.tobytes() not in seen and 0 < is_high.sum() < n:
                seen.add(is_high.tobytes())
                if screens and is_faint and not path:
                    pair = self.fit(is_high, self.parent)
                    path.append(pair if self.is_hopeless(pair) else self.fit(is_high))
                else:
                    path.append(self.fit(is_high, path[-1] if path else None))
                if is_faint and self.is_hopeless(path[-1]):
                    break
                is_high = graph.relabel(path[-1].log_ratio, is_high)
            ends += [max(path, key=self.lead)] if path else []
            if ends and not graph.has_many_pieces and self.lead(ends[-1]) > max(n, MANY_POINTS):
                break
        return sorted(ends, key=self.lead, reverse=True)
