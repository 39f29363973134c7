"""A model of several outcomes or data sets: it asks a sub-model for each, and joins the answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor
from torch.nn import Module, ModuleList

from ..boundaries import Boundary
from ..data.batches import Layout, batch_entry, input_transform_entry, with_batch_shape, write_batch
from ..data.columns import Columns
from ..data.tables import as_tensor
from ..data.training_data import Rows
from ..inference.bayes import BayesEngine
from ..inference.modules import Modules
from ..local import fixed_noise
from ..posteriors.composed import DataSets, FailingRuns, Outcomes, as_posterior
from ..posteriors.failing import Failure
from ..posteriors.mixture import Mixture
from ..posteriors.prediction import JoinedPrediction
from .predictor import Noise, Predictor


@dataclass(frozen=True)
class SubModels:
    """One model for each outcome of each data set, in the order of `Layout.indices`.

    Its methods are those of a `Predictor`, and take checked tensors.
    """

    layout: Layout
    models: Sequence[Any]
    outcome_names: Columns = None

    def predict(
        self, X: Tensor, noise: Noise, n_jobs: int | None, wobble: Tensor | None = None
    ) -> JoinedPrediction:
        noises = self.layout.split_noise(noise, list(range(self.layout.num_outputs)))
        each = zip(self._predictors(), self.layout.split_inputs(X, "X"), noises, strict=True)
        return JoinedPrediction(
            [f.predict(x, own, n_jobs, wobble) for f, x, own in each],
            self.layout,
            self.outcome_names,
        )

    def posterior(self, X: Tensor, outcomes: list[int], noise: Noise) -> Posterior:
        noises, k, parts = self.layout.split_noise(noise, outcomes), len(outcomes), []
        for i, (models, points) in enumerate(self._data_sets(X)):
            predictors = [models[j]._predictor() for j in outcomes]
            parts.append(joint_posterior(predictors, points, noises[i * k : (i + 1) * k]))
        return DataSets(parts, self.layout.batch_shape) if self.layout.batch_shape else parts[0]

    def latent(self, X: Tensor, transform: InputTransform | None) -> MultivariateNormal:
        """X has been through the whole model's ``transform``, from which a learned one departs."""
        parts, inputs = [], self.layout.stacked.split_inputs(X, "X")
        for predictor, points, (data_set, _) in zip(
            self._predictors(), inputs, self.layout.indices, strict=True
        ):
            own = predictor.data.transforms.input
            shown = input_transform_entry(transform, data_set, self.layout.batch_shape)
            if own is not None and shown is not None and not _is_same(own, shown):
                points = own.transform(shown.untransform(points))
            parts.append(predictor.latent(points))
        return DataSets(parts, self.layout.shape).distribution

    def log_success_weight(self, X: Tensor) -> Tensor:
        weights = []
        for models, points in self._data_sets(X):
            own = models[0]._predictor().log_success_weight(points)
            failure = run_failure([model._predictor() for model in models], points, own.shape)
            weights.append(own if failure is None else failure.log_success.to(own))
        return Layout(self.layout.batch_shape, 1).join_values(weights)

    def leave_one_out(self, noise: bool, n_jobs: int | None) -> JoinedPrediction:
        each = [predictor.leave_one_out(noise, n_jobs) for predictor in self._predictors()]
        return JoinedPrediction(each, self.layout, self.outcome_names)

    @property
    def inputs(self) -> Tensor:
        return self.layout.stacked.join([model._data.inputs for model in self.models])

    @property
    def targets(self) -> Tensor:
        return self.layout.stacked.join_values([model._data.targets for model in self.models])

    def replaced(self, X: Tensor | None, targets: Any, strict: bool) -> list[Rows]:
        """Both are laid out as `inputs` and `targets` are; X may leave out any batch dimension."""
        nothing: list[Any] = [None] * len(self.models)
        if X is not None and X.shape[:-2] == self.layout.batch_shape:
            inputs = self.layout.split_inputs(X, "inputs")
        else:
            inputs = nothing if X is None else self.layout.stacked.split_inputs(X, "inputs")
        own = nothing if targets is None else self.split_targets(targets, "targets")
        each = zip(self.models, inputs, own, strict=True)
        return [model._data.replaced(X, y, strict) for model, X, y in each]

    def conditioned(self, new: Rows) -> list[Any]:
        pairs = zip(
            self.models, self.layout.split_rows(new, ("X", "Y", "noise", "censoring")), strict=True
        )
        return [model._conditioned(own) for model, own in pairs]

    def fantasized(self, X: Tensor, targets: Tensor, noise: Tensor | None) -> list[Any]:
        own = self.split_targets(targets, "targets")
        noises = [None] * len(own) if noise is None else self.split_targets(noise, "noise")
        each = zip(self.models, self.layout.stacked.split_inputs(X, "X"), own, noises, strict=True)
        return [model.get_fantasy_model(*new) for model, *new in each]

    def split_targets(self, targets: Any, name: str) -> list[Tensor]:
        targets, shape = as_tensor(targets, name), self.layout.shape
        if targets.shape[-len(shape) - 1 : -1] != shape:
            raise ValueError(
                f"{name} must be laid out as train_targets is: {tuple(shape)}, then the rows. Got "
                f"shape {tuple(targets.shape)}."
            )
        return [part[..., 0] for part in self.layout.stacked.split(targets[..., None], name)]

    def of_outcomes(self, outcomes: list[int]) -> list[Any]:
        """Copies of these outcomes' sub-models."""
        starts = range(0, len(self.models), self.layout.num_outputs)
        return [self.models[start + j]._copy(keeps_fits=True) for start in starts for j in outcomes]

    def take_values(self, batched: Modules) -> None:
        """Give each sub-model its entry of the batched modules, which a user may have changed."""
        for model, (index, _) in zip(self.models, self.layout.stacked.indices, strict=True):
            for name, module in learned(batched).items():
                setattr(model, name, batch_entry(module, index))

    def show_values(self, whole: Module) -> None:
        """Write the sub-models' values into the whole model's batched modules."""
        for name, module in learned(Modules.of(self.models[0])).items():
            if name not in whole._modules:
                setattr(whole, name, with_batch_shape(module, self.layout.shape, name))
            write_batch(getattr(whole, name), [getattr(model, name) for model in self.models])
        if self.models[0]._data.Yvar is not None:
            noises = [model._data.noise for model in self.models]
            show_noise(whole, self.layout.stacked.join_values(noises))

    def _predictors(self) -> list[Predictor]:
        return [model._predictor() for model in self.models]

    def _data_sets(self, X: Tensor) -> list[tuple[Sequence[Any], Tensor]]:
        m, points = self.layout.num_outputs, self.layout.split_inputs(X, "X")
        return [(self.models[i : i + m], points[i]) for i in range(0, len(points), m)]


