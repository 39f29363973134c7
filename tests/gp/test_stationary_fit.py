"""The closed-form solver for a user's stationary kernel, against the one through autograd."""

import copy

import pytest
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.gp.autograd_fit import AutogradSolver
from gpytorch_jump.gp.stationary_fit import StationarySolver, is_stationary
from tests.examples import clear_of_step, step_data

KERNELS = {
    "rough": lambda **more: ScaleKernel(MaternKernel(0.5, **more)),
    "with a prior": lambda **more: ScaleKernel(
        MaternKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(3, 6), **more)
    ),
    "unscaled": RBFKernel,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_both_solvers_give_one_posterior(name, monkeypatch):
    monkeypatch.setattr(StationarySolver, "tolerance", AutogradSolver.tolerance)
    # Naming every column changes nothing but the solver.
    kernels, points = (KERNELS[name](), KERNELS[name](active_dims=[0, 1])), clear_of_step(8)
    assert [is_stationary(kernel) for kernel in kernels] == [True, False]
    mean = LinearMean(2).initialize(weights=0.0, bias=0.0) if name == "unscaled" else None
    fast, plain = (
        JumpGP(*step_data(30), covar_module=kernel, mean_module=copy.deepcopy(mean))
        .fit()
        .posterior(points)
        for kernel in kernels
    )
    assert_close(fast.mean, plain.mean, atol=1e-3, rtol=0)
    covariances = (each.distribution.covariance_matrix for each in (fast, plain))
    assert_close(*covariances, atol=1e-4, rtol=0.01)
