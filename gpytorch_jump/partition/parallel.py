"""Two sides that are one GP plus an offset, as a step under a slope or a season is.

With s the indicator of the high side and a flat prior on the offset b, the GP's α and P give

    b = sᵀα / sᵀPs,    log p(y) = log p(y | b = 0) + [(sᵀα)² / sᵀPs − log (sᵀPs / 2π)] / 2
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..budgets import FEW_ROWS
from ..data.points import Array, Points
from ..gp.exact import Side, Solver, log_density

# The offset's prior variance in a prediction, over its posterior variance: flat, in effect.
_FLAT = 1e3


@dataclass(frozen=True, eq=False)
class Parallel:
    """One GP for both sides' points.

    Attributes:
        side: That GP, of the responses less ``shift`` on the high side.
        step: s, ``n``.
    """

    side: Side
    step: Array
    shift: float = 0.0

    @classmethod
    def fitted(cls, points: Points, step: Array, guide: Side, solver: Solver, noise: float) -> Self:
        """With hyperparameters of its own, which start from a guide's, and no warp."""
        shift = float(np.median(points.y[step > 0]) - np.median(points.y[step == 0]))
        if guide.prior.warp is None:
            shift = cls(guide.on(replace(points, y=points.y - shift * step)), step, shift).offset
        # A guide of few rows takes a slope for noise, which would bias the offset.
        if (freedom := len(step) - points.X.shape[1] - 2) > 1 and len(guide.points) < 3 * FEW_ROWS:
            terms = np.c_[step, 1 - step, points.X]
            weights = np.linalg.lstsq(terms, points.y)[0]
            if np.sum((points.y - terms @ weights) ** 2) < freedom * guide.learned_noise:
                shift = float(weights[0] - weights[1])
        level = replace(points, y=points.y - shift * step)
        return cls(solver.unwarped().fit_part(level, guide, guide, noise), step, shift)

    @cached_property
    def _pull(self) -> tuple[Array, float, float]:
        """Ps, sᵀPs, and the rest of the offset in the prior's units."""
        pull = self.side.precision @ self.step
        precision = max(float(pull @ self.step), 1e-12)
        return pull, precision, float(self.step @ self.side.alpha) / precision

    @property
    def offset(self) -> float:
        return self.shift + self.side.prior.scale * self._pull[2]

    @property
    def log_evidence(self) -> float:
        """With a density of 1 for the offset, in the responses' units."""
        _, precision, rest = self._pull
        gain = (rest**2 * precision - math.log(precision / (2 * math.pi))) / 2
        return self.side.log_evidence + gain + math.log(self.side.prior.scale)

    @property
    def log_ratio(self) -> Array:
        """Each point's leave-one-out log density on the high side, less that on the low side."""
        (pull, precision, rest), side = self._pull, self.side
        scale, latent = side.prior.scale, side.latent
        diagonal = np.maximum(side.precision.diagonal() - pull**2 / precision, 1e-12)
        mean = latent.y - scale * (side.alpha - rest * pull) / diagonal
        variance = scale**2 * np.maximum(
            1 / diagonal - (side.noises - side.noises_at(latent)), 1e-12
        )
        points = side.prior.warped(side.points)[0]
        low, high = (
            log_density(points, mean + self.offset * (k - self.step), variance) for k in (0, 1)
        )
        return high - low

    def at_level(self, is_high: bool) -> Side:
        """The GP of one side, given all the points. The other side's have an uncertain offset."""
        side, other = self.side, np.abs(self.step - is_high)
        y = side.points.y + self.shift * self.step + self.offset * (is_high - self.step)
        mean, _, covariance = side.prior.between(side.points.X, side.points.X)
        covariance += (variance := _FLAT / self._pull[1]) * np.outer(other, other)
        pooled = Side(replace(side.points, y=y), side.prior, mean, covariance)
        pooled.effective_parameters, pooled.other_side = (
            side.effective_parameters,
            (other > 0, variance),
        )
        return pooled
