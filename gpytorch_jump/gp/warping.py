"""The warp of a side's responses, under which they are a GP plus Gaussian noise.

It is the sinh-arcsinh transform (Jones and Pewsey 2009) in a warped GP (Snelson, Rasmussen and
Ghahramani 2003), with u the standardised response:

    g(u) = sinh(δ asinh(u) + ε)

ε is the skew and δ the tail weight. Past the responses that were seen, g follows its tangents.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..data.points import Array, Points, in_backend


def _gauss_hermite(count: int) -> tuple[Any, Any]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


_FUNCTION_RULE, _NOISE_RULE = _gauss_hermite(9), _gauss_hermite(5)


@dataclass(frozen=True)
class OutputWarp:
    """z = center + gain · width · g((y − center) / width), so z is in much the units of y.

    Attributes:
        center, width: The median, and the deviation from it, which is 1 for a standard normal.
        low, high: The least and the greatest u that was seen.
        gain: Makes the slope's geometric mean 1 over the training data.
    """

    skew: float
    tail_weight: float
    center: float
    width: float
    low: float
    high: float
    gain: float = 1.0

    @classmethod
    def over(cls, points: Points, skew: float, tail_weight: float) -> Self:
        center, width = points.center_and_width
        u, weight = (points.y - center) / width, _counts(points)
        slope = tail_weight * np.cosh(tail_weight * np.asinh(u) + skew) / np.sqrt(1 + u * u)
        gain = math.exp(-weight @ np.log(slope) / weight.sum())
        return cls(skew, tail_weight, center, width, float(u.min()), float(u.max()), gain)

    def derivatives(self, points: Points) -> tuple[Array, Array]:
        """The derivatives of z and of its log slope in ε and in log δ, each ``n x 2``."""
        stretch, weight = np.asinh((points.y - self.center) / self.width), _counts(points)
        angle = (self.tail_weight * stretch + self.skew)[:, None]
        moves = np.stack([np.ones(len(points)), self.tail_weight * stretch], 1)
        log_slopes = np.tanh(angle) * moves + [0, 1]
        log_gain = -weight @ log_slopes / weight.sum()
        values = self.gain * self.width * (np.cosh(angle) * moves + np.sinh(angle) * log_gain)
        return values, log_slopes + log_gain

    def _curve(self, u: Any, xp: Any) -> tuple[Any, Any]:
        angle = self.tail_weight * xp.asinh(u) + self.skew
        return xp.sinh(angle), self.tail_weight * xp.cosh(angle) / xp.sqrt(1 + u * u)

    def __call__(self, y: Any, xp: Any = np) -> tuple[Any, Any]:
        """z, and its slope in y."""
        u = (y - self.center) / self.width
        inside = u.clip(self.low, self.high)
        value, slope = self._curve(inside, xp)
        value = value + slope * (u - inside)
        return self.center + self.gain * self.width * value, self.gain * slope

    def inverse(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """y, and its slope in z."""
        value = (z - self.center) / (self.gain * self.width)
        inside = value.clip(*(self._curve(end, math)[0] for end in (self.low, self.high)))
        u = xp.sinh((xp.asinh(inside) - self.skew) / self.tail_weight)
        slope = self.tail_weight * xp.sqrt((1 + inside * inside) / (1 + u * u))
        return self.center + self.width * (u + (value - inside) / slope), 1 / (self.gain * slope)

    def applied(self, points: Points) -> tuple[Points, Any]:
        """The warped points, and the slope at each. Scatter and known noise follow that slope."""
        z, slope = self(points.y)
        noise, excess = (v if v is None else v * slope**2 for v in (points.noise, points.excess))
        scatter, rest = points.scatter * slope**2, (points.ids, points.step, points.censoring)
        return Points(
            points.X, z, points.count, scatter, points.freedom, noise, *rest, excess
        ), slope

    def smoothed_inverse(self, z: Tensor, stddev: float) -> tuple[Tensor, Tensor]:
        """The means of `inverse` and of its slope, under normal errors of this size in z."""
        nodes, weights = map(z.new_tensor, _FUNCTION_RULE)
        y, slope = self.inverse(z.unsqueeze(-1) + stddev * nodes, torch)
        return y @ weights, slope @ weights

    def moments(self, mean: Any, variance: Any, noise: float, xp: Any = torch) -> tuple[Any, ...]:
        """The moments of y = g⁻¹(f + e), for independent normal f and e, by Gauss–Hermite.

        The function that users see is E[y | f], so that it has the mean of the observations.

        Returns:
            The mean; then the variance and the skewness, each with a last dimension for the
            function and for an observation.
        """
        f, f_weights, e, e_weights = (in_backend(v, xp) for v in (*_FUNCTION_RULE, *_NOISE_RULE))
        z = mean[..., None] + xp.sqrt(variance)[..., None] * f
        y = self.inverse(z[..., None] + noise**0.5 * e, xp)[0]
        function = y @ e_weights
        average = function @ f_weights
        errors, deviations = y - average[..., None, None], function - average[..., None]
        second = xp.stack([deviations**2, errors**2 @ e_weights], -2) @ f_weights
        second = second + 1e-12 * variance[..., None]
        # Standardise first, as the cubes of extreme responses would overflow.
        unit = 1 / xp.sqrt(second)
        deviations, errors = deviations * unit[..., :1], errors * unit[..., 1:, None]
        cubes = deviations**2 * deviations, (errors**2 * errors) @ e_weights
        return average, second, xp.stack(cubes, -2) @ f_weights


def unwarped_derivatives(points: Points) -> tuple[Array, Array]:
    """`OutputWarp.derivatives` at the identity, where they depend on the points alone."""
    return OutputWarp.over(points, 0.0, 1.0).derivatives(points)


def _counts(points: Points) -> Array:
    """The weight of each point's log slope in the likelihood's Jacobian; 0 if it is censored."""
    counts = 1 + points.freedom * (points.noise is None)
    return counts if points.censoring is None else counts * points.is_exact + 1e-300
