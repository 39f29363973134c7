"""The regions of several outcomes, and those that labels name."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import margin, normal, step, uniform

X, POINTS = uniform(120, 2), uniform(1000, 2, seed=5)
Y = step(X) + 0.05 * normal(120)


def phase(X):
    """The response does not tell "a" from "b"."""
    return np.where(margin(X) > 0, "c", np.where(X[:, 1] > 0.5, "b", "a"))


def first(count, labels):
    return [*labels[:count], *[None] * (len(labels) - count)]


def wrong(model, truth=None):
    found = np.array(model.region_names)[model.regions(POINTS)]
    return np.mean(found != (phase(POINTS) if truth is None else truth))


@pytest.fixture(scope="module")
def model():
    return JumpGP(X, Y, train_regions=first(50, phase(X))).fit()


def test_names_part_regions_that_no_jump_does(model):
    chances = model.region_probabilities(POINTS)
    assert model.region_names == ("a", "b", "c") and wrong(model) < 0.05
    assert_close(chances.sum(1), torch.ones(1000).double())
    assert torch.equal(chances.argmax(1), model.regions(POINTS))
    assert 1 - chances.amax(1).mean() == pytest.approx(wrong(model), abs=0.025)


def test_probabilities_have_batches_and_gradients(model):
    assert model.region_probabilities(POINTS.view(10, 100, 2)).shape == (10, 100, 3)
    assert model.region_probabilities(POINTS[:0]).shape == (0, 3)
    doubtful = POINTS[model.region_probabilities(POINTS).amax(1).argsort()[:4]]
    assert torch.autograd.gradcheck(
        model.region_probabilities, doubtful.requires_grad_(), atol=1e-2
    )


def test_without_labels_each_outcomes_jumps_divide_the_map():
    both = JumpGP(X, torch.stack([Y, -2 * Y, 3.0 * (X[:, 1] > 0.5) + X[:, 0]], -1)).fit()
    truth = 2 * (margin(POINTS) > 0) + (POINTS[:, 1] > 0.5)
    assert both.region_names == ("region 0", "region 1", "region 2", "region 3")
    table = pd.crosstab(truth.numpy(), both.regions(POINTS).numpy()).to_numpy()
    assert table.max(1).sum() > 950 and len(set(table.argmax(1))) == 4


def test_one_name_is_one_region_in_two_pieces_and_an_unnamed_one_is_found():
    x = np.arange(60.0)
    names = {3: "solid", 25: "solid", 8: "solid"}
    model = JumpGP(x, x / 50 + 9 * (x // 20), train_regions=[*map(names.get, range(60))]).fit()
    assert model.region_names == ("solid", "region 1")
    assert model.regions([10, 30, 50]).tolist() == [0, 0, 1]


def test_a_rare_wrong_label_does_not_bend_the_map(model):
    labels, deepest = first(50, phase(X)), int(margin(X[:50]).argmax())
    labels[deepest], labels[int(X[:50].sum(1).argmin())] = "a", "c"
    misled = JumpGP(X, Y, train_regions=labels).fit()
    assert (misled.regions(POINTS) != model.regions(POINTS)).double().mean() < 0.01


def test_labels_that_contradict_each_other_vote():
    x, labels = [0, 0, 0, 0.2, 0.8, 1, 1], [*"aababbb"]
    assert JumpGP(x, x, train_regions=labels).fit().regions([0, 1]).tolist() == [0, 1]


def test_rows_with_a_label_and_no_response_place_the_jump():
    y, labels = Y.where(torch.arange(120) < 15, torch.nan), (margin(X) > 0).tolist()
    truth = step(POINTS)
    fits = JumpGP(X, y, train_regions=labels).fit(), JumpGP(X[:15], y[:15]).fit()
    told, alone = (((f.predict(POINTS).median - truth).abs() > 5).double().mean() for f in fits)
    assert told < min(0.025, alone / 2)
    with pytest.raises(ValueError, match=r"train_Y has 1 NaN \(row 119\)"):
        JumpGP(X, y, train_regions=first(119, labels))


@pytest.mark.slow
def test_conditioning_takes_labels_and_saving_keeps_them(model):
    plain, labels = JumpGP(X[50:], Y[50:]).fit(), phase(X[:50])
    more = plain.condition_on_observations(X[:40], Y[:40], regions=labels[:40])
    more = more.condition_on_observations(X[40:50], np.full(10, np.nan), regions=labels[40:])
    assert wrong(more) < 0.05 and len(plain.region_names) == 2
    loaded = JumpGP(X, Y, train_regions=first(50, phase(X)))
    loaded.load_state_dict(model.state_dict())
    for clone in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(clone.region_probabilities(POINTS), model.region_probabilities(POINTS))


@pytest.mark.parametrize(
    "column",
    [
        lambda values: pd.Series(values, dtype="Int64"),
        lambda values: pd.Series(values, dtype="category"),
        lambda values: pd.DataFrame({"phase": values}),
        lambda values: torch.tensor(np.array(values, float)),
        pl.Series,
    ],
)
def test_labels_come_as_any_column(column):
    model = JumpGP(range(6), [0, 0, 0, 9, 9, 9], train_regions=column([7, None, 7, 2, None, 2]))
    assert model.fit().region_names == (2, 7) and model.regions([0, 5]).tolist() == [1, 0]


@pytest.mark.slow
def test_labels_work_with_failed_runs_and_a_users_boundary():
    y, labels = Y.where(X[:, 0] < 0.85, torch.nan), first(50, phase(X))
    model = JumpGP(X, y, train_regions=labels, nan_policy="failure", boundary=LinearBoundary(2))
    found = np.array([*model.fit().region_names, "fails"])[model.regions(POINTS)]
    assert np.mean(found != np.where(POINTS[:, 0] < 0.85, phase(POINTS), "fails")) < 0.08


def test_bad_labels_are_refused(model):
    with pytest.raises(ValueError, match="a label for each of the 120 rows"):
        JumpGP(X, Y, train_regions=["a"] * 119)
    with pytest.raises(ValueError, match="120 different labels"):
        JumpGP(X, Y, train_regions=Y)
    with pytest.raises(ValueError, match="'' in row 0"):
        JumpGP(X, Y, train_regions=first(1, [""] * 120))
    with pytest.raises(NotImplementedError, match="train_regions needs the default inference"):
        JumpGP(X, Y, train_regions=phase(X), inference="mle")
    with pytest.raises(ValueError, match="train_regions"):
        model.set_train_data(X.flip(0), Y)
