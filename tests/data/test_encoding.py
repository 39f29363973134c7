"""Categorical inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_mixed, optimize_acqf_mixed_alternating
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from gpytorch_jump import Boundary, JumpGP
from tests.examples import assert_local_model_predicts_the_same, normal, sobol, tensor, uniform

# The yield drops at a heat that depends on the solvent.
LIMITS = {"ethanol": 0.3, "oil": 0.8, "water": 0.55}


def experiments(n, seed=1):
    frame = pd.DataFrame({"heat": uniform(n, seed=seed), "solvent": [*LIMITS] * (n // 3)})
    return frame, frame.heat - 5 * (frame.heat > frame.solvent.map(LIMITS))


FRAME, YIELD = experiments(60)
X = tensor(np.column_stack([FRAME.heat, np.arange(60) % 3]))
Y = tensor(YIELD.tolist())[:, None]


@pytest.fixture(scope="module")
def model():
    return JumpGP(FRAME, YIELD).fit()


def test_the_boundary_moves_with_the_level(model):
    frame, truth = experiments(300, seed=2)
    clear = (frame.heat - frame.solvent.map(LIMITS)).abs() > 0.12
    errors = model.predict(frame[clear]).median.numpy() - truth[clear]
    assert errors.abs().max() < 0.05
    assert model.input_levels == {1: {"ethanol": 0, "oil": 1, "water": 2}}


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda f, x: f.astype({"solvent": "category"}), {}),
        (lambda f, x: f.to_numpy(), {"cat_dims": [1]}),
        (lambda f, x: f.assign(solvent=x[:, 1].numpy()), {"cat_dims": ["solvent"]}),
        (lambda f, x: x * tensor([1, 7.5]), {"cat_dims": [-1]}),
        (lambda f, x: x, {"cat_dims": [1], "input_transform": Normalize(2)}),
    ],
)
def test_every_way_to_name_levels_gives_the_same_answer(convert, options, model):
    other = JumpGP(convert(FRAME, X), Y, **options).fit()
    points = convert(FRAME[:9].assign(heat=0.5), X[:9].index_fill(1, torch.tensor(0), 0.5))
    expected = model.predict(FRAME[:9].assign(heat=0.5)).mean
    assert_close(other.predict(points).mean, expected, atol=1e-3, rtol=0)


def test_levels_have_no_order(model):
    renamed = FRAME.replace({"ethanol": "spirit", "water": "aqua"})
    mean = JumpGP(renamed, Y).fit().predict(renamed[:30].assign(heat=FRAME.heat + 0.02)).mean
    expected = model.predict(FRAME[:30].assign(heat=FRAME.heat + 0.02)).mean
    assert_close(mean, expected, atol=0.1, rtol=0)


def test_a_boolean_column_is_a_column_of_zeros_and_ones():
    flags = FRAME.assign(solvent=FRAME.solvent == "oil")[:20]
    tables = flags, flags.astype(float)
    assert_close(*(JumpGP(t, Y[:20]).fit().predict(t.assign(heat=0.5)).mean for t in tables))


@pytest.mark.slow
def test_a_level_with_few_rows_borrows_from_its_family():
    """The even catalysts behave alike, and so do the odd. The last of the eight has three rows."""
    level = torch.cat([torch.arange(84) % 7, torch.full((3,), 7)])
    heat = torch.cat([uniform(84), tensor([0.05, 0.15, 0.25])])

    def f(heat, level):
        odd = 2 + (5 * heat).cos() - 6 * (heat > 0.7)
        return odd.where(level % 2 == 1, (5 * heat).sin() - 6 * (heat > 0.4))

    y, grid = f(heat, level) + 0.03 * normal(87), tensor([0.45, 0.5, 0.55, 0.6, 0.85, 0.9])
    model = JumpGP(torch.stack([heat, level], -1), y, cat_dims=[1]).fit()
    prediction = model.predict(torch.stack([grid, torch.full_like(grid, 7)], -1))
    assert_close(prediction.median, f(grid, torch.tensor(7)), atol=0.3, rtol=0)


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_level_never_seen_gets_a_wide_prediction(is_declared):
    model = JumpGP(FRAME, Y, cat_dims={"solvent": [*LIMITS, "gin"]} if is_declared else None).fit()
    with warnings.catch_warnings(record=True, action="always") as caught:
        points = pd.DataFrame({"heat": [0.45, 0.1, 0.1], "solvent": ["gin", "gin", "oil"]})
        prediction = model.predict(points)
    assert ["never seen" in str(each.message) for each in caught] == [True] * (not is_declared)
    # The known solvents are on both sides of the drop at 0.45, and all on one side at 0.1.
    hot_gin, gin, oil = prediction.variance.sqrt()
    assert hot_gin >= Y.std() > gin > Y.std() / 2 > 4 * oil


def test_samples_and_paths_are_as_wide_there():
    model = JumpGP(X, Y, cat_dims={1: [0, 1, 2, 3]}).fit()
    points = tensor([[0.1, 3], [0.11, 3]])
    low, high = model.predict(points).quantile([0.25, 0.75])
    paths = draw_matheron_paths(model, torch.Size([2000]))
    for draws in (sobol(2048)(model.posterior(points))[..., 0], paths(points)):
        inside = ((draws > low) & (draws < high)).double().mean()
        assert inside == pytest.approx(0.5, abs=0.05) and draws.T.corrcoef()[0, 1] > 0.8


def test_a_blend_of_levels_is_warned_of(model):
    with pytest.warns(UserWarning, match="use optimize_acqf_mixed"):
        hot, cold = model.predict(tensor([[0.45, 0.5], [0.1, 0.5]])).variance.sqrt()
    assert hot >= Y.std() > cold > Y.std() / 2


@pytest.mark.parametrize("is_alternating", [False, True])
def test_mixed_optimisers_find_the_best_level(is_alternating, model):
    function, bounds = qLogExpectedImprovement(model, Y.max(), sobol(64)), tensor([[0, 0], [1, 2]])
    effort = {"num_restarts": 2, "raw_samples": 64, "options": {"maxiter": 15}}
    if is_alternating:
        effort["options"] = {"maxiter_alternating": 2, "maxiter_continuous": 8}
        x = optimize_acqf_mixed_alternating(function, bounds, cat_dims={1: [0, 1, 2]}, **effort)[0]
    else:
        levels = [{1: code} for code in model.input_levels[1].values()]
        x = optimize_acqf_mixed(function, bounds, 1, fixed_features_list=levels, **effort)[0]
    assert_close(x, tensor([[0.8, 1]]), atol=0.1, rtol=0)


@pytest.mark.slow
def test_a_users_boundary_reads_the_levels():
    class Limits(Boundary):
        def __init__(self):
            super().__init__(2)
            self.limits = torch.nn.Parameter(tensor([0.5] * 3))

        def forward(self, x):
            return x[..., 0] - self.limits[x[..., 1].long()]

    fitted = JumpGP(FRAME, Y, boundary=Limits()).fit().boundary
    assert_close(fitted.limits.data, tensor([*LIMITS.values()]), atol=0.08, rtol=0)


def with_solvent(values):
    return FRAME.assign(solvent=values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: JumpGP(X, Y, cat_dims=[2]), "names column 2"),
        (lambda m: JumpGP(X, Y, cat_dims=[1, -1]), "twice"),
        (lambda m: JumpGP(X, Y, cat_dims=[False, True]), "cannot be a mask"),
        (lambda m: JumpGP(FRAME, Y, cat_dims="solvent"), "must be a list"),
        (lambda m: JumpGP(X, Y, cat_dims={1: [0, 1]}), "holds 2.0, which its levels"),
        (lambda m: JumpGP(with_solvent(["oil", None] * 30), Y), "no level in 30 of its rows"),
        (lambda m: JumpGP(with_solvent(["1.5", "2", "n/a"] * 20), Y), "numbers as text"),
        (lambda m: JumpGP(with_solvent([f"run {i}" for i in range(60)]), Y), "nearly every row"),
        (lambda m: JumpGP(uniform(600, 1), uniform(600), cat_dims=[0]), "600 levels"),
        (lambda m: JumpGP(FRAME, Y, covar_module=RBFKernel(ard_num_dims=2)), "sees 4 inputs"),
        (lambda m: m.condition_on_observations(tensor([[0.1, 3]]), Y[:1]), "declare all levels"),
        (
            lambda m: JumpGP(FRAME.replace("oil", "gin"), Y).load_state_dict(m.state_dict()),
            "other options",
        ),
    ],
)
def test_bad_levels_are_named(call, message, model):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)


def test_levels_that_look_mistyped_are_warned_of():
    with pytest.warns(UserWarning, match="differ only in case or spaces"):
        JumpGP(with_solvent(["oil", "Oil ", "gin"] * 20), Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [dict, lambda: {"input_transform": Normalize(2)}, lambda: {"inference": "mle"}]
)
@pytest.mark.parametrize("codes", [[3, 7], [0, 1, 2], [10, 20, 35, 40, 50]])
def test_the_local_model_reads_the_columns_that_the_model_does(options, codes):
    inputs = torch.stack([X[:, 0], tensor(codes)[torch.arange(60) % len(codes)]], -1)
    y = torch.sin(4 * X[:, 0]) + inputs[:, 1] / 10 + 5 * (X[:, 0] > 0.6) + 0.05 * normal(60)
    model = JumpGP(inputs, y, cat_dims=[1], **options()).fit()
    assert_local_model_predicts_the_same(model, inputs[:3] + tensor([0.01, 0]))
    seen = model.local_model(inputs[0]).train_inputs[0]
    assert torch.cdist(seen, model.transform_inputs(inputs)).amin(1).max() < 1e-6
