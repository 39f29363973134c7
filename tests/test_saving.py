"""Saved models, of this format and of every earlier one."""

import ast
import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from gpytorch_jump import JumpGP, JumpKernel, JumpMean, LinearBoundary
from gpytorch_jump.saving import FORMAT_VERSION
from tests.examples import MODELS, step, step_data, tensor, uniform
from tests.saved.write import BUILDERS, predicted

pytestmark = pytest.mark.slow

# Released versions wrote these files, and format_1.pt. Never write them again.
SAVED = Path(__file__).with_name("saved")
PICKLED = ["default", "transformed", "frame", "mle", "local"]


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
def test_the_first_format_still_opens(name):
    saved = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    model, entry = build(name, saved["data"]), saved[{"overlapping": "blended"}.get(name, name)]
    model.load_state_dict(entry["state_dict"])
    assert_predicts_as_saved(name, model, saved["points"], entry["mean"], entry["variance"])
    for key in ("state.y_scale", "state.noise", "outcome_transform.stdvs"):
        assert_close(model.state_dict()[key], entry["state_dict"][key], atol=0, rtol=0)


FORMATS = {int(path.stem[-1]): torch.load(path) for path in sorted(SAVED.glob("format_*.pt"))}


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in FORMATS for name in BUILDERS if name in FORMATS[v]]
)
def test_every_later_format_opens_as_a_state_dict_and_as_a_pickle(name, version):
    saved = FORMATS[version]
    model, expected = BUILDERS[name](*saved["data"]), saved[name]["expected"]
    model.load_state_dict(saved[name]["state_dict"])
    found = predicted(model, saved["points"])
    # Local fits are not saved, so a better model moves a prediction: towards its own new fit.
    # Format 2's sides had another kernel, whose widths are no limit for today's.
    width = expected["width"].maximum(found["width"]) if version == 2 else expected["width"]
    if (has_moved := (found["median"] - expected["median"]).abs() >= width).any():
        refitted = predicted(BUILDERS[name](*saved["data"]).fit(), saved["points"])
        assert ((found["median"] - refitted["median"]).abs() < width)[has_moved].all()
    assert (found["width"] / expected["width"]).median() == pytest.approx(1, abs=0.5)
    assert_close(found["failure"], expected["failure"], atol=0.2, rtol=0)
    whole = pickle.loads((SAVED / f"models_{version}.pkl").read_bytes())[name]
    assert_close(dict(whole.state_dict()), dict(model.state_dict()), atol=0, rtol=0)
    assert_close(predicted(whole, saved["points"]), found)


def assert_predicts_as_saved(name, model, points, mean, variance):
    if name in ("mle", "local", "parts"):
        posterior = model.posterior(points)
        assert_close(posterior.mean, mean.view_as(posterior.mean), atol=1e-4, rtol=0)
        assert_close(posterior.variance, variance.view_as(posterior.mean), atol=0, rtol=1e-3)
        return
    # The default model's local fits are not saved, so corrections to them move it a little.
    median = model.predict(points).median
    mean, stddev = mean.view_as(median), variance.view_as(median).sqrt()
    # The jump is 10, so any doubt about the side makes the deviation far larger.
    is_sure = stddev < 0.3
    assert is_sure.double().mean() > 0.3
    assert ((median - mean).abs() < stddev)[is_sure].all()


@pytest.fixture
def pickled():
    return pickle.loads((SAVED / "models_1.pkl").read_bytes())


@pytest.mark.parametrize("name", [*PICKLED, "fantasies", "parts"])
def test_a_released_pickle_predicts_and_can_be_pickled_again(name, pickled):
    model = pickled["models"][name]
    for clone in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), model):
        assert_predicts_as_saved(name, clone, pickled["points"], *pickled["expected"][name])


@pytest.mark.parametrize("name", ["default", "mle"])
def test_a_released_local_model_predicts_the_same(name, pickled):
    gp = pickled["local_models"][name]
    for clone in (pickle.loads(pickle.dumps(gp)), gp):
        values = clone(pickled["points"])
        assert_close((values.mean, values.variance), pickled["local_expected"][name])


def built_like(name, X, Y):
    if name == "transformed":
        Yvar, kernel = torch.full_like(Y, 0.0025), MaternKernel(1.5)
        return JumpGP(X, Y, Yvar, Standardize(1), Normalize(2), base_kernel=kernel)
    return MODELS[{"default": "bayes", "frame": "overlapping"}.get(name, name)](X, Y)


@pytest.mark.parametrize("name", PICKLED)
def test_a_released_pickle_works_as_a_new_model_does(name, pickled):
    old, points = pickled["models"][name], pickled["points"]
    new, x = built_like(name, *pickled["data"]), tensor([[0.1, 0.1]])
    new.load_state_dict(old.state_dict())
    assert_close(old.predict(points).mean, new.predict(points).mean)
    observation = x, step(x), tensor([1e-4]) if name == "transformed" else None
    first, second = (model.condition_on_observations(*observation) for model in (old, new))
    assert_close(first.predict(points).mean, second.predict(points).mean)
    fresh = built_like(name, *pickled["data"]).fit()
    assert_close(old.fit().predict(points).mean, fresh.predict(points).mean)
    assert old.input_names == (("heat", "time") if name == "frame" else None)


