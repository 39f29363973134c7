"""Responses as they were recorded: within bounds, beyond limits, and as text such as "<0.5"."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .checks import refuse_rows
from .columns import Column, Columns, as_frame, columns_of, is_all_numbers, whole_table
from .points import Array
from .tables import as_tensor, by_name, response_columns

_READING = re.compile(r"\s*(<=?|≤|>=?|≥)?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
# What to say of text that is no reading, by the first pattern that it has.
_ADVICE = [
    (
        r"\d,\d",
        "A comma may mark decimals or thousands. Write a point for one, and drop the other.",
    ),
    (r"\d\s*[^\d\s.]+\s*$", "Drop its unit or percent sign, and give all the rows the same unit."),
    (
        r"(?i)^\s*(nan|n/?a|none|null|-*)\s*$",
        'That is text. For no reading, put None or float("nan") there, and pass a nan_policy.',
    ),
    (
        "",
        'Write a number; or a limit, such as "<0.5" for a reading below the limit of detection; '
        "or None, with a nan_policy, if there is no reading.",
    ),
]


class Bounds(NamedTuple):
    """The least and the greatest value that an outcome can have."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of_outcomes(cls, given: Any, names: Columns, count: int) -> tuple[Self, ...]:
        """From ``outcome_bounds``: one pair for all, a list of pairs, or pairs by name."""
        if isinstance(given, Mapping):
            keys = list(names or range(count))
            if unknown := [key for key in given if key not in keys]:
                raise ValueError(f"outcome_bounds names {unknown[0]!r}. The outcomes are {keys}.")
            given = [given.get(key) or (None, None) for key in keys]
        given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
        if not isinstance(given, list | tuple) or not any(map(np.ndim, given)):
            return (cls.checked(given),) * count
        if len(given) != count:
            raise ValueError(
                f"outcome_bounds has {len(given)} pairs, and train_Y has {count} outcomes. Give "
                "one pair for all, or one for each."
            )
        return tuple(cls() if pair is None else cls.checked(pair) for pair in given)

    @classmethod
    def checked(cls, pair: Any, name: str = "outcome_bounds") -> Self:
        ends = list(pair) if np.ndim(pair) == 1 else []
        ends = [end.item() if isinstance(end, Tensor) else end for end in ends]
        if len(ends) != 2 or any(not isinstance(e, Real | None) or e is True for e in ends):
            raise TypeError(
                f"{name} takes pairs of numbers or None, such as (0, 100), got {pair!r}."
            )
        bounds = cls(*(d if e is None else float(e) for e, d in zip(ends, cls(), strict=True)))
        if not bounds.low < bounds.high:
            raise ValueError(f"{name} must have its lower end first, got {pair!r}.")
        return bounds

    def __bool__(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        return f" within ({self.low:.7g}, {self.high:.7g})" * bool(self)

    def sides(self, y: Tensor, rounding: float = 0.0) -> Tensor:
        """−1 at the lower bound, 1 at the upper, and else 0. Single precision may round a bound."""
        at_low, at_high = (
            (
                ((y - end).abs() <= 1e-15 * abs(end) + rounding)
                | (y == torch.tensor(end).float().item())
            )
            & math.isfinite(end)
            for end in self
        )
        return at_high.to(y) - at_low.to(y)

    def censoring(self, Y: Tensor, given: Tensor | None) -> Tensor | None:
        """With each exact reading at a bound as censored there. None if no reading is censored."""
        if self:
            sides = self.sides(Y, 1e-14 * Y.nan_to_num().abs().max().item())
            given = sides if given is None else given.where(given != 0, sides)
        return given if given is not None and given.any() else None

    def check(self, Y: Tensor, name: str) -> None:
        if self:
            at_a_bound = self.censoring(Y, None)
            is_outside = (self.low > Y) | (self.high < Y)
            refuse_rows(
                is_outside if at_a_bound is None else is_outside & (at_a_bound == 0),
                name,
                "out-of-bounds value",
                f"outcome_bounds is ({self.low:g}, {self.high:g}): correct the data, or widen it.",
            )


def read_responses(values: Any, name: str) -> tuple[Any, Tensor | None]:
    """With a number for each piece of text; and, if there is any text, each value's censoring."""
    frame = as_frame(values, name)
    if isinstance(values, Tensor) or (frame is not None and is_all_numbers(frame)):
        return values, None
    columns = [whole_table(values, name)] if frame is None else columns_of(values, name)[0]
    if not any(column.has(str) for column in columns):
        return values, None
    numbers, signs = np.stack(list(map(_parsed, columns)), -1)
    if frame is None:
        numbers, signs = numbers[..., 0], signs[..., 0]
    return numbers, torch.tensor(signs)


def boolean_outcomes(values: Any) -> tuple[int, ...]:
    """The positions of the outcomes that are booleans, even if all of them are alike."""
    if (frame := as_frame(values, "train_Y")) is not None:
        return tuple(j for j, dtype in enumerate(frame.schema.values()) if dtype == nw.Boolean)
    first = values[:1] if isinstance(values, Tensor) else np.asarray(values)[:1]
    is_boolean = first.dtype in (bool, torch.bool)
    return tuple(range(first.shape[-1] if first.ndim > 1 else 1)) * is_boolean


def _parsed(column: Column) -> Array:
    """Its numbers, then their signs: ``2 x ...``."""
    values, signs = column.values.astype(object), np.zeros(column.values.shape)
    for place, value in np.ndenumerate(values):
        if not isinstance(value, str):
            continue
        if (match := _READING.fullmatch(value.replace("−", "-"))) is None:
            row = place[max(len(place) - 2, 0)] if place else 0
            advice = next(text for pattern, text in _ADVICE if re.search(pattern, value))
            raise ValueError(f"{column.title} has {value!r} in row {row}. {advice}")
        values[place] = float(match[2])
        signs[place] = 0 if match[1] is None else -1 if match[1][0] in "<≤" else 1
    return np.stack([Column(column.title, values).numbers(), signs])


def read_censoring(given: Any, typed: Tensor | None, Y: Tensor, names: Columns) -> Tensor | None:
    """−1, 0 or 1 for each of the responses Y, from ``censoring`` and from what their text says."""
    signs = torch.zeros_like(Y) if typed is None else typed.to(Y).view_as(Y)
    if given is not None:
        given = by_name(given, names, "censoring")
        if np.asarray(given.cpu() if isinstance(given, Tensor) else given).dtype.kind in "bU":
            raise TypeError(
                "censoring must hold −1 where the truth is below the value, 1 where it is above, "
                "and else 0. Booleans and text are not taken: write, say, -1 * is_below_limit."
            )
        given = as_tensor(given, "censoring").to(Y)
        if given.shape not in (Y.shape, Y.squeeze(-1).shape, Y.squeeze().shape):
            raise ValueError(
                f"censoring must have the responses' shape, {tuple(Y.shape)}, got "
                f"{tuple(given.shape)}."
            )
        given = given.reshape(Y.shape).where(~Y.isnan(), 0)
        advice = "Write −1 where the truth is below the value, 1 where it is above, and else 0."
        refuse_rows(~torch.isin(given, Y.new_tensor([-1, 0, 1])), "censoring", "odd value", advice)
        advice = "The responses' text says the opposite."
        refuse_rows(given * signs < 0, "censoring", "contradicted sign", advice)
        signs = given.where(given != 0, signs)
    return signs if signs.any() else None


def new_responses(
    Y: Any, censoring: Any, names: Columns, rows: int, count: int
) -> tuple[Tensor, Tensor | None]:
    """Further responses, ``... x rows x count``, which may be text; and their censoring."""
    Y, typed = read_responses(by_name(Y, names, "Y"), "Y")
    Y = response_columns(Y, "Y", rows, count)
    return Y, read_censoring(censoring, typed, Y, names)
