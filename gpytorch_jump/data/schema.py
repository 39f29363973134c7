"""Which columns hold categories or times, and the numbers that stand for their values."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..saving import updated
from .columns import (
    Column,
    TimeAxis,
    as_frame,
    column_names,
    columns_of,
    comparable,
    is_all_numbers,
    is_missing,
    listed,
    whole_table,
)
from .levels import level_places
from .points import Array
from .tables import column_position

CatDims = Sequence[Hashable] | Mapping[Any, Sequence[Hashable]] | None

# Each level is an input with a lengthscale of its own.
MAX_LEVELS = 512
# From this many rows on, text that hardly ever repeats is a name or a date.
_MANY_ROWS = 20


@dataclass(frozen=True)
class Schema:
    """The columns that are no plain numbers, by their positions.

    In a tensor, a level that is a number stands for itself, and any other for its place among its
    column's levels. A time is in seconds.

    Attributes:
        labels: Each categorical column's levels.
        flags: The boolean columns, which stay single inputs of 0 and 1.
        times: The columns of dates or durations.
        decimals: The columns whose levels are decimals, each of which stands for itself.
        allows_gaps: Whether a value may be missing, and is then NaN.
    """

    labels: dict[int, tuple[Hashable, ...]] = field(default_factory=dict)
    flags: tuple[int, ...] = ()
    times: dict[int, TimeAxis] = field(default_factory=dict)
    decimals: tuple[int, ...] = ()
    allows_gaps: bool = False

    @classmethod
    def of(
        cls,
        train_X: Any,
        cat_dims: CatDims,
        allows_gaps: bool = False,
        task: int | None = None,
        all_tasks: Any = None,
    ) -> Self:
        """The column of the sources, ``task``, is a category too, with the levels ``all_tasks``."""
        frame = as_frame(train_X, "train_X")
        if cat_dims is None and task is None and _is_plain(train_X, frame):
            return cls(allows_gaps=allows_gaps)
        columns, names = columns_of(train_X, "train_X")[0], column_names(train_X)
        named, labels, flags, times = _named(cat_dims, names, len(columns)), {}, [], {}
        if task is not None:
            named[task] = named.get(task) if all_tasks is None else listed(all_tasks)
        for i, column in enumerate(columns):
            if i in named or (names is not None and column.is_categorical):
                labels[i] = _levels(column, named.get(i), allows_gaps)
            elif column.is_time:
                times[i] = _time_axis(column)
            elif column.is_flag and (names is not None or cat_dims is not None):
                labels[i] = False, True
                flags.append(i)
            elif names is not None and column.has(str):
                _check_text([v for v in column.labels(allows_gaps) if v is not None], column.title)
                labels[i] = _levels(column, None, allows_gaps)
        if (count := sum(map(len, labels.values())) - 2 * len(flags)) > MAX_LEVELS:
            raise ValueError(
                f"train_X's categorical columns have {count} levels in all, and may have "
                f"{MAX_LEVELS}. Merge the rare ones, or describe them by numbers."
            )
        decimals = (i for i, own in labels.items() if _are_amounts(own) and not _are_numbers(own))
        return cls(labels, tuple(flags), times, tuple(decimals), allows_gaps)

    def record(self) -> dict[str, Any]:
        return vars(self) | {"times": {i: tuple(axis) for i, axis in self.times.items()}}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(**updated(record, times={i: TimeAxis(*v) for i, v in record["times"].items()}))

    @property
    def codes(self) -> dict[int, tuple[float, ...]]:
        worded = self.worded
        return {
            i: tuple(map(float, range(len(labels)) if i in worded else labels))  # type: ignore[arg-type]
            for i, labels in self.labels.items()
        }

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        shown = {
            i: [f"{label:.7g}" if isinstance(label, Real) else str(label) for label in labels]
            for i, labels in self.labels.items()
            if i not in self.flags
        }
        times = {i: str(axis) for i, axis in self.times.items()}
        return f" with levels {shown}" * bool(shown) + f" with {times}" * bool(times)

    @property
    def worded(self) -> dict[int, tuple[Hashable, ...]]:
        """The columns whose levels are no numbers."""
        pairs = self.labels.items()
        return {i: own for i, own in pairs if i not in self.decimals and not _are_numbers(own)}

    def coded(self, X: Any, name: str, dim: int = 1) -> Any:
        """X with a number for each label and time; an unknown label gets one that no level has.

        A vector is a single point, if it has ``dim`` entries.
        """
        if not ((worded := self.worded) or self.times) or isinstance(X, Tensor):
            return X
        (columns, shape), is_frame, numbers = columns_of(X, name, dim), hasattr(X, "columns"), []
        for i, column in enumerate(columns):
            if i in worded:
                labels = column.labels(self.allows_gaps)
                rows = [row for row, label in enumerate(labels) if label is not None]
                codes = _looked_up([labels[r] for r in rows], worded[i], is_frame, column.title)
                numbers.append(np.full(len(labels), np.nan, codes.dtype))
                numbers[-1][rows] = codes
            elif i in self.times:
                numbers.append(seconds_on(self.times[i], column))
            else:
                numbers.append(column.numbers())
        return np.stack(numbers, -1).reshape(*shape, len(numbers))

    def warn_of(self, columns: list[int], name: str, is_tensor: bool) -> None:
        """Of numbers that stand for no level; `coded` has warned of unknown labels."""
        for i in columns:
            if is_tensor or i not in self.worded:
                warnings.warn(
                    f"Column {i} of {name} is categorical, and holds values other than its levels "
                    f"{list(self.codes[i])}, so predictions there are wide. To optimise over "
                    "levels, use optimize_acqf_mixed.",
                    stacklevel=4,
                )


def _named(cat_dims: Any, names: tuple[Hashable, ...] | None, dim: int) -> dict[int, Any]:
    """Each named column's position, with its levels if they were declared."""
    if cat_dims is None:
        return {}
    if isinstance(cat_dims, str) or not isinstance(cat_dims, Iterable):
        raise TypeError(
            f"cat_dims must be a list of columns, or a dict of their levels, got {cat_dims!r}."
        )
    named = {}
    for key in listed(cat_dims):
        if isinstance(key, bool):
            raise TypeError(f"cat_dims must name columns, and cannot be a mask, got {cat_dims}.")
        position = column_position(key, names, dim, "cat_dims")
        if position in named:
            raise ValueError(f"cat_dims names column {key!r} twice. Name it once.")
        named[position] = listed(cat_dims[key]) if isinstance(cat_dims, Mapping) else None
    return named


