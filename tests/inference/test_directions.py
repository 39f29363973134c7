"""Inputs are rotated where the response has a grain, and everything follows the rotation."""

import pickle

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

from gpytorch_jump import JumpGP, priors
from tests.examples import (
    assert_local_model_predicts_the_same,
    missed,
    normal,
    rmse,
    tensor,
    uniform,
)

DIRECTION, POINTS = tensor([0.6, -0.5, 0.4, 0.48, 0, 0]), uniform(300, 6, seed=8)


def ridge(X):
    t = (X - 0.5) @ DIRECTION
    return torch.sin(6 * t) + 2 * t + 4 * (t > 0.25)


X = uniform(110, 6)
Y = ridge(X) + 0.05 * normal(110)


@pytest.fixture(scope="module")
def model():
    return JumpGP(X, Y).fit()


@pytest.mark.slow
def test_a_ridge_with_a_cliff_is_followed_among_idle_inputs(model):
    prediction = model.predict(POINTS)
    assert (prediction.median - ridge(POINTS)).abs().median() < 0.03
    assert missed(prediction, ridge(POINTS)) < 0.1
    assert set(model.jumps()[0].rule.inputs) == {0, 1, 2, 3}


def test_the_kernel_the_local_model_and_the_paths_follow(model):
    assert_local_model_predicts_the_same(model, POINTS[:3])
    along, across = 0.5 + 0.3 * DIRECTION, tensor([0.65, 0.68, 0.5, 0.5, 0.5, 0.5])
    covariance = model.covar_module(torch.stack([0 * along + 0.5, along, across])).to_dense()
    distances = covariance[0, 0] + covariance.diagonal() - 2 * covariance[0]
    assert distances[2] < distances[1] / 20
    paths = draw_matheron_paths(model, torch.Size([9]))(POINTS).median(0).values
    assert (paths - ridge(POINTS)).abs().median() < 0.04


@pytest.mark.slow
def test_it_is_saved_and_does_not_depend_on_the_order_of_columns(model):
    (loaded := JumpGP(X, Y)).load_state_dict(model.state_dict())
    for clone in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(clone.predict(POINTS).median, model.predict(POINTS).median)
    reversed_ = JumpGP(X.flip(1), Y).fit().predict(POINTS.flip(1)).median
    assert (reversed_ - model.predict(POINTS).median).abs().median() < 1e-3


def test_shares_of_a_mixture_do_not_upset_it():
    shares = uniform(400, 4).log()
    shares = (shares / shares.sum(1, keepdim=True)).round(decimals=3)
    truth = torch.sin(7 * (shares[:, 0] - shares[:, 1] + shares[:, 2] / 2))
    model = JumpGP(shares[:70], truth[:70] + 0.03 * normal(70)).fit()
    assert rmse(model.predict(shares[70:]), truth[70:]) < 0.06
    assert missed(model.predict(shares[70:]), truth[70:]) < 0.12


def test_a_sum_of_main_effects_is_left_on_its_axes():
    model = JumpGP(X, torch.sin(5 * X[:, 0]) + X[:, 1:4].sum(1) + 0.05 * normal(110)).fit()
    assert model._first.state.units.x_rotation is None


def test_the_doubt_about_a_turn_does_not_reach_exact_rows(monkeypatch):
    def stddevs():
        exact = JumpGP(X[:60], torch.sin(6 * X[:60] @ DIRECTION)).fit()
        assert exact._first.state.units.x_rotation is not None
        return exact.predict(torch.cat([X[:60], POINTS])).variance.sqrt()

    widened = stddevs()
    monkeypatch.setattr(priors, "ROTATED_DIRECTIONS", 0)
    ratio = widened / stddevs()
    assert ratio[:60].max() < 1.05 and ratio[60:].max() > 1.1
