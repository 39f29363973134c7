"""Pictures of a fitted model. Needs the ``plot`` extra.

Each function draws on the axes given, or on new ones, and returns them. ``dims`` chooses the inputs
to show, by position or by column name. The others are held at ``at``, a whole point, which is the
training inputs' median by default. Failed runs are crosses, and a response is veiled where a run
is likelier to fail than not.

Example:
    >>> from gpytorch_jump import JumpGP
    >>> x = torch.linspace(0, 1, 30)
    >>> plot_fit(JumpGP(x, x + 3 * (x > 0.5)).fit()).get_xlabel()
    'input 0'
"""

from collections.abc import Hashable, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
except ImportError as error:
    raise ImportError("Plotting needs matplotlib: install gpytorch-jump[plot].") from error

from . import JumpGP, JumpKernel, LocalGP, Prediction

__all__ = [
    "plot_calibration",
    "plot_failure_probability",
    "plot_fit",
    "plot_neighborhood",
    "plot_side_uncertainty",
    "plot_surface",
]

# More training points than this would hide the picture.
_MAX_DOTS = 2000
_CROSS: dict[str, Any] = {"marker": "x", "s": 22, "c": "k", "linewidths": 1, "label": "failed"}
_VEIL: dict[str, Any] = {"alpha": 0.75, "label": "likely to fail"}

Model = JumpGP | LocalGP
Array = np.ndarray


def plot_fit(
    model: Model,
    ax: Axes | None = None,
    *,
    dim: Hashable = 0,
    at: Any = None,
    resolution: int = 500,
) -> Axes:
    """The median along one input, with its 50% and 95% intervals."""
    grid = _Slice(model, [dim], at, resolution)
    prediction = grid.predict()
    low, lower, median, upper, high = _numpy(prediction.quantile([0.025, 0.25, 0.5, 0.75, 0.975]))
    ax, (x,) = grid.labelled(ax), grid.ticks
    ax.fill_between(x, low, high, color="C0", alpha=0.2, lw=0, label="95% interval")
    ax.fill_between(x, lower, upper, color="C0", alpha=0.35, lw=0, label="50% interval")
    ax.plot(x, median, color="C0", label="median")
    if (fails := _numpy(prediction.failure_probability) > 0.5).any():
        across = ax.get_xaxis_transform()
        ax.fill_between(x, 0, 1, where=fails, transform=across, color="0.85", zorder=2.1, **_VEIL)
    if grid.is_whole:
        ax.plot(_numpy(model.train_inputs[0]), _numpy(_responses(model)), "k.", ms=4, label="data")
        _mark_failures(ax, model, model.train_inputs[0])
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
) -> Axes:
    """The median over two inputs, with the estimated boundaries in red."""
    grid = _Slice(model, _pair(dims), at, resolution)
    prediction = grid.predict()
    ax = grid.image(ax, prediction.median, "median", cmap="viridis")
    segments = _boundary_segments(prediction, *grid.ticks)
    ax.add_collection(LineCollection(segments, colors="red", linewidths=1.2, label="boundary"))
    if (fails := _numpy(prediction.failure_probability) > 0.5).any():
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
    grid = _Slice(model, dims, at, resolution)
    chance, label = grid.predict().failure_probability, "chance of failure"
    if len(dims) == 2:
        return grid.image(ax, chance, label, cmap="Reds", vmin=0, vmax=1)
    ax = grid.labelled(ax)
    ax.plot(*grid.ticks, _numpy(chance), color="C3", label=label)
    if grid.is_whole:
        x, failed = _numpy(model.train_inputs[0][:, 0]), _numpy(model.train_targets.isnan())
        ax.plot(x[~failed], np.zeros_like(x[~failed]), "k.", ms=4, label="succeeded")
        ax.scatter(x[failed], np.ones_like(x[failed]), **_CROSS)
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
    grid = _Slice(model, _pair(dims), at, resolution)
    doubt = 1 - grid.predict().side_probability
    return grid.image(ax, doubt, "chance of another side", cmap="Oranges", vmin=0, vmax=0.5)


