"""Forecasts on outside problems with regimes, beside the strongest peers that run in Python.

It needs the ``regimes`` extra.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import torch

from gpytorch_jump import JumpGP

from . import simulators
from .peers import fit_single_task_gp
from .problems import Array
from .report import command, crps, kept, mean_and_error, print_table

TRAINING, HELD_OUT, DRAWS = 200, 500, 500
# From the training rows and the test points to draws of new readings, ``draws x points``.
Forecaster = Callable[[Array, Array, Array], Array]


def _normal(mean: Array, variance: Array) -> Array:
    return np.random.normal(mean.ravel(), np.sqrt(variance.ravel().clip(0)), (DRAWS, mean.size))


def jump_gp(X: Array, y: Array, points: Array) -> Array:
    return JumpGP(X, y, progress=False).fit().predict(points, True).sample([DRAWS]).numpy()


def single_task_gp(X: Array, y: Array, points: Array) -> Array:
    gp = fit_single_task_gp(torch.tensor(X), torch.tensor(y)[:, None])
    law = gp.posterior(torch.tensor(points)[:, None], observation_noise=True)
    return _normal(law.mean.detach().numpy(), law.variance.detach().numpy())


def deep_gp(X: Array, y: Array, points: Array) -> Array:
    """dgpsi's two layers with a learned nugget, at its default 500 iterations."""
    from dgpsi import combine, dgp, emulator, kernel

    dim = X.shape[1]
    first = [kernel(length=np.ones(1), name="sexp") for _ in range(dim)]
    options = {"scale_est": True, "nugget_est": True, "nugget": 1e-3, "connect": np.arange(dim)}
    model = dgp(X, y[:, None], combine(first, [kernel(length=np.ones(1), name="sexp", **options)]))
    model.train(disable=True)
    return np.reshape(emulator(model.estimate()).predict(points, "sampling"), (len(points), -1)).T


def bart(X: Array, y: Array, points: Array) -> Array:
    """stochtree's, with its defaults but for the number of draws."""
    from stochtree import BARTModel

    model, seed = BARTModel(), {"random_seed": np.random.randint(2**31)}
    model.sample(X, y, X_test=points, num_mcmc=DRAWS, general_params=seed)
    return np.random.normal(model.y_hat_test, np.sqrt(model.global_var_samples)).T


def heteroscedastic_gp(X: Array, y: Array, points: Array) -> Array:
    """hetGPy's, with a Matérn 5/2 kernel."""
    from hetgpy import hetGP

    (model := hetGP()).mle(X, y, covtype="Matern5_2", settings={"trace": -1})
    law = model.predict(points)
    return _normal(law["mean"], law["sd2"] + law["nugs"])


def forest(X: Array, y: Array, points: Array) -> Array:
    """The votes of a random forest's trees, which are its draws."""
    from sklearn.ensemble import RandomForestRegressor

    return np.stack([tree.predict(points) for tree in RandomForestRegressor(DRAWS).fit(X, y)])


MODELS: dict[str, Forecaster] = {
    "JumpGP": jump_gp,
    "SingleTaskGP": single_task_gp,
    "deep GP": deep_gp,
    "BART": bart,
    "hetGPy": heteroscedastic_gp,
    "forest": forest,
}


def score(model: Forecaster, table: Array, seed: int) -> list[float]:
    """The CRPS in standard deviations, the 95% intervals' coverage, and the seconds."""
    torch.manual_seed(seed)
    np.random.seed(seed)
    rows = np.random.default_rng(seed).permutation(table)[: TRAINING + HELD_OUT]
    X, y = (rows[:, :-1] - table.min(0)[:-1]) / np.ptp(table, axis=0)[:-1], rows[:, -1]
    y, start = (y - y[:TRAINING].mean()) / table[:, -1].std(), process_time()
    draws, truth = model(X[:TRAINING], y[:TRAINING], X[TRAINING:]), y[TRAINING:]
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return [crps(draws, truth), np.mean((low <= truth) & (truth <= high)), process_time() - start]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--timings", type=Path, help="a CSV of a GPU kernel's, with the time last")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    folder, seeds, tables = args.output / "regimes", range(1 if args.quick else 3), {}
    for each in () if args.quick else (simulators.burner, simulators.alloy):
        made = partial(lambda simulate: np.column_stack(simulate(1500)), each)
        tables[each.__name__] = kept(folder / f"{each.__name__}.npy", made, args.resume)
    if args.timings:
        tables["GPU kernel"] = np.loadtxt(args.timings, delimiter=",", skiprows=1)

    def runs(model: str, name: str) -> Array:
        jobs = (
            (folder / f"{name}-{model}-{s}.npy", partial(score, MODELS[model], tables[name], s))
            for s in seeds
        )
        return np.array([kept(path, job, args.resume) for path, job in jobs])

    def rows() -> Iterator[list[str]]:
        for model in args.models:
            each = np.array([runs(model, name) for name in tables])
            cells = [f"{mean_and_error(own[:, 0])} / {own[:, 1].mean():.0%}" for own in each]
            yield [model, *cells, f"{each[..., 2].mean():.2g}"]

    print_table(["CRPS / coverage", *tables, "seconds"], rows())


if __name__ == "__main__":
    main()
