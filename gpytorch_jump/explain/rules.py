"""Plain statements of where a boundary lies, in the user's names and units."""

import datetime as dt
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.columns import Columns
from ..data.levels import level_places
from ..data.points import Array, to_numpy
from ..data.schema import Schema
from ..data.tables import query_points
from ..data.wording import inequality, listing, number
from ..saving import Record, Recorded, updated


class Vocabulary(NamedTuple):
    """The training inputs' names and kinds, with which a rule reads points and is written."""

    columns: Columns
    schema: Schema
    dim: int

    def key(self, column: int) -> Hashable:
        return column if self.columns is None else self.columns[column]

    def name(self, column: int) -> str:
        return key if isinstance(key := self.key(column), str) else f"x{key}"

    def value(self, column: int, value: float, width: float = 0.0) -> str:
        """A time is given to the day or the second, if its ``width`` is more than that."""
        if (axis := self.schema.times.get(column)) is None:
            return number(value, 12)
        time = axis.value(round(value) if width > 2 else value)
        is_day = isinstance(time, dt.datetime) and width > 2 * 86400
        return str(time.date() if isinstance(time, dt.datetime) and is_day else time)


class Limit(NamedTuple):
    """One input is above a value, or for a ``sign`` of −1 below it. The rows allow an interval."""

    column: int
    sign: int
    at: float
    interval: tuple[float, float]

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def holds(self, X: Array) -> Array:
        return self.sign * (X[:, self.column] - self.at) > 0

    def text(self, words: Vocabulary) -> str:
        width = self.interval[1] - self.interval[0]
        at, low, high = (words.value(self.column, v, width) for v in (self.at, *self.interval))
        return f"{words.name(self.column)} {'>' if self.sign > 0 else '<'} {at} ({low} to {high})"


class AtLeast(NamedTuple):
    """One input has reached a cutoff that the user gave."""

    column: int
    at: float

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def holds(self, X: Array) -> Array:
        return X[:, self.column] >= self.at

    def text(self, words: Vocabulary) -> str:
        return f"{words.name(self.column)} ≥ {words.value(self.column, self.at)}"


class Levels(NamedTuple):
    """A category has one of these levels, which are given by their codes."""

    column: int
    codes: tuple[float, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def holds(self, X: Array) -> Array:
        return level_places(X[:, self.column], self.codes).numpy() >= 0

    def text(self, words: Vocabulary) -> str:
        codes, labels = (each[self.column] for each in (words.schema.codes, words.schema.labels))
        chosen = [label for label, code in zip(labels, codes, strict=True) if code in self.codes]
        return f"{words.name(self.column)} is {listing(chosen, 'or')}"


class Term(NamedTuple):
    """An input in a line: itself, its logarithm, or for a time the days since an ``origin``."""

    column: int
    is_logarithm: bool = False
    origin: float | None = None

    def values(self, X: Array) -> Array:
        x = X[:, self.column]
        if self.origin is not None:
            return (x - self.origin) / 86400
        return np.log10(x.clip(1e-300)) if self.is_logarithm else x

    def text(self, words: Vocabulary) -> str:
        name = words.name(self.column)
        if self.origin is not None:
            return f"(days of {name} since {words.value(self.column, self.origin, np.inf)})"
        return f"log10({name})" if self.is_logarithm else name


class Line(NamedTuple):
    """Σ weight · term > limit."""

    terms: tuple[Term, ...]
    weights: tuple[float, ...]
    limit: float

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(term.column for term in self.terms)

    def holds(self, X: Array) -> Array:
        return np.dot(self.weights, [term.values(X) for term in self.terms]) > self.limit

    def text(self, words: Vocabulary) -> str:
        return inequality([term.text(words) for term in self.terms], self.weights, self.limit, 12)


class AllOf(NamedTuple):
    """Every one of some conditions holds."""

    parts: tuple[Any, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(column for part in self.parts for column in part.columns)

    def holds(self, X: Array) -> Array:
        return np.all([np.ones(len(X), bool), *(part.holds(X) for part in self.parts)], 0)

    def text(self, words: Vocabulary) -> str:
        return " and ".join(part.text(words) for part in self.parts)


class AnyOf(AllOf):
    """One of some conditions holds, each of which is for its own group of levels."""

    def holds(self, X: Array) -> Array:
        return np.any([np.zeros(len(X), bool), *(part.holds(X) for part in self.parts)], 0)

    def text(self, words: Vocabulary) -> str:
        return "; or ".join(part.text(words) for part in self.parts)


Condition = Limit | AtLeast | Levels | Line | AllOf
# A record names each kind of tuple by its place here: add only at the end.
_KINDS: tuple[Any, ...] = tuple, Limit, Levels, Term, Line, AllOf, AnyOf, AtLeast


def _tagged(value: Any) -> Any:
    return [_KINDS.index(type(value)), *map(_tagged, value)] if isinstance(value, tuple) else value


def _untagged(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, parts = _KINDS[value[0]], map(_untagged, value[1:])
    return tuple(parts) if kind is tuple else kind._make(parts)


@dataclass(frozen=True, repr=False, eq=False)
class Rule(Recorded, saved_as="Rule"):
    """The plainest statement that follows a boundary. Print it, or call it on points.

    Attributes:
        inputs: The columns that it reads: their names, or else their positions. If it is not
            faithful, they are those that the boundary depends on.
        fidelity: How often it agrees with the model, on the training inputs and between them,
            within the two regions that it parts.
        is_faithful: Whether it has nine in ten of each region's rows right. If not, it is only the
            nearest plain rule, and its text says so.
    """

    inputs: tuple[Hashable, ...]
    fidelity: float
    is_faithful: bool
    _condition: Condition
    _words: Vocabulary

    def __call__(self, X: Any) -> Tensor:
        """Whether it holds at each point. X is what `JumpGP.predict` takes, with no gaps."""
        columns, schema, dim = self._words
        points = query_points(X, dim, columns, "X", partial(schema.coded, dim=dim))
        holds = self._condition.holds(to_numpy(points.double()).reshape(-1, dim))
        return torch.as_tensor(holds, device=points.device).view(points.shape[:-1])

    def _record(self) -> Record:
        words = self._words.columns, self._words.schema.record(), self._words.dim
        return vars(self) | {"_condition": _tagged(self._condition), "_words": words}

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        columns, schema, dim = record["_words"]
        words = Vocabulary(columns, Schema.from_record(schema), dim)
        return cls(**updated(record, _condition=_untagged(record["_condition"]), _words=words))

    def __repr__(self) -> str:
        if self.is_faithful:
            return self._condition.text(self._words)
        names = [key if isinstance(key, str) else f"x{key}" for key in self.inputs]
        return f"no plain rule is faithful; the boundary depends on {listing(names)}"
