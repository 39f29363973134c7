"""The gating function of the mixture: the probability of each side of one boundary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.special
import torch
from scipy.spatial.distance import cdist
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from ..data.points import Array, Points, in_backend, outside_transforms, positive, to_numpy
from ..gp.algebra import Gaussian, standardize
from ..gp.classifier import ProbitGP
from ..gp.covariance import squared_distances
from .parametric import ParametricBoundary

# A side is ruled out where it owns none of this many nearest points, and is unlikely. Otherwise its
# tiny weight, times the jump, would distort the mean and the variance everywhere.
_NEAREST, _UNLIKELY = 16, 1e-3
# A penalty is a jump of this many times the sides' own deviation. Across one, an unlikely side is
# ruled out even if it owns near points; if it owns none, up to this larger probability.
_PENALTY_JUMP, _UNLIKELY_PENALTY = 1e3, 0.02
# A training point fixes the side within this share of the distance to the other side.
_PINNED = 0.2


class Gate:
    """A boundary's probit probability, corrected by the training points nearest to a test point.

    Args:
        is_sure: Whether each training point's response settles the side at its input, ``n``.
        is_random: Whether a repeat may fall on the other side.

    Attributes:
        own_variance: The part of the latent noise that each point draws by itself.
        members: Marks those points, on the low side and on the high side.
        rank_weights: Triangular weights on the sorted squared distances, which give the reach.
    """

    @outside_transforms()
    def __init__(
        self,
        boundary: ProbitGP | ParametricBoundary,
        points: Points,
        is_high: Array,
        is_sure: Array,
        is_random: bool = False,
    ) -> None:
        self.own_variance = boundary.probit_noise**2 / (1 if is_random else 100)
        self.boundary, self._points, X = boundary, points, torch.tensor(points.X)
        self.members = ~is_high & is_sure, is_high & is_sure
        self._is_corrected = all(map(np.any, self.members))
        self.members = self.members if self._is_corrected else (~is_high, is_high)
        self.middle, self._lengthscale = X.mean(0), torch.tensor(boundary.lengthscale)
        self.places = (X - self.middle) / self._lengthscale
        count = min(_NEAREST, len(X) - 1)
        # Average over ranks: one order statistic has a kink wherever two points swap, which would
        # stall an optimiser.
        width = min(_NEAREST // 2, len(X) - count)
        self.rank_weights = positive(width - np.abs(np.arange(1, count + width) - count)) / width**2
        sides = points.y[~is_high], points.y[is_high]
        jump = abs(np.median(sides[1]) - np.median(sides[0])) / max(1.0, *map(np.std, sides))
        self._nearness = max(1 - jump / _PENALTY_JUMP, 0.0)
        # A side with very few points leaves a small probability everywhere, so raise its threshold.
        unlikely = [_UNLIKELY + 0.2 / len(y) ** 2 for y in sides]
        self._constants = np.array([[-1, 1], unlikely])[..., None, None]

    def at(self, X: Tensor, left_out: Points | None) -> "GateValues":
        own = None
        if left_out is not None:
            own = torch.tensor(self._points.places_of(left_out.ids)[:, None])
        places, count = (X - self.middle) / self._lengthscale, len(self.places)
        squared = squared_distances(places, self.places) + 1e-18
        if own is not None:
            itself = own.unsqueeze(-1) == torch.arange(count)
            squared = squared.masked_fill(itself, 1e100)
        to_low, to_high = (squared[..., side].amin(-1) for side in self.members)
        weights = torch.from_numpy(self.rank_weights)
        reach = squared.topk(len(weights), largest=False).values @ weights
        return GateValues(self.boundary.latent(X, own), self, places, to_low, to_high, reach)

    def marginals(self, X: Tensor) -> "GateValues":
        """`at` for q = 1 and no gradient, in NumPy."""
        if not isinstance(self.boundary, ProbitGP):
            return self.at(X, None)
        places = (X - self.middle) / self._lengthscale
        squared = cdist(self.places.numpy(), to_numpy(places)[:, 0], "sqeuclidean")
        nearest = [squared[side].min(0) for side in self.members]
        squared.sort(0)
        distances = np.array([*nearest, self.rank_weights @ squared[: len(self.rank_weights)]])
        mean, variance = map(torch.from_numpy, self.boundary.marginals(to_numpy(X)[:, 0]))
        latent = Gaussian(mean[:, None], variance[:, None, None])
        return GateValues(latent, self, places, *torch.from_numpy(distances[..., None] + 1e-18))

    def log_probabilities(
        self, mean: Any, variance: Any, nearest: Any, reach: Any, xp: Any = torch
    ) -> Any:
        """The log probabilities of the two sides, ``2 x b x q``, from the latent marginals.

        Args:
            nearest: The squared distance to the nearest point of each side, ``2 x b x q``.
            reach: The squared distance to about the `_NEAREST`-th nearest point, ``b x q``.
        """
        signs, unlikely = in_backend(self._constants, xp)
        z = mean / xp.sqrt(positive(variance) + self.boundary.probit_noise**2)
        if self.boundary.is_fixed:
            return xp.where(xp.stack([z > 0, z <= 0]), -1e4, xp.zeros_like(z))
        odds = (log_ndtr if xp is torch else scipy.special.log_ndtr)(signs * z)
        if not self._is_corrected:
            return odds
        # EP's Gaussian leaves some uncertainty even at a training point, whose side is known.
        pinned = signs * xp.log(nearest[0] / nearest[1]) + 2 * math.log(_PINNED)
        odds = odds - (logsigmoid if xp is torch else scipy.special.log_expit)(-2 * pinned)
        odds = _normalized(odds, xp)
        near = positive(3 - 2 * nearest / reach)
        remote = _UNLIKELY_PENALTY * (1 - self._nearness) ** 2 * positive(1 - near)
        likely = positive(xp.exp(odds) / (unlikely + remote) - 1) / 2
        kept = (self._nearness * near + likely).clip(None, 1)
        fade = xp.where(kept > 0, xp.log((kept**2 * (3 - 2 * kept)).clip(1e-300)), -1e4)
        return _normalized(odds + fade, xp)


def _normalized(log_weights: Any, xp: Any) -> Any:
    # The second derivative of torch's logaddexp is NaN where its terms are far apart.
    return log_weights.log_softmax(0) if xp is torch else log_weights - np.logaddexp(*log_weights)


@dataclass(frozen=True)
class GateValues:
    """A boundary's latent function at ``b x q`` test points, and their nearest training points.

    Attributes:
        places: The test points, in the boundary's lengthscales.
        to_low, to_high: The squared distance to the nearest point of each side.
        reach: The squared distance to about the `_NEAREST`-th nearest point, ``b x q``.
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
        """The log probabilities of the low side and of the high side, each ``b x q``."""
        variance = self.latent.covariance.diagonal(dim1=-2, dim2=-1)
        nearest = torch.stack([self.to_low, self.to_high])
        return tuple(self.gate.log_probabilities(self.latent.mean, variance, nearest, self.reach))

    def correlation(self) -> Tensor:
        return standardize(self.latent.covariance, self.gate.own_variance)[1]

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
        mass = torch.stack([high + log_ndtr(z), low + log_ndtr(-z)]).logsumexp(0)
        slope = (high.exp() - low.exp()) * (-z * z / 2 - mass).exp() / math.sqrt(2 * math.pi)
        curvature = (slope * (slope + z)).clamp(0, 1)
        latent = self.latent.absorb(share * slope / stddev, share * curvature / stddev**2)
        apart = (self.places[:, 1:] - self.places[:, :1]).square().sum(-1) + 1e-18
        to_low, to_high = (
            nearest[:, 1:].minimum(apart / (share * side).unsqueeze(-1).clamp_min(1e-50))
            for nearest, side in ((self.to_low, 1 - to_high), (self.to_high, to_high))
        )
        return type(self)(latent, self.gate, self.places[:, 1:], to_low, to_high, self.reach[:, 1:])
