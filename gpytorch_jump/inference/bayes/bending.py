"""Chooses a logarithmic scale for each input that spans decades, where the responses agree."""

from dataclasses import replace

import numpy as np
import torch

from ...data.arrays import Array, snap
from ...data.points import Points
from ...data.units import bent
from .solvers.side import Solver

_ROWS = 160
# An input is a candidate if half of its values lie in this share of its range, at either end.
_CROWDED = 0.2
# The prior log odds against a bend.
_COST = 2.0


def choose_bends(points: Points, solver: Solver) -> Array:
    """For `Units.x_bend`. A candidate is the bend that takes its input's median to the middle."""
    points = points[np.linspace(0, len(points) - 1, min(len(points), _ROWS)).round().astype(int)]
    medians = np.array([np.median(np.unique(column)) for column in snap(points.X).T])
    crowded = np.minimum(medians, 1 - medians).clip(1e-9)
    candidates = np.sign(0.5 - medians) * (1 - 2 * crowded) / crowded**2
    columns = np.flatnonzero((crowded < _CROWDED) & (np.ptp(points.X, axis=0) > 0.5))
    bends = np.zeros(len(medians))
    if len(points) < 6 or not len(columns):
        return bends

    def evidence(bends: Array) -> float:
        X = bent(torch.from_numpy(points.X), torch.from_numpy(bends)).numpy()
        return solver.fit(replace(points, X=X)).log_evidence - _COST * np.count_nonzero(bends)

    # One input that is left on the wrong scale can hide the gain from another. So start from all.
    bends[columns] = candidates[columns]
    best = evidence(bends)
    for column in columns:
        trial = np.where(np.arange(len(bends)) == column, 0.0, bends)
        if (score := evidence(trial)) > best:
            bends, best = trial, score
    is_plain_better = np.count_nonzero(bends) > 1 and evidence(0 * bends) > best
    return 0 * bends if is_plain_better else bends
