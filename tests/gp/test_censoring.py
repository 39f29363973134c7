"""The Tobit likelihood, against integrals, and what it does for a whole model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from gpytorch_jump import JumpGP
from gpytorch_jump.data.points import Points
from gpytorch_jump.gp.fast_prior import Family, FastPrior, FastSide
from gpytorch_jump.gp.hyperprior import Hyperprior
from tests.examples import inputs_of, missed, normal, sobol, step, step_data, uniform


def side_of(X, y, signs, count=None, constant=0.0, theta=None, excess=None):
    count, zeros, inputs = np.ones(len(y)) if count is None else count, 0 * y, inputs_of(X)
    points = Points(X, y, count, zeros, zeros, None, np.arange(len(y)), 0.0, signs, excess)
    theta = Hyperprior.default(inputs).center if theta is None else theta
    prior = FastPrior(Family(inputs, 1.5, constant), theta, 1.0, points)
    return FastSide(points, prior, inputs.basis(X))


def test_the_likelihood_is_the_exact_rows_density_times_an_orthant_probability():
    X, y = uniform(9, 2).numpy(), normal(9).numpy() / 2
    signs = np.array([0, 0, 0, 0, 0, -1, -1, 1, -1.0])
    side, exact, sign = side_of(X, y, signs), signs == 0, signs[5:]
    K = side.prior.between(X, X)[2] + side.prior.noise * np.eye(9)
    gain = K[5:, :5] @ np.linalg.inv(K[:5, :5])
    mean, covariance = gain @ y[:5], K[5:, 5:] - gain @ K[:5, 5:]
    orthant = multivariate_normal(sign * (y[5:] - mean), covariance * np.outer(sign, sign), seed=0)
    expected = multivariate_normal(cov=K[:5, :5]).logpdf(y[exact]) + orthant.logcdf(np.zeros(4))
    assert side.log_likelihood == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("count", [1, 7])
def test_repeated_limits_count_as_often_as_they_were_read(count):
    X, y = np.array([[0.0], [0.5], [0.52], [1.0]]), np.array([0.3, 0.1, 0.0, -0.4])
    side = side_of(X, y, np.array([0, 0, -1.0, 0]), np.array([1, 1, count, 1.0]))
    others = side.on(replace(side.points[np.array([0, 1, 3])], censoring=None))
    (mean,), (variance,) = others.marginals(X[2:3])
    noise = side.prior.noise**0.5

    def integrand(f):
        return norm.pdf(f, mean, variance**0.5) * norm.cdf(-f / noise) ** count

    expected = others.log_likelihood + np.log(quad(integrand, -3, 3, points=[0])[0])
    assert side.log_likelihood == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("share", [0.4, 1.0])
def test_the_gradient_is_that_of_the_likelihood(share):
    X, signs = uniform(14, 2).numpy(), -1.0 * (np.arange(14) < 14 * share)
    y, count = np.sin(4 * X[:, 0]), 1 + 2 * (np.arange(14) == 1.0)
    theta = Hyperprior.default(inputs_of(X)).center + 0.1 * (share < 1) * normal(11).numpy()

    def side(theta):
        return side_of(X, y, signs, count, None, theta, 0.05 * (np.arange(14) > 10))

    free = range(11 if share < 1 else 9)
    rises = [
        side(theta + h).log_likelihood - side(theta - h).log_likelihood for h in 0.02 * np.eye(11)
    ]
    assert side(theta).derivatives()[0][free] == pytest.approx(
        np.divide(rises, 0.04)[free], rel=0.05, abs=0.1
    )


def waves(X):
    return torch.sin(5 * X[:, 0]) * torch.cos(3 * X[:, 1])


@pytest.mark.parametrize("rows", [70, 5000])
def test_it_sees_below_a_limit_of_detection_and_finds_no_region_there(rows):
    X, points = uniform(rows, 2), uniform(300, 2, seed=5)
    y = waves(X) + 0.1 * normal(rows)
    model = JumpGP(X, y.clamp_min(-0.2), censoring=-1 * (y < -0.2)).fit()
    prediction, truth = model.predict(points), waves(points)
    assert (prediction.median - truth)[truth < -0.3].abs().mean() < 0.15
    assert missed(prediction, truth) < 0.12 and len(model.region_names) == 1
    assert model.leave_one_out().cdf(-0.2)[y < -0.2].median() > 0.9


def test_tests_that_were_stopped_early_still_show_a_cliff():
    (X, Y), limits, points = step_data(110), 14 * uniform(110, 1, seed=9) - 1, uniform(200, 2)
    model = JumpGP(X, Y.minimum(limits), censoring=1 * (limits < Y)).fit()
    assert (model.predict(points).median - step(points)).abs().median() < 0.1
    (jump,) = model.jumps_between([0.1, 0.5], [0.9, 0.5])
    assert jump.size_interval[0] < 10 < jump.size_interval[1]


def test_replicates_that_ran_out_give_the_tobit_estimate():
    lives = 10 + 2 * normal(400)
    model = JumpGP(torch.zeros(400), lives.clamp_max(9), censoring=1 * (lives > 9)).fit()
    assert model.predict([0.0]).median.item() == pytest.approx(10, abs=0.4)


def test_a_side_of_limits_alone_is_beyond_them_by_an_unknown_amount():
    x = torch.linspace(0, 1, 40).double()
    y = (5 + x + 0.1 * normal(40)).where(x > 0.4, 0.5)
    low, high = JumpGP(x, y, censoring=-1 * (x <= 0.4)).fit().predict([0.2]).quantile([0.05, 0.9])
    assert -20 < low < high - 0.5 and high < 0.5
    nothing = JumpGP(x, 0 * x + 0.5, censoring=-torch.ones(40)).fit().predict([0.2, 3.0])
    assert nothing.variance.isfinite().all() and 0.9 < nothing.cdf(0.5)[0] < 1


def test_conditioning_takes_limits_as_the_constructor_does():
    X, y = uniform(40, 2), waves(uniform(40, 2))
    y, signs = y.clamp_min(-0.2), -1 * (y < -0.2)
    first = JumpGP(X[:25], y[:25], censoring=signs[:25]).fit()
    whole = JumpGP(X, y, censoring=signs)
    whole.load_state_dict(first.state_dict())
    typed = [f"<{value}" if sign else value for value, sign in zip(y.tolist(), signs, strict=True)]
    for more in (
        first.condition_on_observations(X[25:], y[25:], censoring=signs[25:]),
        first.condition_on_observations(X[25:], typed[25:]),
    ):
        torch.testing.assert_close(more.predict(X).median, whole.predict(X).median)
    with pytest.raises(NotImplementedError, match="censoring"):
        first.condition_on_observations(X[:1], y[:2, None, None], censoring=-torch.ones(2, 1, 1))
    assert first.fantasize(X[:1], sobol(3)).predict(X[:2]).mean.shape == (3, 2)
