"""Turns the arrays, lists and frames that users have into checked tensors."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import check_finite, check_responses, check_variance
from .columns import (
    Column,
    Columns,
    as_frame,
    column_names,
    columns_of,
    is_all_numbers,
    listed,
    whole_table,
)
from .points import Array

# Given a table and its name, puts numbers in place of its labels.
Coder = Callable[[Any, str], Any]

# Fingerprints and spectra have up to some 20,000.
MAX_COLUMNS = 32_768


def _as_it_is(values: Any, name: str) -> Any:
    return values


def column_position(key: Hashable, names: Columns, dim: int, argument: str) -> int:
    """Of the column that has this name, or else this position."""
    if names is not None and key in names:
        return names.index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and -dim <= int(key) < dim:
        return int(key) % dim
    known = f"0 to {dim - 1}" if names is None else list(names)
    raise ValueError(f"{argument} names column {key!r}, and train_X's are {known}.")


def as_tensor(values: Any, name: str) -> Tensor:
    """A floating-point tensor: float32 stays, and all else becomes float64."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_as_array(values, name))
    if values.is_complex():
        raise TypeError(f"{name} is complex. Pass its real part or its modulus.")
    return values if values.dtype == torch.float32 else values.double()


def _as_array(values: Any, name: str) -> Array:
    if (frame := as_frame(values, name)) is None:
        return whole_table(values, name).numbers()
    # All at once is far faster for a wide table.
    if is_all_numbers(frame) and (array := frame.to_numpy()).dtype != object:
        return Column(name, array).numbers()
    return np.column_stack([column.numbers() for column in columns_of(values, name)[0]])


def check_width(X: Any) -> None:
    """Refuse too many columns, before anything is spent on them."""
    shape: Any = getattr(X, "shape", None) or (np.shape(X[:1]) if isinstance(X, list) else ())
    if len(shape) > 1 and shape[-1] > MAX_COLUMNS:
        raise ValueError(
            f"train_X has {shape[-1]:,} columns, and may have {MAX_COLUMNS:,}. Drop those that "
            "never vary, or reduce them first. If its rows and columns are swapped, transpose it."
        )


def by_name(values: Any, names: Columns, name: str) -> Any:
    """A frame of responses with its columns in this order, if it has any of these names."""
    if _is_records(values):
        return _from_records(values, names, name)
    if names is not None and hasattr(values, "iloc") and values.ndim == 1:
        is_row = (len(names) > 1 or isinstance(names[0], str)) and set(names) & set(values.index)
        values = values.to_frame().T if is_row else values
    if names is None or (frame := as_frame(values, name)) is None:
        return values
    return _selected(frame, names, name) if set(names) & set(frame.columns) else values


def _is_records(values: Any) -> bool:
    """Whether it is a dict, or a list of them."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    return isinstance(first, Mapping)


def _from_records(records: Any, names: Columns, name: str) -> Array:
    """A table of objects, from dicts that hold a value or a column of values for each name."""
    if names is None:
        raise TypeError(f"{name} names its columns, but the training data had no names. Drop them.")
    blocks = []
    for record in [records] if isinstance(records, Mapping) else records:
        _require(names, record, name)
        columns = [listed(v) if np.ndim(v) else [v] for v in (record[key] for key in names)]
        if len(lengths := {len(column) for column in columns} - {1}) > 1:
            raise ValueError(f"{name} has columns of different lengths: {sorted(lengths)}.")
        blocks.append(np.stack(np.broadcast_arrays(*(np.fromiter(c, object) for c in columns)), -1))
    return np.concatenate(blocks)


def _require(names: Sequence[Hashable], present: Any, name: str) -> None:
    if missing := [column for column in names if column not in present]:
        raise ValueError(f"{name} lacks the training columns {missing}. Add or rename them.")


def _selected(frame: Any, names: tuple[Hashable, ...], name: str) -> Any:
    places = {column: i for i, column in enumerate(frame.columns)}
    _require(names, places, name)
    return (frame if tuple(places) == names else frame[:, [places[c] for c in names]]).to_native()


def training_data(
    X: Any,
    Y: Any,
    Yvar: Any,
    allows_nan: bool = False,
    code: Coder = _as_it_is,
    allows_gaps: bool = False,
    outcomes: Columns = None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Copies of the data, ``batch x n x d``, ``batch x n x m`` and the same, of one type."""
    check_same_index(X, Y, Yvar)
    columns = column_names(X)
    X = as_tensor(code(X, "train_X"), "train_X")
    X = X.unsqueeze(-1) if X.dim() == 1 else X
    if X.dim() < 2 or X.numel() == 0:
        raise ValueError(f"train_X needs at least one row and column, got shape {tuple(X.shape)}.")
    _check_cells(X, columns, "train_X", allows_gaps)
    Y = _responses(Y, "train_Y", X)
    if outcomes is not None and not allows_nan:
        for outcome, column in zip(outcomes, Y.split(1, -1), strict=False):
            check_responses(column, f"Column {outcome!r} of train_Y", allows_nan)
    check_responses(Y, "train_Y", allows_nan)
    dtype = torch.promote_types(X.dtype, Y.dtype)
    if Yvar is not None:
        Yvar = _responses(by_name(Yvar, outcomes, "train_Yvar"), "train_Yvar", X)
        if Yvar.shape != Y.shape:
            raise ValueError(
                f"train_Yvar must have train_Y's shape, {tuple(Y.shape)}, got {tuple(Yvar.shape)}."
            )
        # A run with no response needs no variance.
        check_variance(Yvar.masked_fill(Y.isnan().to(Yvar.device), 0), "train_Yvar")
        Yvar = Yvar.detach().to(X.device, dtype, copy=True)
    return X.detach().to(dtype, copy=True), Y.detach().to(X.device, dtype, copy=True), Yvar


