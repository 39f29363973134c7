"""What each mechanism buys: the error without it, over the error with it."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from gpytorch_jump import JumpGP

from . import accuracy, laboratory, olympus, peers
from .problems import PROBLEMS, Array, Problem, RegionMap, analytic
from .report import command, print_table

SEEDED = ["bands", "small_jump", "junction", "islands", "fading", "buried", "stairs_1d", "coins"]


def _nothing(*_: Any) -> list[Any]:
    return []


# For each, the name under `gpytorch_jump` that is replaced, and its stand-in.
MECHANISMS: dict[str, tuple[str, Any]] = {
    "intact pieces": ("partition.candidates._intact", lambda _, found: found),
    "detrended jumps": ("partition.proposals._jump_part", lambda y, graph: y),
    "steepest place": ("partition.pairs.PairSearch.across_the_steepest", _nothing),
    "gap in the responses": ("partition.search.largest_gap", _nothing),
    "outliers as a region": ("partition.search.outliers_as_region", _nothing),
    "relabelling": ("partition.proposals.Graph.relabel", lambda _, ratio, labels: labels),
    "winding boundaries": ("priors.WINDING_LOG_ODDS", -np.inf),
    "finer detail": ("gp.fast_fit.FastSolver._with_detail", lambda _, side: side),
    "inflation": ("gp.calibration.inflation", lambda *_: 1.0),
    "scale mixture": ("gp.calibration.scale_mixture", lambda *_: np.ones(3)),
    "families": ("priors.FAMILY_ODDS", 1e-300),
}


def _families(seed: int) -> Problem:
    """Eight levels, of which the odd ones share a curve and a cliff, and so do the even ones."""

    def f(X: Array) -> Array:
        x = X[:, 0]
        return np.where(X[:, 1] % 2, np.cos(5 * x) - 6 * (x > 0.2), np.sin(5 * x) - 6 * (x > -0.1))

    problem = analytic(lambda X: 0 * X[:, 0], seed, noise=0.03, n=64)
    for X in (problem.X, problem.X_test):
        X[:, 1] = np.arange(len(X)) % 8
    return replace(problem, y=problem.y + f(problem.X), f_test=f(problem.X_test))


def _ripple(x: Array) -> Array:
    fine = np.sin(70 * x[:, 0]) * np.cos(60 * x[:, 1])
    return np.sin(3 * x[:, 0]) + fine * np.exp(-((x + 0.25) ** 2).sum(1) / 0.01)


def _one_of_each(rng: np.random.Generator, *choices: list[float]) -> list[Any]:
    return [rng.choice(each) for each in choices]


def _drawn(rng: np.random.Generator, f: RegionMap, noise: float, n: int, dim: int) -> Problem:
    X = rng.random((n, dim))
    y, X_test = f(X) + noise * rng.normal(size=n), rng.random((400, dim))
    return Problem(X, y, X_test, f(X_test), np.ones(400, bool))


def _few_rows(seed: int) -> Problem:
    """A jump of up to six decades."""
    rng = np.random.default_rng(seed)
    n, dim, size, edge = _one_of_each(rng, [8, 12, 20, 30], [1, 2, 4], [5, 1e3, 1e6], [0.5, 0.8])

    def f(X: Array) -> Array:
        return np.where(X[:, 0] > edge, size * (1 + X[:, -1]), 1 + np.sin(4 * X.sum(1)) / 2)

    return _drawn(rng, f, 0.01, n, dim)


def _small_region(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    n, dim, size, radius = _one_of_each(rng, [60, 120], [2, 3, 5], [1, 2, 10], [0.12, 0.2])
    is_rough = rng.random() < 0.4

    def f(X: Array) -> Array:
        inside = np.hypot(X[:, 0] - 0.5, X[:, 1] - 0.5) < radius
        return np.sin(3 * X[:, 1]) + size * inside * (np.sin(40 * X[:, 0]) if is_rough else 1)

    return _drawn(rng, f, 0.05, n, dim)


def _tilted(seed: int) -> Problem:
    """A faint jump that is nearly perpendicular to one input."""
    rng = np.random.default_rng(seed)
    n, dim, size, tilt = _one_of_each(rng, [150, 250], [3, 5, 8], [0.4, 0.8], [0.1, 0.3])

    def f(X: Array) -> Array:
        is_past = X[:, 0] + tilt * np.sin(3 * X[:, 2]) > 0.6
        return np.sin(3 * X[:, 1]) + 2 * X[:, 0] ** 2 + size * is_past

    return _drawn(rng, f, 0.1, n, dim)


def _wavy(seed: int) -> Problem:
    """A winding jump that is smaller than the surface's range."""
    rng = np.random.default_rng(seed)
    n, size = _one_of_each(rng, [60, 150], [0.4, 0.8, 2])

    def f(X: Array) -> Array:
        is_past = X[:, 0] + np.sin(6 * X[:, 1]) / 4 > 0.5
        return 2 * np.sin(5 * X[:, 1]) * np.cos(3 * X[:, 0]) + size * is_past

    return _drawn(rng, f, 0.05, n, 2)


