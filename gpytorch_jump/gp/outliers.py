"""Outliers: rows of a side whose errors are far beyond its noise.

A row is an outlier at a rate that has a Beta prior. Its error e, from the GP of the other rows, has
a sign and a size:

    P(e > 0) ~ Beta(½, ½),    log |e| ~ N(μ, σ²),    (μ, σ²) ~ normal-inverse-gamma

So outliers may lie to one side, agree closely or span decades. Every prior is conjugate, and the
evidence is in closed form (Gelman et al. 2013, sections 2.4 and 3.3).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from .. import priors
from ..data.points import Array


@dataclass(frozen=True)
class Outliers:
    """The outliers of one side.

    Attributes:
        errors: ``k``, in the responses' units.
        rows: How many rows the side has, with these.
        deviation: The typical leave-one-out standard deviation of the side's other rows.
    """

    errors: Array
    rows: float
    deviation: float

    @property
    def log_evidence(self) -> float:
        """log p(which rows are outliers, and their errors).

        The largest may have a cause of its own, as a typing slip has among heavy-tailed errors.
        """
        each = self._statistics(self.errors)
        together = _log_evidence(each.sum(1), self.rows)
        if len(self.errors) < 2:
            return float(together)
        largest = each[:, np.abs(self.errors).argmax()]
        apart = _log_evidence(np.c_[each.sum(1) - largest, largest], self.rows).sum()
        return float(np.logaddexp(together, apart))

    @property
    def rate(self) -> float:
        """The posterior probability that a new row is an outlier."""
        return (priors.OUTLIER_RATE[0] + len(self.errors)) / (sum(priors.OUTLIER_RATE) + self.rows)

    @property
    def moments(self) -> tuple[float, float, float]:
        """The centre of a new outlier's error, and two parts of its variance about that.

        The first part comes from the known outliers. The second is the prior's, as a factor on the
        variance of other rows. The centre is a median that includes the prior's zero, so that no
        single reading can move it.
        """
        values, weight = np.sort(np.r_[self.errors, 0.0]), priors.OUTLIER_RATE[0]
        center = min(values[len(values) // 2], values[(len(values) - 1) // 2], key=abs)
        squares, count = np.sum((self.errors - center) ** 2), len(self.errors) + weight
        # The prior's outliers matter only in the far tail, so a third of their typical size is
        # enough.
        factor = (priors.OUTLIER_SIZE / 3) ** 2 * weight / count
        return center, (squares + weight * center**2) / count, factor

    def log_density(self, errors: Array) -> Array:
        """log p(a further row is an outlier, with each of these errors)."""
        known = self._statistics(self.errors).sum(1, keepdims=True)
        with_each = _log_evidence(known + self._statistics(errors), self.rows + 1)
        return with_each - _log_evidence(known, self.rows)

    def log_evidence_of_first(self) -> Array:
        """The log evidence of the first 1, 2, ..., k of these errors, as outliers of one cause."""
        return _log_evidence(self._statistics(self.errors).cumsum(1), self.rows)

    def _statistics(self, errors: Array) -> Array:
        """Each error's sufficient statistics for `_log_evidence`, ``5 x len(errors)``."""
        log_size = np.log(np.abs(errors) + 1e-3 * self.deviation)
        excess = log_size - math.log(priors.OUTLIER_SIZE * self.deviation)
        return np.array([np.ones(len(errors)), errors > 0, excess, excess**2, log_size])


def _log_evidence(sums: Any, rows: float) -> Any:
    count, positive, total, squares, log_sizes = sums
    (few, many), (freedom, scale, weight) = priors.OUTLIER_RATE, priors.OUTLIER_SPREAD
    rate = betaln(few + count, many + rows - count) - betaln(few, many)
    signs = betaln(0.5 + positive, 0.5 + count - positive) - betaln(0.5, 0.5)
    before = freedom * scale**2
    after = before + np.maximum(squares - total**2 / (weight + count), 0)
    sizes = gammaln((freedom + count) / 2) - gammaln(freedom / 2) - count * math.log(math.pi) / 2
    sizes += (freedom * math.log(before) - (freedom + count) * np.log(after)) / 2
    return rate + signs + sizes - np.log1p(count / weight) / 2 - log_sizes