class BoundaryBatch(Boundary):
    """The boundaries of a model's outcomes and data sets, as one batch.

    An index gives one of them, and an attribute gives their values stacked.
    """

    def __init__(self, entries: Sequence[Boundary], batch_shape: torch.Size) -> None:
        super().__init__(entries[0].dim, batch_shape=batch_shape)
        self.entries = ModuleList(entries)

    def __call__(self, x: Tensor) -> Tensor:
        return self._at(x, "__call__")

    def side(self, x: Tensor) -> Tensor:
        return self._at(x, "side")

    def __getitem__(self, index: Any) -> Any:
        places = torch.arange(len(self.entries)).view(self.batch_shape)[index]
        chosen: list[Any] = [self.entries[i] for i in places.flatten().tolist()]
        return BoundaryBatch(chosen, places.shape) if places.dim() else chosen[0]

    def __getattr__(self, name: str) -> Any:
        entries = vars(self).get("_modules", {}).get("entries")
        if (
            entries
            and not name.startswith("_")
            and isinstance(getattr(entries[0], name, 0), Tensor)
        ):
            values = torch.stack([getattr(entry, name) for entry in entries])
            return values.unflatten(0, self.batch_shape)
        return super().__getattr__(name)

    def _at(self, x: Tensor, method: str) -> Tensor:
        layout = Layout(self.batch_shape, 1)
        each = zip(
            self.entries, layout.split_inputs(x[:, None] if x.dim() == 1 else x, "x"), strict=True
        )
        return layout.join_values([getattr(entry, method)(points) for entry, points in each])


