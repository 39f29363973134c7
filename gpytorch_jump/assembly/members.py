"""Asks a model for each outcome of each data set, and joins their answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..data import tables
from ..data.layout import Layout
from ..data.nan_policy import Rows
from ..prediction.composed import DataSets
from ..prediction.joined import JoinedPrediction
from .forecast import Forecast, Noise
from .outcomes import joint_posterior, run_failure


@dataclass(frozen=True)
class Members:
    """``models`` are in the order of `Layout.members`. All points are checked tensors."""

    layout: Layout
    models: Sequence[Any]

    def predict(self, X: Tensor, noise: Noise, n_jobs: int | None) -> JoinedPrediction:
        noises = self.layout.split_noise(noise, list(range(self.layout.num_outputs)))
        each = zip(self._forecasts(), self.layout.split_inputs(X, "X"), noises, strict=True)
        return JoinedPrediction([f.predict(x, own, n_jobs) for f, x, own in each], self.layout)

    def posterior(self, X: Tensor, outcomes: list[int], noise: Noise) -> Posterior:
        noises, k, parts = self.layout.split_noise(noise, outcomes), len(outcomes), []
        for i, (models, points) in enumerate(self._data_sets(X)):
            forecasts = [models[j]._forecast() for j in outcomes]
            parts.append(joint_posterior(forecasts, points, noises[i * k : (i + 1) * k]))
        return DataSets(parts, self.layout.batch_shape) if self.layout.batch_shape else parts[0]

    def latent(self, X: Tensor) -> MultivariateNormal:
        each = zip(self._forecasts(), self.layout.stacked.split_inputs(X, "X"), strict=True)
        return DataSets([f.latent(points) for f, points in each], self.layout.shape).distribution

    def log_success_weight(self, X: Tensor) -> Tensor:
        weights = []
        for models, points in self._data_sets(X):
            own = models[0]._forecast().log_success_weight(points)
            failure = run_failure([model._forecast() for model in models], points, own.shape)
            weights.append(own if failure is None else failure.log_success.to(own))
        return Layout(self.layout.batch_shape, 1).join_values(weights)

    def leave_one_out(self, noise: bool, n_jobs: int | None) -> JoinedPrediction:
        each = [forecast.leave_one_out(noise, n_jobs) for forecast in self._forecasts()]
        return JoinedPrediction(each, self.layout)

    @property
    def inputs(self) -> Tensor:
        return self.layout.stacked.join([model._runs.inputs for model in self.models])

    @property
    def targets(self) -> Tensor:
        return self.layout.stacked.join_values([model._runs.targets for model in self.models])

    def replaced(self, X: Tensor | None, targets: Any, strict: bool) -> list[Rows]:
        """Both are laid out as `inputs` and `targets` are; X may leave out any batch dimension."""
        nothing: list[Any] = [None] * len(self.models)
        if X is not None and X.shape[:-2] == self.layout.batch_shape:
            inputs = self.layout.split_inputs(X, "inputs")
        else:
            inputs = nothing if X is None else self.layout.stacked.split_inputs(X, "inputs")
        own = nothing if targets is None else self.split_targets(targets, "targets")
        each = zip(self.models, inputs, own, strict=True)
        return [model._runs.replaced(X, y, strict) for model, X, y in each]

    def conditioned(self, X: Tensor, Y: Any, noise: Any) -> list[Any]:
        layout, rows = self.layout, X.shape[-2]
        Y = layout.split(tables.response_columns(Y, "Y", rows, layout.num_outputs), "Y")
        noises: list[Any] = [None] * len(Y)
        if noise is not None:
            noise = tables.response_columns(noise, "noise", rows, layout.num_outputs)
            noises = layout.split(noise, "noise")
        each = zip(self.models, layout.split_inputs(X, "X"), Y, noises, strict=True)
        return [model.condition_on_observations(*new) for model, *new in each]

    def fantasized(self, X: Tensor, targets: Tensor, noise: Tensor | None) -> list[Any]:
        own = self.split_targets(targets, "targets")
        noises = [None] * len(own) if noise is None else self.split_targets(noise, "noise")
        each = zip(self.models, self.layout.stacked.split_inputs(X, "X"), own, noises, strict=True)
        return [model.get_fantasy_model(*new) for model, *new in each]

    def split_targets(self, targets: Any, name: str) -> list[Tensor]:
        targets, shape = tables.as_tensor(targets, name), self.layout.shape
        if targets.shape[-len(shape) - 1 : -1] != shape:
            raise ValueError(
                f"{name} must be laid out as train_targets is: {tuple(shape)}, then the rows. Got "
                f"shape {tuple(targets.shape)}."
            )
        return [part[..., 0] for part in self.layout.stacked.split(targets[..., None], name)]

    def of_outcomes(self, outcomes: list[int]) -> list[Any]:
        """Copies of these outcomes' members."""
        starts = range(0, len(self.models), self.layout.num_outputs)
        return [self.models[start + j]._copy(keeps_fits=True) for start in starts for j in outcomes]

    def _forecasts(self) -> list[Forecast]:
        return [model._forecast() for model in self.models]

    def _data_sets(self, X: Tensor) -> list[tuple[Sequence[Any], Tensor]]:
        m, points = self.layout.num_outputs, self.layout.split_inputs(X, "X")
        return [(self.models[i : i + m], points[i]) for i in range(0, len(points), m)]
