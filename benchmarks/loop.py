"""The time of one step inside an optimisation loop, against SingleTaskGP's."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.generation import MaxPosteriorSampling
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from gpytorch_jump.test_functions import Cliff

from .optimization import MODELS, Fit
from .report import command, mean_and_error, print_table

Propose = Callable[[Model, Tensor], Tensor]


def noisy_improvement(model: Model, X: Tensor) -> Tensor:
    bounds = torch.tensor([[0.0], [1.0]]).to(X).expand(2, X.shape[1])
    acquisition = qLogNoisyExpectedImprovement(model, X)
    return optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=512)[0]


@torch.no_grad()
def thompson(model: Model, X: Tensor) -> Tensor:
    candidates = torch.rand(50 * len(X), X.shape[1]).to(X)
    return MaxPosteriorSampling(model, replacement=False)(candidates, num_samples=4)


# Each step, its inputs and its seeds. An optimiser's time varies much more between seeds.
STEPS: dict[str, tuple[Propose, int, int]] = {
    "qLogNEI": (noisy_improvement, 4, 10),
    "Thompson sampling": (thompson, 10, 3),
}


def terraced(X: Tensor, height: float) -> Tensor:
    y = torch.sin(4 * X[:, 0]) - (X - 0.6).square().sum(-1) + 0.05 * torch.randn(len(X))
    return y + height * (X[:, 0] + 0.5 * X[:, 1] < 0.8)


FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "cliff": lambda X: Cliff(negate=True, noise_std=0.02)(X[:, :2]),
    "terrace": lambda X: terraced(X, 5),
    "smooth": lambda X: terraced(X, 0),
}


def measure(
    fit: Fit, propose: Propose, n: int, dim: int, function: str, seed: int
) -> tuple[float, int, float]:
    """The step's seconds; and the optimiser's evaluations, and the seconds from its first on."""
    torch.manual_seed(seed)
    X = torch.rand(n, dim, dtype=torch.float64)
    y = FUNCTIONS[function](X)
    start, evaluations = time.perf_counter(), []
    model = fit(X, y.unsqueeze(-1))
    posterior = model.posterior

    def counted(X: Tensor, *args: Any, **options: Any) -> Any:
        if X.requires_grad:
            evaluations.append(time.perf_counter())
        return posterior(X, *args, **options)

    vars(model)["posterior"] = counted
    propose(model, X)
    end = time.perf_counter()
    return end - start, len(evaluations), end - min(evaluations, default=end)


def main() -> None:
    args = command(__doc__).parse_args()
    n, functions = (12, ["cliff"]) if args.quick else (100, list(FUNCTIONS))

    def row(name: str, function: str) -> list[object]:
        propose, dim, count = STEPS[name]
        seeds = range(1 if args.quick else count)
        runs = [[measure(f, propose, n, dim, function, s) for f in MODELS.values()] for s in seeds]
        means = np.mean(runs, 0)
        theirs, ours = means[:, 0]
        each = [f"{k:.0f} × {1000 * total / k:.1f} ms" if k else "" for _, k, total in means]
        seconds = map(mean_and_error, np.array(runs)[..., 0].T)
        return [name, function, *seconds, ours / theirs, *each]

    for fit in () if args.quick else MODELS.values():
        # The first step of all pays for imports.
        measure(fit, noisy_improvement, 8, 2, "smooth", 0)
    rows = (row(name, function) for name in STEPS for function in functions)
    counts = (f"{name}'s evaluations" for name in MODELS)
    print_table(["seconds a step", "function", *MODELS, "ratio", *counts], rows)


if __name__ == "__main__":
    main()
