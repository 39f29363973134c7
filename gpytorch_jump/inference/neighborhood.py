"""One neighbourhood's fitted tree, and the empirical-Bayes values that such trees give."""

from functools import cached_property

import numpy as np

from ..data.points import Array, outside_transforms
from ..gp.algebra import one_thread, weighted_median
from ..gp.calibration import SidePosterior
from ..gp.classifier import ProbitGP
from ..gp.exact import Solver
from ..partition.dense import SearchResult
from ..partition.leaves import Leaf
from ..partition.tree import Node, Split
from .engine import EmpiricalPrior
from .fast_mixing import FastTree


class Neighborhood:
    """Some of the points, and the tree that was found among them.

    Args:
        is_constant: Whether all the responses in the data are equal.
        rotation_share: The input rotation's number of parameters, divided by the number of rows.
    """

    def __init__(
        self, rows: Array, result: SearchResult, is_constant: bool, rotation_share: float
    ) -> None:
        self._rotation_share = rotation_share
        self.rows, self.result, self._is_constant = rows, result, is_constant
        for leaf in result.node.all_leaves():
            leaf.side.trim()

    @property
    def nbytes(self) -> int:
        sizes = [len(leaf.points) for leaf in self.result.node.all_leaves()]
        # Cap the size, so that the latest fit stays in the cache however large it is.
        return 200 * len(self.rows) + sum(20 * n**2 + 10_000 for n in sizes)

    @cached_property
    @outside_transforms()
    def tree(self) -> Node:
        """The root node, with its leaves calibrated for prediction."""
        root = self.result.node
        with one_thread():
            for each, _ in root.walk():
                if isinstance(each, Leaf):
                    outliers = each.outliers if each.may_have_outliers else None
                    parameters = self._rotation_share * each.points.count.sum()
                    each.posterior = SidePosterior(
                        each.pooled() if each.pooled else each.side,
                        outliers,
                        self._is_constant,
                        parameters,
                    )
        return root

    @cached_property
    def fast_tree(self) -> FastTree:
        return FastTree(self.tree)


def initial_empirical_prior(dim: int) -> EmpiricalPrior:
    return {"relevance": np.ones(dim), "noise": np.full((), 1e-4)}


def typical_values(trees: list[Node], solver: Solver) -> EmpiricalPrior:
    """Give the modules the sides' typical values, and return the typical noise and relevances."""
    empirical_prior = initial_empirical_prior(trees[0].unsplit.points.X.shape[1])
    explanations = [pair for tree in trees for pair in tree.walk()]
    varying = [(e.side, p) for e, p in explanations if isinstance(e, Leaf) and e.side.varies]
    relevances = []
    if varying:
        sides = [side for side, _ in varying]
        weights = np.array(
            [p * max(side.points.count @ side.points.is_exact - 1, 0) for side, p in varying]
        )
        solver.write_typical(sides, weights)
        noises = [side.learned_noise + side.known_noise for side in sides]
        empirical_prior["noise"] = weighted_median(noises, weights)
        relevances.append(
            weighted_median([_relevance(s.prior.lengthscale) for s in sides], weights)
        )
    boundaries = [
        (split.boundary.lengthscale, probability * smaller)
        for split, probability in explanations
        if isinstance(split, Split)
        and isinstance(split.boundary, ProbitGP)
        and (smaller := min(split.is_high.sum(), (~split.is_high).sum())) > 3
    ]
    if sum(weight for _, weight in boundaries) > 2:
        lengthscales, shares = zip(*boundaries, strict=True)
        relevances.append(_relevance(np.exp(np.average(np.log(lengthscales), 0, shares))))
    if relevances:
        # An input counts if either the sides or the boundaries depend on it. The rounding keeps
        # neighbourhoods exactly the same in any units.
        empirical_prior["relevance"] = 2 ** (np.round(2 * np.log2(np.max(relevances, 0))) / 2)
    return empirical_prior


def _relevance(lengthscale: Array) -> Array:
    return lengthscale.min() / lengthscale
