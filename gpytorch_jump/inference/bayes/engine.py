"""Predictions from the neighbourhoods around each point."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from gpytorch.models import ExactGP
from threadpoolctl import ThreadpoolController
from torch import Tensor

from ...boundaries import is_fixed
from ...data.arrays import Array, snap, to_numpy
from ...data.dataset import Dataset
from ...data.observations import Observations
from ...data.points import Points
from ...data.units import Units
from ...defaults import DefaultKernel
from ...gp.autograd_fit import AutogradSolver
from ...gp.covariance import Inputs
from ...gp.exact import Side, Solver
from ...gp.fast_fit import FastSolver
from ...neighborhoods.boxes import Box
from ...neighborhoods.cover import Cover
from ...neighborhoods.nearest import NeighborIndex
from ...prediction.mixture import Mixture
from ..cache import BoundedCache
from ..engine import Engine, Pooled, Progress
from ..given import in_units
from ..options import Options
from ..parts import Setting
from . import pooling
from .bending import choose_bends
from .predict.local_model import local_model
from .predict.mixing import MixtureBuilder
from .predict.tiles import TiledCorrelations
from .predict.tree import LocalPrediction, Tree
from .refinement import MOST_GATHERED, Refinement
from .search import known_sides
from .search.dense import DenseSearch, Findings
from .search.known_boundary import KnownBoundary
from .search.outliers import unseen_region

# The pooled values come from neighbourhoods with about this many points in all.
_POOLED_POINTS = 1024
_CACHE_BYTES = 2**29
_TILED_POINTS = 512
# Under a fixed boundary, a neighbourhood has at least this many points of each side.
_SIDE_POINTS = 32


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    """Threads only slow matrices this small, and would let their count change the rounding."""
    return _threads().limit(limits=1, user_api="blas")


def solver_for(setting: Setting, X: Array, pooled: Pooled | None = None) -> Solver:
    """For training inputs X. With ``pooled`` values, the modules' own are pooled ones too."""
    kernel, mean, units = setting.parts.covar_module, setting.parts.mean_module, setting.units
    if setting.has_own_sides:
        return AutogradSolver(kernel, mean, setting.parts.likelihood, units, pooled is not None)
    given = in_units(setting.given, units, kernel, setting.nu)
    noise = None if pooled is None else float(pooled["noise"])
    solver = FastSolver(kernel, mean, units, Inputs.of(X, setting.categories), given, noise)
    # The size across a fixed boundary is a difference of means.
    is_cutoff = setting.parts.boundary is not None and is_fixed(setting.parts.boundary)
    return solver.unwarped() if is_cutoff else solver


