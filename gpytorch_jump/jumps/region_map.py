"""The regions of a whole model: those of its outcomes, laid over each other, and then named."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..budgets import CHUNK_POINTS, FEW_ROWS
from ..data.labels import RegionLabels
from ..data.points import Array, outside_transforms, to_numpy
from ..gp.algebra import one_thread
from ..gp.classifier import ProbitGP, learn_boundary
from ..partition.sharing import instructive_rows
from ..priors import UNSEEN_BORDER_LOG_ODDS
from .queries import JumpQueries
from .regions import region_probabilities


class RegionMap:
    """Gives each region's probability, differentiably.

    A *cell* is a part of the domain in which no outcome jumps. Its labels name it, or divide it
    among several names. Cells of one name are one region, and a cell with no label is its own.

    Args:
        outcomes: Those of one data set, with a boundary's source before those that share it.
        X: The training inputs, in the user's units.
        connected: As in `JumpGP.regions`.

    Attributes:
        names: Of the regions: the labels, sorted, and then the others by their numbers of rows.
    """

    @outside_transforms()
    @torch.no_grad()
    def __init__(
        self,
        outcomes: Sequence[JumpQueries],
        X: Tensor,
        labels: RegionLabels | None,
        connected: bool,
    ) -> None:
        self._outcomes, self._connected = outcomes, connected
        # For each outcome after the first, which of its regions share each of the cells so far.
        self._overlaps: list[Tensor] = []
        X = X if labels is None else torch.cat([X, labels.X.to(X)])
        self._inputs = X if len(outcomes) > 1 or labels else None
        X = X[:1] if self._inputs is None else X
        cells = self._own(outcomes[0], X)
        for outcome in outcomes[1:]:
            regions = self._own(outcome, X)
            self._overlaps.append(_overlaps(cells, regions))
            cells = _refined(cells, regions, self._overlaps[-1])
        sizes = torch.bincount(cells.argmax(1), minlength=cells.shape[1])
        self._namings = [_Naming([], {})] * cells.shape[1]
        named: tuple[Hashable, ...] = ()
        if labels is not None and labels.labels:
            places, named = outcomes[0].conversion.inputs(labels.X), labels.names
            with one_thread():
                own = to_numpy(cells[len(X) - len(places) :])
                self._namings = _namings(labels, places, own)
        unnamed = [cell for cell, naming in enumerate(self._namings) if not naming.columns]
        if len(X) > 1:
            unnamed.sort(key=lambda cell: -int(sizes[cell]))
        for column, cell in enumerate(unnamed, len(named)):
            self._namings[cell] = _Naming([column], {})
        numbers = range(len(named), len(named) + len(unnamed))
        self.names = (*named, *(_free_name(number, named) for number in numbers))

    def check_places(self, X: Tensor) -> None:
        """Refuse a level of which neither an outcome nor a label says anything."""
        self._outcomes[0].check_places(X, self._inputs)

    def probabilities(self, X: Tensor) -> Tensor:
        """``q x regions``, at ``q x d`` points in the user's units."""
        cells = self._own(self._outcomes[0], X)
        for outcome, overlaps in zip(self._outcomes[1:], self._overlaps, strict=True):
            if overlaps.sum() > len(overlaps):
                cells = _refined(cells, self._own(outcome, X), overlaps)
        places = self._outcomes[0].conversion.scaled(X)
        total = cells.new_zeros(len(X), len(self.names))
        for chance, naming in zip(cells.T, self._namings, strict=True):
            shares = chance[:, None] * naming.probabilities(places)
            total = total.index_add(1, torch.tensor(naming.columns), shares)
        return total

    def _own(self, outcome: JumpQueries, X: Tensor) -> Tensor:
        return region_probabilities(outcome.conversion.scaled(X), outcome.engine, self._connected)


def _free_name(number: int, taken: tuple[Hashable, ...]) -> str:
    name = f"region {number}"
    while name in taken:
        name += "′"
    return name


