"""Whole-domain MAE after active learning from 30 points to 150, against 150 Sobol points."""

import numpy as np
import torch
from torch import Tensor

from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import ExpectedErrorReduction

from .problems import PAPER, draw_function
from .report import command, print_table

START, CANDIDATES = 30, 2048


def errors(name: str, seed: int, budget: int) -> tuple[float, float]:
    """With Sobol points, and with chosen ones. The noise variance cycles through 1, 4 and 9."""
    rng = np.random.default_rng(seed)
    truth = draw_function(rng, *PAPER[name])
    sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed)
    X_test = rng.uniform(-0.5, 0.5, (5000, 2))

    def measure(X: Tensor) -> Tensor:
        return torch.tensor(truth(X.numpy()) + (1 + seed % 3) * rng.normal(size=len(X)))

    def error(X: Tensor, y: Tensor) -> float:
        return np.abs(JumpGP(X, y).fit().predict(X_test).median.numpy() - truth(X_test)).mean()

    X = sobol.draw(budget).double() - 0.5
    y = measure(X)
    passive, X, y = error(X, y), X[:START], y[:START]
    while len(X) < budget:
        candidates = sobol.draw(CANDIDATES).double().unsqueeze(1) - 0.5
        x = candidates[ExpectedErrorReduction(JumpGP(X, y).fit())(candidates).argmax()]
        X, y = torch.cat([X, x]), torch.cat([y, measure(x)])
    return passive, error(X, y)


def main() -> None:
    args = command(__doc__).parse_args()
    seeds, budget = (range(1), START + 2) if args.quick else (range(6), 150)

    def row(name: str) -> list[object]:
        passive, active = np.mean([errors(name, seed, budget) for seed in seeds], 0)
        return [name, passive, active, active / passive]

    print_table(["MAE", "Sobol", "ExpectedErrorReduction", "ratio"], map(row, PAPER))


if __name__ == "__main__":
    main()
