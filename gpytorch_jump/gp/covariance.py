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
from ..data.points import Array

RBF = math.inf
# For each order ν, the lengthscale that fits data much as an RBF's lengthscale of 1 does.
STRETCH = {0.5: 4.0, 1.5: 2.0, 2.5: 1.5, RBF: 1.0}
# The kinds of input: numeric, with at most two values, and an indicator of a category's level.
NUMERIC, BINARY, LEVEL = 0, 1, 2

_DEGREES = np.arange(1.0, 7.0)
# The prior deviations of the Chebyshev coefficients, which fall as 1 / degree, and of the two
# extrapolation terms.
_SIZES = np.r_[np.sqrt(2 / (_DEGREES**-2).sum()) / _DEGREES, 1, 1]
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
        categories: For each categorical column, where its indicators are.
    """

    kind: Array
    variance: Array
    categories: tuple[list[int], ...] = ()

    @classmethod
    def of(cls, X: Array, categories: tuple[list[int], ...] = ()) -> Self:
        """From the ``n x d`` training inputs."""
        # NumPy reduces the columns of a long, narrow array far faster in Fortran order.
        by_column = np.asfortranarray(X)
        is_at_an_end = np.minimum(by_column - by_column.min(0), by_column.max(0) - by_column) < 1e-9
        kind = np.where(is_at_an_end.all(0), BINARY, NUMERIC)
        kind[[column for columns in categories for column in columns]] = LEVEL
        return cls(kind, np.where(kind == NUMERIC, 1.0, X.var(0)), categories)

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
        return np.r_[np.arange(len(self.kind)), curved, self.binary]

    def basis(self, X: Any, xp: Any = np) -> Any:
        """φ at ``... x d`` points, ``... x len(owner)``.

        Every input has a linear term. A numeric one adds Chebyshev polynomials, and two terms that
        are zero within the data's range, as no row says what happens past it. A binary one adds a
        term that is zero at its two values, likewise.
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
            terms = xp.stack([*polynomials[1:], past * past, past * abs(past)], -1) * like(_SIZES)
            parts.append(terms.reshape((*X.shape[:-1], terms.shape[-2] * terms.shape[-1])))
        if len(self.binary):
            values = X[..., self.binary]
            parts.append(xp.tanh(4 * values * (1 - values)))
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
