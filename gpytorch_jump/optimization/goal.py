"""What a search is after: objectives, constraints on outcomes, and their acquisition function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.multi_objective.utils import get_default_partitioning_alpha
from botorch.acquisition.objective import GenericMCObjective
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
from torch import Tensor

from ..budgets import SAMPLE_ROWS
from ..data.responses import Bounds
from ..surrogate.base import Surrogate

# From ``... x m`` outcomes to a value for each row of them.
OfOutcomes = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Goal:
    """To raise each objective, where no constraint is positive.

    Attributes:
        objective: Gives ``... x k`` values, each times its sign.
        signs: 1 for each objective that is maximised, and else −1.
        outcome: The only objective's position, if it is an outcome itself.
    """

    objective: OfOutcomes
    signs: Tensor
    constraints: list[OfOutcomes]
    outcome: int | None
    ref_point: Tensor | None

    @classmethod
    def of(
        cls, model: Surrogate, maximize: Any, objective: Any, constraints: Any, ref_point: Any
    ) -> Self:
        count, Y = model._config.layout.num_outputs, model._first.Y.double()

        def positions(keys: Any) -> list[int]:
            return model._config.layout.checked_outcomes(model._positions(list(keys)))

        limited, outcomes = [], None
        if isinstance(constraints, Mapping):
            pairs = zip(limited := positions(constraints), constraints.values(), strict=True)
            constraints = [each for j, ends in pairs for each in _limits(model, j, ends)]
        elif constraints and not (np.iterable(constraints) and all(map(callable, constraints))):
            raise TypeError("constraints must be a list of functions, or a dict of (low, high).")
        if isinstance(maximize, Mapping):
            if objective is not None:
                raise ValueError("A dict as maximize names the objectives. Leave objective out.")
            objective, maximize = list(maximize), list(maximize.values())
        if objective is None and constraints and not limited and count > 1:
            raise ValueError("With functions as constraints, say which outcome is the objective.")
        if objective is None:
            objective = [j for j in range(count) if j not in limited or count == 1]
        if not callable(objective):
            outcomes = positions(objective if isinstance(objective, list | tuple) else [objective])
            objective = partial(torch.index_select, dim=-1, index=Y.new_tensor(outcomes).long())
        width = objective(Y.new_ones(1, 1, count)).numel()
        flags = np.asarray(maximize)
        if flags.dtype != bool or flags.shape not in ((), (width,)):
            raise TypeError(f"maximize must be a bool, or {width} of them, got {maximize!r}.")
        signs = Y.new_tensor(2.0 * flags - 1).expand(width)
        if ref_point is not None:
            if (ref_point := torch.as_tensor(ref_point).to(Y)).shape != (width,) or width == 1:
                raise ValueError("ref_point must have a value for each of several objectives.")
            ref_point = ref_point * signs
        return cls(
            lambda Y: objective(Y).reshape(*Y.shape[:-1], width) * signs.to(Y),
            signs,
            list(constraints or ()),
            outcomes[0] if outcomes and width == 1 else None,
            ref_point,
        )

    def violations(self, Y: Tensor) -> Tensor:
        """How far each of ``n x m`` rows is from feasible, in the constraints' deviations."""
        each = [constraint(Y) for constraint in self.constraints]
        return sum((v.relu() / _spread(v) for v in each), 0 * Y[:, 0])

    def merits(self, Y: Tensor) -> Tensor:
        """Orders the rows: the feasible by objective or by Pareto front, and then the others."""
        values, violations = self.objective(Y), self.violations(Y)
        if len(self.signs) > 1:
            is_front = is_non_dominated(values.where(violations[:, None] == 0, values.amin(0) - 1))
            values = is_front[:, None].to(Y)
        return values[:, 0].where(violations == 0, values.min() - _spread(values) * violations)

    def acquisition(self, model: Surrogate, X: Tensor, Y: Tensor, pending: Tensor) -> Any:
        """BoTorch's log acquisition function, given the outcomes Y at the rows X."""
        values = self.objective(Y)[self.violations(Y) == 0]
        options: dict[str, Any] = {
            "sampler": SobolQMCNormalSampler(torch.Size([SAMPLE_ROWS // min(len(self.signs), 4)])),
            "constraints": self.constraints or None,
            "X_pending": pending if len(pending) else None,
        }
        if self.constraints:
            options["eta"] = torch.stack([1e-3 * _spread(each(Y)) for each in self.constraints])
        # BoTorch's temperatures are absolute, so the objectives go in their own deviations.
        unit = _spread(self.objective(Y))
        if len(self.signs) == 1 or not len(values):
            scalar = GenericMCObjective(lambda samples, X: (self.objective(samples) / unit)[..., 0])
            if not len(values):
                return qLogProbabilityOfFeasibility(model, objective=scalar, **options)
            return qLogExpectedImprovement(
                model, (values / unit).max(), objective=scalar, **options
            )
        worst = self.ref_point
        if worst is None:
            worst = infer_reference_point(values[is_non_dominated(values)] / unit) * unit
        return qLogNoisyExpectedHypervolumeImprovement(
            model,
            worst / unit,
            X[self.merits(Y) == 1][:SAMPLE_ROWS],
            objective=GenericMCMultiOutputObjective(lambda Y, X: self.objective(Y) / unit),
            alpha=get_default_partitioning_alpha(len(self.signs)),
            **options,
        )


def _spread(values: Tensor) -> Tensor:
    spread = values.std(0, correction=0)
    return spread.where(spread > 0, 1.0)


def _limits(model: Surrogate, outcome: int, ends: Any) -> list[OfOutcomes]:
    """True stands for a pass. A limit at a bound of the outcome is met at that bound."""
    fit = model._joint.fits[outcome]
    low, high = Bounds.checked((1, None) if ends is True else ends, "constraints")
    slack = 0.5 if fit.is_binary else 1e-2 * _spread(fit.rows.successes.y.double()).item()
    least, most = (0, 1) if fit.is_binary else fit.bounds
    low, high = low - slack * (low == most), high + slack * (high == least)
    above, below = (lambda Y: low - Y[..., outcome]), (lambda Y: Y[..., outcome] - high)
    return [each for each, end in ((above, low), (below, high)) if np.isfinite(end)]
