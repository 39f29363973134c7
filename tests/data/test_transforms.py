"""BoTorch's transforms."""

from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.test_functions import Cliff
from tests.examples import normal, sobol, tensor, uniform
from tests.twins import design, hills, twins

X = uniform(25, 2)


Y = Cliff(negate=True)(X).unsqueeze(-1)


def test_switching_modes_and_refitting_change_nothing():
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    model, points = JumpGP(50 * X, 9 * Y, **transforms).fit(), 80 * uniform(4, 2)
    expected = model.posterior(points).mean
    for change in (model.train, model.eval, model.train, model.fit):
        assert_close(change().posterior(points).mean, expected)
        assert_close(model.train_inputs[0], 50 * X)


def test_targets_and_given_noise_are_in_single_task_gps_units():
    ours, theirs = (
        cls(X, 9 * Y, outcome_transform=Standardize(1)) for cls in (JumpGP, SingleTaskGP)
    )
    assert_close(ours.fit().train_targets, theirs.train_targets)
    ours, theirs = (
        m.posterior(X, observation_noise=uniform(25, 1)).variance - m.posterior(X).variance
        for m in (ours, theirs)
    )
    assert_close(ours, theirs)


def mixed(n, seed):
    """Two numbers, a level of three, and the same level as indicators."""
    level = torch.arange(n) % 3
    columns = [0.1 + design(n, seed=seed), level[:, None], torch.nn.functional.one_hot(level, 3)]
    return torch.cat(columns, -1)


def one_hot(level):
    return torch.nn.functional.one_hot(level.squeeze(-1).long(), 3)


INPUT_TRANSFORMS = {
    "Normalize": lambda: Normalize(6, [0, 1]),
    "InputStandardize": lambda: inputs.InputStandardize(6),
    "Affine": lambda: inputs.AffineInputTransform(6, 2 + uniform(6), uniform(6)),
    "Log10": lambda: inputs.Log10([0]),
    "Round": lambda: inputs.Round([2]),
    "Warp": lambda: inputs.Warp(6, [0], bounds=tensor([[0] * 6, [2] * 6])).requires_grad_(False),
    "Filter": lambda: inputs.FilterFeatures(torch.tensor([0, 1])),
    "Interactions": lambda: inputs.InteractionFeatures([0, 1]),
    "Append": lambda: inputs.AppendFeatures(uniform(3, 1)),
    "Perturb": lambda: inputs.InputPerturbation(0.05 * normal(3, 6)),
    "OneHotToNumeric": lambda: inputs.OneHotToNumeric(6, {3: 3}),
    "Encode": lambda: inputs.NumericToCategoricalEncoding(6, {2: 3}, {2: one_hot}),
    "Chained": lambda: inputs.ChainedInputTransform(
        shake=inputs.InputPerturbation(0.05 * normal(3, 6)), scale=Normalize(6)
    ),
}


@pytest.mark.parametrize("name", INPUT_TRANSFORMS)
def test_input_transforms_act_as_in_single_task_gp(name):
    X, points = mixed(12, 0), mixed(6, 1).view(2, 3, 6)
    pair = twins(X, hills(X)[:, :1], input_transform=INPUT_TRANSFORMS[name]())
    points = points[..., :-1] if name == "Append" else points + 0.1 * (name == "Round")
    ours, theirs = (model.posterior(points).distribution for model in pair)
    assert_close(ours.mean, theirs.mean, atol=5e-3, rtol=0)
    assert_close(ours.covariance_matrix, theirs.covariance_matrix, atol=5e-3, rtol=0)


def test_a_transform_for_each_data_set():
    X = torch.stack([design(10), 5 * design(10, seed=1)])
    each = [Normalize(2, bounds=tensor([[0, 0], [1, 2]])), inputs.Log10([0])]
    transform = inputs.BatchBroadcastedInputTransform(each)
    pair = twins(X, hills(X / X.amax(-2, keepdim=True))[..., :1], input_transform=transform)
    assert_close(*(model.posterior(X[:, :3] + 0.1).mean for model in pair), atol=5e-3, rtol=0)
    with pytest.raises(ValueError, match="one for each of the data sets"):
        JumpGP(uniform(3, 10, 2), uniform(3, 10), input_transform=transform)


OUTCOME_TRANSFORMS = {
    "Standardize": partial(Standardize, 1),
    "Stratified": lambda: outcomes.StratifiedStandardize(2, torch.arange(3)),
    "Log": outcomes.Log,
    "Power": partial(outcomes.Power, 0.5),
    "decreasing": lambda: outcomes.ChainedOutcomeTransform(
        power=outcomes.Power(-1.0), scale=Standardize(1)
    ),
    "Bilog": outcomes.Bilog,
    "Chained": lambda: outcomes.ChainedOutcomeTransform(log=outcomes.Log(), scale=Standardize(1)),
}


@pytest.mark.parametrize("name", OUTCOME_TRANSFORMS)
def test_outcome_transforms_act_as_in_single_task_gp(name):
    X, points, levels = mixed(9, 0)[:, :3], mixed(4, 1)[:, :3], tensor([0.1, 0.5, 0.9])
    Y = hills(X)[:, :1] + 2
    ours, theirs = twins(X, Y, outcome_transform=OUTCOME_TRANSFORMS[name]())
    expected = sobol(4096)(theirs.posterior(points))[..., 0].quantile(levels, 0)
    tolerance = 0.03 * (expected[2] - expected[0])
    sampled = sobol(4096)(ours.posterior(points))[..., 0].quantile(levels, 0)
    for quantiles in (sampled, ours.predict(points).quantile(levels)):
        assert ((quantiles - expected).abs() < tolerance).all()