def plot_neighborhood(
    model: Model, x: Any, ax: Axes | None = None, *, dims: Sequence[Hashable] | None = None
) -> Axes:
    """The likeliest local model at x: its points, which are on x's side, and its boundary.

    With one input, the responses take the second axis.
    """
    gp, point = model.local_model(x), _point(model, x, "x").view(1, -1)
    (neighbors,), (everyone,) = gp.train_inputs, model.train_inputs
    if hasattr(model, "input_transform"):
        point = model.input_transform(point)
        everyone = model.input_transform.preprocess_transform(everyone)
    point = point.double()
    one_input = neighbors.shape[-1] == 1
    dims = ([0] if one_input else [0, 1]) if dims is None else dims
    grid = _Slice(model, dims if one_input else _pair(dims), None, 2)
    ax, columns = grid.labelled(ax), grid.columns

    def dots(X: Tensor, y: Tensor, **style: Any) -> None:
        second = y if one_input else X[:, columns[1]]
        ax.scatter(_numpy(X[:, columns[0]]), _numpy(second), linewidths=0, **style)

    if len(everyone) <= _MAX_DOTS:
        works = ~model.train_targets.isnan()
        dots(everyone[works], model.train_targets[works], s=8, c="lightgray")
        _mark_failures(ax, model, everyone[:, columns])
    same = _shares_side(gp.covar_module, point, neighbors)
    for members, color, label in ((same, "C0", "its side"), (~same, "C1", "other side")):
        if members.any():
            dots(neighbors[members], gp.train_targets[members], s=22, c=color, label=label)
    if one_input:
        ax.axvline(point.item(), color="k", ls=":", label="test point")
        ax.set_ylabel("response")
    else:
        ax.plot(*_numpy(point[0, columns]), "k*", ms=13, label="test point")
        spans = torch.cat([neighbors, point])[:, columns].aminmax(dim=0)
        ticks = [np.linspace(low, high, 120) for low, high in _numpy(torch.stack(spans, -1))]
        inside = _shares_side(gp.covar_module, point, _grid(point[0], columns, ticks).flatten(0, 1))
        if inside.any() and not inside.all():
            ax.contour(*ticks, _numpy(inside.view(120, 120)), [0.5], colors="red", linewidths=1.2)
    ax.legend()
    return ax


def plot_calibration(model: Model, ax: Axes | None = None) -> Axes:
    """How often each left-out response falls in its central interval; ideally, the diagonal.

    If runs have failed, dots show how often they did against their left-out chance of it.
    """
    levels = np.linspace(0, 1, 101)
    left_out, responses = model.leave_one_out(), _responses(model)
    failed = _numpy(model.train_targets.isnan())
    filled = responses.nan_to_num(responses.nanmedian().item())
    needed = np.abs(2 * _numpy(left_out.cdf(filled))[~failed] - 1)
    ax = ax or plt.subplots()[1]
    error = 2 * np.sqrt(levels * (1 - levels) / len(needed))
    ax.fill_between(levels, levels - error, levels + error, color="0.88", label="chance variation")
    ax.plot([0, 1], [0, 1], color="0.5", lw=1)
    ax.plot(levels, np.searchsorted(np.sort(needed), levels, "right") / len(needed), label="model")
    ax.set(xlabel="stated probability", ylabel="share of left-out responses covered")
    if failed.any():
        chance = _numpy(left_out.failure_probability)
        fifths = np.minimum(5 * chance, 4).astype(int)
        groups = [fifths == each for each in np.unique(fifths)]
        stated, seen = ([part[group].mean() for group in groups] for part in (chance, failed))
        sizes = [10 + 150 * group.mean() for group in groups]
        ax.scatter(stated, seen, sizes, "C3", clip_on=False, zorder=3, label="runs that failed")
        ax.set_ylabel("share of responses covered, or of runs failed")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.legend()
    return ax


