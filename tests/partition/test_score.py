"""A tree's log posterior, against a sum over every labelling of a dozen rows."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp

from gpytorch_jump import priors
from gpytorch_jump.data.points import Points
from gpytorch_jump.gp.exact import Prior, Side, Solver
from gpytorch_jump.gp.outliers import Outliers
from gpytorch_jump.partition.search import grow

X = np.linspace(0, 1, 12)[:, None]
NOISE = np.array([0.3, -1.2, 0.7, 0.1, -0.6, 0.4, -0.3, 1.1, -0.9, 0.2, 0.8, -0.5]) * 0.2


def kernel(a, b):
    return 0.1 * np.exp(-((a - b.T) ** 2) / (2 * 0.4**2))


class KnownPrior(Prior):
    scale, signal, noise, has_constant, lengthscale, floor = 1.0, 0.1, 0.04, True, np.ones(1), 0.0

    def between(self, X, train_X):
        return np.zeros(len(X)), np.full(len(X), self.signal), kernel(X, train_X)

    at = modules = None


class KnownSolver(Solver):
    """Every side has the same hyperparameters, so that its evidence is in closed form."""

    has_empirical_prior, write_typical = False, None

    def fit(self, points, like=None):
        return Side(points, KnownPrior(), 0.0, kernel(points.X, points.X))

    def fit_part(self, points, parent, like, resolution):
        return self.fit(points)


def gp_evidence(rows, y):
    """With a constant whose prior is flat, as the limit of a wide normal."""
    covariance = kernel(X[rows], X[rows]) + 0.04 * np.eye(rows.sum()) + 1e6
    misfit = y[rows] @ np.linalg.solve(covariance, y[rows])
    log_determinant = np.linalg.slogdet(2 * math.pi * covariance)[1]
    return (math.log(2 * math.pi * 1e6) - misfit - log_determinant) / 2


def constants_evidence(groups, y):
    """With one noise, whose logarithm has a flat prior of a standard normal's height."""
    squares, freedom = sum(y[g].var() * g.sum() for g in groups), sum(g.sum() - 1 for g in groups)
    log_sigma = np.linspace(-6, 3, 300)
    each = -freedom * (log_sigma + math.log(2 * math.pi) / 2) - squares / 2 / np.exp(2 * log_sigma)
    sizes = sum(math.log(g.sum()) for g in groups)
    return np.logaddexp.reduce(each) + math.log(9 / 299) - (sizes + math.log(2 * math.pi)) / 2


def no_outliers(rows):
    few, many = priors.OUTLIER_RATE
    return sum(math.log((many + i) / (few + many + i)) for i in range(rows.sum()))


def side_evidence(rows, y):
    chance, gp = priors.CONSTANT_CHANCE, gp_evidence(rows, y)
    if rows.sum() == 1:
        return gp
    return np.logaddexp(gp + math.log(1 - chance), constants_evidence([rows], y) + math.log(chance))


@pytest.fixture(scope="module")
def label_prior():
    """Of each labelling that divides the rows, by drawing boundaries from their stated prior."""
    rng, total = np.random.default_rng(0), np.zeros(2**12)
    for common, own, rough in rng.standard_t(priors.FREEDOM, (400, 3)):
        length, noise = priors.BOUNDARY_LENGTHSCALE, priors.BOUNDARY_NOISE
        lengthscale = length.median * math.exp(length.shared * common + length.scale * own)
        covariance = np.exp(-((X - X.T) ** 2) / (2 * lengthscale**2)) + priors.BOUNDARY_OFFSET
        covariance += (noise.median**2 * math.exp(2 * noise.scale * rough) + 1e-12) * np.eye(12)
        draws = rng.normal(size=(4000, 12)) @ np.linalg.cholesky(covariance).T > 0
        counts = np.bincount(draws @ 2 ** np.arange(11, -1, -1), minlength=2**12) * 1.0
        counts[[0, -1]] = 0
        total += counts / max(counts.sum(), 1)
    return total / total.sum()


def log_terms(y, label_prior):
    """Each labelling's term in the odds of one split against none, as docs/method.md has it."""
    everyone, chance, terms = np.ones(12, bool), priors.CONSTANT_CHANCE, {}
    whole = side_evidence(everyone, y) + no_outliers(everyone)

    @functools.cache
    def evidences(labels):
        rows = np.array(labels)
        return side_evidence(rows, y), gp_evidence(rows, y), no_outliers(rows)

    for labels, prior in zip(itertools.product([False, True], repeat=12), label_prior, strict=True):
        if prior > 0:
            sides = np.array(labels), ~np.array(labels)
            own, shared, outliers = np.sum([evidences(tuple(rows)) for rows in sides], 0)
            own += math.log(priors.AMPLITUDE.scale / priors.SIDE_SCALES.scale)
            cases = np.array([own, shared, constants_evidence(sides, y)])
            pair = np.logaddexp.reduce(cases + np.log([(1 - chance) / 2, (1 - chance) / 4, chance]))
            pair += outliers - math.log(np.ptp(y))
            structure = priors.SPLIT_CHANCE * (1 - priors.SPLIT_CHANCE)
            terms[labels] = math.log(structure * prior) + pair - whole
    return terms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "between"), [(0.9, 0.0), (1.2, 0.5), (2.0, 0.0), (-1.6, 0.5), (6.0, 0.0)]
)
def test_the_odds_of_a_split_are_the_sum_over_all_labellings(
    size, between, label_prior, monkeypatch
):
    # Planes have a test of their own, and a GP with no free hyperparameter has no parallel.
    monkeypatch.setattr(priors, "PLANE_LOG_ODDS", -math.inf)
    y = NOISE + size * np.r_[np.zeros(5), between, np.ones(6)]
    ones, zeros = np.ones(12), np.zeros(12)
    node = grow(Points(X, y, ones, zeros, zeros, None, np.arange(12)), KnownSolver())
    terms = log_terms(y, label_prior)
    assert node.split_log_odds == pytest.approx(logsumexp(list(terms.values())), abs=0.7)
    found = terms[tuple(node.split.is_high)]
    assert found > max(terms.values()) - 0.7


def test_the_outliers_evidence_is_the_integral_that_it_states():
    errors, rows, deviation = np.array([3.0, 7.0, -2.0]), 30, 0.2
    (few, many), (freedom, scale, weight) = priors.OUTLIER_RATE, priors.OUTLIER_SPREAD

    def of_one_cause(errors):
        logs, count = np.log(np.abs(errors) / (priors.OUTLIER_SIZE * deviation)), len(errors)

        def given(variance):
            sizes = stats.multivariate_normal(cov=variance * (np.eye(count) + 1 / weight)).pdf(logs)
            return sizes * stats.invgamma(freedom / 2, scale=freedom * scale**2 / 2).pdf(variance)

        which = stats.betabinom(rows, few, many).pmf(count) / math.comb(rows, count)
        above = int(np.sum(errors > 0))
        signs = stats.betabinom(count, 0.5, 0.5).pmf(above) / math.comb(count, above)
        return which * signs * quad(given, 0, np.inf)[0] / np.abs(errors).prod()

    expected = of_one_cause(errors) + of_one_cause(errors[[0, 2]]) * of_one_cause(errors[[1]])
    assert Outliers(errors, rows, deviation).log_evidence == pytest.approx(
        math.log(expected), abs=1e-3
    )
