"""What a design of three levels leaves unresolved, against closed forms."""

import itertools

import numpy as np
import pytest

from gpytorch_jump.gp.designs import _hidden_step, _lack_of_fit

X = np.array([*itertools.product([-1.0, 0.0, 1.0], repeat=3)])


def test_the_lack_of_fit_is_that_of_least_squares_less_the_noise():
    y = X[:, 0] ** 2 - X[:, 1] * X[:, 2] + X.prod(1)
    # The three-way product is orthogonal to every quadratic, and is ±1 at eight of the rows.
    assert _lack_of_fit(X, y, 0.1) ** 2 == pytest.approx((8 - 17 * 0.1) / 18)
    assert _lack_of_fit(X, y - X.prod(1), 0.0) < 1e-9


def test_a_step_is_read_from_a_main_effect_but_not_from_a_plane_or_a_centred_dome():
    assert _hidden_step(X, 5.0 * (X[:, 1] > 0.5)) == pytest.approx(5, rel=1e-3)
    assert _hidden_step(X, X.sum(1)) < 1e-9 and _hidden_step(X, (X**2).sum(1)) < 1e-9
