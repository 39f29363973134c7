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
from ..data.log_scale import with_exact_zeros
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
    y = with_exact_zeros(own.y.double())
    sizes, kept = -scale.log_slope(y), y.nonzero()[:, 0]
    # A limit hides the lower end of the span, so a value below it counts as far below.
    is_below = torch.zeros_like(y).bool() if own.censoring is None else own.censoring[:, 0] * y < 0
    spans = sizes - np.log(priors.BELOW_A_LIMIT) * is_below
    # Among readings of both signs, a few large ones are outliers, and show no scale.
    is_signed = scale.log_unit > y[kept].abs().min().log()
    if not _spans_decades(spans[kept].clamp_max(spans[kept].quantile(0.8 if is_signed else 1.0))):
        return False
    if is_below.any() and not is_signed:
        log_odds = priors.DETECTION_LIMIT_LOG_ODDS
    else:
        rise = float(sizes[kept].max() - spans[kept].median()) / np.log(priors.LOG_RESPONSE_RISE)
        log_odds = priors.LOG_RESPONSE_LOG_ODDS + priors.CAPPED_RESPONSE_LOG_ODDS * max(1 - rise, 0)
    tasks = data.config.tasks
    sources = own.X[:, tasks.column] if tasks else torch.zeros_like(y)
    # Known variances are left out: those that grow with the readings would excuse any misfit.
    rows = replace(data.successes(), Y=own.Y.double(), Yvar=None)
    for code in sources.unique():
        members = _without_floor(kept[sources[kept] == code], y, own.censoring)
        members = members[y[members].argsort(stable=True)][
            :: -(-len(members) // (SAMPLE_ROWS // 2)) or 1
        ]
        for group in _separated(members, y, scale(y)):
            if len(group) > FEW_ROWS and _spans_decades(spans[group]):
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


def _without_floor(members: Tensor, y: Tensor, censoring: Tensor | None) -> Tensor:
    """Ties at the least size are an atom too, which a logarithm's slope would overrate."""
    if len(members) < FEW_ROWS:
        return members
    sizes = y[members].abs()
    is_floor = sizes == sizes.min()
    if censoring is not None:
        is_floor &= censoring[members, 0] == 0
    return members[~is_floor] if is_floor.sum() >= FEW_ROWS else members


def _spans_decades(log_sizes: Tensor) -> bool:
    """Over a narrower span, a side's own warp is as good as a logarithm."""
    return bool(log_sizes.max() - log_sizes.min() > np.log(priors.LOG_RESPONSE_SPAN))


def _separated(members: Tensor, y: Tensor, z: Tensor) -> Iterator[Tensor]:
    """Groups of these sorted rows, with a gap wider than either between them, in z or in y.

    On a logarithmic scale the largest y always stand apart, so a gap in y needs a cluster above it.
    """
    if len(members) > 2 * FEW_ROWS:
        y_own, z_own = y[members], z[members]
        in_z = z_own.diff() / (z_own[:-1] - z_own[0]).maximum(z_own[-1] - z_own[1:])
        widths = (y_own - y_own[0])[FEW_ROWS:-4].maximum(
            y_own[FEW_ROWS + 4 :] - y_own[FEW_ROWS + 1 : -3]
        )
        for ratios, first in ((in_z, 1), (y_own.diff()[FEW_ROWS:-3] / widths / 2, FEW_ROWS + 1)):
            if len(ratios) and (ratios := ratios.nan_to_num()).max() > 1:
                cut = first + int(ratios.argmax())
                yield from (*_separated(members[:cut], y, z), *_separated(members[cut:], y, z))
                return
    yield members


def _evidence(rows: Rows, units: Units, spec_in: SpecInUnits) -> float:
    points = Points.sorted(units.scale(rows), is_canonical=True).merged()[0]
    with one_thread():
        return solver_for(spec_in(units), points.X).fit_roughly(points).log_evidence
