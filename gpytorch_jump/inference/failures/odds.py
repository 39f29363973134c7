"""The odds that a point lies in the failing region, under a batch of `Latent`s, in torch.

EP's Gaussian forgets that a run's outcome is a hard fact: it would give an input that has failed
one chance in ten of working, and an optimiser would take it. So each run's true likelihood is put
back in place of its Gaussian site, as if the runs were independent given the latent value at x.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from ...data.arrays import Array
from ...gp.covariance import correlation, squared_distances
from ...prediction.gaussian import standardize
from ..bayes.search.learned_boundary import OFFSET
from .region import NU, Latent

# Quadrature nodes on each side of zero, and the smoothing that keeps the sum from stepping in x.
_NODES, _SMOOTHING = 8, 0.1
# Only the runs most correlated with a point are put back.
_MOST_RUNS = 48


class Regions:
    """The latents share their runs, and are one batch because an optimiser calls them so often."""

    def __init__(self, latents: list[Latent], device: torch.device) -> None:
        def stacked(parts: Iterable[Array]) -> Tensor:
            return torch.tensor(np.stack([*parts]), device=device)

        has_say = np.any([(each.weights != 0) | (each.precision > 0) for each in latents], 0)
        self._lengthscale = stacked(each.lengthscale[None] for each in latents)
        self._noise = stacked(np.array([[each.blur**2]]) for each in latents)
        self._runs = stacked(each.X[has_say] / each.lengthscale for each in latents)
        self._weights = stacked(each.weights[has_say, None] for each in latents)
        rank = max(len(each.root) for each in latents)
        # Multiplying the root out would leave rounding noise that fails a line search.
        self._root = stacked(
            np.pad(each.root.T[has_say], ((0, 0), (0, rank - len(each.root)))) for each in latents
        )
        prior = _covariance(self._runs, self._runs)
        self._whitened = self._root.mT @ prior
        mean = (prior @ self._weights)[..., 0]
        variance = 1 + OFFSET - self._whitened.square().sum(-2)
        precision = stacked(each.precision[has_say] for each in latents)
        preference = stacked(each.preference[has_say] for each in latents)
        floor = (-preference.abs()).exp()
        sites = mean, variance, precision, self._weights[..., 0], preference.sign(), floor
        self._sites = torch.stack(sites).unsqueeze(-2)
        left_out = stacked(each.left_out for each in latents).T
        self.left_out = log_ndtr(left_out) - log_ndtr(-left_out)

    def log_odds(self, X: Tensor) -> Tensor:
        """``m x regions``, at ``m x d`` points."""
        cross = _covariance(X / self._lengthscale, self._runs)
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
        """Among ``... x q x d`` points, under the first region."""
        Z = X / self._lengthscale[0]
        whitened = _covariance(Z, self._runs[0]) @ self._root[0]
        covariance = _covariance(Z, Z) - whitened @ whitened.mT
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


def _covariance(a: Tensor, b: Tensor) -> Tensor:
    return correlation(squared_distances(a, b), NU, torch) + OFFSET
