"""A model's training data: what a NaN in it means, and how new observations join it."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .checks import check_choice, check_finite, check_responses, check_variance
from .columns import Columns
from .gaps import Donors, roughly_filled
from .points import Observations, append
from .responses import Bounds, read_censoring, read_responses
from .sources import Alignment, Tasks
from .tables import by_name, response_columns, training_data
from .transforms import Transforms


class Rows(NamedTuple):
    """The user's data: inputs, ``... x n x d``, and the rest ``... x n x m``. NaN marks a gap."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None
    censoring: Tensor | None = None

    def take(self, rows: Tensor | slice) -> "Rows":
        return Rows(self.X[rows], self.Y[rows], *(p if p is None else p[rows] for p in self[2:]))

    @property
    def successes(self) -> "Rows":
        """The rows of one outcome that have a response.

        If there is none, one row of ones gives the transforms, the units and the modules their
        shapes. Nothing is ever predicted from it.
        """
        works = ~self.Y[:, 0].isnan()
        if not works.any():
            one = torch.ones_like(self.Y[:1])
            return Rows(self.X[:1], one, None if self.Yvar is None else one)
        return self if works.all() else self.take(works)


DEFAULT_RISK = 0.15


@dataclass(frozen=True)
class NanPolicy:
    """What a NaN response means: ``name`` is "raise", "omit" or "failure".

    The other options belong to the last.
    """

    name: str = "raise"
    acceptable_risk: float = DEFAULT_RISK
    failure_value: float | None = None

    @classmethod
    def checked(cls, name: str, acceptable_risk: Any = None, failure_value: Any = None) -> Self:
        check_choice(name, "nan_policy", ("raise", "omit", "failure"))
        if name != "failure" and not (acceptable_risk is None and failure_value is None):
            raise ValueError(
                'acceptable_risk and failure_value are options of nan_policy="failure", got '
                f"nan_policy={name!r}. Pass that policy, or leave them out."
            )
        risk = DEFAULT_RISK
        if acceptable_risk is not None:
            risk = _number(acceptable_risk, "acceptable_risk")
        if not 0 < risk < 1:
            raise ValueError(f"acceptable_risk must lie between 0 and 1, got {risk}.")
        value = None if failure_value is None else _number(failure_value, "failure_value")
        return cls(name, risk, value)

    @property
    def allows_nan(self) -> bool:
        return self.name != "raise"

    @property
    def risk_exponent(self) -> float:
        """k, such that a run's worth, P(success)^k, is halved at the acceptable risk."""
        return math.log(0.5) / math.log1p(-self.acceptable_risk)

    def describe(self) -> str:
        """Saved models hold its digest: never reword it."""
        if self.name != "failure":
            return ""
        return f" with failures (risk={self.acceptable_risk}, value={self.failure_value})"

    def measured(self, rows: Rows, is_labelled: Tensor, name: str) -> Rows:
        """Less the rows that have only a label, unless NaN has a meaning of its own."""
        if self.allows_nan:
            return rows
        kept = ~(is_labelled & rows.Y.isnan().all(-1))
        check_responses(rows.Y.where(kept[:, None], 0), name, allows_nan=False)
        return rows.take(kept)

    def kept(self, rows: Rows) -> Rows:
        """The rows that a model stores."""
        if self.name != "omit":
            return rows
        if rows.Y.isnan().all():
            raise ValueError(
                'train_Y is NaN in every row, so nan_policy="omit" leaves no data. If these runs '
                'failed, pass nan_policy="failure".'
            )
        return rows.successes


def _number(value: Any, name: str) -> float:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


@dataclass(frozen=True)
class Query:
    """Test points.

    Attributes:
        given: In the user's units.
        transformed: After the input transform, which may make several of each.
        indicators: With an indicator for each level, as the chance of failure takes them.
        embedded: With alike levels drawn together, as the engine takes them.
        is_uncertain: Which of the points could be any of several, as those with a gap could.
        scenarios: For each of those m, the equally likely points: ``m x K``.
    """

    given: Tensor
    transformed: Tensor
    indicators: Tensor
    embedded: Tensor
    is_uncertain: Any = None
    scenarios: "Query | None" = None


