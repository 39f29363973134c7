"""Inputs that were not recorded or that wobble, and the values that they could have."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..budgets import SAMPLE_ROWS, SCENARIOS
from .columns import Columns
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
    # An unscrambled net, moved to the middles of its cells, has exact strata in each input.
    uniform = torch.quasirandom.SobolEngine(max(len(moving), 1)).draw(count).to(deviations)
    errors = deviations.new_zeros(count, len(deviations))
    errors[:, moving] = torch.special.ndtri(uniform[:, : len(moving)] + 0.5 / count)
    return X.repeat_interleave(count // X.shape[1], 1) + errors * deviations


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

    def completions(self, X: Tensor) -> Tensor:
        """``m x SCENARIOS x d`` equally likely points for each of ``m x d`` that have gaps."""
        known = to_numpy(X.double())
        values, steps = np.repeat(known[:, None], SCENARIOS, 1), np.arange(SCENARIOS)
        for column in np.flatnonzero(np.isnan(known).any(0)).tolist():
            pool, bandwidth = self._pool(column)
            rows = np.flatnonzero(np.isnan(known[:, column]))
            ends = _weights(self._distances(known[rows], pool, column), bandwidth).cumsum(1)
            # A lattice, so that each column is stratified, and no two move in step.
            levels = (steps * (6 * column + 1) % SCENARIOS + 0.5) / SCENARIOS
            values[rows, :, column] = pool[[np.searchsorted(e, levels) for e in ends], column]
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


def _weights(distances: Array, bandwidth: float) -> Array:
    weights = np.exp((distances.min(1, keepdims=True) - distances) / bandwidth)
    return weights / weights.sum(1, keepdims=True)
