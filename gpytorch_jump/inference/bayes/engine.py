"""Predictions from a blend of the neighbourhoods around each point."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.models import ExactGP
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ...mixture import Mixture
from ...neighbors import Array
from ...units import Units
from ..base import BoundedCache, Dataset, Engine, Observations, Options, Pooled, Progress, to_numpy
from . import pooling
from .algebra import RBF
from .blend import Blend
from .cells import Cells
from .exact import as_exact_gp
from .patch import Patch, View
from .sample import Sample
from .surface import Prior
from .tree import Node, grow

# The pooled values come from neighbourhoods with about this many points in all.
_POOLED_POINTS = 1024
_CACHE_BYTES = 2**28


def smoothness_of(kernel: Kernel | None) -> tuple[float, ...]:
    """The Matérn orders that a ``base_kernel`` option allows; RBF is the infinite one."""
    if kernel is None:
        return 2.5, RBF
    is_plain = (
        isinstance(kernel, RBFKernel | MaternKernel)
        and kernel.active_dims is None
        and not kernel.raw_lengthscale.any()
        and not list(kernel.named_priors())
        and kernel.raw_lengthscale_constraint.lower_bound == 0
        and kernel.raw_lengthscale_constraint.upper_bound.isinf()
    )
    if not is_plain:
        raise ValueError(
            'With inference="bayes", base_kernel names a family: pass RBFKernel() or '
            f"MaternKernel(nu) with no other settings, got {type(kernel).__name__}. For any "
            'other kernel, use inference="mle".'
        )
    return (getattr(kernel, "nu", RBF),)


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


class BayesEngine(Engine):
    """Serves ``inference="bayes"``."""

    chunk_size = 1024

    def __init__(self, data: Dataset, options: Options, pooled: Pooled) -> None:
        super().__init__(data, options, pooled)
        self._sample, self._place = Sample.merged(data)
        self._patches: BoundedCache[Patch] = BoundedCache(_CACHE_BYTES)

    @classmethod
    def initial_pooled(cls, dim: int) -> Pooled:
        return pooling.initial(dim)

    @classmethod
    def fit(cls, data: Dataset, options: Options, progress: Progress) -> Self:
        engine = cls(data, options, pooling.initial(data.X.shape[1]))
        cells, size = engine._cells, engine._size
        count = min(max(_POOLED_POINTS // size, 1), -(-len(engine._sample) // size))
        chosen = ((np.arange(count) + 0.5) * len(cells) / count).astype(int)
        prior = Prior(smoothness_of(options.base_kernel))
        trees = [engine._grow(cells.neighborhood(cell), prior) for cell in progress(chosen)]
        engine.pooled = pooling.pool(trees)
        if len(cells) == 1:
            engine._remember(0, trees[0], cells.neighborhood(0), torch.device("cpu"))
        # Both follow the relevance, which has just been learned.
        del engine._cells, engine._size
        return engine

    def mixture(self, X: Tensor, observed: Observations | None = None) -> Mixture:
        return self._blend(X, observed)

    def leave_one_out(self, rows: Array) -> Mixture:
        if len(self._sample) < 2:
            raise ValueError("leave_one_out needs at least two distinct inputs, got one.")
        places = self._place[rows]
        X = torch.from_numpy(self._sample.X[places]).unsqueeze(1)
        return self._blend(X, left_out=places)

    def local_model(self, x: Tensor, units: Units) -> ExactGP:
        sides = [
            (log_weight.item(), root.patch, node.patch)
            for root, _, _, weight in self._views(x.view(1, 1, -1))
            for node, log_weight in root.walk(weight.log())
        ]
        _, root, side = max(sides, key=lambda entry: entry[0])
        return as_exact_gp(root, side, self._sample, x, units)

    def locality(self, X: Array) -> Array:
        if len(self._cells) == 1:
            return super().locality(X)
        return self._cells.owner[self._cells.nearest(X, 1)[:, 0]]

    @cached_property
    def _size(self) -> int:
        if self.options.num_neighbors is not None:
            return self.options.num_neighbors

        def default(inputs: float) -> int:
            return round(np.clip(128 * (inputs / 2) ** 1.5, 64, 512))

        relevance = self.pooled["relevance"]
        # One larger fit costs less than the many that would overlap, and has no seams.
        if len(self._sample) <= 2 * default(len(relevance)):
            return len(self._sample)
        return default(np.minimum(3 * relevance, 1).sum())

    @cached_property
    def _cells(self) -> Cells:
        return Cells(
            self._sample.X, self.pooled["relevance"], self._size, self.options.neighborhood
        )

    def _grow(self, rows: Array, prior: Prior) -> Node:
        # Threads only slow matrices this small, and would let their count change the rounding.
        with _threads().limit(limits=1, user_api="blas"):
            return grow(self._sample[rows], prior)

    def _patch(self, cell: int, device: torch.device) -> Patch:
        if (patch := self._patches.get((cell, device))) is not None:
            return patch
        prior, pooled = Prior(smoothness_of(self.options.base_kernel)), self.pooled
        # A lone neighbourhood has only itself to borrow from, which would count its data twice.
        if len(self._cells) > 1:
            sizes = float(pooled["amplitude"]), float(pooled["noise"]) ** 0.5
            prior = Prior(prior.smoothness, pooled["lengthscale"], *sizes)
        rows = self._cells.neighborhood(cell)
        return self._remember(cell, self._grow(rows, prior), rows, device)

    def _remember(self, cell: int, tree: Node, rows: Array, device: torch.device) -> Patch:
        # Tensors made in inference mode could never serve a later gradient.
        with torch.inference_mode(False):
            patch = Patch(tree, rows, device)
        self._patches.put((cell, device), patch, patch.nbytes)
        return patch

    def _blend(
        self, X: Tensor, observed: Observations | None = None, left_out: Array | None = None
    ) -> Mixture:
        blend = Blend(X)
        for view, batches, columns, weight in self._views(X, observed, left_out):
            blend.add(view, batches, columns, weight)
        return blend.mixture()

    def _views(
        self, X: Tensor, observed: Observations | None = None, left_out: Array | None = None
    ) -> Iterator[tuple[View, Tensor, Tensor, Tensor]]:
        """Each patch with a say at X, evaluated at the batches and columns where it has one."""
        if len(self._cells) == 1:
            owners, votes = np.zeros((X.shape[:2].numel(), 1), int), torch.ones_like(X[..., :1])
        else:
            owners, votes = self._cells.votes(X.flatten(0, 1), left_out)
        owners, votes = owners.reshape(*X.shape[:2], -1), votes.view(*X.shape[:2], -1)
        if observed is not None:
            anchors = self._cells.nearest(to_numpy(observed.X.flatten(0, 1)), 1).reshape(len(X), -1)
        for cell in np.unique(owners):
            patch, voted = self._patch(int(cell), X.device), owners == cell
            rows = np.unique(np.flatnonzero(voted) // voted[0].size)
            voted = torch.as_tensor(voted[rows], device=X.device)
            batches, columns = (
                torch.as_tensor(rows, device=X.device),
                voted.any(2).any(0).nonzero()[:, 0],
            )
            points = X[batches[:, None], columns]
            if observed is None:
                view = patch.at(points, None if left_out is None else left_out[rows])
            else:
                new = observed[batches]
                is_near = X.new_tensor(np.isin(anchors[rows], patch.rows))
                view = patch.at(torch.cat([new.X, points], 1)).condition(new, is_near)
            yield view, batches, columns, (votes[batches] * voted).sum(-1)[:, columns]
