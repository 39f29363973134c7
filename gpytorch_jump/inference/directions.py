"""Rotates the numeric inputs to the directions along which the response varies, if that pays.

The rotation starts from the principal directions of the sides' gradients, which are the active
subspace of Constantine, Dow and Wang (2014). Gauss–Newton steps on the sides' likelihood then
refine its leading directions, as in projection pursuit. With z the rotated inputs, a step adds a_jk
z_k to z_j, and takes a_jk z_j from z_k:

    a = (JᵀPJ + I / s²)⁻¹ Jᵀα,    J_jk = z_k ∂μ/∂z_j − z_j ∂μ/∂z_k

The rotation is accepted if the sides' gain in evidence, less any loss in the boundaries', exceeds
its prior cost and its Occam factor, log |I + s² JᵀPJ| / 2.
"""

from dataclasses import replace

import numpy as np

from .. import priors
from ..budgets import DIFFERENCE, FEW_ROWS, MOST_ROUNDS, NEGLIGIBLE, SAMPLE_ROWS
from ..data.points import Array
from ..gp.classifier import ProbitGP, learn_boundary
from ..gp.exact import Side, Solver
from ..partition.tree import Node, Split


def choose_rotation(tree: Node, columns: Array, solver: Solver, is_rotated: bool) -> Array | None:
    """An orthogonal matrix for these of the tree's inputs; None if they are best as they are.

    Args:
        is_rotated: Whether they have been rotated already, so that only a refinement is sought.
    """
    leaves = (leaf.side for leaf in tree.likeliest_leaves())
    sides = [s for s in leaves if s.varies and _informative_rows(s) > len(columns) + 2 * FEW_ROWS]
    if len(columns) < 2 or not sides:
        return None
    start = np.eye(len(columns)) if is_rotated else _first_rotation(sides, columns)
    if start is None:
        return None
    X = tree.leaves[0].points.X

    def fitted(rotation: Array, warm_start: list[Side] | None) -> list[Side]:
        moved = (replace(s.points, X=_rotated(s.points.X, columns, rotation, X)) for s in sides)
        if warm_start is None:
            return [solver.fit(points) for points in moved]
        return [
            solver.fit_part(p, side, side, 0.0) for p, side in zip(moved, warm_start, strict=True)
        ]

    rotation, best = start, sides if is_rotated else fitted(start, None)
    for _ in range(MOST_ROUNDS):
        step, occam = _refinement(best, columns)
        cost = 0.0 if is_rotated else occam - priors.ROTATION_LOG_ODDS
        trial = fitted(rotation @ step, best)
        if (gain := _evidence(trial) - _evidence(best)) > 0:
            rotation, best = rotation @ step, trial
        if gain < 1 or _evidence(best) + 3 * gain < _evidence(sides) + cost:
            break
    lead = _evidence(best) - _evidence(sides) - cost - is_rotated * NEGLIGIBLE
    splits = [s for s, p in tree.walk() if isinstance(s, Split) and p > 0.5 and not is_rotated]
    for split in splits if lead > 0 else ():
        if isinstance(split.boundary, ProbitGP) and split.shared is None:
            places = _rotated(split.points.X, columns, rotation, X)
            rival = learn_boundary(places, split.log_ratios, best[0].prior.lengthscale)
            lead += min(rival.log_evidence - split.boundary.log_evidence, 0)
    for side in sides:
        side.trim()
    return rotation if lead > 0 else None


def placed(rotation: Array, columns: Array, X: Array) -> Array:
    """`Units.x_rotation` for ``n x k`` points, which it centres at ½, with a range of 1 at most."""
    low, high = (f(X[:, columns] @ rotation, 0) for f in (np.min, np.max))
    affine, scale = np.eye(X.shape[1] + 1, X.shape[1]), (high - low).max()
    affine[np.ix_(columns, columns)] = rotation / scale
    affine[-1, columns] = 0.5 - (low + high) / 2 / scale
    return affine


