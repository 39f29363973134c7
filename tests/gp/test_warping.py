"""Skewed responses."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.gp.warping import OutputWarp
from tests.examples import (
    assert_local_model_predicts_the_same,
    missed,
    normal,
    sobol,
    tensor,
    uniform,
)

WARP = OutputWarp(-0.8, 1.3, center=5.0, width=2.0, low=-1.0, high=2.5, gain=0.7)
POINTS = uniform(400, 3, seed=3)


def log_yield(X):
    return 1.5 * torch.sin(4 * X[:, 0]) + 2 * X[:, 1] * X[:, 2]


def yields(X, seed):
    """Offset, so that they span too little for a logarithm, and the warp must serve."""
    return 2 + (log_yield(X) + 0.3 * normal(len(X), seed=seed)).exp()


@pytest.fixture(scope="module")
def model():
    return JumpGP(uniform(70, 3), yields(uniform(70, 3), 2)).fit()


def test_the_inverse_undoes_it_inside_the_data_and_beyond():
    y = np.linspace(-20, 40, 50)
    z, slope = WARP(y)
    assert WARP.inverse(z) == pytest.approx(np.array([y, 1 / slope]))
    assert slope == pytest.approx((WARP(y + 1e-6)[0] - z) / 1e-6, rel=1e-4)


def test_its_moments_are_those_of_samples():
    f, e = 4 + 0.8 * normal(400_000), 0.5 * normal(400_000, seed=3)
    y = WARP.inverse(f + e, torch)[0]
    mean, variance, skewness = WARP.moments(tensor(4.0), tensor(0.64), 0.25)
    assert_close([mean, variance[1]], [y.mean(), y.var()], rtol=0.02, atol=0)
    assert_close(skewness[1], (((y - y.mean()) / y.std()) ** 3).mean(), atol=0.1, rtol=0)
    assert_close(variance[0], WARP.smoothed_inverse(f, 0.5)[0].var(), rtol=0.03, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_are_narrow_at_the_pile_and_long_towards_the_tail(sign):
    X, readings = uniform(70, 3), sign * yields(POINTS, 4)
    prediction = JumpGP(X, sign * yields(X, 2)).fit().predict(POINTS, observation_noise=True)
    low, median, high = prediction.quantile([0.05, 0.5, 0.95])
    is_small, is_large = log_yield(POINTS) < -0.5, log_yield(POINTS) > 2
    assert (high - low)[is_large].mean() > 3 * (high - low)[is_small].mean()
    assert (sign * (high + low - 2 * median)).median() > 0 and missed(prediction, readings) < 0.1
    unwarped = JumpGP(X, sign * yields(X, 2), likelihood=GaussianLikelihood()).fit()
    gain = prediction.log_prob(readings) - unwarped.predict(POINTS, True).log_prob(readings)
    assert gain.mean() > 0.1


def test_the_function_is_the_mean_of_the_observations(model):
    latent, observed = (model.predict(POINTS, is_noisy) for is_noisy in (False, True))
    assert_close(latent.mean, observed.mean)
    weights, means = observed.component_weights, observed.component_means
    assert (means.diff() != 0).any()
    assert_close((weights * means).sum(-1), observed.mean)


def test_joint_samples_have_the_skewed_marginals(model):
    posterior, prediction = model.posterior(POINTS[:3], None, True), model.predict(POINTS[:3], True)
    ranks = prediction.cdf(sobol(4096)(posterior)[..., 0]).sort(0).values
    assert (ranks - torch.linspace(0, 1, 4096)[:, None]).abs().max() < 0.03
    assert_close(posterior.variance[:, 0], prediction.variance)


def test_the_local_model_is_in_the_responses_units_everywhere(model):
    assert_local_model_predicts_the_same(model, POINTS[:3])
    prediction, elsewhere = model.predict(POINTS), model.local_model(POINTS[0])(POINTS).mean
    assert (
        (elsewhere - prediction.median).abs() < prediction.variance.sqrt()
    ).double().mean() > 0.95


def test_a_fantasy_moves_the_prediction_to_its_value(model):
    x = tensor([[0.4, 1.3, 1.3]])
    values = model.predict(x).quantile([0.2, 0.8]).view(2, 1, 1)
    after = model.condition_on_observations(x, values, 1e-6 * torch.ones(1, 1).double())
    assert_close(after.posterior(x).mean, values, rtol=0.1, atol=0)
