"""Pictures of what a model predicts, along one input or over two."""

from collections.abc import Hashable, Sequence, Sized
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .cutoff import bin_means, cutoff_along, mark_cutoff
from .jumps import mark_boundaries, mark_jumps, show_regions
from .slices import Slice, checked_pair
from .training import CROSS, Model, mark_failures, to_array, user_responses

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
    interval, and binned means in place of the rows.

    Args:
        jumps: Whether to mark those that `JumpGP.jumps_between` finds from end to end.
    """
    grid = Slice(model, [dim], at, resolution)
    (x,), cutoff = grid.ticks, cutoff_along(grid)
    if cutoff is not None:
        ends = [cutoff - 1e-5 * np.ptp(x), cutoff]
        grid.ticks = [x := np.sort(np.r_[x[x != cutoff], ends])]
    prediction, ax = grid.predict(), grid.labelled(ax)
    quantiles = to_array(prediction.quantile([0.025, 0.25, 0.5, 0.75, 0.975]))
    for i, side in enumerate([np.isfinite(x)] if cutoff is None else [x < cutoff, x >= cutoff]):
        # Matplotlib keeps labels that start with an underscore out of the legend.
        (low, lower, median, upper, high), hidden = quantiles[:, side], "_" * i
        band: dict[str, Any] = {"color": "C0", "lw": 0}
        ax.fill_between(x[side], low, high, alpha=0.2, label=f"{hidden}95% interval", **band)
        ax.fill_between(x[side], lower, upper, alpha=0.35, label=f"{hidden}50% interval", **band)
        ax.plot(x[side], median, color="C0", label=f"{hidden}median")
    if (fails := to_array(prediction.failure_probability) > 0.5).any():
        across = ax.get_xaxis_transform()
        ax.fill_between(x, 0, 1, where=fails, transform=across, color="0.85", zorder=2.1, **_VEIL)
    if cutoff is not None:
        mark_cutoff(ax, grid, cutoff)
    if cutoff is not None and len(grid.at) == 1:
        ax.plot(*bin_means(model, cutoff), "k.", ms=6, label="binned means")
    elif grid.is_whole:
        ax.plot(
            to_array(model.train_inputs[0]),
            to_array(user_responses(model)),
            "k.",
            ms=4,
            label="data",
        )
        mark_failures(ax, model, model.train_inputs[0])
    if jumps and cutoff is None:
        mark_jumps(ax, grid)
    ax.set_ylabel("response")
    ax.legend()
    return ax


def plot_surface(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] = (0, 1),
    at: Any = None,
    resolution: int = 120,
    regions: bool = False,
) -> Axes:
    """The median over two inputs, with the estimated boundaries in red.

    Args:
        regions: Whether the colours show `JumpGP.regions` instead of the median.
    """
    grid = Slice(model, checked_pair(dims), at, resolution)
    prediction = grid.predict()
    if regions:
        ax = show_regions(ax, grid)
    else:
        ax = grid.image(ax, prediction.median, "median", cmap="viridis")
    mark_boundaries(ax, grid, prediction)
    if (fails := to_array(prediction.failure_probability) > 0.5).any():
        veil = np.ma.masked_array(np.full(fails.shape, 0.85), ~fails)
        ax.pcolormesh(*grid.ticks, veil, cmap="gray", vmin=0, vmax=1, **_VEIL)
    return ax


def plot_failure_probability(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    at: Any = None,
    resolution: int = 120,
) -> Axes:
    """The probability that a run fails, along one input or over two; by default, the first two."""
    dims = range(min(model.train_inputs[0].shape[1], 2)) if dims is None else dims
    if isinstance(dims, str) or not isinstance(dims, Sized) or len(dims) not in (1, 2):
        raise ValueError(f"dims must list one or two inputs, got {dims!r}.")
    grid = Slice(model, dims, at, resolution)
    chance, label = grid.predict().failure_probability, "chance of failure"
    if len(dims) == 2:
        return grid.image(ax, chance, label, cmap="Reds", vmin=0, vmax=1)
    ax = grid.labelled(ax)
    ax.plot(*grid.ticks, to_array(chance), color="C3", label=label)
    if grid.is_whole:
        x, failed = to_array(model.train_inputs[0][:, 0]), to_array(model.train_targets.isnan())
        ax.plot(x[~failed], np.zeros_like(x[~failed]), "k.", ms=4, label="succeeded")
        ax.scatter(x[failed], np.ones_like(x[failed]), **CROSS)
    ax.set(ylabel=label, ylim=(-0.05, 1.05))
    ax.legend()
    return ax


def plot_side_uncertainty(
    model: Model,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] = (0, 1),
    at: Any = None,
    resolution: int = 120,
) -> Axes:
    """The probability, over two inputs, that a point is not on its likeliest side."""
    grid = Slice(model, checked_pair(dims), at, resolution)
    doubt = 1 - grid.predict().side_probability
    return grid.image(ax, doubt, "chance of another side", cmap="Oranges", vmin=0, vmax=0.5)
