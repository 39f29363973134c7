"""Dense data: more of it never makes the fit worse."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import margin, missed, normal, rmse, step, step_data, tensor, uniform


def hill(X):
    return torch.cos(3 * X[:, 0] + 2 * X[:, 1]) + 2 * X[:, 0] * torch.sin(3 * X[:, 1])


def fitted(X, noise=0.05):
    return JumpGP(X, hill(X) + noise * normal(len(X), seed=9)).fit()


def lattice(*counts):
    return torch.cartesian_prod(*(torch.linspace(0, 1, count).double() for count in counts))


POINTS = uniform(300, 2, seed=3)


@pytest.mark.slow
@pytest.mark.parametrize(("extra", "width"), [(150, 0.02), (1500, 0.003)])
def test_a_cluster_does_not_spoil_the_rest(extra, width):
    errors = torch.zeros(2)
    for X in (uniform(40, 2, seed=seed) for seed in range(1, 5)):
        crowded = torch.cat([X, tensor([0.8, 0.6]) + width * normal(extra, 2)])
        sparse, dense = (fitted(design).predict(POINTS) for design in (X, crowded))
        errors += torch.stack([rmse(each, hill(POINTS)) for each in (sparse, dense)])
        assert missed(dense, hill(POINTS)) < 0.1
    assert errors[1] < 1.05 * errors[0]


def test_jitter_in_logged_settings_changes_nothing():
    X = lattice(6, 6).repeat(25, 1)
    exact, logged = (fitted(X + size * normal(900, 2), 0.1).predict(POINTS) for size in (0, 3e-4))
    assert_close(logged.mean, exact.mean, atol=0.03, rtol=0)
    assert missed(logged, hill(POINTS)) < 0.12


def test_a_finer_sweep_is_no_worse():
    coarse, fine = (fitted(lattice(5, count)).predict(POINTS) for count in (20, 400))
    assert rmse(fine, hill(POINTS)) < rmse(coarse, hill(POINTS)) < 0.04
    assert missed(fine, hill(POINTS)) < 0.1


def test_a_faint_jump_emerges_as_data_grows():
    def rise(n):
        x = uniform(n)
        y = torch.sin(2 * x) + 0.6 * (x > 0.35) + normal(n)
        return JumpGP(x, y).fit().predict([0.335, 0.365]).median.diff().item()

    truth = 0.6 + 0.046
    assert abs(rise(20_000) - truth) < min(0.1, abs(rise(100) - truth) / 3)


@pytest.mark.slow
def test_fine_detail_is_found_where_it_is():
    def rippled(X):
        ripple = torch.sin(70 * X[:, 0]) * torch.cos(60 * X[:, 1])
        return hill(X) + ripple * torch.exp(-(X - 0.25).square().sum(-1) / 0.01)

    X, points = uniform(3000, 2), 0.15 + 0.2 * POINTS
    model = JumpGP(X, rippled(X) + 0.02 * normal(3000)).fit()
    assert rmse(model.predict(points), rippled(points)) < 0.15 * rippled(points).std()


def test_a_boundary_is_placed_as_finely_as_the_rows_allow():
    points = uniform(4000, 2, seed=3)
    points = points[margin(points).abs() < 0.02]
    prediction = JumpGP(*step_data(20_000)).fit().predict(points)
    is_wrong = (prediction.median - step(points)).abs() > 1
    assert not is_wrong[margin(points).abs() > 1e-3].any()
