"""The predictions of several outcomes or data sets, joined into one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data.layout import Layout
from ..data.tables import as_tensor
from .marginals import Prediction


def _each_point(name: str) -> Any:
    return property(lambda self: self._join([getattr(member, name) for member in self._members]))


def _each_component(name: str, padding: float | None) -> Any:
    """Members with fewer components are padded with this value, or else with their likeliest."""

    def joined(self: "JoinedPrediction") -> Tensor:
        tables = [getattr(member, name) for member in self._members]
        count = max(table.shape[-1] for table in tables)
        for i, table in enumerate(tables):
            filler = table[..., :1] if padding is None else torch.full_like(table[..., :1], padding)
            tables[i] = torch.cat([table, *[filler] * (count - table.shape[-1])], -1)
        whole = self._layout.join(tables)
        m = self._layout.num_outputs
        return whole if m == 1 else whole.unflatten(-1, (m, count))

    return property(joined)


class JoinedPrediction(Prediction):
    """Results are ``... x data sets x points``, then the outcomes if there are several."""

    def __init__(self, members: Sequence[Prediction], layout: Layout) -> None:
        self._members, self._layout = members, layout

    def __repr__(self) -> str:
        *shape, components = self.component_weights.shape
        return f"Prediction(shape={tuple(shape)}, components={components})"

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
        return self._join([member.quantile(probability) for member in self._members])

    def cdf(self, y: Any) -> Tensor:
        return self._at(Prediction.cdf, y)

    def log_prob(self, y: Any) -> Tensor:
        return self._at(Prediction.log_prob, y)

    def sample(
        self, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        return self._join([member.sample(sample_shape, generator) for member in self._members])

    def _join(self, values: list[Tensor]) -> Tensor:
        return self._layout.join_values(values)

    def _at(self, function: Callable[[Prediction, Tensor], Tensor], y: Any) -> Tensor:
        y = as_tensor(y, "y")
        if self._layout.num_outputs == 1 and y.shape != (*self.split_probability.shape, 1):
            y = y.unsqueeze(-1)
        pairs = zip(self._members, self._layout.split(y, "y"), strict=True)
        return self._join([function(member, own[..., 0]) for member, own in pairs])
