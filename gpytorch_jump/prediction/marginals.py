"""The predictive distribution at each of a set of points."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from ..data.tables import as_tensor
from .mixture import Mixture, moments
from .outcome import Warp
from .quantiles import mixture_quantile


class Prediction:
    """A Gaussian mixture at each point, with components for each side that the point may be on.

    ``predict`` and ``leave_one_out`` return one. Every result has a value per point, in the units
    of ``train_Y``. Use `median` for the least absolute error, and `mean` for the least squared.
    Where runs can fail, all but `failure_probability` describe the response given success.
    """

    # For predictions that were pickled before runs could fail.
    _failure_probability: Tensor | None = None

    def __init__(
        self,
        mixture: Mixture,
        dtype: torch.dtype,
        warp: Warp | None = None,
        failure_probability: Tensor | None = None,
    ) -> None:
        log_weights, means, stddevs = mixture.components()
        log_weights, order = log_weights.sort(dim=-1, descending=True, stable=True)
        used = max(int((log_weights > -math.inf).reshape(-1, order.shape[-1]).any(0).sum()), 1)
        log_weights, order = log_weights[..., :used], order[..., :used]
        # Padding repeats the likeliest component, so that it stretches no range.
        order = order.where(log_weights > -math.inf, order[..., :1])
        self._log_weights = log_weights
        self._means = means.gather(-1, order)
        self._stddevs = stddevs.gather(-1, order)
        self._sides = mixture
        self._dtype = dtype
        self._warp = warp
        self._failure_probability = failure_probability

    def __repr__(self) -> str:
        *shape, components = self._means.shape
        return f"Prediction(shape={tuple(shape)}, components={components})"

    @property
    def component_weights(self) -> Tensor:
        """``... x components``, the likeliest first. Unused components have weight zero."""
        return self._log_weights.exp().to(self._dtype)

    @property
    def component_means(self) -> Tensor:
        """``... x components``."""
        return self._component_moments[0].to(self._dtype)

    @property
    def component_variances(self) -> Tensor:
        """``... x components``."""
        return self._as_variance(self._component_moments[1] ** 2)

    @property
    def mean(self) -> Tensor:
        return moments(self._log_weights, *self._component_moments)[0].to(self._dtype)

    @property
    def variance(self) -> Tensor:
        _, within, between = moments(self._log_weights, *self._component_moments)
        return self._as_variance(within + between)

    @cached_property
    def median(self) -> Tensor:
        return self.quantile(0.5)

    @property
    def failure_probability(self) -> Tensor:
        """The probability that a run fails. It is zero unless ``nan_policy="failure"``."""
        if self._failure_probability is None:
            return torch.zeros_like(self.split_probability)
        return self._failure_probability.expand(self._means.shape[:-1]).to(self._dtype)

    @property
    def split_probability(self) -> Tensor:
        """The probability that a boundary crosses the point's neighbourhood."""
        return self._sides.split_probability.to(self._dtype)

    @property
    def side_probability(self) -> Tensor:
        """The probability of the likeliest side: near 1/2 on a boundary, and 1 far from any.

        Overlapping local models each speak of the same side, so those whose means lie within
        three standard deviations of each other count as one.
        """
        means, cores = self._sides.means, self._sides.stddevs[..., 0]
        gap = means.unsqueeze(-1) - means.unsqueeze(-2)
        reach = 3 * torch.hypot(cores.unsqueeze(-1), cores.unsqueeze(-2))
        weights = self._sides.log_weights.exp()
        agreeing = (weights.unsqueeze(-2) * (gap.abs() <= reach)).sum(-1) * (weights > 0)
        return agreeing.amax(-1).clamp_max(1).to(self._dtype)

    def quantile(self, probability: float | Sequence[float] | Tensor) -> Tensor:
        """The value below which this much probability lies. Several add a first dimension."""
        level = as_tensor(probability, "probability").to(self._means)
        if not ((level > 0) & (level < 1)).all():
            raise ValueError(f"probability must lie between 0 and 1, got {level.tolist()}.")
        level = level.reshape((*level.shape, *[1] * (self._means.dim() - 1)))
        root = mixture_quantile(level, self._log_weights.exp(), self._means, self._stddevs)
        if self._means.requires_grad:
            # Adds nothing to the value, and gives it the gradient of an implicit function.
            cdf, density = self._cdf(root), self._log_density(root).exp().detach()
            root = root - (cdf - cdf.detach()) / density.clamp_min(1e-100)
        return self._to_user(root).to(self._dtype)

    def cdf(self, y: Any) -> Tensor:
        """The probability of a value at most y."""
        y = self._values(y)
        if self._warp is not None:
            # A warp gives NaN below its domain, as the logarithm does.
            y = self._warp.to_model(y).nan_to_num(-math.inf)
        return self._cdf(y).clamp_max(1).to(self._dtype)

    def log_prob(self, y: Any) -> Tensor:
        """The log density of y, which has a value per point, or broadcasts against them."""
        y = self._values(y)
        if self._warp is None:
            return self._log_density(y).to(self._dtype)
        warped, slope = torch.autograd.functional.jvp(self._warp.to_model, y, torch.ones_like(y))
        return (self._log_density(warped) + slope.log()).nan_to_num(-math.inf).to(self._dtype)

    def sample(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws that are independent from point to point; ``posterior`` gives joint ones."""
        like = self._means.detach()
        shape = (*sample_shape, *like.shape[:-1], 1)
        uniform = like.new_empty(shape).uniform_(generator=generator)
        pick = (uniform > self._log_weights.exp().cumsum(-1)[..., :-1]).sum(-1, keepdim=True)
        draws = like + self._stddevs.detach() * like.new_empty(shape).normal_(generator=generator)
        return self._to_user(draws.gather(-1, pick).squeeze(-1)).to(self._dtype)

    @cached_property
    def _component_moments(self) -> tuple[Tensor, Tensor]:
        if self._warp is None:
            return self._means, self._stddevs
        nodes, weights = map(self._means.new_tensor, np.polynomial.hermite_e.hermegauss(48))
        values = self._warp.to_user(self._means[..., None] + self._stddevs[..., None] * nodes)
        mean = values @ weights / weights.sum()
        return mean, ((values - mean[..., None]) ** 2 @ weights / weights.sum()).sqrt()

    def _as_variance(self, values: Tensor) -> Tensor:
        limits = torch.finfo(self._dtype)
        return values.clamp(limits.tiny, limits.max).to(self._dtype)

    def _to_user(self, values: Tensor) -> Tensor:
        return values if self._warp is None else self._warp.to_user(values)

    def _values(self, y: Any) -> Tensor:
        y, shape = as_tensor(y, "y").to(self._means), self._means.shape[:-1]
        if y.isnan().any():
            raise ValueError(f"y has {int(y.isnan().sum())} NaNs. Drop those points.")
        y = y.squeeze(-1) if y.shape == (*shape, 1) else y
        try:
            np.broadcast_shapes(y.shape, shape)
        except ValueError:
            raise ValueError(
                f"y must have a value per point, shape {tuple(shape)}, got {tuple(y.shape)}."
            ) from None
        return y

    def _standardized(self, y: Tensor) -> Tensor:
        return ((y.unsqueeze(-1) - self._means) / self._stddevs).clamp(-1e150, 1e150)

    def _cdf(self, y: Tensor) -> Tensor:
        z = self._standardized(y)
        return (self._log_weights.exp() * ndtr(z)).sum(-1)

    def _log_density(self, y: Tensor) -> Tensor:
        z = self._standardized(y)
        each = self._log_weights - z**2 / 2 - self._stddevs.log()
        return each.logsumexp(-1) - math.log(2 * math.pi) / 2
