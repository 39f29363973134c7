"""Reads the laboratory tables of Olympus, from a copy that the user supplies."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .problems import Array


@dataclass(frozen=True)
class Experiments:
    """Inputs that span [0, 1], with a column for each category, and standard scores to maximise."""

    X: Array
    y: Array

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> "Experiments":
        return Experiments(self.X[rows], self.y[rows])

    def shuffled_rows(self, seed: int) -> Array:
        return np.random.default_rng(seed).permutation(len(self))


def read(folder: Path, name: str) -> Experiments:
    """The set's first measurement. Rows that are exact copies count once."""
    home = folder / f"dataset_{name}"
    if not home.is_dir():
        raise SystemExit(f"{home} is missing. Give the folder of Olympus's dataset_* folders.")
    description = json.loads((home / "config.json").read_text())
    rows = pd.read_csv(home / "data.csv", header=None).drop_duplicates()
    inputs = len(description["parameters"])
    settings = pd.get_dummies(rows[list(range(inputs))]).astype(float)
    settings = settings.loc[:, settings.nunique() > 1]
    goals = np.atleast_1d(description["default_goal"])
    outcome = rows[inputs] if goals[0] == "maximize" else -rows[inputs]
    return Experiments(
        ((settings - settings.min()) / (settings.max() - settings.min())).to_numpy(),
        ((outcome - outcome.mean()) / outcome.std(ddof=0)).to_numpy(),
    )
