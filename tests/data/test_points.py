"""Repeated inputs."""

import pytest

from gpytorch_jump import JumpGP
from tests.examples import awkward_designs, clear_of_step, normal, step


def test_a_much_repeated_point_teaches_the_noise_and_crowds_out_nothing():
    X, points = awkward_designs()["repeated"], clear_of_step(40, 0.15)
    model = JumpGP(X, step(X) + 0.1 * normal(len(X)), num_neighbors=40).fit()
    assert (model.predict(points).median - step(points)).abs().mean() < 0.12
    at_repeat = (model.predict(X[0], noise).variance.sqrt().item() for noise in (False, True))
    assert list(at_repeat) == pytest.approx([0.1 / 300**0.5, 0.1], rel=0.3)
