"""Posteriors that are made of other posteriors, and whose samples keep each one's mixture."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeGuard, cast

import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..data.batches import Layout
from ..data.responses import Bounds
from ..gp.algebra import standardize
from .bounded import BoundedPosterior, BoundedPrediction
from .failing import FailingPosterior, Failure
from .mixture import Mixture, OutcomeWarp
from .posterior import JumpPosterior, check_base_samples
from .prediction import Prediction

# Draws from a posterior, given this one's base samples, or None for random ones.
Draw = Callable[[Posterior, Tensor | None], Tensor]
# The low digits of a side's normal pick a scale of the noise, which each outcome does by itself.
_OWN_DIGITS = 3e-3


class ComposedPosterior(GPyTorchPosterior):
    """``distribution`` is the Gaussian with its means and covariances.

    Base samples are ``batch x q x width``, so that appending points changes nothing before them.
    """

    def __init__(self, like: Posterior, shape: Sequence[int], base_shape: Sequence[int]) -> None:
        # GPyTorchPosterior.__init__ would need the distribution, which is built on first use.
        self._dtype, self._device = like.dtype, like.device
        self._shape, self._base_shape = torch.Size(shape), torch.Size(base_shape)
        self._is_mt = shape[-1] > 1

    @abstractmethod
    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor: ...

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape[:-2]

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, len(self.batch_shape) - len(self._base_shape)

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._base_shape

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._shape])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._draws(lambda part, _: part.rsample(sample_shape), None)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        check_base_samples(self, sample_shape, base_samples)

        def draw(part: Posterior, base: Tensor | None) -> Tensor:
            assert base is not None
            base = base.reshape(torch.Size(sample_shape) + part.base_sample_shape)
            return part.rsample_from_base_samples(sample_shape, base)

        return self._draws(draw, base_samples)

    def _gaussian(self, covariance: Tensor) -> MultivariateNormal:
        """The covariance has all the points of one outcome, then of the next."""
        matrix = DenseLinearOperator(covariance)
        if self._is_mt:
            return MultitaskMultivariateNormal(self.mean, matrix, interleaved=False)
        return MultivariateNormal(self.mean[..., 0], matrix)


class _Joined(ComposedPosterior):
    """Independent posteriors, each of which fills its own part of every result."""

    _parts: Sequence[Posterior]

    @abstractmethod
    def _join(self, values: list[Tensor]) -> Tensor: ...

    @property
    def mean(self) -> Tensor:
        return self._each(lambda part: part.mean)

    @property
    def variance(self) -> Tensor:
        return self._each(lambda part: part.variance)

    def quantile(self, value: Tensor) -> Tensor:
        return self._each(lambda part: part.quantile(value))

    def density(self, value: Tensor) -> Tensor:
        return self._each(lambda part: part.density(value))

    def _each(self, read: Callable[[Any], Tensor]) -> Tensor:
        return self._join([read(part) for part in self._parts])


class Outcomes(_Joined):
    """Posteriors of one outcome each, side by side. Each has base samples of its own.

    Args:
        leaders: For each, the outcome whose latent normals pick its sides too; by default its own.
        correlation: Of the normals that give their values within a side.
    """

    def __init__(
        self,
        parts: Sequence[Posterior],
        leaders: Sequence[int] = (),
        correlation: Tensor | None = None,
    ) -> None:
        self._parts, self._widths = parts, [_width(part) for part in parts]
        is_independent = correlation is None and list(leaders) == list(range(len(parts)))
        self._leaders, self._correlation = () if is_independent else leaders, correlation
        rows = parts[0]._extended_shape()[:-1]
        super().__init__(parts[0], (*rows, len(parts)), (*rows, sum(self._widths)))

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        each = [
            MultivariateNormal(mean, DenseLinearOperator(covariance_of(part).to(mean)))
            for mean, part in zip(self.mean.unbind(-1), self._parts, strict=True)
        ]
        if not self._leaders:
            return (
                MultitaskMultivariateNormal.from_independent_mvns(each) if self._is_mt else each[0]
            )
        # With L Lᵀ an outcome's covariance between or within the sides, two have ρ L L′ᵀ.
        roots = torch.stack([_roots(part) for part in self._parts]).to(self._dtype)
        leaders, identity = torch.tensor(self._leaders), torch.eye(len(each))
        values = identity if self._correlation is None else self._correlation
        ties = (torch.stack([leaders[:, None] == leaders, values]) * (1 - identity)).to(roots)
        blocks = torch.einsum("kij,ik...ac,jk...bc->...iajb", ties, roots, roots)
        own = torch.stack([part.covariance_matrix for part in each])
        blocks = blocks + torch.einsum("ij,i...ab->...iajb", identity.to(own), own)
        return self._gaussian(blocks.flatten(-2).flatten(-3, -2))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        if not self._leaders:
            return super().rsample(sample_shape)
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base = torch.randn(shape + self._base_shape, dtype=torch.float64, device=self._device)
        return self._draws(lambda part, own: _exact_draws(part, shape, own), base)

    def _join(self, values: list[Tensor]) -> Tensor:
        return torch.cat(values, -1)

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        if base is None:
            return self._each(lambda part: draw(part, None))
        # Samplers share base samples among the batches by a stride of zero. That is worth keeping.
        shared = tuple(slice(None if stride else 1) for stride in base.stride())
        bases = list(base[shared].split(self._widths, -1))
        for outcome, leader in enumerate(self._leaders):
            if outcome != leader:
                side = bases[leader][..., :1] + _OWN_DIGITS * bases[outcome][..., :1]
                side = side / math.hypot(1, _OWN_DIGITS)
                bases[outcome] = torch.cat([side, bases[outcome][..., 1:]], -1)
        if self._correlation is not None:
            values = torch.stack([own[..., 1] for own in bases], -1)
            values = values @ torch.linalg.cholesky(self._correlation).T.to(values)
            bases = [torch.stack([own[..., 0], values[..., j]], -1) for j, own in enumerate(bases)]
        whole = (own.contiguous().expand(*base.shape[:-1], -1) for own in bases)
        return self._join(list(map(draw, self._parts, whole)))


def _exact_draws(part: Any, shape: torch.Size, base: Any) -> Tensor:
    """With no soft passage from side to side."""
    if isinstance(part, TransformedPosterior):
        return part._sample_transform(_exact_draws(part._posterior, shape, base))
    if isinstance(part, JumpPosterior):
        return part._sample(shape, base.flatten(-2), 0.0)
    return part.rsample(shape)


def _roots(part: Any) -> Tensor:
    """`JumpPosterior.roots`, in the user's units. Another model is tied to none of ours."""
    if isinstance(part, TransformedPosterior):
        inner: Any = part._posterior
        return _roots(inner) * (part.variance / inner.variance).sqrt()
    return (
        part.roots()
        if isinstance(part, JumpPosterior)
        else 0 * torch.stack([covariance_of(part)] * 2)
    )


