"""Optimisation in which a failed run returns nothing: regret, failed runs, and promises kept."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.test_functions import synthetic
from botorch.utils.transforms import unnormalize
from torch import Tensor
from tqdm.auto import tqdm

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Crash

from .optimization import FLOOR, START
from .peers import fit_single_task_gp
from .report import command, mean_and_error, print_table


class Truss(synthetic.ConstrainedSyntheticTestFunction):
    """The volume of a three-bar truss, from its bars' cross-sections. Each has a stress limit."""

    dim, num_constraints = 2, 3
    continuous_inds = [0, 1]  # noqa: RUF012
    _bounds = [(1e-9, 1.0)] * dim
    _optimal_value = 263.8958

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X @ X.new_tensor([200 * math.sqrt(2), 100])

    def _evaluate_slack_true(self, X: Tensor) -> Tensor:
        outer, middle = X.split(1, -1)
        loads = torch.cat([outer + middle / math.sqrt(2), middle / math.sqrt(2), outer], -1)
        return 1 - loads / (outer * (outer + math.sqrt(2) * middle))


@dataclass(frozen=True)
class Task:
    """A test function to minimise. A run that breaks a constraint returns NaN, and no more.

    Attributes:
        limit: A run with a value this high fails too.
        outlier_rate: The share of runs that fail wherever they are.
    """

    function: synthetic.SyntheticTestFunction
    limit: float = math.inf
    outlier_rate: float = 0.0

    def __call__(self, X: Tensor) -> Tensor:
        """The negated values at points of the unit cube, as a column."""
        bounds = self.function.get_buffer("bounds")
        X = unnormalize(X, bounds).clamp(*bounds)
        values = self.function(X)
        fails = values >= self.limit
        if isinstance(self.function, synthetic.ConstrainedSyntheticTestFunction):
            fails |= ~self.function.is_feasible(X)
        if self.outlier_rate:
            fails |= torch.rand(len(X)) < self.outlier_rate
        return -values.masked_fill(fails, math.nan).unsqueeze(-1)


TASKS = {
    "gramacy": Task(synthetic.ConstrainedGramacy()),
    "vessel": Task(synthetic.PressureVessel()),
    "truss": Task(Truss()),
    "crash": Task(Crash(), limit=20),
    "flaky": Task(synthetic.Hartmann(dim=3), outlier_rate=0.2),
}

# An acquisition function, and the chance of success that its method promises at a point, if any.
Plan = tuple[AcquisitionFunction, Callable[[Tensor], Tensor] | None]
# Takes the runs, and the responses of those that succeeded.
Method = Callable[[Tensor, Tensor, Tensor], Plan]


def as_failures(X: Tensor, Y: Tensor, seen: Tensor) -> Plan:
    model = JumpGP(X, Y, nan_policy="failure").fit()
    acquisition = qLogExpectedImprovement(model, seen.max())
    return acquisition, lambda x: 1 - model.predict(x).failure_probability


def as_penalty(X: Tensor, Y: Tensor, seen: Tensor) -> Plan:
    penalty = seen.min() - 2 * (seen.max() - seen.min())
    model = JumpGP(X, Y.where(Y.isfinite(), penalty)).fit()
    return qLogExpectedImprovement(model, seen.max()), None


def as_worst(X: Tensor, Y: Tensor, seen: Tensor) -> Plan:
    model = fit_single_task_gp(X, Y.where(Y.isfinite(), seen.min()))
    return qLogExpectedImprovement(model, seen.max()), None


def as_constraint(X: Tensor, Y: Tensor, seen: Tensor) -> Plan:
    """A second GP is fitted to +1 for a success and −1 for a failure, and must be positive."""
    if len(seen) == len(Y):
        return as_worst(X, Y, seen)
    surface = fit_single_task_gp(X[Y[:, 0].isfinite()], seen.unsqueeze(-1))
    signs = fit_single_task_gp(X, torch.ones_like(Y).where(Y.isfinite(), -1))

    def promise(x: Tensor) -> Tensor:
        sign = signs.posterior(x)
        return torch.special.ndtr(sign.mean / sign.variance.sqrt())

    both = ModelListGP(surface, signs)
    return LogConstrainedExpectedImprovement(both, seen.max(), 0, {1: (0.0, None)}), promise


METHODS: dict[str, Method] = {
    "failure": as_failures,
    "penalty": as_penalty,
    "worst": as_worst,
    "classifier": as_constraint,
}


@dataclass(frozen=True)
class Campaign:
    """``promised`` and ``succeeded`` have an entry for each run after the start; NaN for none."""

    regret: float
    promised: np.ndarray
    succeeded: np.ndarray


def campaign(method: Method, task: Task, seed: int, steps: int) -> Campaign:
    torch.manual_seed(seed)
    sobol = torch.quasirandom.SobolEngine(task.function.dim, True, seed)
    X = sobol.draw(START).double()
    Y, promised = task(X), np.full(steps, math.nan)
    cube = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    for step in range(steps):
        # The peers need two successes, so every method fills the space until then.
        if len(seen := Y[Y.isfinite()]) < 2:
            x = sobol.draw(1).double()
        else:
            acquisition, promise = method(X, Y, seen)
            x = optimize_acqf(acquisition, cube, q=1, num_restarts=4, raw_samples=256)[0]
            if promise is not None:
                promised[step] = promise(x).item()
        X, Y = torch.cat([X, x]), torch.cat([Y, task(x)])
    regret = -task.function.optimal_value - Y.nan_to_num(-math.inf).max().item()
    return Campaign(max(regret, FLOOR), promised, Y[START:, 0].isfinite().numpy())


def score(campaigns: list[Campaign]) -> str:
    regret = mean_and_error([math.log10(each.regret) for each in campaigns])
    return f"{regret} / {1 - np.mean([each.succeeded for each in campaigns]):.0%}"


def promises(campaigns: list[Campaign]) -> Iterator[list[object]]:
    """Chosen runs by their promised chance of success: how many, its mean, and what came true."""
    promised = np.concatenate([each.promised for each in campaigns])
    succeeded = np.concatenate([each.succeeded for each in campaigns])
    for low, high in ((0, 0.4), (0.4, 0.6), (0.6, 0.8), (0.8, 1), (0, 1)):
        if (chosen := (low < promised) & (promised <= high)).any():
            chances = promised[chosen]
            # How far the share would outlier, as a standard deviation, if every promise were exact.
            error = math.sqrt(chances @ (1 - chances)) / len(chances)
            mean, share = f"{chances.mean():.0%} ± {error:.0%}", f"{succeeded[chosen].mean():.0%}"
            yield [f"{low:.0%} to {high:.0%}", len(chances), mean, share]


def report(results: dict[str, dict[str, list[Campaign]]]) -> None:
    """``results`` holds the campaigns by method, then by task."""
    rows = ([method, *map(score, tasks.values())] for method, tasks in results.items())
    print_table(["log₁₀ regret / failed runs", *next(iter(results.values()))], rows)
    for method, tasks in results.items():
        if kept := list(promises([each for task in tasks.values() for each in task])):
            print_table([f"{method}: chance of success", "runs", "promised", "succeeded"], kept)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=6, help="how many")
    args = parser.parse_args()
    names, seeds, steps = (["truss"], 1, 1) if args.quick else (args.tasks, args.seeds, 30)
    with warnings.catch_warnings(action="ignore"):
        results = {
            method: {
                name: [campaign(METHODS[method], TASKS[name], seed, steps) for seed in range(seeds)]
                for name in tqdm(names, method)
            }
            for method in args.methods
        }
    report(results)


if __name__ == "__main__":
    main()