def check_same_index(X: Any, *responses: Any) -> None:
    """Rows are paired by position, which misreads pandas objects that were sorted apart."""
    indexes = [table.index for table in (X, *responses) if hasattr(table, "iloc")]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and set(index) == set(indexes[0]):
            raise ValueError(
                "The inputs and their responses have the same row labels in different orders. "
                "Align them, as in y.loc[X.index], or pass arrays to pair the rows by position."
            )


def _check_cells(X: Tensor, columns: Columns, name: str, allows_gaps: bool) -> None:
    """`check_finite`, which for a frame also names the first column at fault."""
    X = X.where(~X.isnan(), 0) if allows_gaps else X
    advice = " With allow_missing_inputs=True, training rows, predict and posterior take gaps."
    if columns is not None and X.dim() == 2 and not (is_whole := X.isfinite().all(0)).all():
        first = int(is_whole.int().argmin())
        check_finite(X[:, first, None], f"Column {columns[first]!r} of {name}", advice)
    check_finite(X, name, advice)


def _responses(values: Any, name: str, X: Tensor) -> Tensor:
    values, rows = as_tensor(values, name), X.shape[:-1]
    columns = values.unsqueeze(-1) if values.shape == rows else values
    if columns.shape[:-1] != rows or columns.numel() == 0:
        shape = ", ".join(map(str, rows))
        raise ValueError(
            f"{name} must hold one value for each of train_X's {rows[-1]} rows, or a column of "
            f"them for each of m outcomes: shape {tuple(rows)} or ({shape}, m), got shape "
            f"{tuple(values.shape)}."
        )
    return columns


def query_points(
    X: Any,
    dim: int,
    columns: Columns,
    name: str,
    code: Coder,
    may_lack_some: bool = False,
    allows_gaps: bool = False,
) -> Tensor:
    """Test points, ``... x m x d``. A frame's columns are matched to the training frame's.

    Args:
        may_lack_some: Whether the last columns may be left for an input transform to append.
    """
    if _is_records(X):
        X = _from_records(X, columns, name)
    if columns is not None and hasattr(X, "iloc") and X.ndim == 1:
        # With a single input, a series is a column unless its labels show that it is a row.
        is_row = dim > 1 or (isinstance(columns[0], str) and columns[0] in list(X.index))
        X = X.to_frame().T if is_row else X
    if columns is not None and (frame := as_frame(X, name)) is not None:
        while may_lack_some and len(columns) > 1 and columns[-1] not in frame.columns:
            columns = columns[:-1]
        X = _selected(frame, columns, name)
    columns = column_names(X, name)
    X = as_tensor(code(X, name), name)
    if X.dim() < 2 and (dim == 1 or X.numel() in (0, dim)):
        X = X.reshape(-1, dim)
    if X.dim() < 2 or X.shape[-1] > dim or (X.shape[-1] < dim and not may_lack_some):
        raise ValueError(
            f"{name} must have {dim} column{'s' * (dim > 1)}, like train_X, and a row for each "
            f"point, got shape {tuple(X.shape)}."
        )
    _check_cells(X, columns, name, allows_gaps)
    return X


def response_columns(values: Any, name: str, rows: int, m: int) -> Tensor:
    """New responses or their variances, ``... x rows x m``."""
    values = as_tensor(values, name)
    values = values.reshape(-1, m) if values.dim() < 2 and m in (1, values.numel()) else values
    if values.shape[-2:] != (rows, m):
        raise ValueError(f"{name} must end in shape ({rows}, {m}), got {tuple(values.shape)}.")
    return values


def noise_column(noise: Any, shape: torch.Size) -> Tensor:
    noise = as_tensor(noise, "observation_noise")
    check_variance(noise, "observation_noise")
    column = noise if noise.dim() > 1 and noise.shape[-1] == 1 else noise.unsqueeze(-1)
    try:
        return column.expand(*shape, 1)
    except RuntimeError:
        raise ValueError(
            f"observation_noise must be a bool, or variances that broadcast to {(*shape, 1)}, got "
            f"shape {tuple(noise.shape)}."
        ) from None
