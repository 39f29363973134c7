"""What a NaN response means, and how a model shows the failures that it may stand for."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from .checks import check_choice

Rows = tuple[Tensor, Tensor, Tensor | None]
DEFAULT_RISK = 0.15


@dataclass(frozen=True)
class NanPolicy:
    """``name`` is "raise", "omit" or "failure". The other options belong to the last."""

    name: str = "raise"
    acceptable_risk: float = DEFAULT_RISK
    failure_value: float | None = None

    @classmethod
    def checked(cls, name: str, acceptable_risk: Any = None, failure_value: Any = None) -> Self:
        check_choice(name, "nan_policy", ("raise", "omit", "failure"))
        if name != "failure" and not (acceptable_risk is None and failure_value is None):
            raise ValueError(
                'acceptable_risk and failure_value are options of nan_policy="failure", got '
                f"nan_policy={name!r}. Pass that policy, or leave them out."
            )
        risk = DEFAULT_RISK
        if acceptable_risk is not None:
            risk = _number(acceptable_risk, "acceptable_risk")
        if not 0 < risk < 1:
            raise ValueError(f"acceptable_risk must lie between 0 and 1, got {risk}.")
        value = None if failure_value is None else _number(failure_value, "failure_value")
        return cls(name, risk, value)

    @property
    def allows_nan(self) -> bool:
        return self.name != "raise"

    @property
    def caution(self) -> float:
        """The power of the chance of success that halves a run's worth at the acceptable risk."""
        return math.log(0.5) / math.log1p(-self.acceptable_risk)

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        if self.name != "failure":
            return ""
        return f" with failures (risk={self.acceptable_risk}, value={self.failure_value})"

    def kept(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Rows:
        """The rows that a model stores."""
        if self.name != "omit":
            return X, Y, Yvar
        if Y.isnan().all():
            raise ValueError(
                'train_Y is NaN in every row, so nan_policy="omit" leaves no data. If these runs '
                'failed, pass nan_policy="failure".'
            )
        return successes(X, Y, Yvar)


def successes(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Rows:
    """The rows that have a response.

    If there is none, one row of ones gives the transforms, the units and the parts their shapes.
    Nothing is ever predicted from it.
    """
    works = ~Y[:, 0].isnan()
    if works.all():
        return X, Y, Yvar
    if not works.any():
        one = torch.ones_like(Y[:1])
        return X[:1], one, None if Yvar is None else one
    return X[works], Y[works], None if Yvar is None else Yvar[works]


def _number(value: Any, name: str) -> float:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)
