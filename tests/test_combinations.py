"""Any two options work together, in every method, or are refused by name."""

import copy
import itertools
import pickle

import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary, Threshold
from tests.examples import normal, sobol, step_data, tensor, uniform

pytestmark = pytest.mark.slow

OPTIONS = [
    "input transform",
    "outcome transform",
    "categories",
    "outcomes",
    "batch",
    "known noise",
    "failures",
    "own kernel",
    "own boundary",
    "float32",
    "frame",
    "labels",
    "censoring",
    "bounds",
    "gaps",
    "sources",
]
# A frame has no batch dimensions, so no call can ask for both. The other pair is refused.
APART = [{"batch", "frame"}, {"batch", "labels"}]
ROWS, FIRST = 22, 19


def covering_sets(size=4):
    """Sets of options, among which every pair that can meet does."""
    pairs, sets = [{*p} for p in itertools.combinations(OPTIONS, 2) if {*p} not in APART], []
    allowed = [s for s in itertools.combinations(OPTIONS, size) if not any(p < {*s} for p in APART)]
    while pairs:
        sets.append(max(allowed, key=lambda s: sum(pair < {*s} for pair in pairs)))
        pairs = [pair for pair in pairs if not pair < {*sets[-1]}]
    return sets


class Case:
    """A smooth slope with a step of 3, in the form that some options ask for."""

    def __init__(self, options):
        self.has, dtype = (
            options.__contains__,
            torch.float32 if "float32" in options else torch.float64,
        )
        X = torch.stack([torch.arange(ROWS) * 0.618034 % 1, torch.arange(ROWS) % 3], -1).double()
        X[:, 1] = X[:, 1] if {"categories", "sources"} & {*options} else uniform(ROWS)
        Y = 2 + X[:, :1] + X[:, 1:] / 4 + 3 * (X[:, :1] >= 0.5) + 0.02 * normal(ROWS, 1)
        Y = torch.cat([Y, 9 - Y], -1) if self.has("outcomes") else Y
        Y = Y.where(X[:, :1] < 0.88, torch.nan) if self.has("failures") else Y
        points = X[:3].clone()
        X[[6, 20], 0] = torch.nan if self.has("gaps") else X[[6, 20], 0]
        points[:, 0] = tensor([0.2, 0.3, 0.7])
        X, Y = (torch.stack([X, X]), torch.stack([Y, Y + 1])) if self.has("batch") else (X, Y)
        Y = Y.clamp_max(7.1) if self.has("bounds") else Y
        self.X, self.Y, self.points = X.to(dtype), Y.to(dtype), points.to(dtype)

    def table(self, X):
        return pd.DataFrame(X.numpy(), columns=["a", "b"]) if self.has("frame") else X

    def build(self, rows):
        has, X, Y = self.has, self.X[..., :rows, :], self.Y[..., :rows, :]
        # BoTorch's Log takes no known noise.
        outcome = (
            Standardize(Y.shape[-1], batch_shape=X.shape[:-2]) if has("known noise") else Log()
        )
        options = {
            "input transform": {"input_transform": Normalize(2)},
            "outcome transform": {"outcome_transform": outcome},
            "categories": {"cat_dims": [1]},
            "known noise": {"train_Yvar": torch.full_like(Y, 4e-4)},
            "failures": {"nan_policy": "failure"},
            "own kernel": {"covar_module": ScaleKernel(MaternKernel())},
            "own boundary": {"boundary": Threshold(0.5)},
            "censoring": {"censoring": -1 * (Y < 2.2)},
            "bounds": {"outcome_bounds": (1, 7.1)},
            "sources": {"task_feature": 1},
            "gaps": {"allow_missing_inputs": True},
            "labels": {"train_regions": ["low", "high", "low", *[None] * (rows - 3)]},
        }
        chosen = {k: v for name, each in options.items() if has(name) for k, v in each.items()}
        return JumpGP(self.table(X), Y, progress=False, **chosen)


def test_labels_in_a_batch_are_refused():
    with pytest.raises(NotImplementedError, match="train_regions"):
        Case(("batch", "labels")).build(FIRST)


