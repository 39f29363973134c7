"""Pins every kind of answer on seeded cases, to show that a refactoring changes no result.

The first run records them in the output folder, and each later run lists those that have moved.
"""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from torch import Tensor

from gpytorch_jump import JumpGP, LinearBoundary, LocalGP, Threshold

from .report import command, print_table


def uniform(rows: int, seed: int) -> Tensor:
    return torch.rand(rows, 2, generator=torch.Generator().manual_seed(seed)).double()


def step(X: Tensor) -> Tensor:
    noise = 0.2 * (uniform(len(X), 9)[:, :1] - 0.5)
    return 2 + torch.sin(4 * X[:, :1]) + 5 * (X[:, :1] + X[:, 1:] / 2 > 0.75) + noise


X, MANY = uniform(50, 0), uniform(1200, 1)
Y, LEVELS = step(X), torch.cat([X[:, :1], (6 * X[:, 1:]).floor()], 1)
FAILED = Y.where(X[:, 1:] < 0.8, torch.nan)
SPARSE = (3 - Y).where(uniform(50, 4)[:, :1] < 0.4, torch.nan)
CASES: dict[str, Callable[[], Any]] = {
    "default": partial(JumpGP, X, Y),
    "skewed": partial(JumpGP, X, (3 * torch.sin(4 * X).sum(1) + Y[:, 0] / 20).exp()),
    "decades": partial(JumpGP, 10 ** (4 * X - 4), Y),
    "ties and an outlier": partial(
        JumpGP, X, Y.where(uniform(50, 5)[:, :1] > 0.2, 0.0).index_fill(0, torch.tensor(3), 90.0)
    ),
    "ramp": partial(JumpGP, X, torch.tanh((X[:, 0] - 0.5) / 0.05)),
    "dense": partial(JumpGP, MANY, step(MANY)),
    "overlapping": partial(JumpGP, X, Y, num_neighbors=24),
    "greedy": partial(JumpGP, X, Y, num_neighbors=24, neighborhood="greedy"),
    "transforms": partial(JumpGP, X, Y, 0 * Y + 0.01, Standardize(1), Normalize(2)),
    "logarithm": partial(JumpGP, X, Y, None, Log()),
    "float32": partial(JumpGP, X.float(), Y.float()),
    "levels": partial(JumpGP, LEVELS, Y, cat_dims={1: range(7)}),
    "kernel": partial(JumpGP, X, Y, covar_module=ScaleKernel(MaternKernel())),
    "mean": lambda: JumpGP(X[:24], Y[:24], mean_module=LinearMean(2, bias=False)),
    "boundary": partial(JumpGP, X, Y, boundary=LinearBoundary(2)),
    "cutoff": partial(JumpGP, X, Y, boundary=Threshold(0.5)),
    "failures": partial(JumpGP, X, FAILED, nan_policy="failure"),
    "outcomes": partial(JumpGP, X, torch.cat([FAILED, -Y], 1), nan_policy="failure"),
    "batch": partial(JumpGP, torch.stack([X, X]), torch.stack([Y, -FAILED]), nan_policy="omit"),
    "shared": partial(JumpGP, X, torch.cat([Y, SPARSE], 1), nan_policy="omit"),
    "labels": partial(JumpGP, X, SPARSE, train_regions=(Y[:, 0] > 5).tolist()),
    "limits": partial(JumpGP, X, Y.clamp(2, 7.5), censoring=-1 * (Y < 2), outcome_bounds=(0, 7.5)),
    "gaps": partial(JumpGP, X.where(uniform(50, 3) > 0.1, torch.nan), Y, allow_missing_inputs=True),
    "sources": partial(JumpGP, LEVELS, Y * (1 + 9 * (LEVELS[:, 1:] == 1)), task_feature=1),
    "rotated": partial(JumpGP, X, torch.sin(11 * X[:, 0] + 7 * X[:, 1])),
    "mle": partial(JumpGP, X, Y, inference="mle"),
    "local": partial(LocalGP, X, Y),
}


