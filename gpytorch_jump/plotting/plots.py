"""The public pictures."""

from collections.abc import Hashable, Sequence, Sized
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ..data.points import to_numpy
from ..explain.checks import ranks_of_responses
from ..kernel import JumpKernel
from .curves import show_curve
from .labels import legend_above
from .marks import (
    bin_means,
    cutoff_along,
    mark_boundaries,
    mark_cutoff,
    mark_jumps,
    show_levels,
    show_regions,
)
from .slices import (
    CROSS,
    MAX_DOTS,
    Model,
    Slice,
    censoring_of,
    check_single,
    checked_pair,
    label_responses,
    mark_failures,
    mark_limits,
    points_on,
    response_scale,
    single_point,
    user_responses,
)

_VEIL: dict[str, Any] = {"alpha": 0.75, "label": "likely to fail"}


def plot_fit(
    model: Model,
    ax: Axes | None = None,
    *,
    dim: Hashable = 0,
    at: Any = None,
    resolution: int = 500,
    jumps: bool = False,
) -> Axes:
    """The median along one input, with its 50% and 95% intervals.

    Across a `Threshold`, it draws each side's fit up to the cutoff, the jump's size with its
    interval, and binned means in place of the rows. If the outcomes are a curve, it draws that
    curve at the point ``at``, once for each region that the point may be in.

    Args:
        model: A fitted model of one outcome, or of a curve.
        ax: The axes to draw on; new ones by default.
        dim: The input to show, by position or by name. A category gets an interval for each level.
        at: A whole point that holds the other inputs; their medians by default.
        resolution: The number of points along each input.
        jumps: Whether to mark those that `JumpGP.jumps_between` finds from end to end.

    Returns:
        The axes.
    """
    if model.num_outputs > 1 and not model.batch_shape and model._fitted().curves is not None:
        return show_curve(ax, Slice(model, [], at, resolution, takes_outcomes=True))
    grid = Slice(model, [dim], at, resolution)
    if grid.columns[0] in model.input_levels:
        if jumps:
            raise ValueError("jumps=True needs a numeric input, as no path leads between levels.")
        return show_levels(ax, grid)
    (x,), cutoff = grid.ticks, cutoff_along(grid)
    if cutoff is not None:
        ends = [cutoff - 1e-5 * np.ptp(x), cutoff]
        grid.ticks = [x := np.sort(np.r_[x[x != cutoff], ends])]
    prediction, ax, shown = grid.predict(), grid.labelled(ax), grid.shown(x)
    quantiles = to_numpy(prediction.quantile([0.025, 0.25, 0.5, 0.75, 0.975]))
    for i, side in enumerate([np.isfinite(x)] if cutoff is None else [x < cutoff, x >= cutoff]):
        # Matplotlib keeps labels that start with an underscore out of the legend.
        (low, lower, median, upper, high), hidden = quantiles[:, side], "_" * i
        band: dict[str, Any] = {"color": "C0", "lw": 0}
        ax.fill_between(shown[side], low, high, alpha=0.2, label=f"{hidden}95% interval", **band)
        ax.fill_between(
            shown[side], lower, upper, alpha=0.35, label=f"{hidden}50% interval", **band
        )
        ax.plot(shown[side], median, color="C0", label=f"{hidden}median")
    if (fails := to_numpy(prediction.failure_probability) > 0.5).any():
        across = ax.get_xaxis_transform()
        ax.fill_between(
            shown, 0, 1, where=fails, transform=across, color="0.85", zorder=2.1, **_VEIL
        )
    if cutoff is not None:
        mark_cutoff(ax, grid, cutoff)
    if cutoff is not None and len(grid.at) == 1 and not censoring_of(model).any():
        centers, means = bin_means(model, cutoff)
        ax.plot(grid.shown(centers), means, "k.", ms=6, label="binned means")
    elif grid.is_whole:
        rows = grid.coordinates(model.train_inputs[0])
        y = to_numpy(user_responses(model)[:, 0])
        is_exact = mark_limits(ax, model, rows[0], y)
        ax.plot(rows[0][is_exact], y[is_exact], "k.", ms=4, label="data")
        mark_failures(ax, model, rows)
    if jumps and cutoff is None:
        mark_jumps(ax, grid)
    label_responses(ax, model)
    legend_above(ax)
    return ax


