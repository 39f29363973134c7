"""Jumps are found where they are, with intervals that hold the truth."""

import numpy as np
import pytest
import torch
from scipy.special import softmax

from benchmarks import cutoffs
from benchmarks import jumps as benchmark
from benchmarks.jumps import fitted
from gpytorch_jump import JumpGP
from tests.examples import margin, normal, uniform


def holds(jump, position, size, column=0):
    start, end = sorted(jump.position_interval[:, column].tolist())
    return start <= position <= end and jump.size_interval[0] <= size <= jump.size_interval[1]


def test_water_boils_where_coolprop_says():
    (jump,), (kelvin, size) = (
        fitted(*benchmark.water()).jumps_between(280, 480),
        benchmark.boiling(),
    )
    assert holds(jump, kelvin, size) and jump.size == pytest.approx(size, rel=0.02)
    assert jump.probability > 0.99 and jump.position_interval.diff(dim=0) < 2.6


def test_the_nile_falls_after_1898():
    (jump,) = fitted(*benchmark.nile()).jumps_between(1871, 1970)
    assert jump.probability > 0.5 and 1898 < jump.position < 1899 and holds(jump, 1898.5, -248)


@pytest.mark.slow
def test_a_seat_changes_hands_at_half_the_vote():
    (jump,) = fitted(*benchmark.elections()).jumps_between(0.3, 0.7)
    assert holds(jump, 0.5, 47) and jump.position_interval.diff(dim=0) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "runs"), [(1, 10), (2, 2), (5, 1)])
