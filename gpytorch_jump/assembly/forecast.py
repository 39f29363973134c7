"""The answers of a fitted model of one outcome, in the user's units."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from gpytorch.models import ExactGP
from torch import Tensor

from ..data import tables
from ..inference.failures.shown import ShownFailures, UnknownResponse
from ..inference.predictor import Predictor
from ..prediction import composed
from ..prediction.building import as_posterior, is_affine, is_small
from ..prediction.failure import Failure
from ..prediction.marginals import Prediction
from ..prediction.mixture import Mixture
from ..prediction.outcome import Warp, undo_outcome_transform
from ..prediction.posterior import JumpPosterior
from ..prediction.unseen import Census, UnseenLevels
from .runs import Query, Runs

Noise = bool | Tensor


@dataclass(frozen=True, eq=False)
class Forecast:
    """``failures`` is None unless NaN means failure, and ``census`` unless there are categories."""

    runs: Runs
    predictor: Predictor | UnknownResponse
    failures: ShownFailures | None
    census: Census | None
    progress: bool

    def predict(self, X: Tensor, noise: Noise, n_jobs: int | None) -> Prediction:
        query = self.runs.query(X)
        mixture = self.predictor.marginals(query.embedded, n_jobs, self.progress)
        mixture, warp = self._in_user_units(self._widened(mixture, query), query.transformed, noise)
        chance = self.failures.model.probability(query.indicators) if self.failures else None
        if chance is not None and self.census is not None and self.runs.Y.isnan().any():
            # A level that was never tried is as likely to go its own way as to follow the others.
            is_untried = self.census.is_untried(X, query.transformed)
            chance = (chance / 2 + 0.25).where(is_untried, chance)
        return Prediction(mixture, self.runs.X.dtype, warp, chance)

    def posterior(
        self,
        X: Tensor,
        noise: Noise,
        transform: PosteriorTransform | None = None,
        given_success: bool = False,
    ) -> Posterior:
        query = self.runs.query(X)
        if is_small(query.embedded):
            first, later = self.predictor.joint(query.embedded), None
        else:
            first = self.predictor.marginals(query.embedded)
            later = partial(self._joint, query, noise, torch.is_grad_enabled())
        mixture, warp = self._in_user_units(self._widened(first, query), query.transformed, noise)
        failure = None if given_success else self.failure(query, mixture.split_probability.shape)
        build = partial(as_posterior, mixture, later, self.runs.X.dtype, warp, failure)
        return (
            build(transform)
            if is_affine(transform)
            else composed.transformed(build(), transform, X)
        )

    def latent(self, X: Tensor) -> JumpPosterior:
        """The posterior given success, from and in the transforms' units."""
        query = self.runs.query(X, is_transformed=True)
        mixture = self._widened(self.predictor.joint(query.embedded), query)
        return JumpPosterior(mixture, None, self.runs.X.dtype)

    def failure(self, query: Query, shape: torch.Size) -> Failure | None:
        # A failure's value in a fantasy would be taken for a reading of the surface.
        if self.failures is None or fantasize.on():
            return None
        return self.failures.at(query.indicators, shape)

    def log_success_weight(self, X: Tensor) -> Tensor:
        points = self.runs.query(X).indicators
        weight = self.failures.log_weight(points) if self.failures else 0 * points[..., 0].detach()
        return weight.to(self.runs.X)

    def leave_one_out(self, observation_noise: bool, n_jobs: int | None) -> Prediction:
        runs = self.runs
        runs.require_unbatched("leave_one_out")
        failed = runs.Y[:, 0].isnan()
        if (count := int((~failed).sum())) < 2:
            got = "one" if count else "none"
            raise ValueError(
                f"leave_one_out needs at least two training rows with a response, got {got}."
            )
        if not isinstance(observation_noise, bool):
            raise TypeError(f"observation_noise must be a bool, got {observation_noise!r}.")
        predictor, points = self.surface("leave_one_out"), runs.transforms.training_inputs(runs.X)
        mixture = predictor.leave_one_out(n_jobs, self.progress)
        if failed.any():
            # The surface never saw these rows, so they are left out already.
            unseen = predictor.marginals(points[failed], n_jobs, self.progress)
            order = failed.int().argsort(stable=True).argsort()
            mixture = Mixture.concatenate([mixture, unseen]).take(order)
        if self.census and (levels := self.census.unplaced(runs.X, points, ~failed[:, None])):
            mixture = levels.widened(mixture)
        known = runs.noise if observation_noise else None
        noise = observation_noise if known is None else known
        mixture, warp = self._in_user_units(mixture, runs.transforms.preprocessed(runs.X), noise)
        chance = self.failures.model.leave_one_out() if self.failures else None
        return Prediction(mixture, runs.X.dtype, warp, chance)

    def local_model(self, x: Tensor) -> ExactGP:
        point = self.runs.query(x, "x").embedded.detach()
        if point.shape[:-1].numel() != 1:
            raise ValueError(f"x must be a single point, got shape {tuple(point.shape)}.")
        gp = self.surface("local_model").local_model(point)
        if (encoder := self.runs.transforms.level_encoder(self.runs.X)) is not None:
            gp.read_levels(encoder)
        return gp

    def surface(self, use: str) -> Predictor:
        if not isinstance(self.predictor, Predictor):
            raise ValueError(
                f"{use} needs a run that succeeded, and all {len(self.runs.X)} failed."
            )
        return self.predictor

    def unseen(self, query: Query) -> UnseenLevels | None:
        return self.census.unplaced(query.given, query.transformed) if self.census else None

    def _widened(self, mixture: Mixture, query: Query) -> Mixture:
        return levels.widened(mixture) if (levels := self.unseen(query)) else mixture

    def _joint(self, query: Query, noise: Noise, with_gradients: bool) -> Mixture:
        with torch.set_grad_enabled(with_gradients):
            mixture = self._widened(self.predictor.joint(query.embedded), query)
            return self._in_user_units(mixture, query.transformed, noise)[0]

    def _in_user_units(
        self, mixture: Mixture, X: Tensor, noise: Noise
    ) -> tuple[Mixture, Warp | None]:
        if not isinstance(noise, bool | np.bool_):
            variances = tables.noise_column(noise, mixture.split_probability.shape)
            mixture = mixture.observe(variances.to(mixture.means))
        elif noise:
            mixture = mixture.observe()
        outcome = self.runs.transforms.outcome if self.runs.has_succeeded else None
        return undo_outcome_transform(outcome, mixture, X)
