"""Time, peak memory and error against the data's size, and the gain from a second worker."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import joblib
import matplotlib.pyplot as plt
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gpytorch_jump import JumpGP

from .problems import Array, ball, curve
from .report import command, print_table, save

# The error is that at so many test points.
SCORED = 2000


@dataclass(frozen=True)
class Job:
    """n noisy points on either side of a curve, or in more inputs of a ball's surface."""

    n: int
    dim: int = 2
    noise: float = 1.0

    def sample(self) -> tuple[Array, Array, Array, Array]:
        """The training points, and a tenth as many test points or more. All sizes share those."""
        n, rng = self.n, np.random.default_rng(0)
        new = np.random.default_rng(1).uniform(-0.5, 0.5, (max(n // 10, SCORED), self.dim))
        X = np.r_[rng.uniform(-0.5, 0.5, (n, self.dim)), new]
        if self.dim == 2:
            side = curve(X)
            f = 7 * np.sin(14 * X[:, 0] + 3 * side) * np.cos(11 * X[:, 1])
        else:
            side = ball(X)
            f = 7 * np.sin(4 * X[:, 0] + 3 * side) * np.cos(3 * X[:, 1])
            f += 5 * np.sin(2 * X[:, 2:].sum(1))
        f += 128 * side
        return X[:n], f[:n] + self.noise * rng.normal(size=n), X[n:], f[n:]


GROWING = [Job(n) for n in (1000, 10_000, 100_000, 1_000_000)]
OTHERS = [Job(100_000, noise=0.1), Job(20_000, dim=6), Job(200_000, dim=6)]


def measure(job: Job) -> tuple[float, float, float, float]:
    """Seconds to fit and to predict, the process's peak GiB, and the MAE."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    X, y, X_test, truth = job.sample()
    start = time.perf_counter()
    model = JumpGP(X, y, progress=False).fit()
    fitted = time.perf_counter()
    error = np.abs(model.predict(X_test).median.numpy() - truth)[:SCORED].mean()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return fitted - start, time.perf_counter() - fitted, peak, error


def measure_alone(job: Job) -> tuple[float, float, float, float]:
    """In a new process, whose peak memory is this run's only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, job).result()


def warm_up(n_jobs: int) -> None:
    """Start the workers, and have each import the package. It shares no fit with a timed model."""
    X, y, X_test, _ = Job(40).sample()
    JumpGP(X, y, progress=False).fit().predict(X_test, n_jobs=n_jobs)


def seconds_to_predict(n: int, start_together: Any) -> float:
    X, y, X_test, _ = Job(n).sample()
    model = JumpGP(X, y, progress=False).fit()
    warm_up(1)
    start_together.wait()
    start = time.perf_counter()
    model.predict(X_test)
    return time.perf_counter() - start


def machine_limit(n: int) -> float:
    """Half the seconds in which two unrelated processes each do the whole job at once."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        return max(pool.map(seconds_to_predict, [n] * 2, [manager.Barrier(2)] * 2)) / 2


def parallel_seconds(n: int) -> dict[str, float]:
    from distributed import Client, LocalCluster

    X, y, X_test, _ = Job(n).sample()

    def timed(n_jobs: int) -> float:
        model = JumpGP(X, y, progress=False).fit()
        warm_up(n_jobs)
        start = time.perf_counter()
        model.predict(X_test, n_jobs=n_jobs)
        return time.perf_counter() - start

    seconds = {"one process": timed(1), "joblib, two processes": timed(2)}
    seconds["the machine's limit"] = machine_limit(n)
    cluster = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        return seconds | {"Dask, two workers": timed(2)}


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--parallel", action="store_true", help="measure the workers' gain instead")
    args = parser.parse_args()
    if args.parallel:
        seconds = parallel_seconds(300 if args.quick else 1_000_000)
        rows = ([name, value, seconds["one process"] / value] for name, value in seconds.items())
        print_table(["predict", "seconds", "speed-up"], rows)
        return
    growing, others = ([Job(300)], []) if args.quick else (GROWING, OTHERS)
    measured = {job: measure_alone(job) for job in growing + others}
    header = ["training points", "inputs", "noise", "fit (s)", "predict (s)", "peak GiB", "MAE"]
    print_table(header, ([f"{j.n:,}", j.dim, j.noise, *row] for j, row in measured.items()))
    sizes, results = [job.n for job in growing], np.array([measured[job] for job in growing])
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.loglog(sizes, results[:, :2].sum(1), "o-")
    left.set(xlabel="training points", ylabel="seconds to fit and predict")
    right.semilogx(sizes, results[:, 2], "o-")
    right.set(xlabel="training points", ylabel="peak memory (GiB)", ylim=(0, 2))
    save(figure, args.output / "scale.png")


if __name__ == "__main__":
    main()
