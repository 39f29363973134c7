"""The Gaussian mixture that every way of fitting hands on to predictions and posteriors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

_PADDING = {"log_weights": -math.inf, "means": 0.0, "variances": 1.0, "noises": 0.0}


@dataclass(frozen=True)
class Mixture:
    """Components at q points, from the lowest side to the highest, then padding of weight zero.

    Attributes:
        log_weights, means, variances, noises: ``... x q x components``.
        split_probability: ``... x q``.
        value_correlation: Between the points' deviations from their sides' means, ``... x q x q``.
        side_correlation: Between the latent normals that pick the points' sides, ``... x q x q``.
            Where only marginals were asked for, both correlations are ``... x q x 1``, and unused.
    """

    log_weights: Tensor
    means: Tensor
    variances: Tensor
    noises: Tensor
    split_probability: Tensor
    value_correlation: Tensor
    side_correlation: Tensor

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join along the first dimension."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.means.shape[-1] for part in parts)

        def padded(part: Self, name: str) -> Tensor:
            tensor = getattr(part, name)
            if name not in _PADDING:
                return tensor
            return pad(tensor, (0, width - tensor.shape[-1]), value=_PADDING[name])

        return cls(*(torch.cat([padded(part, f.name) for part in parts]) for f in fields(cls)))

    @classmethod
    def empty(cls, X: Tensor) -> Self:
        """The mixture at ``b x q x d`` points, where b or q is zero."""
        batch, q = X.shape[:2]
        components, pairs = X.new_zeros(batch, q, 1), X.new_zeros(batch, q, q)
        return cls(components, components, components, components, X.sum(-1), pairs, pairs)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*(change(getattr(self, f.name)) for f in fields(self)))

    def unflatten(self, batch_shape: Sequence[int]) -> Self:
        """Give the first dimension this shape."""
        return self.map(lambda tensor: tensor.reshape((*batch_shape, *tensor.shape[1:])))

    def rescale(self, scale: Tensor, offset: Tensor | float = 0.0) -> Self:
        return replace(
            self,
            means=self.means * scale + offset,
            variances=self.variances * scale**2,
            noises=self.noises * scale**2,
        )

    def observe(self, noises: Tensor) -> Self:
        """The mixture of noisy observations, whose noise is independent from point to point."""
        variances = self.variances + noises
        if self.value_correlation.shape[-1] == 1:
            return replace(self, variances=variances)
        shared = (self.log_weights.exp() * (self.variances / variances).sqrt()).sum(-1)
        correlation = shared.unsqueeze(-1) * self.value_correlation * shared.unsqueeze(-2)
        correlation = correlation + torch.diag_embed(1 - shared**2)
        return replace(self, variances=variances, value_correlation=correlation)


def moments(log_weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A mixture's mean, and its variance within and between the components."""
    weights = log_weights.exp()
    # Measured from the likeliest mean, so that a large common level costs no precision.
    anchor = means.gather(-1, log_weights.argmax(-1, keepdim=True)).detach()
    shift = (weights * (means - anchor)).sum(-1, keepdim=True)
    between = (weights * (means - anchor - shift) ** 2).sum(-1)
    return (anchor + shift).squeeze(-1), (weights * variances).sum(-1), between
