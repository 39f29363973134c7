"""The marks of a regression-discontinuity plot."""

import numpy as np
from matplotlib.axes import Axes

from .. import JumpGP, Threshold
from .slices import Slice
from .training import Array, Model, to_array, user_responses

_MOST_BINS = 20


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
    ax.axvline(cutoff, color="C3", lw=1, label=label)


def bin_means(model: Model, cutoff: float) -> tuple[Array, Array]:
    """The mean input and response in bins of equal width, none of which spans the cutoff."""
    x, y = to_array(model.train_inputs[0][:, 0]), to_array(user_responses(model)[:, 0])
    means = []
    for side in (x < x.dtype.type(cutoff), x >= x.dtype.type(cutoff)):
        if not (rows := side & ~np.isnan(y)).any():
            continue
        edges = np.histogram_bin_edges(x[rows], min(int(rows.sum() ** 0.5), _MOST_BINS))
        bins = np.unique(np.digitize(x[rows], edges[1:-1]), return_inverse=True)[1]
        means.append([np.bincount(bins, each[rows]) / np.bincount(bins) for each in (x, y)])
    return tuple(np.concatenate(means, 1))
