"""Overlapping neighbourhoods."""

import pytest
import torch

from gpytorch_jump import JumpGP
from tests.examples import normal, uniform


def test_predictions_have_no_seams_between_neighborhoods(overlapping_model):
    path = torch.stack([torch.full((4000,), 0.1), torch.linspace(0, 1, 4000)], -1)
    assert overlapping_model.predict(path).mean.diff().abs().max() < 2e-3


@pytest.mark.slow
def test_relevance_keeps_neighborhoods_local_among_idle_inputs():
    X, points = uniform(500, 6), uniform(300, 6, seed=3)

    def function(X):
        return torch.sin(25 * X[:, 0]) + 5 * (X[:, 0] > 0.5)

    model = JumpGP(X, function(X) + 0.02 * normal(500), num_neighbors=100).fit()
    assert (model.predict(points).median - function(points)).abs().median() < 0.02
    assert model.local_model(points[0]).train_inputs[0][:, 0].std() < 0.12
