"""The picture of how far a model's probabilities can be trusted."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .training import Model, check_single, to_array, user_responses


def plot_calibration(model: Model, ax: Axes | None = None) -> Axes:
    """How often each left-out response falls in its central interval; ideally, the diagonal.

    If runs have failed, dots show how often they did against their left-out chance of it.
    """
    check_single(model)
    levels = np.linspace(0, 1, 101)
    left_out, responses = model.leave_one_out(), user_responses(model)
    failed = to_array(model.train_targets.isnan())
    filled = responses.nan_to_num(responses.nanmedian().item())
    needed = np.abs(2 * to_array(left_out.cdf(filled))[~failed] - 1)
    ax = ax or plt.subplots()[1]
    error = 2 * np.sqrt(levels * (1 - levels) / len(needed))
    ax.fill_between(levels, levels - error, levels + error, color="0.88", label="chance variation")
    ax.plot([0, 1], [0, 1], color="0.5", lw=1)
    ax.plot(levels, np.searchsorted(np.sort(needed), levels, "right") / len(needed), label="model")
    ax.set(xlabel="stated probability", ylabel="share of left-out responses covered")
    if failed.any():
        chance = to_array(left_out.failure_probability)
        fifths = np.minimum(5 * chance, 4).astype(int)
        groups = [fifths == each for each in np.unique(fifths)]
        stated, seen = ([part[group].mean() for group in groups] for part in (chance, failed))
        sizes = [10 + 150 * group.mean() for group in groups]
        ax.scatter(stated, seen, sizes, "C3", clip_on=False, zorder=3, label="runs that failed")
        ax.set_ylabel("share of responses covered, or of runs failed")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.legend()
    return ax
