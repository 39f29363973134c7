"""Finds the rule of the least description length (Rissanen 1978) for two groups of points.

A rule costs some nats for each input that it reads, and some for each training row that it gets
wrong. Points between the rows count for little: the model's boundary wanders there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import expit

from ..budgets import MOST_ROUNDS
from ..data.points import Array
from ..data.wording import roundest
from ..priors import RULE_ERROR_COST, RULE_INPUT_COST
from .rules import AllOf, AnyOf, Condition, Levels, Limit, Line, Term

_MOST_INPUTS = 4


@dataclass(frozen=True)
class RuleSearch:
    """Points in the user's units, and the inputs that a rule may read.

    Attributes:
        is_inside: Whether the rule should hold at each point.
        weights: How many rows each counts for.
        terms, categories: The numeric inputs, and the columns of levels.
    """

    X: Array
    is_inside: Array
    weights: Array
    terms: tuple[Term, ...]
    categories: tuple[int, ...]

    def best(self) -> tuple[Condition, bool]:
        """The plainest condition, and whether it describes the outside instead."""
        found: list[tuple[float, int, Condition, bool]] = []
        for search in (self, replace(self, is_inside=~self.is_inside)):
            options: list[Condition] = [search._conjunction(), *search._by_levels()]
            options += search._lines()
            for each in options:
                # Where two say the same, "above" reads better than "below".
                cost = search._cost(each) + 1e-3 * _count_below(each)
                found.append((round(cost, 6), len(found), each, search is not self))
        return min(found)[2:]

    def _within(self, rows: Array) -> "RuleSearch":
        return replace(
            self, X=self.X[rows], is_inside=self.is_inside[rows], weights=self.weights[rows]
        )

    def _cost(self, condition: Condition) -> float:
        wrong = self.weights @ (condition.holds(self.X) != self.is_inside)
        return float(RULE_ERROR_COST * wrong + RULE_INPUT_COST * len(condition.columns))

    def _conjunction(self) -> AllOf:
        """Limits and levels, added while they pay. Each is then placed again, given the others."""
        columns, best = [*(term.column for term in self.terms), *self.categories], AllOf(())
        while len(best.parts) < _MOST_INPUTS:
            rest = self._within(best.holds(self.X))
            trials = [AllOf((*best.parts, part)) for c in columns for part in rest._cuts(c)]
            if not trials:
                break
            parts = list(min(trials, key=self._cost).parts)
            for i in range(len(parts) - 1):
                others = self._within(AllOf((*parts[:i], *parts[i + 1 :])).holds(self.X))
                parts[i] = min([*others._cuts(parts[i].column), parts[i]], key=others._cost)
            if best.parts and self._cost(AllOf(tuple(parts))) >= self._cost(best):
                break
            best = AllOf(tuple(parts))
        return best

    def _cuts(self, column: int) -> Iterator[Limit | Levels]:
        """The best limit of each direction on an input; or the best set of its levels."""
        values, place = np.unique(self.X[:, column], return_inverse=True)
        if len(values) < 2:
            return
        gains = np.bincount(place, self.weights * np.where(self.is_inside, 1, -1))
        if column in self.categories:
            yield Levels(column, tuple(values[(gains > 0) | (gains == gains.max())].tolist()))
            return
        for sign in (1, -1):
            wrong = sign * gains.cumsum()[:-1]
            # The limits that get hardly a row more wrong than the best one does.
            near = np.flatnonzero(wrong < wrong.min() + 0.9 * self.weights.max())
            low, high = values[near[0]], values[near[-1] + 1]
            at = roundest((low + high) / 2, (high - low) / 5)
            ends = (roundest(end, (high - low) / 10) for end in (low, high))
            yield Limit(column, sign, at, (next(ends), next(ends)))

    def _lines(self) -> Iterator[Line]:
        """In the best two inputs, and then with the best further ones."""
        terms = [term for term in self.terms if np.ptp(term.values(self.X)) > 0]
        if len(terms) < 2 or self.is_inside.all() or not self.is_inside.any():
            return
        slopes = np.abs(self._logistic(np.array([t.values(self.X) for t in terms]).T)[2])
        ranked = [terms[i] for i in np.argsort(-slopes, kind="stable")[: _MOST_INPUTS + 1]]
        yield min(map(self._line, combinations(ranked[:3], 2)), key=self._cost)
        for count in range(3, min(len(ranked), _MOST_INPUTS) + 1):
            yield self._line(tuple(ranked[:count]))

    def _line(self, terms: tuple[Term, ...]) -> Line:
        """Each number is rounded by as much as would move the line a two-hundredth of its range."""
        values = np.array([term.values(self.X) for term in terms]).T
        weights, limit, slopes = self._logistic(values)
        order = np.argsort(-np.abs(slopes), kind="stable")
        unit = abs(weights[order[0]]) or 1
        weights, limit = weights / unit, limit / unit
        distance = values @ weights - limit
        slack, middle = np.ptp(distance) / 200, values[np.argsort(np.abs(distance))[:64]].mean(0)
        rounded = np.array([*map(roundest, weights, 2 * slack / np.ptp(values, axis=0))])
        order = order[(rounded[order] != 0) | (order == order[0])]
        rounded[order[0]] = np.sign(weights[order[0]]) or 1
        limit = roundest(limit + middle @ (rounded - weights), slack / 2)
        return Line(tuple(terms[i] for i in order), tuple(rounded[order].tolist()), limit)

    def _logistic(self, values: Array) -> tuple[Array, float, Array]:
        """Ridge logistic regression by Newton's method: its weights, limit and standard slopes."""
        center, scale = values.mean(0), values.std(0) + 1e-300
        Z = np.c_[(values - center) / scale, np.ones(len(values))]
        slopes, ridge = np.zeros(Z.shape[1]), 3e-3
        for _ in range(2 * MOST_ROUNDS):
            chance = expit(Z @ slopes)
            curvature = (Z.T * (self.weights * chance * (1 - chance))) @ Z
            gradient = (self.weights * (self.is_inside - chance)) @ Z - ridge * slopes
            slopes += np.linalg.solve(curvature + ridge * np.eye(len(slopes)), gradient).clip(-4, 4)
        return slopes[:-1] / scale, float(slopes[:-1] @ (center / scale) - slopes[-1]), slopes[:-1]

    def _by_levels(self) -> Iterator[AnyOf]:
        """A rule for each group of a category's levels, which are grouped by their offsets."""
        branch = cache(self._branch)
        for column in self.categories:
            codes, place = np.unique(self.X[:, column], return_inverse=True)
            if len(codes) < 2:
                continue
            features = [*np.eye(len(codes))[place].T, *(t.values(self.X) for t in self.terms)]
            offsets = self._logistic(np.transpose(features))[0][: len(codes)]
            order = np.argsort(offsets, kind="stable")
            cuts = 1 + np.argsort(-np.diff(offsets[order]), kind="stable")[:3]
            for count in range(1, len(cuts) + 1):
                for chosen in combinations(cuts.tolist(), count):
                    groups = np.split(codes[order], sorted(chosen))
                    each = (Levels(column, tuple(sorted(group.tolist()))) for group in groups)
                    yield AnyOf(tuple(part for levels in each for part in branch(levels)))

    def _branch(self, levels: Levels) -> list[AllOf]:
        """Where the rule holds at these levels: under a condition, everywhere, or nowhere."""
        own = replace(self._within(levels.holds(self.X)), categories=())
        options: list[Condition] = [AnyOf(()), AllOf(()), own._conjunction(), *own._lines()]
        best = min(options, key=own._cost)
        return [] if best is options[0] else [AllOf((levels, best) if best.columns else (levels,))]


def _count_below(condition: Condition) -> int:
    if isinstance(condition, AllOf):
        return sum(map(_count_below, condition.parts))
    if isinstance(condition, Line):
        return condition.weights[0] < 0
    return isinstance(condition, Limit) and condition.sign < 0
