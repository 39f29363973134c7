"""A fitted engine, asked about batches of points in the parts' units."""

from dataclasses import dataclass

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.observations import Observations
from ..data.units import Units
from ..prediction.mixture import Mixture
from . import workers
from .engine import Engine


@dataclass(frozen=True)
class Predictor:
    """``fantasies`` are batches of further observations, which broadcast against the points."""

    engine: Engine
    units: Units
    fantasies: Observations | None

    def joint(self, X: Tensor) -> Mixture:
        """The mixture at ``... x q x d`` points, with its correlations."""
        return self._restored(self._joint(X, self.fantasies, shown=False))

    def marginals(self, X: Tensor, n_jobs: int | None = 1, shown: bool = False) -> Mixture:
        """The mixture with each point on its own, so without any q x q matrix."""
        needs_graph = X.requires_grad and torch.is_grad_enabled()
        if needs_graph or self.fantasies is not None or X.numel() == 0:
            if n_jobs not in (None, 1) and X.numel():
                raise ValueError("n_jobs works neither with gradients in X nor on fantasies.")
            fantasies = self.fantasies and self.fantasies.map(lambda t, r: t.unsqueeze(-r - 1))
            mixture = self._joint(X.unsqueeze(-2), fantasies, shown)
        else:
            points = to_numpy(self.units.scale_inputs(X).flatten(0, -2))
            mixture = workers.spread(self.engine, points, n_jobs, shown).unflatten(X.shape[:-1])
        return self._pointwise(mixture)

    def leave_one_out(self, n_jobs: int | None, shown: bool) -> Mixture:
        rows = self.engine.data.position
        return self._pointwise(workers.spread(self.engine, rows, n_jobs, shown))

    def local_model(self, x: Tensor) -> ExactGP:
        return self.engine.local_model(self.units.scale_inputs(x).flatten())

    def _pointwise(self, singles: Mixture) -> Mixture:
        rank, scale = singles.split_probability.dim() - 1, self.units.y_scale
        return self._restored(singles.map(lambda tensor: tensor.squeeze(rank).to(scale.device)))

    def _restored(self, mixture: Mixture) -> Mixture:
        return mixture.stretched(*self.units.restore_responses(mixture.means))

    def _joint(self, X: Tensor, fantasies: Observations | None, shown: bool) -> Mixture:
        X, batch = self.units.scale_inputs(X), X.shape[:-2]
        if fantasies is not None:
            batch = torch.broadcast_shapes(batch, fantasies.y.shape[:-1])

        def flat(tensor: Tensor, rank: int) -> Tensor:
            shape = tensor.shape[-rank:]
            return tensor.expand((*batch, *shape)).reshape((batch.numel(), *shape))

        fantasies = fantasies and self.units.scale(fantasies).map(flat)
        return workers.joint(self.engine, flat(X, 2), fantasies, shown).unflatten(batch)