class DataSets(_Joined):
    """A posterior for each data set of a batch."""

    def __init__(self, parts: Sequence[Posterior], batch_shape: torch.Size) -> None:
        self._parts, self._layout = parts, Layout(batch_shape, 1)
        *batch, q, m = parts[0]._extended_shape()
        rows = (*batch, *batch_shape, q)
        super().__init__(parts[0], (*rows, m), (*rows, max(map(_width, parts))))

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        return self._gaussian(self._each(covariance_of))

    def _join(self, values: list[Tensor]) -> Tensor:
        return self._layout.join(values)

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        if base is None:
            return self._each(lambda part: draw(part, None))
        pairs = zip(self._parts, self._layout.split_inputs(base, "base_samples"), strict=True)
        return self._join([draw(part, own[..., : _width(part)]) for part, own in pairs])


class FailingRuns(ComposedPosterior):
    """Outcomes that fail together, and then read ``values``. ``failed`` samples 0 or 1."""

    def __init__(self, given_success: Outcomes, failed: Posterior, values: Tensor) -> None:
        self._given, self._failed = given_success, failed
        self._values = values.to(given_success.dtype)
        self._widths, shape = [_width(given_success), _width(failed)], given_success._shape
        super().__init__(given_success, shape, (*shape[:-1], sum(self._widths)))

    @property
    def mean(self) -> Tensor:
        return torch.lerp(self._given.mean, self._values, self._chance)

    @property
    def variance(self) -> Tensor:
        gap, chance = self._given.mean - self._values, self._chance
        return (1 - chance) * (self._given.variance + chance * gap**2)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        m, success = self._shape[-1], 1 - self._chance
        failures = covariance_of(self._failed)
        both = (success * success.mT + failures).tile(m, m)
        gap = (self._given.mean - self._values).mT.flatten(-2).unsqueeze(-1)
        return self._gaussian(
            both * covariance_of(self._given) + gap * failures.tile(m, m) * gap.mT
        )

    @cached_property
    def _chance(self) -> Tensor:
        return self._failed.mean  # type: ignore[attr-defined]

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        bases = (None, None) if base is None else base.split(self._widths, -1)
        given, failed = map(draw, (self._given, self._failed), bases)
        return torch.lerp(given, self._values, failed)


class TaskOutcomes(ComposedPosterior):
    """A posterior of q · T points as T outcomes at q. ``order`` is ``q x T`` places among them."""

    def __init__(self, whole: Any, order: Tensor) -> None:
        (q, count), batch = order.shape, whole._extended_shape()[:-2]
        self._whole, self._order = whole, order
        super().__init__(whole, (*batch, q, count), (*batch, q, count * _width(whole)))

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        order = self._order.T.flatten()
        return self._gaussian(covariance_of(self._whole)[..., order[:, None], order])

    @property
    def mean(self) -> Tensor:
        return self._columns(self._whole.mean)

    @property
    def variance(self) -> Tensor:
        return self._columns(self._whole.variance)

    def quantile(self, value: Tensor) -> Tensor:
        return self._columns(self._whole.quantile(value))

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        return self._columns(draw(self._whole, base))

    def _columns(self, values: Tensor) -> Tensor:
        return values[..., self._order, 0]


