"""How a posterior shows a run that fails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .mixture import Mixture


@dataclass(frozen=True)
class Failure:
    """One more side, which has a fixed value and a latent normal of its own to pick it.

    Attributes:
        log_success: The log chance that a sample is no failure, ``... x q``.
        value: What a failed sample reads.
        correlation: Computes that between the points' latent normals, ``... x q x q``.
        caution: The power to which the true chance of success has been raised.
        records: The lowest and the highest response so far, if they are known.
    """

    log_success: Tensor
    value: Tensor
    correlation: Callable[[], Tensor]
    caution: float = 1.0
    records: tuple[Tensor, ...] = ()

    @property
    def log_weights(self) -> Tensor:
        """Of success and of failure, ``... x q x 2``. Neither is −∞, which has no gradient."""
        log_success = self.log_success.clamp(-200, -1e-60)
        return torch.stack([log_success, (-log_success.expm1()).log()], -1)

    def showing(self, value: Tensor) -> Self:
        """The same failures, in an outcome that has no records."""
        return replace(self, value=value, records=())

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """In other units, by a monotone function."""
        records = tuple(sorted(map(convert, self.records), key=lambda each: each.sum().item()))
        return replace(self, value=convert(self.value), records=records)

    def added_to(self, given_success: Mixture) -> Mixture:
        """The marginals with this side in front, and so no longer in order."""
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
