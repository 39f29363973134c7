"""A model with the user's parts does all that the default one does, or says why it cannot."""

import copy
import pickle

import joblib
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Round
from botorch.optim import optimize_acqf
from gpytorch.kernels import LinearKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
    StudentTLikelihood,
)
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import (
    Circle,
    assert_local_model_predicts_the_same,
    awkward_designs,
    normal,
    sobol,
    step,
    step_data,
    tensor,
    uniform,
)

pytestmark = pytest.mark.slow

X, Y = step_data(40)
POINTS = tensor([[0.1, 0.2], [0.8, 0.9], [0.48, 0.52]])


def sides():
    curve = RBFKernel(active_dims=[0], lengthscale_prior=LogNormalPrior(-1.0, 1.0))
    kernel = ScaleKernel(curve) + LinearKernel(active_dims=[1])
    return {
        "covar_module": kernel,
        "mean_module": ConstantMean(),
        "likelihood": GaussianLikelihood(),
    }


PARTS = {
    "sides": sides,
    "boundary": lambda: {"boundary": LinearBoundary(2)},
    "both": lambda: sides() | {"boundary": LinearBoundary(2), "input_transform": Normalize(2)},
}


@pytest.fixture(scope="module", params=PARTS)
def parts(request):
    return PARTS[request.param]


@pytest.fixture(scope="module")
def model(parts):
    return JumpGP(X, Y, **parts()).fit()


def assert_same(first, second):
    first, second = first.predict(POINTS), second.predict(POINTS)
    assert_close((first.mean, first.variance), (second.mean, second.variance))


