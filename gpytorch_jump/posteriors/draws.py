"""Reparameterised draws from a mixture: one normal picks a point's side, and another its value."""

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.special import ndtr, ndtri

from ..budgets import LARGE_SAMPLE
from .mixture import Mixture

DIGITS = 4099
# In a large sample, a point whose other sides have less than this probability counts as sure.
_SURE = 1e-7
# A side with a lower log weight has its threshold 11 deviations out, which no draw reaches, even
# with a soft threshold.
NEVER = -64.0
# Keeps thresholds finite.
LEAST_TAIL = 1e-100
# Shrinks a correlation matrix towards the identity, as repeated points, such as pending ones, make
# it singular.
SHRINKAGE = 1e-6
# The weight of the wider of the two sigmoids in a soft threshold.
SLOW_SHARE = 0.1


def mixture_draws(
    mixture: Mixture, base: Tensor, softness: float, is_observed: bool = False
) -> Tensor:
    """Draws from the mixture, ``... x q x draws``.

    ``base`` is ``... x 2q x draws``: for each point, a normal for its side and one for its value.
    One draw of the function has one scale. If ``is_observed``, each point is an outlier by itself.
    """
    value = correlate(mixture.value_correlation, base[..., 1::2, :])
    # The first base sample's low digits serve as an independent uniform draw.
    uniform = (ndtr(base[..., : None if is_observed else 1 : 2, :].double()) * DIGITS).frac()
    parts = mixture.shares.detach(), mixture.means.unsqueeze(-1) + mixture.shifts, mixture.stddevs
    shares, means, stddevs = (part[..., 0, :] for part in parts)
    draws = _side_draws(shares, means, stddevs, value, uniform)
    # Most points have only their first side.
    rows = (mixture.log_weights[..., 1:] > NEVER).any(-1).flatten().nonzero()[:, 0]
    if not len(rows):
        return draws

    def taken(tensor: Tensor) -> Tensor:
        return tensor.flatten(0, value.dim() - 2).index_select(0, rows)

    side = taken(_side_normals(mixture.log_weights, mixture.side_correlation, base[..., ::2, :]))
    uniform = uniform.flatten(0, -2)[rows // (1 if is_observed else value.shape[-2])]
    blended, own, sides = taken(draws), taken(value), [taken(part).unbind(1) for part in parts]
    for higher, threshold in enumerate(thresholds(taken(mixture.log_weights)).split(1, -1), 1):
        shares, means, stddevs = (part[higher] for part in sides)
        above = _side_draws(shares, means, stddevs, own, uniform)
        blended = torch.lerp(blended, above, _eased(side - threshold, softness))
    return draws.flatten(0, -2).index_copy_(0, rows, blended).view_as(draws)


def _side_normals(log_weights: Tensor, correlation: Tensor, normals: Tensor) -> Tensor:
    """Correlate the side normals. Among many points, those with a sure side stay independent."""
    if log_weights.dim() > 2 or len(log_weights) < LARGE_SAMPLE:
        return correlate(correlation, normals)
    unsure = (log_weights.amax(-1) < -_SURE).nonzero()[:, 0]
    correlated = correlate(correlation[unsure[:, None], unsure], normals[unsure])
    return normals.double().index_copy(0, unsure, correlated)


def passed(excess: Tensor, softness: float) -> Tensor:
    """The next side's weight, 0 to 1, for a latent normal that is ``excess`` over its threshold."""
    return torch.sigmoid(excess / softness) if softness else (excess > 0).double()


def _eased(excess: Tensor, softness: float) -> Tensor:
    """A soft threshold with heavier tails: a mixture of a narrow sigmoid and a wide one.

    Beside a jump, a draw improves on the best run only in the sigmoid's tail. The tails of those
    few draws must overlap, or the acquisition function is a staircase.
    """
    if not softness:
        return passed(excess, 0.0)
    return torch.lerp(passed(excess, softness), passed(excess, slow_softness(softness)), SLOW_SHARE)


def slow_softness(softness: float) -> float:
    return min(12 * softness, 0.05)


def _side_draws(
    shares: Tensor, means: Tensor, stddevs: Tensor, value: Tensor, uniform: Tensor
) -> Tensor:
    """Draws from a side's scale mixture. ``uniform`` picks the component."""
    ends = shares[..., :-1].cumsum(-1)
    picked = torch.zeros_like(value, dtype=torch.uint8)
    for end in ends.unbind(-1):
        picked += uniform > end.unsqueeze(-1)
    index, first = picked.long(), means[..., :1]
    mean = first if (means == first).all() else means.gather(-1, index)
    return torch.addcmul(mean, stddevs.gather(-1, index), value)


def correlate(correlation: Tensor, normals: Tensor) -> Tensor:
    if correlation.shape[-1] == 1:
        return normals.double()
    shrunk = correlation * (1 - SHRINKAGE)
    shrunk.diagonal(dim1=-2, dim2=-1).add_(SHRINKAGE)
    root, failed = torch.linalg.cholesky_ex(shrunk)
    return (psd_safe_cholesky(shrunk) if failed.any() else root) @ normals.double()


def thresholds(log_weights: Tensor) -> Tensor:
    """The standard normal values at which each component gives way to the next."""
    weights = log_weights.exp()
    below = weights.cumsum(-1)[..., :-1]
    above = weights.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    tail = ndtri(torch.minimum(below, above).clamp_min(LEAST_TAIL))
    return torch.where(below < above, tail, -tail)