def test_intervals_cover_seeded_jumps(dim, runs):
    seeds = [seed for seed in range(2 * runs) if seed % 3 < 2][:runs]
    scores = np.array([benchmark.score(benchmark.step(seed, dim)) for seed in seeds])
    assert scores[:, 0].all() and (scores[:, 1:3].sum(0) >= runs - runs // 10).all()
    assert (np.median(scores[:, 3:], 0) < [0.15, 0.45]).all()


def test_the_position_follows_the_closed_form_for_two_levels():
    """With known levels and noise, each gap between readings has a likelihood in closed form."""
    x = np.arange(400.0)
    y = 1.5 * (x >= 200) + normal(400, seed=5).numpy()
    gaps = softmax(np.cumsum((y - 1.5) ** 2 - y**2)[:-1] / 2)
    expected = np.interp([0.05, 0.95], np.r_[0, gaps.cumsum()], x)
    (jump,) = fitted(x, y).jumps_between(0, 399, level=0.9)
    assert jump.position_interval[:, 0].numpy() == pytest.approx(expected, abs=1.5)


def test_a_staircase_is_listed_in_order_either_way():
    x = torch.linspace(0, 1, 90).double()
    model = fitted(x, 4 * (x > 0.25) - 9 * (x > 0.6) + 2 * (x > 0.8) + 0.05 * normal(90))
    there, back = model.jumps_between(0, 1), model.jumps_between(1, 0)
    assert [round(jump.size) for jump in there] == [4, -9, 2]
    for jump, mirror, place in zip(there, back[::-1], (0.25, 0.6, 0.8), strict=True):
        assert jump.position_interval[0] <= place <= jump.position_interval[1]
        assert mirror.size == pytest.approx(-jump.size, abs=0.01)
        assert torch.allclose(mirror.position_interval.flip(0), jump.position_interval, atol=1e-3)
    assert [round(jump.size) for jump in model.jumps_between(0.4, 0.7)] == [-9]
    assert [round(jump.size) for jump in model.jumps_between(-1e6, 1e6)] == [4, -9, 2]


@pytest.mark.slow
def test_overlapping_neighborhoods_make_one_entry(overlapping_model):
    for a, b in (([0, 0], [1, 1]), ([0.1, 0.5], [0.9, 0.5]), ([0.5, 0], [0.5, 1])):
        (jump,) = overlapping_model.jumps_between(a, b)
        before, after = margin(jump.position_interval)
        assert before < 0 < after and jump.probability > 0.9
        assert jump.size == pytest.approx(10, abs=0.3)
    assert overlapping_model.jumps_between([0, 0], [0.1, 0.9]) == []


def test_a_lower_level_narrows_both_intervals(step_model):
    (wide,), (narrow,) = (step_model.jumps_between([0, 0], [1, 1], level=p) for p in (0.99, 0.5))
    assert wide.position_interval[0, 0] < narrow.position_interval[0, 0] < narrow.position[0]
    assert wide.size_interval[0] < narrow.size_interval[0] < narrow.size < wide.size_interval[1]


@pytest.mark.parametrize(
    "f", [lambda x: torch.sin(8 * x), lambda x: 10 * (x - 0.5).abs(), torch.zeros_like]
)
@pytest.mark.parametrize("noise", [0, 0.05])
def test_continuous_data_has_none(f, noise):
    x = uniform(60)
    assert fitted(x, f(x) + noise * normal(60)).jumps_between(0, 1) == []


def test_units_change_nothing():
    x = uniform(40)
    y = x + 3 * (x > 0.4) + 0.05 * normal(40)
    (plain,) = fitted(x, y).jumps_between(0, 1)
    (scaled,) = JumpGP(5e6 + 1e3 * x, 1e-9 * y).fit().jumps_between(5e6, 5.001e6)
    assert torch.allclose((scaled.position_interval - 5e6) / 1e3, plain.position_interval)
    assert 1e9 * np.array(scaled.size_interval) == pytest.approx(plain.size_interval, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fading tail", "wild readings", "ratings"])
def test_observations_that_split_by_value_alone_make_no_jump(kind):
    rng = np.random.default_rng({"fading tail": 0, "wild readings": 3, "ratings": 2}[kind])
    x = rng.random(150 if kind == "wild readings" else 100)
    if kind == "fading tail":
        y = 5 * np.exp(-(((x - 0.5) / 0.05) ** 2))
    elif kind == "wild readings":
        y = np.sin(x) + 0.1 * rng.standard_t(2, len(x))
    else:
        y = np.round(1 + 3 * x + 0.4 * rng.normal(size=len(x)))
    assert fitted(x, y).jumps_between(0, 1) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ceiling", "floor", "zeros"])
def test_scattered_ties_make_no_jump_and_no_region_and_leave_the_trend(kind):
    rng = np.random.default_rng(11)
    x = rng.random(200)
    tie, rate = {"ceiling": (10, 0.2 * x), "floor": (-1, 0.1), "zeros": (0, 0.3)}[kind]
    model = fitted(x, np.where(rng.random(200) < rate, tie, 3 + 2 * x + rng.normal(0, 0.3, 200)))
    assert model.jumps_between(0, 1) == [] and not model.regions(x).any()
    assert np.abs(model.predict(x).component_means[:, 0].numpy() - 3 - 2 * x).max() < 0.25


def test_a_true_plateau_is_a_region():
    x = uniform(100)
    model = fitted(x, torch.where(x > 0.7, 10, 3 + 2 * x + 0.3 * normal(100)))
    (jump,) = model.jumps_between(0, 1)
    assert jump.size == pytest.approx(5.6, abs=0.5) and model.regions([0.3, 0.9]).tolist() == [0, 1]


@pytest.mark.slow
def test_faint_steps_are_found():
    draws = [cutoffs.series("step of 1.5", seed) for seed in range(100, 106)]
    missed, false = np.sum([cutoffs.errors(cutoffs.our_steps(y), true) for y, true in draws], 0)
    assert missed <= 1 and false == 0


@pytest.mark.parametrize("kind", ["noise", "trend", "season", "drifting noise"])
def test_trends_seasons_and_drifting_noise_are_no_steps(kind):
    assert [cutoffs.our_steps(cutoffs.series(kind, seed)[0]) for seed in (100, 101)] == [[], []]
