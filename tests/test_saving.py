"""Saved models, of this format and of every earlier one."""

from pathlib import Path

import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.saving import FORMAT_VERSION
from tests.examples import MODELS, step_data, uniform


def build(name, data):
    return MODELS[name](*data, None, Standardize(1), Normalize(2))


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_predicts_the_same(name, tmp_path):
    model, points = build(name, step_data(70)).fit(), uniform(9, 2)
    torch.save(model.state_dict(), tmp_path / "model.pt")
    loaded = build(name, step_data(70))
    loaded.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    assert_close(loaded.posterior(points).mean, model.posterior(points).mean, atol=0, rtol=0)
    assert_close(loaded.predict(points, True).variance, model.predict(points, True).variance)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", [1])
def test_every_released_format_still_opens(name, version):
    """These files were written by released versions. Never write them again."""
    saved = torch.load(Path(__file__).with_name(f"format_{version}.pt"), weights_only=True)
    model = build(name, saved["data"])
    model.load_state_dict(saved[name]["state_dict"])
    prediction = model.predict(saved["points"])
    assert_close(prediction.mean, saved[name]["mean"], atol=1e-4, rtol=0)
    assert_close(prediction.variance, saved[name]["variance"], atol=0, rtol=1e-3)


@pytest.mark.parametrize("nested", [False, True])
def test_loading_replaces_what_was_cached(nested):
    source, points = build("blended", step_data(90, noise=0.5)).fit(), uniform(9, 2)
    used, fresh = build("blended", step_data(70)).fit(), build("blended", step_data(70))
    before, wrap = used.predict(points).mean, torch.nn.Sequential if nested else lambda m: m
    for model in (used, fresh):
        wrap(model).load_state_dict(wrap(source).state_dict())
    assert_close(used.predict(points).mean, fresh.predict(points).mean)
    assert not torch.allclose(used.predict(points).mean, before)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("state.format_version", torch.tensor(FORMAT_VERSION + 1), "Upgrade gpytorch-jump"),
        ("state.format_version", None, "no format version"),
        ("state.options_digest", torch.tensor(1), "other options"),
        ("state.relevance", None, "lacks"),
        ("state.relevance", torch.ones(3), "shape"),
        ("state.noise", torch.tensor(torch.nan), "not finite"),
        ("state.y_scale", torch.tensor(-1.0), "not positive"),
        ("outcome_transform.means", "text", "not a tensor"),
        ("surprise", torch.ones(1), "surprise"),
    ],
)
def test_a_bad_state_dict_is_refused_and_changes_nothing(key, value, message):
    model, state = (
        build("bayes", step_data(30)).fit(),
        build("bayes", step_data(40)).fit().state_dict(),
    )
    before = {name: part.clone() for name, part in model.state_dict().items()}
    state = {name: part for name, part in (state | {key: value}).items() if part is not None}
    with pytest.raises(ValueError, match=message):
        model.load_state_dict(state)
    assert_close(dict(model.state_dict()), before, atol=0, rtol=0)


def test_a_fit_does_not_load_under_other_options():
    state = JumpGP(*step_data(30), num_neighbors=20).fit().state_dict()
    with pytest.raises(ValueError, match="num_neighbors=None"):
        JumpGP(*step_data(30)).load_state_dict(state)
