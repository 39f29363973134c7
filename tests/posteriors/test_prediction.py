"""The predictive mixture, against torch's own distributions."""

import pytest
import torch
from botorch.models.transforms import Log
from torch.distributions import Categorical, LogNormal, MixtureSameFamily, Normal
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import (
    doubtful_point,
    normal,
    step_data,
    tensor,
    uniform,
)


@pytest.fixture
def prediction(overlapping_model):
    return overlapping_model.predict(
        torch.cat([doubtful_point(overlapping_model)[None], uniform(9, 2)])
    )


def reference(prediction, family=Normal):
    components = family(prediction.component_means, prediction.component_variances.sqrt())
    return MixtureSameFamily(Categorical(prediction.component_weights), components)


def test_moments_density_and_cdf(prediction):
    expected, y = reference(prediction), prediction.median + 0.05 * normal(3, 10)
    assert_close(prediction.component_weights.sum(-1), torch.ones(10).double())
    assert (prediction.component_weights.diff() <= 0).all()
    assert_close(prediction.mean, expected.mean)
    assert_close(prediction.variance, expected.variance)
    assert_close(prediction.log_prob(y), expected.log_prob(y))
    assert_close(prediction.cdf(y), expected.cdf(y))
    assert_close(prediction.log_prob(y[0, :, None]), expected.log_prob(y[0]))


def test_quantiles_invert_the_cdf(prediction):
    levels = tensor([1e-6, 0.025, 0.5, 0.9])
    assert_close(
        reference(prediction).cdf(prediction.quantile(levels)), levels[:, None].expand(4, 10)
    )
    assert_close(prediction.median, prediction.quantile(levels)[2])


def test_samples_follow_the_mixture(prediction):
    ranks = prediction.cdf(prediction.sample([4000], torch.Generator().manual_seed(0)))
    assert (ranks.sort(0).values - torch.linspace(0, 1, 4000)[:, None]).abs().max() < 0.04


def test_quantiles_are_differentiable(step_model):
    x = doubtful_point(step_model)[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: step_model.predict(x).quantile(0.8), x, atol=1e-4)


def test_observation_noise_adds_the_learned_or_given_variance(step_model):
    X = uniform(5, 2)
    latent = step_model.predict(X).variance
    added = step_model.predict(X, observation_noise=True).variance - latent
    assert ((added.sqrt() - 0.05).abs() < 0.02).all()
    assert_close(step_model.predict(X, uniform(5, 1)).variance, latent + uniform(5))


def test_a_log_transform_gives_a_mixture_of_lognormals():
    (X, Y), points = step_data(60), uniform(6, 2)
    warped = JumpGP(X, (Y / 4).exp(), outcome_transform=Log()).fit()
    prediction, expected = (
        warped.predict(points),
        reference(JumpGP(X, Y / 4).fit().predict(points), LogNormal),
    )
    plain = JumpGP(X, Y / 4).fit().predict(points)
    bulk = LogNormal(plain.component_means[:, 0], plain.component_variances[:, 0].sqrt())
    assert_close(prediction.component_means[:, 0], bulk.mean)
    assert_close(prediction.component_variances[:, 0], bulk.variance)
    # In the moments, the widest components follow the transform's secant.
    assert_close(prediction.mean, expected.mean, atol=0, rtol=1e-4)
    assert ((prediction.variance / expected.variance - 0.9).abs() < 0.1).all()
    assert_close(prediction.log_prob(prediction.median), expected.log_prob(prediction.median))
    assert_close(expected.cdf(prediction.quantile(0.3)), torch.full((6,), 0.3).double())
    assert not prediction.cdf(-1.0).any()
    assert_close(warped.posterior(points).mean[:, 0], prediction.mean)
    assert_close(
        warped.posterior(points).rsample(torch.Size([20_000])).mean(0)[:, 0],
        expected.mean,
        rtol=0.05,
        atol=0,
    )


def test_bad_arguments_are_refused(prediction):
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.quantile(97.5)
    with pytest.raises(ValueError, match="a value per point"):
        prediction.log_prob(torch.zeros(7))
