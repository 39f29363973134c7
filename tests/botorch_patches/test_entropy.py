"""Max-value entropy search at a cliff, and feasibility at a bound."""

import pytest
import torch
from botorch.acquisition import qLowerBoundMaxValueEntropy, qMaxValueEntropy
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff
from tests.examples import normal, tensor, uniform


def test_information_is_not_negative(step_model):
    points = uniform(60, 2, seed=4)
    assert qMaxValueEntropy(step_model, points)(points[:, None]).min() > -0.02


@pytest.mark.slow
def test_maxima_are_right_among_many_candidates():
    f, X = Cliff(negate=True), uniform(30, 2)
    search = qLowerBoundMaxValueEntropy(JumpGP(X, f(X)).fit(), uniform(4200, 2, seed=3))
    assert search.posterior_max_values.median() == pytest.approx(f.optimal_value, abs=0.1)


def test_a_constraint_and_a_quantile_at_a_bound():
    X = uniform(24, 2)
    model = JumpGP(
        X, (60 + 70 * X[:, 0] + normal(24)).clamp_max(100), outcome_bounds=(0, 100)
    ).fit()
    x = tensor([[0.6, 0.2]])
    chance = qLogProbabilityOfFeasibility(model, [lambda Y: 99.95 - Y[..., 0]])(x[None]).exp()
    assert chance == pytest.approx(1 - model.predict(x).cdf(99.95), abs=0.02)
    negated = model.posterior(x, posterior_transform=ScalarizedPosteriorTransform(-tensor([1])))
    assert negated.quantile(torch.tensor(0.01)).item() == -100
