"""Which side of one boundary a test point is on."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ....data.points import Points
from ....gp.covariance import squared_distances
from ....prediction.gaussian import Gaussian, standardize
from ..search.learned_boundary import LearnedBoundary
from ..search.node import Split
from .boundary import BoundaryPosterior, KnownPosterior, LearnedPosterior

# A side is ruled out where it owns none of this many nearest points, and is unlikely. Otherwise its
# tiny weight, times the jump, would blur the mean and the variance everywhere.
_NEAREST, _UNLIKELY = 16, 1e-3
# Past a jump of this many times the sides' own variation, being unlikely is enough; and a side that
# owns none of the nearest points is unlikely at a larger chance.
_PENALTY_JUMP, _UNLIKELY_PENALTY = 1e3, 0.02
# Nearer to a training point than this share of the way to the other side, that point's side holds.
_PINNED = 0.2


class SplitPosterior:
    """A boundary, with the training points on either side of it."""

    def __init__(self, split: Split, device: torch.device) -> None:
        self._points = points = split.points
        X, fit = torch.tensor(points.X, device=device), split.boundary
        self.boundary: BoundaryPosterior = (
            LearnedPosterior(fit, X) if isinstance(fit, LearnedBoundary) else KnownPosterior(fit, X)
        )
        self.fit = fit
        self.is_fixed = not isinstance(fit, LearnedBoundary) and fit.is_fixed
        self.is_mingled, self.is_random = split.tie is not None, split.is_random
        self.blur, self.is_high = fit.blur, torch.tensor(split.is_high, device=device)
        trust = X.new_tensor(split.trust).view(2, 1, 1)
        self.log_trust, self.log_distrust = (
            trust.log().clamp_min(-1e5),
            (-trust).log1p().clamp_min(-1e5),
        )
        self._middle = X.mean(0)
        self._places = (X - self._middle) / self.boundary.lengthscale
        sides = points.y[~split.is_high], points.y[split.is_high]
        jump = abs(np.median(sides[1]) - np.median(sides[0])) / max(1.0, *map(np.std, sides))
        self.nearness = max(1 - jump / _PENALTY_JUMP, 0.0)
        # A boundary cannot tell a stray point or two from a small chance of more anywhere.
        self.unlikely = X.new_tensor([[[_UNLIKELY + 0.2 / len(y) ** 2]] for y in sides])

    def at(self, X: Tensor, left_out: Points | None) -> "SideChoice":
        own = None
        if left_out is not None:
            own = torch.tensor(self._points.places_of(left_out.ids)[:, None], device=X.device)
        places, count = (X - self._middle) / self.boundary.lengthscale, len(self._places)
        squared = squared_distances(places, self._places) + 1e-18
        if own is not None:
            itself = own.unsqueeze(-1) == torch.arange(count, device=X.device)
            squared = squared.masked_fill(itself, 1e100)
        to_low, to_high = (squared[..., side].amin(-1) for side in (~self.is_high, self.is_high))
        reach = squared.topk(min(_NEAREST, count - 1), largest=False, sorted=False).values.amax(-1)
        return SideChoice(self.boundary.latent(X, own), self, places, to_low, to_high, reach)


@dataclass(frozen=True)
class SideChoice:
    """A boundary's B at test points, and their squared distances to the training points.

    Attributes:
        to_low, to_high: To the nearest point of each side.
        reach: To the last of the nearest few.
    """

    latent: Gaussian
    split: SplitPosterior
    places: Tensor
    to_low: Tensor
    to_high: Tensor
    reach: Tensor

    @cached_property
    def log_probabilities(self) -> tuple[Tensor, Tensor]:
        """Of the low side and of the high side."""
        variance = self.latent.covariance.diagonal(dim1=-2, dim2=-1).relu() + self.split.blur**2
        z = self.latent.mean * variance.rsqrt()
        if self.split.is_fixed:
            return -1e4 * (z > 0).to(z), -1e4 * (z <= 0).to(z)
        if self.split.is_random:
            return log_ndtr(-z), log_ndtr(z)
        ratio = (self.to_low / self.to_high).log()
        # EP's Gaussian leaves some doubt even at a training point, whose side is known.
        pinned = torch.stack([-ratio, ratio]) + 2 * math.log(_PINNED)
        odds = log_ndtr(torch.stack([-z, z])) + torch.logaddexp(
            2 * pinned, torch.zeros_like(pinned)
        )
        odds = odds.log_softmax(0)
        near = (3 - 2 * torch.stack([self.to_low, self.to_high]) / self.reach).relu()
        remote = _UNLIKELY_PENALTY * (1 - self.split.nearness) ** 2 * (1 - near).relu()
        likely = (odds.exp() / (self.split.unlikely + remote) - 1).relu() / 2
        kept = (self.split.nearness * near + likely).clamp_max(1)
        fade = (kept**2 * (3 - 2 * kept)).clamp_min(1e-300).log().where(kept > 0, -1e4)
        odds = (odds + fade).log_softmax(0)
        # What an untrusted side loses, the other gains.
        lost = (odds + self.split.log_distrust).flip(0)
        return tuple(torch.logaddexp(odds + self.split.log_trust, lost))

    def correlation(self) -> Tensor:
        return standardize(self.latent.covariance, self.split.blur**2 / 100)[1]

    def absorb(self, preference: Tensor, share: Tensor, to_high: Tensor) -> Self:
        """Learn from the first point, and drop it.

        Args:
            preference: Its response's log likelihood on the high side, less that on the low.
            share: The probability that it is among this boundary's points at all.
            to_high: The probability that it is on the high side, if so.
        """
        stddev = (self.latent.covariance[:, 0, 0].relu() + self.split.blur**2).sqrt()
        z = (self.latent.mean[:, 0] / stddev).clamp(-30, 30)
        high, low = preference.clamp_max(0), (-preference).clamp_max(0)
        mass = torch.logaddexp(high + log_ndtr(z), low + log_ndtr(-z))
        slope = (high.exp() - low.exp()) * (-z * z / 2 - mass).exp() / math.sqrt(2 * math.pi)
        bend = (slope * (slope + z)).clamp(0, 1)
        latent = self.latent.absorb(share * slope / stddev, share * bend / stddev**2)
        apart = (self.places[:, 1:] - self.places[:, :1]).square().sum(-1) + 1e-18
        to_low, to_high = (
            nearest[:, 1:].minimum(apart / (share * side).unsqueeze(-1).clamp_min(1e-50))
            for nearest, side in ((self.to_low, 1 - to_high), (self.to_high, to_high))
        )
        return type(self)(
            latent, self.split, self.places[:, 1:], to_low, to_high, self.reach[:, 1:]
        )
