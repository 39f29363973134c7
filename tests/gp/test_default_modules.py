"""The default kernel: against GPyTorch's own, alone in an ExactGP, and as the model's."""

import copy
import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.means import ConstantMean
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.gp.covariance import RBF
from gpytorch_jump.gp.default_modules import DefaultKernel
from tests.examples import ExactModel, clear_of_step, normal, step, step_data, tensor, uniform

X, POINTS = uniform(30, 2), uniform(20, 2, seed=3)
Y = torch.sin(5 * X[:, 0]) * X[:, 1] + 0.05 * normal(30)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, RBF])
def test_without_main_effects_it_is_a_scaled_stock_kernel(nu):
    ours = DefaultKernel(2, nu).double().initialize(outputscale=3.0, main_effect=1e-9)
    stock = (RBFKernel(ard_num_dims=2) if nu == RBF else MaternKernel(nu, ard_num_dims=2)).double()
    ours.lengthscale = stock.lengthscale = tensor([0.3, 0.8])
    first, second = uniform(3, 5, 2), uniform(3, 5, 2, seed=3)
    for pair in ((first, first), (first, second), (first[0], second[0, :2])):
        assert_close(ours(*pair).to_dense(), 3 * stock(*pair).to_dense())
    assert_close(ours(first, second, diag=True), 3 * stock(first, second, diag=True))


@pytest.mark.parametrize(
    "check",
    ["test_no_batch_kernel_single_batch_x_no_ard", "test_no_batch_kernel_double_batch_x_no_ard"],
)
def test_gpytorchs_checks_of_shapes(check):
    class Case(BaseKernelTestCase):
        def create_kernel_no_ard(self, **options):
            return DefaultKernel(2)

        def assertAllClose(self, first, second, **tolerances):
            assert_close(first, second, rtol=1e-3, atol=1e-4)

        def assertEqual(self, first, second):
            assert first == second

    getattr(Case(), check)()


def test_it_is_trained_alone_in_an_exact_gp():
    gp = ExactModel(X, Y, ConstantMean(), copy.deepcopy(JumpGP(X, Y).covar_module)).double()
    optimizer = torch.optim.Adam(gp.parameters(), lr=0.2)
    for _ in range(60):
        optimizer.zero_grad()
        (-gp.marginal_likelihood()).backward()
        optimizer.step()
    assert all(parameter.grad.abs().sum() > 0 for parameter in gp.covar_module.parameters())
    assert (gp.eval()(POINTS).mean - torch.sin(5 * POINTS[:, 0]) * POINTS[:, 1]).abs().mean() < 0.08


def test_with_everything_frozen_the_model_is_the_exact_gp_of_its_modules():
    model = JumpGP(X, Y)
    model.covar_module.initialize(lengthscale=tensor([0.4, 0.9]), outputscale=0.3, input_warp=0.5)
    model.mean_module.constant, model.likelihood.noise = 0.2, 0.01
    before = copy.deepcopy(dict(model.requires_grad_(False).named_parameters()))
    prediction = model.fit().predict(POINTS)
    assert_close(dict(model.named_parameters()), before, atol=0, rtol=0)
    gp = ExactModel(X, Y, model.mean_module, model.covar_module).double()
    gp.likelihood.noise = model.likelihood.noise
    exact = gp.eval()(POINTS)
    assert_close(prediction.mean, exact.mean, atol=1e-5, rtol=0)
    assert_close(prediction.variance, exact.variance, atol=1e-5, rtol=0)


def sides_of(model, x):
    return [m for m in model.local_model(x).modules() if isinstance(m, DefaultKernel)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"), [("lengthscale", 0.37), ("outputscale", 2.0), ("trend", 5.0)]
)
def test_a_frozen_value_holds_on_every_side_and_after_saving(name, value):
    model, points = JumpGP(*step_data(60)), clear_of_step(10)
    setattr(model.covar_module, name, value)
    getattr(model.covar_module, f"raw_{name}").requires_grad_(False)
    median = model.fit().predict(points).median
    assert_close(median, step(points), atol=0.3, rtol=0)
    loaded = JumpGP(*step_data(60))
    loaded.load_state_dict(model.state_dict())
    for each in (model, loaded, pickle.loads(pickle.dumps(model))):
        assert_close(each.predict(points).median, median)
        kernels = [each.covar_module, *sides_of(each, points[0])]
        found = torch.cat([getattr(kernel, name).flatten() for kernel in kernels])
        assert len(kernels) >= 3 and found.tolist() == pytest.approx([value] * len(found))


def test_a_value_that_is_set_is_the_start_and_is_then_learned():
    x = uniform(60)
    y = torch.sin(3 * x) + 0.3 * torch.sin(70 * x) + 0.01 * normal(60)
    found = []
    for lengthscale, noise in ((0.03, 1e-4), (1.0, 0.05)):
        model = JumpGP(x, y)
        model.covar_module.lengthscale, model.likelihood.noise = lengthscale, noise
        found.append(model.fit().likelihood.noise.sqrt().item())
        assert model.covar_module.lengthscale.item() != pytest.approx(lengthscale, rel=1e-3)
        assert model.fit().likelihood.noise.sqrt().item() == found[-1]
    assert found[0] < 0.03 and found[1] > 0.15


def test_turning_gradients_off_after_a_fit_changes_no_prediction():
    model = JumpGP(*step_data(50)).fit()
    before = model.predict(POINTS).mean
    assert_close(copy.deepcopy(model.requires_grad_(False)).predict(POINTS).mean, before)


def test_each_outcome_has_its_own_kernel_in_the_batch():
    model = JumpGP(torch.stack([X, 5 * X]), torch.stack([Y, Y.abs()])[..., None]).fit()
    both = model.covar_module(torch.stack([X, 5 * X])).to_dense()
    assert_close(both[1], JumpGP(5 * X, Y.abs()).fit().covar_module(5 * X).to_dense())


def test_an_impossible_value_is_refused():
    with pytest.raises(ValueError, match="outputscale cannot be -1"):
        DefaultKernel(2).outputscale = -1.0


def test_a_frozen_lengthscale_is_that_of_the_whole_function():
    x = torch.linspace(0, 1, 21).double()
    model = JumpGP(x, torch.sin(5 * x))
    model.covar_module.lengthscale = 1e-3
    model.covar_module.raw_lengthscale.requires_grad_(False)
    between, free = x[:-1] + 0.025, JumpGP(x, torch.sin(5 * x))
    errors = [(m.fit().predict(between).mean - torch.sin(5 * between)).abs() for m in (model, free)]
    assert errors[0].mean() > 0.05 > 10 * errors[1].mean()
