"""A search beside a cliff, with a coarse simulator at a tenth of the cost: the cost of a regret."""

from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff

from .report import command, kept, mean_and_error, print_table

CHEAP, BUDGET, REGRETS = 0.1, 24, (0.1, 0.03, 0.01)
FINE = Cliff(negate=True)


def simulate(X: Tensor) -> Tensor:
    """The last input is 1 for a fine run. A coarse one has its cliff 0.02 off, and other units."""
    x = X[:, :2]
    coarse = 1 + 0.4 * FINE((1.025 * x).clamp_max(1)) + 0.05 * x[:, 0]
    return FINE(x).where(X[:, 2] == 1, coarse).unsqueeze(-1)


def multi_fidelity_gp(X: Tensor, Y: Tensor) -> Model:
    gp = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2])
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp)).model


# Each model, and whether it has the coarse simulator.
MODELS: dict[str, tuple[Callable[[Tensor, Tensor], Model], bool]] = {
    "JumpGP, with coarse runs": (lambda X, Y: JumpGP(X, Y, task_feature=2).fit(), True),
    "JumpGP, fine runs alone": (lambda X, Y: JumpGP(X, Y).fit(), False),
    "SingleTaskMultiFidelityGP": (multi_fidelity_gp, True),
}


def costs(name: str, budget: float, seed: int) -> list[float]:
    """What each of the regrets cost, or the budget if it was not reached.

    A search starts with seven fine runs' worth of Sobol points, four of which go to coarse runs if
    it has those. Then qLogEI chooses fine runs.
    """
    torch.manual_seed(seed)
    fit, has_coarse = MODELS[name]
    coarse, fine = (40, 3) if has_coarse else (0, 7)
    points = torch.quasirandom.SobolEngine(2, True, seed).draw(coarse + fine).double()
    X = torch.column_stack([points, torch.arange(len(points)) < fine])
    box = torch.tensor([[0.0, 0, 0], [1, 1, 1]]).double()
    while (spent := X[:, 2].sum().item() + CHEAP * coarse) < budget:
        best = simulate(X)[X[:, 2] == 1].max()
        if -FINE.optimal_value + best > -REGRETS[-1]:
            break
        acquisition = qLogExpectedImprovement(fit(X, simulate(X)), best)
        X = torch.cat([X, optimize_acqf(acquisition, box, 1, 4, 256, fixed_features={2: 1.0})[0]])
    regrets = FINE.optimal_value - simulate(X)[X[:, 2] == 1, 0].cummax(0).values
    return [min(max(spent - (regrets < each).sum().item() + 1, 7), budget) for each in REGRETS]


def main() -> None:
    args = command(__doc__).parse_args()
    seeds, budget = (range(1), 8) if args.quick else (range(8), BUDGET)

    def row(name: str) -> list[str]:
        each: Callable[[], object] = partial(list, map(partial(costs, name, budget), seeds))
        runs = kept(args.output / "fidelity" / f"{name}.npy", each, args.resume)
        return [name, *map(mean_and_error, runs.T)]

    print_table(["cost of a regret of", *map(str, REGRETS)], map(row, MODELS))


if __name__ == "__main__":
    main()
