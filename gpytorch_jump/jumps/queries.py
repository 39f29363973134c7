"""A user's questions about jumps and regions: checked, answered, and put in the user's units."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..budgets import PLAIN_DEVIATIONS
from ..data.checks import check_finite
from ..data.levels import level_places
from ..data.points import Array
from ..data.schema import Schema
from ..gp.algebra import one_thread
from ..inference.bayes import BayesEngine
from ..surrogate.outcome_fit import OutcomeFit
from .crossings import Crossing, Path, crossings
from .gap import Gap, UnitConversion, edge
from .jump import Jump
from .partition import Partition

# A neighbourhood with this share of a jump's probability has its intervals included in the jump's.
_LEAST_SUPPORT = 0.2
# A point is on the boundary within this share of B's spread.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class JumpQueries:
    """Answers ``jumps_between`` and ``jump_at`` for one fitted outcome."""

    fit: OutcomeFit
    engine: BayesEngine
    conversion: UnitConversion
    names: tuple[Hashable, ...] | None
    schema: Schema

    @classmethod
    def of(cls, fit: OutcomeFit, method: str) -> Self:
        engine = fit.fitted_engine(method)
        if not isinstance(engine, BayesEngine):
            raise NotImplementedError(
                f'{method} does not work with inference="mle", which fits another boundary at '
                "each point and has no posterior over any. Use the default inference."
            )
        return cls(fit, engine, UnitConversion(fit), fit.config.columns, fit.config.schema)

    def jumps_between(self, a: Tensor, b: Tensor, level: Any, min_probability: Any) -> list[Jump]:
        level = checked_level(level)
        if not 0 <= _number(min_probability, "min_probability") <= 1:
            raise ValueError(f"min_probability must be from 0 to 1, got {min_probability}.")
        start, end = _single(a, "a"), _single(b, "b")
        if torch.equal(start, end):
            raise ValueError(f"a and b must be different points, got {start.tolist()} for both.")
        for column in self.schema.labels:
            if start[column] != end[column]:
                raise ValueError(
                    f"a and b differ in the categorical column {self._name(column)!r}, and no path "
                    "leads from one level to another. Give them the same level."
                )
        self._check_levels(start[None], "a")
        with one_thread():
            jumps = jumps_on(Path(start, end, self.conversion), self.engine, level)
        return [self.labelled(jump) for jump in jumps if jump.probability >= min_probability]

    def jump_at(self, x: Tensor, level: Any) -> Jump:
        level, point = checked_level(level), _single(x, "x")
        self._check_levels(point[None], "x")
        with one_thread():
            return self.labelled(jump_across(point, self.conversion, self.engine, level))

    def labelled(self, jump: Jump) -> Jump:
        codes = jump.position.round().long()
        worded = {i: labels[codes[i]] for i, labels in self.schema.worded.items()}
        if tasks := self.fit.config.tasks:
            place = int(level_places(jump.position[tasks.column], tasks.codes))
            jump = replace(jump, source=tasks.labels[place])
        names = self.names or self.fit.config.titles[0]
        return replace(jump, input_names=names, input_levels=worded, input_times=self.schema.times)

    def check_places(self, X: Tensor, known: Tensor | None) -> None:
        """Refuse ``q x d`` points whose region cannot be known, even from these further rows."""
        is_new = torch.ones_like(X[:, 0], dtype=torch.bool)
        if known is not None and self.schema.labels:
            each = (torch.isin(X[:, i], known[:, i].unique().to(X)) for i in self.schema.labels)
            is_new = ~torch.stack(list(each)).all(0)
        self._check_levels(X[is_new], "X")
        check_finite(self.conversion.scaled(X), "X after input_transform")

    def is_failing(self, X: Tensor) -> Tensor:
        """Whether a run at each of ``q x d`` points is likelier to fail than not."""
        if (failures := self.fit.feasibility) is None:
            return X.new_zeros(len(X), dtype=torch.bool)
        inputs = self.fit.transforms.training_indicators(X.to(self.conversion.like))
        return failures.model.probability(inputs) > 0.5

    def _check_levels(self, X: Tensor, name: str) -> None:
        level_counts = self.fit.level_counts
        categories = self.fit.transforms.categories
        if level_counts and categories and (is_unseen := level_counts.is_unseen(X)).any():
            column = list(categories.codes)[int(is_unseen.any(0).int().argmax())]
            raise ValueError(
                f"Column {self._name(column)!r} of {name} has a level with no data, so nothing "
                "is known of its jumps or regions. Ask about the levels that were measured."
            )

    def _name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]


def checked_level(level: Any) -> float:
    if not 0 < _number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}.")
    return float(level)


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return float(value)


def _single(X: Tensor, name: str) -> Tensor:
    if X.shape[:-1].numel() != 1:
        raise ValueError(f"{name} must be a single point, got shape {tuple(X.shape)}.")
    return X.detach().flatten().double()


@dataclass(frozen=True)
class _Detection:
    """One neighbourhood's crossing. ``sizes`` are as `Gap.sizes` gives them."""

    neighborhood: int
    crossing: Crossing
    sizes: Array

    def is_like(self, other: "_Detection") -> bool:
        """Whether two neighbourhoods see a step the same way, within twice their intervals."""
        first, second = self.crossing.span, other.crossing.span
        return (
            self.neighborhood != other.neighborhood
            and np.sign(self.sizes[1]) == np.sign(other.sizes[1])
            and abs(first[1] - second[1]) <= np.ptp(first) + np.ptp(second)
        )


