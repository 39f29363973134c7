"""Total Sobol indices, by Jansen's (1999) estimator on the training inputs' own values.

T_j = E[(f(x) − f(x with input j drawn again))²] / (2 Var f)
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor

from ..budgets import CHUNK_POINTS, SCENARIOS
from ..data.points import outside_transforms
from ..inference.workers import progress_bar
from ..jumps.queries import JumpQueries
from ..jumps.regions import region_probabilities
from ..saving import Recorded
from ..surrogate.paths import OutcomePaths


@dataclass(frozen=True, repr=False, eq=False)
class Importance(Recorded, saved_as="Importance"):
    """The share of the response's variance that each input has a part in.

    Several outcomes add a last dimension to each tensor.

    Attributes:
        total: The total Sobol index of each of the d columns. Interactions count for each input
            that has a part in them, so the sum may exceed one.
        interval: ``2 x d``, from functions that are drawn from the posterior.
        through_jumps: The part of ``total`` in which the input moves a point to another region.
        input_names: The training frame's column labels, or else the positions.
        outcome_names: Likewise.
    """

    total: Tensor
    interval: Tensor
    through_jumps: Tensor
    input_names: tuple[Hashable, ...]
    outcome_names: tuple[Hashable, ...]

    def __repr__(self) -> str:
        parts = torch.stack([self.total, *self.interval, self.through_jumps])
        parts, lines = parts.view(4, len(self.input_names), -1), []
        width = max(len(str(name)) for name in self.input_names)
        for outcome, table in zip(self.outcome_names, parts.unbind(-1), strict=True):
            lines += [f"{outcome}:"] * (len(self.outcome_names) > 1)
            for i in table[0].argsort(descending=True, stable=True)[: SCENARIOS // 2].tolist():
                values = "{:.2f} ({:.2f} to {:.2f}), through jumps {:.2f}".format(*table[:, i])
                lines.append(f"{self.input_names[i]!s:{width}}  {values}")
        return "\n".join(lines)


@outside_transforms()
@torch.no_grad()
def sobol_indices(outcome: JumpQueries, level: float | None = None) -> Tensor:
    """``4 x d``: the total indices, their intervals' two ends, and the parts through jumps.

    With no ``level``, it is the first row alone.
    """
    fit = outcome.fit.keeping(config=replace(outcome.fit.config, progress=False))
    if fit.alignment is not None and (
        (fit.alignment.table[1] != 1).any() or fit.alignment.slopes.any()
    ):
        # In the sources' common units, or the change of units would dwarf every other input.
        vars(fit := fit.keeping(config=replace(fit.config, bounds=())))["alignment"] = None
    dim = fit.X.shape[1]
    count = int(np.clip(2 ** int(np.log2(6 * CHUNK_POINTS / (dim + 1))), SCENARIOS, CHUNK_POINTS))
    (first, second), few = _two_designs(fit.rows.X, count), max(count // 16, SCENARIOS)
    if level is not None:
        with manual_seed(0):
            paths = OutcomePaths(fit, SCENARIOS)

    def read(X: Tensor) -> list[Tensor]:
        """At ``k x count x d`` points: the medians, the regions, and paths at the first few."""
        medians = _per_point(lambda x: fit.predict(x, False, 1).median, X)
        if level is None:
            return [medians]
        places = outcome.conversion.scaled(X.flatten(0, 1))
        regions = region_probabilities(places, outcome.engine, True).argmax(1).to(X.device)
        drawn = _per_point(lambda x: paths(x, torch.arange(SCENARIOS)), X[:, :few])
        return [medians, regions.view(X.shape[:2]), drawn]

    base, tables = read(first[None]), []
    columns = torch.arange(dim, device=first.device)
    blocks = columns.split(max(6 * CHUNK_POINTS // count, 1))
    for block in progress_bar("Weighing inputs", outcome.fit.config.progress, blocks, unit="block"):
        moved = read(second.where(block[:, None, None] == columns, first))
        squares = (moved[0] - base[0]) ** 2 / (spread := 2 * base[0].var() + 1e-300)
        table = [total := squares.mean(1)]
        if level is not None:
            # The paths see few points, so only how they differ from the medians there counts.
            errors = ((moved[2] - base[2]) ** 2).mean(-1) / spread - squares[:, :few].mean(1)
            low, high = errors.quantile(errors.new_tensor([1 - level, 1 + level]) / 2, 0)
            # The standard error of a ratio of two means, by the delta method.
            shares = squares - total[:, None] * (base[0] - base[0].mean()) ** 2 * 2 / spread
            sampling = shares.std(1) / count**0.5 * NormalDist().inv_cdf((1 + level) / 2)
            table += [
                (total - sampling.hypot(low.clamp_max(0))).relu(),
                total + sampling.hypot(high.relu()),
            ]
            table.append((squares * (moved[1] != base[1])).mean(1))
        tables.append(torch.stack(table))
    return torch.cat(tables, 1).clamp_max(1).to(fit.X)


def _per_point(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """At ``k x n x d`` points. If an input transform makes several of each, it is their mean."""
    return function(X.flatten(0, 1)).unflatten(-1, (*X.shape[:2], -1)).double().mean(-1)


def _two_designs(X: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Quasi-random draws of each column's recorded values, independent of the other columns'."""
    dim = X.shape[1]
    uniform = torch.quasirandom.SobolEngine(min(2 * dim, 2**14), True, 0).draw(count).to(X)
    uniform = uniform[:, torch.arange(2 * dim) % uniform.shape[1]].view(count, dim, 2)
    rows = (uniform * (~X.isnan()).sum(0)[:, None]).long()
    ordered = X.sort(0).values
    return ordered.gather(0, rows[..., 0]), ordered.gather(0, rows[..., 1])
