"""One law over several outcomes, against closed forms and against its own draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import stats
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.plotting import plot_fit
from gpytorch_jump.posteriors.curves import CurvePrediction
from tests.examples import doubtful_point, missed, normal, sobol, step, tensor, uniform

TIMES = torch.linspace(0, 1, 24).double()
POINTS = uniform(60, 2, seed=5)


def curves(X):
    """It decays, unless it has tipped, and then it rises."""
    recovers, tips = (-(1 + 2 * X[:, 1:]) * TIMES).exp(), 1 + (2 + X[:, :1]) * TIMES
    return 3 + tips.where(X[:, :1] + 0.3 * X[:, 1:] > 0.6, recovers)


def draws_of(model, X, route, count=1500):
    if route == "paths":
        return draw_matheron_paths(model, torch.Size([count]))(X).mT
    if route == "base samples":
        return sobol(count)(model.posterior(X))
    if route == "rsample":
        return model.posterior(X).rsample(torch.Size([count]))
    return model.predict(X).sample(count)


ROUTES = pytest.mark.parametrize("route", ["sample", "rsample", "base samples", "paths"])


@pytest.fixture(scope="module")
def related():
    """The first two share a jump, and errors whose correlation is −0.8. The third is unrelated."""
    X, errors = uniform(70, 2), 0.2 * normal(70, 3)
    second = 5.0 * (step(X) > 5) - 8 * X[:, 1] - 0.8 * errors[:, 0] + 0.6 * errors[:, 1]
    return JumpGP(X, torch.stack([step(X) + errors[:, 0], second, errors[:, 2] + X[:, 0]], 1)).fit()


@pytest.fixture(scope="module")
def emulator():
    return JumpGP(X := uniform(50, 2), pd.DataFrame(curves(X), columns=TIMES.tolist())).fit()


@ROUTES
def test_errors_are_correlated_as_the_rows_show_and_sides_are_shared(related, route):
    X = torch.stack([tensor([0.15, 0.3]), doubtful_point(related.subset_output([0]))])
    sure, doubtful = draws_of(related, X, route).unbind(1)
    found = stats.spearmanr(sure).statistic
    assert found[0, 1] == pytest.approx(-0.8, abs=0.15) and abs(found[:2, 2]).max() < 0.1
    is_high = doubtful > related.predict(X[1]).mean
    assert (is_high[:, 0] == is_high[:, 1]).double().mean() > 0.9


def test_the_gaussian_has_the_draws_covariance(related):
    posterior = related.posterior(POINTS[:1] / 4)
    found = posterior.distribution.covariance_matrix
    assert found[0, 1] / (found[0, 0] * found[1, 1]).sqrt() == pytest.approx(-0.8, abs=0.15)


def test_the_joint_density_has_the_marginals_and_the_draws_probabilities(related):
    law = related.predict(doubtful_point(related.subset_output([0])), True)
    a, b = torch.linspace(-2, 14, 400).double(), torch.linspace(-7, 4, 300).double()
    grid = torch.nn.functional.pad(torch.cartesian_prod(a, b), (0, 1), value=torch.nan)
    mass = law.joint_log_prob(grid[:, None]).exp().view(400, 300) * a.diff()[0] * b.diff()[0]
    marginal = law.log_prob(a[:, None, None].expand(-1, 1, 3))[:, 0, 0].exp() * a.diff()[0]
    assert_close(mass.sum(1), marginal, atol=2e-4, rtol=0.02)
    draws, (x, y, _) = law.sample(8000)[:, 0], law.quantile(0.2)[0]
    below = ((draws[:, 0] < x) & (draws[:, 1] < y)).double().mean()
    assert abs(mass[a < x][:, b < y].sum() - below) < 0.025


@pytest.mark.parametrize("name", ["related", "emulator", "step_model"])
def test_a_row_broadcasts_skips_nan_has_a_gradient_and_is_saved(name, request):
    model, X = request.getfixturevalue(name), POINTS[:3].clone().requires_grad_()
    row = model.predict(POINTS[0]).median.flatten()
    noise = torch.full((3, len(row)), 0.01).double()
    law = model.predict(POINTS[:3], noise)
    assert_close(law.joint_log_prob(row), law.joint_log_prob(row.expand(3, -1)))
    assert_close(pickle.loads(pickle.dumps(law)).joint_log_prob(row), law.joint_log_prob(row))
    first = row.where(torch.arange(len(row)) == 0, torch.nan)
    assert_close(law.joint_log_prob(first)[0], law.log_prob(row.expand(3, -1)).view(3, -1)[0, 0])
    assert torch.autograd.gradcheck(
        lambda X: model.predict(X, noise).joint_log_prob(row)[0],
        X,
        atol=1e-3,
        rtol=0.01,
        fast_mode=True,
    )
    with pytest.raises(ValueError, match="must be a row"):
        law.joint_log_prob(torch.zeros(7, 5))


def test_a_curves_density_is_that_of_its_mixture_of_normals():
    basis = normal(5), normal(2, 5, seed=3), 0.1 + uniform(5), torch.zeros(5).double()
    means, variances, y = normal(1, 2, seed=4), uniform(1, 2), normal(5, seed=6)
    law = CurvePrediction(means, variances, [basis], [tensor(0.3)], torch.float64, None)
    own = basis[1].T * variances @ basis[1] + basis[2].diag()
    laws = [
        stats.multivariate_normal(basis[0] + means[0] @ basis[1], factor * own + 0.3 * torch.eye(5))
        for factor in law._factors
    ]
    assert law.joint_log_prob(y).exp() == pytest.approx(
        law._shares.numpy() @ [each.pdf(y) for each in laws]
    )
    assert (law._shares @ law._factors) == pytest.approx(1)


@ROUTES
def test_a_curve_keeps_to_one_regime(emulator, route):
    x = doubtful_point(emulator.subset_output([23]))
    x = POINTS[emulator.predict(POINTS).variance[:, -1].argmax()] if route == "paths" else x
    has_tipped = draws_of(emulator, x[None], route, 400)[:, 0, 8:] > 4.2
    assert 0 < has_tipped.double().mean() < 1
    assert (has_tipped.any(1) & ~has_tipped.all(1)).double().mean() < 0.03


def test_curves_are_accurate_and_have_one_set_of_regions(emulator):
    law = emulator.predict(POINTS)
    assert (law.median - curves(POINTS)).abs().median() < 0.003
    assert missed(law, curves(POINTS)) < 0.1
    assert len(emulator.region_names) == 2 and len(emulator.jumps()) == 1
    assert "move together" in repr(emulator.summary()) and "Not shown" not in repr(
        emulator.summary()
    )
    assert (emulator.leave_one_out().median - emulator.train_targets.T).abs().median() < 0.003


def test_a_curves_gaussian_has_its_draws_covariance(emulator):
    x = POINTS[emulator.predict(POINTS).variance[:, -1].argmax()]
    posterior = emulator.posterior(torch.stack([x, x + 0.003]), output_indices=[5, 20])
    draws = posterior.rsample(torch.Size([20_000])).mT.flatten(1)
    stated, drawn = posterior.distribution.covariance_matrix, draws.T.cov()
    # It is exact among one point's outcomes. Two points' sides have an approximate covariance.
    assert_close(stated[::2, ::2], drawn[::2, ::2], atol=0, rtol=0.1)
    assert (stated / drawn).log().abs().max() < 0.7
    assert_close(posterior.distribution.variance, posterior.variance)


def test_a_fantasy_settles_a_curves_regime(emulator):
    x = POINTS[emulator.predict(POINTS).variance[:, -1].argmax()][None]
    seen = curves(tensor([[0.1, 0], [0.9, 0]]) + x * tensor([0, 1]))[:, None]
    low, high = emulator.condition_on_observations(x, seen).predict(x).median[:, 0, -1]
    assert low < 4 and high > 5.5


@pytest.mark.slow
def test_curves_work_with_categories_gaps_and_saving(emulator):
    X = torch.cat([uniform(50, 2), (torch.arange(50) % 3)[:, None]], 1)
    Y = (curves(X[:, :2]) + X[:, 2:] / 5).where(uniform(50, 24, seed=9) > 0.05, torch.nan)
    model, loaded = (JumpGP(X, Y, cat_dims=[2], nan_policy="omit") for _ in range(2))
    loaded.load_state_dict(model.fit().state_dict())
    new = torch.nn.functional.pad(POINTS, (0, 1))
    assert (model.predict(new).median - curves(POINTS)).abs().median() < 0.02
    assert_close(loaded.predict(new).mean, model.predict(new).mean)
    assert_close(
        pickle.loads(pickle.dumps(emulator)).predict(POINTS).mean, emulator.predict(POINTS).mean
    )


def test_a_curve_is_drawn_once_for_each_likely_region(emulator):
    ax = plot_fit(emulator, at=POINTS[emulator.predict(POINTS).variance[:, -1].argmax()])
    assert sorted(line.get_ydata()[-1] > 5 for line in ax.lines) == [False, True]
    assert ax.lines[0].get_xdata() == pytest.approx(TIMES.numpy())


def test_the_difference_of_like_outcomes_is_known_better_than_either():
    def f(X):
        common = torch.sin(6 * X[:, 0]) * torch.cos(5 * X[:, 1]) + torch.sin(5 * X[:, 2])
        return torch.stack([common, common + 0.3 * X[:, 1] ** 2], 1)

    X, new = uniform(30, 3), uniform(100, 3, seed=4)
    draws = JumpGP(X, f(X) + 0.005 * normal(30, 2)).fit().predict(new).sample(200)
    assert (draws.diff() - f(new).diff()).abs().mean() < 0.2 * (draws - f(new)).abs().mean()


@pytest.mark.parametrize("kind", ["ties", "outliers", "failures"])
def test_no_draw_is_odd_over_a_whole_stretch_of_measured_rows(kind):
    X, is_odd = uniform(100, 2), uniform(100, seed=7) < 0.1
    y = 10 + X[:, 0] + 0.1 * normal(100)
    odd = {"ties": 0.0, "outliers": y - 8 - 3 * uniform(100, seed=8), "failures": np.nan}[kind]
    options = {"nan_policy": "failure", "failure_value": 0.0} if kind == "failures" else {}
    model, count = JumpGP(X, y.where(~is_odd, odd), **options).fit(), torch.Size([200])
    readings = model.posterior(X[~is_odd], observation_noise=True).rsample(count)[..., 0]
    for draws in (readings, draw_matheron_paths(model, count)(X[~is_odd])):
        assert (draws < 5).double().mean(1).max() < 0.4
