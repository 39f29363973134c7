"""The default covariance of one side, in NumPy for fitting and in torch for predicting.

    k(x, x′) = a² [ c(x, x′) + Σ_j w_j² φ_j(x) · φ_j(x′) ] / V

c, for the interactions, is a Matérn correlation of the warped inputs, and φ_j is input j's basis of
main effects. V is the bracket's variance over the training inputs, so that a² is that of the whole
(Duvenaud, Nickisch and Rasmussen 2011 have the additive form). The data spans [0, 1] in each input.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.special import exprel
from torch import Tensor

from .. import priors
from ..budgets import LARGE_SAMPLE
from ..data.points import Array, snap, to_numpy
from ..data.scaling import Units

RBF = math.inf
# For each order ν, the lengthscale that fits data much as an RBF's lengthscale of 1 does.
STRETCH = {0.5: 4.0, 1.5: 2.0, 2.5: 1.5, RBF: 1.0}
# The kinds of input: numeric, with at most two values, and an indicator of a category's level.
NUMERIC, BINARY, LEVEL = 0, 1, 2

_DEGREES = np.arange(1.0, 7.0)
# Inputs that are this near are the same group's.
SAME_GROUP = 1e-5

# Polynomials go on this far past the data, in half ranges, and then level off.
_MARGIN = 0.3


def correlation(squared: Any, nu: float, xp: Any = np) -> Any:
    """The Matérn correlation at these squared distances, in NumPy or torch."""
    if nu == RBF:
        # Far smaller values would be subnormal, and slow every product that they enter.
        return xp.exp(-0.5 * squared.clip(None, 200.0))
    r = xp.sqrt(2 * nu * squared + 1e-30).clip(None, 100.0)
    return xp.exp(-r) * (1.0 if nu == 0.5 else 1 + r if nu == 1.5 else 1 + r + r * r / 3)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``... x n x m``, for points near the origin. Unlike ``cdist``, it is smooth at zero."""
    return (
        a.square().sum(-1, keepdim=True) - 2 * a @ b.mT + b.square().sum(-1).unsqueeze(-2)
    ).relu()


def warp_inputs(X: Any, warp: Any, xp: Any = np) -> Any:
    """log(1 + (e^κ − 1) x) / κ on [0, 1], and its tangents beyond. κ = 0 is the identity."""
    warp = warp + 1e-9 * (abs(warp) < 1e-10)
    inside, rate = X.clip(0, 1), xp.expm1(warp)
    return (xp.log1p(rate * inside) + rate * (X - inside) / (1 + rate * inside)) / warp


def warp_slopes(X: Array, warp: Array) -> Array:
    """The derivative of `warp_inputs` in x."""
    return exprel(warp) / (1 + np.expm1(warp) * X.clip(0, 1))