def _is_same(first: Module, second: Module) -> bool:
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def learned(modules: Modules) -> dict[str, Any]:
    """The modules whose values a model with sub-models shows as batches."""
    return {
        name: module
        for name, module in modules.named().items()
        if name != "boundary" and not isinstance(module, FixedNoiseGaussianLikelihood)
    }


def show_noise(model: Module, noise: Tensor) -> None:
    """Put known variances in a model's likelihood, which an mll or a list may be holding."""
    if isinstance(likelihood := model._modules.get("likelihood"), FixedNoiseGaussianLikelihood):
        likelihood.noise_covar.noise = noise
    else:
        model.likelihood = fixed_noise(noise)


def joint_posterior(
    predictors: Sequence[Predictor], X: Tensor, noises: Sequence[Noise]
) -> Posterior:
    """Of one data set's outcomes. Only shared boundaries and failed runs tie them together."""
    pairs = list(zip(predictors, noises, strict=True))
    if len(pairs) == 1:
        return predictors[0].posterior(X, noises[0])
    parts = [each.posterior(X, noise, given_success=True) for each, noise in pairs]
    given = Outcomes(parts, leaders(predictors))
    failure = run_failure(predictors, X, given._extended_shape()[:-1])
    if failure is None:
        return given
    return FailingRuns(given, _indicator(failure, given.dtype), failure.value)


def leaders(predictors: Sequence[Predictor]) -> list[int]:
    """For each outcome, the first of those that shared boundaries link it to; or itself."""
    groups = DisjointSet(range(len(predictors)))
    for place, predictor in enumerate(predictors):
        engine, witnesses = predictor.engine, {w.source: w for w in predictor.data.witnesses}
        for source in engine.lenders[:1] if isinstance(engine, BayesEngine) else ():
            groups.add(key := witnesses[source].fingerprint)
            groups.merge(place, key)
            # A list of models may hold the outcomes of other data, whose numbers mean nothing here.
            for other, lender in enumerate(predictors):
                if lender.source == source and witnesses[source].is_among(lender.data.X):
                    groups.merge(place, other)
    places = range(len(predictors))
    return [next(other for other in places if groups.connected(other, place)) for place in places]


def run_failure(predictors: Sequence[Predictor], X: Tensor, shape: torch.Size) -> Failure | None:
    """A run fails if any outcome is missing. Its ``value`` has one for each outcome."""
    each = [f.failure(f.query(X), shape) if f.feasibility else None for f in predictors]
    if not (failures := [failure for failure in each if failure is not None]):
        return None
    # Outcomes mostly go missing together, so their chances must not be multiplied.
    log_success = reduce(torch.minimum, (failure.log_success for failure in failures))
    leading = each[predictors.index(most_failed(predictors))]
    assert leading is not None
    return replace(leading, log_success=log_success, value=_values(predictors, each))


def most_failed(predictors: Sequence[Predictor]) -> Predictor:
    return max(predictors, key=lambda f: int(f.data.Y.isnan().sum()) * (f.feasibility is not None))


def _values(predictors: Sequence[Predictor], failures: Sequence[Failure | None]) -> Tensor:
    """The outcomes of one middling run. A point that has been seen is no gain for any objective,
    whereas a middling value of each outcome could well lie beyond the Pareto front.
    """
    Y = torch.cat([predictor.data.Y for predictor in predictors], -1).double()
    typical = Y.nanmedian(0).values.nan_to_num()
    chosen = [predictor.data.policy.failure_value for predictor in predictors]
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
