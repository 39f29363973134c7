"""The mixture of a single tree as one autograd node, for the optimisers of acquisition functions.

`inference.mixing` takes hundreds of small torch operations, whose overhead is most of their cost.
This gives the same values and gradients from NumPy, and is tested against it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from ..data.points import Array
from ..gp import pullbacks
from ..gp.algebra import Gaussian
from ..gp.calibration import SidePosterior, SideValues
from ..gp.classifier import ProbitGP
from ..gp.fast_prior import FastPrior
from ..gp.numpy_autograd import Linearized, is_recorded, through_numpy
from ..gp.pullbacks import STEP, Basis, Pullback, pointwise
from ..partition.gating import Gate
from ..partition.leaves import Leaf
from ..partition.tree import Node, Split
from ..posteriors.mixture import Mixture
from .mixing import DROPPED, LEAST_UNCERTAINTY, padding

_FIELDS = [field.name for field in fields(Mixture)]


class FastTree:
    """A calibrated tree, laid out flat.

    A side's log weight is ``log_reach`` plus the log probabilities of the branches that lead to it.
    ``turns``, ``sides x 2 splits``, marks those branches.
    """

    def __init__(self, root: Node) -> None:
        splits = [each for each, _ in root.walk() if isinstance(each, Split)]
        paths = sorted(_paths(root, 0.0, []), key=lambda path: path[0].rank)
        self.gates = [split.gate for split in splits]
        self.sides = [leaf.posterior for leaf, _, _ in paths]
        self.log_reach = np.array([log_reach for _, log_reach, _ in paths])
        turns = [(split, side) for split in splits for side in (0, 1)]
        self.turns = np.array([[turn in taken for turn in turns] for _, _, taken in paths], float)
        self.split_probability = _split_probability(root)
        # The pullbacks need ν > 1, as the Matérn 1/2 kernel is not differentiable at zero.
        priors, boundaries = [s.side.prior for s in self.sides], [g.boundary for g in self.gates]
        self._is_default = all(isinstance(p, FastPrior) and p.family.nu > 1 for p in priors)
        self._is_default &= all(isinstance(b, ProbitGP) and b.nu > 1 for b in boundaries)

    def mixture(self, X: Tensor, in_torch: Callable[[Tensor], Mixture]) -> Mixture:
        """The mixture at ``b x q x d`` points. ``in_torch`` is the general fallback."""
        if not self._is_default:
            return in_torch(X)
        fast = partial(_mixture, self, needs_gradient=is_recorded(X))
        return Mixture(*through_numpy(fast, lambda X: list(vars(in_torch(X)).values()), X))


def _paths(
    node: Node, log_reach: float, taken: list[tuple[Split, int]]
) -> Iterator[tuple[Leaf, float, list[tuple[Split, int]]]]:
    """Each leaf, its log weight without the gates, and the branches that lead to it."""
    for each, weight in node.rivals:
        if isinstance(each, Leaf):
            yield each, log_reach + math.log(weight), taken
            continue
        for side, child in enumerate(each.children):
            yield from _paths(child, log_reach + math.log(weight), [*taken, (each, side)])


def _split_probability(node: Node) -> float:
    splits = [(each, weight) for each, weight in node.rivals if isinstance(each, Split)]
    return sum((w * (1 if s.tie is None else _split_probability(s.low)) for s, w in splits), 0.0)


class _Term(NamedTuple):
    """A side or a gate at ``b x q`` points. Its pullback takes gradients in the first two.

    Attributes:
        table: ``b x q x m``: a side's mean, shares and sizes, or a gate's two log probabilities.
        floor: The jitter that is added to each variance.
    """

    table: Array
    covariance: Array
    floor: float
    pullback: Pullback


def _diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    view = matrices.diagonal(0, -2, -1)
    view.setflags(write=True)
    return view


def _side(posterior: SidePosterior, X: Array, basis: Basis, needs_gradient: bool) -> _Term:
    mean, covariance, from_moments = pullbacks.side_moments(posterior, X, basis)
    scale, from_scale = pullbacks.local_scale(posterior.calibration, X)

    def formula(mean: Any, variance: Any, scale: Any) -> Array:
        values = SideValues(Gaussian(mean, variance[:, None]), scale)
        center, *sizes = posterior.components(values, np)
        shares = np.broadcast_to(posterior.calibration.shares, sizes[0].shape)
        return np.concatenate([center[:, None], shares, *sizes], -1)

    variance = _diagonal(covariance)
    lengths = posterior.side.prior.scale + 1e-4 * np.abs(mean), variance - posterior.floor, scale
    steps = STEP * np.array(lengths).clip(0) if needs_gradient else None
    table, from_table = pointwise(formula, np.array([mean, variance, scale]), steps)

    def pullback(in_table: Array, in_covariance: Array) -> Array:
        in_mean, in_variance, in_scale = from_table(in_table)
        _diagonal(in_covariance)[:] += in_variance
        return from_moments(in_mean, in_covariance) + from_scale(in_scale)

    return _Term(table, covariance, 1e-14 * posterior.signal, pullback)


def _gate(gate: Gate, X: Array, needs_gradient: bool) -> _Term:
    boundary, own = gate.boundary, gate.places.numpy()
    assert isinstance(boundary, ProbitGP)
    mean, covariance, from_moments = pullbacks.latent_moments(boundary, X)
    places = ((X - gate.middle.numpy()) / boundary.lengthscale).reshape(-1, X.shape[-1])
    squared = cdist(places, own, "sqeuclidean") + 1e-18
    of_sides = [np.where(side, squared, np.inf).argmin(1) for side in gate.members]
    nearest = np.vstack([*of_sides, squared.argsort().T[: len(gate.rank_weights)]])
    # A linear map from those points' squared distances to the three that the gate reads.
    loadings = np.eye(3, len(nearest))
    loadings[2, 2:] = gate.rank_weights
    distances = (loadings @ squared[np.arange(len(places)), nearest]).reshape(3, *X.shape[:2])

    def formula(mean: Array, variance: Array, *distances: Array) -> Array:
        return gate.log_probabilities(mean, variance, np.array(distances[:2]), distances[2], np).T

    variance = _diagonal(covariance).clip(0)
    lengths = np.sqrt(variance + boundary.probit_noise**2), variance, *distances
    steps = STEP * np.array(lengths) if needs_gradient else None
    table, from_table = pointwise(formula, np.array([mean, variance, *distances]), steps)

    def pullback(in_table: Array, in_covariance: Array) -> Array:
        in_arguments = from_table(in_table)
        _diagonal(in_covariance)[:] += in_arguments[1]
        in_squared = loadings.T @ in_arguments[2:].reshape(3, -1)
        in_places = 2 * np.einsum("kp,kpd->pd", in_squared, places - own[nearest])
        in_X = in_places.reshape(X.shape) / boundary.lengthscale
        return in_X + from_moments(in_arguments[0], in_covariance)

    return _Term(table, covariance, gate.own_variance, pullback)


def _weighted_sum(terms: list[_Term], log_weights: Array) -> tuple[Array, Any]:
    """Σ √w √w′ R, for ``terms x b x q`` log weights. It pulls back to those and the covariances."""
    covariances, weights = np.array([term.covariance for term in terms]), np.exp(log_weights)
    variances = _diagonal(covariances).clip(0) + [[[term.floor]] for term in terms]
    factors = np.sqrt(weights / variances)
    pairs = factors[..., None] * factors[..., None, :]
    _diagonal(pairs)[:] = 0
    each = pairs * covariances
    total = each.sum(0)
    _diagonal(total)[:] = weights.sum(0)

    def pullback(gradient: Array) -> tuple[Array, Array]:
        in_covariances, halves = pairs * gradient, np.vecdot(each, gradient + gradient.mT) / 2
        _diagonal(in_covariances)[:] = -halves / variances * (_diagonal(covariances) > 0)
        return halves + weights * _diagonal(gradient), in_covariances

    return total, pullback


def _side_correlation(gates: list[_Term], shape: tuple[int, ...]) -> tuple[Array, Any]:
    """The correlation of the side choices, ``b x q x q``, and its pullback to the gates."""
    if not gates:
        return np.ones((*shape, shape[-1])), lambda gradient: ((), ())
    uncertainties = np.array([gate.table.sum(-1) for gate in gates])
    weights = np.exp(uncertainties.clip(LEAST_UNCERTAINTY))
    weights /= weights.sum(0)
    total, from_total = _weighted_sum(gates, np.log(weights))

    def pullback(gradient: Array) -> tuple[Array, Array]:
        in_logs, in_covariances = from_total(gradient)
        in_logs -= weights * in_logs.sum(0)
        return in_logs * (uncertainties > LEAST_UNCERTAINTY), in_covariances

    return total, pullback


def _packed(table: Array) -> tuple[Array, Pullback]:
    """``b x q x sides x m``, with each point's sides that are not dropped first, then padding."""
    if (kept := table[..., 0] > DROPPED).all():
        return table.copy(), lambda gradient: gradient
    counts = kept.sum(-1, keepdims=True)
    is_filled = np.arange(counts.max()) < counts
    packed = np.tile(padding(table.shape[-1]), (*is_filled.shape, 1))
    packed[is_filled] = table[kept]

    def pullback(gradient: Array) -> Array:
        in_table = np.zeros_like(table)
        in_table[kept] = gradient[is_filled]
        return in_table

    return packed, pullback


