"""Predictions from the neighbourhoods around each point."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import torch
from gpytorch.models import ExactGP
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ...data.arrays import Array, to_numpy
from ...data.dataset import Dataset
from ...data.observations import Observations
from ...data.points import Points
from ...neighborhoods.cover import Cover
from ...prediction.mixture import Mixture
from ..cache import BoundedCache
from ..engine import Engine, Pooled, Progress
from ..options import Options
from ..parts import Setting
from . import pooling
from .predict.local_model import local_model
from .predict.mixing import MixtureBuilder
from .predict.tree import LocalPrediction, Tree
from .search import known_sides
from .search.known_boundary import KnownBoundary
from .search.node import Node
from .search.tree import grow, split_at
from .solvers.general import GeneralSolver
from .solvers.side import Solver
from .solvers.stationary import StationarySolver

# The pooled values come from neighbourhoods with about this many points in all.
_POOLED_POINTS = 1024
_CACHE_BYTES = 2**28


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    """Threads only slow matrices this small, and would let their count change the rounding."""
    return _threads().limit(limits=1, user_api="blas")


class BayesEngine(Engine):
    """Serves ``inference="bayes"``."""

    chunk_size = 1024

    def __init__(self, data: Dataset, options: Options, setting: Setting, pooled: Pooled) -> None:
        super().__init__(data, options, setting, pooled)
        self._points, self._place = Points.merged(data)
        self._trees: BoundedCache[Tree] = BoundedCache(_CACHE_BYTES)

    @classmethod
    def initial_pooled(cls, dim: int) -> Pooled:
        return pooling.initial(dim)

    @classmethod
    def fit(cls, data: Dataset, options: Options, setting: Setting, progress: Progress) -> Self:
        first = cls(data, options, setting, pooling.initial(data.X.shape[1]))
        cover, size, solver = first._cover, first._size, first._solver(is_pooled=False)
        if setting.parts.boundary is not None:
            first._known = first._settle(solver, explore=True)
        count = min(max(_POOLED_POINTS // size, 1), -(-len(first._points) // size))
        chosen = ((np.arange(count) + 0.5) * len(cover) / count).astype(int)
        trees = [first._grow(cover.neighborhood(core), solver) for core in progress(chosen)]
        engine = cls(data, options, setting, pooling.pool(trees, solver))
        if first._known is not None:
            known_sides.store(first._known[0], setting)
        elif len(cover) == 1 and not setting.has_own_sides:
            engine._remember(0, trees[0], cover.neighborhood(0), torch.device("cpu"))
        return engine

    def mixture(self, X: Tensor, observed: Observations | None = None) -> Mixture:
        return self._mixture(X, observed)

    def leave_one_out(self, rows: Array) -> Mixture:
        if len(self._points) < 2:
            raise ValueError("leave_one_out needs at least two distinct inputs, got one.")
        places = self._place[rows]
        X = torch.from_numpy(self._points.X[places]).unsqueeze(1)
        return self._mixture(X, left_out=places)

    def local_model(self, x: Tensor) -> ExactGP:
        sides = [
            (log_weight.item(), root.tree, node.tree)
            for root, _, _, weight in self._local_predictions(x.view(1, 1, -1))
            for node, log_weight in root.walk(weight.log())
        ]
        _, root, side = max(sides, key=lambda entry: entry[0])
        return local_model(root, side, self._points, x, self.setting.units)

    def locality(self, X: Array) -> Array:
        if len(self._cover) == 1:
            return super().locality(X)
        return self._cover.owner[self._cover.nearest(X, 1)[:, 0]]

    @cached_property
    def _size(self) -> int:
        if self.options.num_neighbors is not None:
            return self.options.num_neighbors

        def default(inputs: float) -> int:
            return round(np.clip(128 * (inputs / 2) ** 1.5, 64, 512))

        relevance = self.pooled["relevance"]
        # One larger fit costs less than the many that would overlap, and has no seams.
        if len(self._points) <= 2 * default(len(relevance)):
            return len(self._points)
        return default(np.minimum(3 * relevance, 1).sum())

    @cached_property
    def _cover(self) -> Cover:
        return Cover(
            self._points.X, self.pooled["relevance"], self._size, self.options.neighborhood
        )

    def _solver(self, is_pooled: bool) -> Solver:
        if self.setting.has_own_sides:
            return GeneralSolver(self.setting, is_pooled)
        return StationarySolver(self.setting, float(self.pooled["noise"]) if is_pooled else None)

    @cached_property
    def _known(self) -> tuple[KnownBoundary, Array] | None:
        """A user's boundary, and whether each point is on its high side."""
        if self.setting.parts.boundary is None:
            return None
        return self._settle(self._solver(is_pooled=False), explore=False)

    @torch.inference_mode(False)
    def _settle(self, solver: Solver, explore: bool) -> tuple[KnownBoundary, Array]:
        with _one_thread():
            return known_sides.settle(self._points, self.setting, solver, explore)

    @torch.inference_mode(False)
    def _grow(self, rows: Array, solver: Solver) -> Node:
        known = self._known
        with _one_thread():
            if known is None:
                return grow(self._points[rows], solver)
            return split_at(known[0], self._points[rows], known[1][rows], solver)

    def _tree(self, core: int, device: torch.device) -> Tree:
        if (tree := self._trees.get((core, device))) is not None:
            return tree
        # A lone neighbourhood has only itself to borrow from, which would count its data twice.
        solver, rows = self._solver(len(self._cover) > 1), self._cover.neighborhood(core)
        return self._remember(core, self._grow(rows, solver), rows, device)

    def _remember(self, core: int, node: Node, rows: Array, device: torch.device) -> Tree:
        # Tensors made in inference mode could never serve a later gradient.
        with torch.inference_mode(False):
            tree = Tree(node, rows, device)
        self._trees.put((core, device), tree, tree.nbytes)
        return tree

    def _mixture(
        self, X: Tensor, observed: Observations | None = None, left_out: Array | None = None
    ) -> Mixture:
        builder = MixtureBuilder(X)
        for local, batches, columns, weight in self._local_predictions(X, observed, left_out):
            builder.add(local, batches, columns, weight)
        return builder.mixture()

    def _local_predictions(
        self, X: Tensor, observed: Observations | None = None, left_out: Array | None = None
    ) -> Iterator[tuple[LocalPrediction, Tensor, Tensor, Tensor]]:
        """Each tree with a say at X, evaluated at the batches and columns where it has one."""
        if len(self._cover) == 1:
            owners, votes = np.zeros((X.shape[:2].numel(), 1), int), torch.ones_like(X[..., :1])
        else:
            owners, votes = self._cover.votes(X.flatten(0, 1), left_out)
        owners, votes = owners.reshape(*X.shape[:2], -1), votes.view(*X.shape[:2], -1)
        if observed is not None:
            anchors = self._cover.nearest(to_numpy(observed.X.flatten(0, 1)), 1).reshape(len(X), -1)
        for core in np.unique(owners):
            tree, voted = self._tree(int(core), X.device), owners == core
            rows = np.unique(np.flatnonzero(voted) // voted[0].size)
            voted = torch.as_tensor(voted[rows], device=X.device)
            batches, columns = (
                torch.as_tensor(rows, device=X.device),
                voted.any(2).any(0).nonzero()[:, 0],
            )
            points = X[batches[:, None], columns]
            if observed is None:
                local = tree.at(points, None if left_out is None else left_out[rows])
            else:
                new = observed[batches]
                is_near = X.new_tensor(np.isin(anchors[rows], tree.rows))
                local = tree.at(torch.cat([new.X, points], 1)).condition(new, is_near)
            yield local, batches, columns, (votes[batches] * voted).sum(-1)[:, columns]
