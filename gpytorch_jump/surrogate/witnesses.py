"""Passes boundaries among the outcomes of one data set, and from the labels to them.

The outcomes are fitted in turn, each given those before it: p(y₁) p(y₂ | y₁) p(y₃ | y₁, y₂).
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import torch

from ..budgets import NEGLIGIBLE, SAMPLE_ROWS
from ..data.labels import RegionLabels
from ..data.points import Points, outside_transforms, to_numpy
from ..data.training_data import Rows, TrainingData
from ..data.transforms import Units
from ..gp.algebra import one_thread
from ..inference.bayes import BayesEngine
from ..inference.engine import Engine
from ..partition.leaves import Leaf
from ..partition.proposals import Graph
from ..partition.sharing import Witness, Witnesses, divisions, instructive_rows, testimony
from ..partition.tree import Node


class HasEngine(Protocol):
    """An outcome's engine, and its data with the transforms and the witnesses that it has."""

    @property
    def engine(self) -> Engine: ...

    @property
    def data(self) -> TrainingData: ...


Fitted = TypeVar("Fitted", bound=HasEngine)


def of_labels(labels: RegionLabels | None) -> Witnesses:
    """A witness, if the labels name several regions."""
    if labels is None or len(labels.names) < 2:
        return ()
    is_named = labels.codes[:, None] == np.arange(len(labels.names))
    table = np.where(is_named, 0.0, np.log(labels.slip_chance)[:, None])
    # Labels at one input are evidence of one row.
    X, place = np.unique(to_numpy(labels.X.double()), axis=0, return_inverse=True)
    total = np.stack([np.bincount(place.ravel(), column) for column in table.T], 1)
    rows = instructive_rows((X - X.min(0)) / (np.ptp(X, axis=0) + 1e-300), total.argmax(1))
    return (Witness(-1, X[rows], total[rows]),)


def in_units(witnesses: Witnesses, data: TrainingData, units: Units) -> Witnesses:
    """With their rows as an engine takes them."""
    inputs = (data.transforms.training_inputs(data.X.new_tensor(each.X)) for each in witnesses)
    scaled = (to_numpy(units.scale_inputs(X)) for X in inputs)
    return tuple(replace(each, X=X) for each, X in zip(witnesses, scaled, strict=True))


@outside_transforms()
def in_turn(
    outcomes: Mapping[int, TrainingData],
    given: Witnesses,
    fitted: Callable[[int, Witnesses], Fitted],
) -> dict[int, Fitted]:
    """Fit each outcome, and again if a later one may have a boundary to give it.

    Args:
        outcomes: By their numbers as sources.
        given: The witnesses that are no outcome of these.
        fitted: Fits one of them under some witnesses.
    """
    if len(outcomes) == 1:
        return {source: fitted(source, given) for source in outcomes}
    order = sorted(outcomes, key=lambda source: _priority(outcomes[source]), reverse=True)
    fits, lent = dict[int, Fitted](), dict[int, Witness]()
    for source in order:
        fits[source] = fitted(source, (*given, *lent.values()))
        if (own := _witness(source, fits[source])) is not None:
            lent[source] = own
    for place, (source, fit) in enumerate(list(fits.items()), 1):
        later = [lent[each] for each in order[place:] if each in lent]
        if later := [each for each in later if _has_news(each, fits[each.source], source, fit)]:
            fits[source] = fitted(source, (*fit.data.witnesses, *later))
    return fits


def _priority(data: TrainingData) -> tuple[int, float]:
    """An outcome goes earlier if it has far more rows, or else if its jumps are plainer."""
    rows = data.successes
    scaled = BayesEngine.dataset(Units.from_data(rows.X, rows.y).scale(rows))
    points = Points.merged(scaled)[0]
    sample = points[:: -(-len(points) // SAMPLE_ROWS)]
    if len(sample) < 4:
        return 0, 0.0
    sizes = Graph(sample.X, sample.y, np.ones(sample.X.shape[1]), sample.censoring).sizes(sample.y)
    usual, large = np.quantile(sizes, [0.5, 0.97])
    return round(math.log2(len(points))), round(large / (usual + 1e-9 * large + 1e-300), 6)


def _witness(source: int, fit: HasEngine) -> Witness | None:
    """None if it has no boundary, or only repeats what its lenders say at their own rows."""
    if not isinstance(engine := fit.engine, BayesEngine):
        return None
    (tree, points), data = engine.overview, fit.data
    with one_thread():
        if (found := testimony(tree, points)) is None:
            return None
    rows, table = found
    lenders = [each for each in engine.spec.witnesses if each.source in engine.lenders]
    for lender in lenders:
        regions = np.unique([lender.regions_at(points.X[rows]), table.argmax(1)], axis=1)[0]
        if len(set(regions)) == len(regions) and not _adds_rows(points.X[rows], lender):
            return None
    inputs = Rows(data.X, data.Y).successes.X
    X = to_numpy(inputs[torch.from_numpy(engine.data_rows(points.ids[rows]))].double())
    return Witness(source, X, table, tree.leaves[0].lengthscale)


def _adds_rows(X: np.ndarray, witness: Witness) -> bool:
    """Whether these places would add a tenth or more to the witness's rows."""
    is_new = np.abs(witness.X[witness.nearest(X)] - X).max(1) > 1e-9
    return bool(is_new.sum() >= len(witness.X) / 10)


def _unsettled(node: Node) -> Iterator[Leaf]:
    """The likeliest sides, with those still joined that only a faint jump parts."""
    split = node.likeliest_split
    if split is None or np.mean(np.abs(split.log_ratios) < NEGLIGIBLE) > 0.1:
        yield node.leaves[0]
    else:
        yield from (leaf for child in split.children for leaf in _unsettled(child))


def _has_news(witness: Witness, later: HasEngine, source: int, fit: HasEngine) -> bool:
    """Whether a later outcome has further rows on this one's boundary, or shows it a step."""
    assert isinstance(fit.engine, BayesEngine) and isinstance(later.engine, BayesEngine)
    tree, points = fit.engine.overview
    (scaled,) = in_units((witness,), fit.data, fit.engine.spec.units)
    own = Witness(source, points.X, np.zeros((len(points), 1)))
    if source in later.engine.lenders and _adds_rows(scaled.X, own):
        return True
    with one_thread():
        steps = [each for leaf in _unsettled(tree) for each in divisions(leaf, (scaled,))]
    return any(step.gain > NEGLIGIBLE / 2 for step in steps)
