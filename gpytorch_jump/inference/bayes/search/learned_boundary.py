"""The posterior over boundaries of any shape, each the zero set of a latent GP."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from ....data.arrays import Array
from ....defaults import RBF, correlation
from ..solvers.algebra import correlation_and_slope, lengthscale_gradient, log_prior
from .sites import Sites

# The variance of the latent GP's constant term, which lets one side be much the larger.
OFFSET = 1.0
# The expected noise on the latent GP, and the least that keeps EP stable.
_BLUR, _MIN_BLUR = 3e-3, 1e-4
_STEPS = 14
# The lengthscale expected, over the points' extent: boundaries are mostly near straight.
_REACH = 0.8


@dataclass(frozen=True)
class LearnedBoundary:
    """At x, with k its covariance with the points, the latent GP has mean k · weights and
    variance k(x, x) − |root k|².

    Attributes:
        blur: The standard deviation of the noise on the latent GP.
        left_out: Each point's latent mean over its standard deviation, given the other points.
        is_high: Each point's likelier side.
        log_evidence: Of the sides' log likelihood ratios, summed over all labellings.
    """

    X: Array
    center: Array
    lengthscale: Array
    blur: float
    weights: Array
    root: Array
    left_out: Array
    is_high: Array
    log_evidence: float

    def z(self, X: Array) -> Array:
        """The latent mean over its standard deviation."""
        Z, own = ((part - self.center) / self.lengthscale for part in (X, self.X))
        root, blocks = self.root[np.abs(self.root).max(1) > 1e-4].T, []
        for start in range(0, len(Z), 512):
            cross = correlation(cdist(Z[start : start + 512], own, "sqeuclidean"), RBF) + OFFSET
            variance = np.maximum(1 + OFFSET - ((cross @ root) ** 2).sum(1), 0)
            blocks.append(cross @ self.weights / np.sqrt(variance + self.blur**2))
        return np.concatenate(blocks)


class _LatentGP:
    def __init__(self, preference: Array) -> None:
        self.sites = Sites(preference)

    def sweep(self, covariance: Array, blur: float) -> float:
        sites = self.sites
        self.scaling = np.sqrt(sites.precision)
        scaled = covariance * self.scaling
        inner = scaled * self.scaling[:, None]
        inner.flat[:: len(inner) + 1] += 1
        self.factor = lapack.dpotrf(inner.T, lower=True, overwrite_a=True)[0]
        whitened = blas.dtrsm(1.0, self.factor, scaled.T, lower=True, overwrite_b=True)
        variance = np.maximum(
            covariance.diagonal() - np.einsum("ij,ij->j", whitened, whitened), 1e-14
        )
        pulled = whitened @ sites.shift
        mean = covariance @ sites.shift - pulled @ whitened
        self.weights = sites.shift - self.scaling * blas.dtrsv(
            self.factor, pulled, lower=1, trans=1
        )

        return sites.update(mean, variance, blur)

    @property
    def log_evidence(self) -> float:
        return self.sites.log_normalizer - np.log(self.factor.diagonal()).sum()

    def settle(self, covariance: Array, blur: float, sweeps: int, tolerance: float) -> None:
        for _ in range(sweeps):
            if self.sweep(covariance, blur) < tolerance:
                break

    def root(self) -> Array:
        return lapack.dtrtri(self.factor, lower=True)[0] * self.scaling


def learn_boundary(
    X: Array, preference: Array, hint: Array, like: LearnedBoundary | None = None
) -> LearnedBoundary:
    """Fit the boundary's posterior, and its lengthscales and blur by their evidence.

    Args:
        preference: Each response's log likelihood on the high side, less that on the low side.
        hint: The lengthscales of an unsplit GP, which are short in the inputs that cross the jump.
        like: A boundary through much the same points, to start from.
    """
    center, dim = X.mean(0), X.shape[1]
    relevance = np.maximum(hint.min() / hint, 0.02) ** 0.5
    lengthscale = _REACH * np.linalg.norm(np.ptp(X, axis=0) * relevance) / relevance
    latent = _LatentGP(preference.clip(-200, 200))
    # The logarithms of a stretch for all inputs, one for each input, and one for the blur.
    width = np.r_[1.5, np.full(dim, 0.5), 1.5]
    theta, pace, previous = np.zeros(dim + 2), np.full(dim + 2, 0.3), np.zeros(dim + 2)
    steps = _STEPS if like is None else _STEPS // 3
    if like is not None:
        stretch = np.log(like.lengthscale / lengthscale)
        theta = np.r_[stretch.mean(), stretch - stretch.mean(), math.log(like.blur / _BLUR)]
        pace[:-1], pace[-1] = 0.1, 0.5
    for step in range(steps + 1):
        stretched = lengthscale * np.exp(theta[0] + theta[1:-1])
        blur = _BLUR * math.exp(theta[-1])
        Z = (X - center) / stretched
        values, slope = correlation_and_slope(Z, RBF)
        if step == steps:
            latent.settle(values + OFFSET, blur, 30, 0.02)
            break
        latent.settle(values + OFFSET, blur, 8 if step else 15, 0.3)
        root = latent.root()
        each = lengthscale_gradient(
            (np.outer(latent.weights, latent.weights) - root.T @ root) * slope, Z
        )
        gradient = (
            np.r_[each.sum(), each, latent.sites.blur_gradient] - log_prior(theta, width)[1] * theta
        )
        # Rprop: it needs only the gradient's sign, so EP need not converge at every step.
        direction = np.sign(gradient) * (np.abs(gradient) > 0.05)
        pace = np.minimum(
            pace * np.choose(1 + (direction * previous).astype(int), [0.5, 1, 1.3]), 0.8
        )
        theta, previous = theta + pace * direction, direction
        theta[-1] = max(theta[-1], math.log(_MIN_BLUR / _BLUR))
    log_evidence = latent.log_evidence + log_prior(theta, width)[0]
    return LearnedBoundary(
        X,
        center,
        stretched,
        blur,
        latent.weights,
        latent.root(),
        latent.sites.z,
        latent.sites.is_high,
        log_evidence,
    )
