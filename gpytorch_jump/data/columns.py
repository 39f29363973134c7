"""Reads a table's columns, alike for pandas, polars, pyarrow and NumPy, and times as seconds."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

from .points import Array

Columns = tuple[Hashable, ...] | None
_EPOCH, _SECOND = dt.datetime(1970, 1, 1, tzinfo=dt.UTC), np.timedelta64(1, "s")
_TIMES = dt.date, dt.timedelta, np.datetime64, np.timedelta64


class TimeAxis(NamedTuple):
    """What a column's seconds stand for: a duration, or the time since 1970 began in UTC.

    Attributes:
        zone: The time zone in which dates are shown; None for plain times.
    """

    is_duration: bool
    zone: dt.tzinfo | None = None

    def __str__(self) -> str:
        return "durations" if self.is_duration else "zoned times" if self.zone else "plain times"

    def value(self, seconds: float) -> dt.datetime | dt.timedelta:
        elapsed = dt.timedelta(seconds=seconds)
        if self.is_duration:
            return elapsed
        time = _EPOCH + elapsed
        return time.astimezone(self.zone) if self.zone else time.replace(tzinfo=None)


@dataclass(frozen=True)
class Column:
    """One column's values, in NumPy.

    Attributes:
        title: Names it in messages.
        values: A null is NaN among numbers, NaT among times, and None among objects.
        is_categorical: Whether its type says that its values are levels.
        declared: The levels of a pandas categorical, with those that no row has.
        zone: That of ``datetime64`` values, which are then in UTC.
    """

    title: str
    values: Array
    is_categorical: bool = False
    declared: list[Any] | None = None
    zone: dt.tzinfo | None = None

    def has(self, kinds: Any) -> bool:
        """Whether it holds objects, and some are of these kinds."""
        return self.values.dtype.kind in "OU" and any(
            isinstance(v, kinds) for v in self.values.flat
        )

    @property
    def is_flag(self) -> bool:
        if self.values.dtype != object:
            return self.values.dtype.kind == "b"
        return {type(v) for v in self.values.flat} - {type(None)} in ({bool}, {np.bool_})

    @property
    def is_time(self) -> bool:
        return self.values.dtype.kind in "mM" or self.has(_TIMES)

    def labels(self, allows_gaps: bool = False) -> list[Any]:
        """Its values as Python's own, with None for a missing one, if those are allowed."""
        values = [None if is_missing(value) else value for value in listed(self.values)]
        if not allows_gaps and (missing := [i for i, value in enumerate(values) if value is None]):
            raise ValueError(
                f"{self.title} has no level in {len(missing)} of its rows, first row {missing[0]}. "
                'Drop those rows, give them a level such as "none", or build the model with '
                "allow_missing_inputs=True."
            )
        return values

    def numbers(self) -> Array:
        """A copy in float32 if it is that, and else in float64."""
        array = self.values
        if array.dtype == object and not self.has((str, bytes, *_TIMES)):
            try:
                array = np.where(np.vectorize(is_missing, "?")(array), np.nan, array).astype(float)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{self.title} is not numeric: {error}. Convert it to numbers."
                ) from error
        if array.dtype.kind not in "biuf":
            advice = (
                "Convert it to real numbers, drop it, or name an input's categories in cat_dims"
            )
            if self.is_time:
                advice = "Times are taken only for an input that had times in train_X"
            raise TypeError(f"{self.title} is not numeric: its type is {array.dtype}. {advice}.")
        # Always a copy: torch takes neither read-only nor reversed arrays.
        return np.array(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")

    def seconds(self) -> tuple[Array, TimeAxis]:
        """Its times, which may be ISO 8601 text, in any resolution. A null is NaN."""
        values, kind = self.values, self.values.dtype.kind
        if kind in "mM":
            whole = values.astype(f"{kind}8[s]")
            seconds = whole.view(np.int64) + (values - whole) / _SECOND
            return seconds, TimeAxis(kind == "m", self.zone)
        read = [self._time(value, row) for row, value in enumerate(values.flat)]
        axes = {str(axis): axis for _, axis in reversed(read) if axis is not None}
        if len(axes) != 1:
            found = f"mixes {' and '.join(sorted(axes))}" if axes else "is empty"
            raise ValueError(f"{self.title} {found}. Give all its rows one kind of time.")
        return np.reshape([seconds for seconds, _ in read], values.shape), axes.popitem()[1]

    def _time(self, value: Any, row: int) -> tuple[float, TimeAxis | None]:
        if is_missing(value):
            return np.nan, None
        if _is_numpy_time(value):
            seconds, axis = replace(self, values=np.array([value])).seconds()
            return seconds[0], axis
        if isinstance(value, dt.timedelta):
            return value / dt.timedelta(seconds=1), TimeAxis(True)
        try:
            time = dt.datetime.fromisoformat(value) if isinstance(value, str) else value
            time = time if isinstance(time, dt.datetime) else dt.datetime.combine(time, dt.time())
        except (TypeError, ValueError):
            raise TypeError(
                f"{self.title} must hold times, and has {value!r} in row "
                f"{row}. Only a tensor may give them as seconds."
            ) from None
        zoned = time if time.tzinfo else time.replace(tzinfo=dt.UTC)
        return (zoned - _EPOCH) / dt.timedelta(seconds=1), TimeAxis(False, time.tzinfo)


def is_missing(value: Any) -> bool:
    """None, NaN, NaT or pandas's NA."""
    return value is None or type(value).__name__ == "NAType" or bool(np.all(value != value))


def listed(values: Any) -> list[Any]:
    """As Python's own values."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        # At a finer resolution, NumPy would give integers.
        coarse = values.astype(f"{values.dtype.kind}8[us]")
        if (coarse != values)[~np.isnat(values)].any():
            raise ValueError("A time that is a level must be a whole number of microseconds.")
        plain = values.tolist()
        return coarse.tolist() if any(isinstance(value, int) for value in plain) else plain
    values = values.tolist() if hasattr(values, "tolist") else values
    return [listed(np.array([v]))[0] if _is_numpy_time(v) else _item(v) for v in values]


def _is_numpy_time(value: Any) -> bool:
    return isinstance(value, np.datetime64 | np.timedelta64)


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def comparable(labels: list[Any], like: Sequence[Any], title: str) -> list[Any]:
    """Labels as seconds, if ``like`` holds times, so that a day is one level in any type."""
    if not labels or not all(isinstance(label, _TIMES) for label in like):
        return labels
    return Column(title, np.fromiter(labels, object)).seconds()[0].round(6).tolist()


def as_frame(values: Any, name: str) -> Any:
    """A narwhals frame; None if the values are no frame."""
    if not hasattr(values, "columns"):
        return None
    names = list(getattr(values, "column_names", None) or values.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has repeated column names: {names}. Rename them.")
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(values, arrow.RecordBatch):
        values = arrow.Table.from_batches([values])
    frame = nw.from_native(values, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(f"{name} is a {type(values).__name__}. Collect it into a frame in memory.")
    return frame


def column_names(values: Any, name: str = "train_X") -> Columns:
    """A frame's column labels; None for anything else."""
    return None if (frame := as_frame(values, name)) is None else tuple(frame.columns)


def series_name(values: Any) -> Columns:
    """The name of a series, as that of an only column; None if it has none."""
    name = getattr(values, "name", None)
    return (name,) if isinstance(name, str) and name else None


def is_all_numbers(frame: Any) -> bool:
    """Whether every column of a narwhals frame has a type of integers or floats."""
    return all(dtype.is_float() or dtype.is_integer() for dtype in set(frame.schema.values()))


def whole_table(values: Any, name: str) -> Column:
    """Anything but a frame, with all its values as they are laid out."""
    if isinstance(values, Tensor):
        return Column(name, values.numpy(force=True))
    if isinstance(values, np.ma.MaskedArray):
        return Column(name, np.ma.filled(values.astype(float), np.nan))
    # A pandas index, or a pyarrow array, becomes the kind of column that narwhals reads.
    values = values.to_series() if hasattr(values, "to_series") else values
    if type(values).__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
        values = nw.dependencies.get_pyarrow().chunked_array([values])
    if isinstance(series := nw.from_native(values, series_only=True, pass_through=True), nw.Series):
        return _from_series(series, name)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Make it rectangular.") from error
    return Column(name, np.array(values, object) if array.dtype.kind == "U" else array)


def columns_of(values: Any, name: str, dim: int = 1) -> tuple[list[Column], tuple[int, ...]]:
    """Each column, and the shape of its rows. A vector of ``dim`` > 1 entries is a single row."""
    if (frame := as_frame(values, name)) is not None:
        each = (_from_series(s, f"Column {s.name!r} of {name}") for s in frame.iter_columns())
        return list(each), (len(frame),)
    whole = whole_table(values, name)
    table = whole.values
    if table.ndim < 2:
        table = table.reshape(-1, dim if table.size == dim else 1)
    columns = enumerate(table.reshape(-1, table.shape[-1]).T)
    titled = [replace(whole, title=f"Column {i} of {name}", values=each) for i, each in columns]
    return titled, table.shape[:-1]


def _from_series(series: Any, title: str) -> Column:
    dtype, zone = series.dtype, None
    is_plain = dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean
    if is_plain and (values := series.to_numpy()).dtype != object:
        return Column(title, values)
    if dtype == nw.Datetime and dtype.time_zone:
        zone = _zone(dtype.time_zone, series)
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if dtype in (nw.Datetime, nw.Duration):
        if (values := series.to_numpy()).dtype.kind in "mM":
            return Column(title, values, zone=zone)
        series = series.dt.replace_time_zone("UTC") if zone else series
    values = np.fromiter(series.to_list(), object, len(series))
    values[series.is_null().to_numpy().astype(bool)] = None
    if dtype not in (nw.Categorical, nw.Enum):
        return Column(title, values)
    # Numbers that are declared to be in order stay numbers.
    is_ranked = all(isinstance(value, Number | None) for value in values) and _is_ordered(series)
    declared = getattr(series.to_native().dtype, "categories", None) if _is_pandas(series) else None
    return Column(title, values, not is_ranked, None if declared is None else listed(declared))


def _is_ordered(series: Any) -> bool:
    # narwhals cannot read the order of a pandas column that Arrow holds.
    if _is_pandas(series) and hasattr(dtype := series.to_native().dtype, "pyarrow_dtype"):
        return dtype.pyarrow_dtype.ordered
    return nw.is_ordered_categorical(series)


def _is_pandas(series: Any) -> bool:
    return series.implementation.is_pandas_like()


def _zone(name: str, series: Any) -> dt.tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError):
        # A fixed offset has no entry in the database of zones.
        return next((time.tzinfo for time in series.drop_nulls().head(1).to_list()), dt.UTC)
