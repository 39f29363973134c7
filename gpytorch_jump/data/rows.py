"""Rows of data as tensors, and what a NaN among their responses means."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor

from .checks import check_choice, check_responses


@dataclass(frozen=True, eq=False)
class Rows:
    """Inputs, ``... x n x d``, with their responses; every other field is ``... x n x m``.

    Attributes:
        X, Y: NaN marks an input that was not recorded, or a run that gave no response.
        Yvar: The known variances of the noise.
        censoring: −1 where the truth is below the response, 1 where it is above, and else 0.
        excess: A variance that a row has beside its side's noise, as for a gap in its inputs.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None
    censoring: Tensor | None = None
    excess: Tensor | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.X, self.Y, self.Yvar, self.censoring, self.excess))

    def __getitem__(self, index: Tensor | slice) -> Self:
        """These entries of the first dimension: rows, or else batches."""
        return self.map(lambda part: part[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        parts: list[Any] = [part if part is None else change(part) for part in self]
        return type(self)(*parts)

    @property
    def y(self) -> Tensor:
        """The responses of the only outcome, ``... x n``."""
        return self.Y[..., 0]

    @property
    def successes(self) -> Self:
        """The rows of one outcome that have a response.

        If there is none, one row of ones gives the transforms, the units and the modules their
        shapes. Nothing is ever predicted from it.
        """
        works = ~self.y.isnan()
        if not works.any():
            one = torch.ones_like(self.Y[:1])
            return type(self)(self.X[:1], one, None if self.Yvar is None else one)
        return self if works.all() else self[works]

    def joined(self, new: Self) -> Self:
        """These rows and then the new ones. Batch dimensions broadcast."""
        if (self.Yvar is None) != (new.Yvar is None):
            raise ValueError("Pass noise for every batch of fantasies, or for none.")
        both = (
            None if a is b is None else append(_or_zeros(a, self.Y), _or_zeros(b, new.Y))
            for a, b in zip(self, new, strict=True)
        )
        return type(self)(*both)  # type: ignore[arg-type]


def append(old: Tensor, new: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
    """Join ``... x n x k`` tensors along n, broadcasting their batch dimensions with ``batch``."""
    batch = torch.broadcast_shapes(batch, old.shape[:-2], new.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (old, new)], -2)


def roughly_filled(X: Tensor, like: Tensor | None = None) -> Tensor:
    """With the median of each column of ``like``, or else its own, in that column's gaps."""
    if not (is_gap := X.isnan()).any():
        return X
    middle = (X if like is None else like).detach().nanmedian(-2, keepdim=True).values
    if middle.isnan().any():
        column = int(middle.isnan().nonzero()[0, -1])
        raise ValueError(f"Column {column} of train_X has no value in any row. Drop that column.")
    return X.where(~is_gap, middle.to(X))


def _or_zeros(part: Tensor | None, Y: Tensor) -> Tensor:
    return torch.zeros_like(Y) if part is None else part


DEFAULT_RISK = 0.15


@dataclass(frozen=True)
class NanPolicy:
    """What a NaN response means: ``name`` is "raise", "omit" or "failure".

    The other options belong to the last.
    """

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
    def risk_exponent(self) -> float:
        """k, such that a run's worth, P(success)^k, is halved at the acceptable risk."""
        return math.log(0.5) / math.log1p(-self.acceptable_risk)

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        if self.name != "failure":
            return ""
        return f" with failures (risk={self.acceptable_risk}, value={self.failure_value})"

    def measured(self, rows: Rows, is_labelled: Tensor, name: str) -> Rows:
        """Less the rows that have only a label, unless NaN has a meaning of its own."""
        if self.allows_nan:
            return rows
        kept = ~(is_labelled & rows.Y.isnan().all(-1))
        check_responses(rows.Y.where(kept[:, None], 0), name, allows_nan=False)
        return rows[kept]

    def kept(self, rows: Rows) -> Rows:
        """The rows that a model stores."""
        if self.name != "omit":
            return rows
        if rows.Y.isnan().all():
            raise ValueError(
                'train_Y is NaN in every row, so nan_policy="omit" leaves no data. If these runs '
                'failed, pass nan_policy="failure".'
            )
        return rows.successes


def _number(value: Any, name: str) -> float:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)
