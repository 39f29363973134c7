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
            draws = torch.lerp(draws, above, _eased(side - threshold.unsqueeze(-1), softness))
    return draws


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


def _side_draws(mixture: Mixture, side: int, value: Tensor, width: Tensor) -> Tensor:
    """``width`` is uniform, and picks the same one of the side's Gaussians at every point."""
    ends = mixture.shares[..., side, :-1].detach().cumsum(-1)
    picked = torch.zeros_like(value, dtype=torch.uint8)
    for end in ends.unbind(-1):
        picked += width > end.unsqueeze(-1)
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
