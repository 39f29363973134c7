"""The paper's simulation study: its Jump GP against its local GP, within 0.05 of a boundary."""

import itertools
import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from gpytorch_jump import JumpGP, LocalGP, Prediction

from .problems import PAPER, Array, Problem, paper
from .report import command, print_table, save

METHODS = ("local", "jump")
Run = dict[str, Any]


def predict(method: str, problem: Problem, k: int, X: Array) -> Prediction:
    if method == "local":
        return LocalGP(problem.X, problem.y, num_neighbors=k, progress=False).fit().predict(X)
    model = JumpGP(problem.X, problem.y, num_neighbors=k, inference="mle", progress=False)
    return model.fit().predict(X)


def run(function: str, variance: int, k: int, replicate: int) -> Run:
    problem = paper(function, seed=100 * replicate + variance, noise=variance**0.5)
    scores = {}
    for method in METHODS:
        prediction = predict(method, problem, k, problem.X_test[problem.scored])
        error = np.abs(prediction.mean.numpy() - problem.f_test[problem.scored])
        scores[f"{method} MAPE"] = error.mean()
        scores[f"{method} MSPE"] = (error / prediction.variance.sqrt().numpy()).mean()
    return scores


def run_all(settings: list[Run], path: Path, resume: bool) -> list[Run]:
    """Each result is appended to the file at once, so that a stopped study can go on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().splitlines() if resume and path.exists() else []
    done = [json.loads(line) for line in lines]
    results = []
    with path.open("a" if resume else "w", buffering=1) as file:
        for setting in tqdm(settings, "Runs"):
            result = next((row for row in done if setting.items() <= row.items()), None)
            if result is None:
                result = setting | run(**setting)
                print(json.dumps(result), file=file)
            results.append(result)
    return results


def select(results: list[Run], score: str, **setting: Any) -> list[float]:
    return [row[score] for row in results if setting.items() <= row.items()]


def surfaces(functions: list[str]) -> Figure:
    figure, axes = plt.subplots(
        3, len(functions), figsize=(2.6 * len(functions), 7.6), layout="constrained", squeeze=False
    )
    for column, name in zip(axes.T, functions, strict=True):
        problem = paper(name, seed=0, noise=2)
        estimates = [predict(m, problem, 25, problem.X_test).mean.numpy() for m in METHODS]
        titles = [name, "local GP", "Jump GP"]
        for ax, title, values in zip(column, titles, [problem.f_test, *estimates], strict=True):
            style = {"cmap": "gray", "vmin": -20, "vmax": 148, "extent": (-0.5, 0.5, -0.5, 0.5)}
            ax.imshow(values.reshape(41, 41), origin="lower", **style)
            ax.set(title=title, xticks=[], yticks=[])
        column[0].scatter(*problem.X.T, s=2, c="tab:red")
    return figure


def box_plots(results: list[Run], functions: list[str], k: int) -> Figure:
    figure, axes = plt.subplots(
        2, len(functions), figsize=(10, 5), layout="constrained", sharey="row", squeeze=False
    )
    for row, metric in zip(axes, ("MAPE", "MSPE"), strict=True):
        for ax, name in zip(row, functions, strict=True):
            ax.boxplot([select(results, f"{m} {metric}", function=name, k=k) for m in METHODS])
            ax.set(title=name, xticklabels=["local GP", "Jump GP"])
        row[0].set_ylabel(f"{metric}, k = {k}")
    return figure


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[25, 35, 50], help="values of k")
    parser.add_argument("--replicates", type=int, default=25)
    args = parser.parse_args()
    functions, sizes = (["corner"], [25]) if args.quick else (list(PAPER), args.sizes)
    grid = itertools.product(
        range(1 if args.quick else args.replicates), functions, (1, 4, 9), sizes
    )
    settings = [dict(zip(("replicate", "function", "variance", "k"), g, strict=True)) for g in grid]
    results = run_all(settings, args.output / "paper_study.jsonl", args.resume)

    def summary(score: str, **setting: Any) -> str:
        low, median, high = np.percentile(select(results, score, **setting), [25, 50, 75])
        return f"{median:.1f} ({low:.1f} to {high:.1f})"

    scores = [f"{method} {metric}" for metric in ("MAPE", "MSPE") for method in METHODS]
    print_table(
        ["function", "k", *scores],
        (
            [name, k, *(summary(score, function=name, k=k) for score in scores)]
            for name, k in itertools.product(functions, sizes)
        ),
    )
    save(surfaces(functions), args.output / "paper_surfaces.png")
    save(box_plots(results, functions, sizes[0]), args.output / "paper_box_plots.png")


if __name__ == "__main__":
    main()
