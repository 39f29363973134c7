"""The regions that a user has named for some of the rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .. import priors
from .checks import refuse_rows
from .columns import as_frame, columns_of, is_missing, listed, whole_table
from .points import Array

# Each pair of names in one region of the outcomes needs a boundary of its own.
_MOST_NAMES = 64


@dataclass(frozen=True)
class RegionLabels:
    """The rows that have a label, whether or not they have a response.

    Attributes:
        X: ``k x d``, in the user's units.
        labels: Each one's name or number.
    """

    X: Tensor
    labels: tuple[Hashable, ...]

    @classmethod
    def read(cls, values: Any, X: Tensor, name: str) -> tuple[Self, Tensor]:
        """From a label or a gap for each row of X. Also gives which of the rows have one."""
        if X.dim() != 2:
            raise NotImplementedError(f"{name} does not work with batches of data or fantasies.")
        if isinstance(values, str) or not hasattr(values, "__len__"):
            values = [values]
        is_frame = as_frame(values, name) is not None
        if is_frame and len(columns := columns_of(values, name)[0]) == 1:
            table = columns[0].values
        else:
            table = np.asarray(values) if is_frame else whole_table(values, name).values
        if table.shape not in ((len(X),), (len(X), 1)):
            raise ValueError(
                f"{name} must hold a label for each of the {len(X)} rows, with None or NaN where "
                f"it is unknown. Got shape {table.shape}."
            )
        labels = [_label(each, row, name) for row, each in enumerate(listed(table.ravel()))]
        is_known = torch.tensor([each is not None for each in labels], device=X.device)
        advice = "A label needs a whole point: fill those in, or write None for their labels."
        refuse_rows(X.isnan() & is_known[:, None], name, "labelled gap", advice)
        known = tuple(each for each in labels if each is not None)
        return cls(X[is_known].detach(), known).checked(name), is_known

    def checked(self, name: str) -> Self:
        if len(self.names) > _MOST_NAMES:
            raise ValueError(
                f"{name} has {len(self.names)} different labels, and may have {_MOST_NAMES}. It "
                "takes the names of regions, such as phases, and not measurements."
            )
        return self

    def joined(self, new: Self) -> Self:
        both = type(self)(torch.cat([self.X, new.X.to(self.X)]), self.labels + new.labels)
        return both.checked("regions")

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The distinct labels, sorted, with any numbers first."""
        keys: dict[Any, Any] = {
            k: (0, k) if isinstance(k, Real) else (1, str(k)) for k in self.labels
        }
        return tuple(sorted(keys, key=keys.__getitem__))

    @cached_property
    def codes(self) -> Array:
        """Each label's place among the names."""
        places = {name: place for place, name in enumerate(self.names)}
        return np.array([places[label] for label in self.labels], int)

    @cached_property
    def slip_chance(self) -> Array:
        """For each label, the chance that a row of another region would get it by mistake.

        A slip repeats a name that is in use, so a name that stands only once is no slip.
        """
        others = np.bincount(self.codes)[self.codes] - 1
        return priors.WRONG_LABEL_RATE * (others + 1e-3) / len(self.labels)


def _label(value: Any, row: int, name: str) -> Hashable:
    """None for a gap. A whole number is an int, as NaN makes floats of a column of them."""
    if is_missing(value):
        return None
    if not isinstance(value, Hashable) or (isinstance(value, str) and not value.strip()):
        raise ValueError(
            f"{name} has {value!r} in row {row}. A label is a name or a number; write None or NaN "
            "where it is unknown."
        )
    return int(value) if isinstance(value, float) and value.is_integer() else value