class _Slice:
    """A grid over some of the inputs, across the training data's range."""

    def __init__(self, model: Model, dims: Sequence[Hashable], at: Any, resolution: int) -> None:
        if not isinstance(resolution, int | np.integer):
            raise TypeError(f"resolution must be an integer, got {resolution!r}.")
        if not 2 <= resolution <= 10**5:
            raise ValueError(f"resolution must be from 2 to 100000, got {resolution}.")
        self.model, X = model, model.train_inputs[0]
        names = list(model.input_names or ())
        self.columns = [_position(dim, names, X.shape[1]) for dim in dims]
        if len(set(self.columns)) < len(dims):
            raise ValueError(f"dims must name different inputs, got {list(dims)}.")
        self.labels = [str(names[i]) if names else f"input {i}" for i in self.columns]
        self.is_whole = len(dims) == X.shape[1] and len(X) <= _MAX_DOTS
        self.at = X.median(0).values if at is None else _point(model, at, "at")
        spans = [(X[:, i].min().item(), X[:, i].max().item()) for i in self.columns]
        self.ticks = [np.linspace(*span, resolution) for span in spans]

    def predict(self) -> Prediction:
        return self.model.predict(_grid(self.at.detach(), self.columns, self.ticks))

    def labelled(self, ax: Axes | None) -> Axes:
        ax = ax or plt.subplots()[1]
        ax.set(**dict(zip(("xlabel", "ylabel"), self.labels, strict=False)))
        return ax

    def image(self, ax: Axes | None, values: Tensor, label: str, **style: Any) -> Axes:
        ax = self.labelled(ax)
        ax.figure.colorbar(ax.pcolormesh(*self.ticks, _numpy(values), **style), ax=ax, label=label)
        if self.is_whole:
            X = self.model.train_inputs[0][:, self.columns]
            x, y = _numpy(X[~self.model.train_targets.isnan()]).T
            ax.scatter(x, y, s=9, c="k", edgecolors="w", linewidths=0.4, zorder=2.5)
            _mark_failures(ax, self.model, X)
        return ax


def _mark_failures(ax: Axes, model: Model, X: Tensor) -> None:
    """Cross the failed rows of X. They have no response, so one column goes along the bottom."""
    if not len(failed := _numpy(X[model.train_targets.isnan()])):
        return
    if X.shape[1] == 1:
        ax.update_datalim(np.c_[failed, failed], updatey=False)
        bottom = np.full(len(failed), 0.03)
        ax.scatter(failed[:, 0], bottom, transform=ax.get_xaxis_transform(), zorder=3, **_CROSS)
    else:
        ax.scatter(*failed.T, zorder=3, **_CROSS)


def _numpy(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def _responses(model: Model) -> Tensor:
    Y = model.train_targets.unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        return model.outcome_transform.untransform(Y, X=model.train_inputs[0])[0]
    return Y


def _point(model: Model, x: Any, name: str) -> Tensor:
    (X,), names = model.train_inputs, model.input_names
    if names is not None and hasattr(x, "iloc") and (x.ndim == 2 or len(names) > 1):
        x = x[list(names)]
    point = (x.detach() if isinstance(x, Tensor) else torch.tensor(np.array(x, float))).flatten()
    if len(point) != X.shape[1]:
        raise ValueError(f"{name} must be a single point with {X.shape[1]} values, got {x}.")
    return point.to(X)


def _pair(dims: Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(dims, str) or len(dims) != 2:
        raise ValueError(f"dims must name two inputs, got {dims!r}. For one, use plot_fit.")
    return dims


def _position(dim: Hashable, names: list[Hashable], count: int) -> int:
    if dim in names:
        return names.index(dim)
    if isinstance(dim, int) and 0 <= dim < count:
        return dim
    raise ValueError(
        f"The model has no input {dim!r}. Choose from {names or list(range(count))}; for a model "
        "with one input, use plot_fit."
    )


def _grid(at: Tensor, columns: list[int], ticks: list[Array]) -> Tensor:
    mesh = at.new_tensor(np.stack(np.meshgrid(*ticks), -1))
    grid = at.repeat(*mesh.shape[:-1], 1)
    grid[..., columns] = mesh
    return grid


def _shares_side(kernel: Any, point: Tensor, X: Tensor) -> Tensor:
    same = torch.ones_like(X[:, 0], dtype=torch.bool)
    while isinstance(kernel, JumpKernel):
        on_base = kernel.boundary(point) > 0
        same &= torch.cat([kernel.boundary(part) > 0 for part in X.split(1024)]) == on_base
        kernel = kernel.base_kernel if on_base else kernel.other_kernel
    return same


def _boundary_segments(prediction: Prediction, x: Array, y: Array) -> list[Array]:
    """The edges between grid cells across which the median jumps.

    A jump is a step larger than the sides' own uncertainty, and than the steps on either hand.
    """
    median, split = _numpy(prediction.median), _numpy(prediction.split_probability) > 0.5
    stddev = _numpy(prediction.component_variances[..., 0].sqrt())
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
