"""Seeded regression problems with jumps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

Array = np.ndarray
RegionMap = Callable[[Array], Array]


@dataclass(frozen=True)
class Problem:
    X: Array  # n x d training inputs
    y: Array  # n noisy responses
    X_test: Array
    f_test: Array  # noise-free truth
    scored: Array  # mask of the test points that count
    observed: bool = False  # whether f_test is itself noisy
    jumps: bool = True


def line(x: Array) -> Array:
    return (x[:, 1] - 0.6 * x[:, 0] > 0.05).astype(int)


def curve(x: Array) -> Array:
    return (x[:, 1] > 0.18 * np.sin(2 * np.pi * x[:, 0])).astype(int)


def corner(x: Array) -> Array:
    return (x[:, 1] > 2 * np.abs(x[:, 0]) - 0.25).astype(int)


def bands(x: Array) -> Array:
    """Four regions; the second is a thin strip between two high ones."""
    height = x[:, 1] + 0.1 * np.sin(4 * x[:, 0])
    return np.digitize(height, [-0.25, -0.12, 0.22])


def ball(x: Array) -> Array:
    return (np.sum((x + 0.5) ** 2, axis=1) < x.shape[1] / 3.3).astype(int)


def islands(x: Array) -> Array:
    centers = np.array([[-0.22, -0.2], [0.25, 0.1], [-0.15, 0.3]])
    return (np.linalg.norm(x[:, None] - centers, axis=-1) < [0.17, 0.2, 0.09]).any(1).astype(int)


def junction(x: Array) -> Array:
    """Three regions that meet at a point."""
    return (np.arctan2(x[:, 1] - 0.04, x[:, 0] + 0.07) % (2 * np.pi) // 2.1).astype(int)


def checkers(x: Array) -> Array:
    return (np.floor(3 * (x + 0.5) * 0.999).sum(1) % 2).astype(int)


def whole(x: Array) -> Array:
    return np.zeros(len(x), dtype=int)


def draw_surface(rng: np.random.Generator, dim: int, lengthscale: float) -> RegionMap:
    """A variance-25 RBF sample path, by random Fourier features."""
    omega = rng.normal(size=(dim, 1024)) / lengthscale
    phase = rng.uniform(0, 2 * np.pi, 1024)
    weight = rng.normal(size=1024) * np.sqrt(2 * 25 / 1024)
    return lambda x: np.cos(x @ omega + phase) @ weight


def draw_function(
    rng: np.random.Generator,
    regions: RegionMap,
    levels: tuple[float, ...],
    dim: int = 2,
    lengthscale: float = 0.1,
) -> RegionMap:
    surfaces = [draw_surface(rng, dim, lengthscale) for _ in levels]

    def truth(x: Array) -> Array:
        values = np.stack([g(x) + c for g, c in zip(surfaces, levels, strict=True)])
        return values[regions(x), np.arange(len(x))]

    return truth


def grid(points_per_side: int) -> Array:
    ticks = np.linspace(-0.5, 0.5, points_per_side)
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def near_boundary(regions: RegionMap, X: Array, distance: float = 0.05) -> Array:
    fine = grid(401)
    near = np.zeros(len(X), dtype=bool)
    for label in np.unique(regions(X)):
        inside, others = regions(X) == label, fine[regions(fine) != label]
        near[inside] = cKDTree(others).query(X[inside])[0] <= distance
    return near


def piecewise(
    regions: RegionMap,
    seed: int,
    levels: tuple[float, ...] = (0, 128),
    dim: int = 2,
    n: int = 500,
    lengthscale: float = 0.1,
    noise: float | None = None,
) -> Problem:
    """Independent surfaces per region. By default the noise variance cycles through 1, 4, 9."""
    rng = np.random.default_rng(seed)
    truth = draw_function(rng, regions, levels, dim, lengthscale)
    X = rng.uniform(-0.5, 0.5, (n, dim))
    y = truth(X) + (1 + seed % 3 if noise is None else noise) * rng.normal(size=n)
    X_test = grid(41) if dim == 2 else rng.uniform(-0.5, 0.5, (500, dim))
    banded = dim == 2 and len(levels) > 1
    scored = near_boundary(regions, X_test) if banded else np.ones(len(X_test), bool)
    return Problem(X, y, X_test, truth(X_test), scored, jumps=len(levels) > 1)


def padded(problem: Problem, dim: int, seed: int) -> Problem:
    """The same responses, with inputs that do not matter added up to dim."""
    rng = np.random.default_rng([seed, dim])

    def pad(x: Array) -> Array:
        return np.hstack([x, rng.uniform(-0.5, 0.5, (len(x), dim - x.shape[1]))])

    return replace(problem, X=pad(problem.X), X_test=pad(problem.X_test))


def analytic(f: RegionMap, seed: int, noise: float, dim: int = 2, n: int = 400) -> Problem:
    rng = np.random.default_rng(seed)
    X, X_test = rng.uniform(-0.5, 0.5, (n, dim)), rng.uniform(-0.5, 0.5, (1000, dim))
    return Problem(X, f(X) + noise * rng.normal(size=n), X_test, f(X_test), np.ones(1000, bool))


def fading(x: Array) -> Array:
    """A jump that shrinks to nothing halfway across."""
    return 10 * np.sin(4 * x[:, 1]) + 100 * np.maximum(x[:, 0], 0) * curve(x)


def buried(x: Array) -> Array:
    """A jump much smaller than the surface's own range."""
    return 40 * np.sin(5 * x[:, 0]) + 60 * x[:, 1] ** 2 + 12 * line(x)


