"""The picture of the inputs that matter."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..data.checks import check_count
from ..data.points import to_numpy
from ..model import JumpGP
from .labels import as_text, legend_above
from .slices import check_single


def plot_importance(model: JumpGP, ax: Axes | None = None, *, count: int = 15) -> Axes:
    """Each input's total Sobol index with its 95% interval, and the part that acts through jumps.

    Args:
        model: A fitted model of one outcome.
        ax: The axes to draw on; new ones by default.
        count: The most inputs to show, from the most important down.

    Returns:
        The axes.
    """
    if not isinstance(model, JumpGP):
        raise TypeError(f"plot_importance needs a JumpGP, got a {type(model).__name__}.")
    check_single(model)
    count, found = check_count(count, "count", 1, 1000), model.importance()
    order = np.argsort(-to_numpy(found.total), kind="stable")[:count]
    total, jumps, low, high = (
        to_numpy(each)[order] for each in (found.total, found.through_jumps, *found.interval)
    )
    ax, places = ax or plt.subplots(layout="constrained")[1], np.arange(len(order))
    ax.barh(places, jumps, color="C3", alpha=0.7, label="through jumps")
    ax.barh(places, total - jumps, left=jumps, color="C0", alpha=0.7, label="within regions")
    ax.hlines(places, low, high, color="k", lw=1.2, label="95% interval")
    names = [found.input_names[i] if model._vocabulary.columns else f"input {i}" for i in order]
    ax.set_yticks(places, list(map(as_text, names)))
    ax.set(xlabel="total Sobol index", ylim=(len(order) - 0.5, -0.5), xlim=(0, None))
    legend_above(ax)
    return ax