# The mechanisms that act rarely, each with the kind of data that it is for, and a number of seeds.
OWN_CASES: dict[str, tuple[Callable[[int], Problem], int]] = {
    "steepest place": (_tilted, 14),
    "gap in the responses": (_few_rows, 50),
    "outliers as a region": (_small_region, 24),
    "relabelling": (_wavy, 20),
    "finer detail": (partial(analytic, _ripple, noise=0.02, n=3000), 4),
    "families": (_families, 10),
}


def _own_case(mechanism: str) -> str:
    """The MAE without it over that with it: the geometric mean over the seeds, and the greatest."""

    def error(problem: Problem) -> float:
        model = JumpGP(problem.X, problem.y, cat_dims=[1] if mechanism == "families" else None)
        return np.abs(model.fit().predict(problem.X_test).median.numpy() - problem.f_test).mean()

    (draw, seeds), (path, stand_in) = OWN_CASES[mechanism], MECHANISMS[mechanism]
    problems = list(map(draw, range(seeds)))
    with patch(f"gpytorch_jump.{path}", stand_in):
        without = np.array([*map(error, problems)])
    ratios = without / [*map(error, problems)]
    return f"{np.exp(np.log(ratios).mean()):.2f}, at worst {ratios.max():.2f}"


def _with_levels(table: olympus.Experiments, seed: int) -> Array:
    """The CRPS and the coverage after 60 rows, with the categories named."""

    def forecast(known: olympus.Experiments, X: Array) -> Any:
        model = JumpGP(known.X, known.y, cat_dims=table.levels or None, progress=False)
        return model.fit().predict(X, observation_noise=True)

    coded = olympus.Experiments(table.coded, table.y, table.coded, table.levels)
    return laboratory.score(forecast, coded, 60, seed)[:2]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--folder", type=Path, help="Olympus's, to score its tables too")
    parser.add_argument("--mechanisms", nargs="+", choices=MECHANISMS, default=list(MECHANISMS))
    args = parser.parse_args()
    names, seeds = (["stairs_1d"], range(1)) if args.quick else (SEEDED, range(3))
    problems = [[PROBLEMS[name](seed) for seed in seeds] for name in names]
    tables = [olympus.read(args.folder, name) for name in laboratory.SEARCHED if args.folder]

    def scores(mechanism: str | None) -> tuple[Array, Array]:
        path, stand_in = MECHANISMS.get(mechanism or "", ("", None))
        with patch(f"gpytorch_jump.{path}", stand_in) if mechanism else nullcontext():
            seeded = [[accuracy.score(peers.jump_gp, p)[:2] for p in each] for each in problems]
            real = [[_with_levels(table, seed) for seed in seeds] for table in tables]
        return np.mean(seeded, 1), np.mean(real, 1) if real else np.ones((1, 2))

    def rows() -> Iterator[list[str]]:
        full, full_real = scores(None)
        for mechanism in args.mechanisms[: 1 if args.quick else None]:
            seeded, real = scores(mechanism)
            ratios, loss = seeded[:, 0] / full[:, 0], (seeded[:, 1] - full[:, 1]).mean()
            crps = np.exp(np.log(real[:, 0] / full_real[:, 0]).mean())
            yield [
                mechanism,
                f"{np.exp(np.log(ratios).mean()):.3f}",
                f"{ratios.max():.2f} on {names[ratios.argmax()]}",
                f"{loss:+.3f}",
                f"{crps:.3f} / {100 * (real - full_real)[:, 1].mean():+.1f}" if tables else "",
                _own_case(mechanism) if mechanism in OWN_CASES else "",
            ]

    header = ["without", "MAE", "at worst", "NLPD", "tables: CRPS / coverage", "its own case"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
