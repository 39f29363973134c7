"""The line or the plane through a model's inputs that a picture shows, and the data on it."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter, date2num
from matplotlib.patches import Polygon
from torch import Tensor

from ..data.points import Array, to_numpy
from ..model import JumpGP, LocalGP
from ..posteriors.prediction import Prediction
from .labels import as_text

# More training points than this would hide the picture.
MAX_DOTS = 2000
CROSS: dict[str, Any] = {"marker": "x", "s": 22, "c": "k", "linewidths": 1, "label": "failed"}

Model = JumpGP | LocalGP


def check_single(model: Model) -> None:
    if model._config.layout.num_outputs > 1 or model.batch_shape:
        raise ValueError(
            f"A picture shows one outcome of one data set, and the model has {model.num_outputs} "
            f"outcomes and batch shape {tuple(model.batch_shape)}. Pick an outcome with "
            "subset_output([j]), or build a model on that data set."
        )


def response_scale(model: Model) -> str:
    """Logarithmic, if the model's is and every response is positive."""
    return "log" if model._first.log_scale and not (model._first.Y <= 0).any() else "linear"


def label_responses(ax: Axes, model: Model) -> None:
    names = model._config.outcome_names or model._config.titles[1] or ["response"]
    ax.set_ylabel(as_text(names[0]) if isinstance(names[0], str) else "response")
    if response_scale(model) == "log":
        ax.set_yscale("log")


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


def censoring_of(model: Model) -> Array:
    signs = model._first.rows.censoring
    return np.zeros(len(model._first.Y)) if signs is None else to_numpy(signs[:, 0])


def mark_limits(ax: Axes, model: Model, x: Array, y: Array) -> Array:
    """A censored row is a triangle that points towards the truth. Gives the rows that are not."""
    signs = censoring_of(model)
    for sign, marker, label in ((-1, "v", "below a limit"), (1, "^", "above a limit")):
        if (rows := signs == sign).any():
            style: dict[str, Any] = {"c": "w", "edgecolors": "k", "linewidths": 0.7, "zorder": 2.6}
            ax.scatter(x[rows], y[rows], s=22, marker=marker, label=label, **style)
    return signs == 0


