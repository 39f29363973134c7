"""Maximises the acquisition function over candidates, most of them near the best rows.

Beside a cliff the expected improvement lies in a sliver along the edge. Random starts miss it, and
gradients lead away from it, whereas the best rows already lie in it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..acquisition import log_expected_improvement
from ..budgets import BLOCK_POINTS, CHUNK_POINTS
from ..data.points import Array, to_numpy
from ..surrogate.base import Surrogate
from .goal import Goal
from .space import Space
from .trust_region import DESIGN_ROWS, TrustRegion, trust_region

# The candidates that are spread over the space, over the trust region, and near good rows; and
# those that then refine the best of them.
_SPREAD, _BOXED, _NEAR, _REFINED = 128, 256, 512, 256
# Times the trust region's radius: the share of the progress so far that an improvement must exceed,
# and the distance that a run keeps from the rows. Tinier steps would only creep along a cliff.
_MARGIN, _SPACING = 0.05, 0.1
# A run is poor if it gives up this share of the progress. Its value is multiplied by the chance
# that it is not, to this power.
_POOR, _CAUTION = 0.7, 1.25
# The nats by which a candidate outside the trust region is set back.
_OUTSIDE = 15.0


class NoCandidateError(ValueError):
    """Every allowed point has been run, or is pending."""


@dataclass(frozen=True)
class Search:
    """One call of `suggest`.

    Attributes:
        candidates: The only points that may be chosen, if the user gave any.
        log_weight: A further term of the acquisition function, at ``n x d`` points.
    """

    model: Surrogate
    space: Space
    goal: Goal
    candidates: Array | None
    rng: np.random.Generator
    log_weight: Callable[[Tensor], Tensor] | None = None

    def batch(self, count: int, pending: Array) -> Array:
        """Greedily: each point is chosen with those before it pending."""
        for _ in range(count):
            pending = np.r_[pending, self._next(pending)[None]]
        return pending[len(pending) - count :]

    def _next(self, pending: Array) -> Array:
        pool = self.space.grid() if self.candidates is None else self.candidates
        X = self._allowed(self._proposals() if pool is None else pool, pending, True)
        score = self._scorer(pending)
        scores = score(X)
        if pool is None:
            leaders = self.space.unit(self._filled(X[np.argsort(-scores)[:8]]))
            more = self.space.at(self._around(leaders, _REFINED, 0.3))
            if len(more := self._allowed(more, pending, False)):
                X, scores = np.r_[X, more], np.r_[scores, score(more)]
        return X[scores.argmax()]

    def _allowed(self, X: Array, pending: Array, is_needed: bool) -> Array:
        """Those within the space, and neither run nor pending. A cell that is idle is emptied."""
        X, fit = X[self.space.holds(X)], self.model._first
        if is_needed and not len(X):
            raise ValueError(
                "No point is feasible: none obeys both the bounds and the constraints."
            )
        if fit.donors is not None:
            blank = to_numpy(fit.donors.is_idle(torch.from_numpy(X)))
            X = np.where(blank, np.nan, X)
        taken = np.r_[to_numpy(fit.rows.X.double()), pending]
        scale = np.array([axis.high - axis.low or 1e-3 for axis in self.space.axes])
        tree, places = (np.nan_to_num(each / scale, nan=1e9) for each in (taken, X))
        X = X[cKDTree(tree).query(places, p=np.inf, distance_upper_bound=1e-6)[0] > 1e-6]
        if is_needed and not len(X):
            raise NoCandidateError(
                "No candidate is left: each has been run, is pending, or is in this batch already."
            )
        return X

    def _filled(self, X: Array) -> Array:
        return np.where(np.isnan(X), to_numpy(self.model._first.X.median(0).values), X)

    def _tensor(self, X: Array) -> Tensor:
        return torch.from_numpy(X).to(self.model._first.X)

    @cached_property
    def _rows(self) -> tuple[Array, Tensor, Tensor, Array]:
        """The rows, moved into the space; their fitted and their observed outcomes; which failed.

        A row that had to be moved, as another source's is, has the model's outcomes as its own.
        """
        fits, own = self.model._joint.fits, to_numpy(self.model._first.X.double())
        is_inside = self.space.holds(own)
        X = np.where(is_inside[:, None], own, self.space.at(self.space.unit(own)))
        fitted = self.model.predict(self._tensor(X)).median.double().view(len(X), -1)
        Y = torch.cat([fit.Y for fit in fits], -1).double()
        is_known = ~Y.isnan() & torch.from_numpy(is_inside[:, None]).to(Y.device)
        for j, fit in enumerate(fits):
            is_known[:, j] &= True if fit.rows.censoring is None else fit.rows.censoring[:, 0] == 0
        failed = to_numpy(Y.isnan().any(1)) & (self.model._config.policy.name == "failure")
        return X, fitted, Y.where(is_known, fitted), failed

    @cached_property
    def _merits(self) -> Array:
        _, _, Y, failed = self._rows
        merits = to_numpy(self.goal.merits(Y))
        return np.where(failed, merits[~failed].min(initial=merits.max()) - 1e-9, merits)

    @cached_property
    def _region(self) -> TrustRegion:
        region = trust_region(self.space.unit(self._rows[0]), self._merits, self.space.steps)
        is_local = len(self.goal.signs) == 1 and self.candidates is None
        _, _, Y, failed = self._rows
        if is_local and (to_numpy(self.goal.violations(Y) == 0) & ~failed).any():
            return region
        return region._replace(radius=np.ones_like(region.radius), is_restart=True)

    def _proposals(self) -> Array:
        region, dim, rng = self._region, len(self.space.axes), self.rng
        count = max(int(np.sum(self._merits == self._merits.max())) * (len(self.goal.signs) > 1), 5)
        leaders = self.space.unit(self._rows[0][np.argsort(-self._merits, kind="stable")[:count]])
        low, high = (np.clip(region.center + sign * region.radius, 0, 1) for sign in (-1, 1))
        # Among many inputs only some are moved, or no candidate would be near any row.
        is_moved = rng.random((_BOXED, dim)) < 10 / dim
        boxed = np.where(is_moved, rng.uniform(low, high, (_BOXED, dim)), region.center)
        near = self._around(leaders, _NEAR, 1.0)
        near = near if region.is_restart else near.clip(low, high)
        return self.space.at(np.r_[rng.random((_SPREAD, dim)), boxed, near])

    def _around(self, leaders: Array, count: int, reach: float) -> Array:
        """Steps of every size from these points, and mostly from the first."""
        rng, steps, shape = self.rng, self.space.steps, (count, leaders.shape[1])
        chances = 1 / np.arange(1, len(leaders) + 1) ** (len(self.goal.signs) == 1)
        start, first, second = leaders[
            rng.choice(len(leaders), (3, count), p=chances / sum(chances))
        ]
        sizes = reach * min(self._region.radius.min(), 0.3) * 10 ** rng.uniform(-1.5, 0, (count, 1))
        moves = sizes * rng.normal(size=shape) * (rng.random(shape) < min(0.8, 10 / shape[1]))
        # Good rows line up along a cliff, so their differences point along it.
        moves += (first - second) * rng.uniform(0, 1.5, (count, 1)) * (rng.random((count, 1)) < 0.3)
        hops = (
            steps
            * rng.choice([-1, 1], shape)
            * (rng.random(shape) < 1 / (1 + steps.astype(bool).sum()))
        )
        points = np.where(
            steps == 1, np.where(hops, rng.random(shape), start), start + moves + hops
        )
        return points.clip(0, 1)

    def _scorer(self, pending: Array) -> Callable[[Array], Array]:
        (places, fitted, _, failed), goal, region = self._rows, self.goal, self._region
        model, kept = self.model, torch.from_numpy(~failed | failed.all())
        rows, fitted = self._tensor(places)[kept], fitted[kept]
        single = None if goal.outcome is None else model._fitted().outcome(goal.outcome)
        is_exact = single is not None and not (goal.constraints or len(pending))
        acquisition = (
            None if is_exact else goal.acquisition(model, rows, fitted, self._tensor(pending))
        )
        sign, top = int(goal.signs[0]), self._merits[~failed | failed.all()].max()
        progress, radius = top - np.median(self._merits[:DESIGN_ROWS]), min(*region.radius, 0.4)
        best = goal.objective(fitted).max() + _MARGIN * radius * progress * (
            self.candidates is None
        )
        tried = cKDTree(self.space.unit(np.r_[places, self._filled(pending)]))

        def block(X: Tensor) -> Tensor:
            total = X.new_zeros(len(X)) if self.log_weight is None else self.log_weight(X)
            if acquisition is not None:
                total = total + torch.cat([acquisition(x[:, None]) for x in X.split(BLOCK_POINTS)])
            if single is None:
                return total
            law = single.predict(X, False, 1)
            if acquisition is None:
                total = total + log_expected_improvement(law, best, sign, single.bounds)
                total = total + model.log_success_weight(self._tensor(self._filled(to_numpy(X))))
            if self.candidates is None and not failed.all():
                chance = law.cdf(sign * (top - _POOR * progress)).double()
                total = total + _CAUTION * ((1 - chance if sign > 0 else chance) + 1e-3).log()
            return total

        def score(X: Array) -> Array:
            values = torch.cat([*map(block, self._tensor(X).split(CHUNK_POINTS))])
            unit = self.space.unit(self._filled(X))
            room = tried.query(unit)[0] / (_SPACING * radius)
            is_outside = (region.distances(unit) > 1 + 1e-6) & (not region.is_restart)
            penalty = _OUTSIDE * is_outside - 4 * np.log(room.clip(1e-3, 1))
            return np.nan_to_num(to_numpy(values.double()), nan=-np.inf) - penalty

        return score
