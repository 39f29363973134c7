"""Leaves out each row; or whole groups of rows, and fits again without them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..budgets import SCENARIOS
from ..data.columns import Column, whole_table
from ..data.points import to_numpy
from ..data.tables import column_position
from ..inference.workers import marginal_mixtures
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import Prediction
from .joint_fit import JointFit
from .outcome_fit import OutcomeFit, pointwise


def leave_rows_out(fit: OutcomeFit, observation_noise: bool, n_jobs: int | None) -> Prediction:
    """Each training row, as the others predict it under the same hyperparameters."""
    failed = fit.rows.y.isnan()
    fit.require_unbatched("leave_one_out")
    if (count := int((~failed).sum())) < 2:
        got = "one" if count else "none"
        raise ValueError(
            f"leave_one_out needs at least two training rows with a response, got {got}."
        )
    if not isinstance(observation_noise, bool):
        raise TypeError(f"observation_noise must be a bool, got {observation_noise!r}.")
    engine = fit.fitted_engine("leave_one_out")
    points = fit.transforms.training_inputs(fit.X)
    singles = marginal_mixtures(engine, engine.data.position, n_jobs, fit.config.progress)
    mixture = pointwise(singles, engine.spec.units)
    if failed.any():
        # The surface never saw these rows, so they are left out already.
        unseen = fit.marginals(points[failed], n_jobs, fit.config.progress)
        mixture = Mixture.concatenate([mixture, unseen], failed.int().argsort(stable=True))
    if fit.alignment is not None:
        mixture = mixture.of_sources(fit.alignment.at(fit.X))
    counts = fit.level_counts
    if counts and (levels := counts.unplaced(fit.X, points, ~failed[:, None])):
        mixture = mixture.with_offsets(levels.codes, levels.spread)
    if (has_gap := fit.has_gap).any():
        mixture = _with_gaps_summed_out(fit, mixture, has_gap)
    known = fit.noise if observation_noise else None
    noise = observation_noise if known is None else known
    mixture, warp = fit.in_user_units(mixture, fit.transforms.preprocessed(fit.X), noise)
    chance = fit.feasibility.model.leave_one_out() if fit.feasibility else None
    if chance is not None and has_gap.any():
        # The model of failures placed each gap by the run's own outcome.
        others = fit.failure_probability(fit.uncertain_query(fit.rows.X))
        chance = None if others is None else others.where(has_gap, chance)
    return fit.prediction_of(mixture, warp, chance)


def _with_gaps_summed_out(fit: OutcomeFit, left_out: Mixture, has_gap: Tensor) -> Mixture:
    """A row with a gap was placed by its own response, so it is predicted at all its places.

    The GPs have seen it, and so each mean moves by as much as leaving it out does at that place.
    """
    gaps, placed = (
        fit.widened(fit.marginals(query.embedded), query)
        for query in map(fit.uncertain_query, (fit.rows.X[has_gap], fit.filled.X[has_gap]))
    )
    shift = left_out.take(has_gap).moments()[0] - placed.moments()[0]
    parts = [left_out.take(~has_gap), replace(gaps, means=gaps.means + shift[:, None])]
    return Mixture.concatenate(parts, has_gap.int().argsort(stable=True))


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
        refits = JointFit(joint.config, rest, labels).fitted().fits
        for own, refit, fit in zip(parts, refits, joint.fits, strict=True):
            added = noise if not noise or (known := fit.noise) is None else known[is_held]
            own.append(refit.predict(fit.rows.X[is_held], added, n_jobs))
    places = torch.cat([is_held.nonzero()[:, 0] for is_held in folds])
    return [_joined(own, places, fit) for own, fit in zip(parts, joint.fits, strict=True)]


def _joined(parts: list[Prediction], places: Tensor, fit: OutcomeFit) -> Prediction:
    mixture = Mixture.concatenate([part._sides for part in parts], places)
    chance = torch.cat([part.failure_probability for part in parts])[places.argsort()]
    return fit.prediction_of(mixture, parts[0]._warp, chance)
