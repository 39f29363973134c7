"""The pictures show what the model says."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_jump import JumpGP, plotting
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


@pytest.mark.parametrize("name", ["bayes", "overlapping", "mle"])
def test_neighborhood_shows_the_split(name, ax):
    plotting.plot_neighborhood(MODELS[name](*step_data(80)).fit(), [0.42, 0.5], ax)
    assert margin(labelled(ax, "its side").get_offsets()).max() < 0
    assert margin(labelled(ax, "other side").get_offsets()).min() > 0


def test_calibration_is_near_the_diagonal(overlapping_model, ax):
    stated, covered = labelled(plotting.plot_calibration(overlapping_model, ax), "model").get_data()
    assert np.abs(stated - covered).max() < 0.12
