"""The chance that a run fails, differentiably: the accounts, averaged by their evidence."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.special import log_ndtr

from ...data.arrays import snap, to_numpy
from ...data.units import Units
from ...defaults import correlation, squared_distances
from ...prediction.gaussian import standardize
from ..bayes.search.learned_boundary import OFFSET
from .accounts import weighed_accounts
from .region import NU, Latent

# An account with less weight than this is not worth evaluating.
_NEGLIGIBLE = 1e-4
_CHUNK = 4096
_GOLDEN = (math.sqrt(5) - 1) / 2


class FailureModel:
    """P(fail | x) = r + (1 − r) P(x is in the failing region), from ``n x d`` runs in any units.

    It is a deterministic function of the runs, whatever their order, so nothing of it is saved.
    """

    def __init__(self, X: Tensor, failed: Tensor) -> None:
        self._units = Units.from_data(X.double(), X.new_ones(1, dtype=torch.float64))
        self._X, self._failed = self._units.scale_inputs(X), to_numpy(failed)
        points = snap(to_numpy(self._X))
        order = np.lexsort([self._failed, *points.T[::-1]])
        # Steps of the golden ratio spread any first part of the runs evenly over all of them.
        order = order[np.argsort(np.arange(len(order)) * _GOLDEN % 1)]
        with threadpool_limits(1, "blas"):
            accounts, held = weighed_accounts(points[order], self._failed[order])
        self._held = torch.as_tensor(order[held], device=X.device)
        log_weights = np.array([account.log_evidence for account in accounts])
        kept = np.flatnonzero(log_weights > log_weights.max() + math.log(_NEGLIGIBLE))
        kept = kept[np.argsort(-log_weights[kept])]
        self._log_weights = self._X.new_tensor(log_weights[kept] - logsumexp(log_weights[kept]))
        self._rates = self._X.new_tensor([accounts[i].rate for i in kept])
        latents = (accounts[i].latent for i in kept)
        self._regions = [_Region(latent, X.device) if latent else None for latent in latents]

    def probability(self, X: Tensor) -> Tensor:
        """That a run fails at each of ``... x d`` points."""
        return self._probability(self._z(self._units.scale_inputs(X)))

    def log_outside(self, X: Tensor) -> Tensor:
        """The log probability that each point is outside the region."""
        z = self._z(self._units.scale_inputs(X))
        return (self._log_weights + log_ndtr(-z)).logsumexp(-1).clamp_max(0)

    def leave_one_out(self) -> Tensor:
        """Each run's probability of failing, given the other runs."""
        z = self._z(self._X)
        for column, region in zip(z.unbind(-1), self._regions, strict=True):
            if region is not None:
                column[self._held] = region.left_out
        return self._probability(z)

    def correlation(self, X: Tensor) -> Tensor:
        """Of the likeliest region's latent GP among ``... x q x d`` points."""
        region = next(filter(None, self._regions), None)
        if region is None or X.shape[-2] <= 1:
            identity = torch.eye(X.shape[-2]).to(self._X)
            return identity.expand(*X.shape[:-1], -1)
        return region.correlation(self._units.scale_inputs(X))

    def has_worked(self, X: Tensor) -> Tensor:
        """Whether a run has succeeded at each of ``... x d`` points."""
        points = to_numpy(self._units.scale_inputs(X))
        distance = self._successes.query(points, distance_upper_bound=1e-12)[0]
        return torch.as_tensor(np.isfinite(distance), device=X.device)

    @cached_property
    def _successes(self) -> cKDTree:
        return cKDTree(to_numpy(self._X)[~self._failed])

    def _z(self, X: Tensor) -> Tensor:
        """``... x accounts``: far below zero for an account with no region."""
        parts, nowhere = X.flatten(0, -2).split(_CHUNK), X.new_full(X.shape[:-1], -40.0)
        columns = [
            nowhere if region is None else torch.cat([*map(region.z, parts)]).view_as(nowhere)
            for region in self._regions
        ]
        return torch.stack(columns, -1)

    def _probability(self, z: Tensor) -> Tensor:
        each = self._rates + (1 - self._rates) * log_ndtr(z).exp()
        return (each @ self._log_weights.exp()).clamp_max(1)


class _Region:
    """A `Latent` in torch."""

    def __init__(self, latent: Latent, device: torch.device) -> None:
        tensor = partial(torch.tensor, device=device)
        self._lengthscale, self._noise = tensor(latent.lengthscale), latent.blur**2
        self._runs = tensor(latent.X) / self._lengthscale
        self._weights, self._root = tensor(latent.weights), tensor(latent.root.T)
        self.left_out = tensor(latent.left_out)

    def z(self, X: Tensor) -> Tensor:
        cross = _covariance(X / self._lengthscale, self._runs)
        variance = (1 + OFFSET - (cross @ self._root).square().sum(-1)).relu()
        return cross @ self._weights * (variance + self._noise).rsqrt()

    def correlation(self, X: Tensor) -> Tensor:
        Z = X / self._lengthscale
        explained = _covariance(Z, self._runs) @ self._root
        return standardize(_covariance(Z, Z) - explained @ explained.mT, self._noise)[1]


def _covariance(a: Tensor, b: Tensor) -> Tensor:
    return correlation(squared_distances(a, b), NU, torch) + OFFSET
