"""The rival accounts of a set of failures, each fitted on a bounded number of runs."""

import math

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import log_ndtr, ndtr

from ... import priors
from ...data.arrays import Array
from ...neighborhoods.spread import spread_subset
from .region import (
    Account,
    only_failures,
    only_strays,
    stray_rate,
    stray_shares,
    with_region,
)

# A latent GP costs the cube of its runs. More than this many are drawn on in rounds.
_ALL_AT_ONCE, _ROUNDS, _PER_ROUND = 320, 4, 64
_MOST_RUNS, _NEIGHBORS = 20_000, 10


def weighed_accounts(X: Array, failed: Array) -> tuple[list[Account], Array]:
    """Accounts whose log evidence includes their prior, and the runs that their latent GPs hold.

    Any first part of the runs must be a fair sample of them all.
    """
    if not failed.any():
        return [only_strays(failed)], np.arange(0)
    if failed.all():
        rows = spread_subset(X, _ALL_AT_ONCE)
        return [only_failures(X[rows])], rows
    X, failed = X[:_MOST_RUNS], failed[:_MOST_RUNS]
    is_held = np.arange(len(X)) < (len(X) if len(X) <= _ALL_AT_ONCE else _PER_ROUND)
    is_held[spread_subset(X, _PER_ROUND)] = True
    (sharp, gradual), chances = priors.FAILURE_EDGE_NOISES, priors.FAILURE_HYPOTHESES
    kinds = (
        (0.0, sharp, chances["sharp region"]),
        (0.0, gradual, chances["gradual region"]),
        (only_strays(failed).rate / 2, sharp, chances["region and background"]),
    )
    for remaining in range(_ROUNDS, -1, -1):
        fits = [
            _judged(account.given(prior), X, failed, is_held)
            for rate, edge, prior in kinds
            for account in with_region(X[is_held], failed[is_held], rate, edge)
        ]
        if is_held.all() or not remaining:
            break
        best, z = max(fits, key=lambda fit: fit[0].log_evidence)
        if not len(wanted := _telling(X, failed, is_held, z, best.rate)):
            break
        is_held[wanted] = True
    accounts = [
        *(account for account, _ in fits),
        only_strays(failed).given(chances["background alone"]),
    ]
    return accounts, np.flatnonzero(is_held)


def _judged(account: Account, X: Array, failed: Array, is_held: Array) -> tuple[Account, Array]:
    """The account once the runs not held have judged it, and each run's z given the held others."""
    has_strays = account.rate > 0
    assert account.latent is not None
    z, rate, is_rest = np.empty(len(X)), account.rate, ~is_held
    z[is_held] = account.latent.left_out
    if not is_rest.any():
        return account, z
    z[is_rest] = np.concatenate([account.latent.z(part) for part in np.array_split(X[is_rest], 16)])
    for _ in range(10 * has_strays):
        rate = stray_rate(stray_shares(z[failed], rate).sum(), (~failed).sum())[0]
    outside, inside = log_ndtr(-z), log_ndtr(z)
    if has_strays:
        outside, inside = (
            outside + math.log1p(-rate),
            np.logaddexp(inside, outside + math.log(rate)),
        )
    foreseen = np.where(failed, inside, outside)[is_rest].sum()
    return Account(account.latent, rate, account.log_evidence + foreseen), z


def _telling(X: Array, failed: Array, is_held: Array, z: Array, rate: float) -> Array:
    """More runs to hold: where the side is in doubt, and where the neighbours belie the account.

    A run's own outcome has no say, so those that are chosen stay a fair sample of their places.
    """
    chance = rate + (1 - rate) * ndtr(z)
    around = cKDTree(X).query(X, _NEIGHBORS + 1)[1][:, 1:]
    misses, variance = (part[around].sum(1) for part in (failed - chance, chance * (1 - chance)))
    belied = np.flatnonzero(~is_held & (misses**2 > 9 * variance + 3))
    doubtful = np.flatnonzero(~is_held & (np.abs(z) < 2))
    return np.union1d(belied[: _PER_ROUND // 2], doubtful[:_PER_ROUND])
