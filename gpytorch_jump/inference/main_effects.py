"""Chooses by evidence whether a numeric input has a season, or only names groups.

Cheap tests propose the candidates: a peak in the periodogram, and residuals that agree among the
rows of one value. They save time, and the GP's evidence decides.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import f as fisher
from scipy.stats import rankdata

from .. import priors
from ..budgets import FEW_ROWS, LARGE_SAMPLE, NEGLIGIBLE, ROTATED_INPUTS, SAMPLE_ROWS, SCENARIOS
from ..data.points import Array, Points, snap
from ..data.scaling import Units
from ..gp.algebra import ridge_slope
from ..gp.exact import Solver
from ..partition.constants import fit_constants
from ..partition.staircases import optimal_partition


def choose_forms(points: Points, units: Units, solver_in: Callable[[Units], Solver]) -> Units:
    """With the `Units.x_period` and `Units.x_is_group` that pay for their prior log odds."""
    # Steps of an irrational size cannot keep in time with a season.
    order = np.argsort(np.arange(len(points)) * math.sqrt(2) % 1)
    many, few = (points[np.sort(order[:count])] for count in (8 * LARGE_SAMPLE, SAMPLE_ROWS))
    X, y = snap(many.X[:, :ROTATED_INPUTS]), rankdata(many.y) / len(many) - 0.5
    if len(y) < SCENARIOS / 2:
        return units
    centered = X - X.mean(0)
    y = y - y.mean() - centered @ ridge_slope(centered, y, 1e-6 * len(y))
    trials = [(s, "x_period", j, v) for j, x in enumerate(X.T) for s, v in _seasons(x, y)]
    trials += [(s, "x_is_group", j, 1.0) for j, x in enumerate(X.T) for s in _groups(x, y)]
    best, start = None, units
    for _, name, column, value in sorted(trials, key=lambda each: -round(each[0], 6))[
        : FEW_ROWS + 1
    ]:
        best = best or solver_in(units).unwarped().fit(few).log_evidence
        values = start.x_low.new_tensor(np.where(np.arange(len(start.x_low)) == column, value, 0))
        trial = replace(start, **{name: values})
        log_odds = priors.SEASON_LOG_ODDS if name == "x_period" else priors.GROUP_LOG_ODDS
        rival = _as_steps(few, column) if name == "x_period" else best
        if (score := solver_in(trial).unwarped().fit(few).log_evidence + log_odds) > max(
            best, rival
        ):
            best, units = score, trial
    return units


def _as_steps(points: Points, column: int) -> float:
    """The log evidence of constant segments at regular places, which have a period too."""
    points = points[np.argsort(points.X[:, column], kind="stable")]
    cuts = optimal_partition(points.X[:, column], points.y, points.count, math.inf)
    segments = [points[rows] for rows in np.split(np.arange(len(points)), cuts)]
    return fit_constants(segments, 1e-4).log_evidence - len(cuts) * math.log(4 * np.ptp(points.y))


def _groups(x: Array, y: Array) -> Iterator[float]:
    """The nats of an F test that the values' offsets exceed the noise and any polynomial."""
    values, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    if not 8 <= len(values) <= min(len(y) / 3, LARGE_SAMPLE / 2):
        return
    means = np.bincount(group, y) / counts
    within = np.sum((y - means[group]) ** 2) / (len(y) - len(values))
    smooth = np.polynomial.Chebyshev.fit(values, means, FEW_ROWS, w=counts**0.5)(values)
    between = counts @ (means - smooth) ** 2 / (freedom := len(values) - FEW_ROWS - 1)
    # A smooth function's misfit changes little from one value to the next.
    if np.mean(np.diff(means - smooth) ** 2) > np.mean((means - smooth) ** 2):
        nats = -fisher.logsf(between / (within + 1e-12), freedom, len(y) - len(values))
        yield from [min(nats, 1e6)] * bool(nats > NEGLIGIBLE)


def _seasons(x: Array, y: Array) -> Iterator[tuple[float, float]]:
    """Each candidate's nats and period. The periodogram's peak may be a harmonic of the season."""
    if (count := len(values := np.unique(x))) < SCENARIOS:
        return
    # The FFT of the rows on a fine grid, padded to eight frequencies for each cycle in the range.
    cells = 4 * count
    power = (
        np.abs(np.fft.rfft(np.bincount((x * cells).round().astype(int).clip(0), y), 8 * cells)) ** 2
    )
    power, cycles = power[: 4 * count], np.arange(4 * count) / 8
    usual = np.repeat(median_filter(power[::8], 15, mode="reflect"), 8)[: len(power)]
    nats = (cycles >= 4) * math.log(2) * power / (usual + 1e-9 * power.mean() + 1e-300)
    if nats.max() < math.log(count) + 2 * NEGLIGIBLE:
        return
    peak = cycles[np.argmax(power * (nats > math.log(count) + 2 * NEGLIGIBLE))]
    step = np.median(np.diff(values))
    for harmonic in range(1, min(FEW_ROWS, int(peak / 3)) + 1):
        periods = harmonic / (peak + np.linspace(-0.15, 0.15, 13))
        whole = round(periods[6] / step) * step
        gains = [_explained(x, y, period) for period in periods]
        # A whole number of the data's steps, as in a week of days, is the likeliest of periods.
        is_whole = whole > step and _explained(x, y, whole) > max(gains) - NEGLIGIBLE / 2
        period = (
            whole
            if is_whole
            else _refined(x, y, periods[np.argmax(gains)], periods[0] - periods[1])
        )
        yield _explained(x, y, period), period


def _refined(x: Array, y: Array, period: float, width: float) -> float:
    for _ in range(FEW_ROWS):
        trials, width = period + width * np.linspace(-0.6, 0.6, 5), width / 4
        period = max(trials, key=lambda each: _explained(x, y, each))
    return period


def _explained(x: Array, y: Array, period: float) -> float:
    """The nats that six harmonics gain by least squares."""
    phases = np.outer(x, 2 * math.pi * np.arange(1, 7) / period)
    basis = np.c_[np.cos(phases), np.sin(phases), np.polynomial.chebyshev.chebvander(2 * x - 1, 6)]
    errors = y - basis @ ridge_slope(basis, y, 1e-6 * len(y))
    return len(y) / 2 * math.log((y @ y + 1e-300) / (errors @ errors + 1e-300))
