"""Inputs that were not recorded or that wobble, and the values that they could have."""

import datetime as dt
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import zscore
from torch import Tensor

from ..budgets import NEGLIGIBLE, SAMPLE_ROWS, SCENARIOS
from .columns import Columns
from .levels import level_places
from .points import Array, to_numpy
from .schema import Schema
from .tables import as_tensor, column_position


def input_deviations(given: Any, X: Tensor, names: Columns, schema: Schema) -> Tensor:
    """``input_noise`` as a standard deviation for each of X's columns."""
    dim, levels = X.shape[-1], list(schema.labels)
    if names is not None and hasattr(given, "iloc") and given.ndim == 1:
        given = given.to_dict()
    if isinstance(given, Mapping):
        named = {column_position(key, names, dim, "input_noise"): v for key, v in given.items()}
        given = [named.get(column, 0.0) for column in range(dim)]
    if isinstance(given, list | tuple):
        given = [v.total_seconds() if isinstance(v, dt.timedelta) else v for v in given]
    deviations = as_tensor(given, "input_noise").to(X.device, torch.float64)
    if deviations.dim() == 0:
        deviations = deviations * deviations.new_tensor([i not in levels for i in range(dim)])
    if deviations.shape != (dim,) or not (deviations.isfinite() & (deviations >= 0)).all():
        raise ValueError(
            f"input_noise must hold a standard deviation of 0 or more for each of the {dim} "
            f"columns, got {deviations.tolist()}."
        )
    if deviations[levels].any():
        raise ValueError("input_noise must be 0 for a category, whose levels have no distances.")
    return deviations


