"""The paper's estimator, and its unsplit baseline."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

from benchmarks.problems import paper
from gpytorch_jump import JumpGP, LocalGP, PolynomialBoundary
from tests.examples import (
    MODELS,
    assert_local_model_predicts_the_same,
    normal,
    step_data,
    tensor,
    uniform,
)


@pytest.mark.slow
def test_paper_estimator_halves_the_local_gps_error_at_a_boundary():
    problem = paper("line", seed=11)
    X, truth = problem.X_test[problem.scored], problem.f_test[problem.scored]
    jump, local = (MODELS[name](problem.X, problem.y).fit().predict(X) for name in ("mle", "local"))
    assert (
        np.abs(jump.mean.numpy() - truth).mean() < 0.6 * np.abs(local.mean.numpy() - truth).mean()
    )
    assert jump.split_probability.mean() > 0.95
    assert not local.split_probability.any()


def test_local_gp_maximises_gpytorchs_own_likelihood():
    X = uniform(25, 2)
    gp = LocalGP(X, torch.sin(5 * X[:, 0]) + 0.2 * normal(25)).fit().local_model(X[0])

    def log_likelihood():
        return gp.likelihood(gp.train()(*gp.train_inputs)).log_prob(gp.train_targets)

    fitted, optimizer = log_likelihood().item(), torch.optim.Adam(gp.requires_grad_().parameters())
    for _ in range(100):
        optimizer.zero_grad()
        (-log_likelihood()).backward()
        optimizer.step()
    assert log_likelihood().item() < fitted + 0.02


@pytest.mark.slow
def test_bic_splits_a_smooth_function_less_often():
    X, points = uniform(200, 2), uniform(60, 2, seed=3)
    y = torch.sin(5 * X[:, 0]) + 0.1 * normal(200)
    models = (JumpGP(X, y, inference="mle", split_rule=rule) for rule in ("likelihood", "bic"))
    paper_rule, bic = (model.fit().predict(points).split_probability.mean() for model in models)
    assert bic < 0.3 and paper_rule > 0.6


def test_quadratic_boundary_encloses_a_strip():
    x = torch.linspace(0, 1, 41).double()
    y = 10.0 * ((x - 0.5).abs() < 0.11) + 0.01 * normal(41)
    model = JumpGP(x, y, inference="mle", boundary_degree=2).fit()
    assert isinstance(model.local_model([0.5]).covar_module.boundary, PolynomialBoundary)
    assert_close(model.predict([0.36, 0.5, 0.64]).mean, tensor([0, 10, 0]), atol=0.05, rtol=0)


@pytest.mark.slow
def test_any_base_kernel_and_its_prior_are_used():
    pinned = MaternKernel(ard_num_dims=2, lengthscale_prior=NormalPrior(0.9, 1e-3))
    kernel = pinned + RBFKernel(active_dims=[0]) * PeriodicKernel(active_dims=[1])
    model = JumpGP(*step_data(60), inference="mle", base_kernel=kernel).fit()
    assert_local_model_predicts_the_same(model, uniform(3, 2))
    fitted = model.local_model(uniform(2)).covar_module.base_kernel.base_kernel.base_kernel
    assert_close(fitted.kernels[0].lengthscale, tensor([[0.9, 0.9]]), atol=0.01, rtol=0)
    assert not pinned.raw_lengthscale.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mle", "local"])
def test_leave_one_out_equals_a_model_without_the_row(name):
    X, Y = step_data(40)
    row = (X - 0.5).norm(dim=-1).argmin()
    others = torch.arange(40) != row
    expected = MODELS[name](X[others], Y[others]).fit().predict(X[row], observation_noise=True)
    left_out = MODELS[name](X, Y).fit().leave_one_out()
    assert_close(left_out.mean[row], expected.mean[0])
    assert_close(left_out.variance[row], expected.variance[0])