def _mixture(tree: FastTree, X: Array, needs_gradient: bool) -> Linearized:
    """The fields of a `Mixture`."""
    prior, shape = tree.sides[0].side.prior, X.shape[:2]
    assert isinstance(prior, FastPrior)
    basis = Basis(prior.family.inputs, X, needs_gradient)
    sides = [_side(posterior, X, basis, needs_gradient) for posterior in tree.sides]
    gates = [_gate(gate, X, needs_gradient) for gate in tree.gates]
    log_turns = np.concatenate([np.empty((*shape, 0)), *(gate.table for gate in gates)], -1)
    log_weights = log_turns @ tree.turns.T + tree.log_reach
    tables = np.stack([side.table for side in sides], 2)
    table, from_packed = _packed(np.concatenate([log_weights[..., None], tables], -1))
    value, from_value = _weighted_sum(sides, log_weights.transpose(2, 0, 1))
    side, from_side = _side_correlation(gates, shape)
    sizes = table[..., 2:].reshape(*table.shape[:3], 5, -1).transpose(3, 0, 1, 2, 4)

    def pullback(in_log_weights: Array, in_means: Array, *others: Array) -> list[Array]:
        *in_sizes, _, in_value, in_side = others
        columns = in_log_weights[..., None], in_means[..., None], *in_sizes
        in_table = from_packed(np.concatenate(columns, -1))
        # A single point's correlations are constant.
        in_logs, in_covariances = from_value(in_value * (shape[1] > 1))
        in_turns = (in_table[..., 0] + in_logs.transpose(1, 2, 0)) @ tree.turns
        in_X = np.zeros(X.shape)
        for i, term in enumerate(sides):
            in_X += term.pullback(in_table[:, :, i, 1:], in_covariances[i])
        for i, (in_both, in_covariance) in enumerate(zip(*from_side(in_side), strict=True)):
            in_gate = in_turns[..., 2 * i : 2 * i + 2] + in_both[..., None]
            in_X += gates[i].pullback(in_gate, in_covariance)
        return [in_X]

    if shape[1] == 1:
        value[:] = side[:] = 1
    split = np.full(shape, tree.split_probability)
    constant = ["shares", "split_probability"]
    if all(s.side.prior.warp is None and not s.calibration.has_depths for s in tree.sides):
        constant += ["shifts", "noise_shifts"]
    results = [table[..., 0], table[..., 1], *sizes, split, value, side]
    return Linearized(results, pullback, [_FIELDS.index(name) for name in constant])
