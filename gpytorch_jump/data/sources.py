"""Rows from several sources: the column that names them, and the units that they have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from ..budgets import SCENARIOS
from .columns import Columns, as_frame, listed, whole_table
from .encoding import UnseenLevels, repeated_like
from .levels import level_places
from .rows import Rows
from .schema import Schema


class Tasks(NamedTuple):
    """The input that names each row's source.

    Attributes:
        labels, codes: The sources' names, and their numbers in a tensor.
        outputs: The places among those of ``output_tasks``, if it was given.
    """

    column: int
    labels: tuple[Any, ...]
    codes: tuple[float, ...]
    outputs: tuple[int, ...] = ()

    @classmethod
    def of(cls, column: int, schema: Schema, output_tasks: Any) -> Self:
        labels, codes = schema.labels[column], schema.codes[column]
        if output_tasks is None:
            return cls(column, labels, codes)
        wanted = listed(output_tasks) if np.ndim(output_tasks) == 1 else []
        if not wanted or len(set(wanted)) < len(wanted) or not set(wanted) <= set(labels):
            raise ValueError(
                f"output_tasks must list some of the sources {list(labels)}, each once, got "
                f"{output_tasks!r}. Declare a source that has no rows yet in all_tasks."
            )
        return cls(column, labels, codes, tuple(map(labels.index, wanted)))

    def only(self, output_indices: Any) -> Self:
        """With these as its outputs. As in ``MultiTaskGP``, they are values, and not places."""
        places = [
            self.labels.index(key)
            if key in self.labels
            else int(level_places(key, self.codes))
            if isinstance(key, Real)
            else -1
            for key in listed(output_indices)
        ]
        if not places or -1 in places:
            raise ValueError(
                f"output_indices must be some of the sources {list(self.labels)}, got "
                f"{output_indices!r}."
            )
        return self._replace(outputs=tuple(places))

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        return f" with sources in column {self.column}"

    def completions(self, X: Any, names: Columns, dim: int) -> list[Any]:
        """X with the column of each output task; or nothing, if X has such a column already."""
        places, column = self.outputs or range(len(self.labels)), self.column
        if names is not None and hasattr(X, "iloc") and X.ndim == 1 and set(X.index) & set(names):
            X = X.to_dict() if dim > 2 or isinstance(X.index[0], str) else X
        if names is not None and isinstance(X, Mapping):
            lacks = names[column] not in X
            return [{**X, names[column]: self.labels[i]} for i in places if lacks]
        if names is not None and (frame := as_frame(X, "X")) is not None:
            lacks = names[column] not in frame.columns and isinstance(names[column], str)
            each = (nw.lit(self.labels[i]).alias(str(names[column])) for i in places if lacks)
            return [frame.with_columns(label).to_native() for label in each]
        if not isinstance(X, Tensor):
            X = np.asarray(X) if hasattr(X, "columns") else whole_table(X, "X").values
        if X.ndim < 2 and (count := int(np.prod(X.shape))) != dim and dim in (2, count + 1):
            X = X.reshape(-1, dim - 1)
        if X.ndim < 2 or X.shape[-1] != dim - 1:
            return []
        if not isinstance(X, Tensor):
            return [np.insert(X.astype(object), column, self.labels[i], -1) for i in places]
        codes = (X.new_full((*X.shape[:-1], 1), self.codes[i]) for i in places)
        return [torch.cat([X[..., :column], code, X[..., column:]], -1) for code in codes]


@dataclass(frozen=True)
class Alignment:
    """Source t reads offset_t + slopes_t · x + scale_t · u, with u in the largest source's units.

    Attributes:
        table: A column for each source, and a last one for any other. Its rows are the offset; the
            scale, which may be negative; its noise variance in u, less the least of any; and
            the deviation of u that is unknown because it has few rows.
        unrelated_sources: The places of those that may have nothing in common with the largest.
        anchors, lengthscale: Those few rows, with an indicator for each level, and their reach.
        slopes: A row for each of the table's columns, with a slope in each of the user's inputs.
    """

    tasks: Tasks
    table: Tensor
    unrelated_sources: tuple[int, ...]
    anchors: Tensor
    lengthscale: Tensor
    slopes: Tensor

    def at(self, X: Tensor, count: int | None = None) -> Tensor:
        """The table's columns for ``... x q x d`` points, repeated to make ``count`` in all."""
        places = level_places(X[..., self.tasks.column], self.tasks.codes)
        table = self.table.to(X.device)[:, places]
        if self.slopes.any():
            trend = (self.slopes.to(X.device)[places] * X.nan_to_num()).sum(-1)
            table = torch.cat([table[:1] + trend, table[1:]])
        return table.repeat_interleave((count or X.shape[-2]) // max(X.shape[-2], 1), -1)

    def discrepancies(self, X: Tensor, indicators: Tensor) -> list[UnseenLevels]:
        """An offset for each source of few rows, which fades out at those rows."""
        if not len(self.anchors):
            return []
        _, scale, _, doubt = self.at(X, indicators.shape[-2])
        anchors, reach = self.anchors.to(X.device), self.lengthscale.to(X.device)
        spread, places = scale.abs() * doubt, (indicators - anchors[0]) / reach
        for block in ((anchors - anchors[0]) / reach).split(SCENARIOS):
            squared = places.square().sum(-1, keepdim=True) - 2 * places @ block.T
            spread = spread * (1 - (-(squared + block.square().sum(-1)).relu()).exp()).prod(-1)
        codes = repeated_like(indicators, X.detach()[..., self.tasks.column, None])
        return [UnseenLevels(codes, spread.unsqueeze(-1))]

    def aligned(self, rows: Rows, X: Tensor) -> Rows:
        """Rows in the common units. X has their inputs in the user's."""
        offset, scale, excess, _ = self.at(X).unsqueeze(-1)
        return replace(
            rows,
            Y=(rows.Y - offset) / scale,
            Yvar=None if rows.Yvar is None else rows.Yvar / scale / scale,
            censoring=None if rows.censoring is None else rows.censoring * scale.sign(),
            excess=excess.expand_as(rows.Y) if excess.any() else None,
        )