@dataclass(frozen=True)
class TrainingData:
    """One outcome of one data set, in the user's units, with its way to the engine's inputs.

    Attributes:
        X, Y, Yvar: ``n x d``, ``n x 1`` and ``n x 1``. A run that gave nothing has a NaN in Y.
        fantasies: A batch of further rows, in the transforms' space but for the inputs.
        witnesses: What other outcomes and the labels say of its boundaries, in the user's units.
        censoring: As the user gave it, ``n x 1``.
        gaps: Which inputs were not recorded, ``n x d``. X holds a stand-in for each.
        excess: The variance that each row's stand-ins add, in the units of `successes`.
        bounds: The outcome's.
        tasks, alignment: The sources, if there are any; and, once it is learned, their units.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    transforms: Transforms
    policy: NanPolicy
    fantasies: Observations | None = None
    witnesses: tuple[Any, ...] = ()
    censoring: Tensor | None = None
    gaps: Tensor | None = None
    excess: Tensor | None = None
    bounds: Bounds = Bounds()  # noqa: RUF009
    tasks: Tasks | None = None
    alignment: Alignment | None = None

    @property
    def rows(self) -> Rows:
        """As the user gave them."""
        X = self.X if self.gaps is None else self.X.masked_fill(self.gaps, torch.nan)
        return Rows(X, self.Y, self.Yvar, self.censoring)

    @property
    def is_placed(self) -> Tensor:
        """The rows that can show where runs fail: those with no gap, if there are any."""
        everyone = torch.ones_like(self.X[:, 0], dtype=torch.bool)
        return everyone if self.gaps is None or self.gaps.any(1).all() else ~self.gaps.any(1)

    @property
    def donors(self) -> Donors:
        categories = self.transforms.categories
        return Donors(self.rows.X, list(categories.codes) if categories else [])

    @property
    def has_succeeded(self) -> bool:
        return self.policy.name != "failure" or not self.Y.isnan().all()

    @property
    def successes(self) -> Observations:
        """The rows that have a response, as the engine takes them."""
        return self.observations(is_embedded=True)

    def observations(self, is_embedded: bool) -> Observations:
        """`successes`, with or without the families of levels drawn together."""
        X, Y, Yvar, censoring = Rows(self.X, self.Y, self.Yvar, self.censoring).successes
        rows = self.transforms.training_data(X, Y, Yvar)
        if (censoring := self.bounds.censoring(Y, censoring)) is not None:
            rows = replace(
                rows, censoring=(censoring * self.transforms.direction(X, Y)).double()[:, 0]
            )
        rows = rows if self.alignment is None else self.alignment.aligned(rows, X)
        if self.excess is not None:
            excess = self.excess[~self.Y[:, 0].isnan()]
            rows = replace(rows, excess=excess if rows.excess is None else excess + rows.excess)
        return rows if is_embedded else replace(rows, X=self.transforms.training_indicators(X))

    @property
    def inputs(self) -> Tensor:
        if self.fantasies is None:
            return self.rows.X
        return append(self.rows.X, self.fantasies.X.to(self.X), 2, self.fantasies.y.shape[:-1])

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
        rows = Observations(self.transforms.training_inputs(new.X.to(self.X)), new.y, new.noise)
        return rows if self.alignment is None else self.alignment.aligned(rows, new.X)

    def query(self, X: Tensor, name: str = "X", is_transformed: bool = False) -> Query:
        given = transformed = X
        transform, categories = self.transforms.input, self.transforms.categories
        if transform is not None and not is_transformed:
            # One that was set after the fit, as BoFire does, is still in train mode.
            transformed = (transform.eval() if transform.training else transform)(X.to(self.X))
            given = X if (selection := self.transforms.selection) is None else X[..., selection]
            check_finite(transformed, f"{name} after input_transform")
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
        X = self.rows.X if X is None else X
        if targets is not None and self.censoring is not None:
            raise ValueError(
                "set_train_data cannot replace the targets of a model with censoring, which "
                "belongs to the old ones. Build a new model, or use condition_on_observations."
            )
        if len(X) != len(self.X) and (strict or self.Yvar is not None):
            raise ValueError(
                f"inputs has {len(X)} rows, and the model {len(self.X)}. To change the number, "
                "pass strict=False, or, with train_Yvar, build a new model."
            )
        X, Y, _ = training_data(
            X,
            self.Y if targets is None else targets,
            None,
            self.policy.allows_nan,
            allows_gaps=True,
        )
        if Y.shape != (len(X), 1):
            raise ValueError(
                f"The model has one outcome and one data set, got targets of shape {tuple(Y.shape)}"
                ". Build a new model."
            )
        Y = Y if targets is None else self.transforms.restore_outcomes(X, Y, None)[0]
        if self.Yvar is not None:
            check_variance(self.Yvar.masked_fill(Y.isnan(), 0), "train_Yvar")
        return self.checked(Rows(X.to(self.X), Y.to(self.Y), self.Yvar, self.censoring), "inputs")

    def checked(self, rows: Rows, name: str) -> Rows:
        """These rows, if they can become the training data."""
        self.check_levels(rows.X, name)
        self.bounds.check(rows.Y, "train_Y")
        if self.tasks is not None:
            check_finite(rows.X[:, self.tasks.column, None], f"The sources' column of {name}")
        roughly_filled(self.policy.kept(rows).X)
        return rows

    def check_levels(self, X: Tensor, name: str) -> None:
        categories = self.transforms.categories
        if categories is not None and (
            columns := categories.unknown_levels(roughly_filled(X, self.X))
        ):
            raise ValueError(
                f"Column {columns[0]} of {name} has a new level, which the model has no place for. "
                f"Build a new model, or declare all levels first: cat_dims={{{columns[0]}: [...]}}."
            )

    def require_unbatched(self, method: str) -> None:
        if self.fantasies is not None:
            raise NotImplementedError(
                f"{method} does not work on a batch of fantasies. Condition on unbatched "
                "observations without gradients, or use the original model."
            )


def new_responses(
    Y: Any, censoring: Any, names: Columns, rows: int, count: int
) -> tuple[Tensor, Tensor | None]:
    """Further responses, ``... x rows x count``, which may be text; and their censoring."""
    Y, typed = read_responses(by_name(Y, names, "Y"), "Y")
    Y = response_columns(Y, "Y", rows, count)
    return Y, read_censoring(censoring, typed, Y, names)


def transformed_outcomes(
    X: Tensor, Y: Tensor, noise: Tensor | None, transforms: Transforms
) -> tuple[Tensor, Tensor | None]:
    """A user's new responses and variances, ``... x p``, in the outcome transform's units."""
    Y = Y.to(X.device, torch.float64)
    if transforms.outcome is not None:
        has_value, Y = ~Y.isnan(), transforms.outcome(Y, X=X)[0]
        check_finite(Y.where(has_value, 0), "Y after outcome_transform")
    return Y[..., 0], None if noise is None else noise[..., 0]


def checked_observations(
    X: Tensor, targets: Tensor, noise: Tensor | None, needs_noise: bool, allows_nan: bool
) -> Observations:
    """The observations, with the targets in float64 and broadcast to the whole batch."""
    check_responses(targets.unsqueeze(-1), "Y", allows_nan)
    if noise is not None:
        noise = noise.to(X.device, torch.float64)
        is_needed = ~targets.isnan() if noise.shape == targets.shape else noise.new_ones(()) > 0
        check_variance(noise.where(is_needed, 0).unsqueeze(-1), "noise")
    elif needs_noise:
        raise ValueError("The model has train_Yvar, so pass the new variances as noise.")
    try:
        batch = torch.broadcast_shapes(X.shape[:-1], targets.shape)[:-1]
    except RuntimeError:
        raise ValueError(
            f"Y's shape {tuple(targets.shape)} does not match X's {tuple(X.shape)}."
        ) from None
    new = Observations(X, targets.double().expand(*batch, X.shape[-2]), noise)
    if is_fantasy(new):
        check_finite(X, "X", " A fantasy, which has batches or gradients, takes no gaps.")
    if is_fantasy(new) and targets.isnan().any():
        raise ValueError(
            "Y has NaNs, but observations with batches or gradients are fantasies, which always "
            "succeed. Condition on failed runs first, unbatched and detached."
        )
    return new


def is_fantasy(new: Observations) -> bool:
    """Whether they have batches or gradients, which training data cannot."""
    return new.y.dim() > 1 or new.X.requires_grad or new.y.requires_grad


def joined_rows(data: TrainingData, new: Observations) -> Rows:
    """The user's data with the new rows, whose outcomes come in the transform's units."""
    X, Y, Yvar, censoring = data.rows
    if new.noise is not None and Yvar is None:
        raise ValueError("The model learns its noise. To pass noise, build it with train_Yvar.")
    noise = None if new.noise is None else new.noise[:, None]
    outcomes, noise = data.transforms.restore_outcomes(new.X, new.y[:, None], noise)
    data.bounds.check(outcomes, "Y")
    if noise is not None and Yvar is not None:
        Yvar = torch.cat([Yvar, noise.to(Y).expand(len(new.X), 1)])
    if censoring is not None or new.censoring is not None:
        added = torch.zeros_like(outcomes) if new.censoring is None else new.censoring[:, None]
        censoring = torch.cat(
            [torch.zeros_like(Y) if censoring is None else censoring, added.to(Y)]
        )
    return Rows(torch.cat([X, new.X.to(X)]), torch.cat([Y, outcomes.to(Y)]), Yvar, censoring)
