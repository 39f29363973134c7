"""A boundary that is started on data in some units, and trained on it in others."""

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputStandardize, Log10, Normalize
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpKernel, JumpMean, LinearBoundary
from tests.examples import normal, tensor, uniform

X = 300 + 100 * uniform(40, 1)
Y = 5 * (X > 350) + X / 100 + 0.05 * normal(40, 1)
POINTS = tensor([[310], [342], [358], [390]])


def build(transform, started_on=slice(None)):
    boundary = LinearBoundary(1).initialize_from_data(X[started_on], Y[started_on])
    kernel, mean = JumpKernel(boundary, ScaleKernel(RBFKernel())), JumpMean(boundary)
    return SingleTaskGP(X, Y, covar_module=kernel, mean_module=mean, input_transform=transform)


def fitted(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 60}}).model


@pytest.mark.slow
@pytest.mark.parametrize("transform", [Normalize, InputStandardize])
def test_it_follows_an_affine_transform_and_is_saved_so(transform):
    model, loaded = fitted(build(transform(1))), build(transform(1))
    mean = model.posterior(POINTS).mean
    assert_close(mean, 5 * (POINTS > 350) + POINTS / 100, atol=0.4, rtol=0)
    loaded.load_state_dict(model.state_dict())
    assert_close(loaded.posterior(POINTS).mean, mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("transform", "rows"), [(Log10([0]), slice(None)), (Normalize(1), slice(20))]
)
def test_a_change_that_it_cannot_follow_is_refused(transform, rows):
    with pytest.raises(ValueError, match="other units"):
        fitted(build(transform, rows))


def test_it_may_start_on_some_of_the_rows():
    model = fitted(build(None, slice(20)))
    assert torch.equal(model.covar_module.boundary(POINTS) > 0, POINTS[:, 0] > 350)
