"""Text and legends that neither break a picture nor hide its data."""

from collections.abc import Hashable
from typing import Any

from matplotlib.axes import Axes


def as_text(name: Hashable) -> str:
    """Matplotlib reads dollars as mathematics, and hides a label that starts with an underscore."""
    text = str(name).replace("$", r"\$")
    return " " * text.startswith("_") + text


def legend_above(ax: Axes, handles: list[Any] | None = None) -> None:
    """A legend within the axes, in a band above the data, for which the y axis is extended."""
    style: dict[str, Any] = {"fontsize": "small", "columnspacing": 1, "borderaxespad": 0.3}
    for count in (4, 3, 2, 1):
        legend = ax.legend(handles=handles, loc="upper center", ncols=count, framealpha=1, **style)
        if (box := legend.get_window_extent()).width < 0.95 * ax.bbox.width:
            break
    bottom, share = ax.get_ylim()[0], min(box.height / ax.bbox.height + 0.04, 0.5)
    ax.set_ylim(bottom, (ax.transAxes + ax.transData.inverted()).transform((0, 1 / (1 - share)))[1])
