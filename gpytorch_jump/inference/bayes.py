"""The default engine: a tree of sides in each neighbourhood, averaged into one mixture."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from threading import Lock
from typing import Any, Self

import numpy as np
import torch
from cachetools import LRUCache
from gpytorch.models import ExactGP
from torch import Tensor

from .. import priors
from ..boundaries import is_fixed
from ..budgets import (
    BLOCK_POINTS,
    CACHE_BYTES,
    CHUNK_POINTS,
    CHUNK_VALUES,
    LARGE_SAMPLE,
    ROTATED_INPUTS,
)
from ..data.log_scale import LogScale
from ..data.points import Array, Points, association, outside_transforms, snap, to_numpy
from ..data.rows import Rows
from ..data.scaling import Units, log_warp, rotated
from ..gp.algebra import one_thread
from ..gp.autograd_fit import AutogradSolver
from ..gp.covariance import NUMERIC, Inputs
from ..gp.default_modules import DefaultKernel
from ..gp.exact import Side, Solver
from ..gp.fast_fit import FastSolver
from ..gp.numpy_autograd import is_differentiated
from ..gp.stationary_fit import StationarySolver, is_stationary
from ..neighborhoods.boxes import MOST_GATHERED, Box, Path, Refinement
from ..neighborhoods.cover import Cover
from ..neighborhoods.subsets import NeighborIndex
from ..partition.dense import DenseSearch, SearchResult
from ..partition.parametric import ParametricBoundary, ScaledBoundary, fit_parametric
from ..partition.sharing import shared_parametric
from ..partition.tree import Node, Split
from ..posteriors.mixture import Mixture
from .directions import choose_rotation, placed
from .engine import EmpiricalPrior, Engine, Options, Progress
from .input_selection import choose_log_rates
from .local_model import local_model
from .main_effects import choose_forms
from .mixing import LocalPrediction, MixtureBuilder, TiledCorrelations
from .modules import ModelSpec, in_units
from .neighborhood import Neighborhood, initial_empirical_prior, typical_values

# Under a fixed boundary, a neighbourhood has at least this many points of each side.
_SIDE_POINTS = 32


def solver_for(spec: ModelSpec, X: Array, empirical_prior: EmpiricalPrior | None = None) -> Solver:
    """For training inputs X. With ``empirical_prior``, the modules' values centre the prior."""
    kernel, mean, units = spec.modules.covar_module, spec.modules.mean_module, spec.units
    if spec.has_own_sides:
        kind = StationarySolver if is_stationary(kernel) else AutogradSolver
        return kind(kernel, mean, spec.modules.likelihood, units, empirical_prior is not None)
    given = in_units(spec.given, units, kernel, spec.nu)
    noise = None if empirical_prior is None else float(empirical_prior["noise"])
    solver = FastSolver(kernel, mean, units, Inputs.of(X, units, spec.categories), given, noise)
    # The size across a fixed boundary is a difference of means.
    is_cutoff = spec.modules.boundary is not None and is_fixed(spec.modules.boundary)
    return solver.unwarped() if is_cutoff else solver