class BayesEngine(Engine):
    """Serves ``inference="bayes"``.

    Neighbourhoods are boxes, from coarse to fine, unless the options fix their size or their kind.
    """

    chunk_size = 2048

    def __init__(self, data: Dataset, options: Options, setting: Setting, pooled: Pooled) -> None:
        super().__init__(data, options, setting, pooled)
        self._points, self._place = Points.merged(data)
        self._solvers: dict[bool, Solver] = {}
        self._fits: BoundedCache[_Neighborhood] = BoundedCache(_CACHE_BYTES)
        size = round(np.clip(256 * (data.X.shape[1] / 2) ** 1.5, 256, 1024))
        self._size = options.num_neighbors or size
        self._is_fixed = options.num_neighbors is not None or options.neighborhood == "greedy"

    @classmethod
    def initial_pooled(cls, dim: int) -> Pooled:
        return pooling.initial(dim)

    @classmethod
    def choose_units(cls, rows: Observations, setting: Setting) -> Units:
        if setting.has_own_sides:
            return setting.units
        points = Points.merged(Dataset.sorted(setting.units.scale(rows)))[0]
        with _one_thread():
            bends = choose_bends(points, setting.units, solver_for(setting, points.X))
        return replace(setting.units, x_bend=setting.units.x_low.new_tensor(bends))

    @classmethod
    def fit(cls, data: Dataset, options: Options, setting: Setting, progress: Progress) -> Self:
        first = cls(data, options, setting, pooling.initial(data.X.shape[1]))
        if isinstance(kernel := setting.parts.covar_module, DefaultKernel):
            kernel.frame(setting.units, Inputs.of(first._points.X, setting.categories))
        solver, samples = first._solver(is_pooled=False), first._samples()
        if setting.parts.boundary is not None:
            first._known = first._settle(solver, explore=True)
        found = [first._search(rows, solver, first.pooled) for rows in progress(samples)]
        engine = cls(data, options, setting, pooling.pool([each.node for each in found], solver))
        if first._known is not None:
            known_sides.store(first._known[0], setting)
        elif len(samples[0]) == len(first._points) and not setting.has_own_sides:
            engine._remember((), samples[0], found[0])
        return engine

    def mixture(self, X: Tensor, observed: Observations | None = None) -> Mixture:
        needs_graph = X.requires_grad and torch.is_grad_enabled()
        if X.shape[1] > _TILED_POINTS and observed is None and not needs_graph:
            return Mixture.concatenate([self._tiled(points) for points in X])
        return self._mixture(X, observed)

    def leave_one_out(self, rows: Array) -> Mixture:
        if len(self._points) < 2:
            raise ValueError("leave_one_out needs at least two distinct inputs, got one.")
        left_out = self._points[self._place[rows]]
        return self._mixture(torch.from_numpy(left_out.X).unsqueeze(1), left_out=left_out)

    def local_model(self, x: Tensor) -> ExactGP:
        sides = [
            (log_weight.item() + math.log(node.tree.whole.shares[0]), root.tree, node)
            for root, _, _, weight in self._local_predictions(x.view(1, 1, -1))
            for node, log_weight in root.walk(weight.log())
            if node.tree.whole is not None
        ]
        _, root, side = max(sides, key=lambda entry: entry[0])
        assert side.values is not None
        return local_model(root, side.tree, side.values, x, self.setting.units)

    def locality(self, X: Array) -> Array:
        if len(self._points) <= self._size:
            return super().locality(X)
        if self._is_fixed:
            return self._cover.owner[self._cover.nearest(X, 1)[:, 0]]
        return self._refinement.locality(X)

    def trees(self, X: Array) -> Iterator[tuple[Tree, Points, Solver, Array]]:
        """Each tree with a say at X, with its points, a solver for them, and its weights at X."""
        solver = self._solver(is_pooled=False)
        for fit, rows, shares in self._shares(torch.from_numpy(X), is_left_out=False):
            weight = np.bincount(to_numpy(rows), to_numpy(shares), len(X))
            yield fit.tree(torch.device("cpu")), self._points[fit.rows], solver, weight

    @property
    def parametric(self) -> tuple[KnownBoundary, Array] | None:
        """A user's boundary, and whether each distinct input is on its high side."""
        return self._known

    def sides_at(self, x: Array) -> Iterator[list[Side]]:
        """The low and the high side of a user's boundary, in each neighbourhood with a say at x."""
        assert self._known is not None
        for fit, _, _ in self._shares(torch.from_numpy(x[None]), is_left_out=False):
            if (split := fit.findings.node.split) is not None:
                yield [split.low.whole, split.high.whole]
                continue
            rows = self._with_both_sides(fit.rows)
            search = DenseSearch(self._solver(is_pooled=False), self._size, self._points[rows])
            nodes = search.sides(self._known[1][rows], self.pooled["relevance"], False)
            yield [node.whole for node in nodes]

    def _samples(self) -> list[Array]:
        """The rows of the neighbourhoods from which the pooled values are learned."""
        n = len(self._points)
        if not self._is_fixed:
            # Where all the rows fit in one neighbourhood, its search serves again.
            count = n if n <= MOST_GATHERED * self._size else 4 * _POOLED_POINTS
            return [np.linspace(0, n - 1, count).round().astype(int)]
        count = min(max(_POOLED_POINTS // self._size, 1), -(-n // self._size))
        cores = ((np.arange(count) + 0.5) * len(self._cover) / count).astype(int)
        return [self._cover.neighborhood(core) for core in cores]

    @cached_property
    def _cover(self) -> Cover:
        return Cover(
            self._points.X, self.pooled["relevance"], self._size, self.options.neighborhood
        )

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self._points.X, self.pooled["relevance"], self._size, self._findings)

    def _findings(self, box: Box) -> Findings:
        return self._neighborhood(box.path, lambda: box.neighborhood).findings

    def _solver(self, is_pooled: bool) -> Solver:
        if is_pooled not in self._solvers:
            pooled = self.pooled if is_pooled else None
            self._solvers[is_pooled] = solver_for(self.setting, self._points.X, pooled)
        return self._solvers[is_pooled]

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
    def _search(self, rows: Array, solver: Solver, pooled: Pooled) -> Findings:
        everyone, known = rows, None
        if self._known is not None:
            everyone = self._with_both_sides(rows) if self._known[0].is_fixed else rows
            known = self._known[0], self._known[1][everyone]
        with _one_thread():
            search = DenseSearch(solver, self._size, self._points[everyone])
            found = search.run(pooled["relevance"], known)
        return Findings(found.node, found.residuals[: len(rows)], found.is_misplaced[: len(rows)])

    def _with_both_sides(self, rows: Array) -> Array:
        """These rows, then the nearest of any side of the user's boundary that they nearly lack."""
        assert self._known is not None
        X, is_high, least = self._points.X, self._known[1], min(self._size, _SIDE_POINTS)
        for members in (is_high, ~is_high):
            if (missing := least - members[rows].sum()) > 0:
                others = np.setdiff1d(np.flatnonzero(members), rows, assume_unique=True)
                distances = np.square(X[others] - X[rows].mean(0)).sum(1)
                rows = np.r_[rows, others[np.argsort(distances, kind="stable")[:missing]]]
        return rows

    def _neighborhood(self, key: Hashable, find_rows: Callable[[], Array]) -> "_Neighborhood":
        if (fit := self._fits.get(key)) is not None:
            return fit
        rows = find_rows()
        # A neighbourhood of all the data would borrow from itself, and so count its rows twice.
        is_pooled = len(rows) < len(self._points)
        pooled = self.pooled if is_pooled else pooling.initial(self._points.X.shape[1])
        return self._remember(key, rows, self._search(rows, self._solver(is_pooled), pooled))

    def _remember(self, key: Hashable, rows: Array, findings: Findings) -> "_Neighborhood":
        fit = _Neighborhood(rows, findings, float(np.ptp(self._points.y)))
        self._fits.put(key, fit, fit.nbytes)
        return fit

    def _shares(
        self, X: Tensor, is_left_out: bool
    ) -> Iterator[tuple["_Neighborhood", Tensor, Tensor]]:
        """Neighbourhoods, each with the rows of X where it has a say, and its weights there."""
        if len(self._points) <= self._size:
            whole = self._neighborhood((), partial(np.arange, len(self._points)))
            yield whole, torch.arange(len(X), device=X.device), torch.ones_like(X[:, 0])
        elif self._is_fixed:
            for core, rows, weight in self._cover.shares(X, is_left_out):
                yield (
                    self._neighborhood(core, partial(self._cover.neighborhood, core)),
                    rows,
                    weight,
                )
        else:
            boxes: dict[Box, list[tuple[Tensor, Tensor]]] = {}
            for box, rows, weight in self._refinement.shares(X):
                boxes.setdefault(box, []).append((rows, weight))
            for box, parts in boxes.items():
                rows, weight = map(torch.cat, zip(*parts, strict=True))
                yield (
                    self._neighborhood(box.path, partial(getattr, box, "neighborhood")),
                    rows,
                    weight,
                )

    def _mixture(
        self, X: Tensor, observed: Observations | None = None, left_out: Points | None = None
    ) -> Mixture:
        builder = MixtureBuilder(X)
        for local, batches, columns, weight in self._local_predictions(X, observed, left_out):
            builder.add(local, batches, columns, weight)
        return builder.mixture()

    def _tiled(self, X: Tensor) -> Mixture:
        """The same mixture for one batch of many points, ``q x d``."""
        builder, correlations = MixtureBuilder(X.unsqueeze(1)), TiledCorrelations(X)
        for local, rows, columns, weight in self._local_predictions(X.unsqueeze(1)):
            builder.add(local, rows, columns, weight)
            correlations.add(local, rows, weight)
        value, side = (matrix.to(X.device).unsqueeze(0) for matrix in correlations.matrices())
        marginals = builder.mixture().map(lambda tensor: tensor.transpose(0, 1))
        return replace(marginals, value_correlation=value, side_correlation=side)

    def _local_predictions(
        self, X: Tensor, observed: Observations | None = None, left_out: Points | None = None
    ) -> Iterator[tuple[LocalPrediction, Tensor, Tensor, Tensor]]:
        """Each tree with a say at X, evaluated at the batches and columns where it has one."""
        q = X.shape[1]
        if observed is not None:
            anchors = self._index.nearest(
                snap(to_numpy(observed.X.flatten(0, 1))) * self.pooled["relevance"], 1
            ).reshape(len(X), -1)
        for fit, rows, shares in self._shares(X.flatten(0, 1), left_out is not None):
            (batches, i), (columns, j) = (
                part.unique(return_inverse=True) for part in (rows // q, rows % q)
            )
            weight = X.new_zeros(len(batches), len(columns)).index_put(
                (i, j), shares, accumulate=True
            )
            tree, points = fit.tree(X.device), X[batches[:, None], columns]
            if observed is None:
                local = tree.at(points, left_out and left_out[to_numpy(batches)])
            else:
                new, is_near = observed[batches], np.isin(anchors[to_numpy(batches)], fit.rows)
                local = tree.at(torch.cat([new.X, points], 1)).condition(new, X.new_tensor(is_near))
            yield local, batches, columns, weight

    @cached_property
    def _index(self) -> NeighborIndex:
        return NeighborIndex(snap(self._points.X) * self.pooled["relevance"])


class _Neighborhood:
    def __init__(self, rows: Array, findings: Findings, spread: float) -> None:
        self.rows, self.findings, self._spread = rows, findings, spread
        self._trees: dict[torch.device, Tree] = {}
        for node, _ in findings.node.walk():
            node.whole.trim()

    @property
    def nbytes(self) -> int:
        sizes = [len(node.whole.points) for node, _ in self.findings.node.walk()]
        return 200 * len(self.rows) + sum(20 * size**2 + 10_000 for size in sizes)

    # Tensors made in inference mode could never serve a later gradient.
    @torch.inference_mode(False)
    def tree(self, device: torch.device) -> Tree:
        if device not in self._trees:
            node = self.findings.node
            with _one_thread():
                unseen = unseen_region(node, len(self.rows), self._spread)
                self._trees[device] = Tree(node, unseen, device)
        return self._trees[device]
