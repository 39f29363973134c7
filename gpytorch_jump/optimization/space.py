"""Where a search may go: ranges, listed values, and linear constraints on the inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..budgets import LARGE_SAMPLE
from ..data.columns import Column, listed
from ..data.levels import level_places
from ..data.points import Array, to_numpy
from ..data.schema import seconds_on
from ..data.tables import as_tensor, column_position
from ..surrogate.outcome_fit import OutcomeFit

# BoTorch's form: columns, their coefficients, and the right-hand side.
LinearConstraints = Sequence[tuple[Any, Any, float]] | None
# A constraint holds to within this share of its range over the space.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Axis:
    """One input. Its unit coordinate runs from 0 to 1, evenly in the input or in its logarithm.

    Attributes:
        values: The only ones allowed, in order. Each has an equal share of the unit coordinate.
    """

    low: float
    high: float
    values: Array | None = None
    is_integer: bool = False
    is_logarithmic: bool = False
    is_category: bool = False

    @classmethod
    def listing(cls, values: Any, is_category: bool = False) -> Self:
        values = np.unique(np.asarray(values, float))
        return cls(values[0], values[-1], values, is_category=is_category)

    @property
    def count(self) -> float:
        """How many values it has."""
        if self.values is not None:
            return len(self.values)
        return self.high - self.low + 1 if self.is_integer else math.inf

    @property
    def _ends(self) -> Array:
        ends = np.array([self.low, self.high]) + self.is_integer * np.array([-0.499, 0.499])
        return np.log(ends) if self.is_logarithmic else ends

    def unit(self, x: Array) -> Array:
        if self.values is not None:
            return (np.interp(x, self.values, np.arange(self.count)) + 0.5) / self.count
        x, (low, high) = x.clip(self.low, self.high), self._ends
        return ((np.log(x) if self.is_logarithmic else x) - low) / (high - low)

    def at(self, unit: Array) -> Array:
        if self.values is not None:
            return self.values[(unit * self.count).astype(int).clip(0, len(self.values) - 1)]
        x = np.interp(unit, [0, 1], self._ends)
        x = np.exp(x) if self.is_logarithmic else x
        return (x.round() if self.is_integer else x).clip(self.low, self.high)

    def holds(self, x: Array) -> Array:
        if self.values is not None:
            return level_places(x, self.values.tolist()).numpy() >= 0
        slack = 1e-7 * (self.high - self.low)
        return (self.low - slack <= x) & (x <= self.high + slack)


@dataclass(frozen=True)
class Space:
    """The points on these axes at which weights · x ≥ limits. An equality is two such rows."""

    axes: list[Axis]
    weights: Array
    limits: Array

    @classmethod
    def of(
        cls,
        axes: list[Axis],
        fit: OutcomeFit,
        at_least: LinearConstraints,
        equal: LinearConstraints,
    ) -> Self:
        rows = [_linear(each, fit, "inequality_constraints") for each in at_least or ()]
        pairs = [_linear(each, fit, "equality_constraints") for each in equal or ()]
        table = np.reshape([*rows, *pairs, *(-row for row in pairs)], (-1, len(axes) + 1))
        return cls(axes, table[:, :-1], table[:, -1])

    @cached_property
    def steps(self) -> Array:
        """The unit distance between each input's values: 0 if continuous, and 1 for a category."""
        return np.array([1.0 if axis.is_category else 1 / axis.count for axis in self.axes])

    def unit(self, X: Array) -> Array:
        return np.stack([axis.unit(x) for axis, x in zip(self.axes, X.T, strict=True)], 1)

    def at(self, unit: Array) -> Array:
        """The points at these unit coordinates, moved onto any constraint that they break."""
        X = np.stack([axis.at(u) for axis, u in zip(self.axes, unit.T, strict=True)], 1)
        low, high = self._box
        # Alternating projections (von Neumann), in the continuous inputs.
        moves = self.weights * ((high - low) * (self.steps == 0)) ** 2
        moves /= (moves * self.weights).sum(1, keepdims=True) + 1e-300
        rows = np.arange(len(X))
        for _ in range(200 if moves.any() else 0):
            if not len(rows := rows[~self._obeys(X[rows], 0.1)]):
                break
            for weights, limit, move in zip(self.weights, self.limits, moves, strict=True):
                X[rows] += np.outer((limit - X[rows] @ weights).clip(0), move)
            X[rows] = X[rows].clip(low, high)
        return X

    def holds(self, X: Array) -> Array:
        """A cell that is empty is within any bounds."""
        each = [axis.holds(x) | np.isnan(x) for axis, x in zip(self.axes, X.T, strict=True)]
        return np.all(each, 0) & self._obeys(np.nan_to_num(X), 100)

    def grid(self) -> Array | None:
        """Every point, if there are few enough."""
        if math.prod(axis.count for axis in self.axes) > 2 * LARGE_SAMPLE:
            return None
        each = (np.arange(a.low, a.high + 1) if a.values is None else a.values for a in self.axes)
        return np.array([*product(*each)], float)

    @property
    def _box(self) -> Array:
        return np.array([[axis.low, axis.high] for axis in self.axes]).T

    def _obeys(self, X: Array, slack: float) -> Array:
        reach = np.abs(self.weights) @ (np.ptp(self._box, axis=0) + 1e-6 * np.abs(self._box[0]))
        return (self.limits - slack * _TOLERANCE * reach <= X @ self.weights.T).all(1)


