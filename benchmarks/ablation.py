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
from .problems import PROBLEMS, Array, Problem, RegionMap, analytic, curve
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
    "strays as a region": ("partition.search.strays_as_region", _nothing),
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


def _stepped(side: RegionMap, size: float, **design: Any) -> Callable[[int], Problem]:
    return partial(analytic, lambda x: np.sin(3 * x[:, 1]) + size * side(x), **design)


# The rarer mechanisms, each with the kind of data that it is for.
OWN_CASES: dict[str, Callable[[int], Problem]] = {
    "steepest place": _stepped(lambda x: x[:, 0] + x[:, 2] / 5 > 0, 1, noise=0.1, dim=5, n=150),
    "gap in the responses": _stepped(lambda x: x[:, 0] > 0.3, 50, noise=0.0, dim=3, n=14),
    "strays as a region": _stepped(lambda x: (x**2).sum(1) < 0.025, 2, noise=0.1, n=60),
    "relabelling": _stepped(curve, 0.5, noise=0.1, n=150),
    "finer detail": partial(analytic, _ripple, noise=0.02, n=3000),
    "families": _families,
}


def _own_case(mechanism: str, seeds: range) -> float:
    """The MAE without it, over that with it."""

    def error(problem: Problem) -> float:
        model = JumpGP(problem.X, problem.y, cat_dims=[1] if mechanism == "families" else None)
        return np.abs(model.fit().predict(problem.X_test).median.numpy() - problem.f_test).mean()

    problems, (path, stand_in) = list(map(OWN_CASES[mechanism], seeds)), MECHANISMS[mechanism]
    with patch(f"gpytorch_jump.{path}", stand_in):
        without = sum(map(error, problems))
    return without / sum(map(error, problems))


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
                f"{_own_case(mechanism, range(10)):.2f}" if mechanism in OWN_CASES else "",
            ]

    header = ["without", "MAE", "at worst", "NLPD", "tables: CRPS / coverage", "its own case"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
