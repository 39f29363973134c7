"""The Gaussian mixture that every engine hands on, and its way back to the user's units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from ..budgets import SCENARIOS
from ..data.log_scale import LogScale

# What fills the places of sides that a point does not have; all else is padded with zeros.
_PADDING = {"log_weights": -math.inf, "stddevs": 1.0}
_SIDE_DIM = {"log_weights": -1, "means": -1}
_SIDE_DIM |= dict.fromkeys(("shares", "shifts", "stddevs", "noise_shifts", "noises"), -2)
_FLOAT = torch.finfo(torch.float64)


@dataclass(frozen=True)
class Mixture:
    """Sides at q points, in the order of `Leaf.rank`, then padding of weight zero.

    A side is a normal variance-mean mixture of a few components. Their widths are standard
    deviations, as the squares of extreme responses are beyond a float.

    Attributes:
        log_weights, means: ``... x q x sides``.
        shares, shifts, stddevs: ``... x q x sides x components``, the side's bulk first. A shift is
            from the side's mean, and is zero unless the side is skewed.
        noise_shifts, noises: What an observation's noise adds to those.
        split_probability: ``... x q``.
        value_correlation: Between the points' deviations from their sides' means, ``... x q x q``.
        side_correlation: Between the latent normals that pick the points' sides, ``... x q x q``.
            Where only marginals were asked for, both correlations are ``... x q x 1``, and unused.
    """

    log_weights: Tensor
    means: Tensor
    shares: Tensor
    shifts: Tensor
    stddevs: Tensor
    noise_shifts: Tensor
    noises: Tensor
    split_probability: Tensor
    value_correlation: Tensor
    side_correlation: Tensor

    @classmethod
    def gaussian(
        cls, mean: Tensor, variance: Tensor, noise: Tensor, split: Tensor, correlation: Tensor
    ) -> Self:
        """One side of one width at each point."""
        stddev, noise = (v.sqrt()[..., None, None] for v in (variance, noise))
        mean, zeros = mean.unsqueeze(-1), torch.zeros_like(stddev)
        sizes = zeros + 1, zeros, stddev, zeros, noise
        return cls(torch.zeros_like(mean), mean, *sizes, split, correlation, correlation)

    @classmethod
    def concatenate(cls, parts: Sequence[Self], places: Tensor | None = None) -> Self:
        """Join along the first dimension. ``places`` says where each entry goes, if not in turn."""
        if len(parts) == 1 and places is None:
            return parts[0]
        lengths = [len(part.means) for part in parts]
        places = torch.arange(sum(lengths)) if places is None else places
        widest = max(parts, key=lambda part: part.means.shape[-1])

        def joined(name: str) -> Tensor:
            like, dim = getattr(widest, name), _SIDE_DIM.get(name)
            whole = like.new_full((len(places), *like.shape[1:]), _PADDING.get(name, 0.0))
            for part, rows in zip(parts, places.split(lengths), strict=True):
                tensor = getattr(part, name)
                (whole if dim is None else whole.narrow(dim, 0, tensor.shape[dim]))[rows] = tensor
            return whole

        return cls(*(joined(field.name) for field in fields(cls)))

    @classmethod
    def empty(cls, X: Tensor) -> Self:
        """The mixture at ``b x q x d`` points, where b or q is zero."""
        values, pairs = X.sum(-1), X.new_zeros(*X.shape[:2], X.shape[1])
        return cls.gaussian(values, values, values, values, pairs)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*(change(getattr(self, f.name)) for f in fields(self)))

    def take(self, rows: Tensor | slice) -> Self:
        """These entries of the first dimension."""
        return self.map(lambda tensor: tensor[rows])

    def on_side(self, side: int) -> Self:
        """Given that each point is on this side. Where that is padding, its first side serves."""
        index = side * (self.log_weights[..., side, None] > -math.inf)
        own = {
            name: getattr(self, name).take_along_dim(index if dim == -1 else index[..., None], dim)
            for name, dim in _SIDE_DIM.items()
        }
        return replace(self, **own | {"log_weights": torch.zeros_like(own["means"])})

    def unflatten(self, batch_shape: Sequence[int]) -> Self:
        """Give the first dimension this shape."""
        if self.means.shape[:1] == tuple(batch_shape):
            return self
        return self.map(lambda tensor: tensor.reshape((*batch_shape, *tensor.shape[1:])))

    def rescale(self, scale: Tensor, offset: Tensor | float = 0.0) -> Self:
        return self.stretched(self.means * scale + offset, scale)

    def stretched(self, means: Tensor, slope: Tensor) -> Self:
        """With these means, and widths that are ``slope`` times as large."""
        stddevs, noises = (
            (size * slope.abs().unsqueeze(-1)).clamp_(_FLOAT.tiny, _FLOAT.max / 64)
            for size in (self.stddevs, self.noises)
        )
        shifts, noise_shifts = (
            (shift * slope.unsqueeze(-1)).nan_to_num_()
            for shift in (self.shifts, self.noise_shifts)
        )
        sizes = self.shares, shifts, stddevs, noise_shifts, noises
        correlations = self.value_correlation, self.side_correlation
        return type(self)(self.log_weights, means, *sizes, self.split_probability, *correlations)

    def observe(self, variances: Tensor | None = None) -> Self:
        """The mixture of observations, with the sides' own noise or else these ``... x q x 1``."""
        noises = self.noises if variances is None else variances.sqrt().unsqueeze(-1)
        stddevs = torch.hypot(self.stddevs, noises)
        shifts = self.shifts + self.noise_shifts if variances is None else self.shifts
        if self.value_correlation.shape[-1] == 1:
            return replace(self, shifts=shifts, stddevs=stddevs)
        # Noise is independent from point to point.
        shared = (self.log_weights.exp() * (self.shares * self.stddevs / stddevs).sum(-1)).sum(-1)
        correlation = shared.unsqueeze(-1) * self.value_correlation * shared.unsqueeze(-2)
        correlation = correlation + torch.diag_embed(1 - shared**2)
        return replace(self, shifts=shifts, stddevs=stddevs, value_correlation=correlation)

    def observe_on(self, scale: LogScale, variances: Tensor) -> Self:
        """`observe` for values on that scale, with ``... x q x 1`` variances in the user's units.

        Each component gets a log-normal factor of mean 1, which adds just that variance.
        """
        centers = scale.inverse(self.means.unsqueeze(-1) + self.shifts)
        ratio = variances.clamp_min(1e-300).log().unsqueeze(-1) + 2 * scale.log_slope(centers)
        squares = torch.nn.functional.softplus(ratio - 2 * self.stddevs.clamp_max(1) ** 2)
        noise_shifts = -centers.sign() * squares / 2
        return replace(self, noises=(squares + 1e-300).sqrt(), noise_shifts=noise_shifts).observe()

    def as_trials(self, doubt: float) -> Self:
        """Two sides at 0 and 1, which keep its mean as the chance of 1, within ``doubt`` of either.

        They lie just outside, so that bounds of 0 and 1 give each value its whole probability.
        """
        mean, within, between = self.moments()
        # The mean of a normal within each side, held inside (0, 1): it is never quite sure.
        cores = self.stddevs[..., 0].clamp_min(1e-9)
        each = [_positive_part(self.means - end, cores) for end in (0, 1)]
        chance = (self.log_weights.exp() * (each[0] - each[1])).sum(-1).clamp(doubt, 1 - doubt)
        log_weights = torch.stack([1 - chance, chance], -1).log()
        means, zeros = (
            mean.new_tensor([-1e-6, 1 + 1e-6]).expand_as(log_weights),
            0 * log_weights[..., None],
        )
        side = self.side_correlation
        if side.shape[-1] > 1:
            shared = ((between + 1e-300) / (between + within)).clamp_max(1).sqrt()
            side = shared.unsqueeze(-1) * side * shared.unsqueeze(-2) + torch.diag_embed(
                1 - shared**2
            )
        sizes = zeros + 1, zeros, zeros + 1e-8, zeros, zeros + 1e-8
        return type(self)(
            log_weights, means, *sizes, self.split_probability, self.value_correlation, side
        )

    def with_offsets(self, codes: Tensor, spread: Tensor) -> Self:
        """Add a normal offset for each code, ``... x q x k``, that is not NaN.

        Their deviations ``spread`` broadcast against the codes.

        Points with the same code share its offset.
        """
        largest = spread.detach().max().clamp_min(_FLOAT.tiny)
        loadings = ~codes.isnan() * (spread / largest)
        count = loadings.square().sum(-1) + 1e-100
        stddevs = torch.hypot(self.stddevs, (largest * count.sqrt())[..., None, None])
        if self.value_correlation.shape[-1] == 1:
            return replace(self, stddevs=stddevs)
        weights = self.log_weights.exp().unsqueeze(-1) * self.shares
        kept = (weights * self.stddevs / stddevs).sum((-1, -2)).where(count > 1e-99, 1.0)
        # Where nothing is added, the root would have no gradient.
        own = (1 - kept**2).clamp_min(1e-30).sqrt() / count.sqrt()
        pairs = loadings.unsqueeze(-2) * loadings.unsqueeze(-3)
        in_common = ((codes.unsqueeze(-2) == codes.unsqueeze(-3)) * pairs).sum(-1)
        correlation = kept.unsqueeze(-1) * self.value_correlation * kept.unsqueeze(-2)
        correlation = correlation + own.unsqueeze(-1) * in_common * own.unsqueeze(-2)
        return replace(self, stddevs=stddevs, value_correlation=correlation)

    def of_sources(self, table: Tensor) -> Self:
        """In each point's own source's units, given its column of `Alignment.table`."""
        offset, scale, excess, _ = table.unsqueeze(-1)
        noises, value = self.noises.hypot(excess.sqrt().unsqueeze(-1)), self.value_correlation
        if value.shape[-1] > 1:
            value = value * (scale * scale.mT).sign()
        mixture = replace(self, noises=noises, value_correlation=value)
        return mixture.rescale(scale, offset)

    def pooled(self) -> Self:
        """The marginals of points that are each one of K equally likely: ``m x K``, made ``m``.

        Each is widened by the distance to the nearest other mean, which smooths the density where
        the points stand for a continuum, and never across a jump.
        """
        mean, count = self.moments()[0].detach(), self.means.shape[1]
        ordered, order = mean.sort()
        steps = torch.nn.functional.pad(ordered.diff(), (1, 1), value=math.inf if count > 1 else 0)
        width = steps[:, 1:].minimum(steps[:, :-1]).gather(1, order.argsort())
        stddevs = self.stddevs.hypot(width[..., None, None] / 2)
        pooled = replace(self, log_weights=self.log_weights - math.log(count), stddevs=stddevs)
        columns = {name: getattr(pooled, name).flatten(1, 2) for name in _SIDE_DIM}
        rank = columns["means"].where(columns["log_weights"] > -math.inf, math.inf).argsort()
        for name, tensor in columns.items():
            columns[name] = tensor.take_along_dim(rank if tensor.dim() == 2 else rank[..., None], 1)
        ones, split = self.value_correlation[:, 0], self.split_probability.mean(1)
        whole = type(self)(
            **columns, split_probability=split, value_correlation=ones, side_correlation=ones
        )
        return whole if count <= SCENARIOS else whole._binned()

    def _binned(self) -> Self:
        """With neighbouring sides merged by their moments, in bins of little weight and range."""
        weights = self.log_weights.exp()
        means = self.means.where(weights > 0, self.means[:, :1])
        filled = means.detach().cummax(1).values - means.detach()[:, :1]
        places = filled / (filled[:, -1:] + _FLOAT.tiny) + weights.detach().cumsum(1)
        bins = (places * SCENARIOS / 2).long().clamp_max(SCENARIOS - 1)

        def totals(values: Tensor) -> Tensor:
            index = bins[..., None].expand_as(values)
            return values.new_zeros(len(bins), SCENARIOS, values.shape[-1]).scatter_add(
                1, index, values
            )

        mass, own = totals(weights[..., None]), weights[..., None] * self.shares
        centers = totals((weights * means)[..., None]) / mass.clamp_min(1e-300)
        offsets = (means - centers[..., 0].gather(1, bins))[..., None]
        sizes = self.shifts, self.stddevs**2 + offsets**2, self.noise_shifts, self.noises**2
        shifts, within, noise_shifts, noises = (
            totals(own * v) / totals(own).clamp_min(1e-300) for v in sizes
        )
        log_weights = mass.clamp_min(1e-300).log().where(mass > 0, -math.inf)[..., 0]
        shares, widths = (
            totals(own) / mass.clamp_min(1e-300),
            [(v + 1e-300).sqrt() for v in (within, noises)],
        )
        sides = log_weights, centers[..., 0], shares, shifts, widths[0], noise_shifts, widths[1]
        return type(self)(
            *sides, self.split_probability, self.value_correlation, self.side_correlation
        )

    def with_marginals(self, where: Tensor, others: Self) -> Self:
        """With others at the points that ``where`` marks, which are independent of all the rest."""
        if where.all() and self.value_correlation.shape[-1] == 1:
            return others.unflatten(where.shape)
        flat = self.map(lambda tensor: tensor.flatten(0, where.dim() - 1))
        ones = flat.value_correlation[:, :1] * 0 + 1
        kept = replace(flat, value_correlation=ones, side_correlation=ones).take(~where.flatten())
        places = where.flatten().int().argsort(stable=True)
        whole = self.concatenate([kept, others], places).unflatten(where.shape)
        if (q := self.value_correlation.shape[-1]) == 1:
            return whole
        is_linked = (~where.unsqueeze(-1) & ~where.unsqueeze(-2)) | torch.eye(q).to(where)
        value, side = self.value_correlation * is_linked, self.side_correlation * is_linked
        return replace(whole, value_correlation=value, side_correlation=side)

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        """Every Gaussian's log weight, mean and standard deviation, ``... x q x components``."""
        log_weights = self.log_weights.unsqueeze(-1) + self.shares.log()
        means = self.means.unsqueeze(-1) + self.shifts
        return log_weights.flatten(-2), means.flatten(-2), self.stddevs.flatten(-2)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and the variance within and between the sides."""
        # Outliers to one side move the mean of an observation.
        shift = (self.shares * self.shifts).sum(-1, keepdim=True)
        means, stddevs = self.means + shift[..., 0], self.stddevs.hypot(self.shifts - shift)
        centered = replace(self, means=means, shifts=0 * self.shifts, stddevs=stddevs)
        return moments(*centered.components())


def _positive_part(mean: Tensor, stddev: Tensor) -> Tensor:
    """E max(y, 0) for a normal y."""
    z = (mean / stddev).clamp(-30, 30)
    return mean * torch.special.ndtr(z) + stddev * (-z * z / 2).exp() / math.sqrt(2 * math.pi)


def moments(log_weights: Tensor, means: Tensor, stddevs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A mixture's mean, and its variance within and between the components."""
    roots = (log_weights / 2).exp()
    # Measured from the likeliest mean, so that a large common level costs no precision. Halved, so
    # that the difference of any two floats is one.
    anchor = means.gather(-1, log_weights.argmax(-1, keepdim=True)).detach() / 2
    shift = (roots**2 * (means / 2 - anchor)).sum(-1, keepdim=True)
    between = 4 * (roots * (means / 2 - anchor - shift)).square().sum(-1)
    within = (roots * stddevs).square().sum(-1).clamp_min(_FLOAT.tiny)
    return 2 * (anchor + shift).squeeze(-1), within, between


