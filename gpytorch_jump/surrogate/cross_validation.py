"""Leaves out whole groups of rows, and fits again without them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..budgets import SCENARIOS
from ..data.columns import Column, whole_table
from ..data.points import to_numpy
from ..data.tables import column_position
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import Prediction
from .joint_fit import JointFit
from .outcome_fit import OutcomeFit


def folds_of(groups: Any, data: OutcomeFit) -> list[Tensor]:
    """The rows of each fold. ``groups`` is a column of the inputs, or a label for each row."""
    data.require_unbatched("leave_one_out")
    if np.ndim(groups) == 0:
        position = column_position(groups, data.config.columns, data.X.shape[1], "groups")
        groups = to_numpy(data.rows.X[:, position])
    values = whole_table(groups, "groups").values
    if values.shape not in ((len(data.X),), (len(data.X), 1)):
        raise ValueError(
            f"groups must name a column, or hold a label for each of the model's {len(data.X)} "
            f"rows, got shape {values.shape}."
        )
    labels = Column("groups", values.ravel()).labels(allows_gaps=True)
    if None in labels or len(distinct := sorted(set(labels), key=str)) < 2:
        raise ValueError("groups must give every row a group, and have two of them at least.")
    fold_of = {label: place % (SCENARIOS // 2) for place, label in enumerate(distinct)}
    folds = torch.tensor([fold_of[label] for label in labels], device=data.X.device)
    return [folds == fold for fold in folds.unique()]


def leave_groups_out(
    joint: JointFit, folds: list[Tensor], noise: bool, n_jobs: int | None
) -> list[Prediction]:
    """For each of the fits: every fold's rows, as predicted after a fit to the other folds."""
    parts: list[list[Prediction]] = [[] for _ in joint.fits]
    for is_held in folds:
        if (labels := joint.labels) is not None:
            held = {tuple(x) for x in joint.fits[0].X[is_held].tolist()}
            kept = [i for i, x in enumerate(labels.X.tolist()) if tuple(x) not in held]
            labels = replace(labels, X=labels.X[kept], labels=tuple(labels.labels[i] for i in kept))
        rest = tuple(replace(fit, rows=fit.rows[~is_held], other_regions=()) for fit in joint.fits)
        refits = JointFit(joint.config, rest, labels).fitted().outcomes
        for own, refit, fit in zip(parts, refits, joint.fits, strict=True):
            added = noise if not noise or (known := fit.noise) is None else known[is_held]
            own.append(refit.predict(fit.rows.X[is_held], added, n_jobs))
    places = torch.cat([is_held.nonzero()[:, 0] for is_held in folds])
    return [_joined(own, places, fit) for own, fit in zip(parts, joint.fits, strict=True)]


def _joined(parts: list[Prediction], places: Tensor, fit: OutcomeFit) -> Prediction:
    mixture = Mixture.concatenate([part._sides for part in parts], places)
    chance = torch.cat([part.failure_probability for part in parts])[places.argsort()]
    return fit.prediction_of(mixture, parts[0]._warp, chance)
