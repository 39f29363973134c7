"""Time to fit, then give the mean and variance at the 1,681 grid points of `curve`."""

import time

import numpy as np

from . import peers
from .problems import Array, Problem, paper
from .report import command, print_table

PEERS: dict[str, peers.Peer] = {
    "JumpGP": peers.jump_gp,
    "JumpGP, mle": peers.paper_jump_gp,
    "LocalGP": peers.local_gp,
    "SingleTaskGP": peers.single_task_gp,
    "laGPy": peers.lagpy,
    "MuyGPyS": peers.muygpys,
    "bare floor": peers.bare_floor,
}


def timed(peer: peers.Peer, problem: Problem, X: Array) -> float:
    start = time.perf_counter()
    forecast = peer(problem, X)
    np.asarray(forecast.mean), np.asarray(forecast.variance)
    return time.perf_counter() - start


def main() -> None:
    args = command(__doc__).parse_args()
    sizes, seeds, points = ([210], range(1), 5) if args.quick else ([500, 2000], range(3), 1681)
    warm_up = paper("curve", 0, n=210)
    columns = []
    for peer in PEERS.values():
        timed(peer, warm_up, warm_up.X_test[:2])
    for n in sizes:
        problems = [paper("curve", seed, n) for seed in seeds]
        # Problem by problem, so that a drift in the machine's speed touches every peer alike.
        times = [[timed(peer, p, p.X_test[:points]) for peer in PEERS.values()] for p in problems]
        seconds = np.mean(times, 0)
        columns += [seconds, seconds[0] / seconds]
    header = [text for n in sizes for text in (f"seconds, n = {n:,}", "JumpGP's time over it")]
    print_table(["model", *header], zip(PEERS, *columns, strict=True))


if __name__ == "__main__":
    main()
