"""A side under the default covariance, with its likelihood's derivatives in closed form."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from scipy.linalg import blas
from torch import Tensor

from ..budgets import DIFFERENCE
from ..data.points import Array, Points, in_backend
from ..data.scaling import Units
from ..local import assign
from .algebra import correlation_and_slope, correlation_between
from .covariance import (
    STRETCH,
    Inputs,
    correlation,
    distances_among,
    squared_distances,
    warp_inputs,
    warp_slopes,
)
from .default_modules import DefaultKernel
from .exact import JITTER, Prior, Side
from .hyperprior import AMPLITUDE, NOISE, SKEW, TAIL_WEIGHT, TREND, unpacked
from .warping import OutputWarp, unwarped_derivatives

# The mean squared slope of a main effect's polynomials.
_STEEPNESS = 16.0


class Family(NamedTuple):
    """What all sides of one model have in common.

    Attributes:
        nu: The interactions' Matérn order.
        constant: The mean, if the user has frozen it.
    """

    inputs: Inputs
    nu: float
    constant: float | None = None


class FastPrior(Prior):
    """The default GP at θ, which `gp.hyperprior` lays out. ``points`` standardise any warp."""

    def __init__(self, family: Family, theta: Array, scale: float, points: Points) -> None:
        self.family, self.theta, self.scale = family, theta, scale
        self.values = values = unpacked(theta, family.nu)
        self.signal, self.design_levels = values.signal, family.inputs.design_levels
        self.noise, self.has_constant = math.exp(2 * theta[NOISE]), family.constant is None
        self.offset = (family.constant or 0.0) / scale
        share, self.weights = family.inputs.weights(values)
        self.interactions = float(share[0])
        if theta[SKEW] or theta[TAIL_WEIGHT]:
            self.warp = OutputWarp.over(points, theta[SKEW], math.exp(theta[TAIL_WEIGHT]))
        # Rounding in a smaller variance is enough to fail L-BFGS's line search.
        self.floor = 2e-5 + 1e-7 * self.signal
        self._training: tuple[Any, ...] = (None,)

    @cached_property
    def lengthscale(self) -> Array:  # type: ignore[override]
        """Effective lengthscales, ``d``: an RBF's with the same mean squared slopes."""
        values, is_numeric = self.values, self.family.inputs.is_numeric
        main = values.main_effect**2 * (1 + is_numeric * (_STEEPNESS + 12 * values.trend**2))
        slopes = main + (STRETCH[self.family.nu] / values.lengthscale) ** 2
        return (self.interactions / self.signal * slopes) ** -0.5

    def stretched(self, X: Any, xp: Any = np) -> Any:
        """The warped inputs, in lengthscales."""
        like = np.asarray if xp is np else X.new_tensor
        if len(self.family.inputs.numeric):
            X = warp_inputs(X, like(self.values.input_warp), xp)
        return X / like(self.values.lengthscale)

    def stretch_slopes(self, X: Array) -> Array:
        """The derivative of each `stretched` input in its own input."""
        return warp_slopes(X, self.values.input_warp) / self.values.lengthscale

    def has_offset_for(self, X: Array, members: Array) -> bool:
        inputs, inside, outside = self.family.inputs, X[members], X[~members]
        if (np.abs(inside.mean(0) - outside.mean(0))[inputs.binary] > 1 - 1e-9).any():
            return True
        levels = ((part[:, c].argmax(1) for part in (inside, outside)) for c in inputs.categories)
        return any(not np.isin(*pair).any() for pair in levels)

    def embedding(self, train_X: Array) -> tuple[Array, ...]:
        """The centre of the stretched training inputs, their offsets from it, and their basis."""
        if (known := self._training)[0] is not train_X:
            own, basis = self.stretched(train_X), self.family.inputs.basis(train_X)
            self._training = known = train_X, own.mean(0), own - own.mean(0), basis
        return known[1:]

    def _embedded(self, X: Any, train_X: Array, xp: Any) -> tuple[Any, ...]:
        """The stretched inputs and the basis, at X and then at the training inputs."""
        known = *self.embedding(train_X), self.weights
        center, own, own_basis, weights = (in_backend(array, xp) for array in known)
        basis = self.family.inputs.basis(X, xp)
        return self.stretched(X, xp) - center, basis, basis * weights, own, own_basis

    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        Z, basis, weighted, own, own_basis = self._embedded(X, train_X, np)
        cross = correlation_between(Z, own, self.family.nu)
        cross *= self.interactions
        cross += weighted @ own_basis.T
        variance = self.interactions + np.einsum("ij,ij->i", basis, weighted)
        return np.full(len(X), self.offset), variance, cross

    def weighted_sum(self, X: Array, train_X: Array, weights: Array) -> Array:
        Z, _, weighted, own, own_basis = self._embedded(X, train_X, np)
        interactions = correlation_between(Z, own, self.family.nu) @ weights
        return self.offset + self.interactions * interactions + weighted @ (weights @ own_basis)

    def at(self, X: Tensor, train_X: Array) -> tuple[Tensor, Tensor, Tensor]:
        Z, basis, weighted, own, own_basis = self._embedded(X, train_X, torch)
        form = self.family.nu, torch
        cross = self.interactions * correlation(squared_distances(Z, own), *form)
        if X.shape[1] == 1:
            among = self.interactions + (basis * weighted).sum(-1, keepdim=True)
        else:
            among = self.interactions * correlation(distances_among(Z), *form) + weighted @ basis.mT
        return X.new_tensor(self.offset), among, cross + weighted @ own_basis.T

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        kernel = DefaultKernel(len(self.lengthscale)).to(units.x_scale)
        kernel.frame(units, self.family.inputs)
        kernel.write(self.theta, self.family.nu, units.y_scale.item() * self.scale)
        mean = ConstantMean().to(units.x_scale)
        assign(mean, "constant", units.y_scale * self.scale * self.offset)
        return mean, kernel


