"""The pictures show what the model says."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_jump import JumpGP, LocalGP, plotting
from gpytorch_jump.plotting.slices import Slice
from tests.examples import MODELS, margin, step, step_data, uniform


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_fit_draws_the_median(ax):
    x = torch.linspace(0, 1, 30).double()
    model = JumpGP(x, x + 3 * (x > 0.5)).fit()
    assert plotting.plot_fit(model, ax) is ax
    ticks, median = labelled(ax, "median").get_data()
    assert median == pytest.approx(model.predict(ticks).median.numpy())
    assert labelled(plotting.plot_neighborhood(model, 0.2), "its side").get_offsets().max() < 0.5


def test_surface_marks_the_boundary_in_a_named_slice(ax):
    X = uniform(150, 3)
    model = JumpGP(pd.DataFrame(X.numpy(), columns=["a", "b", "c"]), step(X[:, [2, 0]])).fit()
    assert plotting.plot_surface(model, ax, dims=["c", "a"], at=[0, 0.3, 0], resolution=50) is ax
    ends = np.concatenate(labelled(ax, "boundary").get_segments())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    assert np.abs(margin(ends)).max() < 0.06 and np.ptp(ends[:, 1]) > 0.9
    with pytest.raises(ValueError, match="no input 'd'"):
        plotting.plot_surface(model, dims=["a", "d"])


def test_side_uncertainty_lies_along_the_boundary(step_model, ax):
    mesh = plotting.plot_side_uncertainty(step_model, ax, resolution=40).collections[0]
    doubtful = mesh.get_coordinates()[:-1, :-1][mesh.get_array() > 0.2]
    assert len(doubtful) > 20 and np.abs(margin(doubtful)).max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bayes", "overlapping", "mle"])
def test_neighborhood_shows_the_split(name, ax):
    plotting.plot_neighborhood(MODELS[name](*step_data(80)).fit(), [0.42, 0.5], ax)
    assert margin(labelled(ax, "its side").get_offsets()).max() < 0
    assert margin(labelled(ax, "other side").get_offsets()).min() > 0


@pytest.mark.slow
def test_calibration_is_near_the_diagonal(overlapping_model, ax):
    stated, covered = labelled(plotting.plot_calibration(overlapping_model, ax), "model").get_data()
    assert np.abs(stated - covered).max() < 0.12


@pytest.fixture(scope="module")
def failing_model():
    X = uniform(50, 2)
    return JumpGP(X, X.sum(1).where(margin(X) < 0, torch.nan), nan_policy="failure").fit()


def test_the_chance_of_failure_rises_across_the_boundary(failing_model, ax):
    mesh = plotting.plot_failure_probability(failing_model, ax, resolution=30).collections[0]
    beyond, chance = margin(mesh.get_coordinates()[:-1, :-1]), mesh.get_array()
    assert chance[beyond < -0.2].max() < 0.3 and chance[beyond > 0.2].min() > 0.7
    line = plotting.plot_failure_probability(failing_model, dims=[0], at=[0, 0.5])
    ticks, chance = labelled(line, "chance of failure").get_data()
    expected = failing_model.predict(np.c_[ticks, np.full_like(ticks, 0.5)]).failure_probability
    assert chance == pytest.approx(expected.numpy())
    with pytest.raises(ValueError, match="one or two inputs"):
        plotting.plot_failure_probability(failing_model, dims=0)


def test_every_picture_knows_of_failures(failing_model, ax):
    failed = failing_model.train_inputs[0][failing_model.train_targets.isnan()].numpy()
    surface = plotting.plot_surface(failing_model, ax, resolution=30)
    for picture in (surface, plotting.plot_neighborhood(failing_model, [0.2, 0.2])):
        assert np.array_equal(labelled(picture, "failed").get_offsets(), failed)
    veil = labelled(surface, "likely to fail")
    assert (margin(veil.get_coordinates()[:-1, :-1])[~veil.get_array().mask] > -0.15).all()
    calibration = plotting.plot_calibration(failing_model)
    assert labelled(calibration, "model").get_ydata()[-1] == 1
    dots = labelled(calibration, "runs that failed").get_offsets()
    assert dots[0].max() < 0.1 and dots[-1].min() > 0.9


def test_failures_along_one_input_leave_the_response_axis_alone(ax):
    x = torch.linspace(0, 1, 20).double()
    model = JumpGP(x, (100 + x).where(x < 0.6, torch.nan), nan_policy="failure").fit()
    plotting.plot_fit(model, ax)
    assert np.array_equal(labelled(ax, "failed").get_offsets()[:, 0], x[x > 0.6])
    assert 0.55 < labelled(ax, "likely to fail").get_paths()[0].vertices[:, 0].min() < 0.65
    assert ax.get_ylim()[0] > 90


def test_fit_marks_each_jump_at_a_chosen_level(ax):
    x = np.linspace(0, 1, 40)
    frame = pd.DataFrame({"x": x, "kind": ["p", "q"] * 20})
    model = JumpGP(frame, x + 3 * (x > 0.5)).fit()
    plotting.plot_fit(model, ax, dim="x", at=[0, "q"], jumps=True)
    (jump,), band = model.jumps_between([0, "q"], [1, "q"]), labelled(ax, "its interval")
    assert labelled(ax, "jump").get_xdata()[0] == pytest.approx(jump.position[0].item())
    ends = ax.transData.inverted().transform(band.get_verts())[:, 0]
    assert [ends.min(), ends.max()] == pytest.approx(jump.position_interval[:, 0].tolist())
    assert [text.get_text()[:2] for text in ax.texts] == ["+3"]
    with pytest.raises(ValueError, match="kind is categorical"):
        plotting.plot_surface(model)
    with pytest.raises(TypeError, match="needs a JumpGP"):
        plotting.plot_fit(LocalGP(x, x).fit(), resolution=2, jumps=True)


def test_surface_colors_the_regions(step_model, ax):
    mesh = plotting.plot_surface(step_model, ax, resolution=30, regions=True).collections[0]
    beyond, labels = margin(mesh.get_coordinates()[:-1, :-1]), mesh.get_array()
    assert np.ptp(labels[beyond > 0.1]) == np.ptp(labels[beyond < -0.1]) == 0
    assert set(labels.flat) == {0, 1}


def test_the_boundary_is_no_staircase_and_the_title_states_the_slice(ax):
    X = uniform(150, 3)
    model = JumpGP(pd.DataFrame(X.numpy(), columns=["a", "b", "c"]), step(X)).fit()
    plotting.plot_surface(model, ax, at=[0, 0, 0.25], resolution=30)
    moves = np.diff(labelled(ax, "boundary").get_segments(), axis=1)[:, 0]
    assert np.median(np.abs(moves[:, 1] / moves[:, 0])) == pytest.approx(2, abs=0.5)
    assert ax.get_title() == "at c = 0.25"


@pytest.fixture(scope="module")
def mixture_model():
    shares = -uniform(90, 3).log()
    shares = pd.DataFrame((100 * shares / shares.sum(1, True)).numpy().round(1), columns=[*"ABC"])
    phases = np.where(shares.A > 40, "$α", "β").tolist()[:30] + [None] * 60
    return JumpGP(shares, shares.B / 100 + 4 * (shares.A > 40), train_regions=phases).fit()


def test_no_picture_shows_an_impossible_composition(mixture_model, ax):
    assert (Slice(mixture_model, "AB", None, 9).points().sum(-1) - 100).abs().max() < 0.2
    assert (Slice(mixture_model, "A", None, 9).points().sum(-1) - 100).abs().max() < 0.2
    plotting.plot_surface(mixture_model, ax, dims=["A", "B"], resolution=20).figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    colors = [pixels[int(y), int(x)] for x, y in ax.transData.transform([[20, 21], [65, 65]])]
    assert colors[0].min() < 200 and colors[1].min() == 255


def test_three_shares_make_a_triangle_of_named_regions(mixture_model, ax):
    plotting.plot_regions(mixture_model, ax, resolution=30).figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [r"\$α", "β"]
    x, y = ax.collections[1].get_paths()[0].vertices.T
    share_of_a = 1 - x - y / 3**0.5
    assert np.abs(share_of_a[y > 0] - 0.4).max() < 0.06
    with pytest.raises(ValueError, match="three shares"):
        plotting.plot_regions(JumpGP(uniform(20, 3), uniform(20)).fit(), dims=[0, 1, 2])


@pytest.mark.parametrize("plot", [plotting.plot_fit, plotting.plot_calibration])
def test_a_picture_needs_one_outcome(plot):
    with pytest.raises(ValueError, match="subset_output"):
        plot(JumpGP(uniform(9, 1), uniform(9, 2)).fit())
