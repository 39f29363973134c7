"""The mixture as a BoTorch posterior, and its reparameterised samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.special import ndtr, ndtri

from .mixture import Mixture
from .prediction import Prediction

# The most covariance entries, batch x q x q, that a posterior will form: 1 GiB in float64.
MAX_JOINT_ENTRIES = 2**27
_DIGITS = 4099
# Among this many points, one whose other sides have less than this probability counts as sure.
_MANY_POINTS, _SURE = 1024, 1e-7


class JumpPosterior(GPyTorchPosterior):
    """A GPyTorch posterior whose samples follow a mixture.

    ``distribution`` is the Gaussian with the mixture's means and variances, for the BoTorch code
    that reads it. A sample takes two base samples a point, interleaved so that appending points
    changes nothing before them: the first picks the side, the second the value on that side.
    """

    _is_mt = False

    def __init__(
        self, marginals: Mixture, joint: Callable[[], Mixture] | None, dtype: torch.dtype
    ) -> None:
        """``joint`` computes the correlations, unless ``marginals`` already has them."""
        # GPyTorchPosterior.__init__ would need the distribution, which is built on first use.
        limit = torch.finfo(dtype).max ** (1 / 3)
        means, stddevs = (
            marginals.means.clamp(-limit, limit),
            marginals.stddevs.clamp(1 / limit, limit),
        )
        shifts = marginals.shifts.clamp(-limit, limit)
        # Acquisition functions square their samples, and divide by variances.
        self._marginals = replace(marginals, means=means, shifts=shifts, stddevs=stddevs)
        self._compute_joint = joint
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
        joint = self._marginals if self._compute_joint is None else self._compute_joint()
        return joint.side_correlation, joint.value_correlation

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        mean, within, between = self._moments
        side, value = self._correlations
        # The addend keeps the square root's gradient finite where there is a single side.
        between = between + 1e-16 * within
        spreads = within.sqrt(), between.sqrt()
        # Points that lean to different sides are seldom both wrong, however the boundary moves. The
        # overlap of their two Gaussians (Bhattacharyya's) says so, and keeps the matrix PSD.
        total = between.unsqueeze(-1) + between.unsqueeze(-2)
        gap = mean.unsqueeze(-1) - mean.unsqueeze(-2)
        root = spreads[1].sqrt()
        overlap = root.unsqueeze(-1) * root.unsqueeze(-2) * (2 / total).sqrt()
        side = side * overlap * (-(gap**2) / (4 * total)).exp()
        covariance = sum(
            spread.unsqueeze(-1) * correlation * spread.unsqueeze(-2)
            for spread, correlation in zip(spreads, (value, side), strict=True)
        )
        return MultivariateNormal(
            mean.to(self._dtype), DenseLinearOperator(covariance).to(self._dtype)
        )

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

    def quantile(self, value: Tensor) -> Tensor:
        level = value.squeeze() if value.numel() == 1 else value
        return Prediction(self._marginals, self._dtype).quantile(level).unsqueeze(-1)

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        log_density = Prediction(self._marginals, self._dtype).log_prob(value.squeeze())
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
        draws = mixture_draws(self._marginals, *self._correlations, base, softness)
        return draws.movedim(-1, 0).reshape(self._extended_shape(sample_shape)).to(self._dtype)


def mixture_draws(
    mixture: Mixture,
    side_correlation: Tensor,
    value_correlation: Tensor,
    base: Tensor,
    softness: float,
) -> Tensor:
    """``... x q x draws``, from ``... x 2q x draws`` base samples: a side's, then a value's."""
    value = correlate(value_correlation, base[..., 1::2, :])
    # The first base sample's low digits are as good as a uniform draw of their own.
    uniform = (ndtr(base[..., :1, :].double()) * _DIGITS).frac()
    draws = _side_draws(mixture, 0, value, uniform)
    if mixture.means.shape[-1] > 1:
        side = _side_normals(mixture.log_weights, side_correlation, base[..., ::2, :])
        for higher, threshold in enumerate(thresholds(mixture.log_weights).unbind(-1), 1):
            above = _side_draws(mixture, higher, value, uniform)
            draws = torch.lerp(draws, above, _eased(side - threshold.unsqueeze(-1), softness))
    return draws


def _side_normals(log_weights: Tensor, correlation: Tensor, normals: Tensor) -> Tensor:
    """Among many points, those that are sure of their side are left out of the factorisation."""
    if log_weights.dim() > 2 or len(log_weights) < _MANY_POINTS:
        return correlate(correlation, normals)
    unsure = (log_weights.amax(-1) < -_SURE).nonzero()[:, 0]
    correlated = correlate(correlation[unsure[:, None], unsure], normals[unsure])
    return normals.double().index_copy(0, unsure, correlated)


def passed(excess: Tensor, softness: float) -> Tensor:
    """How far a latent normal that exceeds its threshold by this much is into the next side."""
    return torch.sigmoid(excess / softness) if softness else (excess > 0).double()


def _eased(excess: Tensor, softness: float) -> Tensor:
    """A passage with slow ends. Beside a jump, a draw improves on the best run only at the very
    end of it, and those few draws must overlap, or the optimiser meets a staircase.
    """
    if not softness:
        return passed(excess, 0.0)
    return torch.lerp(passed(excess, softness), passed(excess, min(12 * softness, 0.05)), 0.1)


def _side_draws(mixture: Mixture, side: int, value: Tensor, uniform: Tensor) -> Tensor:
    """``uniform`` picks the same one of the side's Gaussians at every point."""
    ends = mixture.shares[..., side, :-1].detach().cumsum(-1)
    picked = torch.zeros_like(value, dtype=torch.uint8)
    for end in ends.unbind(-1):
        picked += uniform > end.unsqueeze(-1)
    mean, shifts, index = (
        mixture.means[..., side, None],
        mixture.shifts[..., side, :],
        picked.long(),
    )
    mean = (mean + shifts).gather(-1, index) if shifts.any() else mean
    return torch.addcmul(mean, mixture.stddevs[..., side, :].gather(-1, index), value)


def correlate(correlation: Tensor, normals: Tensor) -> Tensor:
    if correlation.shape[-1] == 1:
        return normals.double()
    # Repeated points, as with pending ones, make the matrix singular.
    shrunk = correlation * (1 - 1e-6)
    shrunk.diagonal(dim1=-2, dim2=-1).add_(1e-6)
    root, failed = torch.linalg.cholesky_ex(shrunk)
    return (psd_safe_cholesky(shrunk) if failed.any() else root) @ normals.double()


def thresholds(log_weights: Tensor) -> Tensor:
    """The standard normal values at which each component gives way to the next."""
    weights = log_weights.exp()
    below = weights.cumsum(-1)[..., :-1]
    above = weights.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    tail = ndtri(torch.minimum(below, above).clamp_min(1e-100))
    return torch.where(below < above, tail, -tail)


def check_base_samples(posterior: Posterior, sample_shape: torch.Size, base: Tensor) -> None:
    expected = torch.Size(sample_shape) + posterior.base_sample_shape
    if base.shape != expected:
        raise RuntimeError(
            f"base_samples must have shape sample_shape + base_sample_shape, {tuple(expected)}, "
            f"got {tuple(base.shape)}."
        )
