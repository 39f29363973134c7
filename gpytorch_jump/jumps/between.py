"""The jumps on a path: what the neighbourhoods along it see, joined and in the user's units."""

from dataclasses import dataclass

import numpy as np

from ..data.arrays import Array
from ..inference.bayes.engine import BayesEngine
from .crossings import Crossing, crossings
from .gap import Gap
from .jump import Jump
from .partition import Partition
from .path import Path

# A neighbourhood with this share of a jump's probability has its intervals included in the jump's.
_HEARD = 0.2


@dataclass(frozen=True)
class _Sighting:
    """One neighbourhood's crossing. ``sizes`` are its interval's ends, around its median."""

    neighborhood: int
    crossing: Crossing
    sizes: Array

    def is_like(self, other: "_Sighting") -> bool:
        """Whether two neighbourhoods see a step the same way, within twice their intervals."""
        first, second = self.crossing.span, other.crossing.span
        return (
            self.neighborhood != other.neighborhood
            and np.sign(self.sizes[1]) == np.sign(other.sizes[1])
            and abs(first[1] - second[1]) <= np.ptp(first) + np.ptp(second)
        )


def jumps_on(path: Path, engine: BayesEngine, level: float) -> list[Jump]:
    """All of them, however unlikely, in order."""
    t = path.steps(engine.data.X)
    weights, sightings = [], []
    is_known = engine.parametric is not None and engine.parametric[0].is_fixed
    for index, (tree, points, solver, weight) in enumerate(engine.trees(path.places(t))):
        weights.append(weight)
        for crossing in crossings(Partition(tree, points, solver), path, t, level, weight > 0):
            sightings.append(_Sighting(index, crossing, _sizes(crossing, path, level, is_known)))

    def says(sighting: _Sighting, positions: Array) -> float:
        weight = np.interp(positions, t, weights[sighting.neighborhood]).mean()
        return float(weight * sighting.crossing.probability)

    groups: list[list[_Sighting]] = []
    for sighting in sorted(sightings, key=lambda each: -says(each, each.crossing.positions)):
        alike = [group for group in groups if all(map(sighting.is_like, group))]
        middle = sighting.crossing.span[1]
        if alike:
            min(alike, key=lambda group: abs(group[0].crossing.span[1] - middle)).append(sighting)
        else:
            groups.append([sighting])

    jumps = []
    for group in sorted(groups, key=lambda group: group[0].crossing.span[1]):
        shares = np.array([says(each, group[0].crossing.positions) for each in group])
        heard = [each for each, s in zip(group, shares, strict=True) if s >= _HEARD * shares.sum()]
        spans = np.array([each.crossing.span for each in (group[0], *heard)])
        sizes = np.array([each.sizes for each in (group[0], *heard)])
        marks = path.points(np.array([spans[0, 1], spans.min(), spans.max()])).to(path.scales.like)
        size, interval = float(sizes[0, 1]), (float(sizes.min()), float(sizes.max()))
        probability = min(float(shares.sum()), 1.0)
        jumps.append(Jump(probability, marks[0], marks[1:], size, interval, level))
    return jumps


def _sizes(crossing: Crossing, path: Path, level: float, is_known: bool) -> Array:
    gap = Gap.between(*crossing.sides, path.places(crossing.positions), is_known)
    return gap.sizes(path.points(crossing.positions), path.scales, level)
