"""How plainly two sides differ: in their values, and in their places."""

import numpy as np
from scipy.special import entr, log_ndtr

from ....data.arrays import Array
from ....gp.exact import Side
from .learned_boundary import LearnedBoundary
from .node import Split

# Nats by which a response six or so standard deviations from one side prefers the other.
CLEAR = 7.0
# Places tell the sides apart plainly if they leave this share of a blind guess's log loss.
_PLAIN_CONFUSION = 0.06
# Sides plainly forecast better if they leave this share of the whole's left-out error.
_PLAIN_GAIN = 0.8


def clarity(preference: Array, is_high: Array) -> float:
    """The typical preference on the side that is less sure of its points."""
    return min(float(np.median(np.abs(preference[members]))) for members in (is_high, ~is_high))


def _confusion(boundary: LearnedBoundary) -> float:
    """The log loss of each point's side, foreseen from the others', over that of a blind guess."""
    share = boundary.is_high.mean()
    margin = np.where(boundary.is_high, boundary.left_out, -boundary.left_out)
    return -log_ndtr(margin).mean() / entr([share, 1 - share]).sum()


def are_apart(boundary: LearnedBoundary, preference: Array) -> bool:
    """Whether the sides differ enough, in place or in value, to be searched for further splits."""
    return _confusion(boundary) < 0.3 or clarity(preference, boundary.is_high) > CLEAR


def vagueness(split: Split, whole: Side) -> float:
    """0 if the sides are plainly apart in place or in value, or plainly forecast better than the
    whole; 1 if none of these comes close.
    """
    boundary, points = split.boundary, split.points
    assert isinstance(boundary, LearnedBoundary)
    in_place = np.clip(_confusion(boundary) / _PLAIN_CONFUSION - 1, 0, 1)
    if in_place == 0:
        return 0.0
    preference = split.high.log_density(points) - split.low.log_density(points)
    in_value = np.clip(2 - clarity(preference, split.is_high) / CLEAR, 0, 1)
    low, high, unsplit = (s.predict(points)[0] for s in (split.low.whole, split.high.whole, whole))
    errors = np.abs(points.y - [np.where(boundary.left_out > 0, high, low), unsplit]).sum(1)
    # Among few points, a gain may be luck.
    ratio = errors[0] / (errors[1] + 1e-300) + 1 / len(points) ** 0.5
    return float(in_place * in_value * np.clip((ratio - _PLAIN_GAIN) / (1 - _PLAIN_GAIN), 0, 1))
