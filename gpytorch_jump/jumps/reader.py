"""A user's questions about jumps and regions: checked, and put to the engine."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from ..data.checks import check_finite
from ..inference.bayes.engine import BayesEngine
from ..inference.engine import Engine
from .between import jumps_on
from .jump import Jump
from .path import Path, Scales
from .regions import regions_at


@dataclass(frozen=True)
class Reader:
    engine: BayesEngine
    scales: Scales
    names: tuple[Hashable, ...] | None

    @classmethod
    def of(
        cls, engine: Engine, scales: Scales, names: tuple[Hashable, ...] | None, method: str
    ) -> Self:
        if not isinstance(engine, BayesEngine):
            raise NotImplementedError(
                f'{method} does not work with inference="mle", which fits another boundary at '
                "each point and has no posterior over any. Use the default inference."
            )
        return cls(engine, scales, names)

    def jumps_between(self, a: Tensor, b: Tensor, level: Any, min_probability: Any) -> list[Jump]:
        if not 0 < _number(level, "level") < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level}.")
        if not 0 <= _number(min_probability, "min_probability") <= 1:
            raise ValueError(f"min_probability must be from 0 to 1, got {min_probability}.")
        start, end = _single(a, "a"), _single(b, "b")
        if torch.equal(start, end):
            raise ValueError(f"a and b must be different points, got {start.tolist()} for both.")
        with threadpool_limits(1, "blas"):
            jumps = jumps_on(Path(start, end, self.scales), self.engine, float(level), self.names)
        return [jump for jump in jumps if jump.probability >= min_probability]

    def regions(self, X: Tensor, connected: Any) -> Tensor:
        if not isinstance(connected, bool):
            raise TypeError(f"connected must be True or False, got {connected!r}.")
        if not X.numel():
            return X.new_zeros(X.shape[:-1], dtype=torch.long)
        places = self.scales.inputs(X.flatten(0, -2))
        check_finite(torch.from_numpy(places), "X after input_transform")
        with threadpool_limits(1, "blas"):
            labels = regions_at(places, self.engine, connected)
        return torch.as_tensor(labels, device=X.device).view(X.shape[:-1])


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return float(value)


def _single(X: Tensor, name: str) -> Tensor:
    if X.shape[:-1].numel() != 1:
        raise ValueError(f"{name} must be a single point, got shape {tuple(X.shape)}.")
    return X.detach().flatten().double()