def test_a_released_pickle_that_was_never_fitted_can_be(pickled):
    model, points = pickled["unfitted"], pickled["points"]
    with pytest.raises(RuntimeError, match="not fitted"):
        model.predict(points)
    expected = JumpGP(*pickled["data"]).fit().predict(points).mean
    assert_close(model.fit().predict(points).mean, expected)


def test_released_modules_load_and_still_share_their_boundary(pickled):
    old, boundary = pickled["models"]["parts"], LinearBoundary(2, sharpness_prior=GammaPrior(2, 1))
    kernel = JumpKernel(boundary, ScaleKernel(RBFKernel()))
    new = SingleTaskGP(*pickled["data"], covar_module=kernel, mean_module=JumpMean(boundary))
    new.load_state_dict(pickled["parts_state_dict"])
    assert_predicts_as_saved("parts", new, pickled["points"], *pickled["expected"]["parts"])
    assert old.covar_module.boundary is old.mean_module.boundary
    values = [
        ExactMarginalLogLikelihood(gp.likelihood, gp)(
            gp.train()(*gp.train_inputs), gp.train_targets
        )
        for gp in (old, new)
    ]
    assert_close(*values)


def output_of(program, path):
    command = [sys.executable, "-c", program, SAVED / path]
    return subprocess.check_output(command, cwd=SAVED.parents[1], text=True).splitlines()[-1]


def test_a_released_pickle_opens_where_nothing_is_imported(pickled):
    program = """
import pickle, sys
saved = pickle.load(open(sys.argv[1], "rb"))
print(*(model.posterior(saved["points"]).mean.sum().item() for model in saved["models"].values()))
"""
    expected = [
        m.posterior(pickled["points"]).mean.sum().item() for m in pickled["models"].values()
    ]
    assert list(map(float, output_of(program, "models_1.pkl").split())) == pytest.approx(expected)


def test_every_released_ax_client_predicts_and_goes_on():
    program = """
import pathlib, sys, ax, gpytorch_jump.ax
found = []
for path in pathlib.Path(sys.argv[1]).glob("ax_client_*.json"):
    client = ax.Client.load_from_json_file(str(path))
    ((trial, at),) = client.get_next_trials(1).items()
    model = client._generation_strategy.adapter.generator.surrogate.model
    score = client.predict([at | {"x": 0.2, "y": 0.4}])[0]["score"][0]
    found.append((trial, type(model).__name__, float(score)))
print(found)
"""
    found = ast.literal_eval(output_of(program, "."))
    assert len(found) >= 4 and found == [(14, "JumpGP", pytest.approx(0.2, abs=0.5))] * len(found)


@pytest.mark.parametrize("nested", [False, True])
def test_loading_replaces_what_was_cached(nested):
    source, points = build("overlapping", step_data(90, noise=0.5)).fit(), uniform(9, 2)
    used, fresh = build("overlapping", step_data(70)).fit(), build("overlapping", step_data(70))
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


class Spy(pickle.Unpickler):
    """Notes the names in this package that a pickle asks for."""

    def find_class(self, module, name):
        if module.startswith("gpytorch_jump"):
            self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def names_in(value):
    spy = Spy(io.BytesIO(pickle.dumps(value)))
    spy.names = set()
    return spy.load(), spy.names


@pytest.mark.parametrize("name", sorted(BUILDERS.keys() - {"boundary"}))
def test_a_pickle_names_only_the_function_that_reads_it(name):
    model, points = BUILDERS[name](*step_data(60)).fit(), uniform(5, 2)
    clone, names = names_in(model)
    assert names == {"gpytorch_jump.saving.load"}
    assert_close(predicted(clone, points), predicted(model, points), atol=1e-9, rtol=0)


def test_pickled_results_name_only_that_function_too():
    X, Y = step_data(60)
    model = JumpGP(
        X, torch.cat([Y, Y + 2], 1) + 2, None, Log(), outcome_bounds=[None, (0, 99)]
    ).fit()
    results = [model.jumps(), model.summary(), model.importance(), model.predict(X[:3])]
    clones, names = names_in(results)
    assert names == {"gpytorch_jump.saving.load"} and repr(clones) == repr(results)
    assert torch.equal(clones[0][0].rule(X), results[0][0].rule(X))
    assert torch.equal(clones[3].quantile(0.9), results[3].quantile(0.9))


def test_a_newer_pickle_is_refused(step_model):
    load, (kind, version, record), _ = step_model.__reduce__()
    with pytest.raises(ValueError, match="Upgrade gpytorch-jump"):
        load(kind, version + 1, record)


def test_a_subsets_state_dict_keeps_what_the_other_outcome_taught():
    (X, Y), points = step_data(100), uniform(200, 2)
    sparse = (3 - Y).where(torch.arange(100)[:, None] < 12, torch.nan)
    subset = JumpGP(X, torch.cat([Y, sparse], 1), nan_policy="omit").fit().subset_output([1])
    loaded, alone = (JumpGP(X, sparse, nan_policy="omit") for _ in range(2))
    loaded.load_state_dict(subset.state_dict())
    assert_close(loaded.predict(points).mean, subset.predict(points).mean)
    errors = [
        (m.predict(points).mean - 3 + step(points)).abs().mean() for m in (loaded, alone.fit())
    ]
    assert errors[0] < errors[1] / 2
