"""Random features: functions that are standard normal at every point, with a GP's correlations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import gen_kernel_features
from botorch.utils.sampling import draw_sobol_normal_samples
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.distributions import Gamma

from ..budgets import SAMPLE_ROWS
from ..data.points import Array
from ..data.scaling import Units
from ..gp.classifier import OFFSET, ProbitGP
from ..gp.covariance import RBF
from ..gp.exact import Prior, Side
from ..gp.fast_prior import FastPrior
from ..partition.parametric import ParametricBoundary

# From ``m x d`` points to their loadings on independent standard normals, ``m x k``.
Loadings = Callable[[Tensor], Tensor]

FREQUENCIES = 512


class Field:
    """``count`` draws of the unit-variance random field loadings(x) · ε / |loadings(x)|.

    After the division, only the correlations are approximate. The engine gives means and variances.
    """

    def __init__(self, loadings: Loadings, dim: int, count: int) -> None:
        self._loadings = loadings
        size = loadings(torch.zeros(1, dim, dtype=torch.float64)).shape[-1]
        self._normals = torch.randn(count, size, dtype=torch.float64)

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        """Evaluate the draws with these ``m x r`` indices at ``m x d`` points, ``m x r``."""
        loadings = self._loadings(X)
        if draws.shape[1] == 1:
            values = (loadings * self._normals[draws[:, 0]]).sum(-1, keepdim=True)
        else:
            values = (loadings @ self._normals.T).gather(1, draws)
        return values / loadings.norm(dim=-1, keepdim=True)


def fourier_features(lengthscale: Tensor, nu: float, variance: float = 1.0) -> Loadings:
    """Random Fourier features of a Matérn prior, or of an RBF if ν is infinite."""
    frequencies = draw_sobol_normal_samples(len(lengthscale), FREQUENCIES, dtype=torch.float64)
    if nu != RBF:
        order = frequencies.new_tensor(nu)
        frequencies = frequencies * Gamma(order, order).sample((FREQUENCIES, 1)).rsqrt()

    def features(X: Tensor) -> Tensor:
        phases = X / lengthscale @ frequencies.T
        return math.sqrt(variance / FREQUENCIES) * torch.cat([phases.cos(), phases.sin()], -1)

    return features


def _anchored_features(covariance: Callable[[Tensor, Array], Tensor], X: Array) -> Loadings:
    """Nyström features of any prior: exact at the rows of X, and close in the box around them."""
    spread = torch.quasirandom.SobolEngine(X.shape[1], scramble=True).draw(2 * FREQUENCIES)
    anchors = np.r_[X, 1.5 * spread.double().numpy() - 0.25]
    basis = _whitening(covariance(torch.from_numpy(anchors), anchors))
    return lambda points: covariance(points, anchors) @ basis


def correlated_features(correlation: Callable[[Tensor], Tensor], X: Tensor) -> Loadings:
    """Nyström features of a GP that gives only its correlation among ``q x d`` points."""
    low, high = X.aminmax(dim=0)
    count = SAMPLE_ROWS // 2
    spread = torch.quasirandom.SobolEngine(X.shape[1], scramble=True).draw(count).to(X)
    anchors = torch.cat([X[:: -(-len(X) // count)], low + (high - low) * (1.5 * spread - 0.25)])
    basis, count = _whitening(correlation(anchors)), len(anchors)

    def loadings(points: Tensor) -> Tensor:
        parts = [correlation(torch.cat([anchors, part.to(X)])) for part in points.split(count)]
        return (torch.cat([part[count:, :count] for part in parts]) @ basis).cpu()

    # Where the points are uncorrelated, the white noise is all that there is.
    return with_white_noise(loadings, X.shape[1], 1e-3)


def _whitening(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * values[kept].rsqrt()


def conditioned(
    prior: Loadings, X: Array, covariance: Array, root: Array
) -> Callable[[Tensor, Tensor], Tensor]:
    """Matheron's rule (Wilson et al. 2020), for a variance of k(x, x) − |root k(X, x)|².

    ``covariance`` is k(X, X). The result takes points, and root k(X, x) at each.
    """
    # With noise Σ, root (K + Σ) rootᵀ is the identity, so Σ itself is never needed.
    noise = torch.from_numpy((1 + 1e-7) * np.eye(len(root)) - root @ covariance @ root.T)
    at_data = torch.from_numpy(root) @ prior(torch.from_numpy(X))
    noise_root = psd_safe_cholesky(noise, max_tries=6)
    return lambda points, whitened: torch.cat(
        [prior(points) - whitened @ at_data, whitened @ noise_root], -1
    )


def with_offset(loadings: Loadings, stddev: float) -> Loadings:
    """The loadings, with one more feature for a random constant of this deviation."""
    return lambda X: torch.nn.functional.pad(loadings(X), (0, 1), value=stddev)


def side_loadings(side: Side, units: Units) -> Loadings:
    """The loadings of a side's deviation from its posterior mean."""
    prior, X = side.prior, side.points.X

    def covariance(points: Tensor, others: Array) -> Tensor:
        return prior.at(points.unsqueeze(1), others)[2][:, 0]

    features = _prior_features(prior, units) or _anchored_features(covariance, X)
    deviation = conditioned(features, X, prior.between(X, X)[2], side.root)

    def loadings(points: Tensor) -> Tensor:
        _, whitened, constant = side.conditional(0.0, covariance(points, X), torch)
        return torch.cat([deviation(points, whitened), constant.unsqueeze(-1)], -1)

    return with_offset(loadings, math.sqrt(prior.floor))


