"""Which data is split, and into what."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks import accuracy, peers, problems
from gpytorch_jump import JumpGP
from gpytorch_jump.partition.proposals import Graph
from tests.examples import (
    clear_of_step,
    margin,
    normal,
    step,
    step_data,
    tensor,
    uniform,
)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dim"), [(12, 1), (30, 2), (100, 3), (150, 20)])
def test_smooth_data_is_not_split_and_matches_an_ordinary_gp(n, dim):
    def function(X):
        return np.sin(5 * X[:, 0]) + X[:, -1] ** 2

    cases = [problems.analytic(function, seed, noise=0.05, dim=dim, n=n) for seed in range(4)]
    assert np.mean([peers.jump_gp(p, p.X).split_probability.mean() for p in cases]) < 0.2
    models = peers.jump_gp, peers.single_task_gp
    ours, theirs = (sum(accuracy.score(model, p)[0] for p in cases) for model in models)
    assert ours < 1.2 * theirs


def test_a_tight_cluster_is_no_reason_to_split():
    X = torch.cat([uniform(25, 2), 0.6 + normal(20, 2) * torch.logspace(-1, -4, 20)[:, None]])
    assert JumpGP(X, (X - 0.6).square().sum(-1)).fit().predict(X).split_probability.max() < 0.2


def test_a_plane_on_a_small_grid_is_not_taken_for_terraces():
    ticks = tensor([0, 0.5, 1])
    X, points = torch.cartesian_prod(ticks, ticks), uniform(20, 2)
    assert_close(JumpGP(X, X[:, 0]).fit().predict(points).median, points[:, 0], atol=0.08, rtol=0)


# The Nile's yearly flow at Aswan, 1871 to 1970, in 10⁸ m³ (Cobb 1978, Biometrika 65; public data).
NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100
1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456
824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822
1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815
1020 906 901 1170 912 746 919 718 714 740
"""


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.0, 0.5])
def test_a_plateau_of_exact_zeros(height):
    def function(X):
        return (margin(X) > 0) * (height * torch.cos(6 * X[:, 1]) + margin(X))

    X, points = uniform(150, 2), clear_of_step(100)
    error = (JumpGP(X, function(X)).fit().predict(points).median - function(points)).abs()
    assert error[margin(points) < 0].max() < 1e-6 and error.max() < 0.02


def test_noisy_counts_are_not_taken_for_plateaus():
    X, points = uniform(250, 2), uniform(100, 2, seed=3)
    prediction = JumpGP(X, torch.poisson(1 + 3 * X[:, 0])).fit().predict(points)
    assert (prediction.median - 1 - 3 * points[:, 0]).abs().mean() < 0.3
    assert prediction.variance.mean() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("failed_share", [0.25, 0.7])
def test_a_huge_penalty_costs_the_good_region_nothing(n, failed_share):
    X, points = uniform(n, 2), uniform(200, 2, seed=3) * tensor([0.9 - failed_share, 1])
    y, good = 1 + 0.3 * torch.sin(5 * X.sum(-1)) + 0.01 * normal(n), X[:, 0] < 1 - failed_share
    truth = 1 + 0.3 * torch.sin(5 * points.sum(-1))
    prediction = JumpGP(X, y.where(good, -1e10)).fit().predict(points)
    alone = JumpGP(X[good], y[good]).fit().predict(points)
    assert (prediction.median - truth).abs().mean() < 1.3 * (alone.median - truth).abs().mean()
    assert (prediction.mean - truth).abs().median() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("wild", [3.0, 1e9])
def test_one_wild_value_spoils_only_its_surroundings(n, wild):
    (X, Y), points = step_data(n), clear_of_step(200)
    row = (X - tensor([0.2, 0.3])).norm(dim=-1).argmin()
    points = points[(points - X[row]).norm(dim=-1) > 3 / n**0.5]
    spoilt = Y + wild * (torch.arange(n) == row)[:, None]
    clean, dirty = (JumpGP(X, y).fit().predict(points) for y in (Y, spoilt))
    assert (dirty.median - step(points)).abs().mean() < 1.2 * (
        clean.median - step(points)
    ).abs().mean()
    assert (dirty.mean - clean.mean).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("n", "steps"), [(60, 4), (120, 10), (600, 30)])
def test_a_series_with_many_steps(n, steps):
    levels, segment = (
        3 * (1 + uniform(steps)) * normal(steps).sign(),
        torch.arange(n) // (n // steps),
    )
    truth = levels.cumsum(0)[segment]
    prediction = (
        JumpGP(torch.arange(n), truth + 0.2 * normal(n, seed=5))
        .fit()
        .predict(torch.arange(n) + 0.1)
    )
    assert (prediction.median - truth).abs().mean() < 0.08


@pytest.mark.slow
def test_a_staircase_is_not_taken_for_a_noisy_ramp():
    x, segments = uniform(100, seed=2), torch.arange(10).double()
    model = JumpGP(x, (10 * x).floor() + 0.05 * normal(100)).fit()
    assert_close(model.predict(segments / 10 + 0.07).median, segments, atol=0.1, rtol=0)


def test_the_nile_drops_at_1898():
    years = torch.arange(1871, 1971)
    prediction = JumpGP(years, [int(flow) for flow in NILE.split()]).fit().predict(years)
    drops = -prediction.median.diff()
    assert years[drops.argmax()] == 1898 and drops.max() > 120
    assert prediction.split_probability[27] > 0.5


def test_running_sums_give_the_prior_cost_of_every_cut():
    rng = np.random.default_rng(0)
    graph, rank = Graph(rng.random((40, 2)), rng.random(40), np.ones(2)), rng.permutation(40)
    expected = [graph.cost(rank > cut) for cut in range(39)]
    np.testing.assert_allclose(graph.costs_of_cuts(rank), expected)
