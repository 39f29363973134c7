"""The command line and the output that the benchmarks share."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits


def command(description: str | None) -> argparse.ArgumentParser:
    """A parser with the shared options. Benchmarks run on one thread, and need no screen."""
    matplotlib.use("Agg")
    torch.set_num_threads(1)
    threadpool_limits(1)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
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
    return f"{number(float(np.mean(values)))} ± {error:.2g}"


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
