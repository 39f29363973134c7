"""The error of the surface, and of the map of regions, after chosen points and Sobol points."""

from typing import Any

import numpy as np
import torch
from CoolProp.CoolProp import PropsSI
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor

from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import ExpectedErrorReduction, RegionUncertainty

from .problems import PAPER, Array, draw_function
from .report import command, mean_and_error, print_table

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


def _water(X: Array) -> tuple[Array, Array]:
    """The density and the log viscosity from 300 to 600 K and 10⁴ to 10⁷ Pa, and the phase."""
    state = "T", 300 + 300 * X[:, 0], "P", 10 ** (4 + 3 * X[:, 1]), "Water"
    density = PropsSI("D", *state)
    return np.c_[density, np.log(PropsSI("V", *state))], 1 * (density > 300)


def _junction(X: Array) -> tuple[Array, Array]:
    """Three regions, of which each outcome tells only one from the others."""
    phase = np.where(X[:, 1] > 0.55 + 0.15 * np.sin(5 * X[:, 0]), 2, X[:, 0] > 0.3 + 0.5 * X[:, 1])
    return np.sin(3 * X) + 4 * (phase[:, None] == [1, 2]), phase


def _island(X: Array) -> tuple[Array, Array]:
    phase = np.hypot(X[:, 0] - 0.45, X[:, 1] - 0.55) < 0.27
    return np.sin(3 * X[:, :1]) + X[:, 1:] + 4 * phase[:, None], 1 * phase


MAPS = {"water": _water, "junction": _junction, "island": _island}


def _misplaced(phases: Array, regions: Any) -> float:
    """The share of points in the wrong region, once regions and phases are best matched."""
    table = contingency_matrix(phases, regions)
    return 1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(phases)


def label_errors(name: str, seed: int) -> list[float]:
    """That share for 60 rows, with noise of half the jump: with no labels, and with 20."""
    rng = np.random.default_rng(seed)
    X, X_test = rng.random((60, 2)), rng.random((2000, 2))
    Y, phases = MAPS[name](X)
    Y = Y + 2 * rng.normal(size=Y.shape)
    labels = [f"phase {phase}" for phase in phases[:20]] + [None] * 40
    fits = (JumpGP(X, Y, train_regions=given).fit() for given in (None, labels))
    return [_misplaced(MAPS[name](X_test)[1], fit.regions(X_test)) for fit in fits]


def map_errors(name: str, seed: int, budget: int) -> tuple[float, float]:
    """The share of the domain in the wrong region, with twice as many Sobol points, and chosen."""
    rng, sobol = np.random.default_rng(seed), torch.quasirandom.SobolEngine(2, True, seed)
    phases = MAPS[name](X_test := rng.random((5000, 2)))[1]

    def measure(X: Tensor) -> Tensor:
        Y = MAPS[name](X.numpy())[0]
        return torch.tensor(Y + 0.03 * (name != "water") * rng.normal(size=Y.shape))

    def error(X: Tensor, Y: Tensor) -> float:
        return _misplaced(phases, JumpGP(X, Y).fit().regions(X_test))

    Y = measure(X := sobol.draw(2 * budget).double())
    passive, X, Y = error(X, Y), X[: START // 2], Y[: START // 2]
    while len(X) < budget:
        candidates = sobol.draw(CANDIDATES).double().unsqueeze(1)
        x = candidates[RegionUncertainty(JumpGP(X, Y).fit())(candidates).argmax()]
        X, Y = torch.cat([X, x]), torch.cat([Y, measure(x)])
    return passive, error(X, Y)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--maps", action="store_true", help="only the maps of regions")
    parser.add_argument("--labels", action="store_true", help="what labels add to a map instead")
    args = parser.parse_args()
    seeds, budget = (range(1), START + 1) if args.quick else (range(6), 150)

    count = 1 if args.quick else None

    def row(name: str) -> list[object]:
        each = np.array([errors(name, seed, budget) for seed in seeds])
        return [name, *map(mean_and_error, each.T)]

    def map_row(name: str) -> list[object]:
        each = 100 * np.array([map_errors(name, seed, 16 if args.quick else 60) for seed in seeds])
        return [name, *map(mean_and_error, each.T)]

    def label_row(name: str) -> list[object]:
        each = 100 * np.array([label_errors(name, seed) for seed in range(count or 20)])
        return [name, *map(mean_and_error, each.T)]

    if args.labels:
        header = ["% in the wrong region", "no labels", "20 labels"]
        print_table(header, map(label_row, ["junction", "island"]))
        return
    if not args.maps:
        print_table(["MAE", "Sobol", "ExpectedErrorReduction"], map(row, [*PAPER][:count]))
    header = ["% in the wrong region", "120 Sobol points", "60 chosen"]
    print_table(header, map(map_row, [*MAPS][:count]))


if __name__ == "__main__":
    main()
