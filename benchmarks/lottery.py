"""Random problems, whose design, surface, regimes, noise, scale and record are drawn independently.

`JumpGP` meets the best of three plain models, which are told the response's natural scale.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge
from sklearn.preprocessing import PolynomialFeatures

from gpytorch_jump import JumpGP

from .peers import fit_single_task_gp
from .problems import Array
from .report import command, crps, print_table

FACTORS = {
    "design": [
        "random",
        "random",
        "factorial",
        "composite",
        "clustered",
        "replicated",
        "series",
        "mixture",
    ],
    "surface": ["waves", "dome", "additive", "ridge", "peak", "saturating"],
    "regimes": ["none", "none", "step", "step", "two steps", "island", "kink", "floor"],
    "noise": ["none", "low", "low", "high", "by side", "heavy", "growing"],
    "scale": ["plain", "plain", "plain", "decades"],
    "record": ["plain", "plain", "plain", "limit", "bound", "gaps", "source", "outcome"],
}
FAULTS = ["beaten", "too sure", "false jump", "missed jump"]


@dataclass
class Problem:
    """The model gets X, Y and the options. The other responses are on the natural scale."""

    kinds: dict[str, str]
    X: Array
    Y: Array
    options: dict[str, Any]
    rivals_rows: tuple[Array, Array]
    new: Array
    truth: Array


def design(kind: str, rng: np.random.Generator) -> Array:
    d, n = int(rng.choice([2, 2, 3, 4, 6])), int(25 * 8 ** rng.random())
    if kind == "series":
        return np.linspace(0, 1, 2 * n)[:, None]
    if kind == "factorial":
        d, levels = [(2, 5), (3, 3), (3, 4), (4, 3)][rng.integers(4)]
        return np.array([*itertools.product(np.linspace(0, 1, levels), repeat=d)])
    if kind == "composite":
        corners = np.array([*itertools.product([-1, 1], repeat=(d := int(rng.integers(3, 6))))])
        return (1 + np.r_[corners, np.eye(d), -np.eye(d), np.zeros((4, d))]) / 2
    if kind == "clustered":
        return np.r_[rng.random((n // 2 + 8, d)), rng.normal(rng.random(d), 0.03, (n // 2, d))]
    if kind == "mixture":
        return rng.dirichlet(np.ones(d + 1), n)
    return rng.random((n // 3 + 10, d)).repeat(3, 0) if kind == "replicated" else rng.random((n, d))


def surface(kind: str, d: int, detail: float, rng: np.random.Generator) -> Callable[[Array], Array]:
    w, center, size = rng.normal(size=d), rng.uniform(0.25, 0.75, d), rng.exponential(size=d)
    pitch, phase = rng.normal(size=(d, 8)) * detail / d**0.5, rng.uniform(0, 7, 8)
    return {
        "waves": lambda X: np.sin(X @ pitch + phase).sum(1),
        "dome": lambda X: -((X - center) ** 2) @ (size + 0.3) + 0.3 * X[:, 0] * X[:, -1],
        "additive": lambda X: np.sin(X * pitch[:, 0] * d**0.5 + phase[:d]) @ size + 0.2 * X @ w,
        "ridge": lambda X: np.sin(detail * X @ w / np.linalg.norm(w) + phase[0]),
        "peak": lambda X: np.exp(-((X - center) ** 2).sum(1) * detail**2 / d) + 0.1 * X @ w,
        "saturating": lambda X: (X.clip(0) / (X.clip(0) + center / 2)) @ size,
    }[kind]


def draw(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    kinds = {name: str(rng.choice(choices)) for name, choices in FACTORS.items()}
    (n, d), is_coarse = (
        (X := design(kinds["design"], rng)).shape,
        kinds["design"] in ("factorial", "composite"),
    )
    if is_coarse and kinds["regimes"] not in ("step", "floor"):
        kinds["regimes"] = "none"
    if d == 1 and kinds["record"] == "gaps":
        kinds["record"] = "plain"
    cloud = (
        rng.dirichlet(np.ones(d), 2000) if kinds["design"] == "mixture" else rng.random((2000, d))
    )
    # The detail stays within what the design can resolve.
    detail = (
        2.5 if is_coarse else 2 * (max(n / 4 if d == 1 else n ** (1 / d), 3) / 2) ** rng.random()
    )
    smooth, normals = surface(kinds["surface"], d, detail, rng), rng.normal(size=(d, 2))
    size, shares = rng.choice([-1, 1]) * rng.uniform(4, 10), rng.uniform([0.25, 0.6], [0.45, 0.75])
    sigma = {"none": 0.0, "low": 0.03, "high": 0.3}.get(kinds["noise"], 0.1)

    def past(X: Array, k: int = 0) -> Array:
        both = np.r_[cloud, X]
        height = (
            both @ normals[:, k]
            if kinds["regimes"] != "island"
            else ((both - cloud.mean(0)) ** 2).sum(1)
        )
        return (height[2000:] - np.quantile(height[:2000], shares[k])) / height[:2000].std()

    def read(X: Array) -> Array:
        z, is_past = (smooth(X) - smooth(cloud).mean()) / smooth(cloud).std(), past(X) > 0
        shapes = {"none": z, "kink": z + size / 3 * past(X).clip(0), "floor": z.clip(-0.4)}
        shapes["two steps"] = z + size * (is_past - 0.6 * (past(X, 1) > 0))
        errors = rng.standard_t(3, len(X)) if kinds["noise"] == "heavy" else rng.normal(size=len(X))
        width = {"by side": 1 + 4 * is_past, "growing": 0.5 + 3 * X[:, 0]}.get(kinds["noise"], 1)
        return shapes.get(kinds["regimes"], z + size * is_past) + sigma * width * errors

    y, other, truth = read(X), read(X), read(new := cloud[:300])
    # Half of the plain responses are positive, so that a logarithm is possible, and wrong.
    shift = (kinds["scale"] == "plain") * (seed % 2) * (0.3 * truth.std() - min(*y, *truth))
    y, other, truth, record = y + shift, other + shift, truth + shift, kinds["record"]
    stretch: Any = (lambda v: np.exp(2 * v)) if kinds["scale"] == "decades" else (lambda v: v)
    rows, Y, edge, options = (
        (X, y),
        stretch(y),
        np.quantile(y, rng.uniform(0.15, 0.5)),
        dict[str, Any](),
    )
    if record in ("limit", "bound"):
        rows, Y = (X, y.clip(edge)), stretch(y.clip(edge))
        truth = truth if record == "limit" else truth.clip(edge)
        options = (
            {"censoring": -1 * (y < edge)}
            if record == "limit"
            else {"outcome_bounds": (stretch(edge), None)}
        )
    if record == "gaps":
        is_whole = ~(is_gap := rng.random((n, d)) < 0.2 / d).any(1)
        rows, X, options = (
            (X[is_whole], y[is_whole]),
            np.where(is_gap, np.nan, X),
            {"allow_missing_inputs": True},
        )
    if record in ("source", "outcome"):
        kept = (rng.random(n) < 0.4) | (rng.permutation(n) < 6)
        rows, other = (X[kept], y[kept]), rng.choice([1, 1, 0.3, -20]) * stretch(other)
        if record == "source":
            X, Y = (
                np.r_[np.c_[X[kept], np.zeros(kept.sum())], np.c_[X, np.ones(n)]],
                np.r_[Y[kept], other],
            )
            options = {"task_feature": d, "output_tasks": [0]}
        else:
            Y, options = np.c_[np.where(kept, Y, np.nan), other], {"nan_policy": "omit"}
    return Problem(kinds, X, Y, options, rows, new, truth)


def best_rival(problem: Problem) -> float:
    """The least CRPS of ``SingleTaskGP``, a forest and a Bayesian quadratic."""
    (X, y), new, terms = problem.rivals_rows, problem.new, PolynomialFeatures(2).fit_transform
    gp = fit_single_task_gp(torch.tensor(X), torch.tensor(y)[:, None])
    law: Any = gp.posterior(torch.tensor(new)[:, None], observation_noise=True)
    trees = np.array(
        [each.predict(new) for each in ExtraTreesRegressor(50, random_state=0).fit(X, y)]
    )
    moments = [
        (law.mean.numpy(force=True).ravel(), law.variance.numpy(force=True).ravel() ** 0.5),
        (trees.mean(0), trees.std(0)),
        BayesianRidge().fit(terms(2 * X - 1), y).predict(terms(2 * new - 1), return_std=True),
    ]
    normals = np.random.default_rng(0).normal(size=(512, len(new)))
    return min(crps(mean + deviation * normals, problem.truth) for mean, deviation in moments)


def trial(seed: int) -> dict[str, Any]:
    """A problem's kinds, the log of our CRPS over the rival's, and each fault that it can show."""
    torch.manual_seed(0)
    problem = draw(seed)
    kinds, truth = problem.kinds, problem.truth
    model = JumpGP(problem.X, problem.Y, progress=False, **problem.options).fit().subset_output([0])
    draws = model.predict(problem.new, True).sample(512).numpy()
    draws = np.log(draws.clip(1e-300)) / 2 if kinds["scale"] == "decades" else draws
    draws = draws.clip(truth.min() - np.ptp(truth), truth.max() + np.ptp(truth))
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    ours, rival = crps(draws, truth) / truth.std(), best_rival(problem) / truth.std()
    is_listed, is_smooth = (
        any(each.probability > 0.8 for each in model.jumps()),
        kinds["regimes"] in ("none", "kink", "floor"),
    )
    is_clear = len(problem.rivals_rows[1]) >= 20 * problem.new.shape[1] and kinds["record"] not in (
        "limit",
        "bound",
    )
    return kinds | {
        "log ratio": np.log((ours + 0.01) / (rival + 0.01)),
        "beaten": ours > 1.5 * rival + 0.01,
        "too sure": np.mean((truth < low - 1e-6) | (truth > high + 1e-6)) > 0.2,
        "false jump": is_listed if is_smooth else np.nan,
        "missed jump": not is_listed if is_clear and not is_smooth else np.nan,
    }


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args()
    table = pd.DataFrame(
        map(trial, range(args.first, args.first + (2 if args.quick else args.count)))
    )

    def row(name: str, own: pd.DataFrame) -> list[object]:
        counts = [f"{own[fault].sum():.0f} of {own[fault].count()}" for fault in FAULTS]
        ratio = np.exp(own["log ratio"].mean())
        return [name, f"{ratio:.2f} ± {ratio * own['log ratio'].sem():.2f}", *counts]

    groups = [row(f"{k}: {v}", own) for k in FACTORS for v, own in table.groupby(k)]
    print_table(["problems", "CRPS over the best rival's", *FAULTS], [row("all", table), *groups])


if __name__ == "__main__":
    main()
