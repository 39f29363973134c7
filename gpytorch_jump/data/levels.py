"""Which columns hold categories, and the number that stands for each of their levels."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np
from torch import Tensor

from .points import Array
from .tables import as_tensor, column_names, column_position

CatDims = Sequence[Hashable] | Mapping[Any, Sequence[Hashable]] | None

# Each level is an input with a lengthscale of its own.
MAX_LEVELS = 512
# From this many rows on, text that hardly ever repeats is a name or a date.
_MANY_ROWS = 20


@dataclass(frozen=True)
class Levels:
    """The levels of each categorical column, by its position.

    In a tensor, a level that is a number stands for itself, and any other for its place here.

    Attributes:
        flags: The boolean columns, which stay single inputs of 0 and 1.
    """

    labels: dict[int, tuple[Hashable, ...]] = field(default_factory=dict)
    flags: tuple[int, ...] = ()

    @classmethod
    def of(cls, train_X: Any, cat_dims: CatDims) -> Self:
        if cat_dims is None and not hasattr(train_X, "columns"):
            return cls()
        columns, names = _columns(train_X), column_names(train_X)
        named, labels, flags = _named(cat_dims, names, len(columns)), {}, []
        for i, column in enumerate(columns):
            name = f"Column {i if names is None else names[i]!r} of train_X"
            if i in named or _is_categorical(column):
                labels[i] = _levels(column, named.get(i), name)
            elif _is_flag(column):
                labels[i] = False, True
                flags.append(i)
            elif names is not None and _has_text(column):
                _check_text(_values(column, name), name)
                labels[i] = _levels(column, None, name)
        if (count := sum(map(len, labels.values())) - 2 * len(flags)) > MAX_LEVELS:
            raise ValueError(
                f"train_X's categorical columns have {count} levels in all, and may have "
                f"{MAX_LEVELS}. Merge the rare ones, or describe them by numbers."
            )
        return cls(labels, tuple(flags))

    @property
    def codes(self) -> dict[int, tuple[float, ...]]:
        return {i: _codes(labels) for i, labels in self.labels.items()}

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        shown = {
            i: [f"{label:.7g}" if isinstance(label, Real) else str(label) for label in labels]
            for i, labels in self.labels.items()
            if i not in self.flags
        }
        return f" with levels {shown}" if shown else ""

    @property
    def worded(self) -> dict[int, tuple[Hashable, ...]]:
        """The columns whose levels are no numbers."""
        return {i: labels for i, labels in self.labels.items() if not _are_numbers(labels)}

    def coded(self, X: Any, name: str, dim: int = 1) -> Any:
        """X with a number for each label; an unknown label gets one that no level has.

        A vector is a single point, if it has ``dim`` entries.
        """
        if not (worded := self.worded) or isinstance(X, Tensor):
            return X
        is_frame = hasattr(X, "columns")
        table = X if is_frame else np.array(X, dtype=object)
        table = table[None] if not is_frame and table.shape == (dim,) and dim > 1 else table
        columns = _columns(table)
        for i, column in enumerate(columns):
            title = f"Column {list(X.columns)[i] if is_frame else i!r} of {name}"
            if i in worded:
                column = _looked_up(_values(column, title), worded[i], is_frame, title)
            columns[i] = as_tensor(column, title).numpy()
        whole = np.stack(columns, -1)
        return whole if is_frame else whole.reshape(table.shape)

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


def has_levels(X: Any) -> bool:
    """Whether X is a frame with text, boolean or categorical columns."""
    tests = _is_categorical, _is_flag, _has_text
    return hasattr(X, "columns") and any(test(c) for c in _columns(X) for test in tests)


def _columns(X: Any) -> list[Any]:
    if hasattr(X, "columns"):
        return [X[name] for name in X.columns]
    table = X.numpy(force=True) if isinstance(X, Tensor) else X
    table = table if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    return list(table.reshape(-1, table.shape[-1] if table.ndim > 1 else 1).T)


def _named(cat_dims: Any, names: tuple[Hashable, ...] | None, dim: int) -> dict[int, Any]:
    """Each named column's position, with its levels if they were declared."""
    if cat_dims is None:
        return {}
    if isinstance(cat_dims, str) or not isinstance(cat_dims, Iterable):
        raise TypeError(
            f"cat_dims must be a list of columns, or a dict of their levels, got {cat_dims!r}."
        )
    named = {}
    for key in _listed(cat_dims):
        if isinstance(key, bool):
            raise TypeError(f"cat_dims must name columns, and cannot be a mask, got {cat_dims}.")
        position = column_position(key, names, dim, "cat_dims")
        if position in named:
            raise ValueError(f"cat_dims names column {key!r} twice. Name it once.")
        named[position] = _listed(cat_dims[key]) if isinstance(cat_dims, Mapping) else None
    return named


def _listed(values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _is_categorical(column: Any) -> bool:
    """Numbers that are declared to be in order stay numbers."""
    categories = getattr(column.dtype, "categories", None)
    if categories is None or not hasattr(column, "iloc"):
        return False
    return not (column.dtype.ordered and _are_numbers(_listed(categories)))


def _is_flag(column: Any) -> bool:
    array = np.asarray(column)
    if array.dtype == object and array.size:
        return all(isinstance(value, bool | np.bool_) for value in array.flat)
    return array.dtype.kind == "b"


def _has_text(column: Any) -> bool:
    array = np.asarray(column)
    return array.dtype.kind in "OU" and any(isinstance(value, str) for value in array.flat)


def _values(column: Any, name: str) -> list[Any]:
    values = _listed(np.asarray(column, dtype=object))
    if hasattr(column, "isna"):
        missing = np.flatnonzero(column.isna()).tolist()
    else:
        missing = [i for i, value in enumerate(values) if value is None or value != value]
    if missing:
        raise ValueError(
            f"{name} has no level in {len(missing)} of its rows, first row {missing[0]}. Drop "
            'those rows, or give them a level such as "none".'
        )
    return values


def _levels(column: Any, declared: list[Any] | None, name: str) -> tuple[Hashable, ...]:
    present = set(_values(column, name))
    if declared is None and _is_categorical(column):
        declared = _listed(column.dtype.categories)
    if declared is None:
        return tuple(sorted(present, key=None if _are_numbers(present) else str))
    if len(set(declared)) < len(declared):
        raise ValueError(f"{name} is given a level twice in cat_dims: {declared}.")
    if _are_numbers(declared) and _are_numbers(present):
        unknown_levels = [v for v in present if not np.isclose(v, declared, 1e-6, 0).any()]
    else:
        unknown_levels = list(present - set(declared))
    if unknown_levels:
        raise ValueError(f"{name} holds {unknown_levels[0]!r}, which its levels {declared} lack.")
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
    places: dict[Any, float] = {label: i for i, label in enumerate(labels)}
    if not is_frame and _are_numbers(values) and not places.keys() & set(values):
        return np.array(values, float)
    known = len(places)
    codes = [places.setdefault(value, len(places)) for value in values]
    if unknown := list(places)[known:]:
        warnings.warn(
            f"{name} holds {unknown[:8]}, which the model has never seen, so its predictions "
            f"there are wide. Its levels are {list(labels)}.",
            stacklevel=2,
        )
    return np.array(codes, np.float32)


def _are_numbers(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, Real) for label in labels)


def _codes(labels: tuple[Any, ...]) -> tuple[float, ...]:
    return tuple(map(float, labels if _are_numbers(labels) else range(len(labels))))