def test_it_is_saved_and_pickled(model, parts, tmp_path):
    torch.save(model.state_dict(), tmp_path / "model.pt")
    loaded = JumpGP(X, Y, **parts())
    loaded.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    assert_same(loaded, model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    with pytest.raises(ValueError, match="other options"):
        JumpGP(X, Y).load_state_dict(model.state_dict())


def test_conditioning_takes_in_the_row_and_leaves_the_original(model):
    x, before = POINTS[2:], copy.deepcopy(model.state_dict())
    conditioned = model.condition_on_observations(x, step(x))
    assert_close(
        conditioned.predict(x).quantile([0.1, 0.9]), step(x).expand(2, 1), atol=0.15, rtol=0
    )
    assert_close(conditioned.fit().predict(x).median, step(x), atol=0.1, rtol=0)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_fantasies_narrow_the_prediction(model):
    x = POINTS[:1].clone().requires_grad_()
    after = model.fantasize(x, sobol(4)).predict(POINTS[:1]).component_variances[..., 0]
    assert (after < model.predict(POINTS[:1]).component_variances[:, 0]).all()
    assert torch.autograd.gradcheck(
        lambda x: model.fantasize(x, sobol(2)).posterior(POINTS[:1] + 0.01).mean, x, atol=1e-4
    )


def test_gradients_match_finite_differences(model):
    def outputs(X):
        posterior = model.posterior(X)
        return posterior.mean, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(outputs, POINTS.clone().requires_grad_(), atol=1e-3, rtol=1e-3)


def test_results_need_gradients_only_when_the_points_do(model):
    assert not model.predict(POINTS).mean.requires_grad
    assert not model.posterior(POINTS).mean.requires_grad


def test_optimize_acqf_goes_to_the_high_side(model):
    acquisition = qLogExpectedImprovement(model, Y.max(), sobol(32))
    best, _ = optimize_acqf(acquisition, tensor([[0, 0], [1, 1]]), 2, 4, 256, {"maxiter": 20})
    assert step(best).max() > 11.5


def test_leave_one_out_is_calibrated(model):
    assert ((model.leave_one_out().cdf(Y) - 0.5).abs() < 0.475).double().mean() > 0.85


def test_local_model(model):
    assert_local_model_predicts_the_same(model, POINTS)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_serial_result(backend):
    kernel, points = ScaleKernel(RBFKernel(active_dims=[1, 0], ard_num_dims=2)), uniform(20_000, 2)
    model = JumpGP(X, Y, covar_module=kernel, boundary=LinearBoundary(2)).fit()
    with joblib.parallel_config(backend):
        assert_close(model.predict(points, n_jobs=2).mean, model.predict(points).mean)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("parts", ["both"], indirect=True)
def test_it_is_built_and_fitted_where_gradients_are_off(model, parts, mode):
    made_outside = parts()
    with mode():
        assert_same(JumpGP(X, Y, **parts()).fit(), model)
        other = JumpGP(X, Y, **made_outside).fit()
        assert_same(other, model)
        other.local_model(POINTS[0])
    x = POINTS.clone().requires_grad_()
    assert torch.autograd.grad(other.posterior(x).mean.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("design", ["constant column", "one place", "1 rows", "2 rows", "3 rows"])
def test_awkward_designs(parts, design):
    X = awkward_designs()[design][:20]
    prediction = JumpGP(X, step(X), **parts()).fit().predict(POINTS)
    assert prediction.mean.isfinite().all() and (prediction.variance > 0).all()


def test_a_constant_response(parts):
    median = JumpGP(X, [3.0] * len(X), **parts()).fit().predict(POINTS).median
    assert_close(median, torch.full_like(median, 3), atol=1e-3, rtol=0)


def test_a_changed_parameter_takes_effect():
    kernel = RBFKernel().requires_grad_(False)
    model = JumpGP(X, Y, covar_module=kernel).fit()
    before = model.predict(POINTS).component_variances[:, 0]
    kernel.lengthscale = 0.01
    assert (model.predict(POINTS).component_variances[:, 0] > 10 * before).all()


BATCH = {"batch_shape": torch.Size([2])}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covar_module": RBFKernel}, "covar_module must be a Kernel"),
        ({"mean_module": 0.0}, "mean_module must be a Mean"),
        ({"boundary": abs}, "boundary must be a Boundary"),
        ({"covar_module": RBFKernel(**BATCH)}, "no batch shape"),
        ({"boundary": LinearBoundary(2, **BATCH)}, "no batch shape"),
        ({"mean_module": LinearMean(2, **BATCH)}, "mean_module must"),
        ({"covar_module": RBFKernel(ard_num_dims=3)}, "covar_module fails on train_X's 2 columns"),
        ({"covar_module": RBFKernel(active_dims=[2])}, "covar_module fails"),
        ({"mean_module": LinearMean(3)}, "mean_module fails"),
        ({"boundary": LinearBoundary(3)}, "reads 3 inputs"),
        ({"boundary": Circle(radius=torch.nan)}, "boundary must give finite values"),
        ({"covar_module": RBFKernel(), "base_kernel": RBFKernel()}, "Pass one"),
        ({"likelihood": GaussianLikelihood(), "train_Yvar": Y.abs()}, "Pass one"),
        ({"likelihood": StudentTLikelihood()}, "StudentTLikelihood cannot work"),
        ({"likelihood": BernoulliLikelihood()}, "BernoulliLikelihood cannot work"),
        ({"likelihood": MultitaskGaussianLikelihood(2)}, "cannot work"),
        ({"likelihood": GaussianLikelihood(**BATCH)}, "no batch shape"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.ones(3))}, "40 variances"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.ones(40), True)}, "additional noise"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.full((40,), torch.nan))}, "40 NaNs"),
        ({"covar_module": RBFKernel(), "inference": "mle"}, "base_kernel"),
        ({"boundary": Circle(), "input_transform": Round([0])}, "cannot be undone"),
    ],
)
def test_modules_that_cannot_work_are_refused_and_left_alone(arguments, message):
    modules = torch.nn.ModuleList(m for m in arguments.values() if isinstance(m, torch.nn.Module))
    before = copy.deepcopy(modules.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        JumpGP(X, Y, **arguments)
    assert_close(modules.state_dict(), before, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_that_suits_the_data_gets_no_jump(seed):
    x = uniform(60, 1, seed=seed)
    kernel = ScaleKernel(PeriodicKernel().initialize(period_length=0.25))
    y = torch.sin(8 * torch.pi * x) + 0.02 * normal(60, 1)
    prediction = JumpGP(x, y, covar_module=kernel).fit().predict(1 + x)
    assert prediction.split_probability.max() < 0.05
    assert (prediction.mean - torch.sin(8 * torch.pi * x[:, 0])).abs().mean() < 0.03
