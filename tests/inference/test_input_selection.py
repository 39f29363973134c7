"""Inputs that span decades."""

import pytest
import torch

from gpytorch_jump import JumpGP
from tests.examples import assert_local_model_predicts_the_same, missed, normal, rmse, uniform


def doses(n, seed):
    U = uniform(n, 2, seed=seed)
    X = torch.stack([10 ** (5 * U[:, 0] - 6), U[:, 1]], -1)
    return X, torch.sin(7 * U[:, 0]) + U[:, 1]


@pytest.mark.parametrize("sign", [1, -1])
def test_they_are_fitted_about_as_well_as_their_logarithms(sign):
    (X, f), (points, truth) = doses(70, 1), doses(300, 3)
    y = f + 0.05 * normal(70)
    raw = JumpGP(sign * X, y).fit().predict(sign * points)
    X[:, 0], points[:, 0] = X[:, 0].log(), points[:, 0].log()
    by_hand = JumpGP(X, y).fit().predict(points)
    assert rmse(raw, truth) < 2 * rmse(by_hand, truth) and missed(raw, truth) < 0.1


def test_the_local_model_takes_the_users_units():
    X, f = doses(70, 1)
    model = JumpGP(X, f + 5 * (X[:, 0] > 1e-4) + 0.05 * normal(70)).fit()
    assert_local_model_predicts_the_same(model, doses(4, 3)[0])
