"""One outcome's fit: an immutable value that predicts, and gives new fits for new rows."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from gpytorch.models import ExactGP
from torch import Tensor

from ..boundaries import is_fixed
from ..budgets import BLOCK_POINTS
from ..data.encoding import UnseenLevels
from ..data.points import outside_transforms, to_numpy
from ..data.responses import Bounds
from ..data.rows import Rows, roughly_filled
from ..data.scaling import Units
from ..data.sources import Alignment
from ..data.tables import noise_column
from ..data.transforms import fitted_input_transform, fitted_outcome_transform
from ..gp.default_modules import order_of
from ..gp.numpy_autograd import is_differentiated
from ..inference.engine import Engine
from ..inference.modules import ModelSpec, Modules
from ..inference.workers import joint_mixture, marginal_mixtures, shared_prefix
from ..local import assign
from ..partition.sharing import OtherRegions
from ..posteriors.bounded import BoundedPosterior, BoundedPrediction, converted, soft_margins
from ..posteriors.composed import as_posterior, is_affine, transformed
from ..posteriors.failing import Failure
from ..posteriors.mixture import Mixture, OutcomeWarp, undo_outcome_transform
from ..posteriors.posterior import JumpPosterior
from ..posteriors.prediction import Prediction
from .alignment import alignment_of
from .fitting import fit_engine, with_families_learned, with_input_transform_learned
from .outcome import Outcome, Query, is_fantasy
from .pilots import with_gaps_filled
from .response_scale import prefers_logarithms
from .state import FittedState
from .unmeasured import UnmeasuredRegions

# Up to a block of q, and this size of batch x q x q, correlations come along with the marginals.
_EAGER_ENTRIES = 2**25
# So wide that a first success is worth more than a failure against any best value, either way.
_UNKNOWN_VARIANCE = 1e24

Noise = bool | Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeFit(Outcome):
    """An outcome with what has been learned of it. Its engine follows from its fields.

    Attributes:
        modules: Its own copies, in float64 on the CPU.
        other_regions: What labels and other outcomes say of its boundaries, in the user's units.
        source: The number by which the other outcomes of its data set know it.
    """

    modules: Modules
    state: FittedState
    other_regions: OtherRegions = ()
    source: int = 0

    def __getstate__(self) -> dict[str, Any]:
        """Less the cached values, which follow from the rest."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def keeping(self, *cached: str, **changes: Any) -> Self:
        """A copy with these changes, which leave these cached values valid; by default all."""
        names = cached or (
            "X",
            "alignment",
            "engine",
            "log_scale",
            "feasibility",
            "level_counts",
            "donors",
            "unmeasured_regions",
        )
        vars(fit := replace(self, **changes)).update({k: getattr(self, k) for k in names})
        return fit

    @cached_property
    @outside_transforms()
    def alignment(self) -> Alignment | None:
        """The sources' units, if there are any sources."""
        return alignment_of(self) if self.config.tasks and self.has_succeeded else None

    @cached_property
    @outside_transforms()
    def filled(self) -> Rows:
        """The user's rows, with each gap at the place where the engine takes it to be."""
        return with_gaps_filled(self, self.alignment) if self.donors else self.rows

    @cached_property
    @outside_transforms()
    def engine(self) -> Engine | None:
        """None until a run has succeeded."""
        if not self.has_succeeded:
            return None
        kind, units, prior = self.config.engine_class, self.state.units, self.state.empirical_prior
        points = kind.dataset(units.scale(self._engine_rows()))
        return kind(points, self.config.options, self._spec(units), prior)

    @cached_property
    @outside_transforms()
    def unmeasured_regions(self) -> UnmeasuredRegions | None:
        """None also where runs fail, as the outcome then has no value to be unsure of."""
        has_values = self.other_regions and self.config.policy.name != "failure"
        return UnmeasuredRegions.of(self.engine) if has_values and self.engine else None

    def regions_in(self, units: Units, regions: OtherRegions) -> OtherRegions:
        """With their rows as an engine takes them."""
        inputs = (self.transforms.training_inputs(self.X.new_tensor(each.X)) for each in regions)
        scaled = (to_numpy(units.scale_inputs(X)) for X in inputs)
        return tuple(replace(each, X=X) for each, X in zip(regions, scaled, strict=True))

    def _engine_rows(self) -> Rows:
        rows = self.successes(self.alignment, self.filled)
        return replace(rows, X=self.transforms.embedded(rows.X))

    def _spec(self, units: Units) -> ModelSpec:
        modules, transforms, options = self.modules, self.transforms, self.config.options
        unrelated: tuple[int, ...] = ()
        if self.alignment is not None and transforms.categories is not None:
            slots = transforms.categories.slots[self.alignment.tasks.column]
            unrelated = tuple(slots[i % len(slots)] for i in self.alignment.unrelated_sources)
        return ModelSpec(
            modules,
            units,
            self.config.has_own_sides,
            modules.boundary and transforms.inverse_for(self.X),
            transforms.blocks,
            self.state.given and self.state.given.current(modules, is_fitting=False),
            order_of(options.base_kernel) if options.inference == "bayes" else None,
            self.regions_in(units, self.other_regions),
            unrelated,
        )

    @outside_transforms()
    def fitted(self) -> Self:
        """With the transforms' parameters, the units and the modules' values learned anew."""
        if not self.has_succeeded:
            return replace(self, state=replace(self.state, is_fitted=True))
        given = self.state.given and self.state.given.current(self.modules, is_fitting=True)
        fit = replace(self, is_logarithmic=False, state=replace(self.state, given=given))
        if hasattr(self.transforms.input, "learned_names"):
            fit = replace(fit, transforms=with_input_transform_learned(fit))
        if fit._may_be_logarithmic and prefers_logarithms(
            fit, replace(fit, config=replace(fit.config, tasks=None), other_regions=())._spec
        ):
            fit = replace(fit, is_logarithmic=True)
        # Passes and failures say too little to sort levels into families.
        levels = None if self.is_binary else self.transforms.categories
        if given and levels and levels.embedding is not None:
            rows = fit.successes(fit.alignment, fit.filled)
            transforms = with_families_learned(fit.transforms, rows, fit._spec)
            fit = fit.keeping("alignment", "filled", transforms=transforms)
        # Each attempt starts from the user's values, and writes its own into the modules.
        engine = fit_engine(
            fit._engine_rows(),
            lambda units: replace(fit._spec(units), modules=self.modules.detached()),
            self.config,
        )
        modules, units, prior = engine.spec.modules, engine.spec.units, engine.empirical_prior
        likelihood = None if self.config.has_own_sides else modules.likelihood
        if likelihood is not None and likelihood.raw_noise.requires_grad:
            assign(likelihood.noise_covar, "noise", units.y_scale**2 * float(prior["noise"]))
        given = given and given.after_fit(modules)
        state = replace(self.state, units=units, empirical_prior=prior, given=given, is_fitted=True)
        vars(fit := fit.keeping("alignment", "filled", modules=modules, state=state))["engine"] = (
            engine
        )
        return fit

    @property
    def _may_be_logarithmic(self) -> bool:
        """Unless the user has chosen the scale, by a transform, a module's value or a cutoff."""
        given, transform, boundary = (
            self.state.given,
            self.transforms.outcome,
            self.modules.boundary,
        )
        is_free = (
            given is not None and not given.is_set.any() and not (boundary and is_fixed(boundary))
        )
        return is_free and (transform is None or transform._is_linear)

    def with_rows(self, rows: Rows) -> Self:
        """Keeps what was learned, unless there was no success to learn from."""
        rows = rows if self.config.is_member else self.config.policy.kept(rows)
        if self.has_succeeded or rows.Y.isnan().all():
            return replace(self, rows=rows)
        X, Y, Yvar, *_ = replace(rows, X=roughly_filled(rows.X)).successes
        inputs, outcome = self.transforms.input, self.transforms.outcome
        inputs = inputs if self.config.is_member else fitted_input_transform(inputs, X)
        outcome = fitted_outcome_transform(outcome, X, Y, Yvar)
        fit = replace(
            self, rows=rows, transforms=replace(self.transforms, input=inputs, outcome=outcome)
        )
        return fit.fitted() if self.state.is_fitted else fit

    def condition(self, new: Rows) -> Self:
        """With further rows, whose responses are in the outcome transform's units.

        They join the training data, unless they are fantasies. Those update the fitted local
        models by Bayes' rule instead.
        """
        new = self.checked_new(new)
        if not (self.fantasies or is_fantasy(new)):
            return self.with_rows(self.joined(new))
        if new.censoring is not None and new.censoring.any():
            raise NotImplementedError(
                "censoring does not work with fantasies, which have batches or gradients. "
                "Condition on censored rows first, unbatched and detached."
            )
        if new.Y.isnan().any() or new.X.isnan().any():
            self.require_unbatched("Conditioning on a NaN")
        if not self.has_succeeded:
            self.fitted_engine("A fantasy")
        new = replace(new, censoring=None)
        new = self.fantasies.joined(new) if self.fantasies else new
        return self.keeping(fantasies=new) if self.state.is_fitted else replace(self, fantasies=new)

    @property
    def _embedded_fantasies(self) -> Rows | None:
        if (new := self.fantasies) is None:
            return None
        rows = replace(new, X=self.transforms.training_inputs(new.X.to(self.X)))
        if self.log_scale is not None:
            Y, Yvar = self.transforms.restore_outcomes(new.X, new.Y, new.Yvar)
            rows = self.log_scale.applied(replace(rows, Y=Y, Yvar=Yvar))
        return rows if self.alignment is None else self.alignment.aligned(rows, new.X)

    def predict(
        self, X: Tensor, noise: Noise, n_jobs: int | None, input_noise: Tensor | None = None
    ) -> Prediction:
        query = self.uncertain_query(X, input_noise)
        noise = self.noise_at(query, noise)
        mixture = self.widened(self.marginals(query.embedded, n_jobs, self.config.progress), query)
        mixture, warp = self.in_user_units(mixture, query.transformed, noise)
        return self.prediction_of(mixture, warp, self.failure_probability(query))

    def prediction_of(
        self, mixture: Mixture, warp: OutcomeWarp | None, chance: Tensor | None
    ) -> Prediction:
        parts = mixture, self.X.dtype, warp, chance
        return (
            BoundedPrediction(bounds, *parts)
            if (bounds := self.bounds_of_forecasts)
            else Prediction(*parts)
        )

    def failure_probability(self, query: Query) -> Tensor | None:
        if self.feasibility is None:
            return None
        chance = self.feasibility.model.probability(query.indicators)
        if self.level_counts is not None and self.Y.isnan().any():
            # A level that was never tried is as likely to go its own way as to follow the others.
            is_untried = self.level_counts.is_untried(query.given, query.transformed)
            chance = (chance / 2 + 0.25).where(is_untried, chance)
        if query.scenarios and (each := self.failure_probability(query.scenarios)) is not None:
            chance = chance.index_put((query.is_uncertain,), each.mean(-1))
        return chance

    def posterior(
        self,
        X: Tensor,
        noise: Noise,
        transform: PosteriorTransform | None = None,
        given_success: bool = False,
    ) -> Posterior:
        query = self.uncertain_query(X)
        points, q, noise = query.embedded, query.embedded.shape[-2], self.noise_at(query, noise)
        if q <= BLOCK_POINTS and points.shape[:-1].numel() * q <= _EAGER_ENTRIES:
            first, later = self.correlated(points), None
        else:
            first = self.marginals(points)
            later = partial(self._joint, query, noise, torch.is_grad_enabled())
        mixture, warp = self.in_user_units(self.widened(first, query), query.transformed, noise)
        failure = None if given_success else self.failure(query, mixture.split_probability.shape)
        build = partial(as_posterior, mixture, later, self.X.dtype, warp, failure, noise is True)
        # A fantasy is a draw before the bounds, as one at a bound would be taken for exact.
        if (bounds := self.bounds_of_forecasts) and not fantasize.on():
            posterior = build(None, (bounds, soft_margins(bounds, self.Y)))
        elif self.log_scale is not None:
            # Unlike BoTorch's TransformedPosterior, this one has a ``distribution``.
            posterior = build(None, (Bounds(), [0.0] * 3))
        elif is_affine(transform):
            posterior, transform = build(transform), None
        else:
            posterior = build()
        is_alike = isinstance(noise, bool) and not (self.fantasies or query.scenarios)
        if is_alike and isinstance(posterior, JumpPosterior):
            posterior._num_shared = shared_prefix(points)
        return transformed(posterior, transform, X)

    def latent(self, X: Tensor) -> JumpPosterior:
        """The posterior given success, from and in the transforms' units."""
        query = self.query(X, is_transformed=True)
        mixture = self.widened(self.correlated(query.embedded), query)
        posterior = JumpPosterior(mixture, None, torch.float64 if self.log_scale else self.X.dtype)
        if not (self.bounds or self.log_scale) or self.engine is None:
            return posterior
        warp = self.log_scale and OutcomeWarp(None, log_scale=tuple(self.log_scale))
        if warp and self.transforms.outcome is not None:
            offset, variance = self.transforms.outcomes(
                self.X[:1], 0 * self.X[:1, :1], 1 + 0 * self.X[:1, :1]
            )
            warp = replace(warp, scale=variance.item() ** 0.5, offset=offset.item())  # type: ignore[union-attr]
        bounds = converted(
            self.bounds,
            lambda y: self.transforms.outcomes(self.X[:4], y[:, None], None)[0][:, 0],
            self.Y.double().nanmedian(),
        )
        return BoundedPosterior(
            posterior, BoundedPrediction(bounds, mixture, self.X.dtype, warp), [1e-30] * 3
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
        points = self.uncertain_query(X).indicators
        if self.feasibility is None:
            return torch.zeros_like(points[..., 0]).to(self.X)
        return self.feasibility.log_weight(points).to(self.X)

    def local_model(self, x: Tensor) -> ExactGP:
        point, engine = self.query(x, "x").embedded.detach(), self.fitted_engine("local_model")
        if point.shape[:-1].numel() != 1:
            raise ValueError(f"x must be a single point, got shape {tuple(point.shape)}.")
        if (alignment := self.alignment) and alignment.at(x.view(1, -1))[1] != 1:
            raise NotImplementedError(
                "local_model is in the units of the largest source, and x's source has others. "
                "Ask at the same point of the largest source."
            )
        gp = engine.local_model(engine.spec.units.scale_inputs(point).flatten(), self.log_scale)
        if (encoder := self.transforms.level_encoder(self.X)) is not None:
            gp.read_levels(encoder)
        return gp

    def fitted_engine(self, use: str) -> Engine:
        if self.engine is None:
            raise ValueError(f"{use} needs a run that succeeded, and all {len(self.X)} failed.")
        return self.engine

    def unseen(self, query: Query) -> list[UnseenLevels]:
        """The offsets of levels and regions that have no rows, and of sources that have few."""
        counts, alignment = self.level_counts, self.alignment
        levels = counts.unplaced(query.given, query.transformed) if counts else None
        if counts and levels and self.fantasies is not None:
            levels = counts.without(levels, self.fantasies.X)
        discrepancies = alignment.discrepancies(query.given, query.indicators) if alignment else []
        if (regions := self.unmeasured_regions) is not None:
            beyond = regions.at(query.embedded)
            scale: Any = (
                alignment.at(query.given, beyond.codes.shape[-2])[1, ..., None] if alignment else 1
            )
            discrepancies.append(replace(beyond, spread=abs(scale) * beyond.spread))
        return [levels, *discrepancies] if levels else discrepancies

    def marginals(self, X: Tensor, n_jobs: int | None = 1, progress: bool = False) -> Mixture:
        """The mixture at ``... x d`` embedded points, each on its own, in the modules' units."""
        if self.engine is None:
            return _unknown(X, torch.ones_like(X[..., :1], dtype=torch.float64))
        units, fantasies = self.engine.spec.units, self._embedded_fantasies
        if is_differentiated(X) or fantasies or X.numel() == 0:
            if n_jobs not in (None, 1) and X.numel():
                raise ValueError("n_jobs works neither with gradients in X nor on fantasies.")
            fantasies = fantasies and fantasies.map(lambda part: part.unsqueeze(-3))
            singles = _broadcast_mixture(self.engine, X.unsqueeze(-2), fantasies, progress)
        else:
            points = to_numpy(units.scale_inputs(X).flatten(0, -2))
            singles = marginal_mixtures(self.engine, points, n_jobs, progress)
            singles = singles.unflatten(X.shape[:-1])
        return pointwise(singles, units)

    def correlated(self, X: Tensor) -> Mixture:
        """The same at ``... x q x d`` points, with the correlations among each q."""
        if self.engine is None:
            identity = torch.eye(X.shape[-2], dtype=torch.float64, device=X.device)
            return _unknown(X, identity.expand(*X.shape[:-1], -1))
        mixture = _broadcast_mixture(self.engine, X, self._embedded_fantasies, False)
        return mixture.stretched(*self.engine.spec.units.restore_responses(mixture.means))

    def widened(self, mixture: Mixture, query: Query) -> Mixture:
        """From the engine's units to each point's source's, with what the engine does not know."""
        if (alignment := self.alignment) is not None:
            mixture = mixture.of_sources(alignment.at(query.given, query.transformed.shape[-2]))
        for levels in self.unseen(query):
            mixture = mixture.with_offsets(levels.codes, levels.spread)
        if (scenarios := query.scenarios) is None:
            return mixture
        tables = scenarios.given, scenarios.transformed, scenarios.indicators, scenarios.embedded
        blocks = map(Query, *(table.split(BLOCK_POINTS // 4) for table in tables))
        each = [self.widened(self.marginals(block.embedded), block).pooled() for block in blocks]
        return mixture.with_marginals(query.is_uncertain, Mixture.concatenate(each))

    def _joint(self, query: Query, noise: Noise, with_gradients: bool) -> Mixture:
        with torch.set_grad_enabled(with_gradients):
            mixture = self.widened(self.correlated(query.embedded), query)
            return self.in_user_units(mixture, query.transformed, noise)[0]

    def in_user_units(
        self, mixture: Mixture, X: Tensor, noise: Noise
    ) -> tuple[Mixture, OutcomeWarp | None]:
        if not isinstance(noise, bool | np.bool_):
            variances = noise_column(noise, mixture.split_probability.shape)
            if self.log_scale is None:
                mixture = mixture.observe(variances.to(mixture.means))
            else:
                zeros = torch.zeros_like(variances := variances.to(mixture.means))
                variances = self.transforms.restore_outcomes(X, zeros, variances)[1]  # type: ignore[assignment]
                mixture = mixture.observe_on(self.log_scale, variances)
        elif noise:
            mixture = mixture.observe()
        if self.log_scale is not None:
            return mixture, OutcomeWarp(None, log_scale=tuple(self.log_scale))
        outcome = None if self.engine is None else self.transforms.outcome
        mixture, warp = undo_outcome_transform(outcome, mixture, X)
        if not self.is_binary:
            return mixture, warp
        # Results that are all alike show no place, so Laplace's rule of succession gives the doubt.
        y = self.rows.successes.y
        return mixture.as_trials(1 / (len(y) + 2) if y.min() == y.max() else 1e-9), warp


def _broadcast_mixture(
    engine: Engine, X: Tensor, fantasies: Rows | None, progress: bool
) -> Mixture:
    """The engine's mixture at ``... x q x d`` points, which broadcast against the fantasies."""
    units, batch = engine.spec.units, X.shape[:-2]
    if fantasies is not None:
        batch = torch.broadcast_shapes(batch, fantasies.y.shape[:-1])

    def flat(tensor: Tensor) -> Tensor:
        shape = tensor.shape[-2:]
        return tensor.expand((*batch, *shape)).reshape((batch.numel(), *shape))

    X, fantasies = flat(units.scale_inputs(X)), fantasies and units.scale(fantasies).map(flat)
    return joint_mixture(engine, X, fantasies, progress).unflatten(batch)


def pointwise(singles: Mixture, units: Units) -> Mixture:
    """From batches of one point in the engine's units, to points in the modules'."""
    rank, device = singles.split_probability.dim() - 1, units.y_scale.device
    mixture = singles.map(lambda tensor: tensor.squeeze(rank).to(device))
    return mixture.stretched(*units.restore_responses(mixture.means))


def _unknown(X: Tensor, correlation: Tensor) -> Mixture:
    # Made from X, so that an optimiser finds a gradient.
    zeros = 0 * X[..., 0].double()
    return Mixture.gaussian(zeros, zeros + _UNKNOWN_VARIANCE, zeros + 1, zeros, correlation)
