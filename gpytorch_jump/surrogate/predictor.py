"""The answers of a fitted model of one outcome, in the user's units."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from gpytorch.models import ExactGP
from torch import Tensor

from ..budgets import BLOCK_POINTS
from ..data.checks import check_finite
from ..data.encoding import LevelCounts, UnseenLevels
from ..data.gaps import Donors, roughly_filled, wobbled
from ..data.points import Observations, to_numpy
from ..data.tables import noise_column
from ..data.training_data import Query, TrainingData
from ..data.transforms import Units
from ..failures.probability import Feasibility
from ..gp.numpy_autograd import is_differentiated
from ..inference.engine import Engine
from ..inference.workers import joint_mixture, marginal_mixtures, shared_prefix
from ..posteriors.bounded import BoundedPosterior, BoundedPrediction, converted, soft_margins
from ..posteriors.composed import as_posterior, is_affine, transformed
from ..posteriors.failing import Failure
from ..posteriors.mixture import Mixture, OutcomeWarp, undo_outcome_transform
from ..posteriors.posterior import JumpPosterior
from ..posteriors.prediction import Prediction

# Up to a block of q, and this size of batch x q x q, correlations come along with the marginals.
_EAGER_ENTRIES = 2**25
# So wide that a first success is worth more than a failure against any best value, either way.
_UNKNOWN_VARIANCE = 1e24

Noise = bool | Tensor


@dataclass(frozen=True, eq=False)
class Predictor:
    """Takes test points through the transforms to the engine, and its mixture back.

    Attributes:
        engine: None until a run has succeeded.
        feasibility: None unless NaN means failure.
        level_counts: None unless there are categories.
        source: Its number among the witnesses of the other outcomes, if it has any.
        donors: None unless test points may have gaps.
    """

    data: TrainingData
    engine: Engine | None
    feasibility: Feasibility | None
    level_counts: LevelCounts | None
    progress: bool
    source: int | None = None
    donors: Donors | None = None

    def predict(
        self, X: Tensor, noise: Noise, n_jobs: int | None, wobble: Tensor | None = None
    ) -> Prediction:
        query = self.query(X, wobble)
        mixture = self._widened(self.marginals(query.embedded, n_jobs, self.progress), query)
        mixture, warp = self._in_user_units(mixture, query.transformed, noise)
        return self.prediction_of(mixture, warp, self._failure_probability(query))

    def query(self, X: Tensor, wobble: Tensor | None = None) -> Query:
        """Test points, with a stand-in for any gap, and the points that each could be."""
        wobble = wobble if wobble is not None and wobble.any() else None
        if wobble is None and (self.donors is None or not X.isnan().any()):
            return self.data.query(X)
        query, has_gap = self.data.query(roughly_filled(X, self.data.X)), X.isnan().any(-1)
        if self.data.tasks is not None:
            check_finite(X[..., self.data.tasks.column, None], "The sources' column of X")
        if query.transformed.shape[:-1] != has_gap.shape or self.data.fantasies is not None:
            raise NotImplementedError(
                f"{'A test point with a gap' if wobble is None else 'input_noise'} works neither "
                "with a one-to-many input_transform nor on a batch of fantasies."
            )
        is_uncertain = has_gap | (wobble is not None)
        points = X[is_uncertain].unsqueeze(1)
        if self.donors is not None and has_gap.any():
            points = self.donors.completions(points[:, 0])
        points = points if wobble is None else wobbled(points, wobble)
        return replace(query, is_uncertain=is_uncertain, scenarios=self.data.query(points))

    def prediction_of(
        self, mixture: Mixture, warp: OutcomeWarp | None, chance: Tensor | None
    ) -> Prediction:
        parts = mixture, self.data.X.dtype, warp, chance
        return (
            BoundedPrediction(self.data.bounds, *parts) if self.data.bounds else Prediction(*parts)
        )

    def _failure_probability(self, query: Query) -> Tensor | None:
        if self.feasibility is None:
            return None
        chance = self.feasibility.model.probability(query.indicators)
        if self.level_counts is not None and self.data.Y.isnan().any():
            # A level that was never tried is as likely to go its own way as to follow the others.
            is_untried = self.level_counts.is_untried(query.given, query.transformed)
            chance = (chance / 2 + 0.25).where(is_untried, chance)
        if query.scenarios and (each := self._failure_probability(query.scenarios)) is not None:
            chance = chance.index_put((query.is_uncertain,), each.mean(-1))
        return chance

    def posterior(
        self,
        X: Tensor,
        noise: Noise,
        transform: PosteriorTransform | None = None,
        given_success: bool = False,
    ) -> Posterior:
        query = self.query(X)
        points, q = query.embedded, query.embedded.shape[-2]
        if q <= BLOCK_POINTS and points.shape[:-1].numel() * q <= _EAGER_ENTRIES:
            first, later = self.correlated(points), None
        else:
            first = self.marginals(points)
            later = partial(self._joint, query, noise, torch.is_grad_enabled())
        mixture, warp = self._in_user_units(self._widened(first, query), query.transformed, noise)
        failure = None if given_success else self.failure(query, mixture.split_probability.shape)
        build = partial(as_posterior, mixture, later, self.data.X.dtype, warp, failure)
        # A fantasy is a draw before the bounds, as one at a bound would be taken for exact.
        if (bounds := self.data.bounds) and not fantasize.on():
            posterior = build(None, (bounds, soft_margins(bounds, self.data.Y)))
        elif is_affine(transform):
            posterior, transform = build(transform), None
        else:
            posterior = build()
        is_alike = isinstance(noise, bool) and not (self.data.fantasies or query.scenarios)
        if is_alike and isinstance(posterior, JumpPosterior):
            posterior._num_shared = shared_prefix(points)
        return transformed(posterior, transform, X)

    def latent(self, X: Tensor) -> JumpPosterior:
        """The posterior given success, from and in the transforms' units."""
        query = self.data.query(X, is_transformed=True)
        mixture = self._widened(self.correlated(query.embedded), query)
        posterior, data = JumpPosterior(mixture, None, self.data.X.dtype), self.data
        if not data.bounds or self.engine is None:
            return posterior
        bounds = converted(
            data.bounds,
            lambda y: data.transforms.outcomes(data.X[:4], y[:, None], None)[0][:, 0],
            data.Y.double().nanmedian(),
        )
        return BoundedPosterior(
            posterior, BoundedPrediction(bounds, mixture, data.X.dtype), [1e-30] * 3
        )

    def failure(self, query: Query, shape: torch.Size) -> Failure | None:
        # A failure's value in a fantasy would be taken for an observation of the surface.
        if self.feasibility is None or fantasize.on():
            return None
        failure = self.feasibility.at(query.indicators, shape)
        if failure is None or query.scenarios is None:
            return failure
        each = self.feasibility.log_weight(query.scenarios.indicators)
        pooled = each.logsumexp(-1) - math.log(each.shape[-1])
        return replace(
            failure, log_success=failure.log_success.index_put((query.is_uncertain,), pooled)
        )

    def log_success_weight(self, X: Tensor) -> Tensor:
        points = self.data.query(X).indicators
        if self.feasibility is None:
            return torch.zeros_like(points[..., 0]).to(self.data.X)
        return self.feasibility.log_weight(points).to(self.data.X)

    def leave_one_out(self, observation_noise: bool, n_jobs: int | None) -> Prediction:
        data, failed = self.data, self.data.Y[:, 0].isnan()
        data.require_unbatched("leave_one_out")
        if (count := int((~failed).sum())) < 2:
            got = "one" if count else "none"
            raise ValueError(
                f"leave_one_out needs at least two training rows with a response, got {got}."
            )
        if not isinstance(observation_noise, bool):
            raise TypeError(f"observation_noise must be a bool, got {observation_noise!r}.")
        engine, points = (
            self.fitted_engine("leave_one_out"),
            data.transforms.training_inputs(data.X),
        )
        singles = marginal_mixtures(engine, engine.data.position, n_jobs, self.progress)
        mixture = _pointwise(singles, engine.spec.units)
        if engine.data.excess is not None:
            excess = points.new_tensor(engine.data.excess[engine.data.position])
            excess = excess * engine.spec.units.y_scale**2
            excess -= 0 if data.alignment is None else data.alignment.at(data.X[~failed])[2]
            mixture = replace(
                mixture, stddevs=mixture.stddevs.hypot(excess.relu().sqrt()[:, None, None])
            )
        if failed.any():
            # The surface never saw these rows, so they are left out already.
            unseen = self.marginals(points[failed], n_jobs, self.progress)
            mixture = Mixture.concatenate([mixture, unseen], failed.int().argsort(stable=True))
        if data.alignment is not None:
            mixture = mixture.of_sources(data.alignment.at(data.X))
        counts = self.level_counts
        if counts and (levels := counts.unplaced(data.X, points, ~failed[:, None])):
            mixture = mixture.with_offsets(levels.codes, levels.spread)
        known = data.noise if observation_noise else None
        noise = observation_noise if known is None else known
        mixture, warp = self._in_user_units(mixture, data.transforms.preprocessed(data.X), noise)
        chance = self.feasibility.model.leave_one_out() if self.feasibility else None
        if chance is not None and not (is_placed := data.is_placed).all():
            # Nor did the model of failures see the rows with gaps.
            others = self._failure_probability(self.query(data.rows.X))
            chance = None if others is None else others.index_put((is_placed,), chance)
        return self.prediction_of(mixture, warp, chance)

    def local_model(self, x: Tensor) -> ExactGP:
        point, engine = self.data.query(x, "x").embedded.detach(), self.fitted_engine("local_model")
        if point.shape[:-1].numel() != 1:
            raise ValueError(f"x must be a single point, got shape {tuple(point.shape)}.")
        if (alignment := self.data.alignment) and alignment.at(x.view(1, -1))[1] != 1:
            raise NotImplementedError(
                "local_model is in the units of the largest source, and x's source has others. "
                "Ask at the same point of the largest source."
            )
        gp = engine.local_model(engine.spec.units.scale_inputs(point).flatten())
        if (encoder := self.data.transforms.level_encoder(self.data.X)) is not None:
            gp.read_levels(encoder)
        return gp

    def fitted_engine(self, use: str) -> Engine:
        if self.engine is None:
            raise ValueError(
                f"{use} needs a run that succeeded, and all {len(self.data.X)} failed."
            )
        return self.engine

    def unseen(self, query: Query) -> list[UnseenLevels]:
        """The offsets of levels that have no rows, and of sources that have few."""
        counts, alignment = self.level_counts, self.data.alignment
        levels = counts.unplaced(query.given, query.transformed) if counts else None
        if counts and levels and self.data.fantasies is not None:
            levels = counts.without(levels, self.data.fantasies.X)
        doubts = alignment.doubts(query.given, query.indicators) if alignment else []
        return [levels, *doubts] if levels else doubts

    def marginals(self, X: Tensor, n_jobs: int | None = 1, progress: bool = False) -> Mixture:
        """The mixture at ``... x d`` embedded points, each on its own, in the modules' units."""
        if self.engine is None:
            return _unknown(X, torch.ones_like(X[..., :1], dtype=torch.float64))
        units, fantasies = self.engine.spec.units, self.data.embedded_fantasies
        if is_differentiated(X) or fantasies or X.numel() == 0:
            if n_jobs not in (None, 1) and X.numel():
                raise ValueError("n_jobs works neither with gradients in X nor on fantasies.")
            fantasies = fantasies and fantasies.map(lambda t, rank: t.unsqueeze(-rank - 1))
            singles = _broadcast_mixture(self.engine, X.unsqueeze(-2), fantasies, progress)
        else:
            points = to_numpy(units.scale_inputs(X).flatten(0, -2))
            singles = marginal_mixtures(self.engine, points, n_jobs, progress)
            singles = singles.unflatten(X.shape[:-1])
        return _pointwise(singles, units)

    def correlated(self, X: Tensor) -> Mixture:
        """The same at ``... x q x d`` points, with the correlations among each q."""
        if self.engine is None:
            identity = torch.eye(X.shape[-2], dtype=torch.float64, device=X.device)
            return _unknown(X, identity.expand(*X.shape[:-1], -1))
        mixture = _broadcast_mixture(self.engine, X, self.data.embedded_fantasies, False)
        return mixture.stretched(*self.engine.spec.units.restore_responses(mixture.means))

    def _widened(self, mixture: Mixture, query: Query) -> Mixture:
        """From the engine's units to each point's source's, with what the engine does not know."""
        if (alignment := self.data.alignment) is not None:
            mixture = mixture.of_sources(alignment.at(query.given, query.transformed.shape[-2]))
        for levels in self.unseen(query):
            mixture = mixture.with_offsets(levels.codes, levels.spread)
        if (scenarios := query.scenarios) is None:
            return mixture
        each = self._widened(self.marginals(scenarios.embedded, 1, self.progress), scenarios)
        return mixture.with_marginals(query.is_uncertain, each.pooled())

    # Pickled posteriors name this method.
    def _joint(self, query: Query, noise: Noise, with_gradients: bool) -> Mixture:
        with torch.set_grad_enabled(with_gradients):
            mixture = self._widened(self.correlated(query.embedded), query)
            return self._in_user_units(mixture, query.transformed, noise)[0]

    def _in_user_units(
        self, mixture: Mixture, X: Tensor, noise: Noise
    ) -> tuple[Mixture, OutcomeWarp | None]:
        if not isinstance(noise, bool | np.bool_):
            variances = noise_column(noise, mixture.split_probability.shape)
            mixture = mixture.observe(variances.to(mixture.means))
        elif noise:
            mixture = mixture.observe()
        outcome = None if self.engine is None else self.data.transforms.outcome
        return undo_outcome_transform(outcome, mixture, X)


