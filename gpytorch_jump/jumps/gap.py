"""The values of two sides where they touch, and whether there is any gap between them."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import torch
from scipy.special import expit, logsumexp
from scipy.stats import norm, qmc
from scipy.stats import t as student
from torch import Tensor

from .. import priors
from ..budgets import LARGE_SAMPLE
from ..data.points import Array, to_numpy
from ..gp.calibration import inflation
from ..gp.exact import Side
from ..surrogate.outcome_fit import OutcomeFit


@dataclass(frozen=True)
class UnitConversion:
    """Between the user's units and those of an outcome's engine."""

    fit: OutcomeFit

    @property
    def like(self) -> Tensor:
        """It has the model's type and device."""
        return self.fit.X

    def inputs(self, X: Tensor) -> Array:
        return to_numpy(self.scaled(X))

    def scaled(self, X: Tensor) -> Tensor:
        """The engine's inputs for the user's, differentiably."""
        transforms = self.fit.transforms
        X = X.to(self.like.device if transforms.input is None else self.like)
        return self.fit.state.units.scale_inputs(transforms.training_inputs(X)).cpu()

    def responses(self, values: Array, X: Tensor) -> Array:
        """The user's values for an engine's, at the user's points."""
        fit, units = self.fit, self.fit.state.units
        y = units.restore_responses(units.y_scale.new_tensor(values))[0]
        if fit.alignment is not None:
            offset, scale = fit.alignment.at(X.to(y.device))[:2]
            y = offset + scale * y
        return to_numpy(fit.in_user_values(X.to(y.device), y)).clip(*fit.bounds)


def surface(side: Side, X: Array) -> tuple[Array, Array]:
    """The mean and the covariance of a side's function."""
    mean, covariance = side.covariance(X)
    mean, slope = _unwarped(side, mean)
    return mean, covariance * np.outer(slope, slope)


def _unwarped(side: Side, mean: Array) -> tuple[Array, ...]:
    """The GP's mean in the responses' units, and the slope that takes its errors there."""
    if (warp := side.prior.warp) is None:
        return mean, np.ones(len(mean))
    return tuple(map(to_numpy, warp.smoothed_inverse(torch.tensor(mean), side.learned_noise**0.5)))


@dataclass(frozen=True)
class Gap:
    """Two sides' values at some places where they touch.

    Attributes:
        means, stddevs: Those of the first side and of the second, ``2 x places``.
        reach: The range of their responses, and so the size that a jump is expected to have.
        depths: For a side that has only limits, the signed scale of its distance past its mean.
    """

    means: Array
    stddevs: Array
    reach: float
    depths: Array | float = 0.0

    @classmethod
    def between(cls, first: Side, second: Side, X: Array, is_known: bool = False) -> Self:
        edges = _edge(first, second, X, is_known), _edge(second, first, X, is_known)
        means, variances = zip(*edges, strict=True)
        reach = np.ptp(np.r_[first.points.y, second.points.y])
        depths = np.array([[side.points.beyond * side.prior.scale] for side in (first, second)])
        return cls(np.array(means), np.sqrt(variances), float(reach) + 1e-300, depths)

    def widened(self, stddev: float) -> Self:
        return replace(self, stddevs=np.hypot(self.stddevs, stddev))

    def sizes(self, points: Tensor, conversion: UnitConversion, level: float) -> Array:
        """The size's interval, around its median, in the user's units; and then the factor's.

        The factor is NaN unless the responses are on a logarithmic scale.

        It draws the place and both values, as an outcome transform may bend each. ``points`` are
        the places in the user's units, and are equally likely.
        """
        where, errors = _draws()
        which = (where * len(points)).astype(int)
        values = self.means[:, which] + self.stddevs[:, which] * errors
        values += self.depths * priors.DEPTH.median * np.exp(priors.DEPTH.scale * errors)
        before, after = (conversion.responses(side, points[which]) for side in values)
        with np.errstate(all="ignore"):
            both = np.array([after - before, after / before]).clip(-1e308, 1e308)
            found = np.quantile(np.nan_to_num(both), [(1 - level) / 2, 0.5, (1 + level) / 2], 1).T
        has_factor = conversion.fit.log_scale is not None and (np.sign(after) * before > 0).all()
        return np.r_[found[0], found[1] if has_factor else [np.nan] * 3]

    def probability(self, weights: Array) -> Array:
        """That the sides are apart where they touch. A split may mark only a change in character.

        Each row of ``weights`` is the law of one place where they touch, over a run of the places.
        The Bayes factor is Savage and Dickey's: the density of no gap, before and after the data.
        """
        sizes = (self.means[1] - self.means[0]).reshape(weights.shape)
        # Sides whose slopes differ may bend to meet, anywhere that they could touch.
        spread = _mean((sizes - _mean(sizes, weights)) ** 2, weights)
        stddevs = np.sqrt((self.stddevs**2).sum(0).reshape(weights.shape) + spread)
        after = logsumexp(student.logpdf(sizes, priors.FREEDOM, 0, stddevs), -1, weights)
        before = norm.logpdf(0, 0, np.hypot(self.reach, _mean(stddevs, weights)[..., 0]))
        # A difference whose sign is unknown is no evidence of a jump.
        rises = _mean(student.cdf(sizes / stddevs, priors.RESIDUAL_FREEDOM), weights)[..., 0]
        return expit(before - after) * np.abs(2 * rises - 1)