def wobbled(X: Tensor, deviations: Tensor) -> Tensor:
    """Quasi-random normal errors, always the same, on ``m x K x d`` points: ``m x 128 x d``."""
    count, moving = 4 * SCENARIOS, deviations.nonzero()[:, 0]
    errors = deviations.new_zeros(count, len(deviations))
    errors[:, moving] = torch.special.ndtri(errors.new_tensor(_hypercube(count, len(moving)).T))
    return X.repeat_interleave(count // X.shape[1], 1) + errors * deviations


@cache
def _hypercube(count: int, dim: int) -> Array:
    """A fixed Latin hypercube, ``dim x count``. Each input is the least correlated of many tried.

    Squares count too, so that neither a sum nor a product of two inputs is biased.
    """
    rng, levels = np.random.default_rng(0), (np.arange(count) + 0.5) / count
    chosen = levels[None]
    while len(chosen) < dim:
        tried = rng.permuted(np.tile(levels, (512, 1)), axis=1)
        new, old = (zscore([each, (each - 0.5) ** 2], -1) for each in (tried, chosen[-count:]))
        overlap = np.abs(new[:, None] @ old.mT) * np.array([[2, 1], [1, 1]])[..., None, None]
        chosen = np.r_[chosen, tried[[overlap.max((0, 1, 3)).argmin()]]]
    return chosen[:dim]


class Donors:
    """Hot-deck imputation (Andridge and Little 2010): a gap takes the values of the other rows.

    A row's weight as a donor falls with its distance in the inputs that are known, as a Gaussian.
    The bandwidth of each column is the one that predicts that column best, and may be infinite.

    Args:
        X: The ``n x d`` training inputs, with NaN in their gaps.
        categorical: The columns whose values are levels.
    """

    def __init__(self, X: Tensor, categorical: list[int]) -> None:
        values = to_numpy(X.double())
        # The order of the user's rows must not choose the sample.
        self._X, self._categorical = values[np.lexsort(values.T)], categorical
        self._low, self._scale = np.nanmin(values, 0), np.nanstd(values, 0) + 1e-300
        self._pools: dict[int, tuple[Array, float]] = {}
        self._middle, self._conditions = X.nanmedian(0).values, list(_conditions(values))

    def is_unknown(self, X: Tensor) -> Tensor:
        """X's gaps, less the cells that do not apply, as another column shows."""
        return X.isnan() & ~self.is_idle(X)

    def is_idle(self, X: Tensor) -> Tensor:
        """Whether each of X's cells does not apply."""
        is_idle = torch.zeros_like(X, dtype=torch.bool)
        for column, parent, values in self._conditions:
            is_idle[..., column] |= level_places(X[..., parent], values) >= 0
        return is_idle

    def completions(self, X: Tensor) -> Tensor:
        """``m x SCENARIOS x d`` equally likely points for each of ``m x d`` that have gaps."""
        X = X.where(self.is_unknown(X) | ~X.isnan(), self._middle.to(X))
        known = to_numpy(X.double())
        values, order = np.repeat(known[:, None], SCENARIOS, 1), np.isnan(known).cumsum(1) - 1
        levels = _hypercube(SCENARIOS, order.max(initial=0) + 1)
        for column in np.flatnonzero(np.isnan(known).any(0)).tolist():
            pool, bandwidth = self._pool(column)
            rows = np.flatnonzero(np.isnan(known[:, column]))
            ends = _weights(self._distances(known[rows], pool, column), bandwidth).cumsum(1)
            places = list(map(np.searchsorted, ends, levels[order[rows, column]]))
            values[rows, :, column] = pool[places, column]
        return X.unsqueeze(1).where(~X.isnan().unsqueeze(1), X.new_tensor(values))

    def _pool(self, column: int) -> tuple[Array, float]:
        """The rows that have this input, sorted by it; and its bandwidth."""
        if column not in self._pools:
            pool = self._X[~np.isnan(self._X[:, column])]
            pool = pool[np.argsort(pool[:, column], kind="stable")]
            pool = pool[:: -(-len(pool) // (2 * SAMPLE_ROWS))]
            self._pools[column] = pool, self._bandwidth(pool, column)
        return self._pools[column]

    def _bandwidth(self, pool: Array, column: int) -> float:
        """By the leave-one-out energy score, which a narrower one must lower by a twentieth."""
        apart = np.abs(pool[:, column, None] - pool[:, column])
        apart = 1.0 * (apart > 0) if column in self._categorical else apart
        distances, best = self._distances(pool, pool, column), (np.inf, np.inf)
        np.fill_diagonal(distances, 1e100)
        for bandwidth in (1e50, 1.0, 0.3, 0.1, 0.03, 0.01):
            weights = _weights(distances, bandwidth)
            score = np.sum(weights * (apart - weights @ apart / 2))
            best = min(best, (score * (0.95 if bandwidth > 1 else 1), bandwidth))
        return best[1]

    def _distances(self, X: Array, pool: Array, without: int) -> Array:
        """The mean squared difference in the other inputs, in variances. A gap counts as usual."""
        places = [(each - self._low) / self._scale for each in (X, pool)]
        total, others = np.zeros((len(X), len(pool))), np.delete(np.arange(X.shape[1]), without)
        for column in others[:: -(-len(others) // SCENARIOS) or 1]:
            squared = cdist(*(each[:, [column]] for each in places), "sqeuclidean")
            squared = 3 * np.sign(squared) if column in self._categorical else squared
            total += np.nan_to_num(squared, nan=2.0)
        return total / np.clip(len(others), 1, SCENARIOS)


def _conditions(X: Array) -> Iterator[tuple[int, int, list[float]]]:
    """Each column that is empty whenever a parent of few values has one of some, with those.

    With k of n cells empty, the m rows of those values would all be so by C(k, m) / C(n, m).
    """
    is_gap = np.isnan(X)
    for parent, own in enumerate(X.T):
        values, place = np.unique(own[~is_gap[:, parent]], return_inverse=True)
        if not 1 < len(values) <= min(SCENARIOS, len(X) / 2):
            continue
        counts = np.bincount(place)
        for column in np.flatnonzero(is_gap.any(0)):
            is_empty = np.bincount(place, is_gap[~is_gap[:, parent], column]) == counts
            m, k = int(counts @ is_empty), int(is_gap[:, column].sum())
            surprise = np.log((len(X) - np.arange(m)) / (k - np.arange(m))).sum()
            choices = min(is_empty.sum() * np.log(len(values)), len(values) * np.log(2))
            if surprise - choices - np.log(X.shape[1]) > NEGLIGIBLE / 2:
                yield int(column), parent, values[is_empty].tolist()


def _weights(distances: Array, bandwidth: float) -> Array:
    weights = np.exp((distances.min(1, keepdims=True) - distances) / bandwidth)
    return weights / weights.sum(1, keepdims=True)
