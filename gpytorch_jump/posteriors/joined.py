"""The predictions of several outcomes, as one law over them at each point.

Outcomes that share a boundary are on the same side: one uniform draw picks the side of each. Given
the sides, a Gaussian copula (Sklar 1959) ties their errors, and leaves each marginal as it is.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.special import ndtr, ndtri

from ..data.batches import Layout
from ..data.columns import Columns
from ..data.tables import as_tensor, by_name
from ..saving import Record
from .prediction import Prediction, SampleShape, checked_row, mixture_quantile


class Dependence(NamedTuple):
    """How the m outcomes of one data set are tied.

    Attributes:
        leaders: For each, the first of those that share its boundaries; or itself.
        correlation: Of their errors within a side, ``m x m``; None if they are independent.
    """

    leaders: Sequence[int]
    correlation: Tensor | None = None

    @property
    def groups(self) -> list[list[int]]:
        """The outcomes, in groups that are independent of each other."""
        links = np.equal.outer(self.leaders, self.leaders)
        links |= False if self.correlation is None else self.correlation.numpy() != 0
        count, labels = connected_components(links, directed=False)
        return [np.flatnonzero(labels == group).tolist() for group in range(count)]

    def among(self, group: list[int]) -> Tensor:
        if self.correlation is None:
            return torch.eye(len(group), dtype=torch.float64)
        return self.correlation[group][:, group]


def _each_point(name: str) -> Any:
    return property(lambda self: self._join([getattr(part, name) for part in self._parts]))


def _each_component(name: str, padding: float | None) -> Any:
    """Parts with fewer components are padded with this value, or else their likeliest."""

    def joined(self: "JoinedPrediction") -> Tensor:
        tables = [getattr(part, name) for part in self._parts]
        count = max(table.shape[-1] for table in tables)
        for i, table in enumerate(tables):
            filler = table[..., :1] if padding is None else torch.full_like(table[..., :1], padding)
            tables[i] = torch.cat([table, *[filler] * (count - table.shape[-1])], -1)
        whole = self._layout.join(tables)
        m = self._layout.num_outputs
        return whole if m == 1 else whole.unflatten(-1, (m, count))

    return property(joined)


class JoinedPrediction(Prediction, saved_as="Prediction of several"):
    """The predictions of several fits: ``... x data sets x points``, then any outcomes."""

    def __init__(
        self,
        parts: Sequence[Prediction],
        layout: Layout,
        names: Columns,
        find_dependence: Callable[[], list[Dependence]] = list,
    ) -> None:
        """``find_dependence`` gives one for each data set, or none if outcomes are independent."""
        self._parts, self._layout, self._names = parts, layout, names
        self._find_dependence = find_dependence

    @cached_property
    def _dependence(self) -> list[Dependence]:
        independent = [Dependence(range(self._layout.num_outputs))]
        return self._find_dependence() or independent * self._layout.batch_shape.numel()

    def _record(self) -> Record:
        layout = tuple(self._layout.batch_shape), self._layout.num_outputs
        ties = [(list(leaders), correlation) for leaders, correlation in self._dependence]
        return {"parts": list(self._parts), "layout": layout, "names": self._names, "ties": ties}

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        (shape, count), ties = record["layout"], [Dependence(*each) for each in record["ties"]]
        return cls(record["parts"], Layout(torch.Size(shape), count), record["names"], ties.copy)

    mean = _each_point("mean")
    variance = _each_point("variance")
    median = _each_point("median")
    split_probability = _each_point("split_probability")
    side_probability = _each_point("side_probability")
    failure_probability = _each_point("failure_probability")
    component_weights = _each_component("component_weights", 0.0)
    component_means = _each_component("component_means", None)
    component_variances = _each_component("component_variances", None)

    def quantile(self, probability: float | Sequence[float] | Tensor) -> Tensor:
        return self._join([part.quantile(probability) for part in self._parts])

    def cdf(self, y: Any) -> Tensor:
        return self._at("cdf", y)

    def log_prob(self, y: Any) -> Tensor:
        return self._at("log_prob", y)

    def joint_log_prob(self, Y: Any) -> Tensor:
        m, totals = self._layout.num_outputs, []
        Y = checked_row(Y, self._names, m, self._parts[0]._means, self.split_probability.shape)
        for i, rows in enumerate(self._layout.split_inputs(Y, "Y")[::m]):
            parts, ties = self._parts[i * m : (i + 1) * m], self._dependence[i]
            each = (([parts[j] for j in g], ties.among(g), rows[..., g]) for g in ties.groups)
            totals.append(sum(_log_density(*group) for group in each))
        return Layout(self._layout.batch_shape, 1).join_values(totals).to(self._parts[0]._dtype)  # type: ignore[arg-type]

    def sample(
        self, sample_shape: SampleShape = (), generator: torch.Generator | None = None
    ) -> Tensor:
        m, shape = self._layout.num_outputs, np.atleast_1d(sample_shape).tolist()
        draws: dict[int, Tensor] = {}
        for i, ties in enumerate(self._dependence):
            for group in ties.groups:
                parts = [self._parts[i * m + j] for j in group]
                own = _draws(parts, ties.among(group), shape, generator)
                own = own if len(group) > 1 else [parts[0].sample(shape, generator)]
                draws |= {i * m + j: each for j, each in zip(group, own, strict=True)}
        return self._join([draws[place] for place in sorted(draws)])

    def _join(self, values: list[Tensor]) -> Tensor:
        return self._layout.join_values(values)

    def _at(self, method: str, y: Any) -> Tensor:
        y = as_tensor(by_name(y, self._names, "y"), "y")
        if self._layout.num_outputs == 1 and y.shape != (*self.split_probability.shape, 1):
            y = y.unsqueeze(-1)
        pairs = zip(self._parts, self._layout.split(y, "y"), strict=True)
        return self._join([getattr(part, method)(own[..., 0]) for part, own in pairs])


def _side_ends(part: Prediction) -> Tensor:
    """The uniform values at which each side gives way to the next, ``... x (sides − 1)``."""
    return part._sides.log_weights.exp().cumsum(-1)[..., :-1]


@torch.no_grad()
def _draws(parts: list[Prediction], correlation: Tensor, shape: Any, generator: Any) -> Any:
    like = parts[0]._means
    uniform = like.new_empty((*shape, *like.shape[:-1], 1)).uniform_(generator=generator)
    normals = like.new_empty((*uniform.shape[:-1], len(parts))).normal_(generator=generator)
    levels = ndtr(normals @ torch.linalg.cholesky(correlation).to(like).T).clamp(1e-15, 1 - 1e-15)
    for part, level in zip(parts, levels.unbind(-1), strict=True):
        sides, side = part._sides, (uniform > _side_ends(part)).sum(-1)[..., None, None]
        tables = sides.shares, sides.means.unsqueeze(-1) + sides.shifts, sides.stddevs
        own = (v.expand(*shape, *v.shape).take_along_dim(side, -2).squeeze(-2) for v in tables)
        yield part._to_user(mixture_quantile(level, *own)).to(part._dtype)


def _log_density(parts: list[Prediction], correlation: Tensor, Y: Tensor) -> Tensor:
    """log Σ_i w_i c(z_i) Π_j p_j(y_j | i), over the intervals i in which no outcome changes side.

    z_ij = Φ⁻¹ P_j(y_j | i), and log c(z) = −zᵀ (R⁻¹ − I) z / 2 − log |R| / 2.
    """
    Y, is_seen = Y.nan_to_num(), ~Y.isnan()
    ends = torch.cat(list(map(_side_ends, parts)), -1).clamp_max(1).sort().values
    ends = torch.nn.functional.pad(torch.nn.functional.pad(ends, (1, 0)), (0, 1), value=1.0)
    middles, total, normals = (ends[..., 1:] + ends[..., :-1]) / 2, 0.0, []
    for part, y, seen in zip(parts, Y.unbind(-1), is_seen.split(1, -1), strict=True):
        side = (middles.unsqueeze(-1) > _side_ends(part).unsqueeze(-2)).sum(-1)
        laws = list(map(part._on_side, range(part._sides.means.shape[-1])))
        y = y.where(seen[..., 0], part._to_user(part._means[..., 0]).detach())
        density, level = (
            torch.stack([getattr(law, method)(y).double() for law in laws], -1)
            for method in ("log_prob", "cdf")
        )
        side = side.expand(*density.shape[:-1], -1)
        total = total + density.gather(-1, side).clamp_min(-1e200) * seen
        normals.append(ndtri(level.gather(-1, side).clamp(1e-6, 1 - 1e-6)) * seen)
    z, identity = torch.stack(normals, -1), torch.eye(len(parts)).to(Y)
    root = torch.linalg.cholesky(
        correlation.to(Y).where(is_seen.unsqueeze(-1) & is_seen.unsqueeze(-2), identity)
    )
    whitened = torch.linalg.solve_triangular(root, z.mT, upper=False).mT
    total = total + (z**2 - whitened**2).sum(-1) / 2
    total = total + ends.diff().clamp_min(1e-300).log()
    return total.logsumexp(-1) - root.diagonal(0, -2, -1).log().sum(-1)
