"""JumpKernel on its own."""

import math
import unittest

import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch.testing import assert_close

from gpytorch_jump import JumpKernel, JumpMean, LinearBoundary, PolynomialBoundary
from tests.examples import ExactModel, Wavy, margin, normal, randomized, step_data, tensor, uniform


class TestKernelContract(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, active_dims=None, **kwargs):
        boundary = LinearBoundary(1, active_dims=[0], batch_shape=kwargs.get("batch_shape", ()))
        boundary.weight = [0.4]
        return JumpKernel(boundary, RBFKernel(**kwargs), active_dims=active_dims)

    def create_kernel_ard(self, num_dims, **kwargs):
        return JumpKernel(Wavy(), RBFKernel(ard_num_dims=num_dims, **kwargs))


def batched_kernel(boundary_batch, kernel_batch):
    boundary = PolynomialBoundary(2, batch_shape=boundary_batch)
    base = ScaleKernel(RBFKernel(batch_shape=torch.Size(kernel_batch)))
    return randomized(JumpKernel(boundary, base))


def test_equal_kernels_give_the_papers_formula():
    boundary, X = randomized(LinearBoundary(2)), uniform(9, 2)
    kernel = JumpKernel(boundary, RBFKernel()).double()
    sign = torch.tanh(boundary.sharpness * boundary(X))
    expected = (1 + sign[:, None] * sign) / 2 * kernel.base_kernel(X).to_dense()
    assert_close(kernel(X).to_dense(), expected)


@pytest.mark.parametrize("sharpness", [1e-3, 1.0, 30.0, 1e8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kernel_is_psd_at_every_sharpness(sharpness, dtype):
    kernel = randomized(JumpKernel(PolynomialBoundary(2), MaternKernel(), ScaleKernel(RBFKernel())))
    kernel.boundary.sharpness = sharpness
    matrix = kernel.to(dtype)(normal(60, 2).to(dtype)).to_dense()
    assert matrix.dtype == dtype
    assert torch.linalg.eigvalsh(matrix).min() > -100 * torch.finfo(dtype).eps


def test_hard_boundary_equals_two_separate_exact_gps():
    (X, Y), X_test = step_data(40), uniform(20, 2)
    boundary = LinearBoundary(2, sharpness=1e9).double()
    boundary.weight, boundary.bias = [0.5, 0.25], -0.375
    means = randomized(LinearMean(2)), randomized(ConstantMean())
    kernels = randomized(ScaleKernel(MaternKernel())), randomized(RBFKernel(ard_num_dims=2))
    joint = ExactModel(X, Y[:, 0], JumpMean(boundary, *means), JumpKernel(boundary, *kernels))
    total = 40 * joint.double().marginal_likelihood()
    for sign, mean, kernel in zip((1, -1), means, kernels, strict=True):
        rows, points = sign * margin(X) > 0, X_test[sign * margin(X_test) > 0]
        alone = ExactModel(X[rows], Y[rows, 0], mean, kernel).double()
        total = total - rows.sum() * alone.marginal_likelihood()
        assert_close(joint.eval()(points).mean, alone.eval()(points).mean)
        assert_close(joint(points).covariance_matrix, alone(points).covariance_matrix)
    assert total.item() == pytest.approx(0, abs=1e-7)


def test_gradients_match_finite_differences():
    boundary, X = PolynomialBoundary(2), uniform(5, 2).requires_grad_()
    model = randomized(
        ExactModel(X, normal(5), JumpMean(boundary), JumpKernel(boundary, RBFKernel()))
    )
    assert torch.autograd.gradcheck(
        lambda *_: model.marginal_likelihood(), (X, *model.parameters())
    )


@pytest.mark.parametrize(("boundary_batch", "kernel_batch"), [([4], [4]), ([4], []), ([], [4])])
def test_batches_slice_expand_and_keep_their_diagonals(boundary_batch, kernel_batch):
    # As many points as batches, which GPyTorch alone takes for a single matrix.
    kernel, X = batched_kernel(boundary_batch, kernel_batch), uniform(4, 2)
    full = kernel(X).to_dense()
    assert kernel.batch_shape == (4,)
    assert not torch.allclose(full[0], full[1])
    assert_close(kernel(X, diag=True), full.diagonal(dim1=-2, dim2=-1))
    assert_close(kernel(X).diagonal(dim1=-2, dim2=-1), full.diagonal(dim1=-2, dim2=-1))
    assert_close(kernel[2](X).to_dense(), full[2])
    assert_close(kernel(X)[1:3].to_dense(), full[1:3])
    assert_close(kernel.expand_batch(torch.Size([3, 4]))(X).to_dense(), full.expand(3, 4, 4, 4))
    assert_close(ScaleKernel(kernel).double()[2](X).to_dense(), math.log(2) * full[2])
    assert_close(kernel(X).to_dense(), full)


def test_sums_products_and_active_dims():
    X, periodic = uniform(6, 3), PeriodicKernel().double()
    kernel = randomized(JumpKernel(LinearBoundary(1, active_dims=[2]), RBFKernel(active_dims=[0])))
    jump, other = kernel(X).to_dense(), periodic(X).to_dense()
    assert_close((kernel + periodic)(X).to_dense(), jump + other)
    assert_close((kernel * periodic)(X).to_dense(), jump * other)
    assert_close(kernel(X * tensor([1, 9, 1])).to_dense(), jump)


def test_other_side_is_an_independent_copy():
    kernel, mean = JumpKernel(Wavy(), RBFKernel()), JumpMean(Wavy())
    kernel.base_kernel.lengthscale, mean.base_mean.constant = 5.0, 5.0
    assert kernel.other_kernel.lengthscale < 1
    assert mean.other_mean.constant == 0
