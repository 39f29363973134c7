"""The choices that a model keeps for life."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..data.batches import SINGLE, Layout
from ..data.columns import Columns
from ..data.frames import FrameFormat
from ..data.responses import Bounds
from ..data.rows import NanPolicy
from ..data.schema import Schema
from ..data.sources import Tasks
from ..inference.bayes import BayesEngine
from ..inference.engine import Engine, Options
from ..inference.mle import LikelihoodEngine
from ..saving import Record


@dataclass(frozen=True)
class Config:
    """A model's options, and what it has read of its data's columns.

    Attributes:
        has_own_sides: Whether the user gave a kernel, a mean or a likelihood.
        columns, outcome_names: The column labels of ``train_X`` and ``train_Y``, if they had any.
        bounds: Those of each outcome, if the user gave any.
        booleans: The positions of the outcomes that came as booleans.
        tasks: The input that names each row's source, if there is one.
        titles: What to call the only input and the only outcome, if they came as named series.
        row_names: What to call the first rows, unless those are their positions.
        is_member: Whether it describes one fit among several. That fit keeps the rows that have no
            response, so that all have the same rows.
    """

    options: Options
    policy: NanPolicy
    has_own_sides: bool
    progress: bool = False
    columns: Columns = None
    schema: Schema = field(default_factory=Schema)
    layout: Layout = SINGLE
    outcome_names: Columns = None
    frame_format: FrameFormat = field(default_factory=FrameFormat)
    bounds: tuple[Bounds, ...] = ()
    tasks: Tasks | None = None
    is_member: bool = False
    titles: tuple[Columns, Columns] = None, None
    row_names: tuple[str, ...] = ()
    booleans: tuple[int, ...] = ()

    @property
    def engine_class(self) -> type[Engine]:
        return BayesEngine if self.options.inference == "bayes" else LikelihoodEngine

    def of_outcome(self, outcome: int) -> Self:
        """For the fit of that outcome of any one data set."""
        if not self.layout.shape:
            return self
        return replace(
            self.of_outcomes([outcome]), layout=SINGLE, outcome_names=None, is_member=True
        )

    def of_outcomes(self, outcomes: list[int]) -> Self:
        """For a model of only these."""
        layout, names = replace(self.layout, num_outputs=len(outcomes)), self.outcome_names
        names = tuple(names[j] for j in outcomes) if names and layout.shape else None
        bounds = self.bounds and tuple(self.bounds[j] for j in outcomes)
        booleans = tuple(place for place, j in enumerate(outcomes) if j in self.booleans)
        return replace(self, layout=layout, outcome_names=names, bounds=bounds, booleans=booleans)

    def of_rows(self, is_kept: Tensor) -> Self:
        """For a model of only these of the rows, which keep their names."""
        if is_kept.all():
            return self
        return replace(self, row_names=tuple(map(self.row_name, is_kept.nonzero()[:, 0].tolist())))

    def row_name(self, row: int) -> str:
        return self.row_names[row] if row < len(self.row_names) else str(row)

    def record(self) -> Record:
        parts = {k: dict(vars(vars(self)[k])) for k in ("options", "policy", "frame_format")}
        return (
            vars(self)
            | parts
            | {
                "schema": self.schema.record(),
                "layout": (tuple(self.layout.batch_shape), self.layout.num_outputs),
                "bounds": list(map(tuple, self.bounds)),
                "tasks": self.tasks and tuple(self.tasks),
            }
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        parts: Record = {
            "options": Options(**record["options"]),
            "policy": NanPolicy(**record["policy"]),
            "frame_format": FrameFormat(**record["frame_format"]),
            "schema": Schema.from_record(record["schema"]),
            "layout": Layout(torch.Size(record["layout"][0]), record["layout"][1]),
            "bounds": tuple(Bounds(*pair) for pair in record["bounds"]),
            "tasks": record["tasks"] and Tasks(*record["tasks"]),
        }
        return cls(**record | parts)
