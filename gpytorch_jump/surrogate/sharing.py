"""Passes boundaries among the outcomes of one data set, and from the labels to them.

The outcomes are fitted in sequence, each given those before it: p(y₁) p(y₂ | y₁) p(y₃ | y₁, y₂).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..budgets import NEGLIGIBLE, SAMPLE_ROWS
from ..data.labels import RegionLabels
from ..data.points import outside_transforms, to_numpy
from ..data.scaling import Units
from ..gp.algebra import one_thread
from ..inference.bayes import BayesEngine
from ..partition.leaves import Leaf
from ..partition.proposals import Graph
from ..partition.sharing import (
    OtherRegions,
    RegionLikelihoods,
    divisions,
    instructive_rows,
    region_log_likelihoods,
)
from ..partition.tree import Node
from .outcome_fit import OutcomeFit


def _of_labels(labels: RegionLabels | None) -> OtherRegions:
    """The labelled rows' likelihoods of each region, if they name several."""
    if labels is None or len(labels.names) < 2:
        return ()
    is_named = labels.codes[:, None] == np.arange(len(labels.names))
    table = np.where(is_named, 0.0, np.log(labels.slip_chance)[:, None])
    # Labels at one input are evidence of one row.
    X, place = np.unique(to_numpy(labels.X.double()), axis=0, return_inverse=True)
    total = np.stack([np.bincount(place.ravel(), column) for column in table.T], 1)
    rows = instructive_rows((X - X.min(0)) / (np.ptp(X, axis=0) + 1e-300), total.argmax(1))
    return (RegionLikelihoods(-1, X[rows], total[rows]),)


def of_absent_outcomes(fits: Sequence[OutcomeFit]) -> OtherRegions:
    """What one data set's fits know from the outcomes that ``subset_output`` has left out."""
    present = {-1, *(fit.source for fit in fits)}
    found = {each.source: each for fit in fits for each in fit.other_regions}
    return tuple(each for source, each in found.items() if source not in present)


@outside_transforms()
def in_sequence(
    outcomes: Sequence[OutcomeFit],
    labels: RegionLabels | None,
    finish: Callable[[OutcomeFit], OutcomeFit],
) -> list[OutcomeFit]:
    """Give each outcome the regions of those before it, and then of any later one that helps it.

    Args:
        finish: Is applied to each outcome, once it has been given those regions.
    """
    given, fits = (*_of_labels(labels), *of_absent_outcomes(outcomes)), list(outcomes)

    def finished(i: int, regions: OtherRegions) -> OutcomeFit:
        is_same = regions == outcomes[i].other_regions
        return finish(outcomes[i] if is_same else replace(outcomes[i], other_regions=regions))

    order = [i for i, each in enumerate(outcomes) if each.has_succeeded]
    if len(order) < 2:
        return [finished(i, given) for i in range(len(fits))]
    order.sort(key=lambda i: priority(outcomes[i]), reverse=True)
    found: dict[int, RegionLikelihoods] = {}
    for i in [*order, *sorted(set(range(len(fits))) - set(order))]:
        fits[i] = finished(i, (*given, *found.values()))
        if (own := regions_of(fits[i])) is not None:
            found[i] = own
    for place, i in enumerate(order, 1):
        later = [
            j for j in order[place:] if j in found and _needs_refit(fits[i], fits[j], found[j])
        ]
        if later:
            fits[i] = finished(i, (*fits[i].other_regions, *map(found.__getitem__, later)))
    return fits


def priority(fit: OutcomeFit) -> tuple[int, float]:
    """An outcome goes earlier if it has far more rows, or else if its jumps stand out more."""
    rows = fit.successes()
    rows = replace(rows, X=fit.transforms.embedded(rows.X))
    points = BayesEngine.dataset(Units.from_data(rows.X, rows.y).scale(rows)).merged()[0]
    sample = points[:: -(-len(points) // SAMPLE_ROWS)]
    if len(sample) < 4:
        return 0, 0.0
    sizes = Graph(sample.X, sample.y, np.ones(sample.X.shape[1]), sample.censoring).sizes(sample.y)
    usual, large = np.quantile(sizes, [0.5, 0.97])
    return round(math.log2(len(points))), round(large / (usual + 1e-9 * large + 1e-300), 6)


def regions_of(fit: OutcomeFit) -> RegionLikelihoods | None:
    """None if it has no boundary, or only repeats what its boundaries' sources say."""
    if not isinstance(engine := fit.engine, BayesEngine):
        return None
    tree, points = engine.overview
    with one_thread():
        if (found := region_log_likelihoods(tree, points)) is None:
            return None
    rows, table = found
    for other in engine.spec.other_regions:
        if other.source in engine.boundary_sources:
            regions = np.unique([other.regions_at(points.X[rows]), table.argmax(1)], axis=1)[0]
            if len(set(regions)) == len(regions) and not _adds_rows(points.X[rows], other):
                return None
    X = fit.filled.successes.X[torch.from_numpy(engine.data_rows(points.ids[rows]))]
    return RegionLikelihoods(fit.source, to_numpy(X.double()), table, tree.leaves[0].lengthscale)


def _adds_rows(X: np.ndarray, other: RegionLikelihoods) -> bool:
    """Whether these places would add a tenth or more to the other's rows."""
    is_new = np.abs(other.X[other.nearest(X)] - X).max(1) > 1e-9
    return bool(is_new.sum() >= len(other.X) / 10)


def _unsettled(node: Node) -> Iterator[Leaf]:
    """The likeliest sides, with those still joined that only a faint jump parts."""
    split = node.likeliest_split
    if split is None or np.mean(np.abs(split.log_ratios) < NEGLIGIBLE) > 0.1:
        yield node.leaves[0]
    else:
        yield from (leaf for child in split.children for leaf in _unsettled(child))


def _needs_refit(fit: OutcomeFit, later: OutcomeFit, regions: RegionLikelihoods) -> bool:
    """Whether a later outcome has further rows on this one's boundary, or shows it a step."""
    assert isinstance(fit.engine, BayesEngine) and isinstance(later.engine, BayesEngine)
    tree, points = fit.engine.overview
    (scaled,) = fit.regions_in(fit.state.units, (regions,))
    own = RegionLikelihoods(fit.source, points.X, np.zeros((len(points), 1)))
    if fit.source in later.engine.boundary_sources and _adds_rows(scaled.X, own):
        return True
    with one_thread():
        steps = [each for leaf in _unsettled(tree) for each in divisions(leaf, (scaled,))]
    return any(step.gain > NEGLIGIBLE / 2 for step in steps)
