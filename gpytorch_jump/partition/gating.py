"""The gating function of the mixture: the probability of each side of one boundary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..data.points import Array, Points
from ..gp.algebra import Gaussian, standardize
from ..gp.classifier import ProbitGP
from ..gp.covariance import squared_distances
from .parametric import ParametricBoundary

# A side is ruled out where it owns none of this many nearest points, and is unlikely. Otherwise its
# tiny weight, times the jump, would distort the mean and the variance everywhere.
_NEAREST, _UNLIKELY = 16, 1e-3
# Past a jump of this many times the sides' own variation, being unlikely is enough; and a side that
# owns none of the nearest points is unlikely at a larger chance.
_PENALTY_JUMP, _UNLIKELY_PENALTY = 1e3, 0.02
# Nearer to a training point than this share of the way to the other side, that point's side holds.
_PINNED = 0.2


class Gate:
    """A boundary's probit probability, corrected by the training points nearest to a test point.

    Args:
        region_probability: For each side, that it is a region rather than some outliers.
        is_random: Whether labels are noisy, so that a training point does not fix its own place.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        boundary: ProbitGP | ParametricBoundary,
        points: Points,
        is_high: Array,
        region_probability: tuple[float, float],
        is_random: bool,
    ) -> None:
        self.boundary, self._points, self.is_random = boundary, points, is_random
        X, self.is_high = torch.tensor(points.X), torch.tensor(is_high)
        chance = X.new_tensor(region_probability).view(2, 1, 1)
        self.log_region = chance.log().clamp_min(-1e5)
        self.log_outliers = (-chance).log1p().clamp_min(-1e5)
        self.middle, self._lengthscale = X.mean(0), torch.tensor(boundary.lengthscale)
        self.places = (X - self.middle) / self._lengthscale
        self.near_count = min(_NEAREST, len(X) - 1)
        sides = points.y[~is_high], points.y[is_high]
        jump = abs(np.median(sides[1]) - np.median(sides[0])) / max(1.0, *map(np.std, sides))
        self.nearness = max(1 - jump / _PENALTY_JUMP, 0.0)
        # A boundary cannot tell a lone point or two from a small chance of more anywhere.
        self.unlikely = X.new_tensor([[[_UNLIKELY + 0.2 / len(y) ** 2]] for y in sides])

    def at(self, X: Tensor, left_out: Points | None) -> "GateValues":
        own = None
        if left_out is not None:
            own = torch.tensor(self._points.places_of(left_out.ids)[:, None])
        places, count = (X - self.middle) / self._lengthscale, len(self.places)
        squared = squared_distances(places, self.places) + 1e-18
        if own is not None:
            itself = own.unsqueeze(-1) == torch.arange(count)
            squared = squared.masked_fill(itself, 1e100)
        to_low, to_high = (squared[..., side].amin(-1) for side in (~self.is_high, self.is_high))
        reach = squared.topk(self.near_count, largest=False, sorted=False).values.amax(-1)
        return GateValues(self.boundary.latent(X, own), self, places, to_low, to_high, reach)


@dataclass(frozen=True)
class GateValues:
    """A boundary's latent function at ``b x q`` test points, and their nearest training points.

    Attributes:
        places: The test points, in the boundary's lengthscales.
        to_low, to_high: The squared distance to the nearest point of each side.
        reach: That to the last of the nearest few.
    """

    latent: Gaussian
    gate: Gate
    places: Tensor
    to_low: Tensor
    to_high: Tensor
    reach: Tensor

    @property
    def boundary(self) -> ProbitGP | ParametricBoundary:
        return self.gate.boundary

    @cached_property
    def log_probabilities(self) -> tuple[Tensor, Tensor]:
        """Of the low side and of the high side."""
        variance = (
            self.latent.covariance.diagonal(dim1=-2, dim2=-1).relu() + self.boundary.probit_noise**2
        )
        z = self.latent.mean * variance.rsqrt()
        if self.boundary.is_fixed:
            return -1e4 * (z > 0).to(z), -1e4 * (z <= 0).to(z)
        if self.gate.is_random:
            return log_ndtr(-z), log_ndtr(z)
        ratio = (self.to_low / self.to_high).log()
        # EP's Gaussian leaves some uncertainty even at a training point, whose side is known.
        pinned = torch.stack([-ratio, ratio]) + 2 * math.log(_PINNED)
        odds = log_ndtr(torch.stack([-z, z])) + torch.logaddexp(
            2 * pinned, torch.zeros_like(pinned)
        )
        odds = odds.log_softmax(0)
        near = (3 - 2 * torch.stack([self.to_low, self.to_high]) / self.reach).relu()
        remote = _UNLIKELY_PENALTY * (1 - self.gate.nearness) ** 2 * (1 - near).relu()
        likely = (odds.exp() / (self.gate.unlikely + remote) - 1).relu() / 2
        kept = (self.gate.nearness * near + likely).clamp_max(1)
        fade = (kept**2 * (3 - 2 * kept)).clamp_min(1e-300).log().where(kept > 0, -1e4)
        odds = (odds + fade).log_softmax(0)
        # What an side of outliers loses, the other gains.
        lost = (odds + self.gate.log_outliers).flip(0)
        return tuple(torch.logaddexp(odds + self.gate.log_region, lost))

    def correlation(self) -> Tensor:
        return standardize(self.latent.covariance, self.boundary.probit_noise**2 / 100)[1]

    def absorb(self, log_ratio: Tensor, share: Tensor, to_high: Tensor) -> Self:
        """Condition on the first point by assumed-density filtering, and drop it.

        Args:
            log_ratio: Its response's log likelihood on the high side, less that on the low.
            share: The probability that it is among this boundary's points at all.
            to_high: The probability that it is on the high side, if so.
        """
        stddev = (self.latent.covariance[:, 0, 0].relu() + self.boundary.probit_noise**2).sqrt()
        z = (self.latent.mean[:, 0] / stddev).clamp(-30, 30)
        high, low = log_ratio.clamp_max(0), (-log_ratio).clamp_max(0)
        mass = torch.logaddexp(high + log_ndtr(z), low + log_ndtr(-z))
        slope = (high.exp() - low.exp()) * (-z * z / 2 - mass).exp() / math.sqrt(2 * math.pi)
        curvature = (slope * (slope + z)).clamp(0, 1)
        latent = self.latent.absorb(share * slope / stddev, share * curvature / stddev**2)
        apart = (self.places[:, 1:] - self.places[:, :1]).square().sum(-1) + 1e-18
        to_low, to_high = (
            nearest[:, 1:].minimum(apart / (share * side).unsqueeze(-1).clamp_min(1e-50))
            for nearest, side in ((self.to_low, 1 - to_high), (self.to_high, to_high))
        )
        return type(self)(latent, self.gate, self.places[:, 1:], to_low, to_high, self.reach[:, 1:])
