"""Marks for a model's jumps, boundaries and regions."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap

from ..boundaries import Threshold
from ..data.points import Array, to_numpy
from ..model import JumpGP
from ..posteriors.prediction import Prediction
from .labels import as_text, legend_above
from .regions import region_colors
from .slices import MAX_DOTS, Model, Slice, label_responses, mark_limits, user_responses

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
            (x, 0.08),
            (3, 0),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            color="C3",
            rotation=90,
            va="bottom",
            bbox={"facecolor": "w", "alpha": 0.7, "lw": 0, "pad": 1},
        )


def show_regions(ax: Axes | None, plane: Slice) -> Axes:
    """A colour for each label, the same in every picture of a model."""
    labels = _with_sides(plane, "regions").regions(plane.points())
    count = max(int(labels.max()) + 1, 1)
    cmap = ListedColormap(0.45 + 0.55 * region_colors(count))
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


def show_levels(ax: Axes | None, line: Slice) -> Axes:
    """The median and the intervals at each level of a category, and the rows beside them."""
    model, (column,) = line.model, line.columns
    levels = model.input_levels[column]
    line.ticks, places = [codes := np.array(list(levels.values()))], np.arange(len(levels))
    low, lower, median, upper, high = to_numpy(
        model.predict(line.points()).quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    )
    ax = line.labelled(ax)
    ax.vlines(places, low, high, color="C0", lw=9, alpha=0.25, label="95% interval")
    ax.vlines(places, lower, upper, color="C0", lw=9, alpha=0.5, label="50% interval")
    ax.plot(places, median, "C0_", ms=18, mew=2, label="median")
    (X,), y = model.train_inputs, to_numpy(user_responses(model)[:, 0])
    if len(X) <= MAX_DOTS:
        x = np.abs(to_numpy(X[:, column, None]) - codes).argmin(1) + 0.2
        x[~to_numpy(line.is_near(X) & ~X[:, column].isnan())] = np.nan
        is_exact, label = mark_limits(ax, model, x, y), "data" if line.is_whole else "data nearby"
        ax.plot(x[is_exact], y[is_exact], "k.", ms=4, label=label if np.isfinite(x).any() else None)
    turned: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(levels) > 6 else {}
    ax.set_xticks(places, [as_text(level) for level in levels], **turned)
    ax.set_xlim(-0.5, len(levels) - 0.5)
    label_responses(ax, model)
    legend_above(ax)
    return ax


def mark_boundaries(ax: Axes, plane: Slice, prediction: Prediction) -> None:
    lines = LineCollection(_boundary_segments(plane, prediction), colors="red", label="boundary")
    lines.set(linewidth=1.6, capstyle="round")
    plane.clip(ax, [ax.add_collection(lines, autolim=False)])


def _with_sides(grid: Slice, option: str) -> JumpGP:
    if not isinstance(grid.model, JumpGP):
        raise TypeError(f"{option}=True needs a JumpGP, got a {type(grid.model).__name__}.")
    return grid.model


def _rounded(size: float) -> str:
    return f"{size:+,.0f}" if 100 <= abs(size) < 1e6 else f"{size:+.3g}"


def _boundary_segments(plane: Slice, prediction: Prediction) -> list[Array]:
    """Marching squares: where the median jumps on each edge of the grid, joined in each cell."""
    starts, ends = _jumping_edges(prediction)
    if not len(starts):
        return []
    points, median = plane.points(), prediction.median
    near, far = points[*starts.T], points[*ends.T]
    first, last = median[*starts.T], median[*ends.T]
    for _ in range(5):
        value = plane.model.predict(middle := (near + far) / 2).median
        is_past = ((value - first).abs() > (value - last).abs()).unsqueeze(-1)
        near, far = near.where(is_past, middle), middle.where(is_past, far)
    cells = defaultdict(list)
    for place, start, end in zip(plane.coordinates((near + far) / 2).T, starts, ends, strict=True):
        for cell in (start, start - (end - start)[::-1]):
            cells[tuple(cell)].append(place)
    touched = (np.array(places) for places in cells.values() if len(places) > 1)
    return [np.array([place, places.mean(0)]) for places in touched for place in places]


def _jumping_edges(prediction: Prediction) -> tuple[Array, Array]:
    """The indices of the grid points at the two ends of each edge across which the median jumps.

    A jump is a step larger than the sides' own uncertainty, and than the steps on either hand.
    """
    median, split = to_numpy(prediction.median), to_numpy(prediction.split_probability) > 0.5
    stddev, edges = to_numpy(prediction.component_variances[..., 0].sqrt()), []
    for axis in (0, 1):
        m, s, is_split = (np.moveaxis(values, axis, 0) for values in (median, stddev, split))
        step = np.abs(np.diff(m, axis=0))
        padded = np.pad(step, ((2, 2), (0, 0)), "reflect")
        slope = np.median([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
        jumps = is_split[1:] & (step > 4 * slope) & (step > s[1:] + s[:-1])
        starts = np.argwhere(np.moveaxis(jumps, 0, axis))
        edges.append([starts, starts + np.eye(2, dtype=int)[axis]])
    return tuple(np.concatenate(edges, 1))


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
