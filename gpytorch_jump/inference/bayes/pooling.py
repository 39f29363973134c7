"""What is typical of a sample of neighbourhoods, which becomes the prior for all."""

import numpy as np
from scipy.special import expit

from ...data.arrays import Array
from ...gp.algebra import weighted_median
from ...gp.exact import Solver
from ..engine import Pooled
from .search.learned_boundary import LearnedBoundary
from .search.node import Node


def initial(dim: int) -> Pooled:
    return {"relevance": np.ones(dim), "noise": np.full((), 1e-4)}


def pool(trees: list[Node], solver: Solver) -> Pooled:
    """Give the parts their typical values, and return the rest. Flat regions have no say."""
    pooled = initial(trees[0].whole.points.X.shape[1])
    nodes = [pair for tree in trees for pair in tree.walk()]
    varying = [(node, probability) for node, probability in nodes if node.whole.varies]
    relevances = []
    if varying:
        sides = [node.whole for node, _ in varying]
        weights = np.array(
            [p * expit(-n.split_log_odds) * (n.whole.points.count.sum() - 1) for n, p in varying]
        )
        solver.pool(sides, weights)
        noises = [side.learned_noise + side.known_noise for side in sides]
        pooled["noise"] = weighted_median(noises, weights)
        relevances.append(
            weighted_median([_relevance(s.prior.lengthscale) for s in sides], weights)
        )
    boundaries = [
        (split.boundary.lengthscale, probability * expit(node.split_log_odds) * smaller)
        for node, probability in nodes
        if (split := node.split)
        and isinstance(split.boundary, LearnedBoundary)
        and (smaller := min(split.is_high.sum(), (~split.is_high).sum())) > 3
    ]
    if sum(weight for _, weight in boundaries) > 2:
        lengthscales, shares = zip(*boundaries, strict=True)
        relevances.append(_relevance(np.exp(np.average(np.log(lengthscales), 0, shares))))
    if relevances:
        # An input counts if either the sides or the boundaries depend on it. The rounding keeps
        # neighbourhoods exactly the same in any units.
        pooled["relevance"] = 2 ** (np.round(2 * np.log2(np.max(relevances, 0))) / 2)
    return pooled


def _relevance(lengthscale: Array) -> Array:
    return lengthscale.min() / lengthscale
