"""The chance of failure, against the true chances that the runs were drawn from."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump.failures.probability import FailureModel
from tests.examples import tensor, uniform


def outside_disc(X):
    return (X[:, :2].norm(dim=1) > 0.8).double()


TRUTHS = {
    "region": outside_disc,
    "outliers": lambda X: torch.full_like(X[:, 0], 0.2),
    "both": lambda X: outside_disc(X).clamp_min(0.15),
    "graded": lambda X: torch.sigmoid(8 * (X[:, 0] - 0.5)),
    "patchy": lambda X: 0.5 * outside_disc(X),
}


def drawn(truth, n, dim=2, seed=0):
    X = uniform(n, dim, seed=seed)
    return X, uniform(n, 1, seed=seed + 100)[:, 0] < truth(X)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
def test_stated_chances_are_near_the_true_ones(name):
    points = uniform(2000, 2, seed=7)
    stated = FailureModel(*drawn(TRUTHS[name], 150)).probability(points)
    true = TRUTHS[name](points)
    assert (stated - true).abs().mean() < 0.11
    for group in (stated < 0.1, stated < 0.5, stated > 0.5, stated > 0.9):
        if group.sum() > 200:
            assert (stated - true)[group].mean().abs() < 0.12


@pytest.mark.slow
def test_more_runs_than_one_gp_holds_still_sharpen_the_boundary():
    points = uniform(4000, 2, seed=7)
    few, many = (
        (FailureModel(*drawn(outside_disc, n)).probability(points) - outside_disc(points)).abs()
        for n in (200, 1500)
    )
    assert many.mean() < few.mean() / 2


def test_an_outlier_failure_carves_no_hole():
    X, outlier = uniform(60, 2), tensor([[0.3, 0.3]])
    failed = torch.cat([outside_disc(X) > 0, torch.tensor([True])])
    model = FailureModel(torch.cat([X, outlier]), failed)
    assert model.probability(outlier) < 0.3
    assert model.probability(tensor([[0.9, 0.9]])) > 0.9


def test_repeats_that_differ_teach_the_rate():
    X = uniform(12, 2).repeat_interleave(8, 0)
    model = FailureModel(X, torch.arange(96) % 4 == 0)
    assert_close(model.probability(X), torch.full_like(X[:, 0], 0.25), atol=0.04, rtol=0)


def test_neither_the_order_of_the_runs_nor_their_units_matter():
    (X, failed), points = drawn(TRUTHS["both"], 40), uniform(50, 2, seed=7)
    other = FailureModel(1e-6 * X.flip(0) + 1e-3, failed.flip(0))
    expected = FailureModel(X, failed).probability(points)
    assert_close(other.probability(1e-6 * points + 1e-3), expected, atol=1e-4, rtol=0)
