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
from .report import command, crps, kept, mean_and_error, print_table, save

_BOTH = ["agnp", "alkox", "buchwald_a", "crossed_barrel", "fullerenes", "hplc", "p3ht"]
SETS = [*_BOTH, "photo_pce10", "snar", "suzuki_i"]
SEARCHED = [*_BOTH, "photo_pce10", "buchwald_c", "dye_lasers", "liquid_toluene", "oer_plate_3851"]
SEARCHED = sorted([*SEARCHED, "perovskites", "suzuki_edbo"])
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


def sampled_improvement(model: Any, best: float, X: Array) -> Array:
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    with torch.no_grad():
        return qLogExpectedImprovement(model, best, sampler)(torch.tensor(X).unsqueeze(1)).numpy()


def jump_improvement(known: Experiments, untried: Experiments) -> Array:
    model = JumpGP(known.coded, known.y, cat_dims=known.levels or None, progress=False).fit()
    return sampled_improvement(model, known.y.max(), untried.coded)


def jump_quantile(known: Experiments, untried: Experiments) -> Array:
    """For those who want many good rows, and not only the best."""
    model = JumpGP(known.coded, known.y, cat_dims=known.levels or None, progress=False).fit()
    return model.predict(untried.coded).quantile(0.75).numpy()


def gp_improvement(known: Experiments, untried: Experiments) -> Array:
    return sampled_improvement(single_task_gp(known), known.y.max(), untried.X)


def forest_improvement(known: Experiments, untried: Experiments) -> Array:
    forecast = forest_forecast(known, untried.X)
    lead, stddev = forecast.mean.numpy() - known.y.max(), forecast.stddev.numpy()
    return lead * norm.cdf(lead / stddev) + stddev * norm.pdf(lead / stddev)


Method = Callable[[Experiments, Array], Any]
Acquisition = Callable[[Experiments, Experiments], Array]
FORECASTS: dict[str, Method] = {
    "JumpGP": lambda known, X: jump_gp(known).predict(X, observation_noise=True),
    "SingleTaskGP": gp_forecast,
    "forest": forest_forecast,
}
ACQUISITIONS: dict[str, Acquisition] = {
    "JumpGP": jump_improvement,
    "SingleTaskGP": gp_improvement,
    "forest": forest_improvement,
    "JumpGP, upper quartile": jump_quantile,
}


def score(method: Method, table: Experiments, size: int, seed: int) -> Array:
    """CRPS, the coverage of the 95% intervals, and the share outside the 99.98% ones."""
    torch.manual_seed(seed)
    known, held_out = (
        table[rows] for rows in np.split(table.shuffled_rows(seed)[: size + MOST_HELD_OUT], [size])
    )
    forecast = method(known, held_out.X)
    error = crps(forecast.sample((DRAWS,)).numpy(), held_out.y)
    central = np.abs(2 * forecast.cdf(torch.tensor(held_out.y)).numpy() - 1)
    return np.array([error, np.mean(central <= 0.95), np.mean(central > 0.9998)])


def search(method: Acquisition, table: Experiments, steps: int, seed: int) -> Array:
    """The share found of the best twentieth of the rows (of 50 at most), and the regret.

    Regret is the best row's lead over the best so far, as a share of its lead over the median,
    averaged over the steps.
    """
    torch.manual_seed(seed)
    y, tried = table.y, table.shuffled_rows(seed)[:START]
    for _ in range(steps):
        untried = np.delete(np.arange(len(table)), tried)
        tried = np.append(tried, untried[method(table[tried], table[untried]).argmax()])
    is_good, best = y >= np.quantile(y, 0.95), np.maximum.accumulate(y[tried])[START:]
    regret = np.mean(y.max() - best) / (y.max() - np.median(y))
    return np.array([is_good[tried].sum() / min(is_good.sum(), 50), regret])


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
    parser.add_argument("--models", nargs="+", choices=ACQUISITIONS)
    args = parser.parse_args()
    seeds, steps = (range(2), 2) if args.quick else (range(4), 30)
    names = args.sets or (SEARCHED if args.campaigns else SETS)
    models = args.models or list(ACQUISITIONS if args.campaigns else FORECASTS)

    def run(model: str, name: str, seed: int) -> Array:
        table = olympus.read(args.folder, name)
        if args.campaigns:
            return search(ACQUISITIONS[model], table, steps, seed)
        sizes = [size for size in SIZES if size + LEAST_HELD_OUT <= len(table)]
        return np.mean([score(FORECASTS[model], table, size, seed) for size in sizes], 0)

    def result(model: str, name: str, seed: int) -> Array:
        path = (
            args.output
            / ("searches" if args.campaigns else "forecasts")
            / f"{name}-{model}-{seed}.npy"
        )
        return kept(path, partial(run, model, name, seed), args.resume)

    # Each is sets x seeds x figures. A mean's standard error is over the seeds.
    results = {m: np.array([[result(m, name, s) for s in seeds] for name in names]) for m in models}
    column = 1 if args.campaigns else 0
    rows = [
        [name, *(mean_and_error(r[i, :, column]) for r in results.values())]
        for i, name in enumerate(names)
    ]
    if args.campaigns:
        means = {
            "Mean regret": lambda r: r[..., 1].mean(0),
            "Share found": lambda r: r[..., 0].mean(0),
        }
    else:
        means = {
            "Geometric mean": lambda r: np.exp(np.log(r[..., 0]).mean(0)),
            "Coverage, %": lambda r: 100 * r[..., 1].mean(0),
            "Shocks, %": lambda r: 100 * r[..., 2].mean(0),
        }
    rows += [[name, *(mean_and_error(f(r)) for r in results.values())] for name, f in means.items()]
    print_table(["regret" if args.campaigns else "CRPS", *models], rows)
    if not args.campaigns:
        scores = {m: dict(zip(names, r.mean(1), strict=True)) for m, r in results.items()}
        save(picture(scores), args.output / "laboratory.png")


if __name__ == "__main__":
    main()
