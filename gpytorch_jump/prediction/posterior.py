"""The mixture's BoTorch face."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeGuard, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.special import ndtr, ndtri

from .failure import Failure
from .marginals import Prediction
from .mixture import Mixture, moments
from .outcome import Warp

# The most covariance entries, batch x q x q, that a posterior will form: 1 GiB in float64.
MAX_JOINT_ENTRIES = 2**27
_DIGITS = 4099
# Only the few draws that improve carry a gradient, so their passages into failure must overlap.
_FAILURE_SOFTNESS = 0.015
_EAGER_POINTS, _EAGER_ENTRIES = 256, 2**25


def is_small(X: Tensor) -> bool:
    """Whether to compute the correlations along with the marginals, rather than on first use."""
    q = X.shape[-2]
    return q <= _EAGER_POINTS and X.shape[:-1].numel() * q <= _EAGER_ENTRIES


def is_affine(transform: PosteriorTransform | None) -> TypeGuard[ScalarizedPosteriorTransform]:
    """Whether it only stretches and shifts one outcome. BoTorch's own way drops the mixture."""
    return (
        isinstance(transform, ScalarizedPosteriorTransform)
        and type(transform).forward is ScalarizedPosteriorTransform.forward
        and cast(Tensor, transform.weights).numel() == 1
    )


def as_posterior(
    mixture: Mixture,
    joint: Callable[[], Mixture] | None,
    dtype: torch.dtype,
    warp: Warp | None,
    failure: Failure | None = None,
    affine: ScalarizedPosteriorTransform | None = None,
) -> Posterior:
    """``failure`` has its value in the user's units, and ``affine`` applies to those."""
    if failure is not None and warp is not None:
        failure = failure.showing(warp.to_model(failure.value))
    if affine is not None:
        weight, offset = cast(Tensor, affine.weights).to(mixture.means)[0], affine.offset
        if warp is None:
            mixture = mixture.rescale(weight, offset)
            failure = failure and failure.showing(failure.value * weight + offset)
        else:
            warp = warp.rescale(weight, offset)
    posterior = JumpPosterior(mixture, joint, dtype)
    if failure is not None:
        posterior, mixture = FailingPosterior(posterior, failure), failure.added_to(mixture)
    if warp is None:
        return posterior
    prediction = Prediction(mixture, dtype, warp)
    return TransformedPosterior(
        posterior,
        sample_transform=lambda samples: warp.to_user(samples).to(dtype),
        mean_transform=lambda *_: prediction.mean.unsqueeze(-1),
        variance_transform=lambda *_: prediction.variance.unsqueeze(-1),
    )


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
        # Acquisition functions square their samples, and divide by variances.
        self._marginals = replace(marginals, means=means, stddevs=stddevs)
        self._compute_joint = joint
        self._shape = marginals.means.shape[:-1]
        self._is_fantasy = fantasize.on()
        self._dtype = dtype
        self._device = marginals.means.device

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return moments(*self._marginals.components())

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
        expected = torch.Size(sample_shape) + self.base_sample_shape
        if base_samples.shape != expected:
            raise RuntimeError(
                f"base_samples must have shape sample_shape + base_sample_shape, {tuple(expected)}"
                f", got {tuple(base_samples.shape)}."
            )
        # A fantasy inside the passage would be taken for an observation of one side or the other.
        softness = 0.0 if self._is_fantasy else min(2 / max(math.prod(sample_shape), 1), 0.01)
        return self._sample(torch.Size(sample_shape), base_samples, softness)

    def _sample(self, sample_shape: torch.Size, base: Tensor, softness: float) -> Tensor:
        mixture, (side_correlation, value_correlation) = self._marginals, self._correlations
        base = base.reshape(sample_shape.numel(), *self.base_sample_shape).movedim(0, -1)
        value = _correlate(value_correlation, base[..., 1::2, :])
        # The first base sample's low digits are as good as a uniform draw of their own.
        width = (ndtr(base[..., :1, :].double()) * _DIGITS).frac()
        draws = _side_draws(mixture, 0, value, width)
        if mixture.means.shape[-1] > 1:
            side = _correlate(side_correlation, base[..., ::2, :])
            for higher, threshold in enumerate(_thresholds(mixture.log_weights).unbind(-1), 1):
                above = _side_draws(mixture, higher, value, width)
                draws = torch.lerp(draws, above, _passed(side - threshold.unsqueeze(-1), softness))
        return draws.movedim(-1, 0).reshape(self._extended_shape(sample_shape)).to(self._dtype)


