"""The box about a good row in which a search mostly stays, as in TuRBO (Eriksson et al. 2019).

It is replayed from the rows in their order, so nothing else need be kept between experiments.
"""

from typing import NamedTuple

import numpy as np

from ..data.points import Array

# Half of the box's side, in unit coordinates: at first, at most, and before a restart.
_FIRST, _WIDEST, _NARROWEST = 0.4, 0.8, 0.015
# The box doubles after so many gains in a row, and halves after so many misses within it.
_GAINS, _MISSES = 2, 4
# A gain is this share of the progress so far, times the radius.
_LEAST_GAIN = 0.02
# So many first rows are taken for the initial design, from whose median progress is measured.
DESIGN_ROWS = 10


class TrustRegion(NamedTuple):
    """``is_restart`` says that the box has just collapsed, so that the whole space is searched."""

    center: Array
    radius: Array
    is_restart: bool

    def distances(self, unit: Array) -> Array:
        """From the centre, where the box's faces are at 1."""
        return (np.abs(unit - self.center) / self.radius).max(-1)


def trust_region(unit: Array, merits: Array, steps: Array) -> TrustRegion:
    """For rows at these unit coordinates. The box always reaches an input's next value."""
    radius, gains, misses, since_restart = _FIRST, 0, 0, np.inf
    best, start = int(merits[:DESIGN_ROWS].argmax()), np.median(merits[:DESIGN_ROWS])
    patience = max(_MISSES, int(np.sum(steps < 1)))
    for row in range(DESIGN_ROWS, len(merits)):
        is_inside = (np.abs(unit[row] - unit[best]) <= np.maximum(radius, steps) + 1e-6).all()
        if merits[row] > merits[best] + _LEAST_GAIN * radius * (merits[best] - start):
            radius, gains, misses = radius if is_inside else max(radius, _FIRST), gains + 1, 0
        elif is_inside:
            gains, misses = 0, misses + 1
        best, since_restart = row if merits[row] > merits[best] else best, since_restart + 1
        if gains == _GAINS:
            radius, gains = min(2 * radius, _WIDEST), 0
        if misses >= patience:
            radius, misses = radius / 2, 0
        if radius < _NARROWEST:
            radius, since_restart = _FIRST, 0
    return TrustRegion(unit[best], np.maximum(radius, steps) + 1e-9, bool(since_restart < patience))
