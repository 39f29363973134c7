"""Reads the laboratory tables of Olympus, from a copy that the user supplies."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from .problems import Array


@dataclass(frozen=True)
class Experiments:
    """Inputs that span [0, 1], and standard scores to maximise.

    Attributes:
        X: With an indicator for each level of a category.
        coded: With one column for each category, which holds its level's number.
        levels: Those numbers, by the column's position in ``coded``.
    """

    X: Array
    y: Array
    coded: Array
    levels: dict[int, list[int]]

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> "Experiments":
        return replace(self, X=self.X[rows], y=self.y[rows], coded=self.coded[rows])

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
    settings = rows[[column for column in range(inputs) if rows[column].nunique() > 1]]
    coded, levels = [], {}
    for position, (_, column) in enumerate(settings.items()):
        if pd.api.types.is_numeric_dtype(column):
            coded.append(_spanning(column))
        else:
            coded.append(pd.factorize(column, sort=True)[0])
            levels[position] = list(range(column.nunique()))
    goals = np.atleast_1d(description["default_goal"])
    outcome = rows[inputs] if goals[0] == "maximize" else -rows[inputs]
    return Experiments(
        _spanning(pd.get_dummies(settings).astype(float)),
        ((outcome - outcome.mean()) / outcome.std(ddof=0)).to_numpy(),
        np.column_stack(coded).astype(float),
        levels,
    )


def _spanning(values: pd.Series | pd.DataFrame) -> Array:
    return ((values - values.min()) / (values.max() - values.min())).to_numpy()
