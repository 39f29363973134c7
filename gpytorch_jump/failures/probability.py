"""The probability that a run fails, differentiably, and the weight that posteriors give it."""

import math
from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.special import logsumexp
from torch import Tensor
from torch.nn.functional import logsigmoid, pad
from torch.special import log_ndtr, ndtri

from ..budgets import BLOCK_POINTS
from ..data.points import Array, Points, outside_transforms, snap, to_numpy
from ..data.rows import NanPolicy, Rows
from ..data.scaling import Units
from ..gp.algebra import one_thread, standardize
from ..gp.classifier import OFFSET, ProbitGP
from ..gp.covariance import correlation, squared_distances
from ..neighborhoods.subsets import spread_groups
from ..posteriors.failing import Failure
from .hypotheses import NU, weighed_hypotheses

# A hypothesis with less weight than this is not worth evaluating.
_LEAST_WEIGHT = 1e-4
# The log odds of a hypothesis with no region.
_NOWHERE = -800.0
_GOLDEN = (math.sqrt(5) - 1) / 2
# Quadrature nodes on each side of zero, and the smoothing that keeps the sum from stepping in x.
_NODES, _SMOOTHING = 8, 0.1
# The most runs, those most correlated with a point, whose exact likelihood replaces their site.
_MOST_RUNS = 48
# The number of parts of the space in `_typical`: so few that the runs around an optimum fill only
# one.
_PARTS = 7


class FailureModel:
    """P(fail | x) = r + (1 − r) P(x is in the failing region), from ``n x d`` runs in any units.

    It is a deterministic function of the runs, whatever their order, so nothing of it is saved.
    """

    def __init__(self, X: Tensor, failed: Tensor) -> None:
        self._units = Units.from_data(X.double(), X.new_ones(1, dtype=torch.float64))
        self._X, self._failed = self._units.scale_inputs(X), to_numpy(failed)
        points = snap(to_numpy(self._X))
        order = np.lexsort([self._failed, *points.T[::-1]])
        # A golden-ratio sequence makes every prefix of the runs an even sample of them all.
        order = order[np.argsort(np.arange(len(order)) * _GOLDEN % 1)]
        with one_thread():
            hypotheses, held = weighed_hypotheses(points[order], self._failed[order])
        self._held = torch.as_tensor(order[held], device=X.device)
        log_weights = np.array([hypothesis.log_evidence for hypothesis in hypotheses])
        kept = np.flatnonzero(log_weights > log_weights.max() + math.log(_LEAST_WEIGHT))
        # Those with a region come first, and the likeliest of them leads.
        kept = np.array(sorted(kept, key=lambda i: (hypotheses[i].latent is None, -log_weights[i])))
        self._log_weights = self._X.new_tensor(log_weights[kept] - logsumexp(log_weights[kept]))
        self._rates = self._X.new_tensor([hypotheses[i].rate for i in kept])
        latents = [latent for i in kept if (latent := hypotheses[i].latent)]
        self._regions = RegionOdds(latents, X.device) if latents else None

    def probability(self, X: Tensor) -> Tensor:
        """The probability that a run fails at each of ``... x d`` points."""
        return self._probability(self._log_odds(self._units.scale_inputs(X)))

    @property
    def region_probability(self) -> float:
        """The posterior probability that there is a failing region at all."""
        count = 0 if self._regions is None else self._regions.left_out.shape[1]
        return min(self._log_weights[:count].exp().sum().item(), 1.0)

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
        """The likeliest region's latent correlation at ``... x q x d`` points, ``... x q x q``."""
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
        """The log odds of being in each hypothesis's region, ``... x hypotheses``."""
        odds = X[..., :0]
        if self._regions is not None:
            odds = torch.cat([*map(self._regions.log_odds, X.flatten(0, -2).split(BLOCK_POINTS))])
            odds = odds.view(*X.shape[:-1], odds.shape[-1])
        return pad(odds, (0, len(self._rates) - odds.shape[-1]), value=_NOWHERE)

    def _probability(self, odds: Tensor) -> Tensor:
        each = self._rates + (1 - self._rates) * odds.sigmoid()
        return (each @ self._log_weights.exp()).clamp_max(1)


