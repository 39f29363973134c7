"""Answers follow the data, and not the order that it came in or the path of the search."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from benchmarks.jumps import fitted
from gpytorch_jump import JumpGP
from gpytorch_jump.data.points import with_exact_ties
from tests.examples import missed, normal, tensor, uniform

pytestmark = pytest.mark.slow


def screen(n, seed):
    """A reaction screen: levels and a grid, so that many distances tie, and many yields are 0."""
    rng = np.random.default_rng(seed)
    levels = {"base": "abcde", "ligand": "pqrs", "dry": "ny"}
    runs = pd.DataFrame({name: rng.choice(list(each), n) for name, each in levels.items()})
    runs["heat"] = rng.choice([20.0, 50, 80], n)
    y = runs.heat * runs.base.isin(["a", "c"]) + 15 * (runs.ligand == "q") - 10 * (runs.dry == "n")
    return runs, (y + rng.normal(0, 4, n)).clip(0).round(1).to_numpy()


def largest_move(first, second):
    return ((first.mean - second.mean).abs() / first.variance.sqrt()).max()


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_columns_and_levels_changes_nothing(seed):
    def respelled(frame):
        backwards = {c: chr(ord("a") + ord("z") - ord(c)) for c in "abcdepqrsny"}
        return frame.replace(backwards).iloc[:, ::-1]

    (runs, y), others = screen(50, seed), screen(40, 9)[0]
    first = JumpGP(runs, y).fit().predict(others)
    second = JumpGP(respelled(runs[::-1]), y[::-1]).fit().predict(respelled(others))
    assert largest_move(first, second) < 1e-3


def test_the_order_of_columns_changes_nothing_among_many_rows():
    X, points = uniform(900, 2), uniform(100, 2, seed=3)
    y = 5 * (X[:, 1] > 0.4 + 0.2 * torch.sin(6 * X[:, 0])) + X[:, 0] + 0.1 * normal(900)
    first, second = (JumpGP(X[:, c], y).fit().predict(points[:, c]) for c in ([0, 1], [1, 0]))
    assert largest_move(first, second) < 1e-3


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_ties_that_a_rounding_error_left_apart_are_still_ties(unit):
    (runs, y), others = screen(50, 0), screen(40, 9)[0]
    blurred = y + 1e-9 * normal(50).numpy()
    exact, near = (JumpGP(runs, unit * each).fit().predict(others) for each in (y, blurred))
    assert largest_move(exact, near) < 1e-3


@pytest.mark.parametrize("others", [[-1.0] * 9, [1e12, 3e15, 2e20, 5e20, 7e30]])
def test_small_values_beside_penalties_or_divergences_are_no_ties(others):
    y = torch.cat([uniform(20) * (1e-9 if others[0] < 0 else 1), tensor(others)])
    assert torch.equal(with_exact_ties(y), y)


def test_a_forecast_moves_smoothly_as_a_step_grows():
    x, sizes = torch.linspace(0, 1, 40).double(), np.linspace(-0.3, 3.2, 36)
    each = [JumpGP(x, size * (x > 0.5) + normal(40)).fit().predict([0.44]) for size in sizes]
    chances = torch.cat([prediction.split_probability for prediction in each])
    assert chances[0] < 0.3 and chances[-1] > 0.9 and chances.diff().abs().max() < 0.25
    assert max(map(largest_move, each, each[1:])) < 0.4


@pytest.mark.parametrize("seed", range(4))
def test_a_change_in_the_noise_alone_lists_no_jump(seed):
    x = uniform(100, seed=seed)
    assert fitted(x, normal(100, seed=10 + seed) * (0.1 + (x > 0.5))).jumps_between(0, 1) == []


@pytest.mark.parametrize("seed", range(3))
def test_spikes_beside_a_step_are_no_jumps(seed):
    y = 1.0 * (torch.arange(120) >= 70) + 0.15 * normal(120, seed=seed)
    y[uniform(120, seed=seed).argsort()[:7]] += 2 + 5 * uniform(7)
    (jump,) = fitted(torch.arange(120), y).jumps_between(0, 119)
    assert abs(jump.position - 69.5) < 2 and jump.size == pytest.approx(1, abs=0.2)


def test_readings_that_overlap_at_an_edge_make_one_jump():
    actual = uniform(200)
    y = 3 * (actual > 0.4) + 0.1 * normal(200, seed=3)
    (jump,) = fitted(actual + 0.03 * normal(200), y).jumps_between(0, 1)
    assert abs(jump.position - 0.4) < 0.04


def test_every_step_of_a_long_staircase_is_listed():
    x = torch.arange(240)
    jumps = fitted(x, x // 20 + 0.12 * normal(240)).jumps_between(0, 239)
    assert_close(torch.cat([j.position for j in jumps]), x[20::20].double() - 0.5, atol=1, rtol=0)


def test_a_tight_cluster_of_exact_values_does_not_narrow_the_intervals_elsewhere():
    def function(X):
        return torch.sin(5 * X[:, 0]) + torch.cos(4 * X[:, 1])

    points, misses = uniform(200, 2, seed=99), []
    for seed in range(8):
        spread = uniform(9, 2, seed=seed)
        X = torch.cat([spread[1:], spread[0] + 0.006 * (uniform(50, 2) - 0.5)])
        misses.append(missed(JumpGP(X, function(X)).fit().predict(points), function(points)))
    assert np.mean(misses) < 0.12
