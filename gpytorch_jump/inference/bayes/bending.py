"""Chooses a logarithmic scale for each input that spans decades, where the responses agree."""

from dataclasses import replace

import numpy as np
import torch

from ... import priors
from ...data.arrays import Array, snap, to_numpy
from ...data.points import Points
from ...data.units import Units, bent
from ...gp.exact import Solver

_ROWS = 160
# An input is a candidate if half of its values lie in this share of its range, at either end.
_CROWDED = 0.2


def choose_bends(points: Points, units: Units, solver: Solver) -> Array:
    """For `Units.x_bend`."""
    points = points[np.linspace(0, len(points) - 1, min(len(points), _ROWS)).round().astype(int)]
    medians = np.array([np.median(np.unique(column)) for column in snap(points.X).T])
    crowded = np.minimum(medians, 1 - medians).clip(1e-9)
    candidates = _candidates(medians, crowded, units)
    columns = np.flatnonzero((crowded < _CROWDED) & (np.ptp(points.X, axis=0) > 0.5))
    bends = np.zeros(len(medians))
    if len(points) < 6 or not len(columns):
        return bends

    def evidence(bends: Array) -> float:
        X = bent(torch.from_numpy(points.X), torch.from_numpy(bends)).numpy()
        return solver.fit(
            replace(points, X=X)
        ).log_evidence + priors.LOG_SCALE_LOG_ODDS * np.count_nonzero(bends)

    # One input that is left on the wrong scale can hide the gain from another. So start from all.
    bends[columns] = candidates[columns]
    best = evidence(bends)
    for column in columns:
        trial = np.where(np.arange(len(bends)) == column, 0.0, bends)
        if (score := evidence(trial)) > best:
            bends, best = trial, score
    is_plain_better = np.count_nonzero(bends) > 1 and evidence(0 * bends) > best
    return 0 * bends if is_plain_better else bends


def _candidates(medians: Array, crowded: Array, units: Units) -> Array:
    """The logarithm itself, if that evens the values out; else what centres their median."""
    low, span = to_numpy(units.x_low), to_numpy(units.x_scale)
    from_zero = np.where(medians < 0.5, low, -low - span)
    logarithmic = span / np.maximum(from_zero, 1e-18 * span)
    median = np.log1p(logarithmic * crowded) / np.log1p(logarithmic)
    evens_out = (from_zero > 0) & (np.abs(median - 0.5) < _CROWDED)
    return np.sign(0.5 - medians) * np.where(evens_out, logarithmic, (1 - 2 * crowded) / crowded**2)
