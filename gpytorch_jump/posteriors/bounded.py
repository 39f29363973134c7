"""The distribution of an outcome that has bounds: a mixture whose tails are mass at the bounds."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.special import log_ndtr, ndtr

from ..data.points import to_numpy
from ..data.responses import Bounds
from ..gp.algebra import standardize
from ..saving import Record
from .mixture import Mixture, OutcomeWarp
from .posterior import JumpPosterior
from .prediction import Prediction


class BoundedPrediction(Prediction, saved_as="Prediction within bounds"):
    """The law of min(max(y, low), high). At a bound, `log_prob` is the log chance of that value."""

    def __init__(
        self,
        bounds: Bounds,
        mixture: Mixture,
        dtype: torch.dtype,
        warp: OutcomeWarp | None = None,
        failure_probability: Tensor | None = None,
    ) -> None:
        super().__init__(mixture, dtype, warp, failure_probability)
        self._bounds = Bounds(*bounds)

    def _record(self) -> Record:
        return super()._record() | {"bounds": tuple(self._bounds)}

    @property
    def mean(self) -> Tensor:
        return super().mean.nan_to_num().clamp(*self._bounds)

    def cdf(self, y: Any) -> Tensor:
        y, (low, high) = self._values(y), self._bounds
        sides = self._bounds.sides(y)
        inside = super().cdf(y) * ((y >= low) | (sides < 0))
        return inside.where((y < high) & (sides <= 0), 1.0)

    def log_prob(self, y: Any) -> Tensor:
        y, (low, high) = self._values(y), self._bounds
        sides, density = self._bounds.sides(y), super().log_prob(y)
        z = self._standardized(y if self._warp is None else self._warp.to_model(y))
        mass = (self._log_weights + log_ndtr(-sides.unsqueeze(-1) * z)).logsumexp(-1)
        return density.where((low < y) & (y < high), -math.inf).where(sides == 0, mass.to(density))

    def _to_user(self, values: Tensor) -> Tensor:
        return super()._to_user(values).clamp(*self._bounds)

    @cached_property
    def _component_moments(self) -> tuple[Tensor, Tensor]:
        if (warp := self._warp) is not None:
            # Between two bounds no tail can swamp the moments, so none is tempered.
            is_closed = all(map(math.isfinite, self._bounds))
            convert = warp.to_user if is_closed else partial(self._tempered, warp)
            return self._by_quadrature(lambda values: convert(values).clamp(*self._bounds))
        # A censored normal's moments, measured from the possible value that is nearest its mean.
        origin, stddevs = self._means.detach().clamp(*self._bounds), self._stddevs
        center = ((self._means - origin) / stddevs).clamp(-30, 30)
        first, second = center, 1 + center**2
        for sign, end in zip((-1, 1), self._bounds, strict=True):
            if math.isfinite(end):
                edge = ((end - origin) / stddevs).clamp(-60, 60)
                past = sign * (center - edge)
                chance, density = ndtr(past), (-(past**2) / 2).exp() / math.sqrt(2 * math.pi)
                excess = density + past * chance
                first = first - sign * excess
                second = second - (chance + past * excess) - 2 * sign * edge * excess
        spread = (second - first**2).clamp_min(1e-12).sqrt()
        return (origin + stddevs * first).clamp(*self._bounds), stddevs * spread


class BoundedPosterior(JumpPosterior):
    """Its samples are those of an unbounded posterior, held within the bounds.

    Args:
        prediction: Its marginals.
        margins: From `soft_margins`.
    """

    def __init__(
        self, unbounded: JumpPosterior, prediction: BoundedPrediction, margins: Sequence[float]
    ) -> None:
        super().__init__(unbounded._marginals, None, prediction._dtype)
        self._unbounded, self._prediction, self._margins = unbounded, prediction, margins

    @property
    def mean(self) -> Tensor:
        return self._prediction.mean.unsqueeze(-1)

    @property
    def variance(self) -> Tensor:
        return self._prediction.variance.unsqueeze(-1)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        correlation = standardize(self._unbounded.distribution.covariance_matrix, 0.0)[1].to(
            self._dtype
        )
        covariance = self.variance.sqrt() * correlation * self.variance.sqrt().mT
        return MultivariateNormal(self.mean[..., 0], DenseLinearOperator(covariance))

    def roots(self) -> Tensor:
        return self._unbounded.roots() * (self.variance / self._unbounded.variance).sqrt()

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._unbounded.base_sample_shape

    def _as_prediction(self) -> Prediction:
        return self._prediction

    def _sample(self, sample_shape: torch.Size, base: Tensor, softness: float) -> Tensor:
        self._unbounded._num_shared, warp = self._num_shared, self._prediction._warp
        draws = self._unbounded._sample(sample_shape, base, softness)
        bounds = self._prediction._bounds
        if warp is not None:
            # Acquisition functions square their samples.
            limit = torch.finfo(draws.dtype).max ** (1 / 3)
            draws = warp.to_user(draws).clamp(-limit, limit)
        draws = draws.to(self._prediction._dtype)
        if softness:
            draws = softly_clamped(draws, bounds, self._margins)
        return draws.clamp(*bounds)


def softly_clamped(values: Tensor, bounds: Bounds, margins: Sequence[float]) -> Tensor:
    """The identity until a margin c from a bound, and then an approach to it that never ends.

    A value d past that place lies c/2 [1 / (1 + 2d/c) + 1 / (1 + d/R)] from the bound, where R is
    the last of the ``margins``. The slow term leaves an optimiser a gradient where every draw would
    sit at the bound.
    """
    for sign, end, margin in zip((1, -1), bounds, margins, strict=False):
        if math.isfinite(end):
            past = (margin - sign * (values - end)).relu()
            left = 1 / (1 + 2 * past / margin) + 1 / (1 + past / margins[-1])
            values = values.where(past == 0, end + sign * margin / 2 * left)
    return values


def soft_margins(bounds: Bounds, Y: Tensor) -> list[float]:
    """For each bound, R / 100,000 but short of every reading inside; then the readings' range R."""
    y = Y[~Y.isnan()].double()
    reach = (np.ptp(to_numpy(y)) if len(y) else 0) or min(bounds.high - bounds.low, 1.0)
    inside = y[bounds.sides(y) == 0]
    gaps = [(inside - end).abs().min().item() if len(inside) else math.inf for end in bounds]
    return [*(min(reach / 1e5, gap / 2) for gap in gaps), reach]


def converted(bounds: Bounds, convert: Callable[[Tensor], Tensor], inside: Tensor) -> Bounds:
    """Under a monotone function, which may give NaN at an end. ``inside`` is a possible value."""
    step = 1e-3 * inside.abs() + 1e-9
    low, high, here, above = convert(inside.new_tensor([*bounds, inside, inside + step])).tolist()
    low, high = (low, high) if above >= here else (high, low)
    return Bounds(low if low <= here else -math.inf, high if high >= here else math.inf)
