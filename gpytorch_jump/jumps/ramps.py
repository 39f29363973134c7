"""How well a step, and logistic ramps, explain the readings in a band along a boundary."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logsumexp

from ..data.arrays import Array
from ..data.points import Points
from ..gp.algebra import correlation_between
from ..gp.covariance import RBF
from ..gp.exact import Side
from .gap import surface

# Ramps' widths and positions, in units of a band's half width. A ramp is expit(distance / width).
_WIDTHS, _OFFSETS = np.array([0.04, 0.07, 0.11, 0.16, 0.22]), np.linspace(-0.6, 0.6, 25)
# A ramp's shape and place are not exact. This is the error at its middle, as a share of its height;
# and the part of it that is left to chance once both have been fitted.
_ROUGHNESS, _FITTED_ROUGHNESS = 0.06, 0.015
# How far a ramp's middle may stray from the boundary, in the same units as its width.
_STRAY = 0.7
_NEWTON_STEPS = 5
# The data resolves a ramp that, even without its most telling reading, is this far from a step.
_RESOLVED = 3.0


class Band:
    """Readings between two surfaces, with their distances from the boundary, from −1 to 1.

    A reading's *share* is how far it has risen, from 0 on the low surface to 1 on the high one.
    """

    def __init__(self, points: Points, distance: Array, low: Side, high: Side) -> None:
        self._points, self._distance = points, distance
        means, self._covariances = zip(*(surface(s, points.X) for s in (low, high)), strict=True)
        self._noises = [
            _noises(side, points, m) for side, m in zip((low, high), means, strict=True)
        ]
        self._rise, self._height = points.y - means[0], means[1] - means[0]

    def step(self) -> float:
        """The log likelihood, integrated over the step's position."""
        shares = 1.0 * (self._distance > _OFFSETS[:, None])
        return logsumexp(self._likelihood(shares, _ROUGHNESS)) + math.log(np.diff(_OFFSETS)[0])

    def ramps(self) -> tuple[Array, Array]:
        """That integral's terms for ramps that follow the boundary, and which are resolved."""
        shares = expit((self._distance - _OFFSETS[:, None]) / _WIDTHS[:, None, None])
        terms = self._likelihood(shares, _ROUGHNESS) + math.log(np.diff(_OFFSETS)[0] / len(_WIDTHS))
        return terms.ravel(), self._is_resolved(shares).ravel()

    def straying_ramps(self, feet: Array) -> tuple[Array, Array]:
        """The same for ramps whose middle strays as a GP, by Laplace's approximation.

        A boundary is known only as well as the readings on either side place it. Those on a ramp
        place it far better. ``feet`` are their nearest places on the boundary.
        """
        Z = (feet - feet.mean(0)) / (np.linalg.norm(np.ptp(self._points.X, axis=0)) / 2 + 1e-12)
        prior, stray = _STRAY**2 * correlation_between(Z, Z, 2.5), np.zeros(len(Z))
        terms, resolved = [], []
        # Each ramp starts from the wider one before it, which feels readings from farther away.
        for width in (2 * _WIDTHS[-1], *_WIDTHS[::-1]):
            for _ in range(_NEWTON_STEPS):
                along = (self._distance + stray) / width
                shares = expit(along)
                slope = self._height * shares * (1 - shares) / width
                shape = correlation_between(along[:, None] / 2, along[:, None] / 2, RBF)
                shape *= _outer(2 * _ROUGHNESS * self._height * np.sqrt(shares * (1 - shares)))
                extra, shift = _outer(slope) * prior + shape, slope * stray
                covariance = self._covariance(shares, _FITTED_ROUGHNESS) + extra
                pull = np.linalg.solve(covariance, self._rise - shares * self._height + shift)
                move = prior @ (slope * pull) - stray
                stray = stray + move * min(1, 2 * width / (np.abs(move).max() + 1e-300))
            terms.append(self._likelihood(shares, _FITTED_ROUGHNESS, extra, shift))
            resolved.append(self._is_resolved(shares))
        return np.array(terms) - math.log(len(terms)), np.array(resolved)

    def _noise(self, shares: Array) -> Array:
        return (1 - shares) * self._noises[0] + shares * self._noises[1]

    def _covariance(self, shares: Array, roughness: float) -> Array:
        low, high = self._covariances
        covariance = _outer(1 - shares) * low + _outer(shares) * high
        variance = self._noise(shares) + (4 * roughness * self._height * shares * (1 - shares)) ** 2
        variance += 1e-9 * np.abs(covariance).max((-2, -1))[..., None]
        return covariance + variance[..., None] * np.eye(len(self._points))

    def _likelihood(
        self, shares: Array, roughness: float, extra: Array | float = 0, shift: Array | float = 0
    ) -> Array:
        points, covariance = self._points, self._covariance(shares, roughness) + extra
        residual = self._rise - shares * self._height + shift
        misfit = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(-1)
        likelihood = -(misfit + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2
        if points.noise is None:
            reading = self._noise(shares) * points.count
            likelihood -= (points.scatter / reading + points.freedom * np.log(reading)).sum(-1) / 2
        return likelihood

    def _is_resolved(self, shares: Array) -> Array:
        doubt = self._noise(shares) + (_ROUGHNESS * self._height / 4) ** 2
        telling = (np.minimum(shares, 1 - shares) * self._height) ** 2 / doubt
        return telling.sum(-1) - telling.max(-1) > _RESOLVED**2


def _noises(side: Side, points: Points, means: Array) -> Array:
    """In the responses' units, where the side has these means."""
    latent, slope = side.prior.warped(replace(points, y=means))
    return side.prior.scale**2 * side.noises_at(latent) / slope**2 + side.resolution**2


def _outer(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]
