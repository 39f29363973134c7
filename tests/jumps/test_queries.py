"""Both questions work with every option of the model, or are refused with the cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import Log10
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import Circle, awkward_designs, normal, sobol, step, uniform

x = torch.linspace(1, 9, 40).double()
y = 10 + x / 4 + 6 * (x > 5) + 0.03 * normal(40)


def assert_finds_the_step(model, a=1, b=9, column=0):
    (jump,) = model.jumps_between(a, b)
    start, end = jump.position_interval[:, column]
    assert 4.6 < start < 5 < end < 5.4 and jump.size == pytest.approx(6, abs=0.2)
    return jump


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"input_transform": Normalize(1)},
        lambda: {"input_transform": Log10([0]), "outcome_transform": Log()},
        lambda: {"train_Yvar": torch.full_like(y, 1e-3)},
        lambda: {"covar_module": ScaleKernel(MaternKernel()), "input_transform": Normalize(1)},
        lambda: {"boundary": LinearBoundary(1)},
        lambda: {"num_neighbors": 16, "neighborhood": "greedy"},
    ],
    ids=["normalized", "logarithms", "known noise", "own kernel", "own boundary", "greedy"],
)
def test_answers_are_in_the_users_units(options):
    model = JumpGP(x, y, **options()).fit()
    assert_finds_the_step(model)
    assert torch.equal(model.regions(x) == model.regions([9]), x > 5)


@pytest.mark.slow
def test_a_users_circle_is_crossed_twice():
    X = uniform(90, 2)
    is_inside = (X - 0.5).norm(dim=1) < 0.3
    model = JumpGP(X, X[:, 0] + 5 * is_inside + 0.02 * normal(90), boundary=Circle()).fit()
    jumps = model.jumps_between([0, 0.5], [1, 0.5])
    assert [jump.size for jump in jumps] == pytest.approx([5, -5], abs=0.2)
    assert [jump.position[0].item() for jump in jumps] == pytest.approx([0.2, 0.8], abs=0.03)


def test_single_precision_saving_and_inference_mode():
    model = pickle.loads(pickle.dumps(JumpGP(x.float(), y.float()).fit()))
    with torch.inference_mode():
        assert assert_finds_the_step(model).position.dtype == torch.float32
        assert model.regions([2, 8]).sum() == 1


def test_a_frames_rows_are_points_and_levels_stay_fixed():
    frame = pd.DataFrame({"batch": ["old", "new"] * 20, "dose": x})
    model = JumpGP(frame, y + 0.2 * (torch.arange(40) % 2)).fit()
    jump = assert_finds_the_step(model, frame.iloc[0], frame.iloc[[38], ::-1], column=1)
    assert "batch = 'old', dose = " in str(jump)
    assert torch.equal(model.regions(frame) == model.regions(frame.tail(1)), x > 5)
    with pytest.raises(ValueError, match="differ in the categorical column 'batch'"):
        model.jumps_between(["old", 1], ["new", 9])
    with pytest.raises(ValueError, match=r"'batch' of X has a level with no"), pytest.warns():
        model.regions(frame.assign(batch="next"))


def test_the_edge_of_failure_is_no_jump():
    model = JumpGP(x, y.where(x < 7.5, torch.nan), nan_policy="failure").fit()
    assert_finds_the_step(model)
    assert model.regions([2, 6, 8.7]).tolist() == [0, 1, -1]
    with pytest.raises(ValueError, match="needs a run that succeeded"):
        JumpGP(x, y * torch.nan, nan_policy="failure").fit().regions(x)


def test_each_outcome_has_its_own_jumps():
    model = JumpGP(x, torch.stack([x.sin(), y], -1)).fit()
    with pytest.raises(NotImplementedError, match="subset_output"):
        model.jumps_between(1, 9)
    assert model.subset_output([0]).jumps_between(1, 9) == []
    assert_finds_the_step(model.subset_output([1]))


def test_new_observations_narrow_the_position():
    model = JumpGP(x, y).fit()
    model = model.condition_on_observations(x.new_tensor([[4.99], [5.01]]), [[11.25], [17.25]])
    assert assert_finds_the_step(model).position_interval.diff(dim=0) < 0.021


def test_models_that_cannot_answer_say_why(step_model):
    for model, error, cause in (
        (JumpGP(x, y), RuntimeError, "not fitted"),
        (JumpGP(x, y, inference="mle").fit(), NotImplementedError, "mle"),
        (
            JumpGP(x.expand(2, 40)[..., None], y.expand(2, 40)[..., None]),
            NotImplementedError,
            "set",
        ),
        (step_model.fantasize(uniform(1, 2), sobol(2)), NotImplementedError, "fantasies"),
    ):
        with pytest.raises(error, match=cause):
            model.jumps_between(0, 1)
        with pytest.raises(error, match=cause):
            model.regions(x)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"b": [0, 0]}, ValueError, "different points"),
        ({"b": [[1, 1], [1, 0]]}, ValueError, "b must be a single point"),
        ({"a": [0, 0, 0]}, ValueError, "a must"),
        ({"a": [0, np.nan]}, ValueError, "NaN"),
        ({"a": [50, 50], "b": [60, 60]}, ValueError, "never comes near"),
        ({"level": 95}, ValueError, "level must be between"),
        ({"level": "high"}, TypeError, "level must be a number"),
        ({"min_probability": 2}, ValueError, "min_probability"),
    ],
)
def test_bad_arguments_are_refused(step_model, arguments, error, cause):
    with pytest.raises(error, match=cause):
        step_model.jumps_between(**{"a": [0, 0], "b": [1, 1]} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", awkward_designs())
def test_awkward_designs_give_no_false_size(name):
    X = awkward_designs()[name]
    model = JumpGP(X, step(X)).fit()
    a, b = X[step(X).argmin()], X[step(X).argmax()] + 1e-3
    jumps = model.jumps_between(a, b)
    assert all(low < 10 < high for low, high in (jump.size_interval for jump in jumps))
    assert model.regions(X).max() == len(jumps) == (len(X.unique(dim=0)) > 9)
