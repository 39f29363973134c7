"""Optimisers on real objectives. Each starts from the same ten Sobol points, and picks forty more.

Regret is the true cost at the best reading less the least known, as a share of the median's excess.
"""

import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import optuna
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from scipy.stats import qmc

from gpytorch_jump import JumpGP, suggest

from .objectives import CLIFFS, RAGGED, Objective
from .peers import fit_single_task_gp
from .problems import Array
from .report import command, kept, mean_and_error, print_table, save

START, FLOOR, POOR = 10, 1e-3, 0.7
SAMPLERS = {
    "Optuna's GP": optuna.samplers.GPSampler,
    "TPE": optuna.samplers.TPESampler,
    "CMA-ES": optuna.samplers.CmaEsSampler,
    "random": optuna.samplers.RandomSampler,
}
METHODS = ["suggest", "SingleTaskGP", *SAMPLERS]


def proposal(method: str, X: Array, costs: Array, seed: int) -> Array:
    cube = torch.tensor([[0.0], [1.0]]).double().expand(2, X.shape[1])
    if method == "suggest":
        ours = JumpGP(X, costs, progress=False).fit()
        return suggest(ours, bounds=cube, maximize=False, seed=seed)[0]
    model = fit_single_task_gp(torch.tensor(X), -torch.tensor(costs)[:, None])
    x, _ = optimize_acqf(qLogExpectedImprovement(model, -costs.min()), cube, 1, 4, 256)
    return x[0].numpy()


def search(method: str, objective: Objective, seed: int, steps: int) -> Array:
    """The log₁₀ regret after each chosen run; the share of poor runs; and the CPU seconds."""
    torch.manual_seed(seed)
    rng, start = np.random.default_rng(seed), time.process_time()
    X, costs = [*qmc.Sobol(objective.dim, seed=seed).random(16)[:START]], []
    readings: list[float] = []
    study = optuna.create_study(sampler=SAMPLERS.get(method, SAMPLERS["random"])(seed=seed))
    space = {str(j): optuna.distributions.FloatDistribution(0, 1) for j in range(objective.dim)}
    for step in range(START + steps):
        if step < START or method not in SAMPLERS:
            X += [proposal(method, np.array(X), np.array(readings), seed)] if step >= START else []
            study.enqueue_trial(dict(zip(space, X[step].clip(0, 1).tolist(), strict=True)))
        trial = study.ask(dict(space))
        costs.append(objective.cost(np.array([trial.params[name] for name in space])))
        readings.append(costs[-1] + objective.noise * rng.normal())
        study.tell(trial, readings[-1])
    shares = (np.array(costs) - objective.least) / (objective.median - objective.least)
    best = [np.argmin(readings[: count + 1]) for count in range(START, len(costs))]
    regrets = np.log10(shares[best].clip(FLOOR))
    return np.r_[regrets, np.mean(shares[START:] > POOR), time.process_time() - start]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--ragged", action="store_true", help="the objectives that are ragged")
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    objectives, seeds, steps = RAGGED if args.ragged else CLIFFS, range(args.seeds), 40
    if args.quick:
        objectives, seeds, steps = {"settling": CLIFFS["settling"]}, range(1), 1

    def runs(method: str, name: str) -> list[Array]:
        paths = (args.output / "arena" / f"{method} {name} {seed} {steps}.npy" for seed in seeds)
        jobs = (partial(search, method, objectives[name], seed, steps) for seed in seeds)
        return [kept(path, job, args.resume) for path, job in zip(paths, jobs, strict=True)]

    # Methods x objectives x seeds x what `search` gives.
    results = np.array([[runs(method, name) for name in objectives] for method in args.methods])
    rows = [[name, *map(mean_and_error, results[:, i, :, -3])] for i, name in enumerate(objectives)]
    for name, place in (("Mean", -3), ("Share of poor runs", -2), ("CPU seconds", -1)):
        rows.append([name, *map(mean_and_error, results[..., place].mean(1))])
    print_table(["log₁₀ regret", *args.methods], rows)
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for method, curves in zip(args.methods, results[..., :-2].mean(1), strict=True):
        count, mean = START + 1 + np.arange(steps), curves.mean(0)
        error = curves.std(0) / max(len(seeds) - 1, 1) ** 0.5
        ax.plot(count, 10**mean, label=method, lw=2.5 if method == "suggest" else 1.2)
        ax.fill_between(count, 10 ** (mean - error), 10 ** (mean + error), alpha=0.15, lw=0)
    ax.set(xlabel="runs", ylabel="regret, as a share of a random run's", yscale="log")
    ax.legend(loc="lower left")
    save(figure, args.output / f"arena{'_ragged' * args.ragged}.png")


if __name__ == "__main__":
    main()
