"""What joins a model's outcomes: shared boundaries, failed runs, and the stacking of answers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor
from torch.nn import Module

from .. import priors
from ..data.batches import Layout, input_transform_entry
from ..data.labels import RegionLabels
from ..data.points import outside_transforms
from ..data.rows import Rows
from ..data.tables import as_tensor, noise_column
from ..inference.bayes import BayesEngine
from ..posteriors.composed import DataSets, FailingRuns, Outcomes, as_posterior, transformed
from ..posteriors.failing import Failure
from ..posteriors.joined import Dependence, JoinedPrediction
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import Prediction
from .config import Config
from .correlation import error_correlation
from .curves import Curves, leading_outcome, similarities
from .left_out import leave_rows_out
from .outcome_fit import Noise, OutcomeFit
from .sharing import in_sequence, regions_of


@dataclass(frozen=True, eq=False)
class JointFit:
    """An immutable fit for each outcome of each data set, in the order of `Layout.indices`.

    Its methods take checked tensors.

    Attributes:
        is_shared: Whether the fits have been given each other's boundaries, and the labels'.
        region_maps: A cache of the maps that have been drawn from it.
    """

    config: Config
    fits: tuple[OutcomeFit, ...]
    labels: RegionLabels | None = None
    is_shared: bool = False
    region_maps: dict[bool, Any] = field(default_factory=dict, init=False)
    _later: dict[int, OutcomeFit] = field(default_factory=dict, init=False)

    @property
    def layout(self) -> Layout:
        return self.config.layout

    @property
    def data_sets(self) -> list[tuple[OutcomeFit, ...]]:
        m = self.layout.num_outputs
        return [self.fits[start : start + m] for start in range(0, len(self.fits), m)]

    @property
    def is_fitted(self) -> bool:
        return any(fit.state.is_fitted for fit in self.fits)

    @cached_property
    def _similarities(self) -> Tensor | None:
        return None if self.layout.batch_shape or self.labels else similarities(self.fits)

    @cached_property
    def leader(self) -> int | None:
        """If the outcomes are a curve, the one whose regions they all have. It alone is fitted."""
        if len(self.fits) < priors.CURVE_OUTCOMES or (alike := self._similarities) is None:
            return None
        if alike.median() < priors.CURVE_CORRELATION:
            return None
        fitted = [j for j, fit in enumerate(self.fits) if fit.state.is_fitted]
        leader = fitted[0] if len(fitted) == 1 else leading_outcome(self.fits)
        return None if self.fits[leader].is_logarithmic else leader

    @outside_transforms()
    def outcome(self, place: int) -> OutcomeFit:
        """One of the fits. That of a point on a curve is made when it is first needed."""
        if (fit := self.fits[place]).state.is_fitted or self.leader is None:
            return fit
        if place not in self._later:
            regions = regions_of(self.fits[self.leader].keeping(fantasies=None))
            own = replace(fit, other_regions=(regions,) if regions else (), fantasies=None)
            self._later[place] = own.fitted().keeping(fantasies=fit.fantasies)
        return self._later[place]

    @property
    def outcomes(self) -> list[OutcomeFit]:
        return list(map(self.outcome, range(len(self.fits))))

    @cached_property
    def _correlations(self) -> list[Tensor | None]:
        return list(map(error_correlation, self.data_sets))

    def dependence(self) -> list[Dependence]:
        return list(map(Dependence, map(leaders, self.data_sets), self._correlations))

    @cached_property
    @outside_transforms()
    @torch.no_grad()
    def _curves(self) -> Curves | None:
        """Also of a few outcomes that are nearly alike, unless they are exactly so."""
        if (leader := self.leader) is None:
            alike = self._similarities
            if (
                alike is None
                or not priors.CURVE_CORRELATION < alike.min() <= alike.max() < 1 - 1e-9
            ):
                return None
            if (errors := self._correlations[0]) is None or any(f.log_scale for f in self.fits):
                return None
            if errors.abs().fill_diagonal_(0).amax(0).min() < priors.ALIKE_CORRELATION:
                return None
            leader = leading_outcome(self.fits)
        return Curves.of(self.fits, self.fits[leader], self.config.outcome_names)

    @cached_property
    def curves(self) -> Curves | None:
        """What predicts in place of the outcomes' own fits, if they move together."""
        each: list[Any] = [fit.fantasies for fit in self.fits]
        if self._curves is None or each[0] is None:
            return self._curves
        Yvar = None if each[0].Yvar is None else torch.cat([new.Yvar for new in each], -1)
        return self._curves.given(each[0].X, torch.cat([new.Y for new in each], -1), Yvar)

    def _knowing(self, other: Self) -> Self:
        """With what has been found of another that has the same rows."""
        names = "_similarities", "leader", "_correlations", "_curves"
        vars(self).update({name: value for name, value in vars(other).items() if name in names})
        return self

    def with_fits(self, fits: Iterable[OutcomeFit], is_shared: bool = False) -> Self:
        return replace(self, fits=tuple(fits), is_shared=is_shared)

    def fitted(self) -> Self:
        self.fits[0].require_unbatched("fit")
        return self._in_sequence(OutcomeFit.fitted)

    def shared(self) -> Self:
        """With the boundaries passed on again, if the rows or the modules have changed."""
        return self if self.is_shared else self._in_sequence(lambda fit: fit)

    def _in_sequence(self, finish: Callable[[OutcomeFit], OutcomeFit]) -> Self:
        if len(self.fits) == 1 and self.labels is None:
            return self.with_fits([finish(self.fits[0])], is_shared=True)
        if (leader := self.leader) is not None:
            fits = [*self.fits[:leader], finish(self.fits[leader]), *self.fits[leader + 1 :]]
            if not fits[leader].is_logarithmic:
                return self.with_fits(fits, is_shared=True)
        each = (in_sequence(fits, self.labels, finish) for fits in self.data_sets)
        return self.with_fits((fit for fits in each for fit in fits), is_shared=True)

    def configured(self, config: Config) -> Self:
        """Under a config that differs in nothing that an engine reads."""
        pairs = zip(self.fits, self.layout.indices, strict=True)
        fits = [replace(fit, config=config.of_outcome(j)) for fit, (_, j) in pairs]
        for new, old in zip(fits, self.fits, strict=True):
            vars(new).update(vars(old) | vars(new))
        return replace(self, config=config, fits=tuple(fits))._knowing(self)

    def subset(self, outcomes: list[int]) -> Self:
        config = self.config.of_outcomes(outcomes)
        starts = range(0, len(self.fits), self.layout.num_outputs)
        fit_at = self.outcome if self.is_fitted else self.fits.__getitem__
        fits = [fit_at(start + j) for start in starts for j in outcomes]
        if not config.layout.shape:
            rows = config.policy.kept(fits[0].rows)
            config = (
                config.of_rows(~fits[0].rows.y.isnan()) if config.policy.name == "omit" else config
            )
            cached = ("alignment", "engine") if fits[0].state.is_fitted else ("has_succeeded",)
            fits = [fits[0].keeping(*cached, rows=rows, config=config)]
        return replace(self, config=config, fits=tuple(fits))

    def condition(self, new: Rows) -> Self:
        """With further rows in the user's units."""
        each = zip(self.fits, self.layout.split_rows(new, ("X", "Y", "noise")), strict=True)
        return self._conditioned([fit.condition(fit.transformed(own)) for fit, own in each])

    def condition_on_targets(self, X: Tensor, targets: Tensor, noise: Tensor | None) -> Self:
        """The same for transformed responses and variances, laid out as `targets` is."""
        nothing: list[Any] = [None] * len(self.fits)
        noises = nothing if noise is None else self._split_targets(noise, "noise")
        inputs = self.layout.stacked.split_inputs(X, "X")
        rows = map(Rows, inputs, self._split_targets(targets, "targets"), noises)
        return self._conditioned(list(map(OutcomeFit.condition, self.fits, rows)))

    def _conditioned(self, fits: list[OutcomeFit]) -> Self:
        # Fantasies leave the training data, and so the shared boundaries, as they were.
        if fits[0].fantasies is not None:
            return self.with_fits(fits, self.is_shared)._knowing(self)
        if (joint := self.with_fits(fits)).leader is None and self.leader is not None:
            # The new rows make it no curve, so each outcome needs a fit of its own.
            return joint.fitted()
        return joint

    def replaced(self, X: Tensor | None, targets: Any, strict: bool) -> Self:
        """Both are laid out as `inputs` and `targets` are; X may leave out any batch dimension."""
        inputs: list[Any] = [X] * len(self.fits)
        own: list[Any] = [targets] * len(self.fits)
        if X is not None and self.layout.shape:
            is_whole = X.shape[:-2] == self.layout.batch_shape
            inputs = (self.layout if is_whole else self.layout.stacked).split_inputs(X, "inputs")
        if targets is not None and self.layout.shape:
            own = [part[..., 0] for part in self._split_targets(targets, "targets")]
        rows = [
            fit.replaced(x, y, strict) for fit, x, y in zip(self.fits, inputs, own, strict=True)
        ]
        joint = self._conditioned(list(map(OutcomeFit.with_rows, self.fits, rows)))
        return joint if X is None else joint.configured(replace(self.config, row_names=()))

    def _split_targets(self, targets: Any, name: str) -> list[Tensor]:
        targets, shape = as_tensor(targets, name), self.layout.shape
        if targets.shape[-len(shape) - 1 : -1] != shape:
            raise ValueError(
                f"{name} must be laid out as train_targets is: {tuple(shape)}, then the rows. Got "
                f"shape {tuple(targets.shape)}."
            )
        return self.layout.stacked.split(targets[..., None], name)

    @property
    def inputs(self) -> Tensor:
        return self.layout.stacked.join([fit.inputs for fit in self.fits])

    @property
    def targets(self) -> Tensor:
        return self.layout.stacked.join_values([fit.targets for fit in self.fits])

    def predict(
        self, X: Tensor, noise: Noise, n_jobs: int | None, input_noise: Tensor | None = None
    ) -> Prediction:
        everyone = list(range(self.layout.num_outputs))
        if self.curves is not None:
            return self.curves.predict(
                X, self._curve_noise(noise, everyone, X), n_jobs, input_noise
            )
        noises = self._noises(noise, everyone)
        each = zip(self.fits, self.layout.split_inputs(X, "X"), noises, strict=True)
        return self.stacked([fit.predict(x, own, n_jobs, input_noise) for fit, x, own in each])

    def leave_one_out(self, noise: bool, n_jobs: int | None) -> Prediction:
        self.fits[0].require_unbatched("leave_one_out")
        if self.curves is not None:
            return self.curves.leave_one_out(self.fits[0].rows.X, noise, n_jobs)
        return self.stacked([leave_rows_out(fit, noise, n_jobs) for fit in self.fits])

    def stacked(self, parts: list[Prediction]) -> Prediction:
        """One prediction, from one for each fit."""
        if not self.layout.shape:
            return parts[0]
        ties = self.dependence if self.leader is None else list
        return JoinedPrediction(parts, self.layout, self.config.outcome_names, ties)

    def posterior(
        self, X: Tensor, outcomes: list[int], noise: Noise, transform: PosteriorTransform | None
    ) -> Posterior:
        if not self.layout.shape:
            return self.fits[0].posterior(X, noise, transform)
        if self.curves is not None:
            own = self.curves.posterior(X, outcomes, self._curve_noise(noise, outcomes, X))
            return transformed(own, transform, X)
        noises, k, parts = self._noises(noise, outcomes), len(outcomes), []
        for i, (fits, points) in enumerate(self._with_points(X)):
            chosen = [fits[j] for j in outcomes]
            ties = None if k == 1 else self._correlations[i]
            ties = None if ties is None else ties[outcomes][:, outcomes]
            parts.append(joint_posterior(chosen, points, noises[i * k : (i + 1) * k], ties))
        whole = DataSets(parts, self.layout.batch_shape) if self.layout.batch_shape else parts[0]
        return transformed(whole, transform, X)

    def latent(self, X: Tensor, transform: InputTransform | None) -> MultivariateNormal:
        """X has been through the whole model's ``transform``, from which a learned one departs."""
        if not self.layout.shape:
            return self.fits[0].latent(X).distribution
        parts, inputs = [], self.layout.stacked.split_inputs(X, "X")
        for fit, points, (data_set, _) in zip(
            self.outcomes, inputs, self.layout.indices, strict=True
        ):
            own = fit.transforms.input
            shown = input_transform_entry(transform, data_set, self.layout.batch_shape)
            if own is not None and shown is not None and not _is_same(own, shown):
                points = own.transform(shown.untransform(points))
            parts.append(fit.latent(points))
        return DataSets(parts, self.layout.shape).distribution

    def log_success_weight(self, X: Tensor) -> Tensor:
        weights = []
        for fits, points in self._with_points(X):
            own = fits[0].log_success_weight(points)
            failure = run_failure(fits, points, own.shape) if len(self.fits) > 1 else None
            weights.append(own if failure is None else failure.log_success.to(own))
        return Layout(self.layout.batch_shape, 1).join_values(weights)

    def _curve_noise(self, noise: Noise, outcomes: list[int], X: Tensor) -> Noise:
        if isinstance(first := (each := self._noises(noise, outcomes))[0], Tensor):
            columns = torch.cat(each, -1).to(X.device, torch.float64)  # type: ignore[arg-type]
            noise_column(columns.amin(-1, keepdim=True), X.shape[:-1])
            return columns
        return bool(first)

    def _noises(self, noise: Noise, outcomes: list[int]) -> list[Noise]:
        return self.layout.split_noise(noise, outcomes) if self.layout.shape else [noise]

    def _with_points(self, X: Tensor) -> Iterable[tuple[tuple[OutcomeFit, ...], Tensor]]:
        points = self.layout.split_inputs(X, "X")[:: self.layout.num_outputs]
        return zip(self.data_sets, points, strict=True)


