"""The mixture as a BoTorch posterior, and its reparameterised samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..budgets import BLOCK_VALUES
from ..data.points import Array, to_numpy
from ..gp.numpy_autograd import Linearized, is_differentiated, through_numpy
from .draws import correlate, mixture_draws
from .fast_draws import soft_draws
from .mixture import Mixture
from .prediction import Prediction

# The most covariance entries, batch x q x q, that a posterior will form: 1 GiB in float64.
MAX_JOINT_ENTRIES = 2**27


class JumpPosterior(GPyTorchPosterior):
    """A GPyTorch posterior whose samples follow a mixture.

    ``distribution`` is the Gaussian with the mixture's means and variances, for the BoTorch code
    that reads it. A sample takes two base samples a point, interleaved so that appending points
    changes nothing before them: the first picks the side, the second the value on that side.
    """

    _is_mt = False
    # This many first points are constants, and alike in every batch. They are drawn only once.
    _num_shared = 0
    _is_observed = False

    def __init__(
        self, marginals: Mixture, joint: Callable[[], Mixture] | None, dtype: torch.dtype
    ) -> None:
        """``joint`` computes the correlations, unless ``marginals`` already has them."""
        # GPyTorchPosterior.__init__ would need the distribution, which is built on first use.
        limit = torch.finfo(dtype).max ** (1 / 3)
        means = marginals.means.clamp(-limit, limit)
        stddevs = marginals.stddevs.clamp(1 / limit, limit)
        shifts = marginals.shifts.clamp(-limit, limit)
        # Acquisition functions square their samples, and divide by variances.
        self._marginals = replace(marginals, means=means, shifts=shifts, stddevs=stddevs)
        self._joint = joint
        self._shape = marginals.means.shape[:-1]
        self._is_fantasy = fantasize.on()
        self._dtype = dtype
        self._device = marginals.means.device

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._marginals.moments()

    @cached_property
    def _correlations(self) -> tuple[Tensor, Tensor]:
        if self._shape.numel() * self._shape[-1] > MAX_JOINT_ENTRIES:
            raise ValueError(
                f"A joint posterior over {' x '.join(map(str, self._shape))} points is too large: "
                f"batch x q x q may be at most {MAX_JOINT_ENTRIES:,}. Its mean and variance work; "
                "for quantiles and independent samples at any size, use model.predict(X)."
            )
        joint = self._marginals if self._joint is None else self._joint()
        return joint.side_correlation, joint.value_correlation

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        (mean, within, _), value = self._moments, self._correlations[1]
        pairs = (within.sqrt().unsqueeze(-1), value), self._between_sides
        covariance = sum(spread * correlation * spread.mT for spread, correlation in pairs)
        return MultivariateNormal(
            mean.to(self._dtype), DenseLinearOperator(covariance).to(self._dtype)
        )

    @cached_property
    def _between_sides(self) -> tuple[Tensor, Tensor]:
        """The deviations that the choice of side makes, ``... x q x 1``, and their correlations.

        A deviation is negative where the value falls as the latent normal rises.
        """
        mean, within, between = self._moments
        # The addend keeps the square root's gradient finite where there is a single side.
        between, weights = between + 1e-16 * within, self._marginals.log_weights.exp()
        places = weights.cumsum(-1) - weights / 2
        trend = (weights * (self._marginals.means - mean.unsqueeze(-1)) * (places - 0.5)).sum(-1)
        # Points that lean to different sides are seldom both wrong, however the boundary moves. The
        # overlap of their two Gaussians (Bhattacharyya's) says so, and keeps the matrix PSD.
        total = between.unsqueeze(-1) + between.unsqueeze(-2)
        gap, root = mean.unsqueeze(-1) - mean.unsqueeze(-2), between.unsqueeze(-1) ** 0.25
        overlap = root * root.mT * (2 / total).sqrt() * (-(gap**2) / (4 * total)).exp()
        spread = between.sqrt() * torch.where(trend < 0, -1, 1)
        return spread.unsqueeze(-1), self._correlations[0] * overlap

    def roots(self) -> Tensor:
        """Of the covariances between the sides, and within them: ``2 x ... x q x q``."""
        pairs = self._between_sides, (self._moments[1].sqrt().unsqueeze(-1), self._correlations[1])
        identity = torch.eye(self._shape[-1]).to(self._moments[1])
        return torch.stack([spread * correlate(ties, identity) for spread, ties in pairs])

    @property
    def mean(self) -> Tensor:
        return self._moments[0].unsqueeze(-1).to(self._dtype)

    @property
    def variance(self) -> Tensor:
        return (self._moments[1] + self._moments[2]).unsqueeze(-1).to(self._dtype)

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape[:-1]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, 2 * self._shape[-1]])

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._shape, 1])

    def _as_prediction(self) -> Prediction:
        return Prediction(self._marginals, self._dtype)

    def quantile(self, value: Tensor) -> Tensor:
        level = value.squeeze() if value.numel() == 1 else value
        return self._as_prediction().quantile(level).unsqueeze(-1)

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        log_density = self._as_prediction().log_prob(value.squeeze())
        return log_density.exp().unsqueeze(-1)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Exact draws from the mixture."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base = torch.randn(shape + self.base_sample_shape, dtype=torch.float64, device=self._device)
        return self._sample(shape, base, softness=0.0)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Draws that are continuous in X, so that they carry the side probability's gradient.

        A draw that changes side passes through the values in between. The passage is about as wide
        as the gap between neighbouring draws, so only a handful are ever inside it.
        """
        check_base_samples(self, sample_shape, base_samples)
        # A fantasy inside the passage would be taken for an observation of one side or the other.
        softness = 0.0 if self._is_fantasy else min(2 / max(math.prod(sample_shape), 1), 0.01)
        return self._sample(torch.Size(sample_shape), base_samples, softness)

    def _sample(self, sample_shape: torch.Size, base: Tensor, softness: float) -> Tensor:
        base = base.reshape(sample_shape.numel(), *self.base_sample_shape).movedim(0, -1)
        side, value = self._correlations
        mixture = replace(self._marginals, side_correlation=side, value_correlation=value)
        draw: Callable[..., Tensor] = mixture_draws
        each = base.shape[1:].numel()
        if self._is_observed:
            draw = partial(mixture_draws, is_observed=True)
        elif (
            softness and _is_collapsed(base) and (self._num_shared or base.numel() <= BLOCK_VALUES)
        ):
            draw = partial(_recorded_draws, num_shared=self._num_shared)
            each -= 2 * self._num_shared * base.shape[-1]
        size = max(BLOCK_VALUES // max(each, 1), 1)
        if base.dim() == 2 or len(base) <= size:
            draws = draw(mixture, base, softness)
        else:
            blocks = (slice(start, start + size) for start in range(0, len(base), size))
            draws = torch.cat([draw(mixture.take(b), base[b], softness) for b in blocks])
        return draws.movedim(-1, 0).reshape(self._extended_shape(sample_shape)).to(self._dtype)


def _is_collapsed(base: Tensor) -> bool:
    """Whether one dimension of batches shares constant base samples, as BoTorch's samplers do."""
    is_shared = base.dim() == 3 and base.numel() > 0 and (len(base) == 1 or base.stride(0) == 0)
    return is_shared and not is_differentiated(base)


def _recorded_draws(mixture: Mixture, base: Tensor, softness: float, num_shared: int) -> Tensor:
    """`mixture_draws` for one batch dimension, as one node of autograd's graph."""

    def plain(*arguments: Tensor) -> list[Tensor]:
        log_weights, means, stddevs, side, value = arguments
        own = replace(mixture, log_weights=log_weights, shifts=means, stddevs=stddevs)
        own = replace(own, side_correlation=side, value_correlation=value)
        return [mixture_draws(replace(own, means=torch.zeros_like(own.means)), base, softness)]

    def fast(*arguments: Array) -> Linearized:
        shares, normals = to_numpy(mixture.shares), to_numpy(base)[0].astype(float)
        return soft_draws(shares, normals, softness, num_shared, *arguments)

    gaussians = mixture.means.unsqueeze(-1) + mixture.shifts, mixture.stddevs
    given = mixture.log_weights, *gaussians, mixture.side_correlation, mixture.value_correlation
    try:
        return through_numpy(fast, plain, *given)[0]
    except np.linalg.LinAlgError:
        # The plain draws add jitter.
        return plain(*given)[0]


def check_base_samples(posterior: Posterior, sample_shape: torch.Size, base: Tensor) -> None:
    expected = torch.Size(sample_shape) + posterior.base_sample_shape
    if base.shape != expected:
        raise RuntimeError(
            f"base_samples must have shape sample_shape + base_sample_shape, {tuple(expected)}, "
            f"got {tuple(base.shape)}."
        )
