"""The corrected odds, against the latent GP's exact posterior by rejection."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

from gpytorch_jump.failures.hypotheses import NU, with_region
from gpytorch_jump.failures.probability import RegionOdds
from gpytorch_jump.gp.classifier import OFFSET
from gpytorch_jump.priors import FAILURE_EDGE_NOISES
from tests.examples import normal, tensor

SHARP, GRADUAL = FAILURE_EDGE_NOISES


@pytest.mark.parametrize(("rate", "edge"), [(0.0, SHARP), (0.0, GRADUAL), (0.1, SHARP)])
def test_the_chances_are_those_of_the_exact_posterior(rate, edge):
    X, failed = tensor([[0.0], [0.2], [0.4], [0.6], [1.0]]), np.arange(5) > 2
    hypothesis = with_region(X.numpy(), failed, rate, edge)[0]
    points = torch.linspace(0, 1, 21).double().unsqueeze(-1)
    stated = RegionOdds([hypothesis.latent], X.device).log_odds(points)[:, 0].sigmoid()

    kernel = MaternKernel(NU).double().initialize(lengthscale=hypothesis.latent.lengthscale.item())
    prior = kernel(torch.cat([X, points])).to_dense().detach() + OFFSET
    root = torch.linalg.cholesky(prior + hypothesis.latent.probit_noise**2 * torch.eye(26))
    inside = normal(200_000, 26) @ root.T > 0
    chance = inside[:, :5].double().clamp_min(hypothesis.rate)
    weights = chance.where(torch.tensor(failed), 1 - chance).prod(1)
    exact = weights @ inside[:, 5:].double() / weights.sum()
    # At the sharp edges, EP's Gaussian alone is out by 0.1.
    assert (stated - exact).abs().max() < 0.05
