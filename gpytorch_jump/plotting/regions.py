"""The picture of a model's regions."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from ..data.points import Array, to_numpy
from ..model import JumpGP
from .labels import as_text, legend_above
from .slices import CROSS, MAX_DOTS, Slice, checked_pair, shares_of


def plot_regions(
    model: JumpGP,
    ax: Axes | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    at: Any = None,
    resolution: int = 160,
) -> Axes:
    """The named regions over two inputs, or over three shares of a whole, with the samples.

    A colour fades to white where the region is in doubt, and dotted lines enclose the band in which
    none has a probability of 90%. A labelled sample has its label's colour.

    Args:
        model: A fitted model, of any number of outcomes.
        ax: The axes to draw on; new ones by default.
        dims: The inputs to show, by position or by name. Three shares give a triangle, and are the
            default if the model has them; else the first two inputs are.
        at: A whole point that holds the other inputs; their medians by default.
        resolution: The number of points along each input.

    Returns:
        The axes.
    """
    if not isinstance(model, JumpGP):
        raise TypeError(f"plot_regions needs a JumpGP, got a {type(model).__name__}.")
    names = model.region_names
    if dims is None:
        shares = shares_of(model._first.X)
        dims = shares if len(shares) == 3 else [0, 1]
    plane = Slice(model, checked_pair(dims), at, resolution, takes_outcomes=True)
    with torch.no_grad():
        chances = to_numpy(model.region_probabilities(plane.numeric_points()).double())
        fails = to_numpy(model.regions(plane.points()) < 0)
    best, sure, colors = chances.argmax(-1), chances.max(-1), region_colors(len(names))
    strength = 0.55 * (2 * sure - 1).clip(0)[..., None]
    ax = plane.labelled(ax)
    fill = np.where(fails[..., None], 0.85, 1 - strength * (1 - colors[best]))
    drawn: list[Any] = [ax.pcolormesh(*plane.mesh, fill, shading="gouraud", rasterized=True)]
    # Log probabilities are near linear across a border, so their contours have no steps.
    logs = gaussian_filter(np.log(chances + 1e-300).clip(-12), (0.8, 0.8, 0), mode="nearest")
    for region in np.unique(best) if np.ptp(best) else ():
        lead = logs[..., region] - np.logaddexp.reduce(np.delete(logs, region, -1), -1)
        margin = logs[..., region] - np.delete(logs, region, -1).max(-1)
        style: dict[str, Any] = {"colors": "0.15", "linewidths": 1.2}
        drawn.append(ax.contour(*plane.mesh, margin, [0], **style))
        if lead.max() > np.log(9):
            style = {"colors": "0.35", "linewidths": 0.6, "linestyles": ":"}
            drawn.append(ax.contour(*plane.mesh, lead, [np.log(9)], **style))
    plane.clip(ax, drawn)
    handles: list[Any] = [
        Patch(color=1 - 0.55 * (1 - colors[region]), label=as_text(names[region]))
        for region in np.unique(best[plane.is_possible & ~fails])
    ]
    handles += [Patch(color="0.85", label="likely to fail")] * bool(fails.any())
    handles += _mark_samples(ax, plane, model, colors)
    legend_above(ax, handles)
    return ax


def region_colors(count: int) -> Array:
    """``count x 3``, alike in every picture. Red is left for boundaries, grey for failures."""
    palette = [2 * hue + shade for shade in (0, 1) for hue in (0, 1, 2, 4, 5, 6, 8, 9)]
    return colormaps["tab20"](np.resize(palette, count))[:, :3]


def _mark_samples(ax: Axes, plane: Slice, model: JumpGP, colors: Array) -> list[Any]:
    """Those that lie near the slice. Gives their entries in the legend."""
    first, labels, handles = model._first, model._joint.labels, []
    near = "" if plane.shows_every_input else " near the slice"
    is_near, failed = plane.is_near(first.X), first.Y[:, 0].isnan()
    failed &= model._config.policy.name == "failure"
    if 0 < is_near.sum() <= MAX_DOTS:
        x, y = plane.coordinates(first.X[is_near & ~failed])
        handles.append(ax.scatter(x, y, s=6, c="0.25", lw=0, label=f"samples{near}", zorder=3))
        if (is_near & failed).any():
            places = plane.coordinates(first.X[is_near & failed])
            handles.append(ax.scatter(*places, zorder=3, **CROSS))
    if labels is not None and 0 < (is_near := plane.is_near(labels.X)).sum() <= MAX_DOTS:
        style: dict[str, Any] = {"s": 30, "edgecolors": "k", "linewidths": 0.6, "zorder": 4}
        own = colors[labels.codes[to_numpy(is_near)]]
        x, y = plane.coordinates(labels.X[is_near])
        ax.scatter(x, y, c=own, **style)
        handles.append(ax.scatter([], [], c="w", label=f"labelled{near}", **style))
    return handles
