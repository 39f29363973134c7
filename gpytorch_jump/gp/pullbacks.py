"""A GP's moments at ``b x q x d`` points in NumPy, each with its pullback.

A pullback takes a scalar's gradients in a function's results, and gives that in its inputs.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..data.points import Array
from .calibration import KEPT_BY_FLAT, Calibration, SidePosterior
from .classifier import OFFSET, ProbitGP
from .covariance import RBF, Inputs, correlation
from .fast_prior import FastPrior

Pullback = Callable[..., Array]

# Of central differences, as a share of the distance over which a formula bends.
STEP = 1e-6


def pointwise(
    formula: Callable[..., Tensor], arguments: Array, steps: Array | None
) -> tuple[Array, Pullback]:
    """A torch formula from k numbers at each point, ``k x b x q``, to m, ``b x q x m``.

    Its slopes are central differences of these ``steps``, which all share one call of it.
    """
    count, shape = len(arguments), arguments.shape[1:]
    moved = arguments[:, None]
    if steps is not None:
        signs = np.eye(count, 2 * count + 1, 1) - np.eye(count, 2 * count + 1, count + 1)
        moved = moved + signs[..., None, None] * steps[:, None]
    with torch.inference_mode():
        results = formula(*torch.from_numpy(moved.reshape(count, -1, 1))).numpy()
    results = results.reshape(moved.shape[1], *shape, -1)

    def pullback(gradient: Array) -> Array:
        widths = (arguments + steps) - (arguments - steps)
        rises = np.vecdot(results[1 : count + 1] - results[count + 1 :], gradient)
        return rises / np.where(widths > 0, widths, np.inf)

    return results[0], pullback


def _own_slopes(function: Callable[[Array], Array], X: Array, owner: Array | slice) -> Array:
    """Of a function whose every column depends on one input, its ``owner``."""
    step = STEP * (1 + np.abs(X))
    above, below = function(np.stack([X + step, X - step]))
    return (above - below) / (2 * step[..., owner])


class Basis:
    """The main effects' basis at X, which all sides share."""

    def __init__(self, inputs: Inputs, X: Array) -> None:
        self._inputs, self._X, self.values = inputs, X, inputs.basis(X)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Each value's, and the place in X of the input that it depends on."""
        X, owner = self._X, self._inputs.owner
        places = np.arange(X.size).reshape(X.shape)[..., owner]
        return _own_slopes(self._inputs.basis, X, owner), places.ravel()

    def pullback(self, gradient: Array) -> Array:
        slopes, places = self._slopes
        return np.bincount(places, (gradient * slopes).ravel()).reshape(self._X.shape)


def _correlations(Z: Array, own: Array, nu: float) -> tuple[Array, Array, Pullback]:
    """Among the q points, and with the n of ``own``. The first's gradient must be symmetrised.

    ∂C_ν(r²) / ∂z = −k C_ν₋₁(k r²) (z − z′), where k = ν / (ν − 1). So ν must exceed 1.
    """
    q, local = Z.shape[1], Z - Z[:, :1]
    products = local @ local.mT
    norms = products.diagonal(0, 1, 2)
    among = norms[..., None] + norms[:, None] - 2 * products
    cross = np.vecdot(Z, Z)[..., None] + Z @ (-2 * own.T) + np.vecdot(own, own)
    squared = np.maximum(np.concatenate([among, cross], -1), 0)
    values = correlation(squared, nu)

    def pullback(in_among: Array, in_cross: Array) -> Array:
        k = 1 if nu == RBF else nu / (nu - 1)
        pulls = np.concatenate([in_among, in_cross], -1)
        pulls *= values if nu == RBF else k * correlation(k * squared, nu - 1)
        return pulls[..., :q] @ Z + pulls[..., q:] @ own - pulls.sum(-1, keepdims=True) * Z

    return values[..., :q], values[..., q:], pullback


def side_moments(posterior: SidePosterior, X: Array, basis: Basis) -> tuple[Array, Array, Pullback]:
    """The mean and the covariance of `SidePosterior.at`, under the default kernel."""
    side, prior = posterior.side, posterior.side.prior
    assert isinstance(prior, FastPrior)
    center, own, own_basis = prior.embedding(side.points.X)
    among, cross, to_stretched = _correlations(prior.stretched(X) - center, own, prior.family.nu)
    weighted, share = basis.values * prior.weights, prior.interactions
    cross = (share * cross + weighted @ own_basis.T).reshape(-1, len(own))
    mean, whitened, constant = side.conditional(prior.offset, cross)
    whitened = whitened.reshape(*X.shape[:2], -1)
    constant = KEPT_BY_FLAT * constant.reshape(*X.shape[:2], 1)
    covariance = share * among + weighted @ basis.values.mT - whitened @ whitened.mT
    covariance = prior.scale**2 * (covariance + constant * constant.mT) + posterior.floor

    def pullback(in_mean: Array, in_covariance: Array) -> Array:
        both = prior.scale**2 * (in_covariance + in_covariance.mT)
        ones = KEPT_BY_FLAT * side.constant_stddev * side.whitened_ones
        in_cross = (prior.scale * in_mean)[..., None] * side.alpha
        in_cross -= both @ (whitened + constant * ones) @ side.root
        in_stretched = share * to_stretched(both, in_cross)
        in_basis = in_cross @ own_basis * prior.weights + both @ weighted
        return in_stretched * _own_slopes(prior.stretched, X, slice(None)) + basis.pullback(
            in_basis
        )

    return mean.reshape(X.shape[:2]), covariance, pullback


def latent_moments(boundary: ProbitGP, X: Array) -> tuple[Array, Array, Pullback]:
    """The mean and the covariance of `ProbitGP.latent`."""
    points, weights, root = boundary.support
    Z, own = ((each - boundary.center) / boundary.lengthscale for each in (X, points))
    among, cross, to_stretched = _correlations(Z, own, boundary.nu)
    cross = cross + OFFSET
    whitened = cross @ root.T

    def pullback(in_mean: Array, in_covariance: Array) -> Array:
        both = in_covariance + in_covariance.mT
        in_cross = in_mean[..., None] * weights - both @ whitened @ root
        return to_stretched(both, in_cross) / boundary.lengthscale

    return cross @ weights, among + OFFSET - whitened @ whitened.mT, pullback


def local_scale(calibration: Calibration, X: Array) -> tuple[Array, Pullback]:
    """`Calibration.local_scale`."""
    if calibration.smoother is None:
        return np.ones(X.shape[:2]), lambda gradient: np.zeros(X.shape)
    center, unit, places, table = calibration.smoother
    among, nearness, to_stretched = _correlations((X - center) / unit, places, RBF)
    sums = nearness @ table + calibration.strength
    scale = sums[..., 0] / sums[..., 1]

    def pullback(gradient: Array) -> Array:
        in_nearness = (gradient / sums[..., 1])[..., None] * (table[:, 0] - scale[..., None])
        return to_stretched(0 * among, in_nearness) / unit

    return scale, pullback