class FailingPosterior(JumpPosterior):
    """Its samples are those given success, or else the failure's value.

    Each point has a third base sample, which picks between the two.
    """

    def __init__(self, given_success: JumpPosterior, failure: Failure) -> None:
        super().__init__(failure.added_to(given_success._marginals), None, given_success._dtype)
        self._given_success, self._failure = given_success, failure

    @cached_property
    def _failure_correlation(self) -> Tensor:
        return self._failure.correlation()

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        given = self._given_success.distribution
        success, failure = self._failure.log_weights.exp().unbind(-1)
        spread = (success * failure).sqrt() * (given.mean - self._failure.value)
        covariance = (
            success.unsqueeze(-1) * given.covariance_matrix * success.unsqueeze(-2)
            + torch.diag_embed(success * failure * self._given_success.variance[..., 0])
            + spread.unsqueeze(-1) * self._failure_correlation * spread.unsqueeze(-2)
        )
        return MultivariateNormal(
            self.mean[..., 0], DenseLinearOperator(covariance.to(self._dtype))
        )

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, 3 * self._shape[-1]])

    def _sample(self, sample_shape: torch.Size, base: Tensor, softness: float) -> Tensor:
        base = base.unflatten(-1, (self._shape[-1], 3))
        draws = self._given_success._sample(sample_shape, base[..., :2].flatten(-2), softness)
        normals = base[..., 2].reshape(sample_shape.numel(), *self._shape).movedim(0, -1)
        latent = _correlate(self._failure_correlation, normals)
        excess = latent - _thresholds(self._failure.log_weights)
        share = _passed(excess, softness and _FAILURE_SOFTNESS).movedim(-1, 0).reshape(draws.shape)
        return torch.lerp(draws, self._failure.value.to(draws), share.to(draws))


def _passed(excess: Tensor, softness: float) -> Tensor:
    """How far a latent normal that exceeds its threshold by this much is into the next side."""
    return torch.sigmoid(excess / softness) if softness else (excess > 0).double()


def _side_draws(mixture: Mixture, side: int, value: Tensor, width: Tensor) -> Tensor:
    """``width`` is uniform, and picks the same one of the side's Gaussians at every point."""
    stddevs, ends = mixture.stddevs[..., side, :], mixture.shares[..., side, :].cumsum(-1)
    stddev = stddevs[..., :1]
    for wider in range(1, stddevs.shape[-1]):
        if (is_wider := width > ends[..., wider - 1, None]).any():
            stddev = stddevs[..., wider, None].where(is_wider, stddev)
    return torch.addcmul(mixture.means[..., side, None], stddev, value)


def _correlate(correlation: Tensor, normals: Tensor) -> Tensor:
    if correlation.shape[-1] == 1:
        return normals.double()
    # Repeated points, as with pending ones, make the matrix singular.
    identity = torch.eye(correlation.shape[-1]).to(correlation)
    return psd_safe_cholesky(torch.lerp(correlation, identity, 1e-6)) @ normals.double()


def _thresholds(log_weights: Tensor) -> Tensor:
    """The standard normal values at which each component gives way to the next."""
    weights = log_weights.exp()
    below = weights.cumsum(-1)[..., :-1]
    above = weights.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    tail = ndtri(torch.minimum(below, above).clamp_min(1e-100))
    return torch.where(below < above, tail, -tail)
