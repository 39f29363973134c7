"""Wild readings, against regions."""

import pytest
import torch

from gpytorch_jump import JumpGP
from tests.examples import normal, rmse, tensor, uniform


def saddle(X):
    return torch.sin(4 * X[:, 0]) * torch.cos(3 * X[:, 1])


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
