"""Sides with a kernel, a mean or a likelihood of the user's own."""

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
    get_gaussian_likelihood_with_lognormal_prior,
)
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior, UniformPrior
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import (
    assert_local_model_predicts_the_same,
    clear_of_step,
    normal,
    step,
    step_data,
    tensor,
    uniform,
)

KERNELS = {
    "botorch": lambda: get_covar_module_with_dim_scaled_prior(2),
    "matern": lambda: ScaleKernel(MaternKernel(ard_num_dims=2)),
    "sum": lambda: ScaleKernel(RBFKernel(active_dims=[0])) + LinearKernel(active_dims=[1]),
    "product": lambda: ScaleKernel(PeriodicKernel(active_dims=[0]) * RBFKernel(active_dims=[1])),
}


def smooth_data(n=40):
    X = uniform(n, 2)
    return X, (torch.sin(4 * X[:, 0]) + X[:, 1] + 0.05 * normal(n)).unsqueeze(-1)


def error(model, points, truth):
    return (model.predict(points).median - truth).abs().mean().item()


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_smooth_data_gives_single_task_gps_fit(name):
    def build(kind):
        likelihood = get_gaussian_likelihood_with_lognormal_prior()
        parts = {"covar_module": KERNELS[name](), "mean_module": ConstantMean()}
        model = kind(
            50 * X + 300, 9 * Y, input_transform=Normalize(2), likelihood=likelihood, **parts
        )
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model

    (X, Y), points = smooth_data(), 50 * uniform(20, 2, seed=3) + 300
    ours, theirs = build(JumpGP), build(SingleTaskGP)
    prediction, expected = ours.predict(points), theirs.posterior(points)
    stddev = expected.variance[:, 0].sqrt()
    assert ((prediction.median - expected.mean[:, 0]).abs() < 0.1 * stddev).all()
    assert_close(prediction.component_variances[:, 0].sqrt(), stddev, rtol=0.05, atol=0)
    assert_close(ours.likelihood.noise, theirs.likelihood.noise, rtol=0.05, atol=0)
    if name == "botorch":
        assert_close(
            ours.covar_module.lengthscale, theirs.covar_module.lengthscale, rtol=0.01, atol=0
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_serves_across_a_jump(name):
    model, points = JumpGP(*step_data(70), covar_module=KERNELS[name]()).fit(), clear_of_step(50)
    assert error(model, points, step(points)) < 0.07
    assert model.predict(points).split_probability.min() > 0.99
    assert_local_model_predicts_the_same(model, uniform(3, 2))


def test_each_side_has_its_own_period_and_extrapolates_with_it():
    def wave(x):
        return torch.where(
            x < 5, torch.sin(2 * torch.pi * x), 8 + torch.sin(2 * torch.pi * x / 1.1)
        )

    x, kernel = 10 * uniform(100), ScaleKernel(PeriodicKernel())
    kernel.base_kernel.period_length = 1.05
    model = JumpGP(x, wave(x) + 0.05 * normal(100), covar_module=kernel).fit()
    for end in (1.0, 9.0):
        points = end + torch.linspace(-1.5, 1.5, 30).double()
        assert error(model, points, wave(points)) < 0.04
    jump = model.local_model([1.0]).covar_module
    found = [p for name, p in jump.named_parameters() if name.endswith("raw_period_length")]
    assert sorted(torch.nn.functional.softplus(p).item() for p in found) == pytest.approx(
        [1, 1.1], abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts", [lambda: {"covar_module": LinearKernel()}, lambda: {"mean_module": LinearMean(1)}]
)
def test_each_side_has_its_own_slope_and_extrapolates_with_it(parts):
    def lines(x):
        return torch.where(x < 0.5, 2 * x, 9 - 3 * x)

    x, far = uniform(50), tensor([-0.3, 1.3])
    model = JumpGP(x, lines(x) + 0.02 * normal(50), **parts()).fit()
    assert error(model, far, lines(far)) < 0.06


def test_the_starting_period_decides_which_is_found():
    x, found = 6 * uniform(50), []
    for start in (0.98, 2.02):
        kernel = PeriodicKernel().initialize(period_length=start)
        JumpGP(x, torch.sin(2 * torch.pi * x) + 0.05 * normal(50), covar_module=kernel).fit()
        found.append(kernel.period_length.item())
    assert found == pytest.approx([1, 2], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("data", [smooth_data, step_data])
@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({"lengthscale_prior": NormalPrior(0.15, 1e-3)}, 0.14, 0.16),
        ({"lengthscale_constraint": Interval(0.1, 0.2)}, 0.1, 0.2001),
        (
            {"lengthscale_constraint": Interval(0.1, 0.2, transform=None, initial_value=0.12)},
            0.19,
            0.2001,
        ),
        ({"lengthscale_constraint": GreaterThan(3.0, transform=None)}, 3, 100),
        ({"lengthscale_prior": UniformPrior(0.6, 0.7)}, 0.6, 0.7),
        ({"lengthscale_prior": UniformPrior(0.2, 0.3)}, 0.2, 0.3),
    ],
)
def test_priors_and_constraints_hold_on_every_side(data, settings, low, high):
    model = JumpGP(*data(40), covar_module=ScaleKernel(RBFKernel(**settings))).fit()
    modules = [*model.covar_module.modules(), *model.local_model([0.2, 0.2]).modules()]
    found = [module.lengthscale.item() for module in modules if isinstance(module, RBFKernel)]
    assert len(found) >= 3 and low <= min(found) <= max(found) <= high
    assert model.likelihood.noise.item() != pytest.approx(0.01)


