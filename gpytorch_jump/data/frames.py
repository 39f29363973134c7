"""Writes a tensor of points as the kind of frame that the training inputs were."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

from .columns import Columns, as_frame
from .levels import level_places
from .points import Array
from .schema import Schema

# A narwhals type's name and arguments.
ColumnType = tuple[Any, ...]


@dataclass(frozen=True)
class FrameFormat:
    """A frame's library and column types, as plain values, so that a pickle needs no library.

    Attributes:
        is_tensor, is_vector: What the inputs were, if they were no frame.
    """

    backend: str = "pandas"
    types: tuple[ColumnType, ...] = ()
    is_tensor: bool = True
    is_vector: bool = False

    @classmethod
    def of(cls, values: Any) -> Self:
        if (frame := as_frame(values, "train_X")) is None:
            first = values[:1] if isinstance(values, list | tuple) else values
            return cls(is_tensor=isinstance(values, Tensor), is_vector=np.ndim(first) == 1)
        types = (
            ("Date",) if dtype == nw.Object and _holds_dates(frame[:1, i : i + 1]) else _type(dtype)
            for i, dtype in enumerate(frame.schema.values())
        )
        return cls(frame.implementation.value, tuple(types))

    def like_train_X(self, X: Tensor, like: Tensor, names: Columns, schema: Schema) -> Any:
        """``q x d`` points on the CPU, as a frame, an array, or a tensor that is ``like`` that."""
        if self.types:
            return self.frame(X.numpy(), names, schema)
        rows: Any = X.to(like) if self.is_tensor else X.numpy()
        if schema.worded or schema.times:
            rows = rows if self.is_tensor else self.frame(rows, names, schema).to_numpy()
        return rows[:, 0] if self.is_vector else rows

    def frame(self, X: Array, names: Columns, schema: Schema) -> Any:
        """The ``q x d`` points, with a label for each code and a time for each count of seconds."""
        columns, codes = {}, schema.codes
        for i, values in enumerate(X.T):
            kind = self.types[i] if self.types else ("Unknown",)
            if i in codes:
                places = _places(values, codes[i], i if names is None else names[i])
                labels = [*schema.labels[i], *[None] * (-1 in places)]
                # Picked from all the levels, so that a categorical column declares each of them.
                columns[str(i)] = self._series(labels, kind)[[p % len(labels) for p in places]]
            elif i in schema.times:
                columns[str(i)] = self._series([*map(schema.times[i].value, values.tolist())], kind)
            else:
                columns[str(i)] = self._series(values, kind)
        if self.backend == "pandas":
            # pandas would align the columns by their row labels, and its names need not be text.
            own = {key: nw.maybe_reset_index(each).to_native() for key, each in columns.items()}
            frame = nw.Implementation.PANDAS.to_native_namespace().DataFrame(own)
            return frame.set_axis(list(names or range(X.shape[1])), axis=1)
        natives = (each.to_native() for each in columns.values())
        named = dict(zip(map(str, names or columns), natives, strict=True))
        return nw.from_dict(named, backend=self.backend).to_native()  # type: ignore[arg-type]

    def _series(self, values: Any, kind: ColumnType) -> Any:
        """In the training column's type, unless that would change a value."""
        name, *arguments = kind
        if name == "Date" and all(_is_midnight(value) for value in values):
            values = [value.date() for value in values]
        if name == "Datetime" and arguments[1] is not None:
            values = [value if value.tzinfo else value.replace(tzinfo=dt.UTC) for value in values]
        series = nw.new_series("", values, backend=self.backend)  # type: ignore[arg-type]
        if name in ("Date", "Unknown"):
            return series
        try:
            cast = series.cast(getattr(nw, name)(*arguments))
        except Exception:  # Each library has errors of its own for a value that does not fit.
            return series
        return cast if cast.to_list() == series.to_list() else series


def _type(dtype: Any) -> ColumnType:
    name = type(dtype).__name__
    if dtype == nw.Datetime:
        return name, dtype.time_unit, dtype.time_zone
    if dtype == nw.Duration:
        return name, dtype.time_unit
    if dtype == nw.Enum:
        return name, tuple(dtype.categories)
    is_kept = dtype.is_float() or dtype.is_integer() or dtype in (nw.Date, nw.Categorical)
    return (name if is_kept else "Unknown",)


def _holds_dates(cell: Any) -> bool:
    return len(cell) == 1 and type(cell.item()) is dt.date


def _is_midnight(value: Any) -> bool:
    return isinstance(value, dt.datetime) and value.time() == dt.time()


def _places(values: Array, codes: tuple[float, ...], name: Any) -> list[int]:
    """−1 for an empty cell."""
    places = level_places(values, codes).numpy()
    if (is_odd := (places < 0) & ~np.isnan(values)).any():
        raise ValueError(
            f"Column {name!r} of X holds {values[is_odd][0]:g}, which stands for none of "
            f"its levels {list(codes)}. To optimise over levels, use optimize_acqf_mixed."
        )
    return places.tolist()