def shares_of(X: Tensor) -> list[int]:
    """The columns that add up to one total in every row, to within rounding; or none."""
    values = to_numpy(X[:: -(-len(X) // MAX_DOTS)].double())
    columns = np.flatnonzero((np.ptp(values, axis=0) > 0) & (values.min(0) >= 0))
    if not 2 <= len(columns) < len(values) - 2:
        return []
    # Only their coefficients stay in a regression of a constant on the columns.
    weights = np.linalg.lstsq(values[:, columns], np.ones(len(values)))[0]
    columns = columns[weights * values[:, columns].mean(0) > 0.005]
    totals = values[:, columns].sum(1)
    is_whole = len(columns) > 1 and np.ptp(totals) < 0.04 * np.ptp(values[:, columns], axis=0).min()
    return columns.tolist() if is_whole else []


class Slice:
    """A grid over some of the inputs, across the training data's range.

    Attributes:
        columns: The one or two inputs that the grid runs along.
        shares, total: The inputs that are shares of a whole, and that whole.
        corners: Those three shares, if they are shown on a triangle.
    """

    def __init__(
        self,
        model: Model,
        dims: Sequence[Hashable],
        at: Any,
        resolution: int,
        takes_outcomes: bool = False,
    ) -> None:
        if not isinstance(resolution, int | np.integer):
            raise TypeError(f"resolution must be an integer, got {resolution!r}.")
        if not 2 <= resolution <= 10**5:
            raise ValueError(f"resolution must be from 2 to 100000, got {resolution}.")
        if not takes_outcomes:
            check_single(model)
        self.model, X = model, model._first.X
        names = list(model.input_names or model._config.titles[0] or ())
        columns = [_position(dim, names, X.shape[1]) for dim in dims]
        if len(set(columns)) < len(dims):
            raise ValueError(f"dims must name different inputs, got {list(dims)}.")
        self.names = [str(name) for name in names] or [f"input {i}" for i in range(X.shape[1])]
        self.shares = [] if set(shares := shares_of(X)) & set(model.input_levels) else shares
        self.total = X[:, self.shares].sum(1).median().item()
        if len(self.shares) == 2 and set(self.shares) <= set(columns):
            self.shares = []
        if len(columns) == 3 and set(columns) != set(self.shares):
            raise ValueError(
                f"dims must name two inputs, or the three shares of a whole, got {list(dims)}."
            )
        self.columns, self.corners = columns[:2], columns if len(columns) == 3 else []
        self.labels = [self.names[i] for i in self.columns]
        self.times = [model.input_times.get(i) for i in self.columns]
        rest = [i for i in self.shares if i not in self.columns]
        self._rest = rest if len(rest) < len(self.shares) else []
        following = self._rest if len(self._rest) == 1 else []
        self._held = [i for i in range(X.shape[1]) if i not in (*self.columns, *following)]
        self.shows_every_input = not self._held
        self.is_whole = self.shows_every_input and len(X) <= MAX_DOTS
        self._ranges = X.amax(0) - X.amin(0)
        self.at = X.median(0).values if at is None else single_point(model, at, "at")
        if at is None and self.shares:
            self.at[self.shares] = X[:, self.shares].mean(0)
        spans = [(X[:, i].min().item(), X[:, i].max().item()) for i in self.columns]
        spans = [(0, self.total)] * 2 if self.corners else spans
        rates, is_plain = model._first.state.units.x_log_rate, not (self.shares or any(self.times))
        self.scales = [
            "log" if is_plain and i < len(rates) and rates[i] > 0 and span[0] > 0 else "linear"
            for i, span in zip(self.columns, spans, strict=True)
        ]
        self.ticks = [
            (np.geomspace if scale == "log" else np.linspace)(*span, resolution)
            for scale, span in zip(self.scales, spans, strict=True)
        ]

    @property
    def mesh(self) -> tuple[Array, Array]:
        """A plane's grid on the axes. An axis of dates would convert a matrix of days again."""
        x, y = np.meshgrid(*self.axes) if self.corners else self.axes
        return self._placed(x, y)

    def _placed(self, first: Array, second: Array) -> tuple[Array, Array]:
        """On a triangle, the first share has the left corner, and the third the top."""
        if not self.corners:
            return first, second
        third = 1 - (first + second) / self.total
        return second / self.total + third / 2, third * 3**0.5 / 2

    @property
    def is_possible(self) -> Array:
        """Whether the shares that are shown leave anything for the others."""
        grid = points_on(self.at.detach(), self.columns, self.ticks)
        shown = [i for i in self.columns if i in self.shares and self._rest]
        return to_numpy(grid[..., shown].sum(-1) <= self.total * (1 + 1e-6))

    def clip(self, ax: Axes, artists: list[Any]) -> None:
        """Hide what was drawn over impossible compositions."""
        if len(self.columns) == 2 and self._rest and set(self.columns) <= set(self.shares):
            corners = self._placed(*(self.total * np.array([[0, 1, 0], [0, 0, 1]])))
            outline = Polygon(np.transpose(corners), transform=ax.transData)
            for artist in artists:
                artist.set_clip_path(outline)

    def is_near(self, X: Tensor) -> Tensor:
        """Whether each row is within a tenth of the range of every value that is held."""
        on_slice, held = self.at.repeat(len(X), 1), self._held
        on_slice[:, self.columns] = X[:, self.columns]
        is_level = X.new_tensor([i in self.model.input_levels for i in held])
        distances = (X - self._as_whole(on_slice))[:, held].abs()
        return (distances <= (1 - is_level) * self._ranges[held] / 10).all(1)

    @property
    def axes(self) -> list[Array]:
        """`ticks`, in the axes' units."""
        return [self.shown(ticks, axis) for axis, ticks in enumerate(self.ticks)]

    def shown(self, values: Any, axis: int = 0) -> Array:
        """An input's values in its axis's units, which for dates are Matplotlib's days."""
        values = np.asarray(to_numpy(values) if isinstance(values, Tensor) else values)
        time = self.times[axis]
        if time is None or time.is_duration:
            return values
        return values / 86400 + date2num(np.datetime64(0, "s"))

    def coordinates(self, X: Tensor) -> Array:
        """Those of ``n x d`` points on the axes, a row for each axis."""
        each = [self.shown(X[:, column], i) for i, column in enumerate(self.columns)]
        return np.array(self._placed(*each) if self.corners else each)

    def points(self) -> Tensor:
        return self._as_whole(points_on(self.at.detach(), self.columns, self.ticks))

    def _as_whole(self, grid: Tensor) -> Tensor:
        """In place: the shares that are not shown keep their ratios, and make up the whole."""
        if self._rest:
            shown = [i for i in self.columns if i in self.shares]
            used, ratios = grid[..., shown].sum(-1, keepdim=True), self.at[self._rest] + 1e-12
            grid[..., shown] *= self.total / used.clamp_min(self.total)
            grid[..., self._rest] = (self.total - used).relu() * ratios / ratios.sum()
        return grid

    def predict(self) -> Prediction:
        return self.model.predict(self.numeric_points())

    def numeric_points(self) -> Tensor:
        for column, label in zip(self.columns, self.labels, strict=True):
            if column in self.model.input_levels:
                raise ValueError(
                    f"{label} is categorical, so it cannot be an axis. Show other inputs, and "
                    "choose its level with at."
                )
        return self.points()

    def labelled(self, ax: Axes | None) -> Axes:
        ax = ax or plt.subplots(layout="constrained")[1]
        if self._held:
            ax.set_title(textwrap.fill(self._caption(), 70, max_lines=3), fontsize="small")
        if self.corners:
            return self._triangle(ax)
        ax.set(**dict(zip(("xlabel", "ylabel"), map(as_text, self.labels), strict=False)))
        ax.set(
            **{k: v for k, v in zip(("xscale", "yscale"), self.scales, strict=False) if v == "log"}
        )
        for axis, time in zip((ax.xaxis, ax.yaxis), self.times, strict=False):
            if time is not None and time.is_duration:
                axis.set_label_text(f"{axis.get_label_text()} (s)")
            elif time is not None:
                axis.axis_date(time.zone)
                axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator(), time.zone))
        return ax

    def _caption(self) -> str:
        """The values that are held."""
        parts, at = [], self.at.tolist()
        for i in (i for i in self._held if i not in self._rest):
            levels = {code: level for level, code in self.model.input_levels.get(i, {}).items()}
            value = levels.get(at[i], f"{at[i]:.4g}")
            axis = self.model.input_times.get(i)
            parts.append(f"{self.names[i]} = {axis.value(round(at[i])) if axis else value}")
        if len(self._rest) > 1:
            ratios = " : ".join(f"{at[i]:.2g}" for i in self._rest)
            parts.append(f"{' : '.join(self.names[i] for i in self._rest)} = {ratios}")
        return "at " + ", ".join(parts).replace("$", r"\$")

    def _triangle(self, ax: Axes) -> Axes:
        """The frame, with each share's scale along the side that leads to its corner."""
        corners = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])
        ax.add_patch(Polygon(corners, fill=False, lw=1, zorder=2.6))
        centred: dict[str, Any] = {"ha": "center", "va": "center"}
        for i, (corner, column) in enumerate(zip(corners, self.corners, strict=True)):
            start, other, middle = corners[i - 1], corners[i - 2], corners.mean(0)
            x, y = corner + 0.15 * (corner - middle)
            ax.text(x, y, as_text(self.names[column]), **centred)
            for share in np.linspace(0.2, 0.8, 4):
                ends = np.array([start, other]) * (1 - share) + share * corner
                ax.plot(*ends.T, color="k", alpha=0.12, lw=0.5, zorder=2.4)
                x, y = ends[0] + 0.09 * (middle - other)
                ax.text(x, y, f"{share * self.total:.3g}", fontsize="x-small", **centred)
        ax.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.09, 0.99))
        ax.set_axis_off()
        return ax

    def image(
        self, ax: Axes | None, values: Tensor, label: str, ticks: Any = None, **style: Any
    ) -> Axes:
        ax = self.labelled(ax)
        mesh = ax.pcolormesh(*self.mesh, to_numpy(values), rasterized=True, **style)
        self.clip(ax, [mesh])
        ax.figure.colorbar(mesh, ax=ax, label=label, ticks=ticks)
        if self.is_whole:
            X = self.coordinates(self.model.train_inputs[0])
            is_exact = mark_limits(ax, self.model, *X)
            x, y = X[:, is_exact & to_numpy(~self.model.train_targets.isnan())]
            ax.scatter(x, y, s=9, c="k", edgecolors="w", linewidths=0.4, zorder=2.5)
            mark_failures(ax, self.model, X)
        return ax


def single_point(model: Model, x: Any, name: str) -> Tensor:
    point, X = model._points(x, name, is_training=True).detach(), model._first.X
    if point.numel() != X.shape[1]:
        raise ValueError(f"{name} must be a single point with {X.shape[1]} values, got {x}.")
    return point.flatten().to(X)


def checked_pair(dims: Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(dims, str) or len(dims) not in (2, 3):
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