def test_frozen_parameters_stay_and_the_rest_are_learned():
    kernel, likelihood = ScaleKernel(RBFKernel()), GaussianLikelihood()
    kernel.base_kernel.initialize(lengthscale=0.5).requires_grad_(False)
    model = JumpGP(*step_data(50), covar_module=kernel, likelihood=likelihood).fit()
    assert model.covar_module is kernel and model.likelihood is likelihood
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.5)
    assert kernel.outputscale < 0.3 and likelihood.noise < 1e-3


def test_with_all_frozen_it_is_gpytorchs_exact_gp():
    def build(kind):
        likelihood = GaussianLikelihood().initialize(noise=0.01)
        kernel = RBFKernel().initialize(lengthscale=0.4)
        parts = {"covar_module": kernel, "mean_module": ZeroMean(), "likelihood": likelihood}
        return kind(*smooth_data(), **parts).requires_grad_(False)

    points = uniform(9, 2, seed=3)
    ours, theirs = build(JumpGP).fit().predict(points), build(SingleTaskGP).posterior(points)
    assert_close(ours.component_means[:, 0], theirs.mean[:, 0], atol=1e-5, rtol=0)
    assert_close(ours.component_variances[:, 0], theirs.variance[:, 0], atol=0, rtol=1e-3)


@pytest.mark.parametrize("normalized", [False, True])
def test_a_kernel_sees_the_inputs_after_the_transform(normalized):
    (X, Y), points, units = step_data(60), clear_of_step(40), tensor([2000.0, 0.01])
    kernel, transform = ScaleKernel(RBFKernel(ard_num_dims=2)), Normalize(2) if normalized else None
    seen = torch.ones(2) if normalized else units
    kernel.base_kernel.lengthscale = 0.5 * seen
    model = JumpGP(X * units, 1e6 * Y, input_transform=transform, covar_module=kernel).fit()
    assert error(model, points * units, 1e6 * step(points)) < 7e4
    assert 0.2 < kernel.base_kernel.lengthscale[0, 0] / seen[0] < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["botorch", "sum"])
def test_float32(name):
    (X, Y), points = (part.float() for part in step_data(60)), clear_of_step(40).float()
    model = JumpGP(X, Y, covar_module=KERNELS[name](), mean_module=LinearMean(2)).fit()
    assert error(model, points, step(points)) < 0.07
    assert model.posterior(points).rsample().dtype == torch.float32


@pytest.mark.slow
def test_a_fixed_noise_likelihood_is_train_yvar_in_standardised_units():
    (X, Y), Yvar, points = step_data(40), 0.01 * uniform(40, 1) + 0.01, uniform(9, 2)
    likelihood = FixedNoiseGaussianLikelihood(Yvar[:, 0] / Y.var())
    first, second = (
        JumpGP(X, Y, covar_module=KERNELS["matern"](), **noise).fit().predict(points, True)
        for noise in ({"likelihood": likelihood}, {"train_Yvar": Yvar})
    )
    assert_close(first.median, second.median, atol=1e-4, rtol=0)
    assert_close(first.variance, second.variance, atol=0, rtol=1e-3)


def test_repeated_inputs_teach_single_task_gps_noise():
    X = uniform(12, 2).repeat(4, 1)
    Y = (X.sum(-1) + 0.1 * normal(48)).unsqueeze(-1)
    models = [
        kind(
            X, Y, covar_module=RBFKernel(), mean_module=ZeroMean(), likelihood=GaussianLikelihood()
        )
        for kind in (JumpGP, SingleTaskGP)
    ]
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(*(model.likelihood.noise for model in models), rtol=0.02, atol=0)


@pytest.mark.slow
def test_many_neighborhoods_share_one_kernel():
    model = JumpGP(*step_data(120), covar_module=KERNELS["matern"](), num_neighbors=60).fit()
    points = clear_of_step(10)
    assert error(model, points, step(points)) < 0.05
