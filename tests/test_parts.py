"""The boundaries, JumpKernel and JumpMean, on their own."""

import copy
import math
import pickle
import unittest

import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.priors import GammaPrior
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from gpytorch.test.base_mean_test_case import BaseMeanTestCase
from torch.testing import assert_close

from gpytorch_jump import Boundary, JumpKernel, JumpMean, LinearBoundary, PolynomialBoundary
from tests.examples import ExactModel, margin, normal, step_data, tensor, uniform


class Wavy(Boundary):
    """Reads the first input, however many there are, as GPyTorch's test cases require."""

    def __init__(self):
        super().__init__(1, active_dims=[0])

    def forward(self, x):
        return x[..., 0].sin()


class TestKernelContract(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, active_dims=None, **kwargs):
        boundary = LinearBoundary(1, active_dims=[0], batch_shape=kwargs.get("batch_shape", ()))
        boundary.weight = [0.4]
        return JumpKernel(boundary, RBFKernel(**kwargs), active_dims=active_dims)

    def create_kernel_ard(self, num_dims, **kwargs):
        return JumpKernel(Wavy(), RBFKernel(ard_num_dims=num_dims, **kwargs))


class TestMeanContract(BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return JumpMean(Wavy())


class TestBatchedMeanContract(BaseMeanTestCase, unittest.TestCase):
    batch_shape = torch.Size([3])

    def create_mean(self):
        return JumpMean(LinearBoundary(1, active_dims=[0], batch_shape=self.batch_shape))


def randomized(module):
    module = module.double()
    for seed, parameter in enumerate(module.parameters()):
        parameter.data = normal(parameter.numel(), seed=seed).view_as(parameter)
    return module


def batched_kernel(boundary_batch, kernel_batch):
    boundary = PolynomialBoundary(2, batch_shape=boundary_batch)
    base = ScaleKernel(RBFKernel(batch_shape=torch.Size(kernel_batch)))
    return randomized(JumpKernel(boundary, base))


def test_boundaries_match_their_formulas():
    linear, quadratic = LinearBoundary(2).double(), PolynomialBoundary(2).double()
    linear.weight, linear.bias, linear.sharpness = [3.0, 4.0], -1.0, 2.0
    quadratic.weight, quadratic.bias = [0.1, 0.2, 0.3, 0.4, 0.5], 0.0
    x = tensor([[2.0, 1.0]])
    assert_close(linear(x), tensor([1.0]))
    assert_close(linear.side(x), tensor([(1 + math.tanh(2.0)) / 2]))
    assert_close(quadratic(x), tensor([0.2 + 0.2 + 1.2 + 0.8 + 0.5]))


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


@pytest.mark.parametrize(("angle", "corner"), [(0.5, 0.0), (2.2, 0.0), (4.0, -0.5), (5.5, -0.5)])
def test_plain_adam_learns_a_tilted_step(angle, corner):
    def is_high(U):
        return (U - 0.5) @ torch.tensor([math.cos(angle), math.sin(angle)]) > 0.05

    U, U_test, boundary = torch.rand(80, 2), torch.rand(1000, 2), LinearBoundary(2)
    y = 3 * is_high(U) + 0.3 * torch.sin(4 * U[:, 0]) + 0.05 * torch.randn(80)
    kernel = JumpKernel(boundary, ScaleKernel(RBFKernel()))
    model = ExactModel(U + corner, y, JumpMean(boundary), kernel)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        (-model.marginal_likelihood()).backward()
        optimizer.step()
    assert ((model.eval()(U_test + corner).mean > 1.5) == is_high(U_test)).float().mean() > 0.93


def test_start_from_data_in_any_units_and_batches():
    X, Y = step_data(200)
    X_raw, sign = X * tensor([1e6, 1e-6]) + tensor([1e9, 0]), tensor([[1], [-1]])
    boundary = LinearBoundary(2, batch_shape=[2]).double().initialize_from_data(X_raw, sign * Y.T)
    assert (sign * boundary(X_raw) * margin(X) > 0).double().mean(-1).min() > 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearBoundary(0), "dim must be"),
        (lambda: PolynomialBoundary(2, degree=0), "degree must be"),
        (lambda: LinearBoundary(2, sharpness=-1), "sharpness must be"),
        (lambda: LinearBoundary(2, active_dims=[0]), "active_dims must name"),
        (lambda: LinearBoundary(2)(torch.zeros(4, 3)), "reads 2 inputs"),
        (lambda: LinearBoundary(1).initialize_from_data(torch.zeros(3), torch.zeros(4)), "per row"),
        (lambda: JumpKernel(RBFKernel(), RBFKernel()), "must be a Boundary"),
        (lambda: JumpKernel(Wavy(), RBFKernel), "base_kernel must be"),
        (lambda: JumpMean(Wavy(), 0.0), "base_mean must be"),
        (lambda: JumpKernel(Wavy(), RBFKernel()).forward(None, None, False, True), "last_dim"),
    ],
)
def test_bad_parts_are_refused(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()
