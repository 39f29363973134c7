"""Outliers, against regions."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import normal, rmse, tensor, uniform


def saddle(X):
    return torch.sin(4 * X[:, 0]) * torch.cos(3 * X[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("n", "slips"), [(60, [30]), (200, [8, -15, 40, 9]), (3000, [10] * 30)])
def test_outliers_make_no_region(n, slips):
    X, points = uniform(n, 2), uniform(400, 2, seed=3)
    y = saddle(X) + 0.05 * normal(n)
    clean = JumpGP(X, y).fit().predict(points)
    y[: len(slips)] += tensor(slips)
    model = JumpGP(X, y).fit()
    assert rmse(model.predict(points), saddle(points)) < 1.5 * rmse(clean, saddle(points))
    assert (model.predict(X[0]).median - saddle(X[:1])).abs() < 0.3


def test_observations_that_agree_make_a_region():
    X, middle = uniform(200, 2), tensor([0.4, 0.6])
    is_inside = (X - middle).norm(dim=-1) < 0.1
    model = JumpGP(X, saddle(X) + 10 * is_inside + 0.05 * normal(200)).fit()
    assert is_inside.sum() < 10 and model.predict(X[is_inside].mean(0)).median > 9


@pytest.mark.parametrize("sign", [1, -1])
def test_outliers_to_one_side_give_a_tail_on_that_side_alone(sign):
    X, points, is_outlier = uniform(150, 2), uniform(50, 2, seed=3), uniform(150, seed=4) < 0.1
    model = JumpGP(X, saddle(X) + 0.1 * normal(150) + sign * 5 * is_outlier * (1 + X[:, 0])).fit()
    readings = model.predict(points, observation_noise=True)
    mirrored, beyond = [readings.cdf(-3.0).mean(), 1 - readings.cdf(3.0).mean()][::sign]
    assert beyond == pytest.approx(is_outlier.double().mean().item(), abs=0.015) and mirrored < 1e-3
    assert rmse(model.predict(points), saddle(points)) < 0.06
    assert_close(model.posterior(points, observation_noise=True).mean[:, 0], readings.mean)
    assert_close(model.posterior(points, observation_noise=True).variance[:, 0], readings.variance)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_wild_noise_does_not_drag_the_mean(seed):
    X, points = uniform(120, 2, seed=10 + seed), uniform(200, 2, seed=3)
    cauchy = normal(120, seed=seed) / normal(120, seed=20 + seed)
    assert rmse(JumpGP(X, saddle(X) + 0.05 * cauchy).fit().predict(points), saddle(points)) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_small_region_among_many_inputs_is_no_set_of_outliers(seed):
    X = uniform(100, 4, seed=seed)
    is_inside = (X - 0.5).norm(dim=-1) < 0.42
    prediction = JumpGP(X, 15 * is_inside + normal(100)).fit().predict([[0.5] * 4])
    assert prediction.split_probability > 0.9 and prediction.median > 12
