"""A model's rows, in each of the spaces that they pass through."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data import checks, tables
from ..data.nan_policy import NanPolicy, Rows, successes
from ..data.observations import Observations, append
from ..data.transforms import Transforms


@dataclass(frozen=True)
class Query:
    """Test points.

    Attributes:
        given: In the user's units.
        transformed: After the input transform, which may make several of each.
        indicators: With an indicator for each level, as the chance of failure takes them.
        embedded: With alike levels drawn together, as the engine takes them.
    """

    given: Tensor
    transformed: Tensor
    indicators: Tensor
    embedded: Tensor


@dataclass(frozen=True)
class Runs:
    """One outcome of one data set, in the user's units. A run that gave nothing is NaN.

    Attributes:
        fantasies: A batch of further rows, in the transforms' space but for the inputs.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    transforms: Transforms
    policy: NanPolicy
    fantasies: Observations | None = None

    @property
    def has_succeeded(self) -> bool:
        return self.policy.name != "failure" or not self.Y.isnan().all()

    @property
    def successes(self) -> Observations:
        """The rows that have a response, as the engine takes them."""
        return self.transforms.training_data(*successes(self.X, self.Y, self.Yvar))

    @property
    def inputs(self) -> Tensor:
        if self.fantasies is None:
            return self.X
        return append(self.X, self.fantasies.X.to(self.X), 2, self.fantasies.y.shape[:-1])

    @property
    def targets(self) -> Tensor:
        y = self.transforms.outcomes(self.X, self.Y, None)[0][:, 0]
        return (y if self.fantasies is None else append(y, self.fantasies.y, 1)).to(self.Y)

    @property
    def noise(self) -> Tensor | None:
        """Each row's known variance, transformed; a typical one where there is no response."""
        noise = self.transforms.outcomes(self.X, self.Y, self.Yvar)[1]
        if noise is None:
            return None
        noise = noise[:, 0].where(~self.Y[:, 0].isnan(), torch.nan)
        return noise.where(~noise.isnan(), noise.nanmean().nan_to_num(1.0))

    @property
    def embedded_fantasies(self) -> Observations | None:
        if (new := self.fantasies) is None:
            return None
        return Observations(self.transforms.training_inputs(new.X.to(self.X)), new.y, new.noise)

    def query(self, X: Tensor, name: str = "X", is_transformed: bool = False) -> Query:
        given = transformed = X
        transform, categories = self.transforms.input, self.transforms.categories
        if transform is not None and not is_transformed:
            transformed = transform(X.to(self.X))
            checks.check_finite(transformed, f"{name} after input_transform")
        elif transform is not None and categories is not None:
            given = transform.untransform(X.to(self.X))
        if transform is not None:
            width = transform.preprocess_transform(self.X[:1]).shape[-1]
            if transformed.shape[-1] != width:
                raise ValueError(
                    f"{name} must have {width} columns after input_transform, like train_X, got "
                    f"shape {tuple(transformed.shape)}."
                )
        indicators = self.transforms.indicators(transformed, given)
        return Query(given, transformed, indicators, self.transforms.embedded(indicators))

    def replaced(self, X: Tensor | None, targets: Any, strict: bool) -> Rows:
        """The user's data with other inputs, or with other targets in the transform's units."""
        self.require_unbatched("set_train_data")
        X = self.X if X is None else X
        if len(X) != len(self.X) and (strict or self.Yvar is not None):
            raise ValueError(
                f"inputs has {len(X)} rows, and the model {len(self.X)}. To change the number, "
                "pass strict=False, or, with train_Yvar, build a new model."
            )
        X, Y, _ = tables.training_data(
            X, self.Y if targets is None else targets, None, self.policy.allows_nan
        )
        if Y.shape != (len(X), 1):
            raise ValueError(
                f"The model has one outcome and one data set, got targets of shape {tuple(Y.shape)}"
                ". Build a new model."
            )
        Y = Y if targets is None else self.transforms.restore_outcomes(X, Y, None)[0]
        if self.Yvar is not None:
            checks.check_variance(self.Yvar.masked_fill(Y.isnan(), 0), "train_Yvar")
        return self.checked((X.to(self.X), Y.to(self.Y), self.Yvar), "inputs")

    def checked(self, rows: Rows, name: str) -> Rows:
        """These rows, if they can become the training data."""
        categories = self.transforms.categories
        if categories is not None and (columns := categories.strangers(rows[0])):
            raise ValueError(
                f"Column {columns[0]} of {name} has a new level, which the model has no place for. "
                f"Build a new model, or declare all levels first: cat_dims={{{columns[0]}: [...]}}."
            )
        self.policy.kept(*rows)
        return rows

    def require_unbatched(self, method: str) -> None:
        if self.fantasies is not None:
            raise NotImplementedError(
                f"{method} does not work on a batch of fantasies. Condition on unbatched "
                "observations without gradients, or use the original model."
            )