def _overlaps(cells: Tensor, regions: Tensor) -> Tensor:
    """``cells x regions``: whether a few rows are surely in both. Each cell is in some region."""
    counts = (cells > 0.9).double().T @ (regions > 0.9).double()
    mass = cells.T @ regions
    is_likeliest = torch.arange(mass.shape[1]) == mass.argmax(1, keepdim=True)
    # Two fits of one boundary differ at a few rows, however many there are.
    least = FEW_ROWS + 0.02 * torch.minimum(counts.sum(0), counts.sum(1, keepdim=True))
    return is_likeliest | (counts >= least.floor())


def _refined(cells: Tensor, regions: Tensor, overlaps: Tensor) -> Tensor:
    """Each cell's probability, shared among the regions that it overlaps: ``q x overlaps``."""
    cell, region = overlaps.nonzero().T
    regions = regions + 1e-12
    return cells[:, cell] * regions[:, region] / (regions @ overlaps.double().T)[:, cell]


class _Naming:
    """The names in one cell, as columns of the map, and a boundary between each two of them."""

    def __init__(self, columns: list[int], boundaries: dict[tuple[int, int], ProbitGP]) -> None:
        self.columns, self._boundaries = columns, boundaries

    def probabilities(self, X: Tensor) -> Tensor:
        """By pairwise coupling (Price et al. 1995): p_i ∝ 1 / (1 + Σ_j odds of j against i)."""
        against: dict[int, list[Tensor]] = {name: [0 * X[:, 0]] for name in self.columns}
        for (low, high), boundary in self._boundaries.items():
            blocks = (boundary.latent(block.unsqueeze(1)) for block in X.split(CHUNK_POINTS))
            noise = boundary.probit_noise**2
            z = torch.cat([b.mean / (b.covariance[..., 0].relu() + noise).sqrt() for b in blocks])
            log_odds = (log_ndtr(z) - log_ndtr(-z))[:, 0]
            against[low].append(log_odds)
            against[high].append(-log_odds)
        totals = [torch.stack(against[name]).logsumexp(0) for name in self.columns]
        return (-torch.stack(totals, -1)).softmax(-1)


def _namings(labels: RegionLabels, X: Array, cells: Array) -> list[_Naming]:
    """For each cell, given the labelled rows' places and their probabilities of each cell."""
    owners, codes = cells.argmax(1), labels.codes
    counts = np.zeros((cells.shape[1], len(labels.names)))
    np.add.at(counts, (owners, codes), 1)
    # A label also fails to name its cell if its row is in another one that has this name.
    elsewhere = (cells * (counts[:, codes].T > 1)).sum(1) - cells.max(1) * (
        counts[owners, codes] > 1
    )
    certainty = -np.log(labels.slip_chance + elsewhere.clip(0) / cells.max(1)).clip(None, 0)
    namings = []
    for cell, count in enumerate(counts):
        names: list[int] = []
        boundaries: dict[tuple[int, int], ProbitGP] = {}
        for name in np.argsort(-count, kind="stable")[: np.count_nonzero(count)].tolist():
            found, gains = {}, []
            for other in names:
                rows = np.flatnonzero((owners == cell) & np.isin(codes, [name, other]))
                rows = rows[instructive_rows(X[rows], 1 * (codes[rows] == name))]
                log_ratio = np.where(codes[rows] == name, certainty[rows], -certainty[rows])
                if np.ptp(X[rows], axis=0).any():
                    found[other, name] = fit = learn_boundary(
                        X[rows], log_ratio, np.ones(X.shape[1])
                    )
                    divides = fit.log_evidence - math.log(fit.dividing_chance)
                    gains.append(divides + log_ratio[log_ratio > 0].sum())
            # The rival to a boundary is that its labels are all errors. Each name keeps one region.
            is_home = counts[:, name].argmax() == cell
            if is_home or min(gains, default=-math.inf if names else 9) > -UNSEEN_BORDER_LOG_ODDS:
                names, boundaries = [*names, name], boundaries | found
        namings.append(_Naming(names, boundaries))
    return namings
