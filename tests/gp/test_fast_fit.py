"""The fast solver, against closed forms and against GPyTorch with the default kernel."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel
from gpytorch.means import ZeroMean
from scipy.stats import multivariate_normal, norm
from torch.testing import assert_close

from gpytorch_jump.data.points import Points
from gpytorch_jump.data.scaling import Units
from gpytorch_jump.gp.covariance import STRETCH
from gpytorch_jump.gp.fast_prior import Family, FastPrior, FastSide
from gpytorch_jump.gp.hyperprior import NOISE, SKEW, Curvature, Hyperprior
from tests.examples import ExactModel, inputs_of, normal, tensor, uniform


def mixed_inputs(n, seed=1):
    """Two numbers, a bit and a category of three levels."""
    U = uniform(n, 4, seed=seed).numpy()
    return np.c_[U[:, :2], U[:, 2] > 0.5, np.eye(3)[(3 * U[:, 3]).astype(int)]]


X, Y = mixed_inputs(15), normal(15).exp().numpy()
INPUTS = inputs_of(X, ([3, 4, 5],))


def as_points(X, y, repeats=0.0, noise=None):
    repeats = repeats + np.zeros(len(y))
    return Points(X, y, 1 + repeats, 0.1 * repeats, repeats, noise, np.arange(len(y)))


def some_theta(is_warped):
    prior = Hyperprior.default(INPUTS)
    theta = prior.center + 0.5 * (prior.scale > 0) * normal(len(prior.center), seed=4).numpy()
    theta[SKEW:] *= is_warped
    return theta


def side_at(points, nu, theta, scale=2.0):
    prior = FastPrior(Family(INPUTS, nu), theta, scale, points)
    return FastSide(points, prior, INPUTS.basis(points.X))


@pytest.mark.parametrize("nu", STRETCH)
@pytest.mark.parametrize("noise", [None, uniform(15).numpy() / 10], ids=["learned", "known"])
def test_the_gradient_matches_finite_differences(nu, noise):
    points, theta = as_points(X, Y, np.arange(15) % 2, noise), some_theta(is_warped=True)

    def value(shift):
        return side_at(points, nu, theta + shift).log_likelihood

    expected = [(value(h) - value(-h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert side_at(points, nu, theta).derivatives()[0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("nu", STRETCH)
def test_it_gives_gpytorchs_own_result_with_the_default_kernel(nu):
    theta, points = some_theta(is_warped=False), 1.6 * mixed_inputs(6, seed=3) - 0.3
    side = side_at(as_points(X, Y), nu, theta)
    units = Units(tensor([3.0] * 6), tensor([10.0] * 6), tensor(1.0), tensor([0.0] * 6))
    constant = ConstantKernel().double()
    train, test = (units.restore_inputs(tensor(part)) for part in (X, points))
    gp = ExactModel(train, tensor(Y), ZeroMean(), side.prior.modules(units)[1] + constant).double()
    constant.constant, gp.likelihood.noise = tensor(1e6), tensor(4 * np.exp(2 * theta[NOISE]))
    expected = 15 * gp.marginal_likelihood().item() - norm.logpdf(0, scale=1e3)
    assert side.log_likelihood == pytest.approx(expected, abs=1e-4)
    exact, others = gp.likelihood(gp.eval()(test)), as_points(points, np.zeros(6))
    others.ids[:] = -1
    assert_close(
        tuple(map(tensor, side.predict(others))), (exact.mean, exact.variance), atol=1e-5, rtol=0
    )
    _, among, cross = side.prior.at(tensor(points)[None], X)
    kernel = gp.covar_module.kernels[0]
    assert_close(4 * among[0], kernel(test).to_dense())
    assert_close(4 * cross[0], kernel(test, train).to_dense())


def test_a_warped_likelihood_is_a_gaussians_times_the_jacobian():
    side = side_at(as_points(X, Y), 2.5, some_theta(is_warped=True))
    warp = side.prior.warp
    slope = (warp(Y + 1e-6)[0] - warp(Y - 1e-6)[0]) / 2e-6
    covariance = 4 * (side.prior.between(X, X)[2] + side.prior.noise * np.eye(15)) + 1e6
    expected = multivariate_normal(cov=covariance).logpdf(warp(Y)[0]) - norm.logpdf(0, scale=1e3)
    assert side.log_likelihood == pytest.approx(expected + np.log(slope).sum(), abs=1e-3)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_the_curvature_is_the_dense_matrixs_whichever_side_is_shorter(shape):
    root, diagonal = normal(*shape).numpy(), uniform(shape[1]).numpy() + 0.1
    curvature, dense = Curvature(root, diagonal), root.T @ root + np.diag(diagonal)
    assert curvature.solve(diagonal) == pytest.approx(np.linalg.solve(dense, diagonal))
    assert curvature.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    expected = np.linalg.solve(dense, root.T @ root).trace()
    assert curvature.effective_parameters == pytest.approx(expected)


def test_the_amplitude_is_the_standard_deviation_over_the_training_inputs():
    many = mixed_inputs(400, seed=5)
    family = Family(inputs_of(many, ([3, 4, 5],)), 2.5)
    prior = FastPrior(family, some_theta(False) - 3 * (np.arange(23) < 6), 1.0, as_points(X, Y))
    covariance = torch.tensor(prior.between(many, many)[2])
    assert (covariance.diagonal().mean() - covariance.mean()).item() == pytest.approx(
        prior.signal, rel=0.25
    )
