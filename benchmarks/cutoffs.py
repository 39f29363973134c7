"""The jump at a known cutoff, beside rdrobust; and steps in a series, beside ruptures."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator

import numpy as np

from gpytorch_jump import JumpGP, Threshold

from .jumps import table
from .problems import Array
from .report import command, number, print_table

# Polynomials left and right of 0, from Calonico, Cattaneo and Titiunik (2014), constant first.
LEE = [0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3.00, 7.99, -9.01, 3.56]
LUDWIG_MILLER = [3.71, 2.30, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.30, -45.02, 9.83]
# The package and name in Rdatasets, the running variable, the outcome and the cutoff.
REAL = {
    "House elections": ("causaldata", "close_elections_lmb", "demvoteshare", "score", 0.5),
    "Transfers": ("causaldata", "gov_transfers", "Income_Centered", "Support", 0.0),
    "Mortgages": ("causaldata", "mortgages", "qob_minus_kw", "vet_wwko", 0.0),
}
Design = Callable[[np.random.Generator], tuple[Array, Array, float]]


def polynomials(left: list[float], right: list[float]) -> Design:
    def draw(rng: np.random.Generator) -> tuple[Array, Array, float]:
        x = 2 * rng.beta(2, 4, 500) - 1
        y = np.where(x < 0, np.polyval(left[::-1], x), np.polyval(right[::-1], x))
        return x, y + rng.normal(0, 0.1295, 500), right[0] - left[0]

    return draw


def yes_or_no(rng: np.random.Generator) -> tuple[Array, Array, float]:
    x = rng.uniform(-1, 1, 1000)
    return x, 1.0 * (rng.random(1000) < 0.4 + 0.2 * x + 0.2 * (x >= 0)), 0.2


def whole_years(rng: np.random.Generator) -> tuple[Array, Array, float]:
    x = rng.integers(-10, 10, 1000).astype(float)
    return x, np.sin(x / 5) + 0.5 * (x >= 0) + rng.normal(0, 1, 1000), 0.5


def unequal_noise(rng: np.random.Generator) -> tuple[Array, Array, float]:
    x = rng.uniform(-1, 1, 500)
    return x, x**2 + np.where(x < 0, 0.1, 1.0) * rng.standard_t(4, 500), 0.0


DESIGNS: dict[str, Design] = {
    "Lee": polynomials(*LEE),
    "Ludwig-Miller": polynomials(*LUDWIG_MILLER),
    "0/1 outcome": yes_or_no,
    "20 distinct values": whole_years,
    "unequal, heavy noise": unequal_noise,
}


def our_size(x: Array, y: Array, cutoff: float = 0.0) -> tuple[float, ...]:
    """The size, then its interval."""
    jump = JumpGP(x, y, boundary=Threshold(cutoff), progress=False).fit().jump_at(cutoff)
    return jump.size, *jump.size_interval


def rdrobust_size(x: Array, y: Array, cutoff: float = 0.0) -> tuple[float, ...]:
    """Its conventional estimate, then its robust interval; NaN where it fails."""
    from rdrobust import rdrobust

    try:
        with contextlib.redirect_stdout(io.StringIO()):
            result = rdrobust(y, x, c=cutoff)
    except (np.linalg.LinAlgError, ValueError, ZeroDivisionError):
        return np.nan, np.nan, np.nan
    return result.coef.iloc[0, 0], *result.ci.loc["Robust"]


def series(kind: str, seed: int) -> tuple[Array, list[int]]:
    """250 readings with noise of deviation 1, and the first reading after each step."""
    rng, t = np.random.default_rng(seed), np.arange(250)
    noise, at = rng.normal(size=250), int(rng.integers(60, 190))
    if kind.startswith("step of"):
        return noise + float(kind.split()[-1]) * (t >= at), [at]
    drift = np.zeros(250)
    for i in t[1:]:
        drift[i] = 0.8 * drift[i - 1] + 0.6 * noise[i]
    smooth = {
        "noise": noise,
        "trend": noise + t / 40,
        "season": noise + 2 * np.sin(t / 8 + at),
        "drifting noise": drift,
        "ceiling": np.where(rng.random(250) < 0.06, 8.0, noise + t / 100),
    }
    return smooth[kind], []


SERIES = ["step of 1", "step of 1.5", "step of 3", "noise", "trend", "season", "drifting noise"]
SERIES += ["ceiling"]


def our_steps(y: Array) -> list[float]:
    model = JumpGP(np.arange(len(y)), y, progress=False).fit()
    return [jump.position.item() for jump in model.jumps_between(0, len(y) - 1)]


def ruptures_steps(y: Array) -> list[float]:
    """Binary segmentation of the mean under the BIC, with the noise taken from differences."""
    from ruptures import Binseg

    noise = np.median(np.abs(np.diff(y))) / 0.9539
    ends = Binseg("l2", jump=1).fit(y / noise).predict(pen=2 * np.log(len(y)))
    return [end - 0.5 for end in ends[:-1]]


def errors(found: list[float], true: list[int]) -> tuple[int, int]:
    """The steps that have no entry within ten readings, and the entries left over."""
    hits = sum(any(abs(each - step) <= 10 for each in found) for step in true)
    return len(true) - hits, len(found) - hits


def _simulated(names: list[str], seeds: range) -> Iterator[list[str]]:
    for name in names:
        draws, cells = [DESIGNS[name](np.random.default_rng(seed)) for seed in seeds], []
        for method in (our_size, rdrobust_size):
            _, low, high = np.array([method(x, y) for x, y, _ in draws]).T
            covered = np.mean((low <= draws[0][2]) & (draws[0][2] <= high))
            cells.append(f"{covered:.0%} / {number(np.nanmedian(high - low))}")
        yield [name, *cells]


def _real() -> Iterator[list[str]]:
    for name, (*source, cutoff) in REAL.items():
        (x, y), start = table(*source), time.perf_counter()
        ours, seconds = our_size(x, y, cutoff), time.perf_counter() - start
        sizes = ours, rdrobust_size(x, y, cutoff)
        cells = ("{:.3g} ({:.3g} to {:.3g})".format(*each) for each in sizes)
        yield [name, f"{len(x):,}", *cells, f"{seconds:.1f}"]


def _steps(kinds: list[str], seeds: range) -> Iterator[list[str]]:
    for kind in kinds:
        draws = [series(kind, seed) for seed in seeds]
        means = (
            np.mean([errors(method(y), true) for y, true in draws], 0)
            for method in (our_steps, ruptures_steps)
        )
        yield [kind, *(f"{missed:.0%} / {false:.2f}" for missed, false in means)]


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--seeds", type=int, default=40, help="how many, for each row")
    args = parser.parse_args()
    seeds, count = range(1 if args.quick else args.seeds), 1 if args.quick else None
    print_table(
        ["coverage / length", "JumpGP", "rdrobust"], _simulated(list(DESIGNS)[:count], seeds)
    )
    print_table(["missed / false jumps a run", "JumpGP", "ruptures"], _steps(SERIES[:count], seeds))
    if not args.quick:
        print_table(["size", "rows", "JumpGP", "rdrobust", "our seconds"], _real())


if __name__ == "__main__":
    main()
