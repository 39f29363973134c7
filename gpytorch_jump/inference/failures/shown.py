"""A model's failed runs, as its predictions and posteriors show them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...data.dataset import Dataset
from ...data.nan_policy import NanPolicy
from ...data.observations import Observations
from ...data.units import Units
from ...neighborhoods.spread import spread_groups
from ...prediction.failure import Failure
from ...prediction.mixture import Mixture
from .model import FailureModel

# Few enough that the cluster of runs around an optimum is only one of them.
_PARTS = 7
# So wide that a first success is worth more than a failure against any best value, either way.
_UNKNOWN_VARIANCE = 1e24


class ShownFailures:
    """Takes all the runs: transformed inputs, and responses in the user's units or NaN."""

    @torch.inference_mode(False)
    def __init__(self, X: Tensor, y: Tensor, policy: NanPolicy) -> None:
        failed = y.isnan()
        self.model = FailureModel(X, failed)
        self._has_failed = bool(failed.any())
        # With no success there is no safe choice to prefer.
        self._caution = 1.0 if failed.all() else policy.caution
        value = policy.failure_value
        self._value = _typical(X[~failed], y[~failed].double()) if value is None else value
        self._records = () if failed.all() else tuple(y[~failed].double().aminmax())

    def log_weight(self, X: Tensor) -> Tensor:
        """The log chance of success that acquisition functions see at ``... x d`` points.

        Stray failures cost the same everywhere, so they decide nothing and are left out. And an
        input that has worked is safe, or the best run so far would drop out of qLogNEI's baseline.
        """
        if not self._has_failed:
            return torch.zeros_like(X[..., 0], dtype=torch.float64)
        log_outside = self.model.log_outside(X)
        return self._caution * log_outside.where(~self.model.has_worked(X), 0.0)

    def at(self, X: Tensor, shape: torch.Size) -> Failure | None:
        """For a posterior of this shape at ``... x q x d`` points; None if nothing has failed."""
        if not self._has_failed:
            return None
        log_success = self.log_weight(X).expand(shape)
        correlation = partial(self._correlation, X, torch.is_grad_enabled())
        value = log_success.new_tensor(self._value)
        return Failure(log_success, value, correlation, self._caution, self._records)

    def _correlation(self, X: Tensor, with_gradients: bool) -> Tensor:
        with torch.set_grad_enabled(with_gradients):
            return self.model.correlation(X)


class UnknownResponse:
    """Stands in for a `Predictor` until a run has succeeded."""

    def joint(self, X: Tensor) -> Mixture:
        identity = torch.eye(X.shape[-2], dtype=torch.float64, device=X.device)
        return _vague(X, identity.expand(*X.shape[:-1], -1))

    def marginals(self, X: Tensor, n_jobs: int | None = 1, shown: bool = False) -> Mixture:
        return _vague(X, torch.ones_like(X[..., :1], dtype=torch.float64))


def _vague(X: Tensor, correlation: Tensor) -> Mixture:
    # Made from X, so that an optimiser finds a gradient.
    zeros = 0 * X[..., 0].double()
    return Mixture.gaussian(zeros, zeros + _UNKNOWN_VARIANCE, zeros + 1, zeros, correlation)


def _typical(X: Tensor, y: Tensor) -> float:
    """A response that improves in neither direction: the median over parts of the space."""
    if not len(y):
        return 0.0
    data = Dataset.sorted(Observations(Units.from_data(X, y).scale_inputs(X), y, None))
    group = spread_groups(data.X, _PARTS)
    return float(np.median([np.median(data.y[group == each]) for each in np.unique(group)]))
