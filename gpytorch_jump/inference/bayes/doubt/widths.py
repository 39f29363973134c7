"""Joins every source of doubt into a side's four widths: bulk, shoulder, tail and unseen region."""

import numpy as np
import torch
from torch import Tensor

from ....data.points import Points
from ..solvers.side import Side
from .levels import FewLevels
from .local_scale import fit_local_scale
from .tails import SHARES, fit_widths, scale_doubt
from .unseen import UnseenRegion

# The most readings whose residuals are examined.
_WITNESSES = 384
# How each width takes a variance that is a guess, that of a rougher GP, and an unseen region's.
_GUESSED, _ROUGHER, _UNSEEN = [1.0, 3.0, 9.0, 9.0], [0.0, 1.0, 1.0, 1.0], [0.0, 0.0, 0.0, 1.0]
_TAIL = np.array([0.0, 0.0, 1.0, 0.0])
# The share of the responses' variance that a GP is expected to miss, at most.
_MISSED = 0.45


class Widths:
    """``shares`` are the widths' weights."""

    def __init__(self, side: Side, unseen: UnseenRegion) -> None:
        self._side, self._unseen, prior = side, unseen, side.prior
        readings = side.rows or side.points
        rows = readings[:: -(-len(readings) // _WITNESSES)]
        is_own = side.rows is None and len(rows) == len(readings)
        mean, variance = side.leave_one_out() if is_own else side.foresee(rows)
        self._center = rows.X.mean(0)
        self._local, self._factors = None, np.ones(3)
        if side.varies:
            squares = (rows.y - mean) ** 2 / variance
            places = (rows.X - self._center) / prior.lengthscale
            self._local, local = fit_local_scale(places, (mean - side.level) / prior.scale, squares)
            # The hyperparameters were fitted to the very readings that are left out.
            optimism = 1 + min(2 * side.fitted / len(readings), 1)
            self._factors = optimism * fit_widths(squares / local)
        self._missed, self._scale_doubt = _MISSED * rows.y.var(), scale_doubt(len(readings))
        self._levels = FewLevels(rows.X, prior.lengthscale, rows.y.var())
        between = np.maximum(variance - prior.scale**2 * side.noises_at(rows), 0)
        self._typical = float(np.median(between)) + 1e-300
        self._wild_noise = _TAIL * (rows.step**2 + _mean_square(side, side.outliers))
        wild = len(side.outliers or ())
        tail = max(SHARES[2], wild / (wild + len(readings)))
        shares = np.r_[SHARES[:2] / SHARES[:2].sum() * (1 - tail), tail]
        self.shares = np.r_[shares * (1 - unseen.rate), unseen.rate]

    def at(
        self, X: Tensor, mean: Tensor, variance: Tensor, rough: Tensor | None, noise: float
    ) -> tuple[Tensor, Tensor]:
        """For each width, the factor on the GP's variance, and the variance of the noise.

        Args:
            variance: The GP's, without its floor.
            rough: Its mean squared error if the lengthscales are as short as they may be.
        """
        side, prior, vector = self._side, self._side.prior, X.new_tensor
        scale = torch.ones_like(mean)
        if self._local is not None:
            places = (X - vector(self._center)) / vector(prior.lengthscale)
            scale = self._local.at(places, (mean - side.level) / prior.scale)
        factors = scale.unsqueeze(-1) * vector(self._factors[[0, 1, 2, 2]])
        variance = variance.unsqueeze(-1)
        core = variance + prior.scale**2 * prior.floor
        extra = self._unseen.spread**2 * variance / (variance + self._typical) * vector(_UNSEEN)
        noises = noise * (factors if side.points.noise is None else torch.ones_like(factors))
        if rough is not None:
            excess = torch.hypot(rough.unsqueeze(-1), core) - core
            factors = factors * (1 + excess / core * vector(_ROUGHER))
        if side.varies:
            # Factors are learned near the readings. Far off, the GP's variance is large already,
            # and the product would promise values beyond anything that was seen.
            ceiling = (1 + self._missed / core) * vector(self._scale_doubt[[0, 1, 2, 2]])
            factors = (factors**-4 + ceiling**-4) ** -0.25
        if self._levels.columns:
            extra = extra + self._levels.at(X).unsqueeze(-1) * vector(_GUESSED)
        if not side.varies:
            # A plateau may end far from its readings. If nothing has ever varied, it likely does.
            remoteness = (variance / (variance + prior.scale**2 * prior.signal)) ** 3
            extra = extra + remoteness * vector(8 * _TAIL if self._unseen.spread else _GUESSED)
        return factors + extra / core, noises + vector(self._wild_noise)


def _mean_square(side: Side, wild: Points | None) -> float:
    return 0.0 if not wild else float(np.mean((wild.y - side.predict(wild)[0]) ** 2))
