"""Training rows as an engine holds them: sorted arrays, with equal inputs merged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from .. import priors
from ..budgets import FEW_ROWS, SAMPLE_ROWS, SCENARIOS
from .rows import Rows

Array = np.ndarray
# A group's scatter counts as this many observations of the noise at most. Real noise is not
# Gaussian enough for thousands of rows to fix it, or to earn a boundary by a change in it alone.
_MOST_FREEDOM = 3.0


def to_numpy(tensor: Tensor) -> Array:
    try:
        return tensor.detach().cpu().numpy()
    except RuntimeError:
        # Under torch.func, the result of every operation is a wrapper with no memory of its own.
        with torch._C._DisableFuncTorch():
            return tensor.detach().cpu().numpy()


@contextmanager
def outside_transforms() -> Iterator[None]:
    """For tensors that are kept: a later call may be in any mode, and under any ``torch.func``."""
    with torch.inference_mode(False), temporarily_clear_interpreter_stack():
        yield


def in_backend(values: Array, xp: Any) -> Any:
    """The same memory as an array or a tensor, for formulas that serve both NumPy and torch."""
    return values if xp is np else torch.from_numpy(values)


def positive(values: Any) -> Any:
    """``relu``, for an array or a tensor."""
    return values.relu() if isinstance(values, Tensor) else np.maximum(values, 0)


def snap(X: Array) -> Array:
    """Round unit-scaled inputs, so that ties on a grid fall the same way in any units."""
    return np.round(X * 2.0**32) / 2.0**32


def association(columns: Array, y: Array) -> Array:
    """The covariance of ``d x n`` columns with the responses, to order them by the data alone.

    The responses are first squashed, so that a huge one cannot hide the others.
    """
    excess = y - np.median(y)
    squashed = np.tanh(excess / (np.quantile(np.abs(excess), 0.75) or 1.0))
    return (columns @ (squashed - squashed.mean()) / len(y)).round(7)


def _canonical(columns: Array, y: Array) -> Array:
    """The columns, each rising with the responses, and the most strongly first."""
    covariance = association(columns, y)
    order = np.argsort(-np.abs(covariance), kind="stable")
    return columns[order] * np.where(covariance[order] < 0, -1, 1)[:, None]


def with_exact_ties(y: Tensor) -> Tensor:
    """Responses that only a rounding error has left apart, as after a change of units, made equal.

    Such an error is a tiny share of the range, less its extremes, which may be penalties. The range
    counts as 1 at most: ordinary values also seem to coincide beside those of runs that diverged.
    """
    values, places = y.unique(return_inverse=True)
    if len(values) < 6:
        return y
    tolerance = 1e-5 / len(y) * (values[-3] - values[2]).clamp_max(1) + 1e-14 * values[1:].abs()
    if (is_apart := values.diff() > tolerance).all():
        return y
    # Each run of near values takes its median.
    run = torch.cat([is_apart.new_zeros(1), is_apart]).cumsum(0)[places]
    sizes = torch.bincount(run)
    return y.sort().values[sizes.cumsum(0) - sizes // 2 - 1][run]


@dataclass(frozen=True)
class Points:
    """n points in the engine's units, each of which stands for one row or for several.

    Attributes:
        X, y: The inputs, ``n x d``, and the mean response at each.
        count: How many rows each stands for.
        scatter, freedom: Those rows' sum of squares about their mean, and its degrees of freedom.
        noise: The known variance of each mean, or None.
        ids: Each one's place among the user's rows; once `merged`, among the distinct inputs.
            It is −1 for a group of several inputs.
        step: The unit in which the responses are rounded or counted; 0 if no two are equal.
        censoring: −1 or 1 where y is a limit that the truth is below or above; None if nowhere.
        excess: A further variance of each mean; None if none has any.
    """

    X: Array
    y: Array
    count: Array
    scatter: Array
    freedom: Array
    noise: Array | None
    ids: Array
    step: float = 0.0
    censoring: Array | None = None
    excess: Array | None = None

    @classmethod
    def sorted(cls, rows: Rows, is_canonical: bool = False) -> Self:
        """A point for each row, in an order that does not depend on the order of the rows.

        Args:
            is_canonical: Whether it must not depend on the order of columns and levels either.
        """
        X, y = to_numpy(rows.X), to_numpy(rows.y)
        optional = [part if part is None else to_numpy(part)[:, 0] for part in [*rows][2:]]
        keys = _canonical(snap(X).T, y) if is_canonical else snap(X).T
        ties = [optional[0], y, optional[2], optional[1]]
        # The first input settles most of the order, in a fraction of the time that all would take.
        order = np.argsort(keys[0])
        repeats, is_tied = np.diff(keys[0][order]) == 0, np.zeros(len(order), bool)
        is_tied[1:] |= repeats
        is_tied[:-1] |= repeats
        tied = np.sort(order[is_tied])
        others = [*(key for key in ties if key is not None), *keys[::-1]]
        order[is_tied] = tied[np.lexsort([key[tied] for key in others])]
        noise, censoring, excess = (None if part is None else part[order] for part in optional)
        ones, zeros = (np.broadcast_to(value, len(y)) for value in (1.0, 0.0))
        return cls(X[order], y[order], ones, zeros, zeros, noise, order, 0.0, censoring, excess)

    @cached_property
    def position(self) -> Array:
        """Of `sorted` points: where each of the user's rows went."""
        return np.argsort(self.ids)

    def merged(self) -> tuple[Self, Array]:
        """`sorted` points with equal inputs as one, and each one's place among those.

        So a much-repeated input cannot fill a neighbourhood.
        """
        is_first = np.r_[True, np.diff(snap(self.X), axis=0).any(1)]
        if len(self) <= SAMPLE_ROWS and self.is_two_valued:
            # A classifier needs each trial, and not their mean.
            is_first[:] = True
        step, counts = _rounding(self, is_first)
        place = np.cumsum(is_first := _by_kind(self, is_first)) - 1
        counts[is_first] = 1
        count = np.bincount(place, counts)
        weight = counts if self.noise is None else counts / (self.noise + 1e-30)
        # Measured from the first response, so that equal responses merge to exactly their value.
        excess = self.y - self.y[is_first][place]
        shift, total = _averages(place, excess, weight)
        scatter = np.bincount(place, counts * (excess - shift[place]) ** 2)
        noise = None if self.noise is None else 1 / total
        X, y, ids = self.X[is_first], self.y[is_first] + shift, np.arange(len(count))
        points = type(self)(X, y, count, scatter, count - 1, noise, ids, step * (noise is None))
        return points._with_kinds(self, place, counts), place

    def _with_kinds(self, rows: Self, place: Array, counts: Array) -> Self:
        """With the censoring and the excess of the rows, ``counts`` of which went to each place.

        The scatter of such rows is no measure of the side's noise.
        """
        if rows.censoring is None and rows.excess is None:
            return self
        censoring, excess = np.zeros((2, len(self)))
        if rows.censoring is not None:
            censoring[place] = rows.censoring
        if rows.excess is not None:
            excess = np.bincount(place, counts**2 * rows.excess) / self.count**2
        shows = (censoring == 0) & (excess == 0)
        repeats: dict[str, Any] = {"scatter": self.scatter * shows, "freedom": self.freedom * shows}
        return replace(self, censoring=_if_any(censoring), excess=_if_any(excess), **repeats)

    @property
    def is_two_valued(self) -> bool:
        """Whether it holds single readings of just two values, as passes and failures are."""
        y, low, high = self.y, self.y.min(), self.y.max()
        is_two = low < high and len(y) > FEW_ROWS and ((y == low) | (y == high)).all()
        return bool(is_two and self.is_exact.all() and not self.scatter.any())

    @property
    def is_exact(self) -> Array:
        return np.ones(len(self), bool) if self.censoring is None else self.censoring == 0

    @property
    def is_all_censored(self) -> bool:
        return self.censoring is not None and bool(self.censoring.all())

    @property
    def beyond(self) -> int:
        """−1 if every response is below a limit, 1 if every one is above, and else 0."""
        return 0 if self.censoring is None else int(self.censoring.mean())

    @property
    def filled(self) -> Array:
        """The responses, with a typical one for each limit that allows it."""
        if (sign := self.censoring) is None:
            return self.y
        tightest = self.y[sign > 0].max() if (sign > 0).any() else self.y.min()
        typical = tightest if self.is_all_censored else np.median(self.y[sign == 0])
        return np.where(sign * (typical - self.y) > 0, typical, self.y)

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def center_and_width(self) -> tuple[float, float]:
        """The responses' median, and the deviation from it, which is 1 for a standard normal."""
        center = float(np.median(self.y))
        return center, math.sqrt(math.pi / 2) * float(np.abs(self.y - center).mean()) + 1e-300

    def __getitem__(self, rows: Array | slice) -> Self:
        noise = None if self.noise is None else self.noise[rows]
        own = (part[rows] for part in (self.X, self.y, self.count, self.scatter, self.freedom))
        kinds = (p if p is None else _if_any(p[rows]) for p in (self.censoring, self.excess))
        return type(self)(*own, noise, self.ids[rows], self.step, *kinds)  # type: ignore[call-arg, arg-type]

    def grouped(self, group: Array, residual: Array) -> Self:
        """A point for each group, at its mean input, whose response is its mean residual.

        A group's points must have one kind of censoring.
        """
        weight = self.count if self.noise is None else 1 / self.noise
        y, total = _averages(group, residual, weight)
        X = np.stack([_averages(group, column, weight)[0] for column in self.X.T], 1)
        size, count = np.bincount(group), np.bincount(group, self.count)
        scatter = np.bincount(group, self.scatter + self.count * (residual - y[group]) ** 2)
        freedom = (count - 1).clip(0, _MOST_FREEDOM)
        kept = scatter * freedom / np.maximum(count - 1, 1)
        ids = np.where(size == 1, np.bincount(group, self.ids).astype(int), -1)
        noise = None if self.noise is None else 1 / total
        groups = type(self)(X, y, count, kept, freedom, noise, ids, self.step)
        return groups._with_kinds(self, group, self.count)

    def joined(self, *others: Self) -> Self:
        names = ["X", "y", "count", "scatter", "freedom", "ids"]
        columns: dict[str, Any] = {}
        for name in [*names, "noise", "censoring", "excess"] if others else ():
            parts = [(getattr(each, name), len(each)) for each in (self, *others)]
            if any(part is not None for part, _ in parts):
                columns[name] = np.concatenate([np.zeros(n) if p is None else p for p, n in parts])
        return replace(self, **columns)

    def places_of(self, ids: Array) -> Array:
        """Where each of these distinct inputs is among the points, or −1."""
        order = np.argsort(self.ids)
        place = order[np.searchsorted(self.ids, ids, sorter=order).clip(max=len(order) - 1)]
        return np.where((self.ids[place] == ids) & (ids >= 0), place, -1)