def _broadcast_mixture(
    engine: Engine, X: Tensor, fantasies: Observations | None, progress: bool
) -> Mixture:
    """The engine's mixture at ``... x q x d`` points, which broadcast against the fantasies."""
    units, batch = engine.spec.units, X.shape[:-2]
    if fantasies is not None:
        batch = torch.broadcast_shapes(batch, fantasies.y.shape[:-1])

    def flat(tensor: Tensor, rank: int) -> Tensor:
        shape = tensor.shape[-rank:]
        return tensor.expand((*batch, *shape)).reshape((batch.numel(), *shape))

    X, fantasies = flat(units.scale_inputs(X), 2), fantasies and units.scale(fantasies).map(flat)
    return joint_mixture(engine, X, fantasies, progress).unflatten(batch)


def _pointwise(singles: Mixture, units: Units) -> Mixture:
    """From batches of one point in the engine's units, to points in the modules'."""
    rank, device = singles.split_probability.dim() - 1, units.y_scale.device
    mixture = singles.map(lambda tensor: tensor.squeeze(rank).to(device))
    return mixture.stretched(*units.restore_responses(mixture.means))


def _unknown(X: Tensor, correlation: Tensor) -> Mixture:
    # Made from X, so that an optimiser finds a gradient.
    zeros = 0 * X[..., 0].double()
    return Mixture.gaussian(zeros, zeros + _UNKNOWN_VARIANCE, zeros + 1, zeros, correlation)