class LinearCombination(ComposedPosterior):
    """A linear function of a posterior's points or outcomes, applied to its samples."""

    def __init__(self, whole: Any, transform: Any, X: Tensor) -> None:
        self._whole, self._transform, self._X = whole, transform, X
        shape = self._evaluate(whole.mean).shape
        super().__init__(whole, shape, whole.base_sample_shape)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        whole = self._whole if hasattr(self._whole, "distribution") else Outcomes([self._whole])
        return self._transform(whole, X=self._X).distribution

    @property
    def mean(self) -> Tensor:
        return self._evaluate(self._whole.mean)

    def quantile(self, value: Tensor) -> Tensor:
        if not is_affine(self._transform):
            return super().quantile(value)
        weight: Any = self._transform.weights
        return self._evaluate(self._whole.quantile(value if weight > 0 else 1 - value))

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        return self._evaluate(draw(self._whole, base))

    def _evaluate(self, Y: Tensor) -> Tensor:
        values = self._transform.evaluate(Y.contiguous(), X=self._X)
        return values.unsqueeze(-1) if values.dim() < Y.dim() else values


def transformed(posterior: Any, transform: PosteriorTransform | None, X: Tensor) -> Posterior:
    """BoTorch's linear transforms would keep only two moments. Here they act on the samples."""
    if transform is None:
        return posterior
    method = getattr(type(transform), "forward", None)
    if method is ScalarizedPosteriorTransform.forward:
        m, weights = posterior._extended_shape()[-1], transform.get_buffer("weights")
        if len(weights) != m:
            raise ValueError(f"posterior_transform has {len(weights)} weights for {m} outcomes.")
        transform = ScalarizedPosteriorTransform(
            weights.to(posterior.dtype), vars(transform)["offset"]
        )
    elif method is not ExpectationPosteriorTransform.forward:
        return transform(posterior, X=X)
    return LinearCombination(posterior, transform, X)


def covariance_of(posterior: Any) -> Tensor:
    if not isinstance(posterior, TransformedPosterior):
        return posterior.distribution.covariance_matrix
    # An increasing transform keeps the ranks, and so roughly the correlations.
    correlation = standardize(covariance_of(posterior._posterior), 0.0)[1]
    stddev = posterior.variance.sqrt()
    return stddev * correlation * stddev.mT


def _width(posterior: Posterior) -> int:
    """How many base samples it takes at each point."""
    return posterior.base_sample_shape.numel() // max(posterior._extended_shape()[:-1].numel(), 1)


def is_affine(transform: PosteriorTransform | None) -> TypeGuard[ScalarizedPosteriorTransform]:
    """Whether it only stretches and shifts one outcome. BoTorch's own way drops the mixture."""
    return (
        isinstance(transform, ScalarizedPosteriorTransform)
        and type(transform).forward is ScalarizedPosteriorTransform.forward
        and cast(Tensor, transform.weights).numel() == 1
    )


def as_posterior(
    mixture: Mixture,
    joint: Callable[[], Mixture] | None,
    dtype: torch.dtype,
    warp: OutcomeWarp | None,
    failure: Failure | None = None,
    is_observed: bool = False,
    affine: ScalarizedPosteriorTransform | None = None,
    bounds: tuple[Bounds, list[float]] | None = None,
) -> Posterior:
    """The posterior of a mixture, with its failures and its transforms.

    ``failure`` has its value in the user's units, and ``affine`` applies to those. ``bounds``
    come with their `soft_margins`, and without ``affine``.
    """
    if failure is not None and warp is not None:
        failure = failure.converted(warp.to_model)
    if affine is not None:
        weight, offset = cast(Tensor, affine.weights).to(mixture.means)[0], affine.offset
        if warp is None:
            mixture = mixture.rescale(weight, offset)
            failure = failure and failure.converted(lambda value: value * weight + offset)
        else:
            warp = replace(warp, scale=weight, offset=offset)
    # A logarithm's large offset would cost single precision its digits.
    posterior = JumpPosterior(mixture, joint, torch.float64 if warp and warp.log_scale else dtype)
    posterior._is_observed = is_observed
    if failure is not None:
        posterior, mixture = FailingPosterior(posterior, failure), failure.added_to(mixture)
    if bounds is not None:
        marginals = BoundedPrediction(bounds[0], mixture, dtype, warp)
        return BoundedPosterior(posterior, marginals, bounds[1])
    if warp is None:
        return posterior
    prediction = Prediction(mixture, dtype, warp)
    return TransformedPosterior(
        posterior,
        sample_transform=lambda samples: warp.to_user(samples).to(dtype),
        mean_transform=lambda *_: prediction.mean.unsqueeze(-1),
        variance_transform=lambda *_: prediction.variance.unsqueeze(-1),
    )
