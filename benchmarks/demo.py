"""Learns water's density across the boiling curve from 400 CoolProp values."""

import matplotlib.pyplot as plt
import numpy as np

from . import peers
from .problems import PROBLEMS, WATER_RANGE, density
from .report import command, print_table, save

MODELS: dict[str, peers.Peer] = {
    "SingleTaskGP": peers.single_task_gp,
    "LocalGP": peers.local_gp,
    "JumpGP": peers.jump_gp,
}


def main() -> None:
    args = command(__doc__).parse_args()
    problem, side = PROBLEMS["water"](0), 12 if args.quick else 90
    kelvin, log_pascal = np.meshgrid(*np.linspace(*WATER_RANGE, side).T)
    grid, held = np.column_stack([kelvin.ravel(), log_pascal.ravel()]), len(problem.X_test)
    print(f"Water's density from {len(problem.X)} values; errors on {held} others, in kg/m³.\n")

    pictures, rows = {"CoolProp, and the training points": density("Water", grid)}, []
    for name, model in MODELS.items():
        median = np.asarray(model(problem, np.vstack([problem.X_test, grid])).median)
        error = np.abs(median[:held] - problem.f_test)
        rows.append([name, error.mean(), np.median(error)])
        pictures[f"{name}: mean error {error.mean():.1f}"] = median[held:]
    print_table(["model", "mean absolute error", "median absolute error"], rows)

    figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained", sharey=True)
    for ax, (title, values) in zip(axes, pictures.items(), strict=True):
        image = ax.pcolormesh(kelvin, log_pascal, values.reshape(side, side), vmin=-100, vmax=1100)
        ax.set(title=title, xlabel="temperature (K)")
    axes[0].scatter(*problem.X.T, s=4, c="white", linewidths=0)
    axes[0].set_ylabel("log₁₀ pressure (Pa)")
    figure.colorbar(image, ax=axes, label="density (kg/m³)", pad=0.01)
    save(figure, args.output / "water.png")


if __name__ == "__main__":
    main()
