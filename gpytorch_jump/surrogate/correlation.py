"""The correlation of the outcomes' errors, from how their left-out rows fall together."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from .. import priors
from ..data.points import Array, outside_transforms, to_numpy
from .left_out import leave_rows_out
from .outcome_fit import OutcomeFit


@outside_transforms()
@torch.no_grad()
def error_correlation(fits: Sequence[OutcomeFit]) -> Tensor | None:
    """``m x m``; or None, if no two outcomes are likelier to be correlated than not.

    For n rows whose normal scores have the correlation r, the log Bayes factor is about
    −(n − 3) log(1 − r²) / 2 − log(n) / 2 (Jeffreys 1961).
    """
    # With every parameter frozen, the model is the user's GP as it stands.
    is_free = any(p.requires_grad for m in fits[0].modules.named().values() for p in m.parameters())
    if len(fits) < 2 or fits[0].config.options.inference != "bayes" or not is_free:
        return None
    scores = np.stack([_normal_scores(fit) for fit in fits], 1)
    is_seen, scores = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    counts, squares = is_seen.T @ is_seen, scores.T**2 @ is_seen + 1e-300
    r = (scores.T @ scores / squares**0.5 / squares.T**0.5).clip(-0.9999, 0.9999)
    log_odds = -(counts - 3).clip(0) * np.log1p(-(r**2)) / 2 - np.log(counts + 1) / 2
    is_linked = log_odds + priors.CORRELATION_LOG_ODDS > math.log(len(fits) - 1)
    count, group = connected_components(is_linked, directed=False)
    if count == len(fits):
        return None
    np.fill_diagonal(r, 1)
    # Pairs that were seen in different rows may disagree, so the eigenvalues are kept positive.
    values, vectors = np.linalg.eigh(r * (group[:, None] == group))
    r = vectors * values.clip(1e-4) @ vectors.T * (group[:, None] == group)
    return torch.from_numpy(r / np.sqrt(np.outer(r.diagonal(), r.diagonal())))


def _normal_scores(fit: OutcomeFit) -> Array:
    """By rank, of each exact reading's left-out error on its own side; NaN for other rows."""
    y, scores = fit.rows.y.double(), np.full(len(fit.X), np.nan)
    if fit.is_binary or len(fit.X[~y.isnan()].unique(dim=0)) < 4:
        return scores
    quiet = replace(fit.config, progress=False)
    law = leave_rows_out(fit.keeping(config=quiet, fantasies=None), True, 1)
    z = law._standardized(y if law._warp is None else law._warp.to_model(y))
    likeliest = (law._log_weights - z**2 / 2 - law._stddevs.log()).nan_to_num().argmax(-1, True)
    scores[:] = to_numpy(z.gather(-1, likeliest)[:, 0])
    if (signs := fit.bounds.censoring(fit.Y, fit.rows.censoring)) is not None:
        scores[to_numpy(signs[:, 0] != 0)] = np.nan
    # Replicates are left out together, and so count once. Rounding keeps equal errors tied.
    scores[np.setdiff1d(range(len(y)), np.unique(to_numpy(fit.X), True, axis=0)[1])] = np.nan
    return ndtri(rankdata(scores.round(4), nan_policy="omit") / (np.isfinite(scores).sum() + 1))
