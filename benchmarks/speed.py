"""Time to fit, then give the mean and variance at the 1,681 grid points of `curve`."""

import time
import tracemalloc
from typing import Any

import numpy as np
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_jump import JumpGP, Prediction

from . import peers
from .problems import Array, Problem, paper
from .report import command, mean_and_error, print_table


def own_kernel(problem: Problem, X: Array) -> Prediction:
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    return JumpGP(problem.X, problem.y, covar_module=kernel, progress=False).fit().predict(X)


PEERS: dict[str, peers.Peer] = {
    "JumpGP": peers.jump_gp,
    "JumpGP, own Matérn": own_kernel,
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


def wide_table(kind: str, dim: int) -> tuple[float, float]:
    """The time and NumPy's memory to fit 40 rows and predict 100."""
    rng = np.random.default_rng(0)
    if kind == "bits":
        X = 1.0 * (rng.random((140, dim)) < 40 / dim)
    else:
        peaks = np.exp(-(((np.linspace(0, 1, dim) - np.c_[[0.2, 0.5, 0.7]]) / 0.1) ** 2))
        X = rng.random((140, 3)) @ peaks + 0.01 * rng.normal(size=(140, dim))
    y = X[:40] @ rng.normal(size=dim)
    tracemalloc.start()
    start = time.perf_counter()
    JumpGP(X[:40], y, progress=False).fit().predict(X[40:])
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**30


def grouped_table(groups: int, rows: int, seed: int) -> float:
    """The time to fit twenty inputs, the first of which may name groups with their own offsets."""
    rng = np.random.default_rng(seed)
    X = rng.random((rows, 20))
    y = np.sin(3 * X[:, 1]) + X[:, 2] * X[:, 3] + 0.1 * rng.normal(size=rows)
    if groups:
        X[:, 0] = group = np.arange(rows) % groups
        y += 2 * rng.normal(size=groups)[group]
    start = time.perf_counter()
    JumpGP(X, y, progress=False).fit()
    return time.perf_counter() - start


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--models", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--rows", nargs="+", type=int, default=[500, 2000])
    parser.add_argument("--seeds", type=int, default=10, help="how many")
    parser.add_argument("--wide", action="store_true", help="time wide tables instead")
    parser.add_argument("--grouped", action="store_true", help="time rows in groups instead")
    args = parser.parse_args()
    if args.grouped:
        count, runs = (130, 1) if args.quick else (1000, 4)
        each = [[grouped_table(groups, count, seed) for seed in range(runs)] for groups in (0, 30)]
        print_table(["smooth", "in thirty groups"], [list(map(mean_and_error, each))])
        return
    if args.wide:
        widths = [50] if args.quick else [2000, 20_000]
        rows = (
            [kind, f"{d:,}", *wide_table(kind, d)] for kind in ("bits", "spectra") for d in widths
        )
        print_table(["table", "columns", "seconds", "peak GiB of arrays"], rows)
        return
    chosen = {name: PEERS[name] for name in args.models}
    sizes, seeds, points = (
        ([210], range(1), 5) if args.quick else (args.rows, range(args.seeds), 1681)
    )
    warm_up = paper("curve", 0, n=210)
    columns: list[Any] = []
    for peer in chosen.values():
        timed(peer, warm_up, warm_up.X_test[:2])
    for n in sizes:
        problems = [paper("curve", seed, n) for seed in seeds]
        # Problem by problem, so that a drift in the machine's speed touches every peer alike.
        times = [[timed(peer, p, p.X_test[:points]) for peer in chosen.values()] for p in problems]
        seconds = np.mean(times, 0)
        columns += [list(map(mean_and_error, np.transpose(times))), seconds[0] / seconds]
    header = [text for n in sizes for text in (f"seconds, n = {n:,}", "JumpGP's time over it")]
    print_table(["model", *header], zip(chosen, *columns, strict=True))


if __name__ == "__main__":
    main()
