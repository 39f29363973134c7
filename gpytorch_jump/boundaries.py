"""Learnable boundaries: surfaces B(x) = 0 that split the inputs into two sides."""

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Parameter

from .data.columns import Column, TimeAxis
from .data.wording import inequality
from .local import HARD

_FINGERPRINT_ROWS = 32
# Adam moves every raw parameter at one pace. At that pace a boundary leaves the data before the two
# sides have learned to differ, or hardens before it has found its place. These factors slow it.
_WEIGHT_PACE = 0.125
_BIAS_PACE = 0.0625
_SHARPNESS_PACE = 0.25
_SOFT = 5.0


def center_and_scale(x: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the scale that give each input a unit range."""
    spread = x.amax(-2, keepdim=True) - x.amin(-2, keepdim=True)
    return x.mean(-2, keepdim=True), spread.where(spread > 0, 1.0)


@dataclass(frozen=True)
class InputFingerprint:
    """Recognises the inputs that a boundary was started on, after a change of units.

    Attributes:
        rows: Their number.
        first: The first few, centred and scaled to unit range.
    """

    rows: int
    first: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Self:
        x = x.detach().cpu().double()
        center, scale = center_and_scale(x)
        return cls(x.shape[-2], (x[..., :_FINGERPRINT_ROWS, :] - center) / scale)

    def matches(self, x: Tensor) -> bool:
        """Whether x is those inputs, each shifted and stretched as ``Normalize`` does."""
        if x.shape[-2] != self.rows or x.shape[:-2][-1:] not in ((), self.first.shape[:-2][-1:]):
            return False
        return torch.allclose(self.of(x).first, self.first, atol=1e-3)

    def check(self, normalized: Tensor) -> None:
        """Refuse training inputs that the boundary's normalisation cannot have been meant for."""
        low, high = normalized.flatten(0, -2).aminmax(dim=0)
        is_outside = (low > 1) | (high < -1)
        is_resized = (high - low > 0) & ((high - low < 0.25) | (high - low > 4))
        if is_outside.any() or (normalized.shape[-2] == self.rows and is_resized.any()):
            raise ValueError(
                "The boundary is being trained on inputs in other units than initialize_from_data "
                "was given, as happens under an input transform. Call initialize_from_data on the "
                "transformed inputs."
            )


def _to_sharpness(raw: Tensor) -> Tensor:
    return (_SHARPNESS_PACE * raw).exp()


def _from_sharpness(sharpness: Tensor) -> Tensor:
    return sharpness.log() / _SHARPNESS_PACE


class Boundary(Module):
    """Base class of boundaries. A point's share in the base side is s = (1 + tanh βB) / 2.

    A subclass implements ``forward``, which maps ``... x n x dim`` to B, ``... x n``. It receives
    the active inputs as ``(x - center) / scale``, which is x itself until `initialize_from_data`
    sets them. Keep B's slope near 1, so that 1 / β is the width of the transition. In a batched
    subclass, the parameters registered directly on the boundary lead with ``batch_shape``.

    Args:
        dim: The number of inputs that the boundary reads.
        sharpness: The start value of β, which is learned. A soft start lets a gradient reach the
            boundary from distant points: 5 by default, or near that within the constraint.
        batch_shape: The shape of a batch of independent boundaries.
        active_dims: Which ``dim`` columns of x to read; all of them by default.
        sharpness_prior: A prior on β.
        sharpness_constraint: A constraint on β; positive by default.

    Example:
        >>> class Circle(Boundary):
        ...     def forward(self, x):
        ...         return 1 - x.norm(dim=-1)
        >>> Circle(2).side(torch.tensor([[1.0, 0.0]])).item()
        0.5
    """

    center: Tensor
    scale: Tensor
    active_dims: Tensor | None
    _origin: InputFingerprint | None = None
    # Whether a model has seen the inputs that it was started on, in whatever units.
    _is_placed = False
    # The columns that the kernel and the mean which share this boundary pass to it.
    _has_mean = _is_shifted = False
    _mean_columns: Sequence[list[float]] = ()
    # The names that a model's frame gives the columns, by their positions.
    _names: Mapping[int, str] = MappingProxyType({})

    def __init__(
        self,
        dim: int,
        *,
        sharpness: float | None = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
        sharpness_prior: Prior | None = None,
        sharpness_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(dim, int) or dim < 1:
            raise ValueError(f"dim must be a positive integer, got {dim!r}.")
        if active_dims is not None and len(active_dims) != dim:
            raise ValueError(f"active_dims must name dim={dim} columns, got {active_dims}.")
        self.dim = dim
        self.batch_shape = torch.Size(batch_shape)
        columns = None if active_dims is None else torch.as_tensor(active_dims, dtype=torch.long)
        self.register_buffer("active_dims", columns)
        self.register_buffer("center", torch.zeros(*batch_shape, 1, dim))
        self.register_buffer("scale", torch.ones(*batch_shape, 1, dim))
        self.register_parameter("raw_sharpness", Parameter(torch.zeros(*batch_shape, 1)))
        # β has to grow by orders of magnitude, so it is learned on a log scale.
        constraint = sharpness_constraint or Positive(_to_sharpness, _from_sharpness)
        self.register_constraint("raw_sharpness", constraint)
        self._set_sharpness(
            _soft_start(constraint, sharpness_prior) if sharpness is None else sharpness
        )
        if sharpness_prior is not None:
            self.register_prior(
                "sharpness_prior", sharpness_prior, Boundary._get_sharpness, Boundary._set_sharpness
            )
        self._last_holder = (0, 0)

    def _get_sharpness(self) -> Tensor:
        return self.raw_sharpness_constraint.transform(self.raw_sharpness)

    def _set_sharpness(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value).to(self.raw_sharpness)
        if not (value.isfinite() & (value > 0)).all():
            raise ValueError(f"sharpness must be positive and finite, got {value.tolist()}.")
        if not self.raw_sharpness_constraint.check(value):
            raise ValueError(
                f"sharpness must satisfy {self.raw_sharpness_constraint}, got {value.tolist()}."
            )
        if value.shape == self.batch_shape:
            value = value.unsqueeze(-1)
        self.initialize(raw_sharpness=self.raw_sharpness_constraint.inverse_transform(value))

    sharpness = property(_get_sharpness, _set_sharpness, doc="β, ``batch_shape x 1``.")

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must implement forward(x), giving B(x).")

    def __call__(self, x: Tensor) -> Tensor:
        """B(x), ``... x n``, for x of shape ``... x n x d``."""
        x = self._normalize(x)
        value = super().__call__(x)
        if value.shape[-(x.dim() - 1) :] != x.shape[:-1]:
            raise ValueError(
                f"{type(self).__name__}.forward must return one value per point, of shape "
                f"{tuple(x.shape[:-1])}, got {tuple(value.shape)}. Squeeze its last dimension."
            )
        return value

    def side(self, x: Tensor) -> Tensor:
        """The soft indicator of the base side, s(x) = (1 + tanh βB(x)) / 2.

        Args:
            x: ``... x n x d`` points.

        Returns:
            ``... x n`` values: 1 where B is well above zero, and 0 where it is well below.
        """
        return torch.sigmoid(2 * self.sharpness * self(x))

    def initialize_from_data(self, train_X: Tensor, train_Y: Tensor) -> Self:
        """Centre the inputs and scale each to unit range, then start the shape from the data.

        A model may later hand it the same inputs shifted and stretched, as under ``Normalize``: the
        boundary follows them. Training on inputs that are changed in any other way is an error.

        Args:
            train_X: ``batch_shape x n x d``, or ``n x d``.
            train_Y: ``batch_shape x n``, with or without a last dimension of 1.

        Returns:
            The boundary.
        """
        x = self._select(train_X)
        y = train_Y.squeeze(-1) if train_Y.shape == (*x.shape[:-1], 1) else train_Y
        if y.shape[-1] != x.shape[-2] or not (x.isfinite().all() and y.isfinite().all()):
            raise ValueError(
                "train_X and train_Y must be finite and have one response per row, got shapes "
                f"{tuple(train_X.shape)} and {tuple(train_Y.shape)}."
            )
        with torch.no_grad():
            self._set_normalization(x)
            self._origin, self._is_placed = InputFingerprint.of(x), False
            x = self._normalize(train_X)
            self._start_from(x, y.to(x).expand(x.shape[:-1]))
        return self

    def _set_normalization(self, x: Tensor) -> None:
        center, scale = center_and_scale(x)
        self.center = torch.empty_like(self.center).copy_(center)
        self.scale = torch.empty_like(self.scale).copy_(scale)

    def _follow(self, x: Tensor) -> None:
        """Renormalise, if x is the inputs that the boundary was started on, in other units."""
        if self._origin is None or (self._is_placed and not self.training) or x.numel() == 0:
            return
        selected = self._select(x.detach())
        if self._origin.matches(selected):
            center, scale = center_and_scale(selected)
            moved = ((center - self.center).abs() + (scale - self.scale).abs()) / scale
            if moved.max() > 1e-3:
                self._set_normalization(selected)
            self._is_placed = True
        elif self.training and not self._is_placed:
            self._origin.check(self._normalize(x.detach()))

    def _start_from(self, x: Tensor, y: Tensor) -> None:
        """Set the shape's parameters from normalised data. A general shape has no such rule."""

    def _select(self, x: Tensor) -> Tensor:
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if self.active_dims is not None:
            x = x.index_select(-1, self.active_dims)
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"The boundary reads {self.dim} inputs, but x has {x.shape[-1]} columns. "
                "Change dim, or choose columns with active_dims."
            )
        return x

    def _normalize(self, x: Tensor) -> Tensor:
        return (self._select(x) - self.center) / self.scale

    def __getitem__(self, index: Any) -> Self:
        """A copy of part of the batch."""
        return self._map_batch(lambda tensor: tensor[index]) if self.batch_shape else self

    def expand_batch(self, batch_shape: Sequence[int]) -> Self:
        """A copy, repeated to a larger batch shape."""
        rank = len(self.batch_shape)
        return self._map_batch(lambda tensor: tensor.expand((*batch_shape, *tensor.shape[rank:])))

    def _map_batch(self, change: Callable[[Tensor], Tensor]) -> Self:
        result = copy.deepcopy(self)
        for name, tensor in (*self.named_parameters(recurse=False), *self._buffers.items()):
            if name != "active_dims" and tensor is not None:
                getattr(result, name).data = change(tensor.detach()).clone()
        result.batch_shape = result.raw_sharpness.shape[:-1]
        return result


def _soft_start(constraint: Interval, prior: Prior | None) -> Tensor | float:
    """A sharpness that the constraint and the prior's support both allow."""
    if constraint.initial_value is not None:
        return constraint.transform(constraint.initial_value)
    low, high = constraint.lower_bound.max().item(), constraint.upper_bound.min().item()
    support = getattr(prior, "support", None)
    low = max(low, float(getattr(support, "lower_bound", 0.0)), 0.0)
    high = min(high, float(getattr(support, "upper_bound", math.inf)))
    if low < _SOFT < high:
        return _SOFT
    return min(2 * low, (low + high) / 2) if low >= _SOFT else (low + high) / 2


class PolynomialBoundary(Boundary):
    """B(x) = bias + weight · φ(x) / max(1, ‖weight‖), with φ the monomials up to ``degree``.

    The weight starts at zero, so that the first gradients choose the direction. Until it has moved,
    ``center`` and ``scale`` follow the training inputs, and the boundary is born in their middle.

    Args:
        dim: The number of inputs that the boundary reads.
        degree: The highest total degree.
        options: Those of `Boundary`.

    Example:
        >>> X = torch.linspace(-1, 1, 21).unsqueeze(-1)
        >>> boundary = PolynomialBoundary(1).initialize_from_data(X, (X.abs() < 0.45).float())
        >>> (boundary(torch.tensor([[-0.9], [0.0], [0.9]])) > 0).tolist()
        [False, True, False]
    """

    def __init__(self, dim: int, degree: int = 2, **options: Any) -> None:
        super().__init__(dim, **options)
        if not isinstance(degree, int) or degree < 1:
            raise ValueError(f"degree must be a positive integer, got {degree!r}.")
        self.degree = degree
        weight = torch.zeros(*self.batch_shape, math.comb(dim + degree, degree) - 1)
        self.register_parameter("raw_weight", Parameter(weight))
        # Not zero: with two equal sides and s = 1/2 everywhere, every gradient would vanish.
        self.register_parameter("raw_bias", Parameter(torch.full((*self.batch_shape, 1), 0.01)))

    @property
    def weight(self) -> Tensor:
        """``batch_shape x terms``: the linear terms first, then each higher degree."""
        return _WEIGHT_PACE * self.raw_weight

    @weight.setter
    def weight(self, value: Tensor | Sequence[float]) -> None:
        self.initialize(raw_weight=torch.as_tensor(value, dtype=self.center.dtype) / _WEIGHT_PACE)

    @property
    def bias(self) -> Tensor:
        """``batch_shape x 1``."""
        return _BIAS_PACE * self.raw_bias

    @bias.setter
    def bias(self, value: Tensor | float) -> None:
        self.initialize(raw_bias=torch.as_tensor(value, dtype=self.center.dtype) / _BIAS_PACE)

    def __call__(self, x: Tensor) -> Tensor:
        if self.training and torch.is_grad_enabled() and x.numel() and not self.raw_weight.any():
            points = self._select(x.detach())
            own_batch = points.shape[:-2] == self.batch_shape
            self._set_normalization(points if own_batch else points.reshape(-1, self.dim))
        return super().__call__(x)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        direction = weight / weight.square().sum(-1, keepdim=True).clamp_min(1).sqrt()
        return (self._monomials(x) * direction.unsqueeze(-2)).sum(-1) + self.bias

    def _monomials(self, x: Tensor) -> Tensor:
        terms = [x]
        for power in range(2, self.degree + 1):
            factors = list(itertools.combinations_with_replacement(range(self.dim), power))
            terms.append(x[..., torch.tensor(factors, device=x.device)].prod(-1))
        return torch.cat(terms, -1)

    def _start_from(self, x: Tensor, y: Tensor) -> None:
        features = self._monomials(x).double()
        y = y.double() - y.double().mean(-1, keepdim=True)
        centered = features - features.mean(-2, keepdim=True)
        # With more terms than rows, the same ridge regression needs only an n x n system.
        is_wide, targets = centered.shape[-1] > centered.shape[-2], y.unsqueeze(-1)
        gram = centered @ centered.mT if is_wide else centered.mT @ centered
        gram = gram + 1e-8 * torch.eye(gram.shape[-1]).to(gram)
        slope = torch.linalg.solve(gram, targets if is_wide else centered.mT @ targets)
        slope = centered.mT @ slope if is_wide else slope
        length = slope.squeeze(-1).norm(dim=-1, keepdim=True)
        direction = torch.where(length > 0, slope.squeeze(-1) / length, features.shape[-1] ** -0.5)
        # Just past the kink at length 1, where rounding would choose the gradient.
        self.weight = 1.001 * direction
        self.bias = -_best_cut((features * direction.unsqueeze(-2)).sum(-1), y)


class LinearBoundary(PolynomialBoundary):
    """B(x) = bias + weight · x / max(1, ‖weight‖): a `PolynomialBoundary` of degree 1.

    Args:
        dim: The number of inputs that the boundary reads.
        options: Those of `Boundary`.

    Example:
        >>> X = torch.tensor([[0.0], [1.0], [2.0], [3.0]])
        >>> boundary = LinearBoundary(1).initialize_from_data(X, torch.tensor([0, 0, 0, 5]))
        >>> (boundary(X) > 0).tolist()
        [False, False, False, True]
    """

    def __init__(self, dim: int, **options: Any) -> None:
        super().__init__(dim, degree=1, **options)

    @torch.no_grad()
    def extra_repr(self) -> str:
        """Where B > 0, in the units of the inputs, with the most telling of them first."""
        if self.batch_shape or not self.weight.any():
            return ""
        direction = self.weight / self.weight.norm().clamp_min(1)
        order = [i for i in direction.abs().argsort(descending=True).tolist() if direction[i]]
        columns = range(self.dim) if self.active_dims is None else self.active_dims.tolist()
        names = [self._names.get(columns[i], f"x{columns[i]}") for i in order]
        weights = (direction / self.scale[0]).double()
        limit = float(weights @ self.center[0].double() - self.bias)
        return f"base side: {inequality(names, weights[order].tolist(), limit, 4)}"


class Threshold(Boundary):
    """A known cutoff in one input: B(x) = x[column] − at. It is hard, and nothing in it is learned.

    The base side is the upper one, and a point at the cutoff is on it.

    Args:
        at: The cutoff, in the units of the inputs; for a column of times, a date or a duration.
        column: The input's position; or, for a model of a frame, its name.

    Example:
        >>> Threshold(65, column=1).side(torch.tensor([[0.0, 64.0], [0.0, 65.0]])).tolist()
        [0.0, 1.0]
    """

    at: Tensor
    column: Hashable
    time_axis: TimeAxis | None
    _is_resolved: bool
    # A point this far below the cutoff counts as on it, which covers a model's rounding.
    _margin = 0.0

    def __init__(self, at: Any, column: Hashable = 0) -> None:
        is_position = isinstance(column, Integral)
        super().__init__(1, sharpness=HARD, active_dims=[column if is_position else 0])  # type: ignore[list-item]
        at = at.item() if isinstance(at, Tensor) and at.numel() == 1 else at
        self.time_axis = None
        if isinstance(at, str) or Column("at", np.array([at])).is_time:
            seconds, self.time_axis = Column("at", np.array([at])).seconds()
            at = seconds[0]
        if isinstance(at, bool) or not isinstance(at, Real):
            raise TypeError(f"at must be a number, a date or a duration, got {at!r}.")
        if not math.isfinite(at):
            raise ValueError(f"at must be finite, got {at}.")
        self.column, self._is_resolved = column, is_position
        self.register_buffer("at", torch.tensor(float(at), dtype=torch.float64))
        self.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        if not self._is_resolved:
            raise ValueError(
                f"The column {self.column!r} is a name, which only a JumpGP of a frame can look "
                "up. Give its position."
            )
        value = x[..., 0] - self.at + self._margin
        return value.where(value != 0, 1e-20)

    def initialize_from_data(self, train_X: Tensor, train_Y: Tensor) -> Self:
        """There is nothing to start."""
        return self

    @property
    def position(self) -> int:
        """That of its column among the inputs."""
        assert self.active_dims is not None
        return int(self.active_dims[0])

    def on(self, X: Tensor, position: int) -> Self:
        """A copy for these training inputs, among which its column has this position."""
        bound, x, at = copy.deepcopy(self), X[..., position].double(), self.at.item()
        bound.active_dims, bound._is_resolved = torch.tensor([position]), True
        rounded = self.at.float().item()
        is_single = X.dtype == torch.float32 or (rounded != at and torch.equal(x, x.float()))
        margin = (5e-7 if is_single else 1e-13) * max(abs(at), x.abs().max().item())
        below = x[(x < at) & ((x != rounded) | (not is_single))]
        gap = at - below.max().item() if below.numel() else math.inf
        bound._margin = min(margin, 0.9 * gap)
        return bound


def is_fixed(boundary: Boundary) -> bool:
    """Whether no parameter of its shape is left to learn."""
    free = (name for name, parameter in boundary.named_parameters() if parameter.requires_grad)
    return all(name == "raw_sharpness" for name in free)


def _best_cut(position: Tensor, centered_y: Tensor) -> Tensor:
    """The threshold on ``position`` at which two constant means have the highest likelihood."""
    n = position.shape[-1]
    if n == 1:
        return position - 1
    position, order = position.sort(dim=-1, stable=True)
    below = torch.arange(1, n).to(position)
    explained = centered_y.gather(-1, order).cumsum(-1)[..., :-1].square() / (below * (n - below))
    best = explained.where(position.diff() > 1e-9, -1.0).argmax(-1, keepdim=True)
    return (position.gather(-1, best) + position.gather(-1, best + 1)) / 2
