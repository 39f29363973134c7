"""The picture of one point's local model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from .. import JumpKernel
from .slices import Slice, checked_pair, points_on, single_point
from .training import MAX_DOTS, Model, mark_failures, to_array


def plot_neighborhood(
    model: Model, x: Any, ax: Axes | None = None, *, dims: Sequence[Hashable] | None = None
) -> Axes:
    """The likeliest local model at x: its points, which are on x's side, and its boundary.

    With one input, the responses take the second axis.
    """
    gp, point = model.local_model(x), single_point(model, x, "x").view(1, -1)
    (neighbors,), (everyone,) = gp.train_inputs, model.train_inputs
    if hasattr(model, "input_transform"):
        point = model.input_transform(point)
        everyone = model.input_transform.preprocess_transform(everyone)
    point = point.double()
    one_input = neighbors.shape[-1] == 1
    dims = ([0] if one_input else [0, 1]) if dims is None else dims
    grid = Slice(model, dims if one_input else checked_pair(dims), None, 2)
    ax, columns = grid.labelled(ax), grid.columns

    def dots(X: Tensor, y: Tensor, **style: Any) -> None:
        second = y if one_input else X[:, columns[1]]
        ax.scatter(to_array(X[:, columns[0]]), to_array(second), linewidths=0, **style)

    if len(everyone) <= MAX_DOTS:
        works = ~model.train_targets.isnan()
        dots(everyone[works], model.train_targets[works], s=8, c="lightgray")
        mark_failures(ax, model, everyone[:, columns])
    same = _shares_side(gp, point, neighbors)
    for members, color, label in ((same, "C0", "its side"), (~same, "C1", "other side")):
        if members.any():
            dots(neighbors[members], gp.train_targets[members], s=22, c=color, label=label)
    if one_input:
        ax.axvline(point.item(), color="k", ls=":", label="test point")
        ax.set_ylabel("response")
    else:
        ax.plot(*to_array(point[0, columns]), "k*", ms=13, label="test point")
        spans = torch.cat([neighbors, point])[:, columns].aminmax(dim=0)
        ticks = [np.linspace(low, high, 120) for low, high in to_array(torch.stack(spans, -1))]
        inside = _shares_side(gp, point, points_on(point[0], columns, ticks).flatten(0, 1))
        if inside.any() and not inside.all():
            ax.contour(*ticks, to_array(inside.view(120, 120)), [0.5], colors="red", linewidths=1.2)
    ax.legend()
    return ax


def _shares_side(gp: Any, point: Tensor, X: Tensor) -> Tensor:
    kernel, point, X = gp.covar_module, gp.encoded(point), gp.encoded(X)
    same = torch.ones_like(X[:, 0], dtype=torch.bool)
    while isinstance(kernel, JumpKernel):
        on_base = kernel.boundary(point) > 0
        same &= torch.cat([kernel.boundary(part) > 0 for part in X.split(1024)]) == on_base
        kernel = kernel.base_kernel if on_base else kernel.other_kernel
    return same
