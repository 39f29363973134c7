"""Turns standard normal base samples into joint draws from a mixture."""

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.special import ndtr, ndtri

from .mixture import Mixture

_DIGITS = 4099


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
    width = (ndtr(base[..., :1, :].double()) * _DIGITS).frac()
    draws = _side_draws(mixture, 0, value, width)
    if mixture.means.shape[-1] > 1:
        side = correlate(side_correlation, base[..., ::2, :])
        for higher, threshold in enumerate(thresholds(mixture.log_weights).unbind(-1), 1):
            above = _side_draws(mixture, higher, value, width)
            draws = torch.lerp(draws, above, passed(side - threshold.unsqueeze(-1), softness))
    return draws


def passed(excess: Tensor, softness: float) -> Tensor:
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