def seconds_on(axis: TimeAxis, column: Column) -> Array:
    """A column's times, if they are of the axis's kind."""
    if all(map(is_missing, column.values.flat)):
        return np.full(len(column.values), np.nan)
    seconds, found = column.seconds()
    if str(found) != str(axis):
        raise ValueError(
            f"{column.title} holds {found}, and train_X has {axis} there. Give both the same kind."
        )
    return seconds


def _time_axis(column: Column) -> TimeAxis:
    seconds, axis = column.seconds()
    if column.values.dtype != object and len(np.unique(seconds)) < len(np.unique(column.values)):
        raise ValueError(
            f"{column.title} has times under a microsecond apart, which would be taken for one. "
            "Subtract its first value, to make durations."
        )
    return axis


def _is_plain(X: Any, frame: Any) -> bool:
    """Whether its type alone shows that it has neither levels nor times."""
    if frame is not None:
        return is_all_numbers(frame)
    return isinstance(X, Tensor) or not whole_table(X, "train_X").is_time


def _levels(column: Column, declared: list[Any] | None, allows_gaps: bool) -> tuple[Hashable, ...]:
    present, name = set(column.labels(allows_gaps)) - {None}, column.title
    declared = column.declared if declared is None else declared
    if declared is None:
        return tuple(sorted(present, key=None if _are_numbers(present) else str))
    if len(set(declared)) < len(declared):
        raise ValueError(f"{name} is given a level twice in cat_dims: {declared}.")
    if _are_amounts(declared) and _are_amounts(present):
        places = level_places(np.array([*present], float), list(map(float, declared)))
        unknown = [value for value, place in zip(present, places, strict=True) if place < 0]
    else:
        known, keys = (comparable(list(each), declared, name) for each in (declared, present))
        unknown = [label for label, key in zip(present, keys, strict=True) if key not in known]
    if unknown:
        raise ValueError(f"{name} holds {unknown[0]!r}, which its levels {declared} lack.")
    return tuple(sorted(declared) if _are_numbers(declared) else declared)


def _check_text(values: list[Any], name: str) -> None:
    """Refuse text that was hardly meant as levels, and warn of levels that look mistyped."""
    distinct, advice = set(values), "If its values are levels, name it in cat_dims."
    if 2 * sum(map(_reads_as_number, distinct)) >= len(distinct):
        odd = sorted(str(value) for value in distinct if not _reads_as_number(value))
        raise TypeError(
            f"{name} is not numeric: it has numbers as text{f', beside {odd[0]!r}' if odd else ''}"
            f". Convert it to numbers. {advice}"
        )
    if len(values) >= _MANY_ROWS and len(distinct) > 0.9 * len(values):
        raise TypeError(
            f"{name} is not numeric, and differs in nearly every row, as names and dates do. Drop "
            f"it, or convert it to numbers. {advice}"
        )
    spellings = Counter(str(value).strip().casefold() for value in distinct)
    if alike := sorted(str(v) for v in distinct if spellings[str(v).strip().casefold()] > 1):
        warnings.warn(
            f"{name} has levels that differ only in case or spaces, {alike}. They are kept apart.",
            stacklevel=2,
        )


def _reads_as_number(value: Any) -> bool:
    try:
        float(str(value).replace(",", "").strip(" %$€£<>"))
    except ValueError:
        return False
    return True


def _looked_up(values: list[Any], labels: tuple[Any, ...], is_frame: bool, name: str) -> Array:
    places: dict[Any, float] = {
        key: i for i, key in enumerate(comparable(list(labels), labels, name))
    }
    if not is_frame and _are_numbers(values) and not places.keys() & set(values):
        written = {str(label): code for label, code in places.items()}
        if clashes := [v for v in values if written.get(f"{v:g}", v) != v]:
            warnings.warn(
                f"{name} holds the number {clashes[0]:g}, which is read as a code of input_levels, "
                f"and not as the level '{clashes[0]:g}'. Pass levels as text.",
                stacklevel=2,
            )
        return np.array(values, float)
    known = len(places)
    codes = [places.setdefault(key, len(places)) for key in comparable(values, labels, name)]
    if unknown := list({v: None for v, code in zip(values, codes, strict=True) if code >= known}):
        warnings.warn(
            f"{name} holds {unknown[:8]}, which the model has never seen, so its predictions "
            f"there are wide. Its levels are {list(labels)}.",
            stacklevel=2,
        )
    return np.array(codes, np.float32)


def _are_numbers(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, Real) for label in labels)


def _are_amounts(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, Real | Decimal) for label in labels)
