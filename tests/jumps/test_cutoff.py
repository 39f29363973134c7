"""The jump at a known cutoff, whose sides the boundary alone decides."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize

from benchmarks import cutoffs
from benchmarks.jumps import elections
from gpytorch_jump import JumpGP, LinearBoundary, Threshold
from gpytorch_jump.plotting import plot_fit
from tests.examples import Circle, normal, tensor, uniform


def at_cutoff(X, y, at, column=0, **options):
    return JumpGP(X, y, boundary=Threshold(at, column), **options).fit()


def holds(jump, size):
    return jump.size_interval[0] <= size <= jump.size_interval[1]


@pytest.fixture(scope="module")
def ages():
    age = torch.arange(40.0, 90.0).double()
    return at_cutoff(age, age / 10 - 3 * (age >= 65) + 0.05 * normal(50), 65)


def test_the_size_is_upper_less_lower_and_a_row_at_the_cutoff_is_upper(ages):
    jump = ages.jump_at(65)
    assert holds(jump, -3) and np.ptp(jump.size_interval) < 0.5 and jump.probability > 0.99
    assert jump.position.tolist() == [65] and (jump.position_interval == 65).all()
    assert ages.predict([64.999, 65]).median.tolist() == pytest.approx([6.5, 3.5], abs=0.1)
    assert np.ptp(ages.jump_at(65, level=0.5).size_interval) < np.ptp(jump.size_interval) / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("transform", [None, Normalize(1)])
def test_rounding_moves_no_row_off_the_cutoff(dtype, transform):
    x = (torch.arange(1, 21).double() / 10).to(dtype)
    model = at_cutoff(x, 5 * (torch.arange(1, 21) >= 7).to(x), 0.7, input_transform=transform)
    assert model.jump_at(0.7).size == pytest.approx(5, abs=1e-3)
    assert model.predict(x[5:7]).median.tolist() == pytest.approx([0, 5], abs=1e-3)


@pytest.mark.slow
def test_the_house_effect_lies_within_rdrobusts_interval():
    x, y = elections()
    _, low, high = cutoffs.rdrobust_size(x, y, 0.5)
    size, *interval = cutoffs.our_size(x, y, 0.5)
    assert low < size < high and np.ptp(interval) < 2 * (high - low)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["Ludwig-Miller", "0/1 outcome", "20 distinct values"])
def test_intervals_cover_and_are_about_as_long_as_rdrobusts(design):
    draws = [cutoffs.DESIGNS[design](np.random.default_rng(seed)) for seed in range(100, 108)]
    ours, theirs = (
        np.array([method(x, y)[1:] for x, y, _ in draws])
        for method in (cutoffs.our_size, cutoffs.rdrobust_size)
    )
    assert np.sum((ours[:, 0] <= draws[0][2]) & (draws[0][2] <= ours[:, 1])) >= 6
    assert np.median(np.diff(ours)) < 1.5 * np.nanmedian(np.diff(theirs))


def test_each_side_has_its_own_noise():
    x = 2 * uniform(200) - 1
    model = at_cutoff(x, x + torch.where(x < 0, 0.05, 1.0) * normal(200), 0)
    assert model.predict([-0.3, 0.3], True).variance.sqrt().tolist() == pytest.approx(
        [0.05, 1], rel=0.3
    )
    assert holds(model.jump_at(0), 0) and model.jump_at(0).probability < 0.5


def test_a_side_that_is_far_from_the_cutoff_widens_the_interval():
    x = 2 * uniform(200) - 1
    y, is_kept = torch.sin(3 * x) + (x >= 0) + 0.1 * normal(200), (x < 0) | (x > 0.5)
    near, far = at_cutoff(x, y, 0).jump_at(0), at_cutoff(x[is_kept], y[is_kept], 0).jump_at(0)
    assert holds(far, 1) and np.ptp(far.size_interval) > 3 * np.ptp(near.size_interval)


def test_the_effect_varies_along_a_named_columns_cutoff():
    X = uniform(160, 2).numpy()
    frame = pd.DataFrame({"dose": X[:, 0], "score": 100 * X[:, 1]})
    y = X[:, 1] + 4 * X[:, 0] * (frame.score >= 60) + 0.05 * normal(160).numpy()
    model = at_cutoff(frame, y, 60, "score")
    for dose in (0.25, 0.75):
        jump = model.jump_at(pd.DataFrame({"score": [60], "dose": [dose]}))
        assert jump.size == pytest.approx(4 * dose, abs=0.2) and "score = 60" in repr(jump)


def test_many_rows_sharpen_the_size():
    x = 2 * uniform(50_000) - 1
    jump = at_cutoff(x, torch.sin(2 * x) + 0.2 * (x >= 0) + normal(50_000), 0).jump_at(0)
    assert holds(jump, 0.2) and np.ptp(jump.size_interval) < 0.25


def test_a_frozen_boundary_is_always_there_and_other_jumps_are_found_beside_it():
    X, circle = uniform(120, 2), Circle(0.3).requires_grad_(False)
    y = 2 * (circle(X) > 0) + 3 * (X[:, 0] > 0.85) + 0.1 * normal(120, seed=3)
    model = JumpGP(X, y, boundary=circle).fit()
    edge = model.predict(tensor([[0.5, 0.799], [0.5, 0.801]]))
    assert edge.side_probability.min() > 0.999
    assert edge.median.tolist() == pytest.approx([2, 0], abs=0.2)
    (other,) = model.jumps_between([0.6, 0.05], [1, 0.05])
    assert other.size == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_a_learned_boundary_has_a_jump_where_it_runs():
    x = uniform(60)
    model = JumpGP(x, x + 2 * (x > 0.5) + 0.02 * normal(60), boundary=LinearBoundary(1)).fit()
    (found,) = model.jumps_between(0, 1)
    assert abs(model.jump_at(found.position).size) == pytest.approx(2, abs=0.1)


def test_it_survives_saving(ages):
    loaded = JumpGP(ages.train_inputs[0], ages.train_targets, boundary=Threshold(65))
    loaded.load_state_dict(ages.state_dict())
    for model in (loaded, pickle.loads(pickle.dumps(ages))):
        assert model.jump_at(65).size_interval == pytest.approx(ages.jump_at(65).size_interval)


def test_questions_without_an_answer_say_why(ages, step_model):
    with pytest.raises(ValueError, match="not on the boundary"):
        ages.jump_at(66)
    with pytest.raises(ValueError, match="boundary of your own"):
        step_model.jump_at([0.5, 0.5])
    with pytest.raises(ValueError, match="no rows on its upper side"):
        at_cutoff(uniform(20), normal(20), 65).jump_at(65)
    with pytest.raises(ValueError, match="names column 'age'"):
        at_cutoff(uniform(20), normal(20), 0.5, "age")
    with pytest.raises(ValueError, match="finite"):
        Threshold(float("nan"))


def test_the_plot_has_binned_means_two_fits_and_the_size(ages):
    ax, jump = plot_fit(ages), ages.jump_at(65)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert lines["median"][:, 0].max() < 65 == lines["_median"][:, 0].min()
    x, y = lines["binned means"].T
    assert len(x) == 10 and y == pytest.approx(x / 10 - 3 * (x >= 65), abs=0.1)
    assert any(f"{jump.size:+.3g} ({jump.size_interval[0]:+.3g} to" in label for label in lines)


def test_noise_that_peaks_at_the_cutoff_widens_the_interval():
    x = torch.linspace(-1, 1, 240).double()
    noise, is_near = normal(240), x.abs() < 0.25
    peaked, elsewhere = (
        np.ptp(at_cutoff(x, x + noise * (0.1 + rows), 0.0).jump_at(0.0).size_interval)
        for rows in (is_near, x.abs() > 0.75)
    )
    assert peaked > 2 * elsewhere
