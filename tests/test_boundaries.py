"""The boundaries, on their own and under plain gradient descent."""

import math

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import UniformPrior
from torch.testing import assert_close

from gpytorch_jump import JumpKernel, JumpMean, LinearBoundary, PolynomialBoundary
from tests.examples import ExactModel, Wavy, margin, step_data, tensor


def test_boundaries_match_their_formulas():
    linear, quadratic = LinearBoundary(2).double(), PolynomialBoundary(2).double()
    linear.weight, linear.bias, linear.sharpness = [3.0, 4.0], -1.0, 2.0
    quadratic.weight, quadratic.bias = [0.1, 0.2, 0.3, 0.4, 0.5], 0.0
    x = tensor([[2.0, 1.0]])
    assert_close(linear(x), tensor([1.0]))
    assert_close(linear.side(x), tensor([(1 + math.tanh(2.0)) / 2]))
    assert_close(quadratic(x), tensor([0.2 + 0.2 + 1.2 + 0.8 + 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "corner"), [(0.5, 0.0), (2.2, 0.0), (4.0, -0.5), (5.5, -0.5)])
def test_plain_adam_learns_a_tilted_step(angle, corner):
    def is_high(U):
        return (U - 0.5) @ torch.tensor([math.cos(angle), math.sin(angle)]) > 0.05

    U, U_test, boundary = torch.rand(80, 2), torch.rand(1000, 2), LinearBoundary(2)
    y = 3 * is_high(U) + 0.3 * torch.sin(4 * U[:, 0]) + 0.05 * torch.randn(80)
    kernel = JumpKernel(boundary, ScaleKernel(RBFKernel()))
    model = ExactModel(U + corner, y, JumpMean(boundary), kernel)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        (-model.marginal_likelihood()).backward()
        optimizer.step()
    assert ((model.eval()(U_test + corner).mean > 1.5) == is_high(U_test)).float().mean() > 0.93


def test_start_from_data_in_any_units_and_batches():
    X, Y = step_data(200)
    X_raw, sign = X * tensor([1e6, 1e-6]) + tensor([1e9, 0]), tensor([[1], [-1]])
    boundary = LinearBoundary(2, batch_shape=[2]).double().initialize_from_data(X_raw, sign * Y.T)
    assert (sign * boundary(X_raw) * margin(X) > 0).double().mean(-1).min() > 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearBoundary(0), "dim must be"),
        (lambda: PolynomialBoundary(2, degree=0), "degree must be"),
        (lambda: LinearBoundary(2, sharpness=-1), "sharpness must be"),
        (lambda: LinearBoundary(2, active_dims=[0]), "active_dims must name"),
        (lambda: LinearBoundary(2)(torch.zeros(4, 3)), "reads 2 inputs"),
        (lambda: LinearBoundary(1).initialize_from_data(torch.zeros(3), torch.zeros(4)), "per row"),
        (lambda: JumpKernel(RBFKernel(), RBFKernel()), "must be a Boundary"),
        (lambda: JumpKernel(Wavy(), RBFKernel), "base_kernel must be"),
        (lambda: JumpMean(Wavy(), 0.0), "base_mean must be"),
        (lambda: JumpKernel(Wavy(), RBFKernel()).forward(None, None, False, True), "last_dim"),
    ],
)
def test_bad_modules_are_refused(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({"sharpness_constraint": Interval(10, 100)}, 10, 100),
        ({"sharpness_constraint": Interval(0.1, 2)}, 0.1, 2),
        ({"sharpness_constraint": GreaterThan(5.0)}, 5, 20),
        ({"sharpness_constraint": GreaterThan(10.0, transform=None)}, 10, 40),
        ({"sharpness_constraint": Interval(10, 100, initial_value=70)}, 69.9, 70.1),
        ({"sharpness_prior": UniformPrior(20.0, 30.0)}, 20, 30),
    ],
)
def test_the_default_sharpness_obeys_the_constraint_and_the_prior(settings, low, high):
    assert low < LinearBoundary(1, **settings).sharpness < high


def test_a_given_sharpness_outside_the_constraint_is_refused():
    with pytest.raises(ValueError, match="sharpness must satisfy"):
        LinearBoundary(1, sharpness=5, sharpness_constraint=Interval(10, 100))
