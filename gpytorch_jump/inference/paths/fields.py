"""Random functions that are standard normal at every point, with a GP's correlations."""

import math
from collections.abc import Callable

import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.distributions import Gamma

from ...gp.covariance import RBF

# From ``m x d`` points to their loadings on independent standard normals, ``m x k``.
Loadings = Callable[[Tensor], Tensor]

FREQUENCIES = 512
_ANCHORS = 128


class Field:
    """``count`` draws of loadings(x) · ε / |loadings(x)|.

    The division leaves only the correlations approximate: means and widths come from the engine.
    """

    def __init__(self, loadings: Loadings, dim: int, count: int) -> None:
        self._loadings = loadings
        size = loadings(torch.zeros(1, dim, dtype=torch.float64)).shape[-1]
        self._normals = torch.randn(count, size, dtype=torch.float64)

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        """At ``m x d`` points, the draws that each row of the ``m x r`` indices names."""
        loadings = self._loadings(X)
        if draws.shape[1] == 1:
            values = (loadings * self._normals[draws[:, 0]]).sum(-1, keepdim=True)
        else:
            values = (loadings @ self._normals.T).gather(1, draws)
        return values / loadings.norm(dim=-1, keepdim=True)


def fourier_features(lengthscale: Tensor, nu: float, variance: float = 1.0) -> Loadings:
    """Of a Matérn prior, or of an RBF if ν is infinite."""
    frequencies = draw_sobol_normal_samples(len(lengthscale), FREQUENCIES, dtype=torch.float64)
    if nu != RBF:
        order = frequencies.new_tensor(nu)
        frequencies = frequencies * Gamma(order, order).sample((FREQUENCIES, 1)).rsqrt()

    def features(X: Tensor) -> Tensor:
        phases = X / lengthscale @ frequencies.T
        return math.sqrt(variance / FREQUENCIES) * torch.cat([phases.cos(), phases.sin()], -1)

    return features


def anchored_features(covariance: Callable[[Tensor, Tensor], Tensor], X: Tensor) -> Loadings:
    """Of any prior, by Nyström's method: exact at the rows of X, and close in the box around."""
    spread = torch.quasirandom.SobolEngine(X.shape[1], scramble=True).draw(2 * FREQUENCIES)
    anchors = torch.cat([X, 1.5 * spread.to(X) - 0.25])
    basis = _whitening(covariance(anchors, anchors))
    return lambda points: covariance(points, anchors) @ basis


def correlated_features(correlation: Callable[[Tensor], Tensor], X: Tensor) -> Loadings:
    """The same for a GP of which only the correlation among ``q x d`` points can be had."""
    low, high = X.aminmax(dim=0)
    spread = torch.quasirandom.SobolEngine(X.shape[1], scramble=True).draw(_ANCHORS).to(X)
    anchors = torch.cat([X[:: -(-len(X) // _ANCHORS)], low + (high - low) * (1.5 * spread - 0.25)])
    basis, count = _whitening(correlation(anchors)), len(anchors)

    def loadings(points: Tensor) -> Tensor:
        parts = [correlation(torch.cat([anchors, part.to(X)])) for part in points.split(count)]
        return (torch.cat([part[count:, :count] for part in parts]) @ basis).cpu()

    return with_offset(loadings, 1e-3)


def _whitening(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept].rsqrt()


def conditioned(
    prior: Loadings, covariance: Callable[[Tensor, Tensor], Tensor], X: Tensor, root: Tensor
) -> Loadings:
    """Matheron's rule, for a posterior whose variance is k(x, x) − |root k(X, x)|²."""
    # With noise Σ, root (K + Σ) rootᵀ is the identity, so Σ itself is never needed.
    noise = torch.eye(len(root)).to(root) - root @ covariance(X, X) @ root.T
    noise.diagonal().add_(1e-7)
    at_data = root @ prior(X)
    noise_root = psd_safe_cholesky(noise, max_tries=6)

    def loadings(points: Tensor) -> Tensor:
        whitened = covariance(points, X) @ root.T
        return torch.cat([prior(points) - whitened @ at_data, whitened @ noise_root], -1)

    return loadings


def with_offset(loadings: Loadings, stddev: float) -> Loadings:
    """With an unknown constant added."""
    return lambda X: torch.nn.functional.pad(loadings(X), (0, 1), value=stddev)