def plot_surface(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] = (0, 1),
    at: Any = None,
    resolution: int = 200,
    regions: bool = False,
) -> Axes:
    """The median over two inputs, with the estimated boundaries in red.

    Args:
        model: A fitted model of one outcome.
        ax: The axes to draw on; new ones by default.
        dims: The inputs to show, by position or by name.
        at: A whole point that holds the other inputs; their medians by default.
        resolution: The number of points along each input.
        regions: Whether the colours show `JumpGP.regions` instead of the median.

    Returns:
        The axes.
    """
    grid = Slice(model, checked_pair(dims), at, resolution)
    prediction = grid.predict()
    if regions:
        ax = show_regions(ax, grid)
    else:
        ax = grid.image(ax, prediction.median, "median", cmap="viridis", norm=response_scale(model))
    mark_boundaries(ax, grid, prediction)
    if (fails := to_numpy(prediction.failure_probability) > 0.5).any():
        veil = np.ma.masked_array(np.full(fails.shape, 0.85), ~fails)
        grid.clip(ax, [ax.pcolormesh(*grid.mesh, veil, cmap="gray", vmin=0, vmax=1, **_VEIL)])
    return ax


def plot_failure_probability(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    at: Any = None,
    resolution: int = 120,
) -> Axes:
    """The probability that a run fails, along one input or over two; by default, the first two.

    Args:
        model: A fitted model of one outcome.
        ax: The axes to draw on; new ones by default.
        dims: The inputs to show, by position or by name.
        at: A whole point that holds the other inputs; their medians by default.
        resolution: The number of points along each input.

    Returns:
        The axes.
    """
    dims = range(min(model.train_inputs[0].shape[1], 2)) if dims is None else dims
    if isinstance(dims, str) or not isinstance(dims, Sized) or len(dims) not in (1, 2):
        raise ValueError(f"dims must list one or two inputs, got {dims!r}.")
    grid = Slice(model, dims, at, resolution)
    chance, label = grid.predict().failure_probability, "chance of failure"
    if len(dims) == 2:
        return grid.image(ax, chance, label, cmap="Reds", vmin=0, vmax=1)
    ax = grid.labelled(ax)
    ax.plot(*grid.axes, to_numpy(chance), color="C3", label=label)
    if grid.is_whole:
        (x,) = grid.coordinates(model.train_inputs[0])
        failed = to_numpy(model.train_targets.isnan())
        ax.plot(x[~failed], np.zeros_like(x[~failed]), "k.", ms=4, label="succeeded")
        ax.scatter(x[failed], np.ones_like(x[failed]), **CROSS)
    ax.set(ylabel=label, ylim=(-0.05, 1.05))
    legend_above(ax)
    return ax


def plot_side_uncertainty(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] = (0, 1),
    at: Any = None,
    resolution: int = 120,
) -> Axes:
    """The probability, over two inputs, that a point is not on its likeliest side.

    Args:
        model: A fitted model of one outcome.
        ax: The axes to draw on; new ones by default.
        dims: The inputs to show, by position or by name.
        at: A whole point that holds the other inputs; their medians by default.
        resolution: The number of points along each input.

    Returns:
        The axes.
    """
    grid = Slice(model, checked_pair(dims), at, resolution)
    other_side = 1 - grid.predict().side_probability
    return grid.image(ax, other_side, "chance of another side", cmap="Oranges", vmin=0, vmax=0.5)