def _rotated(points: Array, columns: Array, rotation: Array, X: Array) -> Array:
    count = columns.max() + 1
    affine = placed(rotation, columns, X[:, :count])
    return np.c_[points[:, :count] @ affine[:-1] + affine[-1], points[:, count:]]


def _informative_rows(side: Side) -> int:
    """The number of uncensored rows whose leave-one-out variance is well above the floor."""
    left_out_precision = side.precision.diagonal()
    return int((side.points.is_exact & (2 * side.prior.floor * left_out_precision < 1)).sum())


def _evidence(sides: list[Side]) -> float:
    return sum(side.log_evidence for side in sides)


def _gradients(side: Side, columns: Array, X: Array) -> Array:
    """The gradients of the GP's mean in m columns, ``n x m``, in the responses' units."""
    moved = np.tile(X, (len(columns) + 1, 1, 1))
    moved[np.arange(len(columns)), :, columns] += DIFFERENCE
    means = side.centered_mean(moved.reshape(-1, X.shape[1])).reshape(len(moved), -1)
    return side.prior.scale * (means[:-1] - means[-1]).T / DIFFERENCE


def _first_rotation(sides: list[Side], columns: Array) -> Array | None:
    """The gradients' principal directions; None unless they covary or the trend is curved."""
    stride = -(-sum(len(side.points) for side in sides) // (SAMPLE_ROWS // 2))
    each = [_gradients(side, columns, side.points.X[::stride]) for side in sides]
    whole, varying = np.concatenate(each), np.concatenate([own - own.mean(0) for own in each])
    moments, covariance = whole.T @ whole, varying.T @ varying
    # Floor the variances, as an input with hardly any slope may correlate with another by chance.
    variances = covariance.diagonal() + covariance.diagonal().max() / 50 + 1e-300
    correlations = np.triu(covariance, 1) / np.sqrt(variances) / np.sqrt(variances[:, None])
    trend = np.linalg.eigh(moments)[1][:, -1]
    if np.abs(correlations).max() > 0.5:
        moments = covariance + moments / 10
    elif np.abs(trend).max() > 0.99 or sum(_bend(s, columns, trend) for s in sides) < NEGLIGIBLE:
        return None
    return np.linalg.eigh(moments)[1][:, ::-1]


def _bend(side: Side, columns: Array, direction: Array) -> float:
    """Ramsey's RESET test: the nats gained by powers of the projection on a direction."""
    t = side.points.X[:, columns] @ direction
    powers = ((t - t.mean()) / (t.std() + 1e-300))[:, None] ** np.arange(2, 6)
    pull, information = side.alpha @ powers, powers.T @ side.precision @ powers
    return float(pull @ np.linalg.lstsq(information, pull)[0] - len(pull)) / 2


def _refinement(sides: list[Side], columns: Array) -> tuple[Array, float]:
    """An orthogonal step, and the nats of the Occam factor."""
    gradients = [_gradients(side, columns, side.points.X) for side in sides]
    energy = np.square(np.concatenate(gradients)).sum(0)
    order = np.argsort(-energy, kind="stable")
    leading = int((energy[order[:FEW_ROWS]] > energy.max() / 50).sum())
    j, k = (order[each] for each in np.triu_indices(leading, 1, len(columns)))
    information, pull = np.eye(len(j)) / priors.ROTATION_STEP**2, np.zeros(len(j))
    for side, slopes in zip(sides, gradients, strict=True):
        Z = side.points.X[:, columns] - 0.5
        # A rotation that adds z_k to z_j also subtracts z_j from z_k.
        J = (slopes[:, j] * Z[:, k] - slopes[:, k] * Z[:, j]) / side.prior.scale
        information, pull = information + J.T @ side.precision @ J, pull + side.alpha @ J
    skew = np.zeros((len(columns),) * 2)
    skew[k, j] = np.linalg.solve(information, pull)
    occam = np.linalg.slogdet(information * priors.ROTATION_STEP**2)[1] / 2
    # Cayley's transform of a skew matrix is orthogonal.
    half, identity = (skew - skew.T) / 2, np.eye(len(columns))
    return np.linalg.solve(identity - half, identity + half), float(occam)
