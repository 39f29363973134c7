"""The posterior of an outcome whose runs may fail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from .draws import correlate, passed, thresholds
from .mixture import Mixture
from .posterior import JumpPosterior

# The width of the sigmoid from success to failure. Only the few improving draws carry a gradient,
# so their transitions must overlap.
_FAILURE_SOFTNESS = 0.015


# The most that oversampling adds to a point's chance of success, so that some draws succeed.
_SPARED = 0.05


@dataclass(frozen=True)
class Failure:
    """Failure as one more mixture component: a point mass, picked by its own latent normal.

    Attributes:
        log_success: The log chance that a sample is no failure, ``... x q``.
        value: What a failed sample reads.
        correlation: Computes the correlation of the points' latent normals, ``... x q x q``.
        risk_exponent: The power to which the true chance of success has been raised.
        records: The lowest and the highest response so far, if they are known.
    """

    log_success: Tensor
    value: Tensor
    correlation: Callable[[], Tensor]
    risk_exponent: float = 1.0
    records: tuple[Tensor, ...] = ()

    @property
    def log_weights(self) -> Tensor:
        """Of success and of failure, ``... x q x 2``. Neither is −∞, which has no gradient."""
        log_success = self.log_success.clamp(-200, -1e-60)
        return torch.stack([log_success, (-log_success.expm1()).log()], -1)

    def showing(self, value: Tensor) -> Self:
        """The same failures, for an outcome that reads this value on failure and has no records."""
        return replace(self, value=value, records=())

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """The failure value and the records in other units, by a monotone function."""
        records = tuple(sorted(map(convert, self.records), key=lambda each: each.sum().item()))
        return replace(self, value=convert(self.value), records=records)

    def added_to(self, given_success: Mixture) -> Mixture:
        """The marginal mixture with failure as its first component, so no longer sorted by rank."""
        log_success, log_failure = self.log_weights.split(1, -1)
        first = given_success.stddevs[..., :1, :]
        no_width = torch.full_like(first, torch.finfo(first.dtype).tiny)
        means = given_success.means
        return replace(
            given_success,
            log_weights=torch.cat([log_failure, given_success.log_weights + log_success], -1),
            means=torch.cat([self.value.expand_as(means[..., :1]), means], -1),
            shares=torch.cat([given_success.shares[..., :1, :], given_success.shares], -2),
            shifts=torch.cat([0 * no_width, given_success.shifts], -2),
            noise_shifts=torch.cat([0 * no_width, given_success.noise_shifts], -2),
            stddevs=torch.cat([no_width, given_success.stddevs], -2),
            noises=torch.cat([no_width, given_success.noises], -2),
        )


class FailingPosterior(JumpPosterior):
    """A mixture of the posterior given success and a point mass at the failure value.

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
            failure, draws = _oversampled(failure, draws)
        normals = base[..., 2].reshape(sample_shape.numel(), *self._shape).movedim(0, -1)
        latent = correlate(self._failure_correlation, normals)
        excess = latent - thresholds(failure.log_weights)
        share = passed(excess, softness and _FAILURE_SOFTNESS).movedim(-1, 0).reshape(draws.shape)
        return torch.lerp(draws, failure.value.to(draws), share.to(draws))


def _oversampled(failure: Failure, draws: Tensor) -> tuple[Failure, Tensor]:
    """Oversample rare successes, and scale down their improvement by the same factor.

    Improvement is measured past either record, so its expectation is unchanged. Otherwise a few
    hundred draws would round a small chance to none or one, and the acquisition function would be
    flat with spikes.
    """
    log_success = failure.log_success.clamp_min(-200)
    true_chance = (log_success / failure.risk_exponent).exp()
    withheld = (true_chance - log_success.exp()).relu()
    log_spared = (log_success.exp() + _SPARED * (withheld / _SPARED).tanh()).log()
    within = draws.clamp(*(record.to(draws) for record in failure.records))
    kept = (log_success - log_spared).exp().unsqueeze(-1).to(draws)
    return replace(failure, log_success=log_spared), torch.lerp(within, draws, kept)
