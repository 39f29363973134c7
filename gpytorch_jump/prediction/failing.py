"""The posterior of an outcome whose runs may fail."""

from functools import cached_property

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from .draws import correlate, passed, thresholds
from .failure import Failure
from .posterior import JumpPosterior

# Only the few draws that improve carry a gradient, so their passages into failure must overlap.
_FAILURE_SOFTNESS = 0.015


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
        latent = correlate(self._failure_correlation, normals)
        excess = latent - thresholds(self._failure.log_weights)
        share = passed(excess, softness and _FAILURE_SOFTNESS).movedim(-1, 0).reshape(draws.shape)
        return torch.lerp(draws, self._failure.value.to(draws), share.to(draws))
