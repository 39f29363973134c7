"""New observations, and batches of fantasies."""

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.priors import NEW_ROW_FACTOR
from gpytorch_jump.test_functions import Cliff
from tests.examples import MODELS, doubtful_point, normal, sobol, step_data, tensor, uniform

X = uniform(25, 2)


Y = Cliff(negate=True)(X).unsqueeze(-1)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("known_noise", [False, True])
def test_conditioning_equals_a_model_with_the_new_rows(name, known_noise):
    (X, Y), points = step_data(50), uniform(5, 2)
    Yvar = torch.full_like(Y, 0.01) if known_noise else None
    model = MODELS[name](X[:45], Y[:45], Yvar if Yvar is None else Yvar[:45]).fit()
    before = model.predict(points).mean
    conditioned = model.condition_on_observations(
        X[45:], Y[45:], Yvar if Yvar is None else Yvar[45:]
    )
    rebuilt = MODELS[name](X, Y, Yvar)
    rebuilt.load_state_dict(model.state_dict())
    assert_close(conditioned.predict(points).mean, rebuilt.predict(points).mean)
    assert_close(model.predict(points).mean, before)


def test_fantasies_on_one_side_equal_gpytorchs(step_model):
    new_X, points = tensor([[0.03, 0.1], [0.1, 0.02]]), tensor([[0.05, 0.05], [0.02, 0.2]])
    new_Y = step_model.predict(new_X).mean + 0.05 * normal(3, 2)
    ours = step_model.condition_on_observations(new_X, new_Y[..., None]).predict(points)
    # A local model is a side's core, whose signal and noise are scaled afresh at each point.
    noisy, latent = (step_model.predict(points, is_noisy) for is_noisy in (True, False))
    noises = (noisy.component_variances / NEW_ROW_FACTOR - latent.component_variances)[:, 0]
    for i, x in enumerate(points):
        gp = step_model.local_model(x)
        gp(x[None])
        exact = gp.get_fantasy_model(new_X, new_Y, noise=noises[i].expand(2))(x[None])
        assert_close(ours.component_means[:, i, :1], exact.mean, atol=1e-4, rtol=0)
        assert_close(ours.component_variances[:, i, :1], exact.variance, atol=0, rtol=0.01)


@pytest.mark.parametrize("fixture", ["step_model", "overlapping_model"])
def test_a_fantasy_settles_the_side(fixture, request):
    model = request.getfixturevalue(fixture)
    x = doubtful_point(model)[None]
    law = model.predict(x)
    means = law.component_means[law.component_weights > 0.05]
    outcomes = torch.stack([means.min(), means.max()]).view(2, 1, 1)
    fantasy = model.condition_on_observations(x, outcomes)
    assert_close(fantasy.posterior(x).mean, outcomes, atol=0.25, rtol=0)
    assert fantasy.predict(x + tensor([0, 0.003])).side_probability.min() > 0.75
    far = tensor([[0.05, 0.05], [0.95, 0.95]])
    assert_close(fantasy.predict(far).mean, model.predict(far).mean.expand(2, 2), atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_fantasy_shapes_and_gradients(name):
    model = MODELS[name](*step_data(40), None, Standardize(1), Normalize(2)).fit()
    points = tensor([[0.21, 0.2], [0.3, 0.1], [0.8, 0.8]])

    def fantasy_mean(new_X):
        fantasy = model.fantasize(new_X, sobol(4))
        assert fantasy.batch_shape == (4, 2) and fantasy.train_targets.shape == (4, 2, 41)
        return fantasy.posterior(points).mean

    new_X = tensor([[[0.2, 0.22]], [[0.78, 0.83]]]).requires_grad_()
    assert fantasy_mean(new_X).shape == (4, 2, 3, 1) and fantasy_mean(new_X).std(0).max() > 1e-3
    assert torch.autograd.gradcheck(fantasy_mean, new_X, atol=1e-4)
    again = model.fantasize(new_X, sobol(4)).fantasize(points[:1], sobol(3))
    assert again.posterior(points).variance.shape == (3, 4, 2, 3, 1)


def test_model_list_gp_conditions_and_fantasizes():
    Yvar = torch.full_like(Y, 1e-6)
    model = ModelListGP(*(JumpGP(X, y, Yvar, Standardize(1)).fit() for y in (Y, 3 * X[:, :1])))
    x, y = tensor([[0.05, 0.3]]), tensor([[-0.8125, 0.15]])
    conditioned = model.condition_on_observations([x, x], y, noise=torch.full_like(y, 1e-6))
    assert_close(conditioned.posterior(x).mean.view(1, 2), y, atol=0.01, rtol=0)
    assert model.fantasize(x, sobol(3)).posterior(X).mean.shape == (3, 25, 2)