@dataclass(frozen=True)
class OutcomeWarp:
    """y = offset + scale · g⁻¹(sign · z), from a mixture's values z to the user's y.

    g is the user's nonlinear ``transform``, or else the ``log_scale`` that a fit chose. ``sign``
    mirrors a transform that decreases, such as a negative power. A negative ``scale`` makes the
    whole decrease, and then only moments and samples may rely on it.
    """

    transform: Any
    sign: float = 1.0
    scale: Tensor | float = 1.0
    offset: float = 0.0
    log_scale: tuple[float, ...] | None = None

    def to_model(self, y: Tensor) -> Tensor:
        y = (y - self.offset) / self.scale
        if self.log_scale is not None:
            return LogScale(*self.log_scale)(y)
        return self.sign * self.transform(y.reshape(-1, 1))[0].reshape(y.shape)

    def to_user(self, z: Tensor) -> Tensor:
        if self.log_scale is not None:
            y = LogScale(*self.log_scale).inverse(z)
        else:
            y = self.transform.untransform(self.sign * z.reshape(-1, 1))[0].reshape(z.shape)
        return y * self.scale + self.offset

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz / dy."""
        if self.log_scale is not None:
            return LogScale(*self.log_scale).log_slope((y - self.offset) / self.scale) - math.log(
                self.scale
            )
        return torch.autograd.functional.jvp(self.to_model, y, torch.ones_like(y))[1].log()


def undo_outcome_transform(
    transform: OutcomeTransform | None, mixture: Mixture, X: Tensor
) -> tuple[Mixture, OutcomeWarp | None]:
    """The mixture in the user's units, or else the warp that takes its values there."""
    if transform is None:
        return mixture, None
    if transform._is_linear:
        zeros = torch.zeros_like(mixture.means[..., :1])
        offset, squared_scale = transform.untransform(zeros, zeros + 1, X=X)
        assert squared_scale is not None
        return mixture.rescale(squared_scale.sqrt(), offset), None
    low, high = transform(mixture.means.new_tensor([[1.0], [2.0]]))[0]
    sign = -1.0 if high < low else 1.0
    return mixture.rescale(low.new_tensor(sign)), OutcomeWarp(transform, sign)