def questions(model: Any) -> dict[str, Callable[[], Tensor]]:
    inputs, m = model.train_inputs[0].flatten(0, -2), model.num_outputs
    T = inputs[:8].nan_to_num(0.5)
    T[:, 0] *= 0.97
    ends, levels = T[:2].clone(), [0.05, 0.5, 0.95]
    ends[:, 0], ends[1, 1] = torch.stack(inputs[:, 0].nan_to_num(0.5).aminmax()), ends[0, 1]
    sampler = partial(SobolQMCNormalSampler, torch.Size([8]), seed=0)

    def gradient() -> Tensor:
        x = T[:, None].clone().requires_grad_()
        return torch.autograd.grad(qLogNoisyExpectedImprovement(model, T[:3])(x).sum(), x)[0]

    def jumps() -> Tensor:
        found = model.jumps_between(*ends, min_probability=0.01)
        return torch.tensor([[j.probability, j.position[0], *j.size_interval] for j in found])

    def conditioned() -> Tensor:
        known = None if hasattr(model.likelihood, "raw_noise") else T.new_full((2, m), 0.01)
        return model.condition_on_observations(T[:2], T.new_ones(2, m), known).predict(T).mean

    return {
        "quantiles": lambda: model.predict(T, True).quantile(levels),
        "failure": lambda: model.predict(T).failure_probability,
        "covariance": lambda: model.posterior(T).distribution.covariance_matrix,
        "tiles": lambda: model.posterior(T.repeat(70, 1)).distribution.covariance_matrix[..., :9],
        "samples": lambda: sampler()(model.posterior(T, observation_noise=True)),
        "gradient": gradient,
        "left out": lambda: model.leave_one_out().quantile(levels),
        "conditioned": conditioned,
        "fantasy": lambda: model.fantasize(T[:2], sampler()).posterior(T).mean,
        "paths": lambda: draw_matheron_paths(model, torch.Size([3, 1, 1]))(T),
        "local model": lambda: model.local_model(T[0])(model.transform_inputs(T)).variance,
        "jumps": jumps,
        "cutoff": lambda: torch.tensor(model.jump_at([0.5, 0.4]).size_interval),
        "regions": lambda: model.regions(T),
        "subset": lambda: model.subset_output([m - 1]).predict(T).quantile(levels),
        "pickled": lambda: pickle.loads(pickle.dumps(model)).predict(T).quantile(levels),
    }


def answers(names: list[str]) -> Iterator[tuple[str, Tensor | str]]:
    """A refusal counts as an answer."""
    for case in names:
        torch.manual_seed(0)
        for question, ask in questions(CASES[case]().fit()).items():
            torch.manual_seed(0)
            try:
                yield f"{case}: {question}", ask().detach().double()
            except Exception as error:
                yield f"{case}: {question}", type(error).__name__


def difference(found: Tensor | str, pinned: Tensor | str) -> float:
    """Relative to the largest value."""
    if isinstance(found, str) or isinstance(pinned, str) or found.shape != pinned.shape:
        return 0.0 if str(found) == str(pinned) else float("inf")
    return float((found - pinned).abs().max() / (pinned.abs().max() + 1e-300)) if len(found) else 0


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    args = parser.parse_args()
    found, path = dict(answers(args.cases[:1] if args.quick else args.cases)), args.output
    if not (path := path / "snapshot.pt").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(found, path)
        print_table(["recorded in", "answers"], [[path, len(found)]])
        return
    pinned = torch.load(path)
    moves = {key: difference(value, pinned[key]) for key, value in found.items()}
    moved = [[key, move] for key, move in moves.items() if not move <= 1e-6]
    print_table(["answer", "relative change"], [*moved, ["unchanged", len(moves) - len(moved)]])
    if moved:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
