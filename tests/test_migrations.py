"""Everything that a user could pickle with a release still opens, and answers as it did."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.examples import step
from tests.saved import write_rare
from tests.saved.write import FOLDER, with_levels
from tests.saved.write_objects import (
    VARIANTS,
    read_local_model,
    read_posterior,
    read_prediction,
)

pytestmark = pytest.mark.slow

# Releases wrote these files. Never write them again.
RELEASES = {path.stem: pickle.loads(path.read_bytes()) for path in FOLDER.glob("objects_*.pkl")}
# Nothing in these is fitted by the default inference, so they must not move at all.
EXACT = {"mle", "local", "mle and levels"}


def each(kind):
    cases = [(stem, name) for stem, saved in sorted(RELEASES.items()) for name in saved[kind]]
    return pytest.mark.parametrize(("release", "name"), cases)


def opened(release, kind, name):
    content, expected = RELEASES[release][kind][name]
    return pickle.loads(content), expected


def points_for(release, name):
    return VARIANTS[name][0](RELEASES[release]["points"])


def assert_predicts_alike(release, name, found, expected):
    if name in EXACT:
        assert_close(found, expected, atol=1e-6, rtol=1e-4)
        return
    # Local fits are not saved, so a better model moves a prediction, within its own width.
    moves = (found["median"] - expected["median"]).abs() / expected["width"]
    # Format 2's sides had another kernel, with no main effects, and so other widths.
    usual, narrowest = (0.75, 1 / 3) if release == "objects_2" else (0.6, 0.5)
    assert moves.median() < usual and moves.max() < 2
    assert narrowest < (found["width"] / expected["width"]).median() < 1.5
    assert_close(found["failure_probability"], expected["failure_probability"], atol=0.2, rtol=0)


@each("models")
def test_a_model_opens_as_a_pickle_and_as_a_state_dict(release, name):
    (model, expected), points = opened(release, "models", name), points_for(release, name)
    found = read_prediction(model.predict(points))
    assert_predicts_alike(release, name, found, expected)
    built = VARIANTS[name][1](*RELEASES[release]["data"])
    built.load_state_dict(RELEASES[release]["state dicts"][name])
    assert_close(dict(built.state_dict()), dict(model.state_dict()))
    # Saved once more, so that the migrated model must also open again.
    assert_close(read_prediction(pickle.loads(pickle.dumps(model)).predict(points)), found)


@each("fantasies")
def test_a_fantasy_model_opens(release, name):
    model, expected = opened(release, "fantasies", name)
    assert_predicts_alike(
        release, name, read_prediction(model.predict(points_for(release, name))), expected
    )


@each("regressors")
def test_a_regressor_opens(release, name):
    regressor, expected = opened(release, "regressors", name)
    found = regressor.predict_quantiles(with_levels(RELEASES[release]["points"]), [0.5])[:, 0]
    assert (abs(found - expected[:, 1]) < (expected[:, 2] - expected[:, 0]) / 2).all()


@each("local models")
def test_a_local_model_opens(release, name):
    gp, expected = opened(release, "local models", name)
    assert_close(read_local_model(gp, points_for(release, name)), expected)


@each("predictions")
def test_a_prediction_opens(release, name):
    prediction, expected = opened(release, "predictions", name)
    assert_close(read_prediction(prediction), expected)


@each("posteriors")
def test_a_posterior_opens(release, name):
    posterior, expected = opened(release, "posteriors", name)
    if name == "many points":
        assert_samples_alike(read_posterior(posterior), expected)
    else:
        assert_close(read_posterior(posterior), expected)


def assert_samples_alike(found, expected):
    # Its correlations were left for later, so today's model works them out.
    assert_close(found["mean"], expected["mean"])
    assert_close(found["covariance"].diagonal(), expected["covariance"].diagonal())
    assert (
        torch.corrcoef(torch.stack([found["draws"].flatten(), expected["draws"].flatten()]))[0, 1]
        > 0.99
    )


@each("jumps")
def test_a_jump_opens(release, name):
    jump, expected = opened(release, "jumps", name)
    assert repr(jump) == expected


RARE = {path.stem: pickle.loads(path.read_bytes()) for path in FOLDER.glob("rare_*.pkl")}
RELEASES |= RARE


def each_rare(kind):
    cases = [(stem, name) for stem, saved in sorted(RARE.items()) for name in saved[kind]]
    return pytest.mark.parametrize(("release", "name"), cases)


@each_rare("models")
def test_a_rare_model_opens(release, name):
    model, expected = opened(release, "models", name)
    found = write_rare.read_model(name, model, RARE[release]["points"])
    assert_predicts_alike(release, name, found, expected)
    assert name != "subclass" or pickle.loads(pickle.dumps(model)).remark == "first run"


@each_rare("paths")
def test_sample_paths_open(release, name):
    paths, expected = opened(release, "paths", name)
    for clone in (paths, pickle.loads(pickle.dumps(paths))):
        assert_close(
            write_rare.read_paths(clone, RARE[release]["points"]), expected, atol=0.05, rtol=0
        )


@each_rare("posteriors")
def test_a_composed_posterior_opens(release, name):
    posterior, expected = opened(release, "posteriors", name)
    assert_close(read_posterior(posterior), expected)


@each_rare("large posteriors")
def test_a_large_posterior_opens(release, name):
    posterior, expected = opened(release, "large posteriors", name)
    assert_samples_alike(read_posterior(posterior), expected)


@each_rare("results")
def test_a_rare_result_opens_and_can_be_pickled_again(release, name):
    result, expected = opened(release, "results", name)
    assert repr(result) == repr(pickle.loads(pickle.dumps(result))) == expected


@pytest.mark.parametrize("release", RARE)
def test_what_a_host_holds_opens(release):
    (X, Y), points = RARE[release]["data"], RARE[release]["points"]
    function, models, regressor = (
        opened(release, "hosts", name)[0] for name in ("acquisition", "list", "regressor")
    )
    assert function(points[:, None]).isfinite().all()
    assert_close(
        models.posterior(points).mean, step(points)[:, None].repeat(1, 2), atol=0.2, rtol=0
    )
    assert (
        regressor.fit(X, Y[:, 0]).score(points, step(points)) > 0.99
        and regressor.num_neighbors == 40
    )
