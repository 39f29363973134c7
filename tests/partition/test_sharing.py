"""Outcomes share a boundary where the evidence says so, and their draws then agree on the side."""

import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.models.transforms import Log
from botorch.sampling.pathwise import draw_matheron_paths
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from gpytorch_jump.data.points import Points
from gpytorch_jump.gp.classifier import OFFSET, learn_boundary
from gpytorch_jump.partition.score import _labels
from gpytorch_jump.partition.tree import Shared, Split
from tests.examples import margin, normal, sobol, step, tensor, uniform

X, POINTS = uniform(120, 2), uniform(500, 2, seed=5)


def costly(X):
    return X[:, 1] - 2 * (margin(X) > 0)


def outcomes(X, measured=14):
    Y = torch.stack([step(X), costly(X)], -1) + 0.03 * normal(len(X), 2)
    Y[measured:, 1] = torch.nan
    return Y


def wrong_side(median):
    return ((median - costly(POINTS)).abs() > 1).double().mean()


@pytest.fixture(scope="module")
def model():
    return JumpGP(X, outcomes(X), nan_policy="omit").fit()


def test_a_cheap_outcome_places_the_boundary_of_a_costly_one(model):
    alone = JumpGP(X[:14], outcomes(X)[:14, 1]).fit().predict(POINTS).median
    assert wrong_side(model.predict(POINTS).median[:, 1]) < min(0.02, wrong_side(alone) / 3)


def test_the_labels_score_is_their_chance_given_the_other_outcome():
    """With sure labels, that is a ratio of two orthant probabilities."""
    x, sure = np.array([[0.35], [0.6], [0.0], [0.2], [0.8], [1.0]]), 30 * np.array([-1, 1.0])
    lent = np.r_[0, 0, sure.repeat(2)]
    alone = learn_boundary(x[2:], lent[2:], np.ones(1))
    shared, ones = Shared(0, x[2:], lent, alone.log_evidence, 1), np.ones(2)
    joint = alone.conditioned(x, shared.with_own(sure))
    points = Points(x[:2], sure, ones, 0 * ones, 0 * ones, None, np.arange(2))
    split = Split(joint, points, sure > 0, None, None, sure, shared=shared)
    signs = np.sign(shared.with_own(sure))
    latent = np.exp(-(((x - x.T) / alone.lengthscale) ** 2) / 2) + OFFSET
    latent = np.outer(signs, signs) * latent + alone.probit_noise**2 * np.eye(6)
    both, given = (
        multivariate_normal(cov=latent[i:, i:], seed=0).cdf(np.zeros(6 - i)) for i in (0, 2)
    )
    assert _labels(split) == pytest.approx(np.log(0.5 * both / given), abs=0.15)


def test_the_order_of_the_outcomes_changes_nothing(model):
    turned = JumpGP(X, outcomes(X).flip(1), nan_policy="omit").fit()
    assert_close(turned.predict(POINTS).mean.flip(1), model.predict(POINTS).mean)


@pytest.mark.slow
def test_a_plain_jump_in_few_rows_reveals_a_faint_one_in_many():
    faint = 0.5 * (margin(X) > 0) + 0.35 * normal(120)
    Y = torch.stack([faint, step(X).where(torch.arange(120) < 55, torch.nan)], -1)
    fits = JumpGP(X, Y, nan_policy="omit").fit().subset_output([0]), JumpGP(X, faint).fit()
    is_high = margin(POINTS) > 0
    shared, alone = (((fit.predict(POINTS).mean > 0.25) != is_high).sum() for fit in fits)
    assert shared < 0.8 * alone


@pytest.mark.slow
def test_outcomes_that_jump_elsewhere_or_nowhere_are_as_alone():
    Y = torch.stack([step(X), 3 * (X[:, 1] > 0.4) + X[:, 0], X.sin().sum(1)], -1)
    together = JumpGP(X, Y := Y + 0.05 * normal(120, 3)).fit().predict(POINTS).median
    for median, y in zip(together.T, Y.T, strict=True):
        assert (median - JumpGP(X, y).fit().predict(POINTS).median).abs().quantile(0.98) < 0.02


@pytest.mark.slow
def test_what_was_shared_is_kept(model):
    expected, loaded = model.predict(POINTS).mean, JumpGP(X, outcomes(X), nan_policy="omit")
    loaded.load_state_dict(model.state_dict())
    for clone in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(clone.predict(POINTS).mean, expected, atol=1e-5, rtol=0)
    single = pickle.loads(pickle.dumps(model.subset_output([1])))
    assert_close(single.predict(POINTS).mean, expected[:, 1], atol=1e-5, rtol=0)
    more = single.condition_on_observations(X[20:22], costly(X[20:22]))
    assert wrong_side(more.predict(POINTS).median) < 0.02
    assert wrong_side(more.fit().predict(POINTS).median) < 0.02


def test_new_rows_of_the_cheap_outcome_move_the_costly_ones_boundary():
    Y = outcomes(X)
    few = JumpGP(X[:20], Y[:20], nan_policy="omit").fit()
    many = few.condition_on_observations(X[20:], Y[20:])
    before, after = (wrong_side(each.predict(POINTS).median[:, 1]) for each in (few, many))
    assert after < min(0.02, 0.7 * before)


@pytest.mark.slow
def test_a_users_boundary_is_shared_too():
    both = JumpGP(X, outcomes(X, 10), nan_policy="omit", boundary=LinearBoundary(2)).fit()
    assert wrong_side(both.predict(POINTS).median[:, 1]) < 0.02


def test_many_rows_place_the_boundary_of_few():
    many = uniform(5000, 2)
    both = JumpGP(many, outcomes(many), nan_policy="omit").fit()
    assert wrong_side(both.subset_output([1]).predict(POINTS).median) < 0.005


LINE = torch.linspace(0, 1, 30).double()[:, None]
# Three regions, which the two outcomes put in different orders.
LEVELS = tensor([[10, 60], [30, 20], [50, 40]])
EDGES = tensor([[9.5 / 29], [19.5 / 29]])


@pytest.fixture(scope="module", params=[None, Log()], ids=["plain", "log"])
def phases(request):
    Y = LEVELS[torch.arange(30) // 10] + LINE + 0.01 * normal(30, 2)
    return JumpGP(LINE, Y, outcome_transform=request.param).fit()


@pytest.mark.slow
def test_draws_paths_and_fantasies_are_in_one_phase(phases):
    posterior, count = phases.posterior(EDGES), torch.Size([1000])
    members = ModelListGP(*(phases.subset_output([j]) for j in range(2)))
    every = [posterior.rsample(count), sobol(1024)(posterior)]
    every.append(draw_matheron_paths(phases, count)(EDGES).mT)
    if not hasattr(phases, "outcome_transform"):
        every.append(members.posterior(EDGES).rsample(count))
        every.append(phases.fantasize(EDGES, sobol(256)).train_targets[..., -2:].mT)
    for draws in every:
        phase = (draws.unsqueeze(-2) - LEVELS).abs().argmin(-2)
        assert (phase[..., 0] != phase[..., 1]).double().mean() < 0.03
        assert_close(phase[..., 0].double().mean(0), tensor([0.5, 1.5]), atol=0.15, rtol=0)


def test_the_covariance_between_outcomes_is_that_of_the_draws(phases):
    weights = ScalarizedPosteriorTransform(tensor([1, 1]))
    posterior = phases.posterior(EDGES, posterior_transform=weights)
    stddev = posterior.rsample(torch.Size([4000])).std(0)
    assert_close(posterior.variance.sqrt(), stddev, rtol=0.08, atol=0)
