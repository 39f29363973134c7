"""The one rule by which a number is matched to a level, or to a source."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor


def level_places(values: Any, codes: Sequence[float]) -> Tensor:
    """Each value's place among the codes, or −1.

    A match is exact but for rounding: to single precision, or by a transform and its inverse.
    """
    values = (values.detach() if isinstance(values, Tensor) else torch.tensor(values))[..., None]
    gaps = (high - low for low, high in pairwise(sorted(codes)))
    tolerance, exact = (
        1e-4 * min(min(gaps, default=abs(codes[0]) or 1), 1),
        values.new_tensor(codes),
    )
    rounded = (values - exact.float().to(values)).abs() + tolerance / 2
    distance, place = (values - exact).abs().fmin(rounded).min(-1)
    return place.where(distance <= tolerance, -1)
