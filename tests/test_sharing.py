"""Kernels and means that share a boundary."""

import copy
import pickle

import pytest
from gpytorch.kernels import RBFKernel
from gpytorch.means import ConstantMean
from gpytorch.priors import GammaPrior

from gpytorch_jump import JumpKernel, JumpMean, LinearBoundary
from tests.examples import (
    ExactModel,
    normal,
    tensor,
    uniform,
)


@pytest.mark.parametrize("holders", ["mean", "kernel", "both", "mean and two kernels"])
def test_a_shared_boundarys_prior_counts_once(holders):
    def build(prior):
        boundary = LinearBoundary(2, sharpness_prior=prior)
        kernel = RBFKernel() if holders == "mean" else JumpKernel(boundary, RBFKernel())
        mean = ConstantMean() if holders == "kernel" else JumpMean(boundary)
        kernel = kernel + JumpKernel(boundary, RBFKernel()) if "two" in holders else kernel
        return ExactModel(uniform(8, 2), normal(8), mean, kernel).double()

    prior = GammaPrior(2.0, 0.5)
    for clone in (lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))):
        added = clone(build(prior)).marginal_likelihood() - build(None).marginal_likelihood()
        assert 8 * added.item() == pytest.approx(prior.log_prob(tensor(5.0)).item())
