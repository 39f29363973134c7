"""Nothing leaves an outcome's bounds, and its law is that of the clipped mixture."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.transforms import Log, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import MixtureLogExpectedImprovement
from tests.examples import normal, sobol, tensor, uniform

X, POINTS = uniform(40, 2), uniform(30, 2, seed=4)
Y = (160 * X[:, :1] + 40 * X[:, 1:] - 50 + 6 * normal(40, 1)).clamp(1, 100)


@pytest.fixture(scope="module", params=[None, Standardize(1), Log()], ids=["none", "linear", "log"])
def model(request):
    return JumpGP(X, Y, None, request.param, outcome_bounds=(1, 100)).fit()


def test_no_value_leaves_the_bounds(model):
    far = 6 * POINTS - 3
    law, posterior = model.predict(far, True), model.posterior(far, observation_noise=True)
    values = [law.mean, law.component_means, law.quantile([1e-6, 1 - 1e-6]), law.sample([99])]
    values += [posterior.mean, posterior.rsample(torch.Size([99])), sobol(64)(posterior)]
    values += [draw_matheron_paths(model, torch.Size([8]))(far), model.leave_one_out().mean]
    assert all(each.min() >= 1 and each.max() <= 100 for each in values)
    assert law.cdf(0.99).max() == 0 and law.cdf(100).min() == 1
    assert law.log_prob(101).max() == -torch.inf


@pytest.mark.slow
def test_moments_and_masses_are_those_of_its_draws(model):
    law = model.predict(POINTS, True)
    draws = law.sample([40_000])
    assert_close(law.mean, draws.mean(0), atol=0.4, rtol=0)
    assert_close(law.variance.sqrt(), draws.std(0), atol=0.6, rtol=0.05)
    assert law.cdf(1).max() > 0.9
    assert_close(law.cdf(1), (draws == 1).double().mean(0), atol=0.01, rtol=0)
    assert_close(law.log_prob(100).exp(), (draws == 100).double().mean(0), atol=0.01, rtol=0)
    joint = sobol(2048)(model.posterior(POINTS, observation_noise=True))[..., 0]
    assert_close(joint.mean(0), law.mean, atol=0.6, rtol=0)


def test_an_optimiser_climbs_out_from_where_every_draw_is_at_the_bound():
    model = JumpGP(X, (Y - 30).clamp(0, 60), outcome_bounds=(0, 60)).fit()
    start, box = tensor([[[0.17, 0.3]]]), tensor([[0, 0], [1, 1]])
    (sampler := sobol(16))(model.posterior(start))
    sampler.base_samples.clamp_(-1, 1)
    assert sampler(model.posterior(start)).max() < 0.1
    acquisition = qLogExpectedImprovement(model, 40.0, sampler)
    # The slope is slight, as such draws must also meet a constraint right beside the bound.
    patient = {"pgtol": 1e-12, "factr": 1.0}
    x, _ = optimize_acqf(acquisition, box, 1, 1, batch_initial_conditions=start, options=patient)
    assert model.predict(x).median > 40


@pytest.mark.parametrize(("best", "maximize"), [(80, True), (-5, True), (20, False)])
def test_the_closed_form_improvement_stops_at_the_bounds(best, maximize):
    model = JumpGP(X, Y, outcome_bounds=(1, 100)).fit()
    gains = (model.predict(POINTS).sample([40_000]) - best) * (1 if maximize else -1)
    found = MixtureLogExpectedImprovement(model, best, maximize)(POINTS[:, None]).exp()
    assert_close(found, gains.relu().mean(0), atol=0.15, rtol=0)
