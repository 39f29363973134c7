"""Calibrates a side's variance from its leave-one-out residuals, as a Gaussian scale mixture.

An error is normal with τ times the GP's variance, where

    τ = (1 + 2 p / n) · s(x) · λ,    log λ ~ N(μ, σ²)

1 + 2 p / n is what averaging over Laplace's posterior adds to first order, for p effective
hyperparameters and n observations (Akaike 1970's final prediction error). s(x) lets the noise vary
from place to place. λ gives heavy tails, and three Gaussians stand for its distribution. A fourth
stands for an outlier.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax
from torch import Tensor

from .. import priors
from ..budgets import SAMPLE_ROWS
from ..data.points import Array, Points, in_backend, positive, to_numpy
from .algebra import Gaussian, correlation_between, gram
from .censoring import expected_squares
from .covariance import RBF, squared_distances
from .designs import unresolved_deviation
from .exact import JITTER, Side
from .outliers import Outliers

# The quadrature over log λ: the weights of its bulk, shoulder and tail, and their nodes in standard
# deviations.
_SHARES, _NODES = np.array([0.75, 0.23, 0.02]), np.array([-0.42, 1.17, 2.42])
# The grids of σ and μ, and of s(x)'s bandwidth in squared distances to the eighth neighbour.
_SPREADS, _OFFSETS = np.linspace(0, 2, 9), np.linspace(-2.5, 1, 15)
_BANDWIDTHS, _NEIGHBOR = (4.0, 1.0, 0.25), 8
_MOST_SHIFT = 0.7

# A variance is negligible beside another that is this many times as large.
_REMOTE = 100.0
# A side's constant has a prior variance this many times its posterior one: flat, in effect.
FLAT = 100.0
# The share of the constant's posterior deviation that such a prior keeps.
KEPT_BY_FLAT = math.sqrt(FLAT / (FLAT + 1))

# A new row's known noise variance, if any, and its source's noise variance beyond the side's.
RowNoise = tuple[Tensor | None, Tensor | float]


class Calibration:
    """Four components: the bulk, the shoulder and the tail of λ, and an outlier.

    A side with no free hyperparameter is the user's GP as it stands, and has one component.

    Args:
        is_alone: Whether no response in all the data differs from this side's.

    Attributes:
        shares: The components' weights.
        factors: Each one's τ before s(x), ``2 x 2 x components``: among the rows and where the GP
            is unsure; for the function and for an observation.
        noise_shifts, noises: What each adds to an observation only: rounding or outlier error.
        smoother: For s(x), or None if it is constant: the inputs' centre and bandwidth, ``d``; the
            scaled rows, ``m x d``; and the columns e² and 1, ``m x 2``.
        strength: k, the weight of the prior in s(x), in rows.
    """

    def __init__(self, side: Side, outliers: Outliers | None, is_alone: bool) -> None:
        self._side, self._is_alone, self._unresolved = side, is_alone, 0.0
        self._floor = side.prior.scale**2 * side.prior.floor
        self.smoother: tuple[Array, Array, Array, Array] | None = None
        self.shares, self.factors, self._allowance = np.ones(1), np.ones((2, 2, 1)), 1.0
        self.noise_shifts, self.noises = np.zeros((2, 1))
        self._is_coarse = all((side.prior.design_levels, side.varies, side.effective_parameters))
        if side.effective_parameters is None:
            return
        observations = side.rows or side.points
        rows = observations[:: -(-len(observations) // SAMPLE_ROWS)]
        latent, factors = side.prior.warped(rows)[0], np.ones((2, 3))
        mean, variance = side.predict_latent(latent)
        if side.varies:
            squares, counts = expected_squares(latent, mean, variance)
            if self._is_coarse:
                self._measure_from(side.points.X)
                self._unresolved = unresolved_deviation(rows, side.learned_noise)
            else:
                squares /= self._fit_local_scale(rows.X, side.prior.lengthscale, squares)
            factors[:] = inflation(side, counts.mean()) * scale_mixture(squares, counts)
            self._allowance = inflation(side) * priors.NEW_ROW_FACTOR
            # Downweight rows that the others predict to within the floor, as in a tight noise-free
            # cluster: they cannot calibrate the places where the GP is unsure.
            if (telling := variance / (variance + self._floor)).min() < 0.9:
                telling *= counts
                factors[1] = inflation(side, telling.mean()) * scale_mixture(squares, telling)
        between = np.maximum(variance - side.prior.scale**2 * side.noises_at(latent), 0)
        self._typical = float(np.median(between)) + 1e-300
        # As under a Student-t likelihood, the shoulder widens only the noise, unless the data is
        # nearly noise-free.
        noise = side.learned_noise / (side.learned_noise + self._typical / _REMOTE)
        self.factors = np.stack([factors[:, [0, 1, 2, 0]]] * 2, 1)
        self.factors[:, 0, 1] += noise * (factors[:, 0] - factors[:, 1])
        self.factors[:, 1] *= priors.NEW_ROW_FACTOR
        rate, shift, wild, factor = (
            (outliers.rate, *outliers.moments) if outliers else (1e-12, 0, 0, 0)
        )
        self.factors[:, 1, 3] += factor
        self.shares = np.r_[_SHARES * (1 - rate), rate]
        self.noise_shifts, self.noises = np.array([[0, 0, 0, shift], [0, 0, rows.step**2, wild]])

    def factors_at(self, local_scale: Any, variance: Any, xp: Any) -> Any:
        """Each component's τ, for the function and for an observation: ``... x 2 x components``."""
        if self._is_coarse:
            local_scale = xp.ones_like(local_scale)
        elif self.smoother is not None:
            # Far from the rows, let a local scale below 1 return to 1, as no residual supports it.
            remoteness = variance / (
                variance + _REMOTE * (self._typical + self._side.learned_noise)
            )
            local_scale = local_scale + positive(1 - local_scale) * remoteness
        near, far = in_backend(self.factors, xp)
        unsure = (variance / (variance + _REMOTE * self._floor))[..., None, None]
        return local_scale[..., None, None] * (near + unsure * (far - near))

    def unchecked_variance(self, variance: Any, local_scale: Any, xp: Any) -> Any:
        """What each component adds between a design's levels, or where a plateau may end."""
        if self._is_coarse:
            prior = self._side.prior
            deviation = math.hypot(priors.BETWEEN_LEVELS * prior.scale, self._unresolved)
            deviations = deviation * np.array([0, 1, 2, 0]) / 2 ** (prior.design_levels - 3)
            return local_scale[..., None] ** 2 * in_backend(deviations**2, xp)
        if self._side.varies or len(self.shares) == 1:
            return xp.zeros_like(variance)
        # Widen every component if all the data's responses are equal, and otherwise only the tail.
        where = np.array(priors.PLATEAU_END_VARIANCES) * (1 if self._is_alone else [0, 0, 1, 0])
        signal = self._side.prior.scale**2 * self._side.prior.signal
        return (variance / (variance + signal)) ** 3 * in_backend(where, xp)

    def depths(self, mean: Any, variance: Any, xp: Any) -> tuple[Any, Any]:
        """Each component's further shift and deviation beyond the limits, ``... x components``.

        No reading checks the GP there, and its amplitude was learned from the uncensored part.
        """
        points = self._side.points
        assert points.censoring is not None
        low, high = np.quantile(points.filled, [0, 1])
        below, above = (np.mean(points.censoring == sign) for sign in (-1, 1))
        over, under = positive(mean - high) * bool(above), positive(low - mean) * bool(below)
        depth = above * over - below * under
        if count := points.is_exact.sum():
            depth = depth * float(1 + priors.ROWS_FOR_AMPLITUDE / count)
        shifts = depth[..., None] * in_backend(np.array(priors.DEPTH_FACTORS), xp)
        # Only where the bulk is surely past the limit, so that the chance of a limit stays.
        (nearer, wider), past = priors.OVERSHOOT, over - under
        past = past * (wider * past) ** 4 / ((wider * past) ** 4 + variance**2 + 1e-300)
        bulk = past[..., None] * in_backend(np.eye(4)[0], xp)
        return shifts - nearer * bulk, shifts / 2 + wider * bulk

    @property
    def has_depths(self) -> bool:
        return len(self.shares) > 1 and self._side.points.censoring is not None

    def skewed(self, factors: Any, variance: Any, skewness: Any, xp: Any) -> tuple[Any, Any]:
        """The components' shifts and variances, as a normal variance-mean mixture.

        The wider components lie towards the long tail. Their shifts make up b² of the variance,
        where b matches a small skewness, and levels off before the bulk would vanish.
        """
        nodes = _NODES[[0, 1, 2, 0]] - self.shares @ _NODES[[0, 1, 2, 0]]
        nodes = in_backend(nodes / math.sqrt(self.shares @ nodes**2), xp)
        b, variance = _MOST_SHIFT * xp.tanh(skewness / 1.5)[..., None], variance[..., None]
        total = variance * (factors @ in_backend(self.shares, xp))[..., None]
        return b * xp.sqrt(total) * nodes, (1 - b**2) * variance * factors

    def local_scale(self, X: Tensor, is_left_out: bool = False) -> Tensor:
        """The local variance scale s(x) at ``... x d`` points.

        A row that is left out has no part in its own. It also helped to fit the hyperparameters, so
        the allowance for new rows is taken off, and its intervals miss as often as theirs will.
        """
        allowance = self._allowance if is_left_out else 1.0
        if self._is_coarse and is_left_out:
            return torch.zeros_like(X[..., 0])
        if self.smoother is None:
            return torch.ones_like(X[..., 0]) / allowance
        center, unit, places, table = map(X.new_tensor, self.smoother)
        nearness = (-squared_distances((X - center) / unit, places).clamp_max(200) / 2).exp()
        nearness = nearness * (nearness < 1 - 1e-9) if is_left_out else nearness
        total, count = (nearness @ table + self.strength).unbind(-1)
        return total / count / allowance

    def _measure_from(self, X: Array) -> None:
        """On a design of few levels, s(x) instead rises from 0 at the rows to 1 between them."""
        unit, self.strength = np.full(X.shape[1], 0.08), 1.0
        self.smoother = 0 * unit, unit, X / unit, np.tile([-1.0, 1.0], (len(X), 1))

    def _fit_local_scale(self, X: Array, lengthscale: Array, squares: Array) -> Array:
        """s(x) = (k + Σ w_i e_i²) / (k + Σ w_i), for Gaussian weights w and a prior worth k rows.

        Returns its value at each row without that row, at the width and k that predict e² best.
        """
        best = np.ones(len(squares))
        if len(squares) <= _NEIGHBOR:
            return best
        # Cap the squares, as the heavy tail accounts for larger residuals.
        squares = np.minimum(squares, 16.0)
        center, table = X.mean(0), np.c_[squares, np.ones(len(squares))]
        apart = cdist(*[(X - center) / lengthscale] * 2, "sqeuclidean")
        reach = np.median(np.partition(apart, _NEIGHBOR, 1)[:, _NEIGHBOR]) + 1e-300
        best_score = _log_likelihood(squares, np.exp(_OFFSETS)[:, None]).max() + 1
        for bandwidth in _BANDWIDTHS:
            unit = lengthscale * math.sqrt(bandwidth * reach)
            places = (X - center) / unit
            nearness = correlation_between(places, places, RBF)
            totals, counts = (nearness @ table - table).T
            for strength in priors.LOCAL_VARIANCE_STRENGTHS:
                factors = (totals + strength) / (counts + strength)
                if (score := _log_likelihood(squares, factors)) > best_score:
                    best, best_score, self.strength = factors, score, strength
                    self.smoother = center, unit, places, table
        return best


