"""Learns each source's level, scale and noise, against a pilot fit of the largest source.

With that pilot's mean μ and variance v at a row, and the variance V of its function, a source reads

    y = a + b (ρ μ + c · x + e),    e ~ N(0, ρ² v + (1 − ρ²) V)

as in Kennedy and O'Hagan's (2000) autoregressive model. The offset a is integrated out, and the
scale b and the correlation ρ are summed over grids. Either b is 1, as for another campaign with the
same instrument, or it is anything. The trend c is zero, or normal and integrated out. Limits and
tied readings show no scale, and are left out. How much the sources agree from place to place is
left to the model itself, for which the source is a category.
"""

import math

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from .. import priors
from ..budgets import FEW_ROWS, LARGE_SAMPLE, SAMPLE_ROWS
from ..data.points import Array, to_numpy
from ..data.rows import Rows
from ..data.sources import Alignment
from ..gp.algebra import log_prior
from .outcome import Outcome
from .pilots import Pilot


def alignment_of(data: Outcome) -> Alignment:
    tasks, categories = data.config.tasks, data.transforms.categories
    assert tasks is not None and categories is not None
    X, rows = Rows(data.X, data.Y).successes.X, data.successes()
    count, slots = len(tasks.codes), categories.slots[tasks.column]
    source = categories.places(X)[:, list(categories.codes).index(tasks.column)]
    if data.donors is not None:
        # A row with a gap counts only where its source has hardly any others.
        has_gap = data.has_gap[~data.Y[:, 0].isnan()]
        is_spared = torch.bincount(source[~has_gap], minlength=count)[source] > FEW_ROWS
        source = source.where(~(has_gap & is_spared), -1)
    numeric = [c for c in range(X.shape[1]) if c not in categories.codes]
    slopes = np.zeros((count + 1, X.shape[1]))
    own = [rows[source == place] for place in range(count)]
    largest = max(
        range(count),
        key=lambda t: (
            len(own[t].X[_shows_scale(own[t])].unique(dim=0)),
            len(own[t].y),
            own[t].y.sum().item(),
        ),
    )
    table, unrelated_sources = np.tile([[0.0], [1], [0], [0]], count + 1), []
    anchors, lengthscale = rows.X[:0], torch.ones_like(rows.X[0])
    others = [t for t in range(count) if t != largest and len(own[t].y)]
    if others and len(own[largest].y.unique()) > FEW_ROWS:
        reference = _Reference(own[largest], slots, data.transforms.blocks)
        table[2] = reference.noise
        for place in sorted(others, key=lambda t: -len(own[t].y)):
            inputs = X[source == place][:, numeric].double()
            found = reference.compared(own[place], inputs, X[:, numeric].double().std(0))
            table[:, place], slopes[place, numeric], is_unrelated = found
            unrelated_sources += [place] * is_unrelated
        table[2] = (table[2] - table[2].min()) * (rows.Yvar is None)
        anchors = torch.cat([own[t].X for t in others if table[3, t]] or [rows.X[:0]])
        lengthscale = reference.lengthscale
    known = tuple(unrelated_sources), anchors, lengthscale, rows.Y.new_tensor(slopes)
    return Alignment(tasks, rows.Y.new_tensor(table), *known)


