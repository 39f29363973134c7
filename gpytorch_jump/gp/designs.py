"""How far a response may stray from its GP between the levels of a designed experiment.

No row checks the GP there. But rows that no quadratic fits show detail finer than the design, and a
step between two levels passes for a slope and a curvature of equal size.
"""

import math

import numpy as np

from .. import priors
from ..data.points import Array, Points


def unresolved_deviation(rows: Points, noise: float) -> float:
    """In the responses' units, for a side with this noise variance."""
    X = rows.X[:, np.ptp(rows.X, axis=0) > 0]
    X = 2 * (X - X.min(0)) / np.ptp(X, axis=0) - 1
    return math.hypot(
        priors.LACK_OF_FIT_FACTOR * _lack_of_fit(X, rows.filled, noise),
        priors.HIDDEN_STEP_FACTOR * _hidden_step(X, rows.filled),
    )


def _lack_of_fit(X: Array, y: Array, noise: float) -> float:
    """The deviation about the best quadratic, less the noise. Its kernel is (1 + x · x')²."""
    sizes, vectors = np.linalg.eigh((1 + X @ X.T) ** 2)
    residuals = y @ vectors[:, sizes < 1e-10 * sizes[-1]]
    return math.sqrt(max(residuals @ residuals - len(residuals) * noise, 0) / (len(residuals) + 1))


def _hidden_step(X: Array, y: Array) -> float:
    """A main effect a x + b x² on x = −1, 0, 1 may hold a step of 2 min(|a|, |b|).

    The largest counts, by the square of its share of the variation, as any dome has a slight one.
    """
    terms = np.c_[X, X**2]
    terms -= terms.mean(0)
    weights = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T @ y)
    step = 2 * np.abs(weights).reshape(2, -1).min(0).max(initial=0)
    return float(step * min(step / (2 * y.std() + 1e-300), 1) ** 2)