def plot_neighborhood(
    model: Model, x: Any, ax: Axes | None = None, *, dims: Sequence[Hashable] | None = None
) -> Axes:
    """The likeliest local model at x: its points, which are on x's side, and its boundary.

    With one input, the responses take the second axis.

    Args:
        model: A fitted model of one outcome.
        x: A single point.
        ax: The axes to draw on; new ones by default.
        dims: The inputs to show, by position or by name.

    Returns:
        The axes.
    """
    gp, point = model.local_model(x), single_point(model, x, "x").view(1, -1)
    (neighbors,), everyone = gp.train_inputs, model._first.X
    if hasattr(model, "input_transform"):
        point = model.input_transform(point)
        everyone = model.input_transform.preprocess_transform(everyone)
    point = point.double()
    one_input = neighbors.shape[-1] == 1
    dims = ([0] if one_input else [0, 1]) if dims is None else dims
    grid = Slice(model, dims if one_input else checked_pair(dims), x, 2)
    if grid.corners:
        raise ValueError(f"dims must name two inputs, got {dims!r}.")
    if hasattr(model, "input_transform"):
        grid.times, grid.scales = [None] * len(grid.columns), ["linear"] * len(grid.columns)
    ax, columns = grid.labelled(ax), grid.columns

    def dots(X: Tensor, y: Tensor, **style: Any) -> None:
        first, *second = grid.coordinates(X)
        ax.scatter(first, to_numpy(y) if one_input else second[0], linewidths=0, **style)

    if len(everyone) <= MAX_DOTS:
        works = ~model.train_targets.isnan()
        dots(everyone[works], model.train_targets[works], s=8, c="lightgray")
        mark_failures(ax, model, grid.coordinates(everyone))
    same = _shares_side(gp, point, neighbors)
    for members, color, label in ((same, "C0", "its side"), (~same, "C1", "other side")):
        if members.any():
            dots(neighbors[members], gp.train_targets[members], s=22, c=color, label=label)
    if one_input:
        ax.axvline(grid.coordinates(point).item(), color="k", ls=":", label="test point")
        label_responses(ax, model)
    else:
        ax.plot(*grid.coordinates(point), "k*", ms=13, label="test point")
        spans = torch.cat([neighbors, point])[:, columns].aminmax(dim=0)
        ticks = [np.linspace(low, high, 120) for low, high in to_numpy(torch.stack(spans, -1))]
        inside = _shares_side(gp, point, points_on(point[0], columns, ticks).flatten(0, 1))
        if inside.any() and not inside.all():
            axes = map(grid.shown, ticks, (0, 1))
            ax.contour(*axes, to_numpy(inside.view(120, 120)), [0.5], colors="red", linewidths=1.2)
    legend_above(ax)
    return ax


def _shares_side(gp: Any, point: Tensor, X: Tensor) -> Tensor:
    kernel, point, X = gp.covar_module, gp.encoded(point), gp.encoded(X)
    same = torch.ones_like(X[:, 0], dtype=torch.bool)
    while isinstance(kernel, JumpKernel):
        on_base = kernel.boundary(point) > 0
        same &= torch.cat([kernel.boundary(part) > 0 for part in X.split(1024)]) == on_base
        kernel = kernel.base_kernel if on_base else kernel.other_kernel
    return same


def plot_calibration(model: Model, ax: Axes | None = None) -> Axes:
    """How often each left-out response falls in its central interval; ideally, the diagonal.

    If runs have failed, dots show how often they did against their left-out chance of it.

    Args:
        model: A fitted model of one outcome.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    check_single(model)
    levels = np.linspace(0, 1, 101)
    left_out, failed = model.leave_one_out(), to_numpy(model.train_targets.isnan())
    needed = np.abs(2 * ranks_of_responses(left_out, model._first)[~failed] - 1)
    ax = ax or plt.subplots()[1]
    error = 2 * np.sqrt(levels * (1 - levels) / len(needed))
    ax.fill_between(levels, levels - error, levels + error, color="0.88", label="chance variation")
    ax.plot([0, 1], [0, 1], color="0.5", lw=1)
    ax.plot(levels, np.searchsorted(np.sort(needed), levels, "right") / len(needed), label="model")
    ax.set(xlabel="stated probability", ylabel="share of left-out responses covered")
    if failed.any():
        chance = to_numpy(left_out.failure_probability)
        fifths = np.minimum(5 * chance, 4).astype(int)
        groups = [fifths == each for each in np.unique(fifths)]
        stated, seen = ([part[group].mean() for group in groups] for part in (chance, failed))
        sizes = [10 + 150 * group.mean() for group in groups]
        ax.scatter(stated, seen, sizes, "C3", clip_on=False, zorder=3, label="runs that failed")
        ax.set_ylabel("share of responses covered, or of runs failed")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    legend_above(ax)
    return ax
