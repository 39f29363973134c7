"""Learns a user's boundary from all the data, along with the side of each point."""

import copy

import numpy as np
import torch

from ....boundaries import is_fixed
from ....data.arrays import Array
from ....data.points import Points
from ....gp.exact import Side, Solver
from ....neighborhoods.spread import spread_subset
from ...parts import Setting
from .known_boundary import BLURS, Form, KnownBoundary, approach, fit_form
from .pairs import Fitter, Pair, best_pair, pair_fitter
from .proposals import Graph, propose

# Sides are fitted to this many points at a time: first spread out, then near the boundary.
_POINTS = 256
_ROUNDS = 8
# A point is in doubt within this many standard deviations of the boundary.
_DOUBT = 3.0


def settle(
    points: Points, setting: Setting, solver: Solver, explore: bool
) -> tuple[KnownBoundary, Array]:
    """The boundary's posterior, and whether each point is on its high side.

    Args:
        explore: Whether to look for the jump everywhere, rather than near the given boundary.
    """
    boundary = copy.deepcopy(setting.parts.boundary).eval()
    # The boundary is hard, so its sharpness has no effect.
    boundary.raw_sharpness.requires_grad_(False)
    form = Form(boundary, setting.units, setting.input_transform)
    if is_fixed(boundary):
        form, values = form.measured(points.X)
        return KnownBoundary(form, [], BLURS[-1]), values > 0
    rows = spread_subset(points.X, _POINTS)
    if np.ptp(form.measured(points.X)[1]) == 0:
        X = form.in_user_units(torch.from_numpy(points.X))
        boundary.initialize_from_data(X, torch.from_numpy(points.y))
    preference, is_judged = np.zeros(len(points)), np.zeros(len(points), bool)
    known, preference[rows] = _first_guess(points[rows], form, solver, explore)
    is_judged[rows] = True
    for _ in range(_ROUNDS):
        distance = np.abs(known.z(points.X))
        if is_judged[distance < _DOUBT].all():
            break
        # Those not yet judged come first, but only where they are in doubt.
        rows = np.sort(np.argsort(distance + _DOUBT * is_judged, kind="stable")[:_POINTS])
        near, is_high = points[rows], known.sides(points.X[rows], preference[rows])
        if (pair := _refined(near, is_high, solver)) is not None:
            preference[rows] = pair.preference(near)
        is_judged[rows] = True
        blurs = BLURS[max(known.blur, BLURS[2]) >= BLURS]
        known = fit_form(known.form, points.X[is_judged], preference[is_judged], blurs)
    return known, known.sides(points.X, preference)


def store(known: KnownBoundary, setting: Setting) -> None:
    """Give the parts' boundary the fitted values."""
    setting.parts.boundary.load_state_dict(known.form.boundary.state_dict())


def _fitter(points: Points, solver: Solver) -> tuple[Side, Fitter, Graph, list[Array]]:
    whole = solver.fit(points)
    graph = Graph(points.X, points.y, whole.prior.relevance)
    return whole, pair_fitter(whole, solver, graph), graph, propose(whole, graph, is_pooled=False)


def _refined(points: Points, is_high: Array, solver: Solver) -> Pair | None:
    """The best pair near this labelling, with its sides the same way round."""
    whole, fit_pair, graph, proposals = _fitter(points, solver)
    alike = [labels ^ ((labels == is_high).mean() < 0.5) for labels in proposals]
    return best_pair(whole, [is_high, *alike], graph, fit_pair)


def _first_guess(
    points: Points, form: Form, solver: Solver, explore: bool
) -> tuple[KnownBoundary, Array]:
    """The posterior and the preferences, from the start whose sides fit best in the end."""
    form, values = form.measured(points.X)
    best = KnownBoundary(form, [], BLURS[-1]), np.zeros(len(points))
    if len(points) < 4 or np.ptp(points.y) == 0:
        return best
    whole, fit_pair, graph, proposals = _fitter(points, solver)
    starts = [(form, values > 0)]
    if (found := best_pair(whole, proposals, graph, fit_pair)) is not None:
        # Either side may be the base side: the one nearer to the user's start has the first try.
        alike = found.is_high ^ (values[found.is_high].mean() < values[~found.is_high].mean())
        # Where the form is a little wrong, only the responses give sides that are pure.
        starts.append((form, alike))
        for labels in (alike, ~alike) if explore else ():
            near = approach(form, points.X, labels)
            known = fit_form(near, points.X, np.where(labels, 4.0, -4.0), BLURS[:5])
            starts.append((known.form, known.sides(points.X, np.where(labels, 4.0, -4.0))))
    best_evidence = -np.inf
    for start, is_high in starts:
        pair = None
        for _ in range(5):
            if is_high.all() or not is_high.any() or (pair and (pair.is_high == is_high).all()):
                break
            pair = fit_pair(is_high, pair)
            preference = pair.preference(points)
            known = fit_form(start, points.X, preference)
            start, is_high = known.form, known.sides(points.X, preference)
            # A side that the form cannot hold has a price, or a blurred boundary would do as well.
            evidence = pair.log_evidence - 2 * np.sum(pair.is_high != (known.z(points.X) > 0))
            if evidence > best_evidence + 1:
                best, best_evidence = (known, preference), evidence
    return best
