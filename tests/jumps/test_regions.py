"""Labels follow the true regions, and agree wherever and whenever they are asked for."""

import copy

import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from benchmarks.jumps import alarms, fitted, ramp, rand_index
from tests.examples import clear_of_step, margin, normal, uniform


@pytest.mark.slow
@pytest.mark.parametrize("name", ["junction", "islands"])
def test_labels_match_the_truth(name):
    assert rand_index(name, seed=2) >= 0.9


@pytest.mark.slow
def test_labels_agree_across_neighborhoods_and_calls(overlapping_model):
    X = clear_of_step(60)
    labels = overlapping_model.regions(X)
    assert adjusted_rand_score(margin(X) > 0, labels) == 1 and labels.max() == 1
    fresh = copy.deepcopy(overlapping_model)
    assert [fresh.regions(x[None]).item() for x in X[:6]] == labels[:6].tolist()
    assert torch.equal(fresh.regions(X.view(3, 20, 2)), labels.view(3, 20))
    assert fresh.regions(X[:0]).shape == (0,)


def test_the_largest_region_is_zero_and_like_pieces_are_one():
    x = torch.linspace(0, 1, 100).double()
    is_raised = ((x > 0.1) & (x < 0.2)) | ((x > 0.7) & (x < 0.85))
    model = fitted(x, 5 * is_raised + 0.1 * normal(100))
    places = [0.05, 0.15, 0.5, 0.8, 0.95]
    assert model.regions(places).tolist() == [0, 1, 0, 1, 0]
    apart = model.regions(places, connected=True)
    assert len(apart.unique()) == 5 and apart[2] == 0


def test_a_fading_jump_keeps_two_regions():
    X = uniform(200, 2)
    model = fitted(X, 10 * (X[:, 0] - 0.4).relu() * (X[:, 1] > 0.5) + 0.02 * normal(200))
    assert len(model.regions([[0.8, 0.3], [0.8, 0.7]]).unique()) == 2
    assert model.jumps_between([0.1, 0], [0.1, 1]) == []
    (jump,) = model.jumps_between([0.8, 0], [0.8, 1])
    assert jump.size == pytest.approx(4, abs=0.2)


def test_smooth_data_is_one_region():
    X = uniform(80, 2)
    assert not fitted(X, torch.sin(5 * X).sum(1) + 0.05 * normal(80)).regions(X).any()


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [(1, 31), (2, 32), (5, 33), (5, 37)])
def test_a_steep_ramp_is_neither_a_jump_nor_a_border(dim, seed):
    assert alarms(ramp(seed, dim)) == (False, False)
