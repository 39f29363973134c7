"""Cross-validation that leaves out whole groups of rows, and fits again without them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..budgets import SCENARIOS
from ..data.columns import Column, Columns, whole_table
from ..data.points import to_numpy
from ..data.tables import column_position
from ..data.training_data import TrainingData
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import JoinedPrediction, Prediction


def folds_of(groups: Any, data: TrainingData, names: Columns) -> list[Tensor]:
    """The rows of each fold. ``groups`` is a column of the inputs, or a label for each row."""
    if np.ndim(groups) == 0:
        position = column_position(groups, names, data.X.shape[1], "groups")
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
    model: Any, folds: list[Tensor], noise: bool, n_jobs: int | None
) -> Prediction:
    """Each fold's rows, as a copy of the model predicts them once it is fitted to the others."""
    parts: list[list[Prediction]] = [[] for _ in model._singles]
    for is_held in folds:
        rest = model._copy()
        for single in rest._singles:
            single._witnesses = ()
            single._store_data(single._data.rows.take(~is_held))
        if (labels := model._labels) is not None:
            held = {tuple(x) for x in model._singles[0]._X[is_held].tolist()}
            kept = [i for i, x in enumerate(labels.X.tolist()) if tuple(x) not in held]
            rest._labels = replace(
                labels, X=labels.X[kept], labels=tuple(labels.labels[i] for i in kept)
            )
        for own, single, whole in zip(parts, rest.fit()._singles, model._singles, strict=True):
            known = whole._data.noise if noise else None
            X, added = whole._data.rows.X[is_held], noise if known is None else known[is_held]
            own.append(single._predictor().predict(X, added, n_jobs))
    places = torch.cat([is_held.nonzero()[:, 0] for is_held in folds])
    each = [_joined(own, places, single) for own, single in zip(parts, model._singles, strict=True)]
    config = model._config
    return (
        JoinedPrediction(each, config.layout, config.outcome_names)
        if config.layout.shape
        else each[0]
    )


def _joined(parts: Sequence[Prediction], places: Tensor, model: Any) -> Prediction:
    mixture = Mixture.concatenate([part._sides for part in parts], places)
    chance = torch.cat([part.failure_probability for part in parts])[places.argsort()]
    return model._predictor().prediction_of(mixture, parts[0]._warp, chance)
