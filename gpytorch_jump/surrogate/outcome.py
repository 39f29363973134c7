"""One outcome of one data set, and all that follows from its rows without an engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..budgets import FEW_ROWS
from ..data.checks import check_finite, check_responses, check_variance
from ..data.encoding import LevelCounts, repeated_like
from ..data.gaps import Donors, wobbled
from ..data.levels import level_places
from ..data.log_scale import LogScale
from ..data.points import outside_transforms
from ..data.responses import Bounds
from ..data.rows import Rows, append, roughly_filled
from ..data.sources import Alignment
from ..data.tables import training_data
from ..data.transforms import Transforms
from ..failures.probability import FailureModel, Feasibility
from .config import Config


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


@dataclass(frozen=True, eq=False)
class Outcome:
    """The user's rows of one outcome, with the way from their units to the modules'.

    Attributes:
        rows: As the user gave them, with one column of responses.
        fantasies: A batch of further rows, whose responses are in the outcome transform's units.
        is_logarithmic: Whether a fit has chosen a logarithmic scale for the responses.
    """

    rows: Rows
    config: Config
    transforms: Transforms
    fantasies: Rows | None = None
    is_logarithmic: bool = False

    @cached_property
    def log_scale(self) -> LogScale | None:
        """None if the responses are modelled in the outcome transform's units."""
        rows, tasks = self.rows.successes, self.config.tasks
        if not self.is_logarithmic or not rows.y.any():
            return None
        return LogScale.of(rows.y, rows.X[:, tasks.column] if tasks else None)

    @cached_property
    @outside_transforms()
    def X(self) -> Tensor:
        """The inputs, ``n x d``, with each column's median in its gaps."""
        return roughly_filled(self.rows.X)

    @property
    def Y(self) -> Tensor:
        return self.rows.Y

    @property
    def bounds(self) -> Bounds:
        return self.config.bounds[0] if self.config.bounds else Bounds()

    @cached_property
    def is_binary(self) -> bool:
        """Whether each response is a pass or a failure: a boolean, or one of many 0s and 1s."""
        y, transform = self.rows.successes.y, self.transforms.outcome
        is_free = self.config.options.inference == "bayes" and not self.config.has_own_sides
        is_free &= self.rows.censoring is None and (transform is None or transform._is_linear)
        if not (is_free and len(y) and ((y == 0) | (y == 1)).all()):
            return False
        return bool(self.config.booleans or (len(y) > FEW_ROWS and y.min() < y.max()))

    @property
    def bounds_of_forecasts(self) -> Bounds:
        return Bounds(0.0, 1.0) if self.is_binary else self.bounds

    @property
    def has_gap(self) -> Tensor:
        """Whether each row lacks an input that applies to it."""
        return (self.donors.is_unknown if self.donors else Tensor.isnan)(self.rows.X).any(1)

    @cached_property
    def has_succeeded(self) -> bool:
        return self.config.policy.name != "failure" or not self.Y.isnan().all()

    @cached_property
    def donors(self) -> Donors | None:
        """None unless inputs may have gaps."""
        schema = self.config.schema
        return Donors(self.rows.X, list(schema.labels)) if schema.allows_gaps else None

    @cached_property
    @outside_transforms()
    def feasibility(self) -> Feasibility | None:
        """None unless NaN means failure."""
        if (policy := self.config.policy).name != "failure":
            return None
        return Feasibility(self.transforms.training_indicators(self._runs), self.rows.y, policy)

    @property
    def _runs(self) -> Tensor:
        """The inputs, with each gap drawn given the run's outcome, as in stochastic EM."""
        failed, has_gap, indicators = (
            self.rows.y.isnan(),
            self.has_gap,
            self.transforms.training_indicators,
        )
        if self.donors is None or not (has_gap.any() and failed.any()):
            return self.X
        places = self.donors.completions(self.rows.X[has_gap])
        weights = torch.ones_like(places[..., 0], dtype=torch.float64)
        if not has_gap.all():
            pilot = FailureModel(indicators(self.X[~has_gap]), failed[~has_gap])
            chances = pilot.probability(indicators(places.flatten(0, 1))).view_as(weights)
            weights = chances.where(failed[has_gap, None], 1 - chances) + 1e-9
        # A golden-ratio sequence in the sorted rows, so that the user's order changes nothing.
        order = self.X[has_gap].unique(dim=0, return_inverse=True)[1]
        levels = (order[:, None] * (5**0.5 - 1) / 2 + 0.5) % 1 * weights.sum(1, keepdim=True)
        chosen = (weights.cumsum(1)[:, :-1] < levels).sum(1)
        return self.X.index_put((has_gap,), places[torch.arange(len(places)), chosen])

    @cached_property
    def level_counts(self) -> LevelCounts | None:
        """None unless there are categories."""
        if (categories := self.transforms.categories) is None:
            return None
        Y, tasks = self.transforms.outcomes(self.X, self.Y, None)[0], self.config.tasks
        y = (Y if self.log_scale is None else self.log_scale(self.Y.double()))[:, 0]
        return LevelCounts(categories, self.X, y, tasks.column if tasks else None)

    def successes(self, alignment: Alignment | None = None, rows: Rows | None = None) -> Rows:
        """The rows that have a response, in the modules' units, with an indicator for each level.

        Args:
            alignment: Takes the sources to their common units.
            rows: Its own by default; or the same, with their gaps filled in another way.
        """
        own = (rows or replace(self.rows, X=self.X)).successes
        found = self.transforms.applied(own, self.log_scale)
        if (
            not self.is_binary
            and (censoring := self.bounds.censoring(own.Y, own.censoring)) is not None
        ):
            censoring = censoring * self.transforms.direction(own.X, own.Y)
            found = replace(found, censoring=censoring.double())
        found = found if alignment is None else alignment.aligned(found, own.X)
        if own.excess is None:
            return found
        return replace(found, excess=own.excess + (0 if found.excess is None else found.excess))

    @property
    def inputs(self) -> Tensor:
        """With any fantasies'."""
        if (new := self.fantasies) is None:
            return self.rows.X
        return append(self.rows.X, new.X.to(self.X), new.Y.shape[:-2])

    @property
    def targets(self) -> Tensor:
        """The transformed responses, with any fantasies'."""
        Y = self.transforms.outcomes(self.X, self.Y, None)[0]
        return (Y if self.fantasies is None else append(Y, self.fantasies.Y))[..., 0].to(self.Y)

    @property
    def noise(self) -> Tensor | None:
        """Each row's known variance, transformed; a typical one where there is no response."""
        noise = self.transforms.outcomes(self.X, self.Y, self.rows.Yvar)[1]
        if noise is None:
            return None
        noise = noise[:, 0].where(~self.Y[:, 0].isnan(), torch.nan)
        return noise.where(~noise.isnan(), noise.nanmean().nan_to_num(1.0))

    def noise_at(self, query: Query, noise: bool | Tensor) -> bool | Tensor:
        """As in ``MultiTaskGP``, a new reading has the mean known variance of its own source."""
        tasks = self.config.tasks
        if noise is not True or not tasks or self.log_scale or (known := self.noise) is None:
            return noise
        own = level_places(self.X[:, tasks.column], tasks.codes)
        means = torch.stack([known[own == t].mean() for t in range(len(tasks.codes) + 1)])
        places = level_places(query.given[..., tasks.column, None], tasks.codes)
        return means.nan_to_num(known.mean().item())[repeated_like(query.transformed, places)]

    def in_user_values(self, X: Tensor, values: Tensor) -> Tensor:
        """From the modules' units, at ``... x q x d`` transformed points; not yet within bounds."""
        if self.log_scale is not None:
            return self.log_scale.inverse(values)
        return self.transforms.restore_outcomes(X, values.unsqueeze(-1), None)[0].squeeze(-1)

    def query(self, X: Tensor, name: str = "X", is_transformed: bool = False) -> Query:
        given = transformed = X
        transform, categories = self.transforms.input, self.transforms.categories
        if transform is not None and not is_transformed:
            # One that was set after the fit, as BoFire does, is still in train mode.
            transformed = (transform.eval() if transform.training else transform)(X.to(self.X))
            given = X if (selection := self.transforms.selection) is None else X[..., selection]
            # A source's trend may be in the features that are appended.
            for link in self.transforms.appending if self.config.tasks else ():
                given = link(given.to(self.X))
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

    def uncertain_query(self, X: Tensor, input_noise: Tensor | None = None) -> Query:
        """`query`, with a stand-in for any gap, and the points that each test point could be."""
        input_noise = input_noise if input_noise is not None and input_noise.any() else None
        if input_noise is None and (self.donors is None or not X.isnan().any()):
            return self.query(X)
        query = self.query(roughly_filled(X, self.X))
        has_gap = (self.donors.is_unknown if self.donors else Tensor.isnan)(X).any(-1)
        if (tasks := self.config.tasks) is not None:
            check_finite(X[..., tasks.column, None], "The sources' column of X")
        if input_noise is None and not has_gap.any():
            return query
        if query.transformed.shape[:-1] != has_gap.shape or self.fantasies is not None:
            raise NotImplementedError(
                f"{'A test point with a gap' if input_noise is None else 'input_noise'} works "
                "neither with a one-to-many input_transform nor on a batch of fantasies."
            )
        is_uncertain = has_gap | (input_noise is not None)
        points = X[is_uncertain].unsqueeze(1)
        if self.donors is not None and X.isnan().any():
            points = self.donors.completions(points[:, 0])
        points = points if input_noise is None else wobbled(points, input_noise)
        return replace(query, is_uncertain=is_uncertain, scenarios=self.query(points))

    def replaced(self, X: Tensor | None, targets: Any, strict: bool) -> Rows:
        """The user's data with other inputs, or with other targets in the transform's units."""
        self.require_unbatched("set_train_data")
        X = self.rows.X if X is None else X
        if targets is not None and self.rows.censoring is not None:
            raise ValueError(
                "set_train_data cannot replace the targets of a model with censoring, which "
                "belongs to the old ones. Build a new model, or use condition_on_observations."
            )
        if len(X) != len(self.X) and (strict or self.rows.Yvar is not None):
            raise ValueError(
                f"inputs has {len(X)} rows, and the model {len(self.X)}. To change the number, "
                "pass strict=False, or, with train_Yvar, build a new model."
            )
        X, Y, _ = training_data(
            X,
            self.Y if targets is None else targets,
            None,
            self.config.policy.allows_nan,
            allows_gaps=True,
        )
        if Y.shape != (len(X), 1):
            raise ValueError(
                f"The model has one outcome and one data set, got targets of shape {tuple(Y.shape)}"
                ". Build a new model."
            )
        Y = Y if targets is None else self.transforms.restore_outcomes(X, Y, None)[0]
        if self.rows.Yvar is not None:
            check_variance(self.rows.Yvar.masked_fill(Y.isnan(), 0), "train_Yvar")
        return self.checked(
            Rows(X.to(self.X), Y.to(self.Y), self.rows.Yvar, self.rows.censoring), "inputs"
        )

    def checked(self, rows: Rows, name: str) -> Rows:
        """These rows, if they can become the training data."""
        self.check_levels(rows.X, name)
        self.bounds.check(rows.Y, "train_Y")
        if self.config.tasks is not None:
            check_finite(
                rows.X[:, self.config.tasks.column, None], f"The sources' column of {name}"
            )
        roughly_filled(self.config.policy.kept(rows).X)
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

    def transformed(self, new: Rows) -> Rows:
        """A user's new rows, with their responses in the outcome transform's units."""
        Y = new.Y.to(new.X.device, torch.float64)
        if (transform := self.transforms.outcome) is not None:
            has_value, Y = ~Y.isnan(), transform(Y, X=new.X)[0]
            check_finite(Y.where(has_value, 0), "Y after outcome_transform")
        return replace(new, Y=Y)

    def checked_new(self, new: Rows) -> Rows:
        """`transformed` rows, with their responses in float64 and broadcast to the whole batch."""
        X, Y, noise, *_ = new
        check_responses(Y, "Y", self.config.policy.allows_nan)
        if noise is not None:
            noise = noise.to(X.device, torch.float64)
            is_needed = ~Y.isnan() if noise.shape == Y.shape else noise.new_ones(()) > 0
            check_variance(noise.where(is_needed, 0), "noise")
        elif self.rows.Yvar is not None:
            raise ValueError("The model has train_Yvar, so pass the new variances as noise.")
        try:
            batch = torch.broadcast_shapes(X.shape[:-1], Y.shape[:-1])[:-1]
        except RuntimeError:
            raise ValueError(
                f"Y's shape {tuple(Y.shape[:-1])} does not match X's {tuple(X.shape)}."
            ) from None
        new = replace(new, Y=Y.double().expand(*batch, X.shape[-2], 1), Yvar=noise)
        if is_fantasy(new):
            check_finite(X, "X", " A fantasy, which has batches or gradients, takes no gaps.")
        if is_fantasy(new) and Y.isnan().any():
            raise ValueError(
                "Y has NaNs, but observations with batches or gradients are fantasies, which "
                "always succeed. Condition on failed runs first, unbatched and detached."
            )
        return new

    def joined(self, new: Rows) -> Rows:
        """The user's data with `checked_new` rows that are no fantasies."""
        if new.Yvar is not None and self.rows.Yvar is None:
            raise ValueError("The model learns its noise. To pass noise, build it with train_Yvar.")
        Y, Yvar = self.transforms.restore_outcomes(new.X, new.Y, new.Yvar)
        self.bounds.check(Y, "Y")
        new = Rows(new.X, Y, Yvar if Yvar is None else Yvar.expand_as(Y), new.censoring)
        return self.checked(self.rows.joined(new.map(lambda part: part.to(self.Y))), "X")


def is_fantasy(new: Rows) -> bool:
    """Whether they have batches or gradients, which training data cannot."""
    return new.Y.dim() > 2 or new.X.requires_grad or new.Y.requires_grad
