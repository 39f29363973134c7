"""The prior over a side's hyperparameters, and Laplace's approximation to their posterior."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from .. import priors
from ..data.points import Array
from .algebra import log_prior
from .covariance import LEVEL, NUMERIC, STRETCH, Hyperparameters, Inputs

# θ begins with three blocks of d values: the log lengthscales that an RBF would have, log w and κ.
# These are the indices of the last five: log τ, log a, the log noise deviation, ε and log δ.
TREND, AMPLITUDE, NOISE, SKEW, TAIL_WEIGHT = range(-5, 0)
_PER_INPUT_BOUNDS = np.array([np.log([1e-6, 1e3]), np.log([1e-4, 1e4]), [-8, 8]])
_LAST_BOUNDS = np.array(
    [*np.log([[1e-3, 1e4], [1e-2, 30], [1e-4, 3]]), [-2.5, 2.5], np.log([1 / 3, 3])]
)


def unpacked(theta: Array, nu: float) -> Hyperparameters:
    lengthscale, main_effect, input_warp = theta[:TREND].reshape(3, -1)
    return Hyperparameters(
        np.exp(lengthscale) * STRETCH[nu],
        np.exp(main_effect),
        input_warp,
        math.exp(2 * theta[AMPLITUDE]),
        math.exp(theta[TREND]),
    )


@dataclass(frozen=True)
class Hyperprior:
    """θ = center + scale ∘ u + loadings · v, for independent Student-t u and v.

    v is what several inputs have in common, so that rare bits and levels borrow strength.

    Attributes:
        center, scale, low, high: ``p``. A value whose scale is zero is fixed.
        loadings: ``p x s``.
    """

    center: Array
    scale: Array
    loadings: Array
    low: Array
    high: Array

    @classmethod
    def default(cls, inputs: Inputs) -> Self:
        dim, root, is_numeric = len(inputs.kind), math.sqrt(inputs.count), inputs.kind == NUMERIC
        last = priors.TREND, priors.AMPLITUDE, priors.NOISE, priors.SKEW, priors.TAIL_WEIGHT
        lengthscale = np.where(is_numeric, priors.LENGTHSCALE.median, priors.INDICATOR_LENGTHSCALE)
        medians = np.r_[
            lengthscale * root,
            np.full(dim, priors.MAIN_EFFECT.median / root),
            np.full(dim, priors.INPUT_WARP.median),
            [prior.median for prior in last],
        ]
        own = np.where(inputs.kind == LEVEL, math.sqrt(1 - priors.LEVELS_IN_COMMON), 1.0)
        scale = np.r_[
            own * priors.LENGTHSCALE.scale,
            own * priors.MAIN_EFFECT.scale,
            is_numeric * priors.INPUT_WARP.scale,
            [prior.scale for prior in last],
        ]
        scale[TREND] *= is_numeric.any()
        loadings = np.zeros((len(scale), 2, 1 + len(inputs.categories)))
        for block, prior in enumerate((priors.LENGTHSCALE, priors.MAIN_EFFECT)):
            rows = loadings[block * dim : (block + 1) * dim, block]
            rows[:, 0] = prior.shared
            for category, columns in enumerate(inputs.categories, 1):
                rows[columns, category] = prior.scale * math.sqrt(priors.LEVELS_IN_COMMON)
        low, high = np.r_[_PER_INPUT_BOUNDS.repeat(dim, 0), _LAST_BOUNDS].T
        return cls(np.log(medians), scale, loadings.reshape(len(scale), -1), low, high)

    def fixing(self, which: Array | list[int], values: Array | float) -> Self:
        fixed = type(self)(*(getattr(self, field.name).copy() for field in fields(self)))
        fixed.center[which] = fixed.low[which] = fixed.high[which] = values
        fixed.scale[which] = fixed.loadings[which] = 0
        return fixed

    def sparse(self, inputs: Inputs) -> Self:
        """The prior under which only a few of many numeric inputs are active."""
        if (share := inputs.active_share) == 1:
            return self
        lengthscale, main_effect, warp = inputs.numeric + len(inputs.kind) * np.arange(3)[:, None]
        center, scale, is_free = self.center.copy(), self.scale.copy(), self.scale > 0
        center[main_effect] += is_free[main_effect] * math.log(share)
        scale[warp] *= share
        widening = (1 - share) * (priors.SPARSE_LENGTHSCALE_SCALE - priors.LENGTHSCALE.scale)
        scale[lengthscale] += is_free[lengthscale] * widening
        return replace(self, center=center, scale=scale)

    def around(self, theta: Array) -> Self:
        """The empirical-Bayes prior of one neighbourhood, centred on the whole data's θ."""
        scale, dim = self.scale.copy(), (len(theta) + TREND) // 3
        scale[:dim] = scale[[AMPLITUDE, NOISE]] = priors.LOCAL_DEVIATION
        return replace(self, center=theta, scale=scale, loadings=self.loadings[:, :0])

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.scale)

    def shared_at(self, theta: Array) -> Array:
        """The shared deviations v that best explain θ, by ridge regression."""
        loadings = self.loadings[self.free] / self.scale[self.free, None]
        deviations = (theta - self.center)[self.free] / self.scale[self.free]
        normal = loadings.T @ loadings + np.eye(loadings.shape[1])
        return np.linalg.solve(normal, deviations @ loadings)

    def log_density(self, theta: Array, shared: Array) -> tuple[float, Array, Array]:
        """The log density less its peak; (u, v); and w such that the gradient is −w ∘ (u, v)."""
        own = (theta - self.center - self.loadings @ shared)[self.free] / self.scale[self.free]
        position = np.concatenate([own, shared])
        value, precision = log_prior(position, 1.0)
        return value, position, precision

    def pulled_back(self, slopes: Array) -> Array:
        """Derivatives in θ, ``... x p``, as derivatives in (u, v)."""
        own = slopes[..., self.free] * self.scale[self.free]
        return np.concatenate([own, slopes @ self.loadings], -1)

    def moved(self, theta: Array, shared: Array, step: Array) -> tuple[Array, Array]:
        """θ and v, after a step in (u, v)."""
        own, common = step[: len(self.free)], step[len(self.free) :]
        theta = theta + self.loadings @ common
        theta[self.free] += self.scale[self.free] * own
        return theta.clip(self.low, self.high), shared + common


class Curvature:
    """H = RᵀR + diag(d), for R of shape ``n x p``.

    With more hyperparameters than rows, the Woodbury identity keeps every matrix within n x p.
    """

    def __init__(self, root: Array, diagonal: Array) -> None:
        self._unit = diagonal**-0.5
        self._root = root = root * self._unit
        self._is_wide = root.shape[1] > len(root)
        inner = root @ root.T if self._is_wide else root.T @ root
        inner.flat[:: len(inner) + 1] += 1 + 1e-12 * inner.trace()
        self._factor = lapack.dpotrf(inner, lower=True)[0]

    def solve(self, vector: Array) -> Array:
        """H⁻¹ vector."""
        vector = vector * self._unit
        if not self._is_wide:
            return lapack.dpotrs(self._factor, vector, lower=True)[0] * self._unit
        inner = lapack.dpotrs(self._factor, self._root @ vector, lower=True)[0]
        return (vector - inner @ self._root) * self._unit

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor.diagonal()).sum() - np.log(self._unit).sum())

    @property
    def effective_parameters(self) -> float:
        """tr(H⁻¹ RᵀR), the effective number of parameters (MacKay 1992)."""
        inverse = lapack.dtrtri(self._factor, lower=True)[0]
        return len(inverse) - float((inverse**2).sum())