def _prior_features(prior: Prior, units: Units) -> Loadings | None:
    """Fourier features, for the kernels that are known to have them."""
    if isinstance(prior, FastPrior):
        return _default_features(prior)
    kernel: Any = prior.modules(units)[1].cpu().requires_grad_(False)
    try:
        features = gen_kernel_features(kernel, len(units.x_scale), 2 * FREQUENCIES)
    except NotImplementedError:
        return None
    return lambda X: features(units.restore_inputs(X))


def _default_features(prior: FastPrior) -> Loadings:
    """The main effects' own basis, beside Fourier features of the interactions."""
    ones, roots = torch.ones(len(prior.lengthscale)).double(), torch.tensor(prior.weights).sqrt()
    interactions = fourier_features(ones, prior.family.nu, prior.interactions)

    def features(X: Tensor) -> Tensor:
        Z, basis = prior.stretched(X, torch), prior.family.inputs.basis(X, torch)
        return torch.cat([interactions(Z), basis * roots], -1)

    return features


def with_white_noise(loadings: Loadings, dim: int, stddev: float) -> Loadings:
    """The loadings, with features of a noise that is independent from one point to the next."""
    white = fourier_features(torch.full((dim,), 1e-6, dtype=torch.float64), RBF, stddev**2)
    return lambda X: torch.cat([loadings(X), white(X.detach().cpu().double())], -1)


def boundary_loadings(boundary: ProbitGP | ParametricBoundary, is_random: bool = False) -> Loadings:
    """The loadings of a boundary's latent function's deviation from its posterior mean.

    Args:
        is_random: Whether each point draws its side by itself, as scattered ties do.
    """
    if is_random:
        dim = len(boundary.lengthscale)
        return with_white_noise(boundary_loadings(boundary), dim, boundary.probit_noise)
    noise = boundary.probit_noise / 10
    if isinstance(boundary, ParametricBoundary):
        return with_offset(lambda X: boundary.at(X)[1], noise)
    features = fourier_features(torch.tensor(boundary.lengthscale), boundary.nu)
    prior, (X, _, root) = with_offset(features, math.sqrt(OFFSET)), boundary.support
    if not len(root):
        return with_offset(prior, noise)
    deviation = conditioned(prior, X, boundary.covariance(X, X), root)
    return with_offset(lambda x: deviation(x, boundary.conditional(x, torch)[1]), noise)
