"""The predictive distribution at each of a set of points, as users read it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .. import priors
from ..budgets import CHUNK_POINTS, PLAIN_DEVIATIONS
from ..data.columns import Columns
from ..data.tables import as_tensor, by_name
from ..gp.numpy_autograd import is_differentiated
from ..saving import Record, Recorded, updated
from .mixture import Mixture, OutcomeWarp, moments

# Halving the count of floats between two ends takes 64 steps at most. Newton's may come between.
_STEPS = 128

SampleShape = int | Sequence[int]


class Prediction(Recorded, saved_as="Prediction"):
    """A Gaussian mixture at each point, with components for each side that the point may be on.

    ``predict`` and ``leave_one_out`` return one. Every result has a value per point, in the units
    of ``train_Y``. Use `median` for the least absolute error, and `mean` for the least squared.
    Where runs can fail, all but `failure_probability` describe the response given success.
    With ``outcome_bounds``, a bound has a chance of its own, whose logarithm `log_prob` gives.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 20)
        >>> prediction = JumpGP(x, x + 10 * (x > 0.5)).fit().predict([0.25, 0.5])
        >>> (prediction.side_probability > 0.9).tolist()
        [True, False]
    """

    def __init__(
        self,
        mixture: Mixture,
        dtype: torch.dtype,
        warp: OutcomeWarp | None = None,
        failure_probability: Tensor | None = None,
    ) -> None:
        log_weights, means, stddevs = mixture.components()
        log_weights, order = log_weights.sort(dim=-1, descending=True, stable=True)
        used = max(int((log_weights > -math.inf).reshape(-1, order.shape[-1]).any(0).sum()), 1)
        log_weights, order = log_weights[..., :used], order[..., :used]
        # Padding repeats the likeliest component, so that it stretches no range.
        order = order.where(log_weights > -math.inf, order[..., :1])
        self._log_weights = log_weights
        self._means = means.gather(-1, order)
        self._stddevs = stddevs.gather(-1, order)
        self._sides, self._order = mixture, order
        self._dtype = dtype
        self._warp = warp
        self._failure_probability = failure_probability

    def _record(self) -> Record:
        return {
            "mixture": dict(vars(self._sides)),
            "dtype": self._dtype,
            "warp": self._warp and dict(vars(self._warp)),
            "failure_probability": self._failure_probability,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        warp = record["warp"] and OutcomeWarp(**record["warp"])
        return cls(**updated(record, mixture=Mixture(**record["mixture"]), warp=warp))

    def __repr__(self) -> str:
        *shape, components = self.component_weights.shape
        return f"Prediction(shape={tuple(shape)}, components={components})"

    @property
    def component_weights(self) -> Tensor:
        """``... x components``, the likeliest first. Unused components have weight zero."""
        return self._log_weights.exp().to(self._dtype)

    @property
    def component_means(self) -> Tensor:
        """Each Gaussian's mean, ``... x components``."""
        return self._component_moments[0].to(self._dtype)

    @property
    def component_variances(self) -> Tensor:
        """Each Gaussian's variance, ``... x components``."""
        return self._as_variance(self._component_moments[1] ** 2)

    @property
    def mean(self) -> Tensor:
        """The mixture's mean. Where the side is uncertain, it lies between the sides."""
        return moments(self._weights_of_moments, *self._component_moments)[0].to(self._dtype)

    @property
    def variance(self) -> Tensor:
        """The mixture's variance, within and between the sides."""
        _, within, between = moments(self._weights_of_moments, *self._component_moments)
        return self._as_variance(within + between)

    @cached_property
    def median(self) -> Tensor:
        """The mixture's median, which stays on the likelier side."""
        return self.quantile(0.5)

    @property
    def failure_probability(self) -> Tensor:
        """The probability that a run fails. It is zero unless ``nan_policy="failure"``."""
        if self._failure_probability is None:
            return torch.zeros_like(self.split_probability)
        return self._failure_probability.expand(self._means.shape[:-1]).to(self._dtype)

    @property
    def split_probability(self) -> Tensor:
        """The probability that a boundary crosses the point's neighbourhood."""
        return self._sides.split_probability.to(self._dtype)

    @property
    def side_probability(self) -> Tensor:
        """The probability of the likeliest side, near 1/2 on a boundary, and 1 far from any.

        Overlapping local models each speak of the same side, so those whose means lie within
        three standard deviations of each other count as one.
        """
        means, cores = self._sides.means, self._sides.stddevs[..., 0]
        gap = means.unsqueeze(-1) - means.unsqueeze(-2)
        reach = 3 * torch.hypot(cores.unsqueeze(-1), cores.unsqueeze(-2))
        weights = self._sides.log_weights.exp()
        agreeing = (weights.unsqueeze(-2) * (gap.abs() <= reach)).sum(-1) * (weights > 0)
        return agreeing.amax(-1).clamp_max(1).to(self._dtype)

    def quantile(self, probability: float | Sequence[float] | Tensor) -> Tensor:
        """The mixture's exact quantiles.

        Args:
            probability: One or several values between 0 and 1.

        Returns:
            A value for each point. Several probabilities add a first dimension.
        """
        level = as_tensor(probability, "probability").to(self._means)
        if not ((level > 0) & (level < 1)).all():
            raise ValueError(f"probability must lie between 0 and 1, got {level.tolist()}.")
        level = level.reshape((*level.shape, *[1] * (self._means.dim() - 1)))
        parts = level, self._log_weights.exp(), self._means, self._stddevs
        root = mixture_quantile(*(part.detach() for part in parts))
        # Newton's steps from the root add nothing to its value. After k of them it has the
        # implicit function's derivatives up to order 2^k − 1.
        for _ in range(3 if any(map(is_differentiated, parts)) else 0):
            excess, density = self._cdf(root) - level, self._log_density(root).exp()
            root = root - (excess - excess.detach()) / density.clamp_min(1e-100)
        return self._to_user(root).to(self._dtype)

    def cdf(self, y: Any) -> Tensor:
        """The mixture's distribution function.

        Args:
            y: A value for each point, or values that broadcast against them.

        Returns:
            The probability of a value at most y.
        """
        y = self._values(y)
        if self._warp is not None:
            # A warp gives NaN below its domain, as the logarithm does.
            y = self._warp.to_model(y).nan_to_num(-math.inf)
        return self._cdf(y).clamp_max(1).to(self._dtype)

    def log_prob(self, y: Any) -> Tensor:
        """The mixture's log density.

        Args:
            y: A value for each point, or values that broadcast against them.

        Returns:
            The log density of y.
        """
        y = self._values(y)
        if self._warp is None:
            return self._log_density(y).to(self._dtype)
        density = self._log_density(self._warp.to_model(y)) + self._warp.log_slope(y)
        return density.nan_to_num(-math.inf).to(self._dtype)

    def joint_log_prob(self, Y: Any) -> Tensor:
        """The log density of a whole row of outcomes, with their side and their errors in common.

        Args:
            Y: One row for all the points, or a row for each. An outcome that is NaN is skipped.

        Returns:
            A value for each point, which is differentiable in the points.
        """
        y = checked_row(Y, None, 1, self._means, self._means.shape[:-1])[..., 0]
        return self.log_prob(y.nan_to_num()).where(~y.isnan(), 0.0)

    def sample(
        self, sample_shape: SampleShape = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws that are independent from point to point; ``posterior`` gives joint ones.

        At one point, the outcomes are drawn together.

        Args:
            sample_shape: The number of draws at each point, or their shape.
            generator: The source of random numbers; torch's own by default.

        Returns:
            ``sample_shape``, then a value for each point.
        """
        like = self._means.detach()
        shape = (*np.atleast_1d(sample_shape).tolist(), *like.shape[:-1], 1)
        uniform = like.new_empty(shape).uniform_(generator=generator)
        pick = (uniform > self._log_weights.exp().cumsum(-1)[..., :-1]).sum(-1, keepdim=True)
        draws = like + self._stddevs.detach() * like.new_empty(shape).normal_(generator=generator)
        return self._to_user(draws.gather(-1, pick).squeeze(-1)).to(self._dtype)

    def _on_side(self, side: int) -> "Prediction":
        return self._from_record(self._record() | {"mixture": vars(self._sides.on_side(side))})

    @cached_property
    def _weights_of_moments(self) -> Tensor:
        """The log weights, less any unlikely component that is a thousand times the likeliest.

        On a logarithmic scale, a small chance of a run that diverges would be all of the mean.
        """
        if self._warp is None or self._warp.log_scale is None:
            return self._log_weights
        sizes = self._component_moments[0].abs().clamp_min(1e-300).log()
        excess = (sizes - sizes[..., :1] - math.log(1e3)).relu()
        unlikely = (1 - self._log_weights.exp() / 0.05).clamp(0, 0.5) * 2
        return (self._log_weights - 3 * excess * unlikely).log_softmax(-1)

    @cached_property
    def _component_moments(self) -> tuple[Tensor, Tensor]:
        if self._warp is None:
            return self._means, self._stddevs
        return self._by_quadrature(partial(self._tempered, self._warp))

    def _by_quadrature(self, convert: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        nodes, weights = map(self._means.new_tensor, np.polynomial.hermite_e.hermegauss(48))
        values = convert(self._means[..., None] + self._stddevs[..., None] * nodes)
        mean = values @ weights / weights.sum()
        return mean, ((values - mean[..., None]) ** 2 @ weights / weights.sum()).sqrt()

    def _tempered(self, warp: OutcomeWarp, values: Tensor) -> Tensor:
        """Each component's values in the user's units, for its moments.

        Under a logarithm, a wide component of tiny weight would make the variance astronomical. So
        all but a side's bulk follow the transform's secant, once they are well outside that bulk.
        """
        sides, count = self._sides, self._sides.stddevs.shape[-1]
        bulk = sides.means + sides.shifts[..., 0], sides.stddevs[..., 0]
        center, stddev = (each.gather(-1, self._order // count)[..., None] for each in bulk)
        inside = values.clamp(
            center - PLAIN_DEVIATIONS * stddev, center + PLAIN_DEVIATIONS * stddev
        )
        inside = values.where((self._order % count == 0)[..., None], inside)
        step, edge = stddev * torch.where(values < center, -1, 1), warp.to_user(inside)
        return edge + (edge - warp.to_user(inside - step)) / step * (values - inside)

    def _as_variance(self, values: Tensor) -> Tensor:
        limits = torch.finfo(self._dtype)
        return values.clamp(limits.tiny, limits.max).to(self._dtype)

    def _to_user(self, values: Tensor) -> Tensor:
        return values if self._warp is None else self._warp.to_user(values)

    def _values(self, y: Any) -> Tensor:
        y, shape = as_tensor(y, "y").to(self._means), self._means.shape[:-1]
        if y.isnan().any():
            raise ValueError(f"y has {int(y.isnan().sum())} NaNs. Drop those points.")
        y = y.squeeze(-1) if y.shape == (*shape, 1) else y
        try:
            np.broadcast_shapes(y.shape, shape)
        except ValueError:
            raise ValueError(
                f"y must have a value per point, shape {tuple(shape)}, got {tuple(y.shape)}."
            ) from None
        return y

    def _standardized(self, y: Tensor) -> Tensor:
        return ((y.unsqueeze(-1) - self._means) / self._stddevs).clamp(-1e150, 1e150)

    def _cdf(self, y: Tensor) -> Tensor:
        z = self._standardized(y)
        return (self._log_weights.exp() * ndtr(z)).sum(-1)

    def _log_density(self, y: Tensor) -> Tensor:
        z = self._standardized(y)
        each = self._log_weights - z**2 / 2 - self._stddevs.log()
        density = each.logsumexp(-1) - math.log(2 * math.pi) / 2
        if self._sides.stddevs.shape[-1] == 1:
            return density
        # A Cauchy tail of next to no weight, so that no one value can swamp a sum of surprises.
        tail = -(1 + z[..., 0] ** 2).log() - (math.pi * self._stddevs[..., 0]).log()
        return torch.stack([density, tail + math.log(priors.UNFORESEEN_CHANCE)]).logsumexp(0)


def checked_row(Y: Any, names: Columns, count: int, like: Tensor, shape: torch.Size) -> Tensor:
    """``... x count`` observed outcomes, which broadcast against a prediction of this shape."""
    Y = as_tensor(by_name(Y, names, "Y"), "Y").to(like)
    if count == 1:
        Y, shape = Y if Y.shape == (*shape, 1) else Y.unsqueeze(-1), torch.Size([*shape, 1])
    pairs = zip(Y.shape[::-1], shape[::-1], strict=False)
    if Y.shape[-1:] != (count,) or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"Y must be a row of {count} outcomes, or one for each point, shape {tuple(shape)}, "
            f"got {tuple(Y.shape)}."
        )
    if Y.isinf().any():
        raise ValueError("Y has an infinite value. Write NaN for an outcome that was not observed.")
    return Y


@torch.no_grad()
def mixture_quantile(level: Tensor, weights: Tensor, means: Tensor, stddevs: Tensor) -> Tensor:
    """Newton's method with bisection. The last dimension holds the components."""
    shape = np.broadcast_shapes(level.shape, means.shape[:-1])
    level, count = level.expand(shape).flatten(), means.shape[-1]
    tables = (
        part.expand(*shape, count).reshape(len(level), count) for part in (weights, means, stddevs)
    )
    blocks = (part.split(4 * CHUNK_POINTS) for part in (level, *tables))
    return torch.cat(list(map(_quantiles, *blocks))).view(shape)


def _quantiles(level: Tensor, weights: Tensor, means: Tensor, stddevs: Tensor) -> Tensor:
    largest = torch.finfo(means.dtype).max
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
    return root


def _middle(low: Tensor, high: Tensor) -> Tensor:
    """The float that has as many floats between it and either end."""
    first, last = (end.abs().view(torch.int64) * end.sign().long() for end in (low, high))
    place = (first >> 1) + (last >> 1) + (first & last & 1)
    return place.abs().view(torch.float64) * place.sign()
