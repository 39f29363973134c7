"""Writes the files of today's format: ``python -m tests.saved.write``.

Run it once, just before a new format is released. The tests then open its files for ever.
"""

import pickle
from pathlib import Path

import pandas as pd
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_jump import JumpGP, LinearBoundary, LocalGP
from gpytorch_jump.ax import generation_strategy
from gpytorch_jump.saving import FORMAT_VERSION
from tests.examples import clear_of_step, step_data

FOLDER = Path(__file__).parent


def with_levels(X):
    solvents = (["water", "oil", "gin", "brine"] * len(X))[: len(X)]
    return pd.DataFrame({"heat": X[:, 0], "time": X[:, 1], "solvent": solvents})


# Saved state_dicts are loaded into these, so add to them and never change one.
BUILDERS = {
    "default": JumpGP,
    "overlapping": lambda X, Y: JumpGP(X, Y, num_neighbors=30),
    "mle": lambda X, Y: JumpGP(X, Y, inference="mle"),
    "local": LocalGP,
    "transformed": lambda X, Y: JumpGP(X, Y, 0 * Y + 0.0025, Standardize(1), Normalize(2)),
    "kernel": lambda X, Y: JumpGP(X, Y, covar_module=ScaleKernel(MaternKernel())),
    "boundary": lambda X, Y: JumpGP(X, Y, boundary=LinearBoundary(2)),
    "failures": lambda X, Y: JumpGP(X, Y.where(X[:, 1:] < 0.85, torch.nan), nan_policy="failure"),
    "outcomes": lambda X, Y: JumpGP(X, torch.cat([Y, X[:, :1] - Y], -1)),
    "batch": lambda X, Y: JumpGP(torch.stack([X, X]), torch.stack([Y, -Y])),
    "levels": lambda X, Y: JumpGP(with_levels(X), Y),
    "recorded": lambda X, Y: JumpGP(
        X.masked_fill(torch.eye(*X.shape, dtype=torch.bool), torch.nan),
        Y.clamp(0.8, 11.5),
        censoring=-1 * (Y < 0.8),
        outcome_bounds=(None, 11.5),
        allow_missing_inputs=True,
    ),
    "labels": lambda X, Y: JumpGP(X, Y, train_regions=[*(Y[:9, 0] > 5).tolist(), *[None] * 51]),
    "sources": lambda X, Y: JumpGP(
        with_levels(X), Y * (1 + 9 * (torch.arange(60)[:, None] % 4 == 1)), task_feature="solvent"
    ),
    "turned": lambda X, Y: JumpGP(X, torch.sin(11 * X[:, 0] + 7 * X[:, 1])),
    "log response": lambda X, Y: JumpGP(X, torch.exp(Y + 8 * X[:, 1:])),
    "curve": lambda X, Y: JumpGP(X, Y + torch.sin(3 * X[:, 1:] + torch.arange(10) / 5)),
}


def predicted(model, points):
    prediction = model.predict(with_levels(points) if model.input_levels else points)
    low, median, high = prediction.quantile([0.16, 0.5, 0.84])
    return {"median": median, "width": (high - low) / 2, "failure": prediction.failure_probability}


def ax_client():
    client = Client(random_seed=0)
    ranges = [RangeParameterConfig(name, (0, 1), "float") for name in "xy"]
    choice = ChoiceParameterConfig("solvent", ["water", "oil", "gin"], "str", is_ordered=False)
    client.configure_experiment([*ranges, choice])
    client.configure_optimization("score")
    client.set_generation_strategy(
        generation_strategy(initialization_budget=14, initialization_random_seed=0)
    )
    for _ in range(14):
        ((index, at),) = client.get_next_trials(1).items()
        if at["x"] < 0.7:
            client.complete_trial(index, {"score": at["x"] - (at["y"] - 0.4) ** 2})
        else:
            client.mark_trial_failed(index)
    return client


def main():
    data, points = step_data(60), clear_of_step(12)
    models = {name: build(*data).fit() for name, build in BUILDERS.items()}
    entries = {
        name: {"state_dict": model.state_dict(), "expected": predicted(model, points)}
        for name, model in models.items()
    }
    torch.save(entries | {"data": data, "points": points}, FOLDER / f"format_{FORMAT_VERSION}.pt")
    (FOLDER / f"models_{FORMAT_VERSION}.pkl").write_bytes(pickle.dumps(models))
    ax_client().save_to_json_file(str(FOLDER / f"ax_client_{FORMAT_VERSION}.json"))


if __name__ == "__main__":
    main()
