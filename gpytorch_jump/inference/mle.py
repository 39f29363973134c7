"""The engine of Park's estimator and its baseline: a maximum-likelihood GP for each point."""

from functools import cached_property
from threading import Lock
from typing import Self

import numpy as np
import torch
from cachetools import LRUCache
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..budgets import BLOCK_VALUES
from ..data.log_scale import LogScale
from ..data.points import Array, Points, outside_transforms, snap, to_numpy
from ..data.rows import Rows
from ..gp.algebra import absorb, standardize
from ..gp.covariance import squared_distances
from ..kernel import JumpKernel
from ..local import LocalExactGP, RescaledKernel, assign, fixed_noise
from ..neighborhoods.subsets import GREEDY_POOL, NeighborIndex, greedy_subset
from ..posteriors.mixture import Mixture
from .engine import EmpiricalPrior, Engine, Options, Progress
from .mle_fit import Neighborhoods, build_batch, fit_batch, noise_of, pack, unpack
from .modules import ModelSpec

_DEFAULT_NEIGHBORS = 25
_EMPIRICAL_SAMPLE = 16


class LikelihoodEngine(Engine):
    """Serves ``inference="mle"``, and `LocalGP`, whose options have no boundary."""

    def __init__(
        self, data: Points, options: Options, spec: ModelSpec, empirical_prior: EmpiricalPrior
    ) -> None:
        super().__init__(data, options, spec, empirical_prior)
        self._size = min(options.num_neighbors or _DEFAULT_NEIGHBORS, len(data.y))
        self.chunk_size = max(BLOCK_VALUES // self._size**2, 1)
        size = self._size
        # A key has 8 bytes for each neighbour, and Python's objects about 400 more.
        self._fits = LRUCache[bytes, Array](2**25, lambda v: v.nbytes + 8 * size + 400)
        self._lock = Lock()

    @classmethod
    def initial_empirical_prior(cls, dim: int) -> EmpiricalPrior:
        return {name: np.ones(()) for name in ("noise", "spacing", "variation")}

    @classmethod
    def fit(cls, data: Points, options: Options, spec: ModelSpec, progress: Progress) -> Self:
        engine = cls(data, options, spec, {})
        sample = np.linspace(0, len(data.y) - 1, min(_EMPIRICAL_SAMPLE, engine.chunk_size)).astype(
            int
        )
        local, gp = engine._fitted(engine._neighbors(data.X[sample]), torch.device("cpu"))
        typical = {
            "noise": noise_of(gp) * local.y_scale**2,
            "spacing": local.x_scale * engine._size ** (-1 / data.X.shape[1]),
            "variation": local.y_scale,
        }
        engine.empirical_prior = {
            name: to_numpy(values.median()) for name, values in typical.items()
        }
        return engine

    def mixture(self, X: Tensor, observed: Rows | None = None) -> Mixture:
        q = X.shape[1]
        X = X if observed is None else torch.cat([observed.X, X], 1)
        chunks = X.flatten(0, 1).split(self.chunk_size)
        parts = [self._predict(chunk, self._neighbors(to_numpy(chunk))) for chunk in chunks]
        mean, variance, noise, split = torch.cat(parts).unflatten(0, X.shape[:2]).unbind(-1)
        correlation = self._correlation(X, mean)
        if observed is not None:
            covariance = variance.sqrt().unsqueeze(-1) * correlation * variance.sqrt().unsqueeze(-2)
            for i in range(observed.y.shape[1]):
                known = noise if observed.Yvar is None else observed.Yvar[..., 0]
                shrink = 1 / (covariance[:, 0, 0] + known[:, i] + 1e-9 * variance[:, i])
                pull = (observed.y[:, i] - mean[:, 0]) * shrink
                mean, covariance = absorb(mean, covariance, pull, shrink)
            variance, correlation = standardize(covariance, 1e-9 * variance[:, -q:])
        return Mixture.gaussian(mean, variance, noise[:, -q:], split[:, -q:], correlation)

    def leave_one_out(self, rows: Array) -> Mixture:
        X = self.data.X[rows]
        columns = self._predict(torch.from_numpy(X), self._neighbors(X, rows)).unsqueeze(1)
        mean, variance, noise, split = columns.unbind(-1)
        return Mixture.gaussian(mean, variance, noise, split, torch.ones_like(mean).unsqueeze(-1))

    def local_model(self, x: Tensor, log_scale: LogScale | None) -> ExactGP:
        rows, units = self._neighbors(to_numpy(x)[None]), self.spec.units
        packed = pack(self._fitted(rows, x.device)[1])[0]
        local = self._gather(np.sort(rows[0]), x.device)
        gp = unpack(build_batch(local, self.options, split=True), packed)
        center = units.x_low + units.x_scale * local.x_center
        scale = units.x_scale * local.x_scale
        level, spread = (units.y_scale * part[0] for part in (local.y_center, local.y_scale))

        mean, kernel = gp.mean_module, gp.covar_module
        sides = [(mean, kernel)]
        if isinstance(kernel, JumpKernel):
            kernel.boundary.center, kernel.boundary.scale = center, scale
            sides = [(mean.base_mean, kernel.base_kernel), (mean.other_mean, kernel.other_kernel)]
        for side_mean, side_kernel in sides:
            assign(side_mean, "constant", level + spread * side_mean.constant)
            outputscale = spread**2 * side_kernel.outputscale
            side_kernel.register_constraint("raw_outputscale", Positive())
            assign(side_kernel, "outputscale", outputscale)
            side_kernel.base_kernel = RescaledKernel(side_kernel.base_kernel, center, scale)
        noise = spread**2 * gp.likelihood.noise.detach()
        if local.noise is None:
            likelihood = GaussianLikelihood(noise_constraint=Positive()).to(x)
            assign(likelihood.noise_covar, "noise", noise)
        else:
            likelihood = fixed_noise(noise)
        X, y = center + scale * local.X, level + spread * local.y
        return LocalExactGP(X, y, likelihood, mean, kernel).eval()

    @cached_property
    def _index(self) -> NeighborIndex:
        return NeighborIndex(snap(self.data.X))

    def _neighbors(self, X: Array, without: Array | None = None) -> Array:
        """Training rows for each point, ``m x k``, leaving out a given row for each."""
        greedy, X = self.options.neighborhood == "greedy", snap(X)
        count = self._size * (GREEDY_POOL if greedy else 1)
        rows = self._index.nearest(X, count + (without is not None))
        if without is not None:
            order = np.argsort(rows == without[:, None], axis=1, kind="stable")
            rows = np.take_along_axis(rows, order[:, :-1], 1)
        if rows.shape[1] > self._size:
            chosen = greedy_subset(self._index.points[rows], X[:, None], self._size, given=6)
            rows = np.take_along_axis(rows, chosen, 1)
        return rows

    def _gather(self, rows: Array, device: torch.device) -> Neighborhoods:
        X, y = (torch.as_tensor(part[rows], device=device) for part in (self.data.X, self.data.y))
        noise = None if self.data.noise is None else y.new_tensor(self.data.noise[rows])
        return Neighborhoods.standardized(X, y, noise)

    def _fitted(self, rows: Array, device: torch.device) -> tuple[Neighborhoods, LocalExactGP]:
        """One batched GP for these neighbourhoods. A set of rows is fitted once, then recalled."""
        rows = np.sort(rows, 1)
        sets, which = np.unique(rows, axis=0, return_inverse=True)
        keys = [members.tobytes() for members in sets]
        with self._lock:
            fits = {key: self._fits.get(key) for key in keys}
        if new := [i for i, key in enumerate(keys) if fits[key] is None]:
            with outside_transforms():
                packed = to_numpy(fit_batch(self._gather(sets[new], device), self.options))
            with self._lock:
                for i, values in zip(new, packed, strict=True):
                    fits[keys[i]] = self._fits[keys[i]] = values.copy()
        local = self._gather(rows, device)
        parameters = local.y.new_tensor(np.array(list(fits.values()))[which.ravel()])
        gp = unpack(build_batch(local, self.options, split=True), parameters)
        return local, gp.requires_grad_(False)

    def _predict(self, X: Tensor, rows: Array) -> Tensor:
        """Each point's mean, variance, noise and whether it was split: ``m x 4``."""
        local, gp = self._fitted(rows, X.device)
        x, noise = (X.unsqueeze(-2) - local.x_center) / local.x_scale, noise_of(gp)
        factor = psd_safe_cholesky(gp.covar_module(local.X).to_dense() + torch.diag_embed(noise))
        residual = (local.y - gp.mean_module(local.X)).unsqueeze(-1)
        right = torch.cat([gp.covar_module(local.X, x).to_dense(), residual], -1)
        cross, whitened = torch.linalg.solve_triangular(factor, right, upper=False).unbind(-1)
        mean = gp.mean_module(x) + (cross * whitened).sum(-1, keepdim=True)
        prior = gp.covar_module(x, diag=True)
        variance = (prior - cross.square().sum(-1, keepdim=True)).maximum(1e-12 * prior)
        split = torch.zeros_like(mean)
        if isinstance(gp.covar_module, JumpKernel):
            split = gp.covar_module.boundary.weight.any(-1, keepdim=True).to(mean)
        variances = local.y_scale**2 * torch.cat([variance, noise.mean(-1, keepdim=True)], -1)
        return torch.cat([local.y_center + local.y_scale * mean, variances, split], -1)

    def _correlation(self, X: Tensor, mean: Tensor) -> Tensor:
        """Separate local models have no joint law, so this one is built.

        Errors are alike within the data's spacing, unless the predictions lie a jump apart.
        """
        place = X / float(self.empirical_prior["spacing"])
        level = mean / float(self.empirical_prior["variation"])
        gap = (level.unsqueeze(-1) - level.unsqueeze(-2)).square()
        place = place - place[:, :1].detach()
        return standardize(torch.exp(-(squared_distances(place, place) + gap) / 2), 0.0)[1]
