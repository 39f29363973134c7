"""What the default prior can say: main effects, offsets of levels, and trends."""

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

from benchmarks import accuracy, peers, problems
from gpytorch_jump import JumpGP
from tests.examples import missed, normal, rmse, tensor, uniform


def test_main_effects_are_learned_from_five_rows_for_each_input():
    def function(X):
        return torch.sin(5 * X + torch.arange(8)).sum(-1)

    X, points = uniform(48, 8), uniform(300, 8, seed=3)
    prediction = JumpGP(X, function(X) + 0.05 * normal(48)).fit().predict(points)
    assert rmse(prediction, function(points)) < 0.3 * function(points).std()
    assert missed(prediction, function(points)) < 0.1


def test_interactions_are_learned_where_no_input_matters_alone():
    def function(X):
        return torch.cos(torch.pi * X[:, 0]) * torch.cos(torch.pi * X[:, 1])

    X, points = uniform(50, 4), uniform(300, 4, seed=3)
    prediction = JumpGP(X, function(X) + 0.02 * normal(50)).fit().predict(points)
    assert rmse(prediction, function(points)) < 0.15 * function(points).std()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "function",
    [lambda X: torch.sin(3 * X[:, 0] * X[:, 1] + 2 * X[:, 2]), lambda X: X @ normal(30, seed=7)],
    ids=["three active", "all active"],
)
def test_forty_rows_show_whether_few_of_thirty_inputs_are_active(function, seed):
    X, points = uniform(40, 30, seed=seed), uniform(300, 30, seed=9)
    spread = function(points).std()
    prediction = (
        JumpGP(X, function(X) + 0.05 * spread * normal(40, seed=seed)).fit().predict(points)
    )
    assert rmse(prediction, function(points)) < 0.3 * spread
    assert missed(prediction, function(points)) < 0.1


def test_sparse_bits_are_ranked_about_as_well_as_by_the_true_prior():
    bits = (uniform(340, 200) < 0.03).double()
    truth = bits @ normal(200)
    X, y = bits[:40] - bits[:40].mean(0), truth[:40] + 0.1 * normal(40, seed=5)
    ridge = bits[40:] @ X.T @ torch.linalg.solve(X @ X.T + 0.01 * torch.eye(40), y - y.mean())
    prediction = JumpGP(bits[:40], y).fit().predict(bits[40:])
    ours, best = torch.stack([truth[40:], prediction.mean, ridge]).corrcoef()[0, 1:]
    assert ours > 0.8 * best
    # Most candidates have bits that no row has. Their variance stays near the prior's.
    assert 0.6 < prediction.variance.sqrt().mean() / y.std() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "rows", "size"), [(2, 30, 4), (2, 30, 1000), (30, 120, 100)])
def test_levels_share_a_shape_whatever_their_offsets(levels, rows, size):
    def function(X):
        return torch.sin(5 * X[:, 0]) + X[:, 1] ** 2 + size * normal(levels)[X[:, 2].long()]

    # With two levels, the second has three rows.
    level = torch.arange(rows) % levels if levels > 2 else torch.arange(rows) < 3
    X, points = torch.cat([uniform(rows, 2), level[:, None]], 1), uniform(200, 3, seed=3)
    points[:, 2] = 1 + torch.arange(200) % (levels - 1)
    prediction = (
        JumpGP(X, function(X) + 0.03 * normal(rows, seed=5), cat_dims=[2]).fit().predict(points)
    )
    assert rmse(prediction, function(points)) < 0.1
    assert missed(prediction, function(points)) < 0.15


@pytest.mark.parametrize("size", [0.3, 10])
@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.filterwarnings("ignore:Column 1 of X is categorical")
def test_an_untried_level_is_as_uncertain_as_the_others_differ(size, is_declared):
    level, offsets = torch.arange(96) % 12, size * normal(12)
    X = torch.stack([uniform(96), level], -1)
    y = 3 * torch.sin(5 * X[:, 0]) + offsets[level] + 0.02 * normal(96, seed=5)
    model = JumpGP(X, y, cat_dims={1: range(13)} if is_declared else [1]).fit()
    x = tensor([[0.4, 12]])
    before = model.predict(x)
    assert 0.6 < before.variance.sqrt() / offsets.std() < 1.8
    assert (before.mean - 3 * np.sin(2) - offsets.mean()).abs() < offsets.std()
    after = model.fantasize(x, SobolQMCNormalSampler(torch.Size([8]), seed=0))
    assert after.posterior(tensor([[0.7, 12]])).variance.mean() < 0.1 * before.variance


@pytest.mark.parametrize("slope", [0, 8])
def test_a_trend_goes_on_only_where_the_data_shows_one(slope):
    def function(X):
        return slope * X[:, 0] + torch.sin(40 * X[:, 0]) / 2 + X[:, 1]

    X, points = uniform(120, 2), uniform(100, 2, seed=3) * tensor([0.3, 1]) + tensor([1.3, 0])
    prediction = JumpGP(X, function(X) + 0.1 * normal(120)).fit().predict(points)
    # A constant mean would be off by about 7 with the trend.
    assert rmse(prediction, function(points)) < 1 and missed(prediction, function(points)) < 0.1


@pytest.mark.slow
def test_a_response_that_saturates_is_easier_than_for_a_stationary_gp():
    def function(X):
        return (1 - np.exp(-12 * X[:, 0])) * (1 - np.exp(-8 * X[:, 1]))

    cases = [problems.analytic(function, seed, noise=0.003, dim=2, n=40) for seed in range(3)]
    models = peers.jump_gp, peers.single_task_gp
    ours, theirs = (sum(accuracy.score(model, case)[0] for case in cases) for model in models)
    assert ours < 0.7 * theirs
