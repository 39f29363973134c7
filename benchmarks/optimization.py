"""Regret against evaluations in a stock qLogEI loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann, SyntheticTestFunction
from botorch.utils.transforms import unnormalize
from matplotlib.axes import Axes
from torch import Tensor

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff, Crash, Terrace

from .peers import fit_single_task_gp
from .report import command, kept, mean_and_error, print_table, save

Fit = Callable[[Tensor, Tensor], Model]
MODELS: dict[str, Fit] = {
    "SingleTaskGP": fit_single_task_gp,
    "JumpGP": lambda X, Y: JumpGP(X, Y, progress=False).fit(),
}
START, FLOOR = 10, 1e-6


@dataclass(frozen=True)
class Objective:
    """A test function, to maximise over the unit cube. It ignores the ``idle`` last inputs."""

    function: SyntheticTestFunction
    scale: float = 1.0
    idle: int = 0

    def __call__(self, X: Tensor) -> Tensor:
        return -self.scale * self.function(
            unnormalize(X[..., : self.function.dim], self.function.get_buffer("bounds"))
        ).unsqueeze(-1)

    def sobol(self, n: int, seed: int) -> Tensor:
        return (
            torch.quasirandom.SobolEngine(self.function.dim + self.idle, True, seed)
            .draw(n)
            .double()
        )


OBJECTIVES = {
    "cliff": Objective(Cliff()),
    "crash": Objective(Crash()),
    "terrace": Objective(Terrace()),
    "branin": Objective(Branin(), scale=1 / 50),
    "hartmann3": Objective(Hartmann(dim=3)),
    "hartmann6": Objective(Hartmann(dim=6)),
    "hartmann6_in_30": Objective(Hartmann(dim=6), idle=24),
}


def step(fit: Fit, X: Tensor, Y: Tensor, analytic: bool = False) -> Tensor:
    bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    kind = LogExpectedImprovement if analytic else qLogExpectedImprovement
    acquisition = kind(fit(X, Y), best_f=Y.max())
    return optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=256)[0]


def regrets(
    fit: Fit, objective: Objective, seed: int, steps: int, analytic: bool = False
) -> np.ndarray:
    """The simple regret after the start and after each step."""
    torch.manual_seed(seed)
    X = objective.sobol(START, seed)
    for _ in range(steps):
        X = torch.cat([X, step(fit, X, objective(X), analytic)])
    best = objective(X)[:, 0].cummax(0).values[START - 1 :].numpy()
    return np.maximum(-objective.scale * objective.function.optimal_value - best, FLOOR)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--objectives", nargs="+", choices=OBJECTIVES, default=list(OBJECTIVES))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--analytic", action="store_true", help="LogEI, which reads two moments")
    args = parser.parse_args()
    names, seeds, steps = (
        (["cliff"], range(1), 2) if args.quick else (args.objectives, range(6), 30)
    )
    figure, axes = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")

    def row(ax: Axes, name: str) -> list[str]:
        cells, evaluations = [name], np.arange(START, START + steps + 1)
        for label in args.models:
            path = (
                args.output / "regrets" / f"{name}-{label}-{steps}{'-analytic' * args.analytic}.npy"
            )
            run = partial(
                regrets, MODELS[label], OBJECTIVES[name], steps=steps, analytic=args.analytic
            )
            runs = kept(path, partial(list, map(run, seeds)), args.resume)
            typical, (low, high) = np.exp(np.log(runs).mean(0)), np.percentile(runs, [25, 75], 0)
            ax.semilogy(evaluations, typical, label=label)
            ax.fill_between(evaluations, low, high, alpha=0.2)
            cells.append(mean_and_error(np.log10(runs[:, -1])))
        ax.set(title=name, xlabel="evaluations", ylabel="simple regret")
        return cells

    print_table(["log₁₀ regret", *args.models], map(row, axes.flat, names))
    for ax in axes.flat[len(names) :]:
        ax.set_axis_off()
    axes[0, 0].legend()
    save(figure, args.output / "regret.png")


if __name__ == "__main__":
    main()
