"""A GP's moments at ``b x q x d`` points in NumPy, each with its pullback.

A pullback is a vector-Jacobian product: from gradients in the results to those in the inputs.
"""

from collections.abc import Callable

import numpy as np

from ..data.points import Array
from .calibration import KEPT_BY_FLAT, Calibration, SidePosterior
from .classifier import OFFSET, ProbitGP
from .covariance import RBF, Inputs, correlation
from .fast_prior import FastPrior

Pullback = Callable[..., Array]

# The step of central differences, relative to the scale on which a formula varies.
STEP = 1e-6


def pointwise(
    formula: Callable[..., Array], arguments: Array, steps: Array | None
) -> tuple[Array, Pullback]:
    """Apply a formula at each point, from ``k x b x q`` arguments to ``b x q x m`` results.

    The pullback uses central differences of these ``steps``, all from one call of the formula.
    """
    count, shape = len(arguments), arguments.shape[1:]
    moved = arguments[:, None]
    if steps is not None:
        signs = np.eye(count, 2 * count + 1, 1) - np.eye(count, 2 * count + 1, count + 1)
        moved = moved + signs[..., None, None] * steps[:, None]
    results = formula(*moved.reshape(count, -1, 1)).reshape(moved.shape[1], *shape, -1)

    def pullback(gradient: Array) -> Array:
        widths = (arguments + steps) - (arguments - steps)
        rises = np.vecdot(results[1 : count + 1] - results[count + 1 :], gradient)
        return rises / np.where(widths > 0, widths, np.inf)

    return results[0], pullback


class Basis:
    """The main effects' basis at X, which all sides share. Each column depends on one input."""

    def __init__(self, inputs: Inputs, X: Array, needs_gradient: bool) -> None:
        self._owner, self._shape, self._step = inputs.owner, X.shape, STEP * (1 + np.abs(X))
        moved = [X + self._step, X - self._step] if needs_gradient else []
        self.values, *self._moved = inputs.basis(np.array([X, *moved]))

    def pullback(self, gradient: Array) -> Array:
        places = np.arange(self._step.size).reshape(self._shape)[..., self._owner]
        rises = np.bincount(places.ravel(), (gradient * np.subtract(*self._moved)).ravel())
        return rises.reshape(self._shape) / (2 * self._step)


def _correlations(Z: Array, own: Array, nu: float) -> tuple[Array, Array, Pullback]:
    """Correlations among the q points, ``b x q x q``, and with ``own``, ``b x q x n``.

        ∂C_ν(r²) / ∂z = −k C_ν₋₁(k r²) (z − z′),    k = ν / (ν − 1)

    So ν must exceed 1. The pullback's first argument must be symmetrised.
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
        return in_stretched * prior.stretch_slopes(X) + basis.pullback(in_basis)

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
    """`Calibration.local_scale`, ``b x q``, with its pullback."""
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