def jumps_on(path: Path, engine: BayesEngine, level: float) -> list[Jump]:
    """Every neighbourhood's crossings, joined into jumps, in order and however unlikely."""
    t = path.steps(engine.data.X)
    weights, detections = [], []
    for index, (tree, points, solver, weight) in enumerate(engine.trees(path.places(t))):
        weights.append(weight)
        for crossing in crossings(Partition(tree, points, solver), path, t, level, weight > 0):
            sizes = _sizes(crossing, path, level, _is_at_a_cutoff(crossing, path, engine))
            detections.append(_Detection(index, crossing, sizes))

    def support(detection: _Detection, positions: Array) -> float:
        weight = np.interp(positions, t, weights[detection.neighborhood]).mean()
        return float(weight * detection.crossing.probability)

    groups: list[list[_Detection]] = []
    for detection in sorted(detections, key=lambda each: -support(each, each.crossing.positions)):
        alike = [group for group in groups if all(map(detection.is_like, group))]
        middle = detection.crossing.span[1]
        if alike:
            min(alike, key=lambda group: abs(group[0].crossing.span[1] - middle)).append(detection)
        else:
            groups.append([detection])

    jumps = []
    for group in sorted(groups, key=lambda group: group[0].crossing.span[1]):
        shares = np.array([support(each, group[0].crossing.positions) for each in group])
        counted = [
            each
            for each, s in zip(group, shares, strict=True)
            if s >= _LEAST_SUPPORT * shares.sum()
        ]
        spans = np.array([each.crossing.span for each in (group[0], *counted)])
        sizes = np.array([each.sizes for each in (group[0], *counted)])
        marks = path.points(np.array([spans[0, 1], spans.min(), spans.max()])).to(
            path.conversion.like
        )
        size, interval = float(sizes[0, 1]), (float(sizes[:, :3].min()), float(sizes[:, :3].max()))
        probability = min(float(shares.sum()), 1.0)
        jump = Jump(probability, marks[0], marks[1:], size, interval, level)
        jumps.append(jump.with_factor(sizes[:, 3:].min(), sizes[0, 4], sizes[:, 3:].max()))
    return jumps


def _is_at_a_cutoff(crossing: Crossing, path: Path, engine: BayesEngine) -> bool:
    if engine.parametric is None or not engine.parametric[0].is_fixed:
        return False
    ends = engine.parametric[0].z(path.places(crossing.span[::2] + np.array([-1e-5, 1e-5])))
    return bool(ends.min() <= 0 <= ends.max())


def _sizes(crossing: Crossing, path: Path, level: float, is_known: bool) -> Array:
    gap = Gap.between(*crossing.sides, path.places(crossing.positions), is_known)
    return gap.sizes(path.points(crossing.positions), path.conversion, level)


def jump_across(x: Tensor, conversion: UnitConversion, engine: BayesEngine, level: float) -> Jump:
    """The upper side's value at x, of shape ``d`` in the user's units, less the lower side's."""
    if engine.parametric is None:
        raise ValueError(
            "jump_at needs a model with a boundary of your own, such as boundary=Threshold(at). "
            "To find jumps at unknown places, use jumps_between."
        )
    (boundary, is_high), place = engine.parametric, conversion.inputs(x[None])
    if is_high.all() or not is_high.any():
        raise ValueError(
            f"The boundary has no rows on its {'lower' if is_high.all() else 'upper'} side, so no "
            "jump can be measured. Check that it is in the units of train_X."
        )
    with torch.no_grad():
        value = boundary.form(torch.from_numpy(place)).item()
    is_uncertain = not boundary.is_fixed and abs(boundary.z(place)[0]) < PLAIN_DEVIATIONS
    if not (abs(value) <= _TOLERANCE or is_uncertain):
        raise ValueError(
            f"x = {x.tolist()} is not on the boundary: B(x) is {value * boundary.form.spread:.3g}. "
            "Give a whole point at which it is zero, such as one at the cutoff."
        )
    # Of the neighbourhoods that meet at x, each side comes from the one that knows it best.
    low, high = (
        min(sides, key=lambda side: edge(side, place, True)[1][0])
        for sides in zip(*engine.sides_at(place[0]), strict=True)
    )
    gap = Gap.between(low, high, place, boundary.is_fixed)
    least, size, most, *factors = map(float, gap.sizes(x[None], conversion, level))
    position, probability = x.to(conversion.like), float(gap.probability(np.ones(1)))
    return Jump(
        probability, position, position.repeat(2, 1), size, (least, most), level
    ).with_factor(*factors)
