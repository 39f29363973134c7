"""Chooses between a linear and a logarithmic scale for the responses, by the evidence.

It comes before the search for jumps, which on the wrong scale would find many that are not there.
Each scale gets one rough GP for each well-separated group of responses, so that a jump, which any
logarithm shrinks, does not decide. As in Box and Cox (1964), the logarithms are divided by the
geometric mean of their slope, which makes the two evidences densities of the same responses.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .. import priors
from ..budgets import FEW_ROWS, SAMPLE_ROWS
from ..data.points import Points
from ..data.rows import Rows
from ..data.scaling import Units
from ..gp.algebra import one_thread
from ..inference.bayes import solver_for
from .fitting import SpecInUnits
from .outcome import Outcome


def prefers_logarithms(data: Outcome, spec_in: SpecInUnits) -> bool:
    own = replace(data.rows, X=data.X).successes
    scale = replace(data, is_logarithmic=True).log_scale
    if scale is None or len(own.y) < 2 * FEW_ROWS:
        return False
    # Zero is an atom, which has the same probability on either scale.
    y, kept = own.y.double(), (own.y != 0).nonzero()[:, 0]
    sizes = -scale.log_slope(y)
    if not _spans_decades(sizes[kept]):
        return False
    tasks, log_odds = data.config.tasks, priors.LOG_RESPONSE_LOG_ODDS
    sources = own.X[:, tasks.column] if tasks else torch.zeros_like(y)
    # Known variances are left out: those that grow with the readings would excuse any misfit.
    rows = replace(data.successes(), Y=own.Y.double(), Yvar=None)
    for code in sources.unique():
        members = kept[sources[kept] == code]
        members = members[y[members].argsort(stable=True)][
            :: -(-len(members) // (SAMPLE_ROWS // 2)) or 1
        ]
        for group in _separated(members, scale(y)):
            if len(group) > FEW_ROWS and _spans_decades(sizes[group]):
                linear = rows[group]
                is_exact = (
                    torch.ones_like(linear.Y)
                    if linear.censoring is None
                    else 1 - linear.censoring.abs()
                )
                unit = (sizes[group] @ (is_exact[:, 0] + 1e-9) / (is_exact + 1e-9).sum()).exp()
                units = replace(Units.from_data(rows.X, y[group]), y_scale=unit)
                log_odds += _evidence(
                    scale.applied(linear), replace(units, y_scale=unit / unit), spec_in
                )
                log_odds -= _evidence(linear, units, spec_in)
    return log_odds > 0


def _spans_decades(log_sizes: Tensor) -> bool:
    """Over a narrower span, a side's own warp is as good as a logarithm."""
    return bool(log_sizes.max() - log_sizes.min() > np.log(priors.LOG_RESPONSE_SPAN))


def _separated(members: Tensor, z: Tensor) -> Iterator[Tensor]:
    """Groups of these rows, which are sorted by z, with a gap wider than either between them."""
    values = z[members]
    cut = int(values.diff().argmax()) + 1 if len(members) > 2 * FEW_ROWS else 0
    if not cut or values[cut] - values[cut - 1] <= max(
        values[cut - 1] - values[0], values[-1] - values[cut]
    ):
        yield members
    else:
        yield from (*_separated(members[:cut], z), *_separated(members[cut:], z))


def _evidence(rows: Rows, units: Units, spec_in: SpecInUnits) -> float:
    points = Points.sorted(units.scale(rows), is_canonical=True).merged()[0]
    with one_thread():
        return solver_for(spec_in(units), points.X).fit_roughly(points).log_evidence
