"""What a fitted surface or gate believes at test points, differentiably."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ...neighbors import Array
from ..base import absorb, squared_distances, standardize
from .algebra import RBF, correlation
from .gate import OFFSET
from .sample import Sample
from .surface import Surface
from .tree import Split

# A side's level has a prior variance this many times what its data leaves: flat, for all purposes.
LEVEL_VARIANCE = 100.0
# A copy of the side's GP that the training data never sees, as shares of the responses' variance
# and of the signal's. Rounding in a smaller variance is enough to fail L-BFGS's line search.
_UNSEEN = 2e-5, 1e-7
# A side is ruled out where it owns none of this many nearest points, and is unlikely. Otherwise its
# tiny weight, times the jump, would blur the mean and the variance everywhere.
_NEAREST, _UNLIKELY = 16, 1e-3
# Past a jump of this many times the sides' own variation, being unlikely is enough.
_PENALTY_JUMP = 1e3
# Nearer to a training point than this share of the way to the other side, that point's side holds.
_PINNED = 0.2


@dataclass(frozen=True)
class Gaussian:
    """A joint normal over q points in each of b batches."""

    mean: Tensor
    covariance: Tensor

    def absorb(self, pull: Tensor, shrink: Tensor) -> Self:
        return type(self)(*absorb(self.mean, self.covariance, pull, shrink))

    def replace(self, where: Tensor, mean: Tensor, variance: Tensor) -> Self:
        """For batches of one point."""
        variance = variance.where(where, self.covariance[..., 0])
        return type(self)(mean.where(where, self.mean), variance.unsqueeze(-1))


class _Expansion:
    """A GP posterior as a sum of kernels around its training points."""

    def __init__(
        self, X: Array, center: Array, lengthscale: Array, nu: float, device: torch.device
    ) -> None:
        self.device, self.nu = device, nu
        self.center, self.lengthscale = self.tensor(center), self.tensor(lengthscale)
        self.points = self.tensor((X - center) / lengthscale)

    def tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), device=self.device)

    def correlations(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Squared distances and correlations to the training points, and those among X."""
        Z = (X - self.center) / self.lengthscale
        squared = squared_distances(Z, self.points)
        among = 1.0
        if X.shape[1] > 1:
            Z = Z - Z[:, :1].detach()
            apart = 1 - torch.eye(X.shape[1]).to(X)
            among = correlation(squared_distances(Z, Z) * apart, self.nu, torch)
        return squared, correlation(squared, self.nu, torch), among


def _gram(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True) if rows.shape[1] == 1 else rows @ rows.mT


class SurfaceBelief(_Expansion):
    def __init__(self, surface: Surface, device: torch.device) -> None:
        super().__init__(surface.sample.X, surface.center, surface.lengthscale, surface.nu, device)
        self.level, self.signal = float(surface.level), float(surface.scale**2 * surface.signal)
        self.noises = surface.scale**2 * surface.noises
        self.noise = float((self.noises * surface.sample.count).mean())
        self.unseen = _UNSEEN[0] * surface.scale**2 + _UNSEEN[1] * self.signal
        self.floor = 1e-14 * self.signal
        self.level_variance = LEVEL_VARIANCE * surface.scale**2 / surface.level_precision
        self._level_stddev = math.sqrt(self.level_variance / (LEVEL_VARIANCE + 1))
        self._weights = self.tensor(surface.scale * surface.signal * surface.alpha)
        self._root = self.tensor(surface.scale * surface.signal * surface.root.T)
        self._ones = self.tensor(surface.whitened_ones / surface.scale)
        mean, variance = surface.leave_one_out()
        self._left_out = self.tensor(
            np.stack([mean, np.maximum(variance - self.noises, 0) + self.unseen], -1)
        )

    def at(self, X: Tensor, own: Tensor | None) -> Gaussian:
        """``own`` is each point's place among the training points, to leave it out; or −1."""
        _, cross, among = self.correlations(X)
        whitened = cross @ self._root
        level = self._level_stddev * (1 - whitened @ self._ones).unsqueeze(-1)
        covariance = (self.signal + self.unseen) * among - _gram(whitened) + _gram(level)
        belief = Gaussian(self.level + cross @ self._weights, covariance)
        return belief if own is None else belief.replace(own >= 0, *self._left_out[own].unbind(-1))


