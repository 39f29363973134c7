"""The typical hyperparameters of a sample of neighbourhoods, which become the prior for all."""

import numpy as np
from scipy.special import expit

from ...neighbors import Array
from ..base import Pooled
from .algebra import STRETCH
from .tree import Node


def initial(dim: int) -> Pooled:
    vectors = {name: np.ones(dim) for name in ("relevance", "lengthscale")}
    return vectors | {"amplitude": np.ones(()), "noise": np.full((), 1e-4)}


def pool(trees: list[Node]) -> Pooled:
    """Weighted medians, so that a wild value or a flat penalty region moves nothing."""
    pooled = initial(trees[0].surface.sample.X.shape[1])
    nodes = [pair for tree in trees for pair in tree.walk()]
    sides = [
        (
            node.surface,
            probability * expit(-node.split_log_odds) * (node.surface.sample.count.sum() - 1),
        )
        for node, probability in nodes
        if node.surface.varies
    ]
    relevances = []
    if sides:
        weights = np.array([weight for _, weight in sides])
        pooled["lengthscale"] = _median([s.lengthscale / STRETCH[s.nu] for s, _ in sides], weights)
        pooled["amplitude"] = _median([s.scale * s.signal**0.5 for s, _ in sides], weights)
        noises = [s.scale**2 * (s.noises * s.sample.count).mean() for s, _ in sides]
        pooled["noise"] = _median(noises, weights)
        relevances.append(pooled["lengthscale"].min() / pooled["lengthscale"])
    gates = [
        (split.gate, probability * expit(node.split_log_odds) * smaller)
        for node, probability in nodes
        if (split := node.split)
        and (smaller := min(split.gate.is_high.sum(), (~split.gate.is_high).sum())) > 3
    ]
    if gates and sum(weight for _, weight in gates) > 2:
        weights = np.array([weight for _, weight in gates])
        logs = np.log([gate.lengthscale for gate, _ in gates])
        typical = np.exp(np.average(logs, 0, weights))
        relevances.append(typical.min() / typical)
    if relevances:
        # An input counts if either the surfaces or the boundaries depend on it. The rounding keeps
        # neighbourhoods exactly the same in any units.
        pooled["relevance"] = 2 ** (np.round(2 * np.log2(np.max(relevances, 0))) / 2)
    return pooled


def _median(values: list, weights: Array) -> Array:
    return np.asarray(np.quantile(values, 0.5, 0, weights=weights + 1e-9, method="inverted_cdf"))