def _mean(values: Array, weights: Array) -> Array:
    return np.average(values, -1, weights, keepdims=True)


@cache
def _draws() -> tuple[Array, Array]:
    """Evenly spread, and always the same: a uniform, and a pair of errors."""
    count = 4 * LARGE_SAMPLE
    uniform = qmc.Sobol(3, scramble=False).random(count).T + 0.5 / count
    return uniform[0], student.ppf(uniform[1:], priors.RESIDUAL_FREEDOM)


def edge(side: Side, X: Array, is_known: bool) -> tuple[Array, Array]:
    """A side's mean and variance at places on its edge, ``m x d``.

    At an edge a GP's mean is biased by the side's curvature, and its intervals fall short. An
    undersmoothed GP, which has a larger signal variance, is less biased and more variable.

    Args:
        is_known: Whether the user gave the boundary. The undersmoothed mean is then taken. Else
            the nearest rows may be on the wrong side, so it only widens the fitted GP's interval,
            by as much as it differs from that mean beyond chance.
    """
    points, prior = side.points, side.prior
    mean, covariance = side.covariance(X)
    cross, among = (prior.between(part, points.X)[2] for part in (X, points.X))
    factor = priors.UNDERSMOOTHING if side.effective_parameters else 1.0
    rough = Side(points, prior, 0.0, factor * among)
    weights = _weights(rough, factor * cross)
    change = weights - _weights(side, cross)
    extra = ((change @ among) * change).sum(1) + change**2 @ side.noises
    shift = change @ side.centered
    if is_known:
        mean = mean + prior.scale * shift
    else:
        weights, extra = weights - change, (shift**2 - extra).clip(0)
    variance = inflation(side) * (covariance.diagonal() + prior.scale**2 * extra).clip(0)
    if side.varies and points.noise is None:
        variance *= _sandwich(side, weights)
    mean, slope = _unwarped(side, mean)
    return mean, slope**2 * variance + side.resolution**2


def _weights(side: Side, cross: Array) -> Array:
    """Each response's weight in the posterior mean, ``m x n``."""
    return cross @ side.precision + side.whitened_ones @ side.root / side.constant_precision


def _sandwich(side: Side, weights: Array) -> Array:
    """The noise of the rows that a mean rests on, over the noise that the GP assumes.

    Row i's squared leave-one-out residual has the weight a_i², as in the sandwich estimator.
    """
    shares, freedom = weights**2 * side.noises, side.points.freedom
    shares /= shares.sum(1, keepdims=True) + 1e-300
    scatter = side.latent.scatter / side.learned_noise
    ratios = (side.left_out_residuals**2 + scatter) / (1 + freedom)
    count = 1 / (shares**2 @ (1 / (1 + freedom)) + 1e-300)
    return 1 + (shares @ ratios - 1) * count / (count + priors.FREEDOM)


def _edge(side: Side, other: Side, X: Array, is_known: bool) -> tuple[Array, Array]:
    if side.points.beyond:
        return np.full(len(X), side.points.filled[0]), np.full(len(X), other.learned_noise)
    mean, variance = edge(side, X, is_known)
    if len(side.points) <= 2:
        # A side with so few points determines neither its slope nor its noise.
        spread = other.points.y.var() + other.learned_noise + other.known_noise
        variance = variance + spread / side.points.count.sum()
    return mean, variance
