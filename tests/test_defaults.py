"""The default kernel, against GPyTorch's own."""

import pytest
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.testing import assert_close

from gpytorch_jump.defaults import RBF, DefaultKernel
from tests.examples import tensor, uniform


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, RBF])
def test_it_is_a_scaled_stock_kernel(nu):
    ours = DefaultKernel(2, (nu,)).double().initialize(raw_outputscale=tensor(3.0).log())
    stock = (RBFKernel(ard_num_dims=2) if nu == RBF else MaternKernel(nu, ard_num_dims=2)).double()
    ours.lengthscale = stock.lengthscale = tensor([0.3, 0.8])
    first, second = uniform(3, 5, 2), uniform(3, 5, 2, seed=3)
    for pair in ((first, first), (first, second), (first[0], second[0, :2])):
        assert_close(ours(*pair).to_dense(), 3 * stock(*pair).to_dense())
    assert_close(ours(first, second, diag=True), 3 * stock(first, second, diag=True))
