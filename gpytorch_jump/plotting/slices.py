"""The line or the plane through a model's inputs that a picture shows, and the data on it."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter, date2num
from torch import Tensor

from ..data.points import Array, to_numpy
from ..model import JumpGP, LocalGP
from ..posteriors.prediction import Prediction

# More training points than this would hide the picture.
MAX_DOTS = 2000
CROSS: dict[str, Any] = {"marker": "x", "s": 22, "c": "k", "linewidths": 1, "label": "failed"}

Model = JumpGP | LocalGP


def check_single(model: Model) -> None:
    if model.num_outputs > 1 or model.batch_shape:
        raise ValueError(
            f"A picture shows one outcome of one data set, and the model has {model.num_outputs} "
            f"outcomes and batch shape {tuple(model.batch_shape)}. Pick an outcome with "
            "subset_output([j]), or build a model on that data set."
        )


def user_responses(model: Model) -> Tensor:
    Y = model.train_targets.unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        return model.outcome_transform.untransform(Y, X=model.train_inputs[0])[0]
    return Y


def mark_failures(ax: Axes, model: Model, coordinates: Array) -> None:
    """Cross the failed runs. They have no response, so with one axis they go along the bottom."""
    if not len(failed := coordinates.T[to_numpy(model.train_targets.isnan())]):
        return
    if len(coordinates) == 1:
        ax.update_datalim(np.c_[failed, failed], updatey=False)
        bottom = np.full(len(failed), 0.03)
        ax.scatter(failed[:, 0], bottom, transform=ax.get_xaxis_transform(), zorder=3, **CROSS)
    else:
        ax.scatter(*failed.T, zorder=3, **CROSS)


class Slice:
    """A grid over some of the inputs, across the training data's range."""

    def __init__(self, model: Model, dims: Sequence[Hashable], at: Any, resolution: int) -> None:
        if not isinstance(resolution, int | np.integer):
            raise TypeError(f"resolution must be an integer, got {resolution!r}.")
        if not 2 <= resolution <= 10**5:
            raise ValueError(f"resolution must be from 2 to 100000, got {resolution}.")
        check_single(model)
        self.model, X = model, model.train_inputs[0]
        names = list(model.input_names or ())
        self.columns = [_position(dim, names, X.shape[1]) for dim in dims]
        if len(set(self.columns)) < len(dims):
            raise ValueError(f"dims must name different inputs, got {list(dims)}.")
        self.labels = [str(names[i]) if names else f"input {i}" for i in self.columns]
        self.times = [model.input_times.get(i) for i in self.columns]
        self.is_whole = len(dims) == X.shape[1] and len(X) <= MAX_DOTS
        self.at = X.median(0).values if at is None else single_point(model, at, "at")
        spans = [(X[:, i].min().item(), X[:, i].max().item()) for i in self.columns]
        self.ticks = [np.linspace(*span, resolution) for span in spans]

    @property
    def axes(self) -> list[Array]:
        """`ticks`, in the axes' units."""
        return [self.shown(ticks, axis) for axis, ticks in enumerate(self.ticks)]

    def shown(self, values: Any, axis: int = 0) -> Array:
        """An input's values in its axis's units, which for dates are Matplotlib's days."""
        values, time = (
            np.asarray(to_numpy(values) if isinstance(values, Tensor) else values),
            self.times[axis],
        )
        if time is None or time.is_duration:
            return values
        return values / 86400 + date2num(np.datetime64(0, "s"))

    def coordinates(self, X: Tensor) -> Array:
        """Those of ``n x d`` points on the axes, a row for each axis."""
        return np.array([self.shown(X[:, column], i) for i, column in enumerate(self.columns)])

    def points(self) -> Tensor:
        return points_on(self.at.detach(), self.columns, self.ticks)

    def predict(self) -> Prediction:
        for column, label in zip(self.columns, self.labels, strict=True):
            if column in self.model.input_levels:
                raise ValueError(
                    f"{label} is categorical, so it cannot be an axis. Show other inputs, and "
                    "choose its level with at."
                )
        return self.model.predict(self.points())

    def labelled(self, ax: Axes | None) -> Axes:
        ax = ax or plt.subplots()[1]
        ax.set(**dict(zip(("xlabel", "ylabel"), self.labels, strict=False)))
        for axis, time in zip((ax.xaxis, ax.yaxis), self.times, strict=False):
            if time is not None and time.is_duration:
                axis.set_label_text(f"{axis.get_label_text()} (s)")
            elif time is not None:
                axis.axis_date(time.zone)
                axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator(), time.zone))
        return ax

    def image(
        self, ax: Axes | None, values: Tensor, label: str, ticks: Any = None, **style: Any
    ) -> Axes:
        ax = self.labelled(ax)
        mesh = ax.pcolormesh(*self.axes, to_numpy(values), **style)
        ax.figure.colorbar(mesh, ax=ax, label=label, ticks=ticks)
        if self.is_whole:
            X = self.coordinates(self.model.train_inputs[0])
            x, y = X[:, to_numpy(~self.model.train_targets.isnan())]
            ax.scatter(x, y, s=9, c="k", edgecolors="w", linewidths=0.4, zorder=2.5)
            mark_failures(ax, self.model, X)
        return ax


def single_point(model: Model, x: Any, name: str) -> Tensor:
    point, (X,) = model._points(x, name, is_training=True).detach(), model.train_inputs
    if point.numel() != X.shape[1]:
        raise ValueError(f"{name} must be a single point with {X.shape[1]} values, got {x}.")
    return point.flatten().to(X)


def checked_pair(dims: Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(dims, str) or len(dims) != 2:
        raise ValueError(f"dims must name two inputs, got {dims!r}. For one, use plot_fit.")
    return dims


def points_on(at: Tensor, columns: list[int], ticks: list[Array]) -> Tensor:
    mesh = at.new_tensor(np.stack(np.meshgrid(*ticks), -1))
    grid = at.repeat(*mesh.shape[:-1], 1)
    grid[..., columns] = mesh
    return grid


def _position(dim: Hashable, names: list[Hashable], count: int) -> int:
    if dim in names:
        return names.index(dim)
    if isinstance(dim, int) and 0 <= dim < count:
        return dim
    raise ValueError(
        f"The model has no input {dim!r}. Choose from {names or list(range(count))}; for a model "
        "with one input, use plot_fit."
    )
