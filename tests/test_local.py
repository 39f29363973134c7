"""The local ExactGP behind a prediction."""

import pytest
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_jump import JumpGP
from tests.examples import (
    MODELS,
    assert_local_model_predicts_the_same,
    normal,
    step_data,
    tensor,
    uniform,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("known_noise", [False, True])
def test_local_model_is_the_exact_gp_behind_the_prediction(name, known_noise):
    (X, Y), units = step_data(70), tensor([300.0, 0.01])
    Yvar = 10 + 20 * uniform(70, 1) if known_noise else None
    model = MODELS[name](X * units + 5, 100 * Y - 40, Yvar).fit()
    assert_local_model_predicts_the_same(model, uniform(12, 2) * units + 5)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, RBFKernel(), *map(MaternKernel, (0.5, 1.5, 2.5))])
def test_local_model_among_three_sides(kernel):
    X = uniform(90, 2)
    y = X[:, 0] + 10 * (X[:, 0] > 0.5) * (1 + (X[:, 1] > 0.5)) + 0.05 * normal(90)
    model = JumpGP(X, y, base_kernel=kernel).fit()
    assert_local_model_predicts_the_same(model, 0.35 + 0.3 * uniform(15, 2, seed=5))
