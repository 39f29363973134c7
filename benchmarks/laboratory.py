"""Real experiments: forecasts of held-out rows, and searches replayed on the tables."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib.figure import Figure
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from torch.distributions import Normal

from gpytorch_jump import JumpGP

from . import olympus
from .olympus import Experiments
from .problems import Array
from .report import command, print_table, save

SEARCHED = ["agnp", "alkox", "buchwald_a", "crossed_barrel", "hplc", "p3ht"]
SETS = sorted([*SEARCHED, "fullerenes", "photo_pce10", "snar", "suzuki_i"])
SIZES, LEAST_HELD_OUT, MOST_HELD_OUT = (40, 200), 25, 200
START, DRAWS = 10, 1000


def jump_gp(known: Experiments) -> JumpGP:
    return JumpGP(known.X, known.y, progress=False).fit()


def single_task_gp(known: Experiments) -> SingleTaskGP:
    gp = SingleTaskGP(torch.tensor(known.X), torch.tensor(known.y).unsqueeze(-1))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def forest_forecast(known: Experiments, X: Array) -> Normal:
    """The Gaussian with the moments of 50 trees."""
    forest = RandomForestRegressor(50, random_state=0).fit(known.X, known.y)
    votes = np.stack([tree.predict(X) for tree in forest])
    return Normal(torch.tensor(votes.mean(0)), torch.tensor(votes.std(0) + 1e-9))


def gp_forecast(known: Experiments, X: Array) -> Normal:
    readings = single_task_gp(known).posterior(torch.tensor(X).unsqueeze(1), observation_noise=True)
    return Normal(readings.mean.detach().flatten(), readings.variance.detach().flatten().sqrt())


def sampled_improvement(fit: Callable[[Experiments], Any], known: Experiments, X: Array) -> Array:
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    acquisition = qLogExpectedImprovement(fit(known), known.y.max(), sampler)
    with torch.no_grad():
        return acquisition(torch.tensor(X).unsqueeze(1)).numpy()


def forest_improvement(known: Experiments, X: Array) -> Array:
    forecast = forest_forecast(known, X)
    lead, stddev = forecast.mean.numpy() - known.y.max(), forecast.stddev.numpy()
    return lead * norm.cdf(lead / stddev) + stddev * norm.pdf(lead / stddev)


Method = Callable[[Experiments, Array], Any]
FORECASTS: dict[str, Method] = {
    "JumpGP": lambda known, X: jump_gp(known).predict(X, observation_noise=True),
    "SingleTaskGP": gp_forecast,
    "forest": forest_forecast,
}
ACQUISITIONS: dict[str, Method] = {
    "JumpGP": partial(sampled_improvement, jump_gp),
    "SingleTaskGP": partial(sampled_improvement, single_task_gp),
    "forest": forest_improvement,
}


def score(method: Method, table: Experiments, size: int, seed: int) -> Array:
    """CRPS, the coverage of the 95% intervals, and the share outside the 99.98% ones."""
    torch.manual_seed(seed)
    known, held_out = (
        table[rows] for rows in np.split(table.shuffled_rows(seed)[: size + MOST_HELD_OUT], [size])
    )
    forecast = method(known, held_out.X)
    # CRPS is twice the pinball loss, averaged over the quantiles.
    errors = held_out.y - np.sort(forecast.sample((DRAWS,)).numpy(), axis=0)
    levels = (np.arange(DRAWS)[:, None] + 0.5) / DRAWS
    crps = 2 * (errors * (levels - (errors < 0))).mean()
    central = np.abs(2 * forecast.cdf(torch.tensor(held_out.y)).numpy() - 1)
    return np.array([crps, np.mean(central <= 0.95), np.mean(central > 0.9998)])


def share_found(method: Method, table: Experiments, steps: int, seed: int) -> float:
    """Of the best twentieth of the rows, or of as many as a search of 50 runs could find."""
    torch.manual_seed(seed)
    tried = table.shuffled_rows(seed)[:START]
    for _ in range(steps):
        untried = np.delete(np.arange(len(table)), tried)
        tried = np.append(tried, untried[method(table[tried], table.X[untried]).argmax()])
    is_good = table.y >= np.quantile(table.y, 0.95)
    return is_good[tried].sum() / min(is_good.sum(), 50)


def picture(scores: dict[str, dict[str, Array]]) -> Figure:
    """``scores`` holds the results of `score`, by model and then by set."""
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", sharey=True)
    titles = "CRPS (lower is better)", "95% intervals hold, %", "outside the 99.98% interval, %"
    for (model, sets), marker in zip(scores.items(), "osx", strict=False):
        for ax, values in zip(axes, (np.array([*sets.values()]) * [1, 100, 100]).T, strict=True):
            ax.plot(values, list(sets), marker, label=model)
    for ax, title, ideal in zip(axes, titles, (0, 95, 0.02), strict=True):
        ax.axvline(ideal, color="gray", linestyle="--")
        ax.grid(axis="y", alpha=0.3)
        ax.set_title(title)
    axes[0].invert_yaxis()
    axes[-1].legend()
    return figure


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("folder", type=Path, help="where Olympus keeps its dataset_* folders")
    parser.add_argument("--campaigns", action="store_true", help="replay searches instead")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--models", nargs="+", choices=FORECASTS, default=list(FORECASTS))
    args = parser.parse_args()
    seeds, steps = (range(2), 2) if args.quick else (range(10), 40)
    names = args.sets or (SEARCHED if args.campaigns else SETS)
    tables = {name: olympus.read(args.folder, name) for name in names}
    scores: dict[str, dict[str, Array]] = {model: {} for model in args.models}

    def forecasts(name: str, model: str) -> str:
        table = tables[name]
        sizes = [size for size in SIZES if size + LEAST_HELD_OUT <= len(table)]
        runs = [score(FORECASTS[model], table, size, seed) for size in sizes for seed in seeds]
        scores[model][name] = np.mean(runs, 0)
        return "{:.3f} / {:.1%} / {:.2%}".format(*scores[model][name])

    def searches(name: str, model: str) -> str:
        shares = [share_found(ACQUISITIONS[model], tables[name], steps, seed) for seed in seeds]
        return f"{np.mean(shares):.2f} ± {np.std(shares, ddof=1) / len(shares) ** 0.5:.2f}"

    title, cell = (
        ("share found", searches) if args.campaigns else ("CRPS / coverage / shocks", forecasts)
    )
    rows = ([name, *(cell(name, model) for model in args.models)] for name in tables)
    print_table([title, *args.models], rows)
    if not args.campaigns:
        save(picture(scores), args.output / "laboratory.png")


if __name__ == "__main__":
    main()
