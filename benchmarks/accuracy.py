"""Accuracy and calibration beside the peers: MAE of the median, NLPD, and 95% coverage."""

from dataclasses import replace

import numpy as np

from . import peers
from .problems import PROBLEMS, Array, Problem
from .report import command, mean_and_error, number, print_table

PEERS: dict[str, peers.Peer] = {
    "JumpGP": peers.jump_gp,
    "mle": peers.paper_jump_gp,
    "LocalGP": peers.local_gp,
    "SingleTaskGP": peers.single_task_gp,
    "laGPy": peers.lagpy,
    "extra trees": peers.extra_trees,
    "cluster, classify": peers.cluster_then_classify,
    "one-sided": peers.one_sided_smoother,
    "treed GP": peers.treed_gp,
}
# The others are slow. The treed GP needs R, and takes many minutes on one problem's rows.
USUAL = ["JumpGP", "SingleTaskGP", "extra trees", "cluster, classify"]
# laGPy is too slow to score everywhere.
LAGPY_POINTS = 80


def thinned(problem: Problem, rows: int | None, points: int | None) -> Problem:
    """With at most this many training rows, and this many scored points."""
    if points is not None:
        scored = np.random.default_rng(0).permutation(np.flatnonzero(problem.scored))[:points]
        problem = replace(problem, scored=np.isin(np.arange(len(problem.scored)), scored))
    return replace(problem, X=problem.X[:rows], y=problem.y[:rows])


def score(peer: peers.Peer, problem: Problem) -> Array:
    if peer is peers.lagpy:
        problem = thinned(problem, None, LAGPY_POINTS)
    forecast, truth = peer(problem, problem.X_test[problem.scored]), problem.f_test[problem.scored]
    parts = forecast.median, forecast.log_prob(truth), *map(forecast.quantile, (0.025, 0.975))
    median, log_prob, low, high = map(np.asarray, parts)
    covered = (low <= truth) & (truth <= high)
    return np.array([np.abs(median - truth).mean(), -log_prob.mean(), covered.mean()])


def cell(runs: Array) -> str:
    """From each seed's scores. A peer that gives no variance has only an error."""
    error, (_, loss, coverage) = mean_and_error(runs[:, 0]), runs.mean(0)
    return error if np.isnan(loss) else f"{error} / {number(loss)} / {coverage:.0%}"


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--models", nargs="+", choices=PEERS, default=USUAL)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(4))
    parser.add_argument("--rows", type=int, help="train on at most this many")
    parser.add_argument("--points", type=int, help="score at most this many")
    args = parser.parse_args()
    names, seeds = (["stairs_1d"], [0]) if args.quick else (args.problems, args.seeds)

    def row(name: str) -> list[str]:
        problems = [thinned(PROBLEMS[name](seed), args.rows, args.points) for seed in seeds]
        return [
            name,
            *(cell(np.array([score(PEERS[m], p) for p in problems])) for m in args.models),
        ]

    print_table(["MAE / NLPD / coverage", *args.models], map(row, names))


if __name__ == "__main__":
    main()