def _rounding(data: Points, is_first: Array) -> tuple[float, Array]:
    """The unit in which responses are rounded, or 0; and 1 for each row, or 0 for a pasted copy.

    An exact repeat of a row is a true replicate only if rounding could make the two agree.
    That chance is about step / (step + 2 · the usual difference between neighbouring rows).
    """
    if data.censoring is not None:
        counts, is_exact, step = np.ones(len(data.y)), data.censoring == 0, 0.0
        if is_exact.any():
            exact = replace(data, y=data.y[is_exact], censoring=None)
            starts = np.diff(np.cumsum(is_first)[is_exact], prepend=0) > 0
            step, counts[is_exact] = _rounding(exact, starts)
        return step, counts
    changes = np.abs(np.diff(data.y))
    is_new = is_first | np.r_[True, changes != 0]
    gaps = np.diff(np.unique(data.y))
    has_ties, gaps = len(gaps) < is_new.sum() - 1, gaps[gaps > 1e-9]
    step = float(gaps.min()) if has_ties and len(gaps) else 0.0
    if not step or is_new.all():
        return step, 1.0 * is_new
    # Replicates that differ are the nearest of neighbours.
    repeats = changes[is_new[1:] & ~is_first[1:]]
    usual = np.median(repeats if len(repeats) else changes[is_new[1:]])
    return step, 1.0 * (is_new | (step / (step + 2 * usual) > priors.PASTED_ROW_RATE))


def _by_kind(data: Points, is_first: Array) -> Array:
    """Which rows begin a point. At one input, rows of another limit or excess are another point.

    So that no input can fill a neighbourhood, neighbouring values beyond `SCENARIOS` are merged.
    """
    if data.censoring is None and data.excess is None:
        return is_first
    sign, excess = (0 * data.y if part is None else part for part in (data.censoring, data.excess))
    is_first = is_first | (np.diff([sign, excess > 0], prepend=0) != 0).any(0)
    differs = is_first | (np.diff([sign * data.y, excess], prepend=0) != 0).any(0)
    run, rank = np.cumsum(is_first) - 1, np.cumsum(differs)
    bins = (rank - rank[is_first][run]) * SCENARIOS // np.bincount(run, differs)[run]
    return is_first | (np.diff(bins, prepend=0) != 0)


def _if_any(values: Array) -> Array | None:
    return values if values.any() else None


def _averages(group: Array, values: Array, weight: Array) -> tuple[Array, Array]:
    total = np.bincount(group, weight)
    return np.bincount(group, weight * values) / total, total