class _Reference:
    """The pilot of the largest source. ``slots`` are the inputs that name the source."""

    def __init__(self, rows: Rows, slots: list[int], blocks: tuple[list[int], ...]) -> None:
        self._pilot, self._blocks = Pilot(_sample(rows, LARGE_SAMPLE), blocks), blocks
        self._enough_rows = min(len(rows.y), priors.ROWS_FOR_DISCREPANCY)
        self._slots, self._name, self.noise = slots, rows.X[0, slots], self._pilot.noise
        means, variances = self._moments(_sample(rows, SAMPLE_ROWS).X)
        self._mean, self._variance = means.mean(), means.var() + variances.mean()
        # The log odds of the same units, and the weight of those of a trend. Sources are
        # exchangeable, so one that has other units or a trend makes those odds even for the next.
        self._log_odds = np.array([priors.SAME_UNITS_LOG_ODDS, 1.0])

    @property
    def lengthscale(self) -> Tensor:
        """A quarter of the pilot's, in the rows' inputs. Rows of two sources are far apart."""
        engine = self._pilot.engine
        own = next(engine.overview[0].likeliest_leaves()).lengthscale
        lengthscale = engine.spec.units.x_scale * self._name.new_tensor(own) / 4
        lengthscale[self._slots] = 0.01
        return lengthscale

    def _moments(self, X: Tensor) -> tuple[Array, Array]:
        X = X.clone()
        X[:, self._slots] = self._name
        mean, within, between = map(to_numpy, self._pilot.at(X).moments())
        return mean, within + between

    def compared(self, rows: Rows, X: Tensor, spreads: Tensor) -> tuple[list[float], Array, bool]:
        """A source's column of `Alignment.table` with all its noise, its slopes, and if unrelated.

        Args:
            X, spreads: Its rows' numeric inputs, in the user's units, and their deviations in all.
        """
        kept = _shows_scale(rows).nonzero()[:, 0]
        if len(kept) < min(FEW_ROWS, len(rows.y)):
            # Nothing shows other units, nor how closely it follows the largest source.
            count = len(rows.y) - (0 if rows.censoring is None else int(rows.censoring.abs().sum()))
            doubt = self._variance**0.5 * max(1 - count / priors.ROWS_FOR_AGREEMENT, 0) ** 2
            return [0.0, 1.0, self.noise, doubt], np.zeros(X.shape[1]), False
        kept = kept[rows.y[kept].argsort(stable=True)[:: -(-len(kept) // SAMPLE_ROWS)]]
        rows, center, spreads = rows[kept], X[kept].mean(0), spreads.where(spreads > 0, 1.0)
        inputs = to_numpy((X[kept] - center) / spreads)
        y, (mean, variance) = to_numpy(rows.y), self._moments(rows.X)
        # The share of the source's variance that is noise. A few rows cannot tell it.
        share, noise = self.noise / (self.noise + self._variance), None
        if len(y) >= priors.ROWS_FOR_OWN_NOISE and np.ptp(y) > 0:
            noise = Pilot(rows, self._blocks).noise
            share = min(noise / y.var(ddof=1), 0.9)
        weights, deviation = np.ones(len(y)), self._variance**0.5
        for _ in range(2):
            fit = _Regression(
                y, (mean - self._mean) / deviation, variance / self._variance, weights, inputs
            )
            weights = fit.weigh(deviation / math.sqrt(1 - share), self._mean, self._log_odds)
        self._log_odds *= [fit.is_in_same_units, not fit.slopes.any()]
        scale, offset = 1.0, 0.0
        if not fit.is_in_same_units:
            scale = fit.sign * fit.scale * math.sqrt(1 - share) / deviation
            offset = fit.center - scale * (self._mean + deviation * fit.level)
        slopes = fit.slopes / to_numpy(spreads)
        offset -= slopes @ to_numpy(center)
        log_ratio = 0.0 if noise is None else math.log(noise / scale**2 / self.noise)
        # A ratio of noises counts for what it has beyond the error of its estimate.
        log_ratio = math.copysign(max(abs(log_ratio) - 8 / len(y) ** 0.5, 0), log_ratio)
        # From more rows, the model learns the sources' agreement itself.
        doubt = fit.doubt * deviation * max(1 - len(y) / priors.ROWS_FOR_AGREEMENT, 0) ** 2
        factor = priors.REGRESSION_ERROR_FACTOR * max(1 - len(y) / self._enough_rows, 0)
        hidden = min(factor * fit.error, priors.HIDDEN_DISCREPANCY)
        doubt = math.hypot(doubt, hidden * deviation)
        return [offset, scale, self.noise * math.exp(log_ratio), doubt], slopes, fit.is_unrelated


class _Regression:
    """The posterior over ρ and b, where μ and v are standardised, and the rows have these weights.

    Attributes:
        scale: The geometric mean of b.
        doubt: A high quantile of the error in taking the source for scale · μ, in deviations.
        error: The standard error of the fitted offset, scale and trend at a new row, likewise.
        center, level: The weighted means of y, and of μ as far as the source follows it.
        slopes: The trend b c, or zeros unless one is likely.
    """

    def __init__(self, y: Array, mean: Array, variance: Array, weights: Array, X: Array) -> None:
        self._y, self._mean, self._X = y, mean, X
        sizes = np.array(priors.SOURCE_CORRELATIONS)
        self._rho = np.tile(np.r_[sizes, -sizes], len(priors.SOURCE_TRENDS))[:, None]
        self._trend_size, self._trend_odds = np.repeat(priors.SOURCE_TRENDS, 2 * len(sizes), 0).T
        self._variances = self._rho**2 * variance + 1 - self._rho**2
        self._weights = weights / self._variances

    def weigh(self, same_scale: float, same_mean: float, log_odds: Array) -> Array:
        """Against a source in the same units. Gives each row's weight under Student-t errors."""
        weights, rho, count = self._weights, self._rho, len(self._y)
        total = weights.sum(1, keepdims=True)
        centers, levels = (weights @ each[:, None] / total for each in (self._y, self._mean))
        y, mean = self._y - centers, rho * (self._mean - levels)
        yy, ym, mm = ((weights * each).sum(1, keepdims=True) for each in (y * y, y * mean, mean**2))
        # Woodbury's identity takes the trend out of each sum of squares.
        X = (self._X - (weights @ self._X / total)[:, None]) * self._trend_size[:, None, None]
        weighted = X.mT * weights[:, None]
        precision = weighted @ X + np.eye(X.shape[-1]) * X.shape[-1]
        pulls = weighted @ np.stack([y, mean], -1)
        trends = np.linalg.solve(precision, pulls)
        explained = pulls.mT @ trends
        yy, ym, mm = yy - explained[:, 0, :1], ym - explained[:, 0, 1:], mm - explained[:, 1, 1:]
        total = total * np.exp(np.linalg.slogdet(precision / max(X.shape[-1], 1))[1])[:, None]
        usual = math.log((self._y.std() or same_scale) / same_scale)
        log_ratios = np.r_[0, usual + np.linspace(-4, 4, LARGE_SAMPLE)]
        b = same_scale * np.exp(log_ratios)
        misfit = (
            yy / b**2 - 2 * ym / b + mm + np.log(self._variances).sum(1)[:, None] + np.log(total)
        )
        # In the same units the offset is slight, or about a deviation. Else it is Cauchy, and wide.
        apart, width = centers - same_mean - b * rho * levels, 3 * np.maximum(b, same_scale)
        log_priors = -np.log(math.pi * width * (1 + (apart / width) ** 2))
        log_priors += [log_prior(np.array(r), priors.SOURCE_SCALE)[0] for r in log_ratios]
        log_priors += math.log(0.375 * 8 / LARGE_SAMPLE / priors.SOURCE_SCALE)
        widths = b[0] * np.c_[np.ones(len(rho)), (1 / total[:, 0] + 0.01) ** 0.5]
        each = -((apart[:, :1] / widths) ** 2) / 2 - np.log(2 * math.sqrt(2 * math.pi) * widths)
        log_priors[:, 0] = logsumexp(each, 1)
        log_priors[:, 0] += np.where(rho[:, 0] > 0, log_odds[0], -np.inf)
        log_priors += priors.OPPOSED_SOURCE_LOG_ODDS * (rho < 0)
        log_priors += log_odds[1] * self._trend_odds[:, None]
        scores = log_priors - misfit / 2 - (count - 1) * np.log(b)
        chances = softmax(scores)
        self.sign = np.sign(chances.sum(1) @ np.sign(rho[:, 0]))
        self.is_unrelated = bool(chances.sum(1) @ (np.abs(rho[:, 0]) < 0.8) > 0.5)
        each = softmax(logsumexp(scores[:, 1:], 0))
        # Too small a scale makes the intervals too narrow, and so it needs more evidence.
        self.is_in_same_units = chances[:, 0].sum() > (0.5 if each @ log_ratios[1:] > -1 else 0.05)
        log_ratio = 0.0 if self.is_in_same_units else each @ log_ratios[1:]
        # A ratio of scales counts for what it has beyond its error, which a weak agreement raises.
        error = 4 * math.sqrt(each @ (log_ratios[1:] - each @ log_ratios[1:]) ** 2)
        error *= chances.sum(1) @ np.sqrt(1 - rho[:, 0] ** 2)
        self.scale = same_scale * math.exp(math.copysign(max(abs(log_ratio) - error, 0), log_ratio))
        ratio = b / self.scale
        errors = np.hypot(ratio * rho * self.sign - 1, ratio * np.sqrt(1 - rho**2))
        self.doubt = float(
            np.quantile(errors.ravel(), 0.9, weights=chances.ravel(), method="inverted_cdf")
        )
        is_sloped = self._trend_size > 0
        has_trend = chances.sum(1) @ is_sloped > 0.5
        best = (chances.sum(1) * (is_sloped == has_trend)).argmax()
        slopes = trends[best] @ [1, -self.scale]
        y, self.slopes = y - X[best] @ slopes, self._trend_size[best] * slopes
        self.center = centers[best, 0] - weights[best] @ self._X @ self.slopes / weights[best].sum()
        self.level = abs(rho[best, 0]) * levels[best, 0]
        squares = (y[best] / self.scale - mean[best]) ** 2
        # Least squares with p parameters adds s² p / (n − p) to a new row's variance.
        fitted = 1 + (not self.is_in_same_units) + has_trend * X.shape[-1]
        freedom = max(count - fitted, 1)
        spread = np.average(squares, weights=weights[best]) * count / freedom
        self.error = math.sqrt(spread * fitted / freedom)
        squares /= self._variances[best]
        return np.minimum((priors.FREEDOM + 5) / (priors.FREEDOM + squares), 1)


def _shows_scale(rows: Rows) -> Tensor:
    """Whether each row is an exact reading, of a value that most of the others do not share."""
    _, place, counts = rows.y.unique(return_inverse=True, return_counts=True)
    is_own = (counts[place] < FEW_ROWS) | (counts[place] < len(place) / 3)
    return is_own if rows.censoring is None else is_own & (rows.censoring[:, 0] == 0)


def _sample(rows: Rows, count: int) -> Rows:
    """Evenly through the responses, so that the order of the user's rows changes nothing."""
    return rows[rows.y.argsort(stable=True)[:: -(-len(rows.y) // count)]]
