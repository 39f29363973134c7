"""``fit_gpytorch_mll``'s keywords, warm starts, and input transforms that learn."""

import warnings

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize, Warp
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import uniform
from tests.twins import design, hills

X, POINTS = design(15), uniform(4, 2)
Y = hills(X)[:, :1]


def fitted(model, kind=ExactMarginalLogLikelihood, **settings):
    return fit_gpytorch_mll(kind(model.likelihood, model), **settings).model


def test_options_for_retries_are_taken_quietly():
    with warnings.catch_warnings(action="error"):
        model = fitted(JumpGP(X, Y), max_attempts=3, pick_best_of_all_attempts=True)
    assert_close(model.predict(POINTS).mean, JumpGP(X, Y).fit().predict(POINTS).mean)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"optimizer_kwargs": {"timeout_sec": 1}}, "optimizer_kwargs"),
        ({"optimizer": print}, "optimizer"),
        ({"kind": LeaveOneOutPseudoLikelihood}, "LeaveOneOutPseudoLikelihood"),
    ],
)
def test_what_can_have_no_effect_is_named(settings, name):
    with pytest.warns(UserWarning, match=f"'{name}'.* can have no effect"):
        assert fitted(JumpGP(X, Y), **settings)._first.state.is_fitted


def test_known_noise_follows_a_loaded_transform():
    wide, noise = Y * (1 + 30 * (torch.arange(15)[:, None] >= 10)), torch.full_like(Y, 0.04)
    model = JumpGP(X, wide, noise, Standardize(1))
    likelihood = model.likelihood
    model.load_state_dict(JumpGP(X[:10], Y[:10], noise[:10], Standardize(1)).fit().state_dict())
    assert_close(model.outcome_transform.stdvs[0], Y[:10].std(0))
    assert_close(likelihood.noise * Y[:10].var(), noise[:, 0])


def test_a_warp_is_learned_as_single_task_gp_learns_it():
    x = design(25, 1)
    y = (8 * x.sqrt()).sin()
    ours, theirs = (
        fitted(cls(x, y, input_transform=Warp(1, [0]))) for cls in (JumpGP, SingleTaskGP)
    )
    assert_close(ours.transform_inputs(x), theirs.transform_inputs(x), atol=0.01, rtol=0)
    assert (ours.transform_inputs(x) - x).abs().max() > 0.1
    assert_close(ours.posterior(x).mean, y, atol=0.02, rtol=0)
