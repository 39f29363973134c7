"""The posterior's contract with BoTorch."""

import pickle

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, ModelListGP
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import IIDNormalSampler, ListSampler
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import (
    MODELS,
    doubtful_point,
    normal,
    sobol,
    step_data,
    tensor,
    uniform,
)


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param](*step_data(60)).fit()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1,), (5,), (4, 1), (2, 3, 4), (300,)])
@pytest.mark.parametrize("noise", [False, True])
def test_any_batch_shape_agrees_with_predict(model, shape, noise):
    X = uniform(*shape, 2)
    posterior, flat = (
        model.posterior(X, observation_noise=noise),
        model.predict(X.view(-1, 2), noise),
    )
    assert isinstance(posterior, GPyTorchPosterior)
    assert_close(posterior.mean, flat.mean.view(*shape, 1))
    assert_close(posterior.variance, flat.variance.view(*shape, 1))
    assert_close(posterior.quantile(tensor(0.3)), flat.quantile(0.3).view(*shape, 1))
    assert_close(posterior.density(tensor(1.0)), flat.log_prob(1.0).exp().view(*shape, 1))
    assert_close(posterior.distribution.mean, posterior.mean[..., 0])
    assert_close(posterior.distribution.variance, posterior.variance[..., 0])
    assert sobol(8)(posterior).shape == posterior.rsample(torch.Size([8])).shape == (8, *shape, 1)
    assert torch.linalg.eigvalsh(posterior.distribution.covariance_matrix).min() > -1e-9


def correlation(model, X):
    covariance = model.posterior(X).distribution.covariance_matrix
    return covariance[..., 0, 1] / (covariance[..., 0, 0] * covariance[..., 1, 1]).sqrt()


@pytest.mark.slow
def test_close_points_are_correlated_unless_a_jump_separates_them(model):
    starts = uniform(60, 1, 2) * tensor([0.2, 0.6])
    assert correlation(model, starts + tensor([[0, 0], [1e-3, 0]])).quantile(0.1) > 0.95
    assert correlation(model, tensor([[0.25, 0.5], [0.75, 0.5]])).abs() < 0.1


def test_correlation_on_one_side_is_the_exact_gps(step_model):
    X = tensor([[0.05, 0.1], [0.1, 0.15], [0.02, 0.25]])
    exact = step_model.local_model(X[0])(X).covariance_matrix
    ours = step_model.posterior(X).distribution.covariance_matrix
    assert_close(*(C / C.diag().outer(C.diag()).sqrt() for C in (ours, exact)), rtol=1e-5, atol=0)


@pytest.mark.parametrize("draw", [sobol(4096), lambda p: p.rsample(torch.Size([4096]))])
def test_samples_follow_the_mixture(overlapping_model, draw):
    X = doubtful_point(overlapping_model) + tensor([[0, 0], [1e-4, 0], [-0.3, 0]])
    samples, prediction = draw(overlapping_model.posterior(X))[..., 0], overlapping_model.predict(X)
    ranks = prediction.cdf(samples).sort(0).values
    assert (ranks - torch.linspace(0, 1, 4096)[:, None]).abs().max() < 0.03
    assert (prediction.log_prob(samples) < -12).double().mean() < 0.005
    assert ((samples[:, 0] - samples[:, 1]).abs() < 1).double().mean() > 0.97


def test_appended_points_leave_earlier_samples_alone(model):
    X, base, shape = uniform(6, 2), normal(16, 12), torch.Size([16])
    every = model.posterior(X).rsample_from_base_samples(shape, base)
    assert_close(model.posterior(X[:4]).rsample_from_base_samples(shape, base[:, :8]), every[:, :4])


@pytest.mark.slow
def test_gradients_match_finite_differences(model):
    def outputs(X):
        posterior = model.posterior(X)
        return posterior.mean, posterior.distribution.covariance_matrix, sobol(4)(posterior)

    X = tensor([[0.47, 0.52], [0.55, 0.45], [0.1, 0.2]]).requires_grad_()
    assert torch.autograd.gradcheck(outputs, X, eps=1e-7, atol=1e-4, rtol=1e-3)


def test_samples_carry_the_pull_of_the_side_probability(step_model):
    x = doubtful_point(step_model)[None].requires_grad_()
    (exact,) = torch.autograd.grad(step_model.posterior(x).mean.sum(), x)
    (sampled,) = torch.autograd.grad(sobol(512)(step_model.posterior(x)).mean(), x)
    assert exact.norm() > 50
    assert_close(sampled, exact, rtol=0.25, atol=0)


@pytest.mark.parametrize("q", [3, 300])
def test_a_posterior_can_be_pickled(step_model, q):
    posterior = step_model.posterior(uniform(q, 2))
    assert_close(sobol(4)(pickle.loads(pickle.dumps(posterior))), sobol(4)(posterior))


def test_a_huge_posterior_has_moments_and_refuses_the_rest(step_model):
    posterior = step_model.posterior(uniform(50_000, 2))
    assert posterior.mean.shape == posterior.variance.shape == (50_000, 1)
    with pytest.raises(ValueError, match=r"too large.*predict"):
        posterior.rsample()


def test_code_that_reads_the_distribution_gets_the_mixtures_moments(step_model):
    X = doubtful_point(step_model)[None]
    expected, twice = step_model.posterior(X), ScalarizedPosteriorTransform(tensor([2.0]))
    assert_close(step_model.posterior(X, posterior_transform=twice).variance, 4 * expected.variance)
    listed = ModelListGP(step_model, step_model).posterior(X)
    assert_close(listed.mean, expected.mean.expand(1, 2))
    assert_close(listed.variance, expected.variance.expand(1, 2))


def test_model_list_keeps_each_mixture_and_keeps_them_independent(step_model):
    X = doubtful_point(step_model)[None]
    posterior = ModelList(step_model, JumpGP(*step_data(80)).fit()).posterior(X)
    sampler = ListSampler(sobol(2048, 0), IIDNormalSampler(torch.Size([2048]), seed=1))
    samples = sampler(posterior)[:, 0]
    # The sides are 10 apart, and a Gaussian would have half of its draws between them.
    offsets = samples[..., None] - step_model.predict(X).component_means[0]
    assert (offsets.abs().amin(-1) > 1).double().mean() < 0.01
    assert samples.T.corrcoef()[0, 1].abs() < 0.1


def test_among_many_points_neighbours_in_a_gap_change_side_together():
    x = torch.cat([torch.linspace(0, 0.45, 20), torch.linspace(0.55, 1, 20)]).double()
    model = JumpGP(x, x + 10 * (x > 0.5)).fit()
    points = torch.cat([torch.tensor([0.5, 0.5001]), torch.linspace(0, 1, 1100)]).double()
    torch.manual_seed(0)
    is_high = model.posterior(points[:, None]).rsample(torch.Size([200]))[..., 0] > 5
    assert 0.3 < is_high[:, 0].double().mean() < 0.7
    assert (is_high[:, 0] == is_high[:, 1]).double().mean() > 0.95
    assert is_high[:, -1].all() and not is_high[:, 2].any()
