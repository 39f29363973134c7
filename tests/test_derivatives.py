"""First and second derivatives beside a jump, in each of torch's modes, against differences."""

import functools
import pickle

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.autograd import forward_ad
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import normal, sobol, tensor, uniform

pytestmark = pytest.mark.slow

X = uniform(24, 2, seed=0)
Y = (5 * X[:, 0]).sin() + 4 * (X[:, 1] > 0.5) + 0.02 * normal(24)
# One point whose side is in doubt, and one well within a side.
POINTS = tensor([[0.41, 0.49], [0.63, 0.81]])
MODELS = {
    "default": lambda: JumpGP(X, Y),
    "failures": lambda: JumpGP(X, Y.where(X[:, 0] < 0.8, torch.nan), nan_policy="failure"),
    "own modules": lambda: JumpGP(
        X, Y, covar_module=ScaleKernel(MaternKernel()), boundary=LinearBoundary(2)
    ),
}
QUANTITIES = {
    "mean": lambda model, x, _: model.posterior(x).mean,
    "variance": lambda model, x, _: model.predict(x).variance,
    "quantiles": lambda model, x, _: model.predict(x).quantile([0.1, 0.5]),
    "qLogEI": lambda model, x, sampler: qLogExpectedImprovement(model, 3.0, sampler)(x[None]),
}


@functools.cache
def saved(name):
    return pickle.dumps(MODELS[name]().fit())


def reverse(f, x):
    return torch.autograd.functional.jacobian(f, x, create_graph=x.requires_grad)


def forward(f, x):
    with forward_ad.dual_level():
        duals = (forward_ad.make_dual(x, step) for step in torch.eye(len(x)).to(x))
        return torch.stack([forward_ad.unpack_dual(f(dual)).tangent for dual in duals])


def differences(f, x):
    return torch.stack([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * torch.eye(len(x)).to(x)])


MODES = {
    "reverse": (reverse, torch.autograd.functional.hessian),
    "forward": (forward, lambda f, x: torch.func.jacfwd(torch.func.jacfwd(f))(x)),
    "torch.func": (lambda f, x: torch.func.grad(f)(x), lambda f, x: torch.func.hessian(f)(x)),
}


def function_of_points(name, quantity):
    # Unpickled, so that the mode under test is the first to build what the model caches.
    model, sampler = pickle.loads(saved(name)), started_sampler(name)
    return lambda x: QUANTITIES[quantity](model, x.view(-1, 2), sampler).sum()


@functools.cache
def started_sampler(name):
    """torch cannot start a Sobol sequence under torch.func."""
    (sampler := sobol(16))(pickle.loads(saved(name)).posterior(POINTS[None]))
    return sampler


@functools.cache
def by_differences(name, quantity):
    f, x = function_of_points(name, quantity), POINTS.flatten()
    return differences(f, x), differences(functools.partial(reverse, f), x)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_differences(name, quantity, mode):
    f, x = function_of_points(name, quantity), POINTS.flatten()
    for derive, expected in zip(MODES[mode], by_differences(name, quantity), strict=True):
        found = derive(f, x)
        assert_close(found, expected, rtol=0, atol=2e-3 * expected.abs().max().item())


def test_a_tangent_survives_among_many_points():
    model, points = pickle.loads(saved("default")), uniform(300, 2)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(points, torch.ones_like(points))
        tangent = forward_ad.unpack_dual(model.posterior(dual).mean[:, 0]).tangent
    assert_close(tangent, reverse(lambda x: model.predict(x).mean.sum(), points).sum(-1))


def test_vmap_over_points_raises():
    model = pickle.loads(saved("default"))
    with pytest.raises(RuntimeError, match="vmap"):
        torch.func.vmap(lambda x: model.predict(x).mean)(POINTS)