def read_axes(fit: OutcomeFit, bounds: Any, fixed: Any, seen: Array) -> list[Axis]:
    """An input that ``bounds`` leaves out has all its levels, or the range that was ``seen``."""
    names, tasks, dim = fit.config.columns, fit.config.tasks, fit.X.shape[1]
    given: dict[int, Any] = {}
    if tasks and len(tasks.outputs) == 1:
        given[tasks.column] = [tasks.labels[tasks.outputs[0]]]
    if isinstance(bounds, Mapping):
        given |= {column_position(key, names, dim, "bounds"): own for key, own in bounds.items()}
    elif bounds is not None:
        ends = to_numpy(as_tensor(bounds, "bounds").double())
        columns = [i for i in range(dim) if i not in given or ends.shape[-1:] == (dim,)]
        ends = ends[:, None] if ends.shape == (2,) else ends
        if ends.shape != (2, len(columns)):
            raise ValueError(
                f"bounds must be 2 x {len(columns)}, with the lower ends first, or a dict by "
                f"column. Got shape {ends.shape}."
            )
        given = dict(zip(columns, ends.T, strict=True)) | given
    for key, value in (fixed or {}).items():
        given[column_position(key, names, dim, "fixed_features")] = listed(
            np.array([value], object)
        )
    return [_axis(fit, i, given.get(i), seen[:, i]) for i in range(dim)]


def _axis(fit: OutcomeFit, column: int, given: Any, seen: Array) -> Axis:
    """``given`` is a tuple of two ends, a list of values, or a column of a tensor of bounds."""
    config, codes = fit.config, fit.config.schema.codes.get(column)
    name = f"bounds of column {(config.columns[column] if config.columns else column)!r}"
    if given is None and codes:
        return Axis.listing(codes, True)
    given = np.array([np.nanmin(seen), np.nanmax(seen)]) if given is None else given
    if isinstance(given, str) or not np.iterable(given) or not list(given):
        raise TypeError(f"{name} must be a tuple (low, high) or a list of values, got {given!r}.")
    is_tensor = isinstance(given, np.ndarray) and given.shape == (2,) and given.dtype == float
    is_range = is_tensor or (isinstance(given, tuple) and len(given) == 2)
    own = listed(to_numpy(given) if isinstance(given, Tensor) else given)
    if column in config.schema.worded and not is_tensor:
        labels, is_range = config.schema.labels[column], False
        if unknown := [label for label in own if label not in labels]:
            raise ValueError(f"{name} has {unknown[0]!r}, which its levels {list(labels)} lack.")
        own = [labels.index(label) for label in own]
    values = Column(name, np.array(own, object))
    time = None if is_tensor else config.schema.times.get(column)
    numbers = values.numbers() if time is None else seconds_on(time, values)
    if not np.isfinite(numbers).all() or (is_range and numbers[0] > numbers[1]):
        raise ValueError(f"{name} must be finite, with the lower end first, got {own}.")
    low, high = numbers.min(), numbers.max()
    if codes:
        places = level_places(numbers, codes).tolist()
        kept = [c for i, c in enumerate(codes) if i in places or (is_range and low < c < high)]
        if not kept or (not is_range and -1 in places):
            raise ValueError(f"{name} must pick among its levels {list(codes)}, got {own}.")
        return Axis.listing(kept, True)
    if not is_range or low == high:
        return Axis.listing(numbers)
    kind = config.frame_format.types[column][0] if config.frame_format.types else ""
    is_whole = not (numbers % 1).any() and (is_tensor or all(isinstance(v, Integral) for v in own))
    rates = fit.state.units.x_log_rate
    is_logarithmic = bool(0 < 30 * low < high and column < len(rates) and rates[column] > 0)
    return Axis(low, high, None, "Int" in kind and is_whole, is_logarithmic)


def _linear(constraint: Any, fit: OutcomeFit, name: str) -> Array:
    """Its weight on each input, and then its right-hand side."""
    row = np.zeros(fit.X.shape[1] + 1)
    if len(constraint) != 3 or not np.shape(constraint[0]) == np.shape(constraint[1]) != ():
        raise ValueError(f"{name} takes tuples (columns, coefficients, rhs), got {constraint!r}.")
    *lists, row[-1] = constraint
    for key, weight in zip(
        *(v.tolist() if hasattr(v, "tolist") else v for v in lists), strict=True
    ):
        column = column_position(key, fit.config.columns, len(row) - 1, name)
        if column in fit.config.schema.worded:
            raise ValueError(f"{name} names column {key!r}, whose levels are no numbers.")
        row[column] += weight
    if not np.isfinite(row).all():
        raise ValueError(f"{name} must be finite, got {constraint!r}.")
    return row
