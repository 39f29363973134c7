"""Marks for a model's jumps, boundaries and regions."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap

from ..boundaries import Threshold
from ..data.points import Array, to_numpy
from ..model import JumpGP
from ..posteriors.prediction import Prediction
from .slices import Model, Slice, user_responses

_MOST_BINS = 20


def mark_jumps(ax: Axes, line: Slice) -> None:
    """A band over each position's interval, and its size. Less likely jumps are fainter."""
    model, (column,) = _with_sides(line, "jumps"), line.columns
    a, b = line.points()[[0, -1]]
    for i, jump in enumerate([] if torch.equal(a, b) else model.jumps_between(a, b)):
        x, strength = line.shown(jump.position[column]).item(), 0.3 + 0.7 * jump.probability
        start, end = line.shown(jump.position_interval[:, column])
        # Matplotlib keeps labels that start with an underscore out of the legend.
        hidden = "_" * (i > 0)
        ax.axvline(x, color="C3", lw=1, alpha=strength, label=f"{hidden}jump")
        ax.axvspan(start, end, color="C3", lw=0, alpha=strength / 5, label=f"{hidden}its interval")
        ax.annotate(
            f"{_rounded(jump.size)}, p = {jump.probability:.2f}",
            (x, 0.98),
            (3, 0),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            color="C3",
            rotation=90,
            va="top",
            bbox={"facecolor": "w", "alpha": 0.7, "lw": 0, "pad": 1},
        )


def show_regions(ax: Axes | None, plane: Slice) -> Axes:
    """A colour for each label, the same in every picture of a model."""
    labels = _with_sides(plane, "regions").regions(plane.points())
    count = max(int(labels.max()) + 1, 1)
    # Red is left for the boundaries, and grey for failures.
    palette = [0, 1, 2, 4, 5, 6, 8, 9]
    tab20 = colormaps["tab20"]
    colors = [tab20(2 * i + shade) for shade in (1, 0) for i in palette]
    cmap = ListedColormap([colors[label % len(colors)] for label in range(count)])
    shown = labels.double().where(labels >= 0, torch.nan)
    return plane.image(
        ax,
        shown,
        "region",
        range(0, count, 1 + count // 20),
        cmap=cmap,
        vmin=-0.5,
        vmax=count - 0.5,
    )


def mark_boundaries(ax: Axes, plane: Slice, prediction: Prediction) -> None:
    segments = _boundary_segments(prediction, *plane.axes)
    ax.add_collection(LineCollection(segments, colors="red", linewidths=1.2, label="boundary"))


def _with_sides(grid: Slice, option: str) -> JumpGP:
    if not isinstance(grid.model, JumpGP):
        raise TypeError(f"{option}=True needs a JumpGP, got a {type(grid.model).__name__}.")
    return grid.model


def _rounded(size: float) -> str:
    return f"{size:+,.0f}" if 100 <= abs(size) < 1e6 else f"{size:+.3g}"


def _boundary_segments(prediction: Prediction, x: Array, y: Array) -> list[Array]:
    """The edges between grid cells across which the median jumps.

    A jump is a step larger than the sides' own uncertainty, and than the steps on either hand.
    """
    median, split = to_numpy(prediction.median), to_numpy(prediction.split_probability) > 0.5
    stddev = to_numpy(prediction.component_variances[..., 0].sqrt())
    cell, segments = np.array([x[1] - x[0], y[1] - y[0]]), []
    for axis, across in ((0, np.array([0, 1])), (1, np.array([1, 0]))):
        m, s, is_split = (np.moveaxis(values, axis, 0) for values in (median, stddev, split))
        step = np.abs(np.diff(m, axis=0))
        padded = np.pad(step, ((2, 2), (0, 0)), "reflect")
        slope = np.median([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
        jumps = is_split[1:] & (step > 4 * slope) & (step > s[1:] + s[:-1])
        for row, column in np.argwhere(np.moveaxis(jumps, 0, axis)):
            middle = np.array([x[column], y[row]]) + cell * across / 2
            segments.append(middle + np.outer([-0.5, 0.5], cell * (1 - across)))
    return segments


def cutoff_along(line: Slice) -> float | None:
    """The model's `Threshold`, if it is in the input that is shown and has rows on both sides."""
    boundary, (x,) = getattr(line.model, "boundary", None), line.ticks
    if not isinstance(boundary, Threshold) or boundary.position != line.columns[0]:
        return None
    return boundary.at.item() if x[0] < boundary.at <= x[-1] else None


def mark_cutoff(ax: Axes, line: Slice, cutoff: float) -> None:
    """A line at the cutoff, whose label gives the jump's size and interval."""
    assert isinstance(line.model, JumpGP)
    point = line.at.double().clone()
    point[line.columns[0]] = cutoff
    jump = line.model.jump_at(point)
    low, high = jump.size_interval
    label = f"jump {jump.size:+.3g} ({low:+.3g} to {high:+.3g})"
    ax.axvline(line.shown(cutoff).item(), color="C3", lw=1, label=label)


def bin_means(model: Model, cutoff: float) -> tuple[Array, Array]:
    """The mean input and response in bins of equal width, none of which spans the cutoff."""
    x, y = to_numpy(model.train_inputs[0][:, 0]), to_numpy(user_responses(model)[:, 0])
    means = []
    for side in (x < x.dtype.type(cutoff), x >= x.dtype.type(cutoff)):
        if not (rows := side & ~np.isnan(y)).any():
            continue
        edges = np.histogram_bin_edges(x[rows], min(int(rows.sum() ** 0.5), _MOST_BINS))
        bins = np.unique(np.digitize(x[rows], edges[1:-1]), return_inverse=True)[1]
        means.append([np.bincount(bins, each[rows]) / np.bincount(bins) for each in (x, y)])
    return tuple(np.concatenate(means, 1))
