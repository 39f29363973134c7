"""Data in the containers that people have."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import (
    MODELS,
    clear_of_step,
    step,
    step_data,
    tensor,
    uniform,
)


def read_only(values):
    array = values.numpy().copy()
    array.flags.writeable = False
    return array


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        lambda values: values.flip(0).numpy()[::-1],
        lambda values: values.numpy().astype(">f8"),
        lambda values: values.tolist(),
        lambda values: values.squeeze(-1),
        lambda values: values.clone().requires_grad_(),
        lambda values: pd.DataFrame(values.numpy()).squeeze(axis=1),
        lambda values: pd.DataFrame(values.numpy()).convert_dtypes(),
    ],
)
def test_every_container_gives_the_same_answer(convert, step_model):
    model, points = JumpGP(*map(convert, step_data(80))).fit(), uniform(5, 2)
    assert_close(model.predict(convert(points)).mean, step_model.predict(points).mean)


def test_integers_and_a_plain_vector():
    model = JumpGP(list(range(20)), [0] * 10 + [7] * 10).fit()
    assert_close(model.predict(np.array([3, 15])).median, tensor([0, 7]), atol=1e-3, rtol=0)
    assert model.predict(4).mean.shape == (1,)


def test_frames_are_matched_by_name(step_model):
    (X, Y), points = step_data(80), uniform(5, 2)
    model = JumpGP(pd.DataFrame(X.numpy(), columns=["heat", "time"]), Y).fit()
    frame = pd.DataFrame({"note": "text", "time": points[:, 1], "heat": points[:, 0]})
    assert_close(model.predict(frame).mean, step_model.predict(points).mean)
    assert_close(model.predict(frame.iloc[2]).mean, step_model.predict(points[2]).mean)
    with pytest.raises(ValueError, match=r"lacks .*'time'"):
        model.predict(frame.drop(columns="time"))
    with pytest.raises(TypeError, match="Column 'heat' of X is not numeric"):
        model.predict(frame.assign(heat="1.5"))
    with pytest.raises(ValueError, match="different orders"):
        JumpGP(frame[["time"]], frame["heat"].sort_values())


def test_the_model_and_the_caller_keep_their_own_data():
    X, Y = step_data(40)
    model = JumpGP(X, Y, input_transform=Normalize(2), outcome_transform=Standardize(1))
    expected = model.fit().predict(uniform(3, 2)).mean
    assert_close((X, Y), step_data(40), atol=0, rtol=0)
    X.zero_(), Y.zero_()
    assert_close(model.fit().predict(uniform(3, 2)).mean, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_float32(name):
    X, Y = (part.float() for part in step_data(80))
    points = clear_of_step(20, 0.3).float()
    model = MODELS[name](X, Y).fit()
    assert (
        model.posterior(points).rsample().dtype == model.predict(points).mean.dtype == torch.float32
    )
    assert (model.predict(points).median - step(points)).abs().median() < 0.2
