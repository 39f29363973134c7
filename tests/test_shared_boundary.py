"""Kernels and means that share a boundary."""

import copy
import pickle

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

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


@pytest.mark.parametrize("order", [1, -1])
def test_a_kernel_that_would_cut_on_another_column_than_the_mean_is_refused(order):
    boundary = LinearBoundary(1, active_dims=[0])
    holders = [
        lambda: JumpKernel(boundary, RBFKernel(), active_dims=[1, 2]),
        lambda: JumpMean(boundary),
    ][::order]
    holders[0]()
    with pytest.raises(ValueError, match="other columns"):
        holders[1]()


def sliced_from_outside(X, columns):
    boundary = LinearBoundary(1, active_dims=[0])
    kernel = ScaleKernel(JumpKernel(boundary, RBFKernel()), active_dims=columns)
    return ExactModel(X, normal(len(X)), JumpMean(boundary), kernel).double()


@pytest.mark.parametrize("columns", [[1, 2], [2, 1, 0]])
def test_so_is_an_enclosing_kernel(columns):
    with pytest.raises(ValueError, match="other columns"):
        sliced_from_outside(uniform(9, 3), columns).marginal_likelihood()


def test_columns_that_agree_are_accepted_where_values_repeat():
    grid = torch.cartesian_prod(*[tensor([0, 1])] * 3)[1:]
    model = sliced_from_outside(grid, [0, 1]).eval()
    singly = torch.cat([model(x[None]).mean for x in grid])
    assert_close(model(grid.flip(0)).mean, singly.flip(0))
