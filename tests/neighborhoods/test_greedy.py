"""Neighbourhoods that lower the variance most."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gpytorch_jump.neighborhoods.subsets import greedy_subset
from tests.examples import (
    MODELS,
    clear_of_step,
    normal,
    step,
    step_data,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overlapping", "mle", "local"])
def test_greedy_neighborhoods_differ_and_predict(name):
    models = [MODELS[name](*step_data(200), neighborhood=n).fit() for n in ("nearest", "greedy")]
    nearest, greedy = (model.local_model([0.2, 0.3]).train_inputs[0] for model in models)
    assert nearest.shape == greedy.shape and not torch.equal(nearest, greedy)
    points = clear_of_step(30, 0.3)
    assert (models[1].predict(points).median - step(points)).abs().median() < 0.2


def test_greedy_choice_matches_a_brute_force_search():
    pool = normal(40, 2).numpy()
    pool = pool[np.linalg.norm(pool, axis=1).argsort()]
    scaled, chosen = pool / np.linalg.norm(pool[9]), [0, 1, 2]

    def variance_removed(rows):
        K = np.exp(-(cdist(scaled[rows], scaled[rows]) ** 2) / 2) + 0.01 * np.eye(len(rows))
        cross = np.exp(-(scaled[rows] ** 2).sum(1) / 2)
        return cross @ np.linalg.solve(K, cross)

    while len(chosen) < 10:
        chosen.append(
            max(set(range(40)) - set(chosen), key=lambda i: variance_removed([*chosen, i]))
        )
    assert greedy_subset(pool[None], np.zeros((1, 1, 2)), 10, 3)[0].tolist() == chosen
