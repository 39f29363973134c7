"""Pilot fits, and the rows with gaps that they turn into rows that an engine can take.

A pilot has the default modules and depends on the data alone, so nothing of it is saved.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..budgets import NEGLIGIBLE, SCENARIOS
from ..data.points import to_numpy
from ..data.rows import Rows
from ..data.scaling import Units
from ..data.sources import Alignment
from ..inference.bayes import BayesEngine
from ..inference.engine import Options
from ..inference.modules import ModelSpec, Modules
from ..inference.workers import marginal_mixtures
from ..posteriors.mixture import Mixture
from .outcome import Outcome


class Pilot:
    """The default model of some rows, whose inputs have an indicator for each level."""

    def __init__(self, rows: Rows, blocks: tuple[list[int], ...]) -> None:
        units = Units.from_data(rows.X, rows.y)
        modules = Modules().completed(rows.X, units, blocks).detached()
        data = BayesEngine.dataset(units.scale(rows))
        options = Options("bayes", None, "nearest", None)
        self.engine = BayesEngine.fit(
            data, options, ModelSpec(modules, units, False, None, blocks), iter
        )

    @property
    def noise(self) -> float:
        """The variance of a typical row's."""
        return self.engine.spec.units.y_scale.item() ** 2 * float(
            self.engine.empirical_prior["noise"]
        )

    def at(self, X: Tensor) -> Mixture:
        """The marginals at ``m x d`` points, in the rows' units."""
        units = self.engine.spec.units
        mixture = marginal_mixtures(self.engine, to_numpy(units.scale_inputs(X)), 1, False)
        mixture = mixture.map(lambda tensor: tensor.squeeze(1).to(X.device))
        return mixture.stretched(*units.restore_responses(mixture.means))


def with_gaps_filled(data: Outcome, alignment: Alignment | None) -> Rows:
    """Each row with a gap at one of its possible places, with the error of that as further noise.

    A pilot on the complete rows predicts μ_k at each possible place k. Of the places that could
    have given the row's response, the one of the most typical μ stands in. Its further variance is
    the mean of (μ_k − μ)² over all of them, plus what the pilot does not know.
    """
    assert data.donors is not None
    works, gaps = ~data.rows.y.isnan(), data.donors.is_unknown(data.rows.X)
    if not (has_gap := gaps.any(1)[works]).any():
        return replace(data.rows, X=data.X)
    rows = data.successes(alignment)
    known = rows[~has_gap]
    if len(known.y) < min(len(rows.y) / 2, SCENARIOS / 2):
        # Too few rows are complete, so the others count, with the spread that their gaps may hide.
        hidden = rows.y.var(correction=0) * gaps[works].double().mean(1, keepdim=True)
        known = replace(rows, excess=hidden if rows.excess is None else hidden + rows.excess)
    places = data.donors.completions(data.rows.X[works][has_gap])
    points = data.transforms.training_indicators(places.flatten(0, 1))
    mixture = Pilot(known, data.transforms.blocks).at(points).unflatten(places.shape[:2])
    mean, within, between = mixture.moments()
    typical_step = mean.sort().values.diff().median(1, keepdim=True).values
    spread = sum(mixture.observe().moments()[1:]) + (SCENARIOS / 4 * typical_step) ** 2
    errors = rows.y[has_gap, None] - mean
    if rows.censoring is not None:
        errors = errors * (rows.censoring[has_gap] * errors >= 0)
    surprise = errors**2 / spread / 2
    is_possible = surprise < surprise.amin(1, keepdim=True) + NEGLIGIBLE
    middle = mean.where(is_possible, torch.nan).nanmean(1, keepdim=True)
    chosen = (mean - middle).abs().where(is_possible, torch.inf).argmin(1, keepdim=True)
    X, excess = data.X.clone(), torch.zeros_like(data.X[:, 0], dtype=torch.float64)
    filled = works.nonzero()[has_gap, 0]
    X[filled] = places.take_along_dim(chosen[..., None], 1)[:, 0]
    is_elsewhere = (places != X[filled, None]).any(-1)
    # The pilot's errors at two places of one row are alike, and only their difference counts.
    errors = (mean - mean.gather(1, chosen)) ** 2 + (within + between) / 4
    excess[filled] = (errors * is_elsewhere).mean(1)
    return replace(data.rows, X=X, excess=excess[:, None])
