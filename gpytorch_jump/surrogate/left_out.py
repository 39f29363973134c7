"""Each training row, as the other rows predict it."""

from dataclasses import replace

from torch import Tensor

from ..inference.workers import marginal_mixtures
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import Prediction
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
