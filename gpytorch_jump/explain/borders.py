"""Lists a model's jumps with no path: one for each pair of regions that touch."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.stats import qmc
from torch import Tensor

from ..boundaries import Threshold
from ..budgets import FEW_ROWS, LARGE_SAMPLE, SAMPLE_ROWS, SCENARIOS
from ..data.points import Array, outside_transforms, to_numpy
from ..gp.algebra import one_thread
from ..inference.workers import progress_bar
from ..jumps.jump import Jump
from ..jumps.queries import JumpQueries
from ..jumps.region_map import RegionMap
from ..jumps.regions import region_probabilities
from ..surrogate.joint_fit import leaders
from .rule_search import RuleSearch
from .rules import AtLeast, Rule, Term, Vocabulary

# From ``m x d`` points in the user's units to the number of each one's region.
Labeller = Callable[[Array], Array]


class Survey:
    """Training inputs and points between them, on which a map of regions is read.

    Attributes:
        X: The rows, and then as many as `LARGE_SAMPLE` on the way from one row to another. Those
            keep to whatever the rows obey, as shares that make a whole do.
    """

    def __init__(self, rows: Tensor, outcome: JumpQueries, words: Vocabulary) -> None:
        self._outcome, self.words, self._levels = outcome, words, sorted(words.schema.labels)
        X = np.unique(to_numpy(rows.double()), axis=0)
        X = X[np.argsort(np.arange(len(X)) * math.sqrt(2) % 1)[: 2 * LARGE_SAMPLE]]
        start, end, share = qmc.Sobol(3, seed=0).random(LARGE_SAMPLE).T
        start, end = (X[(each * len(X)).astype(int)] for each in (start, end))
        end[:, self._levels] = start[:, self._levels]
        self.X, self._count = np.r_[X, start + share[:, None] / 2 * (end - start)], len(X)

    def borders(self, label: Labeller, labels: Array) -> dict[tuple[int, int], Array]:
        """For each pair of regions that touch, points just on either side: ``2 x k x d``."""
        places = self._outcome.conversion.inputs(torch.tensor(self.X))
        starts, ends = list[int](), list[int]()
        for region in np.unique(labels) if np.ptp(labels) else ():
            own, others = np.flatnonzero(labels == region), np.flatnonzero(labels != region)
            distance, nearest = cKDTree(places[others]).query(places[own])
            for neighbor in np.unique(labels[others[nearest]]):
                facing = np.flatnonzero(labels[others[nearest]] == neighbor)
                facing = facing[np.argsort(distance[facing], kind="stable")[:SCENARIOS]]
                starts, ends = [*starts, *own[facing]], [*ends, *others[nearest[facing]]]
        if not starts:
            return {}
        near, far, home = self.X[starts], self.X[ends], labels[starts]
        if self._levels:
            # Other levels are far away, and so are never the nearest.
            rows = np.arange(len(self.X))[-SAMPLE_ROWS:]
            moved = self.X[rows]
            moved[:, self._levels] = np.roll(moved[:, self._levels], 1, 0)
            differs = label(moved) != labels[rows]
            near, far = np.r_[near, self.X[rows[differs]]], np.r_[far, moved[differs]]
            home = np.r_[home, labels[rows[differs]]]
        # Where the levels alone make the difference, there is no way across to halve.
        same_levels = far.copy()
        same_levels[:, self._levels] = near[:, self._levels]
        is_home = (label(same_levels) == home)[:, None]
        near, far = np.where(is_home, same_levels, near), np.where(is_home, far, same_levels)
        for _ in range(7):
            middle = np.where(is_home, near, (near + far) / 2)
            is_past = (label(middle) != home)[:, None]
            near, far = np.where(is_past, near, middle), np.where(is_past, middle, far)
        found = defaultdict(list)
        for first, second, *pair in zip(home.tolist(), label(far).tolist(), near, far, strict=True):
            found[min(first, second), max(first, second)].append(
                pair[:: 1 if first < second else -1]
            )
        enough = {key: pairs for key, pairs in found.items() if len(pairs) >= FEW_ROWS}
        return {key: np.swapaxes(pairs, 0, 1) for key, pairs in sorted(enough.items())}

    def rule(self, label: Labeller, labels: Array, pair: tuple[int, int]) -> tuple[Rule, bool]:
        """That which parts two regions, and whether it holds in the first, not in the second."""
        members = np.flatnonzero(np.isin(labels, pair))
        X, is_second, is_row = self.X[members], labels[members] == pair[1], members < self._count
        # A rule's cost grows with the rows, so that more data does not force a longer rule.
        weights = np.where(is_row, min(SAMPLE_ROWS / max(is_row.sum(), 1), 1), 2 / LARGE_SAMPLE)
        flips = self._flips(label, X[:: -(-len(X) // SAMPLE_ROWS)], pair)
        columns = sorted(np.argsort(-flips, kind="stable")[:8].tolist())
        terms = tuple(self._term(column) for column in columns if column not in self._levels)
        categories = tuple(column for column in columns if column in self._levels)
        condition, is_first = RuleSearch(X, is_second, weights, terms, categories).best()
        cutoff = self._outcome.fit.modules.boundary
        if isinstance(cutoff, Threshold) and (
            X[:, cutoff.position] >= cutoff.at.item()
        ).tolist() in (is_second.tolist(), (~is_second).tolist()):
            at = float(f"{cutoff.at.item():.15g}")
            condition, is_first = (
                AtLeast(cutoff.position, at),
                not is_second[X[:, cutoff.position].argmax()],
            )
        agrees = (condition.holds(X) != is_first) == is_second
        shares = [
            np.average(agrees[side], weights=weights[side]) for side in (is_second, ~is_second)
        ]
        read = condition.columns
        if not (is_faithful := bool(min(shares) >= 0.9 and read)):
            read = tuple(i for i in np.argsort(-flips).tolist() if flips[i] >= flips.max() / 4)
        inputs = tuple(map(self.words.key, dict.fromkeys(read)))
        return Rule(inputs, float(agrees.mean()), is_faithful, condition, self.words), is_first

    def _flips(self, label: Labeller, X: Array, pair: tuple[int, int]) -> Array:
        """For each input, how often another of its values moves a point to the other region."""
        X = X[:: -(-X.size // (4 * LARGE_SAMPLE))]
        before, flips = label(X), np.zeros(X.shape[1])
        for block in np.array_split(np.arange(X.shape[1]), -(-X.shape[1] // SCENARIOS)):
            moved = np.tile(X, (len(block), 1, 1))
            moved[np.arange(len(block)), :, block] = np.roll(X, len(X) // 2, 0).T[block]
            after = label(moved.reshape(-1, X.shape[1])).reshape(len(block), -1)
            flips[block] = (after == sum(pair) - before).mean(1)
        return flips

    def _term(self, column: int) -> Term:
        low, rates = self.X[:, column].min(), self._outcome.engine.spec.units.x_log_rate
        if column in self.words.schema.times:
            return Term(column, origin=low // 86400 * 86400)
        return Term(column, bool(column < len(rates) and rates[column] > 0 and low > 0))


@outside_transforms()
@torch.no_grad()
def list_jumps(
    outcomes: Sequence[tuple[Hashable, JumpQueries]],
    regions: RegionMap,
    rows: Tensor,
    words: Vocabulary,
    level: float,
    has_labels: bool,
) -> list[Jump]:
    """The edge of failure first, and then by size in deviations, room and probability.

    Outcomes that share boundaries have their borders found together, and apart from the others'.
    """
    survey, leading = Survey(rows, outcomes[0][1], words), leaders([own.fit for _, own in outcomes])

    def fails(X: Array) -> Array:
        return 1 * np.any([to_numpy(each.is_failing(torch.tensor(X))) for _, each in outcomes], 0)

    groups = defaultdict(list)
    ranked: list[Any] = []
    for outcome, leader in zip(outcomes, leading, strict=True):
        groups[0 if has_labels else leader].append(outcome)
    with one_thread():
        for group in groups.values():
            fits = sorted((own for _, own in group), key=lambda own: len(own.fit.other_regions))
            own_map = regions if len(groups) == 1 else RegionMap(fits, rows, None, False)
            ranked += _across_borders(survey, group, own_map, regions, fails, level)
        edges = list(_edge_of_failure(survey, fails, outcomes, level))
    return edges + [jump for _, jump in sorted(ranked, key=lambda entry: entry[0])]


def _across_borders(
    survey: Survey,
    outcomes: Any,
    regions: RegionMap,
    named: RegionMap,
    fails: Labeller,
    level: float,
) -> Iterator[tuple[float, Jump]]:
    """The jumps between these regions, with their ranks. ``named`` is the whole model's map."""

    def label(X: Array, own: RegionMap = regions) -> Array:
        return np.where(fails(X), -1, to_numpy(own.probabilities(torch.tensor(X))).argmax(1))

    borders = survey.borders(label, labels := label(survey.X))
    pairs, progress = [pair for pair in borders if pair[0] >= 0], outcomes[0][1].fit.config.progress
    for pair in progress_bar("Finding rules", progress, pairs, unit="border"):
        rule, is_reversed = survey.rule(label, labels, pair)
        ends = borders[pair][:: -1 if is_reversed else 1]
        places = np.unique([label(side, named) for side in ends], False, False, True, axis=1)
        names = tuple(named.names[i] for i in places[0][:, places[1].argmax()])
        jumping = [
            each for each in outcomes if len(outcomes) == 1 or _parts(each[1], ends, survey.X)
        ]
        each = [
            (name, own, _typical(own, ends, survey.X, level)) for name, own in jumping or outcomes
        ]
        room = min(np.mean(labels == region) for region in pair) ** 0.5
        least = min(max(jump.probability for _, _, jump in each), 0.5)
        for name, own, jump in (entry for entry in each if entry[2].probability >= least):
            weight = room * jump.probability * abs(jump.size) / _deviation(own)
            yield -weight, replace(jump, rule=rule, regions=names, outcome=name)


