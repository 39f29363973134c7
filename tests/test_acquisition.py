"""The acquisition functions that read the mixture."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from benchmarks import active_learning
from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import (
    ExpectedErrorReduction,
    MixtureLogExpectedImprovement,
    RegionUncertainty,
)
from tests.examples import doubtful_point, margin, tensor, uniform
from tests.twins import twins

pytestmark = pytest.mark.slow

BOUNDS = tensor([[0, 0], [1, 1]])


X = uniform(25, 2)


@pytest.mark.parametrize("maximize", [True, False])
def test_mixture_ei_is_the_integral_over_the_mixture(step_model, maximize):
    x, grid = doubtful_point(step_model)[None], torch.linspace(-2, 14, 100_001).double()
    density = step_model.predict(x).log_prob(grid[:, None])[:, 0].exp()
    expected = torch.trapezoid(density * ((grid - 9) * (1 if maximize else -1)).relu(), grid)
    assert_close(MixtureLogExpectedImprovement(step_model, 9.0, maximize)(x).exp()[0], expected)


def test_mixture_ei_is_log_ei_where_there_is_one_gaussian():
    model = twins(X, X.sin().sum(-1, keepdim=True))[0]
    points = uniform(9, 1, 2, seed=3)
    assert_close(
        MixtureLogExpectedImprovement(model, 1.6)(points),
        acq.LogExpectedImprovement(model, tensor(1.6))(points),
    )


def test_error_reduction_matches_its_closed_form_on_one_side():
    x = tensor([0.0, 0.1, 0.2, 0.3, 0.8, 0.9, 1.0])
    model = twins(x[:, None], 3 * torch.sin(5 * x[:, None]), torch.full((7, 1), 0.01).double())[0]
    variance = model.predict(0.5).variance
    after = 1 / (1 / variance + 1 / 0.01)
    value = ExpectedErrorReduction(model)(tensor([[[0.5]]])).exp()
    assert_close(value, 0.2 * (variance.sqrt() - after.sqrt()), rtol=0.02, atol=0)


def test_error_reduction_spreads_a_batch_along_the_boundary(step_model):
    acquisition = ExpectedErrorReduction(step_model)
    batch, _ = optimize_acqf(acquisition, BOUNDS, 3, 2, 256, {"maxiter": 10}, sequential=True)
    assert margin(batch).abs().max() < 0.12 and torch.pdist(batch).min() > 0.05


def test_error_reduction_adds_the_outcomes_errors_in_any_units():
    Y, points = torch.stack([X[:, 0] + 5 * (X[:, 1] > 0.5), X.sin().sum(1)], 1), X[:6, None] / 2
    model = JumpGP(X, Y * tensor([1, 1e4])).fit()
    each = [ExpectedErrorReduction(JumpGP(X, y).fit())(points).exp() / y.std() for y in Y.T]
    assert_close(ExpectedErrorReduction(model)(points).exp(), sum(each), rtol=0.02, atol=0)


def test_region_uncertainty_spreads_a_batch_along_the_boundary(step_model):
    acquisition = RegionUncertainty(step_model)
    batch, _ = optimize_acqf(acquisition, BOUNDS, 3, 2, 256, {"maxiter": 10}, sequential=True)
    assert margin(batch).abs().max() < 0.12 and torch.pdist(batch).min() > 0.05


def test_mapping_needs_half_of_sobols_samples():
    passive, active = active_learning.map_errors("water", seed=30, budget=40)
    assert active < passive


def test_active_learning_beats_sobol_points():
    passive, active = active_learning.errors("curve", seed=30, budget=60)
    assert active < 0.8 * passive


def test_error_reduction_scores_a_wide_table_at_a_few_points_each():
    X = uniform(12, 600)
    model, counts = JumpGP(X, X[:, 0]).fit(), []
    predict = model.predict

    def counted(points, noise):
        counts.append(points.shape[:-1].numel())
        return predict(points, noise)

    model.predict = counted
    assert ExpectedErrorReduction(model)(uniform(4, 600, seed=3)[:, None]).isfinite().all()
    assert sum(counts) <= 4 * 5