def inflation(side: Side, share: float = 1.0) -> float:
    """The variance inflation 1 + 2 p / n (Akaike 1970's final prediction error), capped.

    One p / n is for the hyperparameters' posterior variance. The other is because each left-out row
    helped to fit them. ``share`` is the fraction of the rows that count.
    """
    usual = min(2 * (side.effective_parameters or 0) / len(side.rows or side.points), 1)
    return 1 + min(usual / share**1.5, 3)


def _log_likelihood(squares: Array, factors: Array) -> Array:
    """The Student-t log likelihood of these variance factors, which is robust to outliers."""
    surprise = (priors.FREEDOM + 1) * np.log1p(squares / factors / priors.FREEDOM)
    return -(np.log(factors) + surprise).sum(-1) / 2


def scale_mixture(squares: Array, counts: Array) -> Array:
    """λ's three values, at the posterior means of μ and σ² given squared residuals and weights."""
    precisions = np.exp(-np.multiply.outer(_NODES, _SPREADS)[..., None] - _OFFSETS)
    exponents = np.multiply.outer(precisions, squares / 2).clip(None, 100)
    weights = _SHARES[:, None, None] * precisions**0.5
    likelihoods = np.einsum("wso,wson->son", weights, np.exp(-exponents))
    spreads, (center, width) = _SPREADS[:, None] / priors.VARIANCE_SPREAD, priors.VARIANCE_OFFSET
    offsets = (_OFFSETS - center) / width
    posterior = softmax(np.log(likelihoods) @ counts - (spreads**2 + offsets**2) / 2)
    # Even Gaussian residuals leave the scale uncertain, by 2 / n in the variance of its logarithm.
    spread = math.sqrt(posterior.sum(1) @ _SPREADS**2 + 2 / (counts.sum() + 1))
    return np.exp(posterior.sum(0) @ _OFFSETS + spread * _NODES)


