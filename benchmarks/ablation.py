"""What each mechanism buys: the error without it, over the error with it."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from gpytorch_jump import JumpGP

from . import accuracy, laboratory, olympus, peers
from .problems import PROBLEMS, Array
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
            ]

    print_table(["without", "MAE", "at worst", "NLPD", "tables: CRPS / coverage"], rows())


if __name__ == "__main__":
    main()