def _parts(outcome: JumpQueries, ends: Array, X: Array) -> bool:
    """Whether the outcome's own regions differ across most of a border."""
    step = (ends[1] - ends[0]) * [i not in outcome.schema.labels for i in range(X.shape[1])]
    step /= 3 * np.linalg.norm(step / (X.std(0) + 1e-300), axis=1, keepdims=True) + 1e-300
    places = (outcome.conversion.scaled(torch.tensor(x)) for x in (ends[0] - step, ends[1] + step))
    near, far = (region_probabilities(x, outcome.engine, False).argmax(1) for x in places)
    return bool((near != far).double().mean() > 0.5)


def _deviation(outcome: JumpQueries) -> float:
    return float(np.nanstd(to_numpy(outcome.fit.Y.double()))) + 1e-300


def _typical(outcome: JumpQueries, ends: Array, X: Array, level: float) -> Jump:
    """The jump at the crossing of the median size. ``ends`` are points on either side of each."""
    is_path = torch.tensor(~(ends[0] != ends[1])[:, sorted(outcome.schema.labels)].any(1))
    kept = is_path | (is_path.sum() < FEW_ROWS)
    (near, far), is_path = torch.tensor(ends.copy())[:, kept], is_path[kept]
    # A tenth of a deviation from the boundary, the medians are those of its two sides.
    step = (far - near) * is_path[:, None]
    length = (step / torch.tensor(X.std(0) + 1e-300)).norm(dim=1, keepdim=True)
    step = step / length.clamp_min(1e-300) / 10
    sides = torch.stack([near - step, far + step]).to(outcome.fit.X.device)
    law = outcome.fit.predict(sides, False, 1)
    sizes = law.median.diff(dim=0)[0].double().cpu()
    order = sizes.argsort(stable=True).tolist()
    found, middle = list[Jump](), order[len(order) // 2]
    for i in dict.fromkeys([middle, int(sizes.abs().argmax())]):
        if is_path[i] and max((jump.probability for jump in found), default=0) < 0.9:
            crossed = outcome.jumps_between(near[i] - 10 * step[i], far[i] + 10 * step[i], level, 0)
            found += sorted(crossed, key=lambda jump: _apart(jump, near[i], step[i]))[:1]
    if found:
        return max(found, key=lambda jump: jump.probability)
    # Regions that only levels or labels part have no crossing.
    error = law.variance[:, middle].sum().sqrt().item() * float(
        torch.special.ndtri(torch.tensor((1 + level) / 2))
    )
    size, position = sizes[middle].item(), far[middle].to(outcome.conversion.like)
    probability = (
        law.split_probability[:, middle].min().item() * (abs(size) > error) * (not is_path[middle])
    )
    interval = size - error, size + error
    return outcome.labelled(
        Jump(probability, position, position.repeat(2, 1), size, interval, level)
    )


def _apart(jump: Jump, x: Tensor, step: Tensor) -> float:
    column = step.abs().argmax()
    return abs(float((jump.position[column] - x[column]) / step[column])) / (
        jump.probability + 1e-9
    )


def _edge_of_failure(
    survey: Survey, fails: Labeller, outcomes: Sequence[tuple[Hashable, JumpQueries]], level: float
) -> Iterator[Jump]:
    labels = fails(survey.X)
    for pair, ends in survey.borders(fails, labels).items():
        rule, is_reversed = survey.rule(fails, labels, pair)
        models: list[Any] = [each.fit.feasibility for _, each in outcomes]
        probability = max(each.model.region_probability for each in models if each is not None)
        first = outcomes[0][1]
        position = first.conversion.like.new_tensor(ends[1, 0])
        edge = Jump(probability, position, position.repeat(2, 1), math.nan, (math.nan,) * 2, level)
        names = ("fails", "works") if is_reversed else ("works", "fails")
        yield replace(first.labelled(edge), rule=rule, regions=names)