@pytest.mark.parametrize("options", covering_sets(), ids=", ".join)
def test_every_method_keeps_its_invariants(options):
    case = Case(options)
    model, points, m = case.build(FIRST).fit(), case.points, case.Y.shape[-1]
    prediction = model.predict(case.table(points))
    assert prediction.mean.dtype == points.dtype

    posterior = model.posterior(points)
    if not case.has("failures"):
        assert_close(posterior.mean.squeeze(-1), prediction.mean, atol=0, rtol=1e-5)
        assert_close(posterior.variance.squeeze(-1), prediction.variance, atol=1e-8, rtol=1e-3)
    assert_close(
        sobol(64)(posterior).median(0).values.squeeze(-1), prediction.median, atol=0.1, rtol=0
    )

    loaded = case.build(FIRST)
    loaded.load_state_dict(model.state_dict())
    for clone in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(clone.predict(points).median, prediction.median, atol=0.02, rtol=0)

    new_X, new_Y = case.X[..., FIRST:, :], case.Y[..., FIRST:, :]
    noise = torch.full_like(new_Y, 4e-4) if case.has("known noise") else None
    more = model.condition_on_observations(case.table(new_X), new_Y, noise)
    fresh = case.build(ROWS).fit().predict(points).median
    assert more.batch_shape == model.batch_shape
    assert_close(more.predict(points).median, fresh, atol=0.1, rtol=0)

    fantasy = model.fantasize(points[:1].expand(*model.batch_shape, 1, 2), sobol(8))
    assert_close(
        fantasy.predict(points).median.median(0).values, prediction.median, atol=0.1, rtol=0
    )
    left_out = model.leave_one_out()
    errors = left_out.median - case.Y[..., :FIRST, :].squeeze(-1)
    assert errors.abs().nanmedian() < 0.1
    assert (errors.abs() > 3 * left_out.variance.sqrt()).double().mean() < 0.1

    if case.has("batch"):
        with pytest.raises(NotImplementedError, match=r"local_model needs one .* data set"):
            model.local_model(points[0])
        return
    assert (model.regions(points) == model.regions(points[0])).tolist() == [True, True, False]
    assert "predicted from the others" in str(model.summary())
    assert abs(model.jumps()[-1].size) == pytest.approx(3, abs=0.4)
    single = model.subset_output([0])
    value = single.local_model(points[0])(single.transform_inputs(points[:1]).double()).mean[
        :, None
    ]
    if hasattr(single, "outcome_transform"):
        value = single.outcome_transform.untransform(value)[0]
    assert value.item() == pytest.approx(prediction.median.view(3, m)[0, 0].item(), abs=0.02)
    (jump,) = single.jumps_between(points[0], torch.stack([points[2, 0], points[0, 1]]))
    assert jump.size == pytest.approx(3, abs=0.3)


X, Y = step_data(30)
POINTS = uniform(20, 2, seed=3)


def test_a_logarithm_keeps_the_variance_near_the_datas():
    model = JumpGP(X, (Y / 2).exp(), outcome_transform=Log()).fit()
    assert model.posterior(uniform(200, 1, 2)).variance.sqrt().max() < (Y / 2).exp().max()


@pytest.mark.parametrize("has_noise", [False, True])
def test_a_list_conditions_each_model_as_it_would_be_alone(has_noise):
    noise = torch.full_like(Y, 0.01) if has_noise else None
    model = JumpGP(X[:20], Y[:20], noise[:20] if has_noise else None, Standardize(1)).fit()
    given = {"noise": noise[20:].repeat(1, 2)} if has_noise else {}
    both = ModelListGP(model, copy.deepcopy(model))
    both = both.condition_on_observations([X[20:]] * 2, Y[20:].repeat(1, 2), **given)
    whole = JumpGP(X, Y, noise, Standardize(1))
    whole.load_state_dict(model.state_dict())
    assert_close(both.posterior(POINTS).mean, whole.posterior(POINTS).mean.expand(-1, 2))


@pytest.mark.parametrize("m", [1, 2])
def test_transforms_learn_from_the_first_successes(m):
    def build(X, Y):
        return JumpGP(X, Y, None, Standardize(m), nan_policy="failure").fit()

    failed, outcomes = torch.full((2, m), torch.nan).double(), (5e4 + 1e4 * Y).expand(-1, m)
    late = build(X[:2] + 1, failed).condition_on_observations(X, outcomes)
    fresh = build(torch.cat([X[:2] + 1, X]), torch.cat([failed, outcomes]))
    assert_close(late.outcome_transform.stdvs, fresh.outcome_transform.stdvs)
    assert_close(late.predict(POINTS).mean, fresh.predict(POINTS).mean)


def test_each_outcome_has_a_boundary():
    model = JumpGP(
        X, torch.cat([Y, 9.0 * (X[:, 1:] > 0.5) + X[:, :1]], 1), boundary=LinearBoundary(2)
    )
    boundary = model.fit().boundary
    assert_close(boundary(POINTS)[1], model.subset_output([1]).boundary(POINTS))
    assert_close(boundary.weight[1], boundary[1].weight)
    assert boundary.weight.abs().argmax(-1).tolist() == [0, 1]


@pytest.mark.parametrize("transform", [Normalize(2), Warp(2, [0], bounds=tensor([[0, 0], [1, 1]]))])
def test_calling_a_model_of_outcomes_with_gaps_agrees_with_predict(transform):
    outcomes = torch.cat([X[:, :1].sqrt(), X[:, 1:].where(X[:, :1] < 0.5, torch.nan)], 1)
    model = JumpGP(X, outcomes, nan_policy="omit", input_transform=transform).fit()
    called = model(model.input_transform(POINTS)).mean.T
    assert_close(called, model.predict(POINTS).mean, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        ({"outcome_transform": Log()}, {}),
        (
            {"covar_module": ScaleKernel(MaternKernel(0.5))},
            {"covar_module": ScaleKernel(RBFKernel())},
        ),
        ({"covar_module": MaternKernel(0.5)}, {"covar_module": MaternKernel(2.5)}),
    ],
)
def test_a_state_dict_of_other_modules_is_refused(saved, other):
    state = JumpGP(X, Y + 2, **saved).state_dict()
    with pytest.raises(ValueError, match="other options"):
        JumpGP(X, Y + 2, **other).load_state_dict(state)
