"""Paths through one neighbourhood: each boundary's latent GP picks a side, which has its own GP."""

import math
from typing import Any, NamedTuple

import torch
from botorch.sampling.pathwise import gen_kernel_features
from torch import Tensor
from torch.special import log_ndtr

from ...data.units import Units
from ...gp.covariance import RBF, correlation, squared_distances
from ...gp.exact import Prior, Side
from ...gp.fast_prior import FastPrior
from ..bayes.predict.tree import LocalPrediction, Tree
from ..bayes.search.known_boundary import KnownBoundary
from ..bayes.search.learned_boundary import OFFSET, LearnedBoundary
from .fields import (
    FREQUENCIES,
    Field,
    Loadings,
    anchored_features,
    conditioned,
    fourier_features,
    with_offset,
)


class SideDraws(NamedTuple):
    """The side that each path is on at each point: its value is mean + stddev · normal.

    ``core`` is the side's narrowest standard deviation, whichever width the path has.
    """

    mean: Tensor
    stddev: Tensor
    normal: Tensor
    core: Tensor


class TreePaths:
    """``widths`` holds a uniform draw for each path, which picks its width on every side."""

    def __init__(self, tree: Tree, units: Units, widths: Tensor) -> None:
        count, dim = len(widths), len(units.x_scale)
        self._is_split = torch.rand(count).double().logit() < tree.split_log_odds
        if tree.whole is not None:
            self._values = Field(side_loadings(tree.whole.side, units), dim, count)
            self._width = torch.bucketize(widths, tree.whole.shares.cumsum(0)[:-1])
        if tree.node.split is not None:
            self._latent = Field(boundary_loadings(tree.node.split.boundary), dim, count)
        self._children = [TreePaths(child, units, widths) for child in tree.children]

    def at(self, local: LocalPrediction, X: Tensor, draws: Tensor) -> SideDraws:
        """At ``m x d`` points, where ``local`` is the tree's prediction as batches of one."""
        if local.sides is None:
            return self._whole(local, X, draws)
        pairs = zip(self._children, local.children, strict=True)
        low, high = (paths.at(child, X, draws) for paths, child in pairs)
        is_high = log_ndtr(self._latent(X.detach(), draws)) > local.sides.log_probabilities[0]
        split = _either(is_high, high, low)
        if local.values is None:
            return split
        return _either(self._is_split[draws], split, self._whole(local, X, draws))

    def _whole(self, local: LocalPrediction, X: Tensor, draws: Tensor) -> SideDraws:
        assert local.values is not None and local.tree.whole is not None
        side, picked = local.tree.whole.components(local.values), self._width[draws]
        shift, stddev = (part[:, 0].gather(1, picked) for part in (side.shifts, side.stddevs))
        deviation = shift / stddev + self._values(X, draws)
        return SideDraws(side.mean, stddev, deviation, side.stddevs[:, 0, :1])


def _either(condition: Tensor, first: SideDraws, second: SideDraws) -> SideDraws:
    return SideDraws(*(a.where(condition, b) for a, b in zip(first, second, strict=True)))


def side_loadings(side: Side, units: Units) -> Loadings:
    """Of a side's deviation from its mean."""
    prior = side.prior
    X, root, ones = map(torch.tensor, (side.points.X, side.root, side.whitened_ones))

    def covariance(points: Tensor, others: Tensor) -> Tensor:
        return prior.at(points.unsqueeze(1), others)[2][:, 0]

    features = _prior_features(prior, units) or anchored_features(covariance, X)
    deviation = conditioned(features, covariance, X, root)
    pull, constant = root.T @ ones, prior.has_constant / math.sqrt(side.constant_precision)

    def loadings(points: Tensor) -> Tensor:
        unpinned = 1 - covariance(points, X) @ pull
        return torch.cat([deviation(points), constant * unpinned.unsqueeze(-1)], -1)

    return with_offset(loadings, math.sqrt(prior.floor))


def _prior_features(prior: Prior, units: Units) -> Loadings | None:
    """Fourier features, for the kernels that are known to have them."""
    if isinstance(prior, FastPrior):
        return _default_features(prior)
    kernel: Any = prior.modules(units)[1].cpu().requires_grad_(False)
    try:
        features = gen_kernel_features(kernel, len(units.x_scale), 2 * FREQUENCIES)
    except NotImplementedError:
        return None
    return lambda X: features(units.restore_inputs(X))


def _default_features(prior: FastPrior) -> Loadings:
    """The main effects' own basis, beside Fourier features of the interactions."""
    ones, roots = torch.ones(len(prior.lengthscale)).double(), torch.tensor(prior.weights).sqrt()
    interactions = fourier_features(ones, prior.family.nu, prior.interactions)

    def features(X: Tensor) -> Tensor:
        Z, basis = prior.stretched(X, torch), prior.family.inputs.basis(X, torch)
        return torch.cat([interactions(Z), basis * roots], -1)

    return features


def boundary_loadings(boundary: LearnedBoundary | KnownBoundary) -> Loadings:
    """Of the deviation of a boundary's latent function from its mean."""
    if isinstance(boundary, KnownBoundary):
        return with_offset(lambda X: boundary.at(X)[1], boundary.blur / 10)
    center, lengthscale = torch.tensor(boundary.center), torch.tensor(boundary.lengthscale)

    def covariance(points: Tensor, others: Tensor) -> Tensor:
        squared = squared_distances(*((part - center) / lengthscale for part in (points, others)))
        return correlation(squared, RBF, torch) + OFFSET

    prior = with_offset(fourier_features(lengthscale, RBF), math.sqrt(OFFSET))
    X, root = boundary.X[boundary.support], boundary.root[:, boundary.support]
    latent = conditioned(prior, covariance, *map(torch.tensor, (X, root))) if len(root) else prior
    return with_offset(latent, boundary.blur / 10)
