"""What every model shares, and the paper's estimator."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from benchmarks.problems import paper
from gpytorch_jump import JumpGP, JumpKernel, JumpMean, LocalGP, PolynomialBoundary
from gpytorch_jump.neighborhoods.greedy import greedy_subset
from gpytorch_jump.neighborhoods.nearest import NeighborIndex
from tests.examples import MODELS, clear_of_step, normal, step, step_data, tensor, uniform


def assert_local_model_predicts_the_same(model, points):
    prediction = model.predict(points)
    for i, x in enumerate(points):
        gp = model.local_model(x)
        assert isinstance(gp, ExactGP)
        assert isinstance(gp.covar_module, JumpKernel) == isinstance(model, JumpGP)
        assert isinstance(gp.mean_module, JumpMean) == isinstance(model, JumpGP)
        exact, variance = gp(x[None]), prediction.component_variances[i, 0]
        assert (exact.mean - prediction.component_means[i, 0]).abs() < 1e-5 * variance.sqrt()
        assert_close(exact.variance[0], variance, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("known_noise", [False, True])
def test_local_model_is_the_exact_gp_behind_the_prediction(name, known_noise):
    (X, Y), units = step_data(70), tensor([300.0, 0.01])
    Yvar = 10 + 20 * uniform(70, 1) if known_noise else None
    model = MODELS[name](X * units + 5, 100 * Y - 40, Yvar).fit()
    assert_local_model_predicts_the_same(model, uniform(12, 2) * units + 5)


@pytest.mark.parametrize("kernel", [None, RBFKernel(), *map(MaternKernel, (0.5, 1.5, 2.5))])
def test_local_model_among_three_sides(kernel):
    X = uniform(90, 2)
    y = X[:, 0] + 10 * (X[:, 0] > 0.5) * (1 + (X[:, 1] > 0.5)) + 0.05 * normal(90)
    model = JumpGP(X, y, base_kernel=kernel).fit()
    assert_local_model_predicts_the_same(model, 0.35 + 0.3 * uniform(15, 2, seed=5))


@pytest.mark.parametrize("name", MODELS)
def test_a_points_result_does_not_depend_on_its_company(name):
    points = uniform(40, 2)
    together = MODELS[name](*step_data(70)).fit().predict(points)
    alone = MODELS[name](*step_data(70)).fit().predict(points[[31, 5]])
    assert_close(alone.mean, together.mean[[31, 5]])
    assert_close(alone.variance, together.variance[[31, 5]])


@pytest.mark.parametrize("name", MODELS)
def test_random_state_is_left_alone(name):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    model = MODELS[name](*step_data(50)).fit()
    model.predict(uniform(3, 2)), model.leave_one_out(), model.local_model(uniform(2))
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fitting_works_where_gradients_are_off(name, mode):
    model, x = MODELS[name](*step_data(50)), uniform(2, 2).requires_grad_()
    with mode():
        expected = model.fit().predict(x).mean
    assert_close(model.predict(x).mean, expected)
    assert torch.autograd.grad(model.predict(x).mean.sum(), x)[0].isfinite().all()


def test_paper_estimator_halves_the_local_gps_error_at_a_boundary():
    problem = paper("line", seed=11)
    X, truth = problem.X_test[problem.scored], problem.f_test[problem.scored]
    jump, local = (MODELS[name](problem.X, problem.y).fit().predict(X) for name in ("mle", "local"))
    assert (
        np.abs(jump.mean.numpy() - truth).mean() < 0.6 * np.abs(local.mean.numpy() - truth).mean()
    )
    assert jump.split_probability.mean() > 0.95
    assert not local.split_probability.any()


def test_local_gp_maximises_gpytorchs_own_likelihood():
    X = uniform(25, 2)
    gp = LocalGP(X, torch.sin(5 * X[:, 0]) + 0.2 * normal(25)).fit().local_model(X[0])

    def log_likelihood():
        return gp.likelihood(gp.train()(*gp.train_inputs)).log_prob(gp.train_targets)

    fitted, optimizer = log_likelihood().item(), torch.optim.Adam(gp.requires_grad_().parameters())
    for _ in range(100):
        optimizer.zero_grad()
        (-log_likelihood()).backward()
        optimizer.step()
    assert log_likelihood().item() < fitted + 0.02


def test_bic_splits_a_smooth_function_less_often():
    X, points = uniform(200, 2), uniform(60, 2, seed=3)
    y = torch.sin(5 * X[:, 0]) + 0.1 * normal(200)
    models = (JumpGP(X, y, inference="mle", split_rule=rule) for rule in ("likelihood", "bic"))
    paper_rule, bic = (model.fit().predict(points).split_probability.mean() for model in models)
    assert bic < 0.3 and paper_rule > 0.6


def test_quadratic_boundary_encloses_a_strip():
    x = torch.linspace(0, 1, 41).double()
    y = 10.0 * ((x - 0.5).abs() < 0.11) + 0.01 * normal(41)
    model = JumpGP(x, y, inference="mle", boundary_degree=2).fit()
    assert isinstance(model.local_model([0.5]).covar_module.boundary, PolynomialBoundary)
    assert_close(model.predict([0.36, 0.5, 0.64]).mean, tensor([0, 10, 0]), atol=0.05, rtol=0)


def test_any_base_kernel_and_its_prior_are_used():
    pinned = MaternKernel(ard_num_dims=2, lengthscale_prior=NormalPrior(0.9, 1e-3))
    kernel = pinned + RBFKernel(active_dims=[0]) * PeriodicKernel(active_dims=[1])
    model = JumpGP(*step_data(60), inference="mle", base_kernel=kernel).fit()
    assert_local_model_predicts_the_same(model, uniform(3, 2))
    fitted = model.local_model(uniform(2)).covar_module.base_kernel.base_kernel.base_kernel
    assert_close(fitted.kernels[0].lengthscale, tensor([[0.9, 0.9]]), atol=0.01, rtol=0)
    assert not pinned.raw_lengthscale.any()


@pytest.mark.parametrize("name", ["blended", "mle", "local"])
def test_greedy_neighborhoods_differ_and_predict(name):
    models = [MODELS[name](*step_data(200), neighborhood=n).fit() for n in ("nearest", "greedy")]
    nearest, greedy = (model.local_model([0.2, 0.3]).train_inputs[0] for model in models)
    assert nearest.shape == greedy.shape and not torch.equal(nearest, greedy)
    points = clear_of_step(30, 0.3)
    assert (models[1].predict(points).median - step(points)).abs().median() < 0.2


def test_greedy_choice_matches_a_brute_force_search():
    pool = normal(40, 2).numpy()
    pool = pool[np.linalg.norm(pool, axis=1).argsort()]
    scaled, chosen = pool / np.linalg.norm(pool[9]), [0, 1, 2]

    def variance_removed(rows):
        K = np.exp(-(cdist(scaled[rows], scaled[rows]) ** 2) / 2) + 0.01 * np.eye(len(rows))
        cross = np.exp(-(scaled[rows] ** 2).sum(1) / 2)
        return cross @ np.linalg.solve(K, cross)

    while len(chosen) < 10:
        chosen.append(
            max(set(range(40)) - set(chosen), key=lambda i: variance_removed([*chosen, i]))
        )
    assert greedy_subset(pool[None], np.zeros((1, 1, 2)), 10, 3)[0].tolist() == chosen


@pytest.mark.parametrize(("n", "dim"), [(300, 3), (300, 20), (40_000, 13)])
def test_neighbors_match_a_full_search(n, dim):
    points, X = uniform(n, dim).numpy(), uniform(130, dim, seed=4).numpy()
    assert np.array_equal(NeighborIndex(points).nearest(X, 7), cdist(X, points).argsort()[:, :7])


@pytest.mark.parametrize("name", ["mle", "local"])
def test_leave_one_out_equals_a_model_without_the_row(name):
    X, Y = step_data(40)
    row = (X - 0.5).norm(dim=-1).argmin()
    others = torch.arange(40) != row
    expected = MODELS[name](X[others], Y[others]).fit().predict(X[row], observation_noise=True)
    left_out = MODELS[name](X, Y).fit().leave_one_out()
    assert_close(left_out.mean[row], expected.mean[0])
    assert_close(left_out.variance[row], expected.variance[0])