class RegionOdds:
    """The log odds that a point is in the failing region, for a batch of probit GP classifiers.

    EP's Gaussian posterior would give an input that has failed about one chance in ten of working,
    which an optimiser would take. So each run's exact likelihood replaces its site, as if the runs
    were independent given the latent value at x. Quadrature then integrates that value out.
    """

    def __init__(self, latents: list[ProbitGP], device: torch.device) -> None:
        def stacked(parts: Iterable[Array]) -> Tensor:
            return torch.tensor(np.stack([*parts]), device=device)

        has_weight = np.any([(each.weights != 0) | (each.precision > 0) for each in latents], 0)
        self._lengthscale = stacked(each.lengthscale[None] for each in latents)
        self._noise = stacked(np.array([[each.probit_noise**2]]) for each in latents)
        self._runs = stacked(each.X[has_weight] / each.lengthscale for each in latents)
        self._weights = stacked(each.weights[has_weight, None] for each in latents)
        rank = max(len(each.root) for each in latents)
        # Keep the root factored: the rounding in its product would make a line search fail.
        self._root = stacked(
            np.pad(each.root.T[has_weight], ((0, 0), (0, rank - len(each.root))))
            for each in latents
        )
        prior = _prior_covariance(self._runs, self._runs)
        self._whitened = self._root.mT @ prior
        mean = (prior @ self._weights)[..., 0]
        variance = 1 + OFFSET - self._whitened.square().sum(-2)
        precision = stacked(each.precision[has_weight] for each in latents)
        log_ratio = stacked(
            (each.sites.log_high - each.sites.log_low)[has_weight] for each in latents
        )
        floor = (-log_ratio.abs()).exp()
        sites = mean, variance, precision, self._weights[..., 0], log_ratio.sign(), floor
        self._sites = torch.stack(sites).unsqueeze(-2)
        left_out = stacked(each.left_out for each in latents).T
        self.left_out = log_ndtr(left_out) - log_ndtr(-left_out)

    def log_odds(self, X: Tensor) -> Tensor:
        """The log odds of being in each region at ``m x d`` points, ``m x regions``."""
        cross = _prior_covariance(X / self._lengthscale, self._runs)
        whitened = cross @ self._root
        explained = whitened.square().sum(-1, keepdim=True)
        scale = ((1 + OFFSET - explained).relu() + self._noise).rsqrt()
        z = cross @ self._weights * scale
        sides = z.new_tensor([1.0, -1.0]).view(2, 1, 1, 1)
        log_mass = log_ndtr(sides * z)
        levels = (torch.arange(_NODES).to(z).view(-1, 1, 1, 1, 1) + 0.5) / _NODES
        nodes = -sides * ndtri(levels * log_mass.clamp_min(-50).exp())
        corrections = self._log_correction(nodes, (cross - whitened @ self._whitened) * scale)
        inside, outside = log_mass[..., 0] + corrections.logsumexp(0)
        return (inside - outside).T

    def correlation(self, X: Tensor) -> Tensor:
        """The first region's latent correlation at ``... x q x d`` points, ``... x q x q``."""
        Z = X / self._lengthscale[0]
        whitened = _prior_covariance(Z, self._runs[0]) @ self._root[0]
        covariance = _prior_covariance(Z, Z) - whitened @ whitened.mT
        return standardize(covariance, self._noise[0].item())[1]

    def _log_correction(self, nodes: Tensor, slope: Tensor) -> Tensor:
        """Σ log E[likelihood / site] over the runs, up to a constant, at each node.

        Args:
            nodes: The latent value at each point, in standard deviations from its mean.
            slope: How far each run's latent value moves with that, ``regions x m x runs``.
        """
        sites = self._sites
        if slope.shape[-1] > _MOST_RUNS:
            nearest = (slope.square() / sites[1].abs()).topk(_MOST_RUNS).indices
            slope, sites = slope.gather(-1, nearest), sites.take_along_dim(nearest[None], -1)
        mean, variance, precision, weight, sign, floor = sites
        variance = (variance - slope.square()).relu()
        kept = (1 - precision * variance).clamp_min(1e-6)
        move = slope / kept
        spread = (2 * (variance / kept + self._noise + (_SMOOTHING * move).square())).sqrt()
        centre = mean - weight * variance / kept
        agrees = torch.addcmul(-sign * centre / spread, -sign * move / spread, nodes).erfc()
        likelihood = torch.addcmul(floor, (1 - floor) / 2, agrees).log().sum(-1)
        linear, square = (weight * move).sum(-1), (precision * slope * move).sum(-1) / 2
        return likelihood + nodes[..., 0] * (square * nodes[..., 0] - linear)


def _prior_covariance(a: Tensor, b: Tensor) -> Tensor:
    return correlation(squared_distances(a, b), NU, torch) + OFFSET


class Feasibility:
    """The feasibility weight that acquisition functions see, and what a failed sample reads.

    Args:
        X, y: All the runs: transformed inputs, and responses in the user's units or NaN.
    """

    @outside_transforms()
    def __init__(self, X: Tensor, y: Tensor, policy: NanPolicy) -> None:
        failed = y.isnan()
        self.model = FailureModel(X, failed)
        self._has_failed = bool(failed.any())
        # With no success there is no safe choice to prefer, so ignore the risk exponent.
        self._risk_exponent = 1.0 if failed.all() else policy.risk_exponent
        value = policy.failure_value
        self._value = _typical(X[~failed], y[~failed].double()) if value is None else value
        self._records = () if failed.all() else tuple(y[~failed].double().aminmax())

    def log_weight(self, X: Tensor) -> Tensor:
        """The log chance of success that acquisition functions see at ``... x d`` points.

        Background failures cost the same everywhere, so they decide nothing and are left out. And
        an input that has worked is safe, or the best run so far would drop out of qLogNEI's
        baseline.
        """
        if not self._has_failed:
            return torch.zeros_like(X[..., 0], dtype=torch.float64)
        log_outside = self.model.log_outside(X)
        return self._risk_exponent * log_outside.where(~self.model.has_worked(X), 0.0)

    def at(self, X: Tensor, shape: torch.Size) -> Failure | None:
        """The `Failure` at ``... x q x d`` points, in this shape; None if nothing has failed."""
        if not self._has_failed:
            return None
        log_success = self.log_weight(X).expand(shape)
        correlation = partial(self._correlation, X, torch.is_grad_enabled())
        value = log_success.new_tensor(self._value)
        return Failure(log_success, value, correlation, self._risk_exponent, self._records)

    def _correlation(self, X: Tensor, with_gradients: bool) -> Tensor:
        with torch.set_grad_enabled(with_gradients):
            return self.model.correlation(X)


def _typical(X: Tensor, y: Tensor) -> float:
    """A failure value that is never an improvement: the median of local median responses."""
    if not len(y):
        return 0.0
    data = Points.sorted(Rows(Units.from_data(X, y).scale_inputs(X), y[:, None]))
    group = spread_groups(data.X, _PARTS)
    return float(np.median([np.median(data.y[group == each]) for each in np.unique(group)]))
