"""Outcomes that move together, as each region's principal components with a fit for each score.

It follows from the rows and from the leading outcome's regions, so nothing of it is saved.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..budgets import FEW_ROWS, MOST_ROUNDS, MOST_SCORES, SCENARIOS
from ..data.columns import Columns
from ..data.rows import NanPolicy, Rows
from ..inference.modules import Modules
from ..jumps.regions import region_probabilities
from ..posteriors.composed import Outcomes
from ..posteriors.curves import Basis, CurvePosterior, CurvePrediction
from .left_out import leave_rows_out
from .outcome_fit import Noise, OutcomeFit
from .sharing import priority
from .unfitted import unfitted


def similarities(fits: Sequence[OutcomeFit]) -> Tensor | None:
    """Each outcome's greatest correlation with another, if they can be modelled as a curve.

    That needs the default model of plain readings, of which at most a fifth are missing.
    """
    config, given = fits[0].config, fits[0].state.given
    if (
        len(fits) < 2
        or given is None
        or given.is_set.any()
        or fits[0].modules.boundary
        or config.tasks
    ):
        return None
    if any(fit.bounds or fit.transforms.outcome or fit.rows.censoring is not None for fit in fits):
        return None
    Y = torch.cat([fit.Y for fit in fits], 1).double()
    most_missing = 0.2 * (config.policy.name == "omit")
    if (
        fits[0].rows.Yvar is not None
        or len(Y) < 4 * FEW_ROWS
        or Y.isnan().double().mean(0).max() > most_missing
    ):
        return None
    if any(fit.is_binary for fit in fits):
        return None
    return _imputed(Y).T.corrcoef().nan_to_num().abs().fill_diagonal_(0).amax(0)


def leading_outcome(fits: Sequence[OutcomeFit]) -> int:
    """Among evenly spread ones, that whose jumps stand out most."""
    places = np.unique(np.linspace(0, len(fits) - 1, SCENARIOS).round().astype(int)).tolist()
    return max(places, key=lambda j: priority(fits[j])[1])


class _Moments(NamedTuple):
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Curves:
    """The regions' bases, and the fits that weigh them.

    Attributes:
        fits: The gate of each region but the last, which is a pass or a fail among the rows of no
            earlier region; and then each region's scores.
        members: For each fit, which of the rows it has.
    """

    bases: list[Basis]
    fits: list[OutcomeFit]
    members: list[Tensor]
    names: Columns
    dtype: torch.dtype

    @classmethod
    def of(cls, outcomes: Sequence[OutcomeFit], leader: OutcomeFit, names: Columns) -> Self:
        Y = torch.cat([fit.Y for fit in outcomes], 1).double()
        is_seen, Y = ~Y.isnan().all(1), _imputed(Y)
        labels = _labels(leader, Y).where(is_seen, -1)
        scale, count = Y.std(0).clamp_min(1e-9 * Y.std(0).max()), int(labels.max()) + 1
        columns = [(labels >= r, 1.0 * (labels == r)) for r in range(count - 1)]
        bases = [_basis(Y[labels == r], scale) for r in range(count)]
        for r, basis in enumerate(bases):
            columns += [(labels == r, z) for z in _scores(Y, basis, scale).T]
        config = replace(leader.config, policy=NanPolicy(), bounds=(), progress=False)
        X, transforms = leader.rows.X.double(), replace(leader.transforms, outcome=None)
        each = (Rows(X[own].to(leader.X), y[own, None].to(leader.X)) for own, y in columns)
        fits = [unfitted(rows, config, transforms, Modules(), "")[0].fitted() for rows in each]
        return cls(bases, fits, [own for own, _ in columns], names, leader.X.dtype)

    def predict(self, X: Tensor, noise: Noise, *request: Any) -> CurvePrediction:
        return self._prediction(
            [fit.predict(X, noise is True, *request) for fit in self.fits], noise
        )

    def posterior(self, X: Tensor, outcomes: list[int], noise: Noise) -> CurvePosterior:
        parts: list[Any] = [fit.posterior(X, noise is True) for fit in self.fits]
        laws = [_Moments(part.mean[..., 0], part.variance[..., 0]) for part in parts]
        return CurvePosterior(Outcomes(parts), self._prediction(laws, noise, outcomes))

    def leave_one_out(self, X: Tensor, noise: bool, n_jobs: int | None) -> CurvePrediction:
        """The bases stay as they were found, as the hyperparameters do."""
        moments = []
        for fit, own in zip(self.fits, self.members, strict=True):
            whole, left_out = fit.predict(X, noise, n_jobs), leave_rows_out(fit, noise, n_jobs)
            pairs = (whole.mean, left_out.mean), (whole.variance, left_out.variance)
            moments.append(_Moments(*(every.index_put((own,), new) for every, new in pairs)))
        return self._prediction(moments, noise)

    def given(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Self:
        """With ``... x p x m`` fantasies. Each informs the fits of its likeliest region."""
        scale = sum(basis.loadings.square().sum(0) + basis.residual for basis in self.bases) ** 0.5
        assert isinstance(scale, Tensor)
        law = self.predict(X, True if Yvar is None else Yvar, 1)
        region = law.log_probs_in_regions(Y).argmax(-1)
        columns: list[Any] = [
            (region >= r, 1.0 * (region == r), None) for r in range(len(self.bases) - 1)
        ]
        for r, basis in enumerate(self.bases):
            inverse = torch.linalg.pinv(basis.loadings / scale) / scale[:, None]
            noises = [None] * len(inverse.T) if Yvar is None else (Yvar @ inverse**2).unbind(-1)
            scores = ((Y - basis.center) @ inverse).unbind(-1)
            columns += [(region == r, *pair) for pair in zip(scores, noises, strict=True)]
        fits = []
        for fit, (is_own, y, noise) in zip(self.fits, columns, strict=True):
            unit = fit.state.units.y_scale**2
            noise = unit * float(fit.state.empirical_prior["noise"]) if noise is None else noise
            y, noise = y.double().where(is_own, fit.Y.mean()), noise.where(is_own, 1e12 * unit)
            fits.append(fit.keeping(fantasies=Rows(X, y[..., None], noise[..., None])))
        return replace(self, fits=fits)

    def _prediction(
        self, laws: list[Any], noise: Noise, outcomes: list[int] | None = None
    ) -> CurvePrediction:
        means = torch.stack([law.mean for law in laws], -1)
        variances = torch.stack([law.variance for law in laws], -1)
        outcomes = outcomes or list(range(len(self.bases[0].center)))
        bases = [basis.of_outcomes(outcomes) for basis in self.bases]
        noises = [noise * basis.noise if isinstance(noise, bool) else noise for basis in bases]
        names = self.names and tuple(self.names[j] for j in outcomes)
        return CurvePrediction(means.double(), variances.double(), bases, noises, self.dtype, names)


def _imputed(Y: Tensor) -> Tensor:
    """With each gap filled from the leading principal components, by EM."""
    is_gap, filled = Y.isnan(), Y.where(~Y.isnan(), Y.nanmean(0))
    for step in range(MOST_ROUNDS * MOST_SCORES if is_gap.any() else 0):
        center, scale = filled.mean(0), filled.std(0) + 1e-300
        U, sizes, V = torch.linalg.svd((filled - center) / scale, full_matrices=False)
        rank = min(step // MOST_ROUNDS + 1, max(len(sizes) // 3, 1))
        filled = Y.where(~is_gap, center + scale * (U[:, :rank] * sizes[:rank] @ V[:rank]))
    return filled


def _labels(leader: OutcomeFit, Y: Tensor) -> Tensor:
    """The leader's regions. One of too few rows for a basis joins that of the nearest mean."""
    places = leader.state.units.scale_inputs(leader.transforms.training_inputs(leader.filled.X))
    labels = region_probabilities(places.cpu(), leader.engine, False).argmax(1).to(Y.device)  # type: ignore[arg-type]
    counts = torch.bincount(labels)
    kept = (counts >= min(MOST_SCORES, int(counts.max()))).nonzero()[:, 0]
    means = torch.stack([Y[labels == region].mean(0) for region in kept])
    is_own = labels[:, None] == kept
    return (torch.cdist(Y, means) * ~is_own.any(1, keepdim=True) - 1.0 * is_own).argmin(1)


