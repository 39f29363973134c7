"""What joins a model's outcomes: shared boundaries, failed runs, and the stacking of answers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor
from torch.nn import Module

from ..data.batches import Layout, input_transform_entry
from ..data.labels import RegionLabels
from ..data.rows import Rows
from ..data.tables import as_tensor
from ..inference.bayes import BayesEngine
from ..posteriors.composed import DataSets, FailingRuns, Outcomes, as_posterior, transformed
from ..posteriors.failing import Failure
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import JoinedPrediction, Prediction
from .config import Config
from .outcome_fit import Noise, OutcomeFit
from .sharing import in_sequence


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

    @property
    def layout(self) -> Layout:
        return self.config.layout

    @property
    def data_sets(self) -> list[tuple[OutcomeFit, ...]]:
        m = self.layout.num_outputs
        return [self.fits[start : start + m] for start in range(0, len(self.fits), m)]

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
        each = (in_sequence(fits, self.labels, finish) for fits in self.data_sets)
        return self.with_fits((fit for fits in each for fit in fits), is_shared=True)

    def configured(self, config: Config) -> Self:
        """Under a config that differs in nothing that an engine reads."""
        pairs = zip(self.fits, self.layout.indices, strict=True)
        fits = [replace(fit, config=config.of_outcome(j)) for fit, (_, j) in pairs]
        for new, old in zip(fits, self.fits, strict=True):
            vars(new).update(vars(old) | vars(new))
        return replace(self, config=config, fits=tuple(fits))

    def subset(self, outcomes: list[int]) -> Self:
        config = self.config.of_outcomes(outcomes)
        fits = [own[j] for own in self.data_sets for j in outcomes]
        if not config.layout.shape:
            rows = config.policy.kept(fits[0].rows)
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
        return self.with_fits(fits, self.is_shared and fits[0].fantasies is not None)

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
        return self.with_fits(map(OutcomeFit.with_rows, self.fits, rows))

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
        noises = self._noises(noise, list(range(self.layout.num_outputs)))
        each = zip(self.fits, self.layout.split_inputs(X, "X"), noises, strict=True)
        return self.stacked([fit.predict(x, own, n_jobs, input_noise) for fit, x, own in each])

    def stacked(self, parts: list[Prediction]) -> Prediction:
        """One prediction, from one for each fit."""
        names = self.config.outcome_names
        return JoinedPrediction(parts, self.layout, names) if self.layout.shape else parts[0]

    def posterior(
        self, X: Tensor, outcomes: list[int], noise: Noise, transform: PosteriorTransform | None
    ) -> Posterior:
        if not self.layout.shape:
            return self.fits[0].posterior(X, noise, transform)
        noises, k, parts = self._noises(noise, outcomes), len(outcomes), []
        for i, (fits, points) in enumerate(self._with_points(X)):
            chosen = [fits[j] for j in outcomes]
            parts.append(joint_posterior(chosen, points, noises[i * k : (i + 1) * k]))
        whole = DataSets(parts, self.layout.batch_shape) if self.layout.batch_shape else parts[0]
        return transformed(whole, transform, X)

    def latent(self, X: Tensor, transform: InputTransform | None) -> MultivariateNormal:
        """X has been through the whole model's ``transform``, from which a learned one departs."""
        if not self.layout.shape:
            return self.fits[0].latent(X).distribution
        parts, inputs = [], self.layout.stacked.split_inputs(X, "X")
        for fit, points, (data_set, _) in zip(self.fits, inputs, self.layout.indices, strict=True):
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

    def _noises(self, noise: Noise, outcomes: list[int]) -> list[Noise]:
        return self.layout.split_noise(noise, outcomes) if self.layout.shape else [noise]

    def _with_points(self, X: Tensor) -> Iterable[tuple[tuple[OutcomeFit, ...], Tensor]]:
        points = self.layout.split_inputs(X, "X")[:: self.layout.num_outputs]
        return zip(self.data_sets, points, strict=True)


def _is_same(first: Module, second: Module) -> bool:
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def joint_posterior(fits: Sequence[OutcomeFit], X: Tensor, noises: Sequence[Noise]) -> Posterior:
    """Of one data set's outcomes. Only shared boundaries and failed runs tie them together."""
    pairs = list(zip(fits, noises, strict=True))
    if len(pairs) == 1:
        return fits[0].posterior(X, noises[0])
    parts = [each.posterior(X, noise, given_success=True) for each, noise in pairs]
    given = Outcomes(parts, leaders(fits))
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
