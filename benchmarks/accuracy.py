"""Accuracy and calibration beside the peers: MAE of the median, NLPD, and 95% coverage."""

from dataclasses import replace

import numpy as np

from . import peers
from .problems import PROBLEMS, Array, Problem
from .report import command, number, print_table

PEERS: dict[str, peers.Peer] = {
    "JumpGP": peers.jump_gp,
    "mle": peers.paper_jump_gp,
    "LocalGP": peers.local_gp,
    "SingleTaskGP": peers.single_task_gp,
    "laGPy": peers.lagpy,
    "extra trees": peers.extra_trees,
    "cluster, classify": peers.cluster_then_classify,
}
# laGPy is too slow to score everywhere.
LAGPY_POINTS = 80


def score(peer: peers.Peer, problem: Problem) -> Array:
    if peer is peers.lagpy:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(problem.scored))[:LAGPY_POINTS]
        problem = replace(problem, scored=rows)
    forecast, truth = peer(problem, problem.X_test[problem.scored]), problem.f_test[problem.scored]
    parts = forecast.median, forecast.log_prob(truth), *map(forecast.quantile, (0.025, 0.975))
    median, log_prob, low, high = map(np.asarray, parts)
    covered = (low <= truth) & (truth <= high)
    return np.array([np.abs(median - truth).mean(), -log_prob.mean(), covered.mean()])


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--models", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(6))
    args = parser.parse_args()
    names, seeds = (["stairs_1d"], [0]) if args.quick else (args.problems, args.seeds)

    def row(name: str) -> list[str]:
        problems = [PROBLEMS[name](seed) for seed in seeds]
        scores = (np.mean([score(PEERS[m], p) for p in problems], 0) for m in args.models)
        return [name, *(f"{number(a)} / {number(b)} / {c:.0%}" for a, b, c in scores)]

    print_table(["MAE / NLPD / coverage", *args.models], map(row, names))


if __name__ == "__main__":
    main()