class FastSide(Side):
    """A side under the default kernel, which can give its likelihood's derivatives.

    ``basis`` is that of the main effects at the points, which no hyperparameter changes.
    """

    prior: FastPrior
    # Whether its Matérn order was chosen on enough points for a warm-started fit to keep it.
    has_chosen_order = False

    def __init__(self, points: Points, prior: FastPrior, basis: Array) -> None:
        Z, nu = prior.stretched(points.X), prior.family.nu
        self._Z = Z = Z - np.full(len(Z), 1 / len(Z)) @ Z
        values, slope = correlation_and_slope(Z, nu)
        covariance = blas.dgemm(
            1.0, basis * prior.weights, basis, prior.interactions, values.T, 0, 1
        ).T
        self._terms: tuple[Array, ...] = basis, slope
        super().__init__(points, prior, prior.offset, covariance)

    def trim(self) -> None:
        super().trim()
        self._terms = ()

    def derivatives(self, of_no_warp: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """The log likelihood's gradient in θ, ``p``, and a root R of its curvature, ``rows x p``.

        With α = P z, the gradient is (αᵀ ∂C α − tr(P ∂C)) / 2. The curvature RᵀR is the average
        information, (∂C α)ᵀ P (∂C α) / 2 (Gilmour, Thompson and Cullis 1995). Neither needs a
        matrix for each hyperparameter. ``of_no_warp`` is `unwarped_derivatives`, if it is known.
        """
        prior, alpha, diagonal = self.prior, self.alpha, self.precision.diagonal()
        count, dim = self._Z.shape
        moved = np.zeros((count + 1, len(prior.theta)))
        # ∂C α and tr(P ∂C) are linear in ∂C, so they are carried together, the trace last.
        noises = self.noises - JITTER * prior.signal
        absorbed = self.whitened_ones @ self.whitened_ones / self.constant_precision
        trace = count - absorbed - diagonal @ noises
        signal, learned = np.empty(count + 1), 2 * prior.noise / self.points.count
        signal[:-1], signal[-1] = self.centered - noises * alpha, trace
        moved[:, AMPLITUDE] = 2 * signal
        moved[:-1, NOISE], moved[-1, NOISE] = learned * alpha, learned @ diagonal
        signal[:-1] -= JITTER * prior.signal * alpha
        signal[-1] -= JITTER * prior.signal * diagonal.sum()
        moved[:, dim : 2 * dim], moved[:, TREND] = self._main_effect_terms(signal)
        moved[:, :dim], moved[:, 2 * dim : 3 * dim] = self._interaction_terms()
        moved, traces = moved[:-1], moved[-1]
        gradient = (alpha @ moved - traces) / 2
        gradient[NOISE] += self.scatter - self.repeats
        gradient[SKEW:], moved[:, SKEW:] = self._warp_terms(of_no_warp)
        root = blas.dtrmm(1.0, self.root, moved.T, side=1, lower=True, trans_a=True).T
        root -= np.outer(self.whitened_ones / self.constant_precision, self.whitened_ones @ root)
        of_repeats = np.zeros((1, len(gradient)))
        of_repeats[0, NOISE] = math.sqrt(self.scatter + self.repeats)
        return gradient, np.concatenate([root / math.sqrt(2), of_repeats])

    def _main_effect_terms(self, signal: Array) -> tuple[Array, Array]:
        """∂C α and tr(P ∂C) for each log w, and for log τ, including their effect through V."""
        prior, basis, inputs = self.prior, self._terms[0], self.prior.family.inputs
        dim, numeric = len(inputs.kind), inputs.numeric
        each = np.empty((len(signal), basis.shape[1]))
        np.multiply(basis, self.alpha @ basis * prior.weights, out=each[:-1])
        each[-1] = np.einsum("ij,ij->j", self.precision @ basis, basis) * prior.weights
        linear_share = prior.weights[:dim] * inputs.variance / prior.signal
        linear = each[:, :dim] - signal[:, None] * linear_share
        trend, end = linear[:, numeric].sum(1), dim + 8 * len(numeric)
        if len(numeric):
            curved_share = (
                prior.values.main_effect[numeric] ** 2 * prior.interactions / prior.signal
            )
            sums = np.einsum("ijk->ij", each[:, dim:end].reshape(len(each), len(numeric), -1))
            linear[:, numeric] += sums - signal[:, None] * curved_share
        linear[:, inputs.binary] += each[:, end : end + len(inputs.binary)]
        for j in inputs.special:
            linear[:, j] += each[:, end:] @ (inputs.owner[end:] == j)
        return 2 * linear, 2 * trend

    def _interaction_terms(self) -> tuple[Array, Array]:
        """∂C α and tr(P ∂C) for each log lengthscale, and for each κ.

        If stretched input j shrinks by v, ∂C = S ∘ (z − z′)(v − v′), where S = −2 ∂C / ∂r².
        """
        prior, Z, slope, alpha = self.prior, self._Z, self._terms[1], self.alpha[:, None]
        numeric, dim = prior.family.inputs.numeric, Z.shape[1]
        X, warp = self.points.X[:, numeric], prior.values.input_warp[numeric]
        speed = (
            warp_inputs(X, warp - DIFFERENCE) / prior.values.lengthscale[numeric] - Z[:, numeric]
        )
        # Column k pairs the input z = A_k with its change v = B_k; A only repeats columns of B.
        B = np.concatenate([Z, (speed - speed[0]) / DIFFERENCE], 1)
        inputs, width = np.concatenate([np.arange(dim), numeric]), B.shape[1]
        products = (A := B[:, inputs]) * B
        columns = np.concatenate([np.ones((len(Z), 1)), B, products], 1)
        sums, terms = slope @ (alpha * columns), np.empty((len(Z) + 1, width))
        weighted = (self.precision * slope) @ columns[:, : 1 + dim]
        terms[:-1] = products * sums[:, :1] + sums[:, -width:]
        terms[:-1] -= A * sums[:, 1:-width] + B * sums[:, 1 + inputs]
        crossed = np.einsum("ij,ij->j", weighted[:, 1 + inputs], B)
        terms[-1] = 2 * (weighted[:, 0] @ products - crossed)
        of_warps = np.zeros((len(terms), dim))
        of_warps[:, numeric] = terms[:, dim:]
        return prior.interactions * terms[:, :dim], prior.interactions * of_warps

    def _warp_terms(self, of_no_warp: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """The gradient in ε and log δ, and the columns whose product with P is their curvature."""
        prior, latent = self.prior, self.latent
        # The warp keeps its slopes' geometric mean, so their sum of logarithms has no derivative.
        if prior.warp is None:
            shifts, log_slopes = of_no_warp or unwarped_derivatives(self.points)
        else:
            shifts, log_slopes = prior.warp.derivatives(self.points)
        if latent.noise is None:
            pull = -latent.scatter / prior.noise
        else:
            pull = (self.alpha**2 - self.precision.diagonal()) * latent.noise
        if latent.excess is not None:
            pull = pull + (self.alpha**2 - self.precision.diagonal()) * latent.excess
        gradient = pull @ log_slopes / prior.scale**2 - self.alpha @ shifts / prior.scale
        return gradient, math.sqrt(2) * shifts / prior.scale
