"""The jump across a user's boundary, at a point that the user names."""

import numpy as np
import torch
from torch import Tensor

from ..inference.bayes.engine import BayesEngine
from .gap import Gap, edge
from .jump import Jump
from .path import Scales

# A point is on the boundary within this share of B's spread, or this many standard deviations.
_TOLERANCE, _DEVIATIONS = 1e-4, 3.0


def jump_across(x: Tensor, scales: Scales, engine: BayesEngine, level: float) -> Jump:
    """The upper side's value at x, of shape ``d`` in the user's units, less the lower side's."""
    if engine.parametric is None:
        raise ValueError(
            "jump_at needs a model with a boundary of your own, such as boundary=Threshold(at). "
            "To find jumps at unknown places, use jumps_between."
        )
    (boundary, is_high), place = engine.parametric, scales.inputs(x[None])
    if is_high.all() or not is_high.any():
        raise ValueError(
            f"The boundary has no rows on its {'lower' if is_high.all() else 'upper'} side, so no "
            "jump can be measured. Check that it is in the units of train_X."
        )
    with torch.no_grad():
        value = boundary.form(torch.from_numpy(place)).item()
    is_in_doubt = not boundary.is_fixed and abs(boundary.z(place)[0]) < _DEVIATIONS
    if not (abs(value) <= _TOLERANCE or is_in_doubt):
        raise ValueError(
            f"x = {x.tolist()} is not on the boundary: B(x) is {value * boundary.form.spread:.3g}. "
            "Give a whole point at which it is zero, such as one at the cutoff."
        )
    # Of the neighbourhoods that meet at x, each side comes from the one that knows it best.
    low, high = (
        min(sides, key=lambda side: edge(side, place, True)[1][0])
        for sides in zip(*engine.sides_at(place[0]), strict=True)
    )
    gap = Gap.between(low, high, place, boundary.is_fixed)
    least, size, most = map(float, gap.sizes(x[None], scales, level))
    position, probability = x.to(scales.like), float(gap.probability(np.ones(1)))
    return Jump(probability, position, position.repeat(2, 1), size, (least, most), level)