def _basis(Y: Tensor, scale: Tensor) -> Basis:
    """The components that stand out of the noise, by Gavish and Donoho's (2014) threshold."""
    (count, m), center = Y.shape, Y.mean(0)
    _, sizes, V = torch.linalg.svd((Y - center) / scale, full_matrices=False)
    floor = 2.86 * sizes.median() * (m >= 2 * MOST_SCORES)
    signal = int((sizes > floor.clamp_min(1e-3 * sizes[0] * (m >= MOST_SCORES))).sum())
    rank = max(min(signal, MOST_SCORES, count // 2), 1)
    # A basis suits its own rows better than it will suit new ones.
    rest = (sizes[rank:, None] * V[rank:]) ** 2 * count / max(count - rank - 1, 1) ** 2
    is_noise = (sizes[rank:] <= floor) & (sizes[rank:] > 0.1 * floor) & (floor > 1e-3 * sizes[0])
    noise, residual = rest[is_noise].sum(0), rest[~is_noise].sum(0)
    residual = residual + noise * (rank + 1) / count + 1e-12
    # Each score rises with its largest loading, so that the order of the rows changes nothing.
    signs = V[:rank].gather(1, V[:rank].abs().argmax(1, keepdim=True)).sign()
    return Basis(center, signs * V[:rank] * scale, residual * scale**2, noise * scale**2)


def _scores(Y: Tensor, basis: Basis, scale: Tensor) -> Tensor:
    return (Y - basis.center) / scale @ (basis.loadings / scale).T