def unequal(x: Array) -> Array:
    """One side varies a thousand times as much as the other."""
    return np.sin(7 * x[:, 0] + 3 * x[:, 1]) * np.where(curve(x), 30, 0.03) + 60 * curve(x)


def stairs(x: Array) -> Array:
    return 20 * np.floor(6 * x[:, 0] + 0.3) + 5 * np.sin(9 * x[:, 0])


def held_out(X: Array, y: Array, n: int, observed: bool = False) -> Problem:
    return Problem(X[:n], y[:n], X[n:], y[n:], np.ones(len(X) - n, bool), observed)


WATER_RANGE = [300.0, 4.0], [800.0, 7.7]


def density(fluid: str, X: Array) -> Array:
    """CoolProp's density in kg/m³, at kelvin and log10 pascal."""
    from CoolProp.CoolProp import PropsSI

    return PropsSI("D", "T", X[:, 0], "P", 10 ** X[:, 1], fluid)


def phases(fluid: str, low: list[float], high: list[float], seed: int, n: int = 400) -> Problem:
    """Noise-free, and the jump fades at the critical point."""
    X = np.random.default_rng(seed).uniform(low, high, (n + 1000, 2))
    return held_out(X, density(fluid, X), n)


def coins(seed: int, n: int = 1000) -> Problem:
    """A sparse scan of scikit-image's photograph of coins."""
    from skimage.data import coins as photograph

    image = photograph()[150:, :200]
    chosen = np.random.default_rng(seed).permutation(image.size)[: n + 1000]
    X = np.stack(np.unravel_index(chosen, image.shape), axis=-1).astype(float)
    return held_out(X, image.ravel()[chosen].astype(float), n, observed=True)


PAPER: dict[str, tuple[RegionMap, tuple[float, ...]]] = {
    "line": (line, (0, 128)),
    "curve": (curve, (0, 128)),
    "corner": (corner, (0, 128)),
    "bands": (bands, (128, 0, 128, 0)),
}


def paper(name: str, seed: int, n: int = 500, noise: float | None = None) -> Problem:
    regions, levels = PAPER[name]
    return piecewise(regions, seed, levels, n=n, noise=noise)


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    **{name: partial(paper, name) for name in PAPER},
    "small_jump": lambda seed: piecewise(curve, seed, levels=(0, 20)),
    "ball_5d": lambda seed: piecewise(ball, seed, dim=5, n=1000, lengthscale=0.5),
    "sparse_10d": lambda seed: padded(piecewise(line, seed, dim=3, lengthscale=0.4), 10, seed),
    "smooth": lambda seed: piecewise(whole, seed, levels=(0,)),
    "smooth_6d": lambda seed: piecewise(whole, seed, levels=(0,), dim=6, lengthscale=0.6),
    "water": partial(phases, "Water", *WATER_RANGE),
    "coins": coins,
    "islands": lambda seed: piecewise(islands, seed),
    "junction": lambda seed: piecewise(junction, seed, levels=(0, 60, 128)),
    "checkers": lambda seed: piecewise(checkers, seed),
    "fading": lambda seed: analytic(fading, seed, noise=0.5),
    "buried": lambda seed: analytic(buried, seed, noise=0.5),
    "unequal": lambda seed: analytic(unequal, seed, noise=0),
    "stairs_1d": lambda seed: analytic(stairs, seed, noise=1, dim=1, n=150),
    "sparse_20d": lambda seed: padded(piecewise(curve, seed, dim=3, lengthscale=0.4), 20, seed),
    "co2": partial(phases, "CO2", [230, 5.5], [380, 7.3]),
}
