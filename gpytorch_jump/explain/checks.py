"""How well a model's left-out predictions hold."""

import math

import numpy as np
import torch

from ..data.points import Array, to_numpy
from ..posteriors.prediction import Prediction
from ..surrogate.outcome import Outcome


def ranks_of_responses(left_out: Prediction, data: Outcome) -> Array:
    """Each response's probability integral transform, which is uniform if the model is right.

    A censored response, or one at a bound, has a range of ranks. Such rows are spread evenly over
    their ranges, in place of Dunn and Smyth's (1996) random draw. A failed run has NaN.
    """
    y, signs = data.Y[:, 0], data.bounds.censoring(data.Y, data.rows.censoring)
    filled = y.nan_to_num(y.nanmedian().item())
    ranks = left_out.cdf(filled).double()
    if signs is not None:
        sign = signs[:, 0]
        at_top = (data.bounds.sides(filled) > 0) & (sign > 0)
        ranks = ranks - left_out.log_prob(filled).exp().where(at_top, 0)
        spread = torch.arange(1, len(y) + 1).to(ranks) * (math.sqrt(5) - 1) / 2 % 1
        ranks = torch.lerp(ranks, (sign > 0).to(ranks), spread * sign.abs())
    return np.where(to_numpy(y.isnan()), np.nan, to_numpy(ranks))
