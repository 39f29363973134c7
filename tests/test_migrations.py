"""Everything that a user could pickle with a release still opens, and answers as it did."""

import copy
import pickle
import re
from functools import cache, partial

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


def assert_predicts_alike(release, name, found, expected, refitted=None):
    """``refitted`` reads a new fit, which is the guide where the model has since improved."""
    if name in EXACT:
        assert_close(found, expected, atol=1e-6, rtol=1e-4)
        return
    if refitted is not None and not is_alike(release, found, expected):
        expected = expected | {key: refitted()[key] for key in ("median", "width")}
    assert is_alike(release, found, expected)
    assert_close(found["failure_probability"], expected["failure_probability"], atol=0.2, rtol=0)


def is_alike(release, found, expected):
    # Local fits are not saved, so a better model moves a prediction, within its own width.
    moves = (found["median"] - expected["median"]).abs() / expected["width"]
    # Format 2's sides had another kernel, with no main effects, and so other widths.
    usual, narrowest = (0.75, 1 / 3) if release == "objects_2" else (0.6, 0.5)
    ratio = (found["width"] / expected["width"]).median()
    return moves.median() < usual and moves.max() < 2 and narrowest < ratio < 1.5


@each("models")
def test_a_model_opens_as_a_pickle_and_as_a_state_dict(release, name):
    (model, expected), points = opened(release, "models", name), points_for(release, name)
    found = read_prediction(model.predict(points))
    refitted = cache(lambda: read_prediction(copy.deepcopy(model).fit().predict(points)))
    assert_predicts_alike(release, name, found, expected, refitted)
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


def words_of(result):
    """Less the few that join a jump's regions to its rule, which were reworded."""
    joining = r"on going |into |to (?=\D)|, the side|, as (?:source )?\S+ reads it,"
    return re.sub(joining, "", result if isinstance(result, str) else repr(result))


@each("jumps")
def test_a_jump_opens(release, name):
    jump, expected = opened(release, "jumps", name)
    assert words_of(jump) == words_of(expected)


RARE = {path.stem: pickle.loads(path.read_bytes()) for path in FOLDER.glob("rare_*.pkl")}
RELEASES |= RARE


def each_rare(kind):
    cases = [(stem, name) for stem, saved in sorted(RARE.items()) for name in saved[kind]]
    return pytest.mark.parametrize(("release", "name"), cases)


@each_rare("models")
def test_a_rare_model_opens(release, name):
    model, expected = opened(release, "models", name)
    found = write_rare.read_model(name, model, RARE[release]["points"])
    read = partial(write_rare.read_model, name, points=RARE[release]["points"])
    assert_predicts_alike(release, name, found, expected, lambda: read(copy.deepcopy(model).fit()))
    assert name != "subclass" or pickle.loads(pickle.dumps(model)).remark == "first run"


@each_rare("paths")
def test_sample_paths_open(release, name):
    paths, expected = opened(release, "paths", name)
    found, again = (
        write_rare.read_paths(clone, RARE[release]["points"])
        for clone in (paths, pickle.loads(pickle.dumps(paths)))
    )
    assert_close(again, found)
    # Paths follow the local fits, which are not saved, so each point keeps only its distribution.
    spread = expected.std(0).maximum(found.std(0))
    assert ((found.mean(0) - expected.mean(0)).abs() < 2.5 * spread).all()
    assert 0.4 < (found.std(0) / expected.std(0)).median() < 1.5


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
    assert repr(result) == repr(pickle.loads(pickle.dumps(result)))
    assert words_of(result) == words_of(expected)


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
