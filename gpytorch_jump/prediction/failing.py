"""The posterior of an outcome whose runs may fail."""

from dataclasses import replace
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
# The most that is added to a point's chance of success, so that some draws see a long shot.
_SPARED = 0.05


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
        failure = self._failure
        if softness and failure.records:
            failure, draws = _with_long_shots(failure, draws)
        normals = base[..., 2].reshape(sample_shape.numel(), *self._shape).movedim(0, -1)
        latent = correlate(self._failure_correlation, normals)
        excess = latent - thresholds(failure.log_weights)
        share = passed(excess, softness and _FAILURE_SOFTNESS).movedim(-1, 0).reshape(draws.shape)
        return torch.lerp(draws, failure.value.to(draws), share.to(draws))


def _with_long_shots(failure: Failure, draws: Tensor) -> tuple[Failure, Tensor]:
    """Spare a few more draws, and shrink by as much what each draw gains on either record.

    Expected improvement stays as it was. But a few hundred draws would round a small chance to
    none or to one of them, and leave the optimiser a flat floor with spikes on it.
    """
    log_success = failure.log_success.clamp_min(-200)
    true_chance = (log_success / failure.caution).exp()
    withheld = (true_chance - log_success.exp()).relu()
    log_spared = (log_success.exp() + _SPARED * (withheld / _SPARED).tanh()).log()
    within = draws.clamp(*(record.to(draws) for record in failure.records))
    kept = (log_success - log_spared).exp().unsqueeze(-1).to(draws)
    return replace(failure, log_success=log_spared), torch.lerp(within, draws, kept)
