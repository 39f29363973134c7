"""Regret against evaluations in a stock qLogEI loop, and the cost of one step."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann, SyntheticTestFunction
from botorch.utils.transforms import unnormalize
from torch import Tensor
from tqdm.auto import tqdm

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff, Crash, Terrace

from .peers import fit_single_task_gp
from .report import command, number, print_table, save

Fit = Callable[[Tensor, Tensor], Model]
MODELS: dict[str, Fit] = {
    "SingleTaskGP": fit_single_task_gp,
    "JumpGP": lambda X, Y: JumpGP(X, Y).fit(),
}
START, FLOOR = 10, 1e-6


@dataclass(frozen=True)
class Objective:
    """A test function, to maximise over the unit cube."""

    function: SyntheticTestFunction
    scale: float = 1.0

    def __call__(self, X: Tensor) -> Tensor:
        return -self.scale * self.function(
            unnormalize(X, self.function.get_buffer("bounds"))
        ).unsqueeze(-1)

    def sobol(self, n: int, seed: int) -> Tensor:
        return torch.quasirandom.SobolEngine(self.function.dim, True, seed).draw(n).double()


OBJECTIVES = {
    "cliff": Objective(Cliff()),
    "crash": Objective(Crash()),
    "terrace": Objective(Terrace()),
    "branin": Objective(Branin(), scale=1 / 50),
    "hartmann3": Objective(Hartmann(dim=3)),
    "hartmann6": Objective(Hartmann(dim=6)),
}


def step(fit: Fit, X: Tensor, Y: Tensor) -> Tensor:
    bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    acquisition = qLogExpectedImprovement(fit(X, Y), best_f=Y.max())
    return optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=256)[0]


def regrets(fit: Fit, objective: Objective, seed: int, steps: int) -> np.ndarray:
    """The simple regret after the start and after each step."""
    torch.manual_seed(seed)
    X = objective.sobol(START, seed)
    for _ in range(steps):
        X = torch.cat([X, step(fit, X, objective(X))])
    best = objective(X)[:, 0].cummax(0).values[START - 1 :].numpy()
    return np.maximum(-objective.scale * objective.function.optimal_value - best, FLOOR)


def step_seconds(fit: Fit, objective: Objective, n: int, seeds: range) -> float:
    """The mean time of a step from n Sobol points."""
    start = time.perf_counter()
    for seed in seeds:
        torch.manual_seed(seed)
        X = objective.sobol(n, seed)
        step(fit, X, objective(X))
    return (time.perf_counter() - start) / len(seeds)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--objectives", nargs="+", choices=OBJECTIVES, default=list(OBJECTIVES))
    args = parser.parse_args()
    names, seeds, steps = (
        (["cliff"], range(1), 2) if args.quick else (args.objectives, range(10), 30)
    )
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained", sharex=True)
    rows, costs = [], []
    for ax, name in zip(axes.flat, tqdm(names, "Objectives"), strict=False):
        objective, row = OBJECTIVES[name], [name]
        for label, fit in MODELS.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                curves = np.array([regrets(fit, objective, seed, steps) for seed in seeds])
            typical, (low, high) = (
                np.exp(np.log(curves).mean(0)),
                np.percentile(curves, [25, 75], 0),
            )
            evaluations = np.arange(START, START + steps + 1)
            ax.semilogy(evaluations, typical, label=label)
            ax.fill_between(evaluations, low, high, alpha=0.2)
            row += [f"{typical[-1]:.2g} ({low[-1]:.2g} to {high[-1]:.2g})", str(len(caught))]
        ax.set(title=name, xlabel="evaluations", ylabel="simple regret")
        rows.append(row)
        times = [[step_seconds(f, objective, n, seeds) for f in MODELS.values()] for n in (40, 200)]
        costs.append([name, *(f"{number(b)} s, {b / a:.1f} ×" for a, b in times)])
    axes[0, 0].legend()
    print_table(["regret", *(text for label in MODELS for text in (label, "warnings"))], rows)
    print_table(["JumpGP's step, against SingleTaskGP's", "40 points", "200 points"], costs)
    save(figure, args.output / "regret.png")


if __name__ == "__main__":
    main()
