"""The command line and the output that the benchmarks share."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from .problems import Array


def command(description: str | None) -> argparse.ArgumentParser:
    """A parser with the shared options. Benchmarks run on one thread, and need no screen."""
    matplotlib.use("Agg")
    torch.set_num_threads(1)
    threadpool_limits(1)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--resume", action="store_true", help="keep the runs already in --output")
    return parser


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (number(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def mean_and_error(values: Any) -> str:
    """Over seeds, with its standard error."""
    error = np.std(values) / max(len(values) - 1, 1) ** 0.5
    return f"{number(float(np.mean(values)))} ± {number(float(f'{error:.2g}'))}"


def kept(path: Path, compute: Callable[[], Any], resume: bool) -> Array:
    """A result that is kept in a file, so that a long study can be run in parts."""
    if not (resume and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            np.save(path, compute())
    return np.load(path)


def crps(draws: Array, y: Array) -> float:
    """Twice the pinball loss, averaged over the quantiles of ``draws x n``."""
    errors, levels = y - np.sort(draws, axis=0), (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    return float(2 * (errors * (levels - (errors < 0))).mean())


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
