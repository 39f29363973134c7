"""Correlations that are built in tiles are those that are built at once."""

import pytest
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import step_data, uniform


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"num_neighbors": 32},
        lambda: {"boundary": LinearBoundary(2), "covar_module": ScaleKernel(RBFKernel())},
    ],
    ids=["default", "overlapping", "own parts"],
)
def test_many_points_have_the_covariance_that_a_few_of_them_have(options):
    model, points = JumpGP(*step_data(60), **options()).fit(), uniform(1400, 2, seed=3)
    points = points.view(2, 700, 2)
    many, few = (model.posterior(X).distribution for X in (points, points[:, ::7]))
    assert_close(many.mean[:, ::7], few.mean)
    assert_close(many.covariance_matrix[:, ::7, ::7], few.covariance_matrix, rtol=1e-5, atol=1e-7)
