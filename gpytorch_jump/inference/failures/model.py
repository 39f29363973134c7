"""The chance that a run fails, differentiably: the accounts, averaged by their evidence."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ...data.arrays import snap, to_numpy
from ...data.units import Units
from .accounts import weighed_accounts
from .odds import Regions

# An account with less weight than this is not worth evaluating.
_NEGLIGIBLE = 1e-4
_CHUNK = 256
# The log odds of an account with no region.
_NOWHERE = -800.0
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
        # Those with a region come first, and the likeliest of them leads.
        kept = np.array(sorted(kept, key=lambda i: (accounts[i].latent is None, -log_weights[i])))
        self._log_weights = self._X.new_tensor(log_weights[kept] - logsumexp(log_weights[kept]))
        self._rates = self._X.new_tensor([accounts[i].rate for i in kept])
        latents = [latent for i in kept if (latent := accounts[i].latent)]
        self._regions = Regions(latents, X.device) if latents else None

    def probability(self, X: Tensor) -> Tensor:
        """That a run fails at each of ``... x d`` points."""
        return self._probability(self._log_odds(self._units.scale_inputs(X)))

    def log_outside(self, X: Tensor) -> Tensor:
        """The log probability that each point is outside the region."""
        odds = self._log_odds(self._units.scale_inputs(X))
        return (self._log_weights + logsigmoid(-odds)).logsumexp(-1).clamp_max(0)

    def leave_one_out(self) -> Tensor:
        """Each run's probability of failing, given the other runs."""
        odds = self._log_odds(self._X)
        if self._regions is not None:
            left_out = self._regions.left_out
            odds[self._held, : left_out.shape[1]] = left_out
        return self._probability(odds)

    def correlation(self, X: Tensor) -> Tensor:
        """Of the likeliest region's latent GP among ``... x q x d`` points."""
        if self._regions is None or X.shape[-2] <= 1:
            identity = torch.eye(X.shape[-2]).to(self._X)
            return identity.expand(*X.shape[:-1], -1)
        return self._regions.correlation(self._units.scale_inputs(X))

    def has_worked(self, X: Tensor) -> Tensor:
        """Whether a run has succeeded at each of ``... x d`` points."""
        points = to_numpy(self._units.scale_inputs(X))
        distance = self._successes.query(points, distance_upper_bound=1e-12)[0]
        return torch.as_tensor(np.isfinite(distance), device=X.device)

    @cached_property
    def _successes(self) -> cKDTree:
        return cKDTree(to_numpy(self._X)[~self._failed])

    def _log_odds(self, X: Tensor) -> Tensor:
        """Of being in each account's region, ``... x accounts``."""
        odds = X[..., :0]
        if self._regions is not None:
            odds = torch.cat([*map(self._regions.log_odds, X.flatten(0, -2).split(_CHUNK))])
            odds = odds.view(*X.shape[:-1], odds.shape[-1])
        return pad(odds, (0, len(self._rates) - odds.shape[-1]), value=_NOWHERE)

    def _probability(self, odds: Tensor) -> Tensor:
        each = self._rates + (1 - self._rates) * odds.sigmoid()
        return (each @ self._log_weights.exp()).clamp_max(1)