class BayesEngine(Engine):
    """Serves ``inference="bayes"``.

    Neighbourhoods are boxes, from coarse to fine, unless the options fix their size or their kind.
    """

    chunk_size = CHUNK_POINTS
    # The source of the regions that have helped to place a user's boundary.
    _parametric_source: int | None = None

    def __init__(
        self, data: Points, options: Options, spec: ModelSpec, empirical_prior: EmpiricalPrior
    ) -> None:
        super().__init__(data, options, spec, empirical_prior)
        self._points, self._place = data.merged()
        self._solvers: dict[bool, Solver] = {}
        # However large, the latest fit stays in the cache.
        self._fits = LRUCache[Any, Neighborhood](CACHE_BYTES, lambda f: min(f.nbytes, CACHE_BYTES))
        self._lock = Lock()
        size = round(np.clip(256 * (data.X.shape[1] / 2) ** 1.5, 256, 1024))
        self.chunk_size = min(self.chunk_size, max(CHUNK_VALUES // data.X.shape[1], 1))
        self._size = options.num_neighbors or size
        self._is_fixed = options.num_neighbors is not None or options.neighborhood == "greedy"

    @classmethod
    def initial_empirical_prior(cls, dim: int) -> EmpiricalPrior:
        return initial_empirical_prior(dim)

    @classmethod
    def dataset(cls, rows: Rows) -> Points:
        return Points.sorted(rows, is_canonical=True)

    @classmethod
    def choose_units(cls, rows: Rows, spec: ModelSpec) -> Units:
        if spec.has_own_sides:
            return spec.units
        points = cls.dataset(spec.units.scale(rows)).merged()[0]
        with one_thread():
            log_rates = choose_log_rates(points, spec.units, solver_for(spec, points.X))
            units = replace(spec.units, x_log_rate=spec.units.x_low.new_tensor(log_rates))
            X = to_numpy(log_warp(torch.from_numpy(points.X), torch.from_numpy(log_rates)))
            return choose_forms(
                replace(points, X=X), units, lambda own: solver_for(replace(spec, units=own), X)
            )

    @classmethod
    def fit(cls, data: Points, options: Options, spec: ModelSpec, progress: Progress) -> Self:
        first = cls(data, options, spec, initial_empirical_prior(data.X.shape[1]))
        if isinstance(kernel := spec.modules.covar_module, DefaultKernel):
            kernel.frame(spec.units, Inputs.of(first._points.X, spec.units, spec.categories))
        solver, samples = first._solver(has_empirical_prior=False), first._samples()
        if spec.modules.boundary is not None:
            first.parametric = first._fit_parametric(solver, explore=True)
        # A user's own modules are searched again, from the typical values that this finds.
        found = [
            first._search(rows, solver, first.empirical_prior, spec.has_own_sides)
            for rows in progress(samples)
        ]
        engine = cls(data, options, spec, typical_values([each.node for each in found], solver))
        if first.parametric is not None:
            spec.modules.boundary.load_state_dict(first.parametric[0].form.boundary.state_dict())
        elif len(samples[0]) == len(first._points) and not spec.has_own_sides:
            engine._remember((), samples[0], found[0])
        elif not (first._is_fixed or spec.has_own_sides):
            engine.overview = found[0].node, first._points[samples[0]]
        return engine

    def rotated_units(self) -> Units | None:
        spec, units = self.spec, self.spec.units
        is_set = spec.given is not None and bool(spec.given.is_set.any())
        if self._is_fixed or spec.has_own_sides or is_set or spec.modules.boundary is not None:
            return None
        X, tree = self._points.X[:, :ROTATED_INPUTS], self.overview[0]
        columns = np.flatnonzero(spec.modules.covar_module.inputs.kind[:ROTATED_INPUTS] == NUMERIC)
        columns = np.setdiff1d(columns, spec.modules.covar_module.inputs.special)
        with one_thread():
            rotation = choose_rotation(
                tree, columns, self._solver(False), units.x_rotation is not None
            )
        if rotation is None:
            return None
        affine = units.x_low.new_tensor(placed(rotation, columns, X))
        if units.x_rotation is not None:
            affine = torch.cat(
                [units.x_rotation[:-1] @ affine[:-1], rotated(units.x_rotation[-1:], affine)]
            )
        return replace(units, x_rotation=affine)

    def mixture(self, X: Tensor, observed: Rows | None = None) -> Mixture:
        is_constant, device = not is_differentiated(X), X.device
        X, observed = X.cpu(), observed and observed.map(Tensor.cpu)
        if X.shape[1] > 2 * BLOCK_POINTS and observed is None and is_constant:
            mixture = Mixture.concatenate([self._tiled(points) for points in X])
        elif observed is None and (X.shape[1] > 1 or not is_constant) and (whole := self._whole):
            mixture = whole.fast_tree.mixture(X, self._mixture)
        else:
            mixture = self._mixture(X, observed)
        return mixture if device == X.device else mixture.map(lambda tensor: tensor.to(device))

    def leave_one_out(self, rows: Array) -> Mixture:
        if len(self._points) < 2:
            raise ValueError("leave_one_out needs at least two distinct inputs, got one.")
        return self.marginals(rows).mixture()

    def marginals(
        self, items: Array, within: Path = (), advance: Callable[[int], object] = int
    ) -> MixtureBuilder:
        """The components at test points (``m x d``) or left-out rows (``m``), a fit at a time.

        So no fit is made twice, however few the cache holds.

        Args:
            within: One of the `branches`, whose fits alone are taken.
            advance: Is told how many points' worth of weight each step has added.
        """
        left_out = self._points[self._place[items]] if items.ndim == 1 else None
        X = torch.tensor(items if left_out is None else left_out.X).unsqueeze(1)
        builder, size = MixtureBuilder(X), self.chunk_size
        chunks = (
            (fit, *chunk)
            for fit, rows, weight in self.shares(X[:, 0], left_out is not None, within)
            for chunk in zip(rows.split(size), weight.split(size), strict=True)
        )
        for local, batches, columns, weight in self._local_predictions(X, chunks, None, left_out):
            builder.add(local, batches, columns, weight)
            advance(int(weight.sum()))
        return builder

    def local_model(self, x: Tensor, log_scale: LogScale | None) -> ExactGP:
        point = x.cpu().view(1, 1, -1)
        sides = [
            (log_weight.item() + math.log(side.posterior.shares[0]), fit.tree, side)
            for fit, _, weight in self.shares(point[0], is_left_out=False)
            for side, log_weight in LocalPrediction.of(fit.tree, point).sides(weight.sum().log())
        ]
        _, root, side = max(sides, key=lambda entry: entry[0])
        return local_model(root, side.leaf, side.values, x, self.spec.units, log_scale)

    def locality(self, X: Array) -> Array:
        if len(self._points) <= self._size:
            return super().locality(X)
        if self._is_fixed:
            return self._cover.owner[self._cover.nearest(X, 1)[:, 0]]
        return self._refinement.locality(X)

    def branches(self, X: Array) -> list[tuple[Path, Array]]:
        """Parts of the domain that share no fit, each with the rows of X where it has weight."""
        return list(self._refinement.branches(X)) if self.has_boxes else [((), np.arange(len(X)))]

    @property
    def has_boxes(self) -> bool:
        return not self._is_fixed and len(self._points) > self._size

    def trees(self, X: Array) -> Iterator[tuple[Node, Points, Solver, Array]]:
        """Each tree with weight at X, with its points, a solver for them, and its weights at X."""
        for fit, rows, shares in self.shares(torch.from_numpy(X), is_left_out=False):
            yield *self.parts_of(fit), np.bincount(to_numpy(rows), to_numpy(shares), len(X))

    def parts_of(self, fit: Neighborhood) -> tuple[Node, Points, Solver]:
        return fit.tree, self._points[fit.rows], self._solver(has_empirical_prior=False)

    def data_rows(self, ids: Array) -> Array:
        """For each of these distinct inputs, one of the given rows that has it."""
        rows = np.empty(len(self._points), int)
        rows[self._place[self.data.position]] = np.arange(len(self._place))
        return rows[ids]

    @cached_property
    def overview(self) -> tuple[Node, Points]:
        """One tree for the whole domain, and its points, which are a sample if there are many."""
        if len(rows := self._sample()) == len(self._points):
            return self._neighborhood((), lambda: rows).result.node, self._points
        prior = initial_empirical_prior(self._points.X.shape[1])
        return self._search(rows, self._solver(False), prior).node, self._points[rows]

    @cached_property
    def boundary_sources(self) -> list[int]:
        """The sources whose boundaries it probably shares, the likeliest first."""
        if not self.spec.other_regions:
            return []
        if self.parametric is not None:
            return [] if self._parametric_source is None else [self._parametric_source]
        splits = [(p, s) for s, p in self.overview[0].walk() if isinstance(s, Split) and p > 0.5]
        splits.sort(key=lambda pair: -round(pair[0], 2))
        return list(dict.fromkeys(split.shared.source for _, split in splits if split.shared))

    def _order_sides(self, tree: Node) -> None:
        """Rank the sides as their boundary's source does, so that the outcomes' draws agree."""
        if not self.boundary_sources:
            return
        source = next(
            each for each in self.spec.other_regions if each.source == self.boundary_sources[0]
        )
        points = self.overview[1]
        # Within one region, and in a box too small for the source's rows, the responses decide.
        direction = np.sign(association(source.regions_at(points.X)[None], points.y)[0]) or 1
        for leaf in tree.all_leaves():
            own = math.atan(direction * np.median(leaf.side.points.y)) / 8
            leaf.rank = float(np.median(source.regions_at(leaf.points.X))) + own

    def sides_at(self, x: Array) -> Iterator[list[Side]]:
        """The two sides of a user's boundary, in each neighbourhood with weight at x."""
        assert self.parametric is not None
        for fit, _, _ in self.shares(torch.from_numpy(x[None]), is_left_out=False):
            if (split := fit.result.node.split) and isinstance(split.boundary, ParametricBoundary):
                yield [child.side_at(x) for child in split.children]
                continue
            rows = self._with_both_sides(fit.rows)
            search = DenseSearch(
                self._solver(has_empirical_prior=False), self._size, self._points[rows]
            )
            nodes = search.sides(self.parametric[1][rows], self.empirical_prior["relevance"], False)
            yield [node.unsplit for node in nodes]

    def _sample(self) -> Array:
        """The rows of `overview`. Where all fit in one neighbourhood, its search serves again."""
        n = len(self._points)
        count = n if n <= MOST_GATHERED * self._size else min(4 * LARGE_SAMPLE, n)
        return np.linspace(0, n - 1, count).round().astype(int)

    def _samples(self) -> list[Array]:
        """The rows of the neighbourhoods from which the empirical-Bayes values are learned."""
        n = len(self._points)
        if not self._is_fixed:
            return [self._sample()]
        count = min(max(LARGE_SAMPLE // self._size, 1), -(-n // self._size))
        cores = ((np.arange(count) + 0.5) * len(self._cover) / count).astype(int)
        return [self._cover.neighborhood(core) for core in cores]

    @cached_property
    def _cover(self) -> Cover:
        return Cover(
            self._points.X, self.empirical_prior["relevance"], self._size, self.options.neighborhood
        )

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(
            self._points.X, self.empirical_prior["relevance"], self._size, self._misfits
        )

    def _misfits(self, box: Box) -> tuple[Array, Array]:
        result = self._neighborhood(box.path, lambda: box.neighborhood).result
        return result.residuals, result.is_misplaced

    def _solver(self, has_empirical_prior: bool) -> Solver:
        if has_empirical_prior not in self._solvers:
            empirical_prior = self.empirical_prior if has_empirical_prior else None
            self._solvers[has_empirical_prior] = solver_for(
                self.spec, self._points.X, empirical_prior
            )
            self._solvers[has_empirical_prior].unrelated_sources = self.spec.unrelated_sources
        return self._solvers[has_empirical_prior]

    @cached_property
    def parametric(self) -> tuple[ParametricBoundary, Array] | None:
        """A user's boundary, and whether each point is on its high side."""
        if self.spec.modules.boundary is None:
            return None
        return self._fit_parametric(self._solver(has_empirical_prior=False), explore=False)

    @outside_transforms()
    def _fit_parametric(self, solver: Solver, explore: bool) -> tuple[ParametricBoundary, Array]:
        form = ScaledBoundary(
            self.spec.modules.boundary, self.spec.units, self.spec.input_transform
        )
        with one_thread():
            own = fit_parametric(self._points, form, solver, explore)
            if shared := shared_parametric(self._points, own, self.spec.other_regions, solver):
                own, self._parametric_source = shared[:2], shared[2]
        return own

    @outside_transforms()
    def _search(
        self,
        rows: Array,
        solver: Solver,
        empirical_prior: EmpiricalPrior,
        is_preliminary: bool = False,
    ) -> SearchResult:
        everyone, known, other_regions = rows, None, self.spec.other_regions
        if other_regions and len(rows) < len(self._points):
            near = (each.around(self._points.X[rows]) for each in other_regions)
            other_regions = tuple(each for each in near if each.has_boundary)
        if self.parametric is not None:
            everyone = self._with_both_sides(rows) if self.parametric[0].is_fixed else rows
            known = self.parametric[0], self.parametric[1][everyone]
        with one_thread():
            search = DenseSearch(solver, self._size, self._points[everyone])
            found = search.run(empirical_prior["relevance"], known, is_preliminary, other_regions)
        return SearchResult(
            found.node, found.residuals[: len(rows)], found.is_misplaced[: len(rows)]
        )

    def _with_both_sides(self, rows: Array) -> Array:
        """These rows, then the nearest of any side of the user's boundary that they nearly lack."""
        assert self.parametric is not None
        X, is_high, least = self._points.X, self.parametric[1], min(self._size, _SIDE_POINTS)
        for members in (is_high, ~is_high):
            if (missing := least - members[rows].sum()) > 0:
                others = np.setdiff1d(np.flatnonzero(members), rows, assume_unique=True)
                distances = np.square(X[others] - X[rows].mean(0)).sum(1)
                rows = np.r_[rows, others[np.argsort(distances, kind="stable")[:missing]]]
        return rows

    def _neighborhood(self, key: Hashable, find_rows: Callable[[], Array]) -> Neighborhood:
        with self._lock:
            if (fit := self._fits.get(key)) is not None:
                return fit
        rows = find_rows()
        # A neighbourhood of all the data would borrow from itself, and so count its rows twice.
        has_empirical_prior = len(rows) < len(self._points)
        empirical_prior = (
            self.empirical_prior
            if has_empirical_prior
            else initial_empirical_prior(self._points.X.shape[1])
        )
        return self._remember(
            key, rows, self._search(rows, self._solver(has_empirical_prior), empirical_prior)
        )

    def _remember(self, key: Hashable, rows: Array, result: SearchResult) -> Neighborhood:
        rotation_share = (
            priors.ROTATED_DIRECTIONS * max(self.spec.units.rotated_count - 1, 0) / len(self.data.y)
        )
        fit = Neighborhood(rows, result, bool(np.ptp(self._points.y) == 0), rotation_share)
        with self._lock:
            self._fits[key] = fit
        self._order_sides(result.node)
        return fit

    @property
    def _whole(self) -> Neighborhood | None:
        """The neighbourhood of all the points, if one GP can hold them."""
        count = len(self._points)
        return self._neighborhood((), partial(np.arange, count)) if count <= self._size else None

    def shares(
        self, X: Tensor, is_left_out: bool, within: Path = ()
    ) -> Iterator[tuple[Neighborhood, Tensor, Tensor]]:
        """Neighbourhoods, each with the rows of X where it has weight, and its weights there."""
        if whole := self._whole:
            yield whole, torch.arange(len(X)), torch.ones_like(X[:, 0])
        elif self._is_fixed:
            for core, rows, weight in self._cover.shares(X, is_left_out):
                yield (
                    self._neighborhood(core, partial(self._cover.neighborhood, core)),
                    rows,
                    weight,
                )
        else:
            for box, rows, weight in self._refinement.shares(X, within):
                yield (
                    self._neighborhood(box.path, partial(getattr, box, "neighborhood")),
                    rows,
                    weight,
                )

    def _mixture(self, X: Tensor, observed: Rows | None = None) -> Mixture:
        builder, shares = MixtureBuilder(X), self.shares(X.flatten(0, 1), is_left_out=False)
        for local, batches, columns, weight in self._local_predictions(X, shares, observed):
            builder.add(local, batches, columns, weight)
        return builder.mixture()

    def _tiled(self, X: Tensor) -> Mixture:
        """The same mixture for one batch of many points, ``q x d``."""
        builder, correlations = MixtureBuilder(X.unsqueeze(1)), TiledCorrelations(X)
        shares = self.shares(X, is_left_out=False)
        for local, rows, columns, weight in self._local_predictions(X.unsqueeze(1), shares):
            builder.add(local, rows, columns, weight)
            correlations.add(local, rows, weight)
        value, side = (matrix.unsqueeze(0) for matrix in correlations.matrices())
        marginals = builder.mixture().map(lambda tensor: tensor.transpose(0, 1))
        return replace(marginals, value_correlation=value, side_correlation=side)

    def _local_predictions(
        self,
        X: Tensor,
        fits: Iterator[tuple[Neighborhood, Tensor, Tensor]],
        observed: Rows | None = None,
        left_out: Points | None = None,
    ) -> Iterator[tuple[LocalPrediction, Tensor, Tensor, Tensor]]:
        """Each tree of these `shares`, evaluated at the batches and columns where it has weight."""
        q = X.shape[1]
        if observed is not None:
            anchors = self._index.nearest(
                snap(to_numpy(observed.X.flatten(0, 1))) * self.empirical_prior["relevance"], 1
            ).reshape(len(X), -1)
        for fit, rows, shares in fits:
            (batches, i), (columns, j) = (
                part.unique(return_inverse=True) for part in (rows // q, rows % q)
            )
            weight = X.new_zeros(len(batches), len(columns)).index_put(
                (i, j), shares, accumulate=True
            )
            tree, points = fit.tree, X[batches[:, None], columns]
            if q == 1 and observed is None and left_out is None and not is_differentiated(X):
                with one_thread():
                    local = LocalPrediction.marginal(tree, points, np.ones(len(points), bool))
            elif observed is None:
                local = LocalPrediction.of(tree, points, left_out and left_out[to_numpy(batches)])
            else:
                new, is_near = observed[batches], np.isin(anchors[to_numpy(batches)], fit.rows)
                local = LocalPrediction.of(tree, torch.cat([new.X, points], 1))
                local = local.condition(new, X.new_tensor(is_near))
            yield local, batches, columns, weight

    @cached_property
    def _index(self) -> NeighborIndex:
        return NeighborIndex(snap(self._points.X) * self.empirical_prior["relevance"])