def _is_same(first: Module, second: Module) -> bool:
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def joint_posterior(
    fits: Sequence[OutcomeFit],
    X: Tensor,
    noises: Sequence[Noise],
    correlation: Tensor | None = None,
) -> Posterior:
    """Of one data set's outcomes, which boundaries, failed runs and correlated errors tie."""
    pairs = list(zip(fits, noises, strict=True))
    if len(pairs) == 1:
        return fits[0].posterior(X, noises[0])
    parts = [each.posterior(X, noise, given_success=True) for each, noise in pairs]
    given = Outcomes(parts, leaders(fits), correlation)
    failure = run_failure(fits, X, given._extended_shape()[:-1])
    if failure is None:
        return given
    return FailingRuns(given, _indicator(failure, given.dtype), failure.value)


def leaders(fits: Sequence[OutcomeFit]) -> list[int]:
    """For each outcome, the first of those that shared boundaries link it to; or itself."""
    groups = DisjointSet(range(len(fits)))
    for place, fit in enumerate(fits):
        engine = fit.engine
        other_regions = {w.source: w for w in fit.other_regions}
        for source in engine.boundary_sources[:1] if isinstance(engine, BayesEngine) else ():
            groups.add(key := other_regions[source].fingerprint)
            groups.merge(place, key)
            # A list of models may hold the outcomes of other data, whose numbers mean nothing here.
            for other, owner in enumerate(fits):
                if owner.source == source and other_regions[source].is_among(owner.X):
                    groups.merge(place, other)
    places = range(len(fits))
    return [next(other for other in places if groups.connected(other, place)) for place in places]


