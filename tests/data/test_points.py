"""Repeated inputs."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import awkward_designs, clear_of_step, normal, step, uniform


def test_a_much_repeated_point_teaches_the_noise_and_crowds_out_nothing():
    X, points = awkward_designs()["repeated"], clear_of_step(40, 0.15)
    model = JumpGP(X, step(X) + 0.1 * normal(len(X)), num_neighbors=40).fit()
    assert (model.predict(points).median - step(points)).abs().mean() < 0.12
    at_repeat = (model.predict(X[0], noise).variance.sqrt().item() for noise in (False, True))
    assert list(at_repeat) == pytest.approx([0.1 / 300**0.5, 0.1], rel=0.3)


@pytest.mark.parametrize("digits", [2, 12])
@pytest.mark.parametrize("is_known", [False, True])
def test_a_row_that_is_pasted_twice_is_one_observation(digits, is_known):
    X, points = uniform(60, 2), uniform(20, 2, seed=3)
    y = (torch.sin(5 * X[:, 0]) + 0.3 * normal(60)).round(decimals=digits)
    once, twice = (
        JumpGP(X[rows], y[rows], 0 * y[rows] + 0.09 if is_known else None)
        .fit()
        .predict(points, True)
        for rows in (torch.arange(60), torch.arange(85) % 60)
    )
    assert_close((twice.mean, twice.variance), (once.mean, once.variance))


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_replicates_that_rounding_makes_equal_all_count(step):
    X = uniform(15, 2).repeat(8, 1)
    y = step * (20 * X[:, 0] + 0.6 * normal(120)).round()
    noise = JumpGP(X, y).fit().likelihood.noise.item()
    assert noise == pytest.approx(y.view(8, 15).var(0).mean().item(), rel=0.2)


def test_a_deterministic_simulator_that_is_run_twice_stays_sharp():
    X, points = uniform(40, 2).repeat(2, 1), uniform(50, 2, seed=3)
    prediction = JumpGP(X, X.sin().sum(-1)).fit().predict(points, observation_noise=True)
    assert (prediction.median - points.sin().sum(-1)).abs().mean() < 1e-3
    assert prediction.variance.sqrt().median() < 5e-3
