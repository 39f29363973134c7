"""Refusals of bad values and options, which say what came and what to do."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_RESPONSE_ADVICE = {
    "NaN": 'If those runs failed, build the model with nan_policy="failure"; to leave them out, '
    'with nan_policy="omit".',
    "infinite value": 'Drop those rows, or mark failed runs by NaN and pass nan_policy="failure".',
}


def refuse_rows(bad: Tensor, name: str, what: str, advice: str) -> None:
    """Raise an error that names the rows in which ``bad`` is set, if there are any."""
    if not bad.any():
        return
    rows = bad.nonzero()[:, max(bad.dim() - 2, 0)].unique().tolist()
    shown = ", ".join(map(str, rows[:8])) + (", ..." if len(rows) > 8 else "")
    count = int(bad.sum())
    raise ValueError(
        f"{name} has {count} {what}{'s' * (count > 1)} (row{'s' * (len(rows) > 1)} {shown}). "
        + advice
    )


def check_finite(values: Tensor, name: str, nan_advice: str = "") -> None:
    if not values.isfinite().all():
        advice = "Drop those rows, or fill the values in."
        values = torch.atleast_1d(values)
        refuse_rows(values.isnan(), name, "NaN", advice + nan_advice)
        refuse_rows(values.isinf(), name, "infinite value", advice)


def check_responses(values: Tensor, name: str, allows_nan: bool) -> None:
    if not allows_nan:
        refuse_rows(values.isnan(), name, "NaN", _RESPONSE_ADVICE["NaN"])
    refuse_rows(values.isinf(), name, "infinite value", _RESPONSE_ADVICE["infinite value"])


def check_variance(values: Tensor, name: str) -> None:
    check_finite(values, name)
    advice = "Pass noise variances, which are 0 or more."
    refuse_rows(torch.atleast_1d(values) < 0, name, "negative value", advice)


def check_count(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer from {low} to {high}, got {value!r}.")
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low} to {high}, got {value}.")
    return int(value)


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
