"""One split of a tree: whether its sides mingle, and where its boundary runs."""

from weakref import WeakKeyDictionary

import numpy as np
import torch

from ..data.arrays import Array, to_numpy
from ..inference.bayes.predict.tree import Tree
from ..inference.bayes.search.clarity import CLEAR
from ..inference.bayes.search.learned_boundary import LearnedBoundary
from ..inference.bayes.search.node import Split
from ..inference.bayes.search.sites import log_odds

_BLOCK = 4096
# Sides mingle if the boundary leaves more than this share of the smaller one on the wrong side.
_STRAYS = 0.1
# The engine doubts a split this vague both by its places and by its values.
_VAGUE = 0.9
_MINGLES: "WeakKeyDictionary[Tree, bool]" = WeakKeyDictionary()


def mingles(tree: Tree) -> bool:
    """Whether the sides of its first split overlap in place."""
    if tree not in _MINGLES:
        assert tree.node.split is not None
        _MINGLES[tree] = _has_strays(tree.node.split)
    return _MINGLES[tree]


def _has_strays(split: Split) -> bool:
    """Whether many readings lie past the boundary, and noise or rounding could be why."""
    if not isinstance(split.boundary, LearnedBoundary):
        return False
    strays = split.points[(split.boundary.z(split.points.X) > 0) != split.is_high]
    # With one input, a boundary has no bends to miss, and a single stray is telling.
    fewer = np.bincount(split.is_high, minlength=2).min()
    if len(strays) <= _STRAYS * fewer * (split.points.X.shape[1] > 1):
        return False
    low, high = (np.median(child.whole.points.y) for child in (split.low, split.high))
    if split.vagueness > _VAGUE or abs(high - low) < 1.5 * split.points.step:
        return True
    preference = split.high.log_density(strays) - split.low.log_density(strays)
    return bool(np.median(np.abs(preference)) < CLEAR)


def high_log_odds(tree: Tree, X: Array) -> Array:
    """Of the high side of the tree's first boundary, as predictions take them."""
    split = tree.node.split
    assert split is not None and tree.split is not None
    if mingles(tree):
        # Where sides mingle, a reading does not settle the side of its own place.
        return log_odds(split.boundary.z(X))
    blocks = torch.from_numpy(X).unsqueeze(1).split(_BLOCK)
    sides = (tree.split.at(block, None).log_probabilities for block in blocks)
    return to_numpy(torch.cat([high - low for low, high in sides]))[:, 0]


@torch.inference_mode(False)
@torch.enable_grad()
def tangents(tree: Tree, X: Array) -> tuple[Array, Array]:
    """For points near the tree's first boundary: their signed distances, and its normals."""
    assert tree.split is not None
    points = torch.tensor(X, requires_grad=True)
    mean = tree.split.boundary.latent(points.unsqueeze(1)).mean[:, 0]
    slope = to_numpy(torch.autograd.grad(mean.sum(), points)[0]) if mean.requires_grad else 0 * X
    length = np.linalg.norm(np.nan_to_num(slope), axis=1) + 1e-30
    return to_numpy(mean) / length, np.nan_to_num(slope) / length[:, None]
