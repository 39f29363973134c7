"""A user's questions about jumps and regions: checked, and put to the engine."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..assembly.forecast import Forecast
from ..data.checks import check_finite
from ..data.levels import Levels
from ..inference.bayes.engine import BayesEngine
from .between import jumps_on
from .cutoff import jump_across
from .jump import Jump
from .path import Path, Scales
from .regions import regions_at


@dataclass(frozen=True)
class Reader:
    forecast: Forecast
    engine: BayesEngine
    scales: Scales
    names: tuple[Hashable, ...] | None
    levels: Levels

    @classmethod
    def of(
        cls, forecast: Forecast, names: tuple[Hashable, ...] | None, levels: Levels, method: str
    ) -> Self:
        predictor, runs = forecast.surface(method), forecast.runs
        if not isinstance(predictor.engine, BayesEngine):
            raise NotImplementedError(
                f'{method} does not work with inference="mle", which fits another boundary at '
                "each point and has no posterior over any. Use the default inference."
            )
        return cls(
            forecast,
            predictor.engine,
            Scales(runs.transforms, predictor.units, runs.X),
            names,
            levels,
        )

    def jumps_between(self, a: Tensor, b: Tensor, level: Any, min_probability: Any) -> list[Jump]:
        level = _level(level)
        if not 0 <= _number(min_probability, "min_probability") <= 1:
            raise ValueError(f"min_probability must be from 0 to 1, got {min_probability}.")
        start, end = _single(a, "a"), _single(b, "b")
        if torch.equal(start, end):
            raise ValueError(f"a and b must be different points, got {start.tolist()} for both.")
        for column in self.levels.labels:
            if start[column] != end[column]:
                raise ValueError(
                    f"a and b differ in the categorical column {self._name(column)!r}, and no path "
                    "leads from one level to another. Give them the same level."
                )
        self._check_levels(start[None], "a")
        with threadpool_limits(1, "blas"):
            jumps = jumps_on(Path(start, end, self.scales), self.engine, level)
        return [self._labelled(jump) for jump in jumps if jump.probability >= min_probability]

    def jump_at(self, x: Tensor, level: Any) -> Jump:
        level, point = _level(level), _single(x, "x")
        self._check_levels(point[None], "x")
        with threadpool_limits(1, "blas"):
            return self._labelled(jump_across(point, self.scales, self.engine, level))

    def _labelled(self, jump: Jump) -> Jump:
        codes = jump.position.round().long()
        worded = {i: labels[codes[i]] for i, labels in self.levels.worded.items()}
        return replace(jump, input_names=self.names, input_levels=worded)

    def regions(self, X: Tensor, connected: Any) -> Tensor:
        if not isinstance(connected, bool):
            raise TypeError(f"connected must be True or False, got {connected!r}.")
        if not X.numel():
            return X.new_zeros(X.shape[:-1], dtype=torch.long)
        rows = X.detach().flatten(0, -2)
        self._check_levels(rows, "X")
        places = self.scales.inputs(rows)
        check_finite(torch.from_numpy(places), "X after input_transform")
        with threadpool_limits(1, "blas"):
            labels = torch.as_tensor(regions_at(places, self.engine, connected), device=X.device)
        if (failures := self.forecast.failures) is not None:
            inputs = self.scales.transforms.training_indicators(rows.to(self.scales.like))
            labels[failures.model.probability(inputs) > 0.5] = -1
        return labels.view(X.shape[:-1])

    def _check_levels(self, X: Tensor, name: str) -> None:
        census, categories = self.forecast.census, self.scales.transforms.categories
        if census and categories and (is_unseen := census.is_unseen(X)).any():
            column = list(categories.codes)[int(is_unseen.any(0).int().argmax())]
            raise ValueError(
                f"Column {self._name(column)!r} of {name} has a level with no readings, so nothing "
                "is known of its jumps or regions. Ask about the levels that were measured."
            )

    def _name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]


def _level(level: Any) -> float:
    if not 0 < _number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}.")
    return float(level)


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return float(value)


def _single(X: Tensor, name: str) -> Tensor:
    if X.shape[:-1].numel() != 1:
        raise ValueError(f"{name} must be a single point, got shape {tuple(X.shape)}.")
    return X.detach().flatten().double()