def _parts(both: Any) -> tuple[Any, Any]:
    """Split ``... x 2 x components`` into the function's values and an observation's."""
    return both[..., 0, :], both[..., 1, :]


class Components(NamedTuple):
    """A side at ``b x q`` points, in the responses' units. `Mixture` describes the fields."""

    mean: Tensor
    shifts: Tensor
    stddevs: Tensor
    noise_shifts: Tensor
    noises: Tensor


@dataclass(frozen=True)
class SideValues:
    """A side's GP at ``b x q`` points, before any warp is undone, and its local scale there."""

    gaussian: Gaussian
    local_scale: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(self.gaussian.absorb(pull, shrink), self.local_scale[:, 1:])


class SidePosterior:
    """A side's calibrated predictive distribution, differentiable in the test points.

    Attributes:
        signal, floor: The prior variance, and the least predictive one, in the engine's units.
        shares: The weights of the scale mixture's components.
        rotation_factor: The factor 1 + q / ν on the GP's variance, for the q
            ``rotation_parameters`` that were fitted beside the GP's own ν degrees of freedom.
    """

    def __init__(
        self,
        side: Side,
        outliers: Outliers | None,
        is_alone: bool,
        rotation_parameters: float = 0.0,
    ) -> None:
        self.rotation_factor = 1.0
        if rotation_parameters and side.varies:
            freedom = len(side.points) - side.precision.diagonal() @ side.noises
            self.rotation_factor += rotation_parameters / max(freedom, 1)
        self.side, prior = side, side.prior
        self.signal, self.floor = (float(prior.scale**2 * v) for v in (prior.signal, prior.floor))
        self.calibration = Calibration(side, outliers, is_alone)
        self.shares = torch.tensor(self.calibration.shares)
        side.trim()

    def at(self, X: Tensor, left_out: Points | None) -> SideValues:
        """At ``b x q x d`` points; or, with q = 1, at training points that are left out."""
        side, scale = self.side, self.side.prior.scale
        if left_out is not None:
            latent = side.prior.warped(left_out)[0]
            means, variances = side.predict_latent(latent)
            variances = np.maximum(variances - scale**2 * side.noises_at(latent), 0)
            mean, covariance = X.new_tensor(means[:, None]), X.new_tensor(variances[:, None, None])
        else:
            trend, among, cross = side.prior.at(X, side.points.X)
            mean, whitened, constant = side.conditional(trend, cross, torch)
            covariance = among - gram(whitened) + gram(KEPT_BY_FLAT * constant.unsqueeze(-1))
            covariance = scale**2 * covariance
        local_scale = self.calibration.local_scale(X, left_out is not None)
        return SideValues(Gaussian(mean, covariance + self.floor), local_scale)

    def marginals(self, X: Tensor, is_needed: Array) -> SideValues:
        """`at` for q = 1 and no gradient, in NumPy. Unneeded points get placeholder values."""
        side, mean, variance = self.side, *np.zeros((2, len(X), 1))
        mean[is_needed, 0], variance[is_needed, 0] = side.marginals(
            to_numpy(X)[is_needed, 0], KEPT_BY_FLAT
        )
        covariance = torch.from_numpy(side.prior.scale**2 * variance[..., None] + self.floor)
        gaussian = Gaussian(torch.from_numpy(mean), covariance)
        return SideValues(gaussian, self.calibration.local_scale(X))

    def variance(self, values: SideValues) -> Tensor:
        """The GP's marginal variances, ``b x q``, with a floor and a jitter for rounding."""
        return values.gaussian.covariance.diagonal(0, -2, -1).clip(self.floor) + 1e-14 * self.signal

    def components(self, values: SideValues, xp: Any = torch) -> Components:
        """The scale mixture, with the mean, the variance and the skewness that the warp gives."""
        side, calibration = self.side, self.calibration
        mean, variance = values.gaussian.mean, self.variance(values)
        variance = variance + (self.rotation_factor - 1) * (variance - self.floor)
        factors = calibration.factors_at(values.local_scale, variance - self.floor, xp)
        own = (variance - self.floor)[..., None]
        unchecked = calibration.unchecked_variance(own, values.local_scale, xp)
        if side.prior.warp is None:
            within, observed = _parts(variance[..., None, None] * factors)
            noises = observed - within + side.learned_noise * factors[..., 1, :]
            shifts = noise_shifts = xp.zeros_like(within)
        else:
            mean, second, skewness = side.prior.warp.moments(mean, variance, side.learned_noise, xp)
            both = calibration.skewed(factors, second, skewness, xp)
            (shifts, observed_shifts), (within, observed) = map(_parts, both)
            noise_shifts, noises = observed_shifts - shifts, positive(observed - within)
        if calibration.has_depths:
            depths, doubts = calibration.depths(mean, within[..., 0], xp)
            shifts, within = shifts + depths, within + doubts**2
            if sign := side.points.beyond:
                # Nothing says how far past the limit the side lies, so the shoulder lies at it.
                is_near, depth = in_backend(np.eye(4)[1], xp), priors.LEAST_DEPTH * side.prior.scale
                near = float(side.points.filled[0] + sign * depth) - mean[..., None]
                shifts = shifts + is_near * (near - shifts)
                within = within + is_near * (depth**2 / 2 - within)
                noises = noises + is_near * (side.learned_noise - noises)
        noises = noises + in_backend(side.known_noise + calibration.noises + 1e-300, xp)
        noise_shifts = noise_shifts + in_backend(calibration.noise_shifts, xp)
        return Components(mean, shifts, xp.sqrt(within + unchecked), noise_shifts, xp.sqrt(noises))

    def residual(
        self, values: SideValues, y: Tensor, noise: RowNoise
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The first point's residual, its variance and its log density, each ``b``."""
        side, gaussian, slope = self.side, values.gaussian, torch.ones_like(y)
        if side.prior.warp is not None:
            y, slope = side.prior.warp(y, torch)
        known, excess = noise
        if known is None:
            noise_variance = side.learned_noise + (side.known_noise + excess) * slope**2
        else:
            noise_variance = known * slope**2 + JITTER * self.signal
        residual = y - gaussian.mean[:, 0]
        variance = gaussian.covariance[:, 0, 0].relu() + noise_variance
        return residual, variance, slope.log() - (residual**2 / variance + variance.log()) / 2