def run_failure(fits: Sequence[OutcomeFit], X: Tensor, shape: torch.Size) -> Failure | None:
    """A run fails if any outcome is missing. Its ``value`` has one for each outcome."""
    each = [f.failure(f.uncertain_query(X), shape) if f.feasibility else None for f in fits]
    if not (failures := [failure for failure in each if failure is not None]):
        return None
    # Outcomes mostly go missing together, so their chances must not be multiplied.
    log_success = reduce(torch.minimum, (failure.log_success for failure in failures))
    leading = each[fits.index(most_failed(fits))]
    assert leading is not None
    return replace(leading, log_success=log_success, value=_values(fits, each))


def most_failed(fits: Sequence[OutcomeFit]) -> OutcomeFit:
    return max(fits, key=lambda f: int(f.Y.isnan().sum()) * (f.feasibility is not None))


def _values(fits: Sequence[OutcomeFit], failures: Sequence[Failure | None]) -> Tensor:
    """The outcomes of one middling run. A point that has been seen is no gain for any objective,
    whereas a middling value of each outcome could well lie beyond the Pareto front.
    """
    Y = torch.cat([fit.Y for fit in fits], -1).double()
    typical = Y.nanmedian(0).values.nan_to_num()
    chosen = [fit.config.policy.failure_value for fit in fits]
    for outcome, failure in enumerate(failures):
        typical[outcome] = typical[outcome] if failure is None else failure.value
    if len(complete := Y[~Y.isnan().any(-1)].T.contiguous()):
        ordered = complete.sort().values
        ranks, wanted = (torch.searchsorted(ordered, v) for v in (complete, typical[:, None]))
        typical = complete[:, (ranks - wanted).square().sum(0).argmin()]
    return Y.new_tensor([t if v is None else v for t, v in zip(typical, chosen, strict=True)])


def _indicator(failure: Failure, dtype: torch.dtype) -> Posterior:
    """A posterior that reads 1 where the run fails, and else 0."""
    zeros = torch.zeros_like(failure.log_success)
    nothing = Mixture.gaussian(zeros, zeros + 1e-60, zeros, zeros, zeros.unsqueeze(-1) + 1)

    def joint() -> Mixture:
        identity = torch.diag_embed(zeros + 1)
        return replace(nothing, value_correlation=identity, side_correlation=identity)

    return as_posterior(nothing, joint, dtype, None, failure.showing(zeros.new_ones(())))
