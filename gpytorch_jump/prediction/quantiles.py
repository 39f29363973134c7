"""Quantiles of Gaussian mixtures, at any range of means and widths."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

# Halving the count of floats between two ends takes 64 steps at most. Newton's may come between.
_STEPS = 128


@torch.no_grad()
def mixture_quantile(level: Tensor, weights: Tensor, means: Tensor, stddevs: Tensor) -> Tensor:
    """The last dimension holds the components, and ``level`` broadcasts against the others."""
    shape = np.broadcast_shapes(level.shape, means.shape[:-1])
    count, largest = means.shape[-1], torch.finfo(means.dtype).max
    level = level.expand(shape).flatten()
    weights, means, stddevs = (
        part.expand(*shape, count).reshape(len(level), count) for part in (weights, means, stddevs)
    )
    each = (means + stddevs * ndtri(level).unsqueeze(-1)).clamp(-largest, largest)
    guess = each.gather(-1, weights.argmax(-1, keepdim=True))
    low, high = each.where(weights > 0, guess).aminmax(dim=-1)
    root, tolerance = guess.squeeze(-1), 1e-12 * stddevs.where(weights > 0, largest).amin(-1)
    rows = (high - low > tolerance).nonzero()[:, 0]
    low, high, last_step = low[rows], high[rows], torch.full_like(low[rows], math.inf)
    for _ in range(_STEPS):
        if not len(rows):
            break
        x, weight, stddev = root[rows], weights[rows], stddevs[rows]
        z = ((x.unsqueeze(-1) - means[rows]) / stddev).clamp(-35, 35)
        excess = (weight * ndtr(z)).sum(-1) - level[rows]
        density = (weight * (-z * z / 2).exp() / stddev).sum(-1) / math.sqrt(2 * math.pi)
        low, high = x.where(excess < 0, low), high.where(excess < 0, x)
        step, middle = excess / density, _middle(low, high)
        is_sound = (low <= x - step) & (x - step <= high) & (step.abs() < last_step / 2)
        root[rows] = (x - step).where(is_sound, middle.where(middle > low, high))
        last_step = step.abs().where(is_sound, math.inf)
        goes_on = (last_step.minimum(high - low) > tolerance[rows]) & (middle > low)
        rows, low, high, last_step = (part[goes_on] for part in (rows, low, high, last_step))
    return root.view(shape)


def _middle(low: Tensor, high: Tensor) -> Tensor:
    """The float that has as many floats between it and either end."""
    first, last = (end.abs().view(torch.int64) * end.sign().long() for end in (low, high))
    place = (first >> 1) + (last >> 1) + (first & last & 1)
    return place.abs().view(torch.float64) * place.sign()