class Hyperparameters(NamedTuple):
    """The kernel's hyperparameters, as arrays or tensors. The first three are ``d`` long.

    Attributes:
        main_effect: w, a main effect's standard deviation over the interactions'.
        input_warp: κ, for `warp_inputs`.
        signal: a².
        trend: τ, a linear trend's standard deviation over that of the rest of its main effect.
    """

    lengthscale: Any
    main_effect: Any
    input_warp: Any
    signal: Any
    trend: Any


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the covariance knows of each of the d inputs.

    Attributes:
        kind: `NUMERIC`, `BINARY` or `LEVEL`.
        variance: The variance over the training inputs of a main effect with w = 1, ``d``.
        levels: How many values a numeric input has, if that limits its polynomials; else 0.
        period: That of its season, or 0.
        groups: For each numeric input that names groups, its values.
        categories: For each categorical column, where its indicators are.
        design_levels: The most values that any of several numeric inputs takes before any
            rotation, if that is 3 or 4; else 0.
    """

    kind: Array
    variance: Array
    levels: Array
    period: Array
    groups: dict[int, Array]
    categories: tuple[list[int], ...] = ()
    design_levels: int = 0

    @classmethod
    def of(cls, X: Array, units: Units, categories: tuple[list[int], ...] = ()) -> Self:
        """From the ``n x d`` training inputs, in these units."""
        # Down a long, narrow array, NumPy reduces far faster in this order.
        by_column = np.asfortranarray(X)
        is_at_an_end = np.minimum(by_column - by_column.min(0), by_column.max(0) - by_column) < 1e-9
        kind = np.where(is_at_an_end.all(0), BINARY, NUMERIC)
        kind[[column for columns in categories for column in columns]] = LEVEL
        sample = X[:: -(-len(X) // LARGE_SAMPLE)]
        levels, planned = (
            1 + (np.diff(np.sort(each, 0), axis=0) > SAME_GROUP).sum(0)
            for each in (sample, to_numpy(units.unrotated(torch.from_numpy(sample))))
        )
        most = int(planned[kind == NUMERIC].max()) if np.sum(kind == NUMERIC) > 1 else 0
        levels *= levels <= len(_DEGREES)
        period, is_group = (to_numpy(each) * (kind == NUMERIC) for each in units.forms)
        groups = {j: np.unique(snap(X[:, j])) for j in np.flatnonzero(is_group).tolist()}
        variance = np.where(kind == NUMERIC, 1.0, X.var(0))
        return cls(kind, variance, levels, period, groups, categories, most * (most in (3, 4)))

    @cached_property
    def _sizes(self) -> Array:
        """The deviations of each numeric input's polynomials and of its two terms past the data."""
        levels = self.levels[self.numeric, None]
        # Only a designed experiment is taken to be smooth between levels. A sweep need not be.
        is_aliased = levels.all() & (levels.clip(3) <= _DEGREES)
        sizes = np.where(is_aliased, priors.ALIASED_DEGREE * (3 / _DEGREES) ** 2, 1) / _DEGREES
        sizes *= np.sqrt(2 / (sizes**2).sum(1, keepdims=True))
        sizes[np.isin(self.numeric, self.special)] *= priors.BESIDE_A_SEASON
        return np.c_[sizes, np.ones((len(sizes), 2))]

    @cached_property
    def special(self) -> list[int]:
        """The inputs that have a season, and then those that name groups."""
        return [*np.flatnonzero(self.period).tolist(), *self.groups]

    @property
    def count(self) -> float:
        """D, the effective number of inputs. Indicators count by their variance."""
        return max(float(np.where(self.kind == NUMERIC, 1, 1.5 * self.variance).sum()), 1.0)

    @property
    def active_share(self) -> float:
        """The share of the numeric inputs that are active, under effect sparsity."""
        return priors.ACTIVE_INPUTS / max(len(self.numeric), priors.ACTIVE_INPUTS)

    @cached_property
    def numeric(self) -> Array:
        return np.flatnonzero(self.kind == NUMERIC)

    @cached_property
    def is_numeric(self) -> Array:
        """1 for each numeric input and 0 for the others, ``d``."""
        return 1.0 * (self.kind == NUMERIC)

    @cached_property
    def binary(self) -> Array:
        return np.flatnonzero(self.kind == BINARY)

    @cached_property
    def owner(self) -> Array:
        """The input that each of `basis`'s columns belongs to. The first d are the linear ones."""
        curved = np.repeat(self.numeric, len(_DEGREES) + 2)
        seasons = np.repeat(np.flatnonzero(self.period), 2 * len(_DEGREES))
        groups = [j for j, values in self.groups.items() for _ in range(len(values) + 1)]
        return np.r_[np.arange(len(self.kind)), curved, self.binary, seasons, groups].astype(int)

    def basis(self, X: Any, xp: Any = np) -> Any:
        """φ at ``... x d`` points, ``... x len(owner)``.

        Every input has a linear term. A numeric one adds Chebyshev polynomials, and two terms that
        are zero within the data's range, as no row says what happens past it. A binary one adds a
        term that is zero at its two values, likewise. A season adds six harmonics. Groups add an
        indicator for each, and one for any other value.
        """
        like = np.asarray if xp is np else X.new_tensor
        parts = [(X - like(self.is_numeric / 2)) * like(12 ** (self.is_numeric / 2))]
        if len(self.numeric):
            centered = 2 * X[..., self.numeric] - 1
            inside = centered.clip(-1, 1)
            t = (inside + _MARGIN * xp.tanh((centered - inside) / _MARGIN)) / (1.05 + _MARGIN)
            polynomials, twice, past = [1, t], 2 * t, xp.tanh(2 * (centered - inside))
            for _ in _DEGREES[1:]:
                polynomials.append(twice * polynomials[-1] - polynomials[-2])
            terms = xp.stack([*polynomials[1:], past * past, past * abs(past)], -1) * like(
                self._sizes
            )
            parts.append(terms.reshape((*X.shape[:-1], terms.shape[-2] * terms.shape[-1])))
        if len(self.binary):
            values = X[..., self.binary]
            parts.append(xp.tanh(4 * values * (1 - values)))
        for j in np.flatnonzero(self.period).tolist():
            phases = X[..., j, None] * like(2 * math.pi * _DEGREES / self.period[j])
            sizes = like(_DEGREES**-1 / math.sqrt((_DEGREES**-2).sum()))
            parts += [xp.cos(phases) * sizes, xp.sin(phases) * sizes]
        for j, values in self.groups.items():
            members = 0 * X[..., j, None] + (abs(X[..., j, None] - like(values)) < SAME_GROUP)
            parts += [members, (1 - members.sum(-1)).clip(0)[..., None]]
        return xp.concatenate(parts, -1)

    def weights(self, values: Hyperparameters, xp: Any = np) -> tuple[Any, Any]:
        """The variances of the interactions, ``... x 1``, and of `basis`'s coefficients."""
        like = np.asarray if xp is np else values.main_effect.new_tensor
        squares, is_numeric = values.main_effect**2, like(self.is_numeric)
        linear = squares * (1 + is_numeric * (values.trend**2 - 1))
        total = 1 + (linear * like(self.variance) + squares * is_numeric).sum(-1)[..., None]
        curved = squares[..., self.owner[len(self.kind) :]]
        return values.signal / total, values.signal / total * xp.concatenate([linear, curved], -1)


def distances_among(Z: Tensor) -> Tensor:
    """Squared distances among the q points, ``b x q x q``, with an exactly zero diagonal."""
    Z, apart = Z - Z[:, :1].detach(), 1 - torch.eye(Z.shape[1]).to(Z)
    return squared_distances(Z, Z) * apart
