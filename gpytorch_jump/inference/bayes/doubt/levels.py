"""Doubt about an input that has been seen at only a few levels."""

import numpy as np
from torch import Tensor

from ....data.arrays import Array

_FEW = 8
# An input that never varied is taken to matter over this share of its size.
_ONE_LEVEL_REACH = 0.1
# Levels are told apart to this share of their range, as a logged setting varies a little.
_PRECISION = 0.005


class FewLevels:
    """The variance at values between or beyond the levels.

    The GP takes such an input's smoothness from its prior, and so few levels cannot confirm it.
    With k levels, 1 / k² of the responses' ``variance`` is expected in detail that they miss.
    """

    def __init__(self, X: Array, lengthscale: Array, variance: float) -> None:
        self.columns, levels, sizes = [], [], []
        for column, values in enumerate(X.T):
            bins = np.round((values - values.min()) / (np.ptp(values) + 1e-9) / _PRECISION)
            seen = values[np.unique(bins, return_index=True)[1]]
            if len(seen) <= min(_FEW, len(X) / 2):
                reach = min(lengthscale[column], 1.0) if len(seen) > 1 else _ONE_LEVEL_REACH
                self.columns.append(column)
                levels.append(np.r_[seen, np.full(_FEW - len(seen), 1e9)])
                sizes.append([variance / len(seen) ** 2, reach])
        self._levels, self._sizes = np.array(levels), np.array(sizes).T

    def at(self, X: Tensor) -> Tensor:
        levels, (variance, reach) = X.new_tensor(self._levels), X.new_tensor(self._sizes)
        closeness = ((X[..., self.columns, None] - levels).square() + 1e-18).reciprocal().sum(-1)
        return -(-1 / (closeness * reach**2)).expm1() @ variance
