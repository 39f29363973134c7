"""The fast solver for `DefaultKernel`: Newton steps on derivatives in closed form."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from scipy.spatial import cKDTree
from torch import Tensor

from ....data.arrays import Array, to_numpy
from ....data.points import Points
from ....data.units import Units
from ....defaults import (
    RBF,
    STRETCH,
    DefaultKernel,
    correlation,
    expected_lengthscale,
    squared_distances,
)
from ...parts import Setting
from .algebra import (
    correlation_and_slope,
    correlation_between,
    lengthscale_gradient,
    log_prior,
    weighted_median,
)
from .side import JITTER, Prior, Side, Solver

# Bounds on the lengthscales, then on the amplitude and the noise relative to the side's own scale.
_LOW, _HIGH = np.log([1e-6, 1e-2, 1e-4]), np.log([1e3, 30.0, 3.0])
_CONSTANT_SCALE = 1e-6
_STEPS = 20
# With scarce data, the expected lengthscales are this share of the usual ones.
_SCARCE_REACH = 0.4
# The rival prior, under which most inputs are idle: their lengthscales are this many times the
# usual, and it starts this many nats behind. It is tried among many inputs with few points each.
_IDLE_REACH, _SPARSE_COST, _MANY_INPUTS, _FEW_POINTS = 20.0, 4.0, 5, 15
# The log prior of each Matérn order. Measured responses are seldom as smooth as a formula.
_ORDER_LOG_PRIOR = {1.5: 0.0, 2.5: -1.5, RBF: -3.5}


class StationaryPrior(Prior):
    """``theta`` holds the logs of the lengthscales, the amplitude and the noise's deviation."""

    has_level = True

    def __init__(self, nu: float, theta: Array, scale: float) -> None:
        self.nu, self.theta, self.scale = nu, theta, scale
        self.lengthscale = np.exp(theta[:-2])
        self.signal, self.noise = np.exp(2 * theta[-2:])
        # Rounding in a smaller variance is enough to fail L-BFGS's line search.
        self.floor = 2e-5 + 1e-7 * self.signal

    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        center = train_X.mean(0)
        Z, own = ((part - center) / self.lengthscale for part in (X, train_X))
        cross = correlation_between(Z, own, self.nu)
        cross *= self.signal
        return np.zeros(len(X)), np.full(len(X), self.signal), cross

    def at(self, X: Tensor, train_X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        center, lengthscale = train_X.mean(0), X.new_tensor(self.lengthscale)
        Z = (X - center) / lengthscale
        squared = squared_distances(Z, (train_X - center) / lengthscale)
        cross = self.signal * correlation(squared, self.nu, torch)
        return X.new_zeros(()), self.signal * correlation_among(Z, self.nu), cross

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        kernel = DefaultKernel(len(self.lengthscale), (self.nu,)).to(units.x_scale)
        _assign(kernel, units, self.lengthscale, self.scale * self.signal**0.5)
        kernel.units = units if units.x_bend.any() else None
        return ZeroMean(), kernel


def correlation_among(Z: Tensor, nu: float) -> Tensor:
    """``b x q x q``, for points in units of the lengthscales."""
    if Z.shape[1] == 1:
        return Z.new_ones(())
    Z, apart = Z - Z[:, :1].detach(), 1 - torch.eye(Z.shape[1]).to(Z)
    return correlation(squared_distances(Z, Z) * apart, nu, torch)


def _assign(kernel: DefaultKernel, units: Units, lengthscale: Array, amplitude: float) -> None:
    kernel.lengthscale = units.x_scale * units.x_scale.new_tensor(lengthscale)
    kernel.initialize(raw_outputscale=2 * (units.y_scale.log() + math.log(amplitude)))


class StationarySide(Side):
    prior: StationaryPrior
    # The covariance of theta, once that is fitted.
    doubt: Array | None = None
    # Whether it was fitted under the prior that most inputs are idle.
    is_sparse = False

    def __init__(self, points: Points, prior: StationaryPrior) -> None:
        self._Z = (points.X - points.X.mean(0)) / prior.lengthscale
        values, self._slope = correlation_and_slope(self._Z, prior.nu)
        super().__init__(points, prior, 0.0, prior.signal * values)

    @cached_property
    def _slope(self) -> Array:
        return correlation_and_slope(self._Z, self.prior.nu)[1]

    def trim(self) -> None:
        super().trim()
        vars(self).pop("_slope", None)

    def rougher(self) -> Side | None:
        if self.doubt is None or (spread := np.sqrt(self.doubt.diagonal()[:-2])).max() < 0.15:
            return None
        shorter = -np.minimum(spread, 1.5)
        # The amplitude and the noise go along with the lengthscales.
        others = self.doubt[-2:, :-2] @ np.linalg.solve(self.doubt[:-2, :-2], shorter)
        theta = self.prior.theta + np.r_[shorter, others.clip(-0.5, 0.5)]
        return StationarySide(self.points, StationaryPrior(self.prior.nu, theta, self.prior.scale))

    def finer(self, usual_noise: float | None) -> "StationarySide | None":
        """A start with short lengthscales, if its noise may be detail: nearest neighbours share
        it, or its variance is far above that of other neighbourhoods.
        """
        if len(self.points) < 16 or not self.varies:
            return None
        distances, nearest = cKDTree(self._Z).query(self._Z, [2])
        residual = self.left_out_residuals.clip(-3, 3)
        products = residual * residual[nearest[:, 0]]
        is_loud = usual_noise is not None and self.reading_noise > 9 * usual_noise
        if not is_loud and products.sum() <= 3 * math.sqrt(2 * (products @ products)):
            return None
        shrink = math.log(min(3 * np.median(distances) * STRETCH[self.prior.nu], 0.5) + 1e-6)
        theta = np.r_[self.prior.theta[:-2] + shrink, 0.0, self.prior.theta[-1] - 1]
        return StationarySide(self.points, StationaryPrior(self.prior.nu, theta, self.prior.scale))

    def sparser(self) -> "StationarySide | None":
        """A start in which only the inputs with the shortest lengthscales matter."""
        (n, dim), theta = self.points.X.shape, self.prior.theta.copy()
        if not self.varies or dim < _MANY_INPUTS or not 12 <= n <= _FEW_POINTS * dim:
            return None
        idle = np.argsort(theta[:-2].round(6), kind="stable")[min(dim // 2, n // 6) :]
        theta[idle] = math.log(_IDLE_REACH * expected_lengthscale(dim) * STRETCH[self.prior.nu])
        return StationarySide(self.points, StationaryPrior(self.prior.nu, theta, self.prior.scale))

    def derivatives(self) -> tuple[Array, Array]:
        """The log likelihood's gradient in theta, and the average-information curvature."""
        Z, alpha, precision = self._Z, self.alpha, self.precision
        excess = alpha**2 - precision.diagonal()
        learned = self.prior.noise / self.points.count
        noises = self.noises - JITTER * self.prior.signal
        gradient = np.empty(len(self.prior.theta))
        gradient[-2] = self.misfit - (len(Z) - 1) - excess @ noises
        gradient[-1] = excess @ learned + self.scatter - self.repeats

        # Each column is the covariance's derivative in one hyperparameter, times alpha.
        dim, column = Z.shape[1], alpha[:, None]
        sums = self._slope @ np.hstack([column, Z * column, Z**2 * column])
        moved = np.empty((len(Z), dim + 2))
        moved[:, :dim] = Z**2 * sums[:, :1] - 2 * Z * sums[:, 1 : dim + 1] + sums[:, dim + 1 :]
        moved[:, :dim] *= self.prior.signal
        gradient[:-2] = alpha @ moved[:, :dim] / 2
        gradient[:-2] -= self.prior.signal * lengthscale_gradient(precision * self._slope, Z)
        moved[:, -2] = 2 * ((self.points.y - self.level) / self.prior.scale - noises * alpha)
        moved[:, -1] = 2 * learned * alpha
        curvature = moved.T @ precision @ moved / 2
        curvature[-1, -1] += self.scatter + self.repeats
        return gradient, curvature


class StationarySolver(Solver):
    """With a ``noise`` variance, that and the kernel's values are pooled ones, and are expected."""

    def __init__(self, setting: Setting, noise: float | None) -> None:
        self._setting, kernel, units = setting, setting.parts.covar_module, setting.units
        self._orders, self._noise, self._amplitude = kernel.orders, noise, 1.0
        self.is_pooled, dim = noise is not None, len(units.x_scale)
        self._lengthscale = np.full(dim, expected_lengthscale(dim))
        if noise is not None:
            self._lengthscale = to_numpy(kernel.lengthscale[0] / units.x_scale) / STRETCH[kernel.nu]
            self._amplitude = (kernel.raw_outputscale / 2 - units.y_scale.log()).exp().item()

    def fit(self, points: Points, like: Any = None) -> Side:
        best = self._fit(points, self._orders[0], like, 0.0)
        if (start := best.finer(self._noise)) is not None:
            rival = self._fit(points, self._orders[0], start, 0.0)
            best = rival if rival.log_evidence > best.log_evidence + 1 else best
        if not self.is_pooled and (start := best.sparser()) is not None:
            rival = self._fit(points, self._orders[0], start, 0.0, is_sparse=True)
            best = rival if rival.log_evidence > best.log_evidence else best
        weight = 1 - 2 * self._scarcity(points)
        for nu in self._orders[1:]:
            rival = self._fit(points, nu, best, 0.0, best.is_sparse)
            odds = weight * (_ORDER_LOG_PRIOR[nu] - _ORDER_LOG_PRIOR[best.prior.nu])
            if round(rival.log_evidence - best.log_evidence + odds, 6) > 0:
                return rival
        return best

    def fit_part(self, points: Points, whole: Any, like: Any, resolution: float) -> Side:
        # The whole may be rough only because it holds a jump.
        nu = max(whole.prior.nu, self._orders[0])
        return self._fit(points, nu, like, resolution, whole.is_sparse)

    def pool(self, sides: list[Any], weights: Array) -> None:
        """Medians, so that a wild value moves nothing."""
        parts, units, priors = self._setting.parts, self._setting.units, [s.prior for s in sides]
        lengthscale = weighted_median([p.lengthscale / STRETCH[p.nu] for p in priors], weights)
        amplitude = weighted_median([p.scale * p.signal**0.5 for p in priors], weights)
        _assign(parts.covar_module, units, lengthscale * STRETCH[self._orders[0]], float(amplitude))
        level = weighted_median([side.level for side in sides], weights)
        parts.mean_module.constant = units.y_scale * float(level)

    def _fit(
        self,
        points: Points,
        nu: float,
        like: StationarySide | None,
        resolution: float,
        is_sparse: bool = False,
    ) -> StationarySide:
        """The most probable hyperparameters, with their Laplace evidence."""
        dim = points.X.shape[1]
        scale, varies = _scale(points, self._amplitude)
        if not varies:
            return self._flat(points, nu, scale, resolution)
        scale = max(scale, resolution)
        low, high = (np.r_[np.full(dim, bound[0]), bound[1:]] for bound in (_LOW, _HIGH))
        low[-1] = max(low[-1], math.log(resolution / scale + 1e-300))
        scarcity = self._scarcity(points)
        center, width = self._hyperprior(nu, scale, scarcity)
        if is_sparse:
            center[:-2] = np.log(_IDLE_REACH * self._lengthscale * STRETCH[nu])
        center[-1] = max(center[-1], low[-1])
        if points.noise is not None:
            center[-1] = high[-1] = low[-1]
        theta = center.copy()
        if like is not None:
            theta[:-2] = like.prior.theta[:-2] + math.log(STRETCH[nu] / STRETCH[like.prior.nu])
            theta[-2:] = like.prior.theta[-2:] + math.log(like.prior.scale / scale)
        else:
            if self._noise is None:
                extent = np.ptp(points.X, axis=0).max() * dim**0.5
                theta[:-2] = np.minimum(theta[:-2], math.log(extent / 3 + 1e-6))
                # From little noise, the search would explain noise by short lengthscales.
                theta[-1] += (1 - scarcity) * math.log(5)
            theta[-2:] = theta[-2:].clip(np.log([0.7, 1e-2]), np.log([5.0, 0.7]))
        start = StationarySide(points, StationaryPrior(nu, theta.clip(low, high), scale))
        side = _climb(start, center, width, low, high)
        side.is_sparse, side.log_evidence = is_sparse, side.log_evidence - is_sparse * _SPARSE_COST
        return side

    def _flat(self, points: Points, nu: float, scale: float, resolution: float) -> StationarySide:
        """Equal responses, each as likely as one with noise at the resolution could be."""
        theta = np.r_[np.log(self._lengthscale * STRETCH[nu]), 0.0, math.log(0.01)]
        flat = StationarySide(points, StationaryPrior(nu, theta, scale))
        flat.varies, readings = False, len(points) - 1 + flat.repeats
        sharpest = max(resolution, scale)
        flat.log_evidence = (
            -readings * math.log(sharpest) - (len(points) - 1) * math.log(2 * math.pi) / 2
        )
        return flat

    def _hyperprior(self, nu: float, scale: float, scarcity: float) -> tuple[Array, Array]:
        """The centre and width of theta's prior.

        Scarce data cannot tell detail from noise. It is taken for smooth detail, which a further
        reading nearby would put to the test.
        """
        dim, sizes = len(self._lengthscale), [1.0, 0.1]
        widths = [0.8, 1.0 - 0.5 * scarcity, 2.0 - 1.4 * scarcity]
        if self._noise is not None:
            sizes, widths = [self._amplitude / scale, self._noise**0.5 / scale], [0.2, 0.4, 0.25]
        lengthscale = self._lengthscale * STRETCH[nu] * _SCARCE_REACH**scarcity
        return np.log(np.r_[lengthscale, sizes]), np.repeat(widths, [dim, 1, 1])

    def _scarcity(self, points: Points) -> float:
        """Near 1 with a point or so for each input; near 0 with ten, or with pooled values."""
        per_input = len(points) / points.X.shape[1]
        return 0.0 if self.is_pooled else 1 / (1 + (per_input / 2.5) ** 3)


def _climb(
    best: StationarySide, center: Array, width: Array, low: Array, high: Array
) -> StationarySide:
    """Damped Newton steps on theta, within bounds."""

    def objective(side: StationarySide) -> float:
        return side.log_likelihood + log_prior(side.prior.theta - center, width)[0]

    reach, improved = 1.0, True
    for attempt in range(_STEPS + 1):
        theta = best.prior.theta
        if improved:
            gradient, curvature = best.derivatives()
            stiffness = log_prior(theta - center, width)[1]
            gradient -= stiffness * (theta - center)
            curvature += np.diag(stiffness)
            gradient[np.where(gradient < 0, theta <= low, theta >= high)] = 0
        # Damping by the gradient's size holds each coordinate's step to about `reach`.
        damping = np.where(gradient == 0, 1e9, np.abs(gradient) / (2 * reach))
        step = np.linalg.solve(curvature + np.diag(damping), gradient).clip(-2 * reach, 2 * reach)
        if attempt == _STEPS or step @ gradient < 0.05:
            break
        prior = StationaryPrior(best.prior.nu, (theta + step).clip(low, high), best.prior.scale)
        trial = StationarySide(best.points, prior)
        improved = objective(trial) > objective(best)
        best, reach = (trial, min(2 * reach, 1.0)) if improved else (best, np.abs(step).max() / 8)
    occam = np.linalg.slogdet(curvature * np.outer(width, width))[1] / 2
    best.log_evidence = objective(best) - max(occam, 0.0)
    best.doubt = np.linalg.inv(curvature)
    best.fitted = float((1 - best.doubt.diagonal() * stiffness).sum())
    if best.points.noise is None:
        best.noise_doubt = best.doubt[-1, -1], width[-1] ** 2
    return best


def _scale(points: Points, typical: float) -> tuple[float, bool]:
    """The responses' spread, drawn towards the typical one; and whether they vary at all."""
    excess = points.y - points.y[0]
    extra = (
        points.scatter.sum() / (len(points) + points.freedom.sum())
        if points.noise is None
        else points.noise.min()
    )
    own = math.sqrt(excess.var() + extra)
    rounding = 1e-13 * abs(points.y[0])
    varies = own > max(rounding, 1e-14)
    own = own if varies else max(_CONSTANT_SCALE * typical, 10 * rounding)
    if not varies:
        return own, False
    shrunk = own * (typical / own) ** (1 / points.count.sum())
    return max(shrunk, own / 3, rounding), varies
