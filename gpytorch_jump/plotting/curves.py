"""The picture of a predicted curve."""

from numbers import Real

import numpy as np
from matplotlib.axes import Axes

from ..data.points import to_numpy
from .labels import as_text, legend_above
from .slices import Slice


def show_curve(ax: Axes | None, point: Slice) -> Axes:
    """Each region's curve and 95% interval at the point, unless its chance is under 1%."""
    model, ax = point.model, point.labelled(ax)
    law, names = model.predict(point.at[None]), model._config.outcome_names
    has_numbers = names is not None and all(isinstance(name, Real) for name in names)
    x = np.array(names, float) if has_numbers else np.arange(model.num_outputs)
    for region, chance in enumerate(law._sides.log_weights[0, 0].exp().tolist()):
        if chance >= 0.01:
            given = law._on_side(region).quantile([0.025, 0.5, 0.975])
            low, median, high = to_numpy(given[:, 0])
            ax.fill_between(x, low, high, color=f"C{region}", alpha=0.25, lw=0)
            ax.plot(x, median, color=f"C{region}", label=f"chance {chance:.0%}, with 95% interval")
    if names is not None and not has_numbers:
        step = -(-len(x) // 8)
        ax.set_xticks(x[::step], list(map(as_text, names[::step])))
    ax.set(xlabel="outcome", ylabel="response")
    legend_above(ax)
    return ax