@dataclass(frozen=True)
class Sidedness:
    """A gate's latent GP at test points, and their squared distances to the training points.

    Attributes:
        to_low, to_high: To the nearest point of each side.
        reach: To the last of the nearest few.
    """

    latent: Gaussian
    gate: "GateBelief"
    places: Tensor
    to_low: Tensor
    to_high: Tensor
    reach: Tensor

    @cached_property
    def log_probabilities(self) -> tuple[Tensor, Tensor]:
        """Of the low side and of the high side."""
        variance = self.latent.covariance.diagonal(dim1=-2, dim2=-1).relu() + self.gate.blur**2
        z = self.latent.mean * variance.rsqrt()
        ratio = (self.to_low / self.to_high).log()
        # EP's Gaussian leaves some doubt even at a training point, whose side is known.
        pinned = torch.stack([-ratio, ratio]) + 2 * math.log(_PINNED)
        odds = log_ndtr(torch.stack([-z, z])) + torch.logaddexp(
            2 * pinned, torch.zeros_like(pinned)
        )
        odds = odds.log_softmax(0)
        near = (3 - 2 * torch.stack([self.to_low, self.to_high]) / self.reach).relu()
        likely = (odds.exp() / self.gate.unlikely - 1).relu() / 2
        kept = (self.gate.nearness * near + likely).clamp_max(1)
        fade = (kept**2 * (3 - 2 * kept)).clamp_min(1e-300).log().where(kept > 0, -1e4)
        return tuple((odds + fade).log_softmax(0))

    def correlation(self) -> Tensor:
        return standardize(self.latent.covariance, self.gate.blur**2 / 100)[1]

    def absorb(self, preference: Tensor, share: Tensor, to_high: Tensor) -> Self:
        """Learn from the first point, and drop it.

        Args:
            preference: Its response's log likelihood on the high side, less that on the low.
            share: The probability that it is among this gate's points at all.
            to_high: The probability that it is on the high side, if so.
        """
        stddev = (self.latent.covariance[:, 0, 0].relu() + self.gate.blur**2).sqrt()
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
        return type(self)(latent, self.gate, self.places[:, 1:], to_low, to_high, self.reach[:, 1:])


class GateBelief(_Expansion):
    def __init__(self, split: Split, sample: Sample, device: torch.device) -> None:
        gate, sides = split.gate, (sample.y[~split.gate.is_high], sample.y[split.gate.is_high])
        super().__init__(sample.X, gate.center, gate.lengthscale, RBF, device)
        self.blur, self.is_high = gate.blur, self.tensor(gate.is_high)
        jump = abs(np.median(sides[1]) - np.median(sides[0])) / max(1.0, *map(np.std, sides))
        self.nearness = max(1 - jump / _PENALTY_JUMP, 0.0)
        # A gate cannot tell a stray point or two from a small chance of more anywhere.
        self.unlikely = self.tensor(np.array([[[_UNLIKELY + 0.2 / len(y) ** 2]] for y in sides]))
        # Most points are far from the boundary, and have no say in it.
        influence = np.abs(gate.root).max(1)
        self._root = self.tensor(gate.root[influence > 1e-4].T)
        self.weights, self._left_out = self.tensor(gate.weights), self.tensor(gate.left_out)

    def at(self, X: Tensor, own: Tensor | None) -> Sidedness:
        squared, cross, among = self.correlations(X)
        cross = cross + OFFSET
        latent = Gaussian(cross @ self.weights, among + OFFSET - _gram(cross @ self._root))
        if own is not None:
            z = self._left_out[own]
            latent = latent.replace(own >= 0, z, torch.ones_like(z) - self.blur**2)
            itself = own.unsqueeze(-1) == torch.arange(len(self.points), device=X.device)
            squared = squared.masked_fill(itself, 1e100)
        squared = squared + 1e-18
        to_low, to_high = (squared[..., side].amin(-1) for side in (~self.is_high, self.is_high))
        count = min(_NEAREST, len(self.points) - 1)
        reach = squared.topk(count, largest=False, sorted=False).values.amax(-1)
        return Sidedness(latent, self, X / self.lengthscale, to_low, to_high, reach)
