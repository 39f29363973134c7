"""Lists of models keep the mixtures, and leave other models as they were."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import Standardize
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import sobol, tensor, uniform
from tests.twins import design, edge_of, hills, ledge, share_between

X, POINTS = design(40), uniform(3, 2)


@pytest.fixture(scope="module")
def ours():
    return JumpGP(X, ledge(X)).fit()


@pytest.fixture(scope="module")
def theirs():
    return SingleTaskGP(X[:8], hills(X[:8])[:, :1], outcome_transform=None).eval()


def test_samples_keep_each_mixture_and_are_independent(ours, theirs):
    x = edge_of(ours)
    draws = sobol(4096)(ModelListGP(ours, theirs, ours).posterior(x))[:, 0].detach()
    assert share_between(draws[:, ::2]) < 0.05
    assert_close(draws.T.corrcoef(), torch.eye(3).double(), atol=0.05, rtol=0)
    assert draws[:, 1].var() == pytest.approx(theirs.posterior(x).variance.item(), rel=0.05)


def test_picking_one_metric_as_ax_does_keeps_its_mixture(ours, theirs):
    transform = ScalarizedPosteriorTransform(tensor([0, -1]))
    posterior = ModelListGP(theirs, ours).posterior(edge_of(ours), posterior_transform=transform)
    assert share_between(-sobol(1024)(posterior)) < 0.05


@pytest.mark.parametrize("container", [ModelList, ModelListGP])
def test_each_member_gets_its_own_column_of_noise(container, ours):
    model, noise = container(ours, JumpGP(X[:8], X[:8, 0]).fit()), uniform(3, 2, seed=4)
    added = (
        model.posterior(POINTS, observation_noise=noise).variance - model.posterior(POINTS).variance
    )
    assert_close(added, noise)


def test_a_member_may_have_several_outcomes(ours):
    pair = JumpGP(X[:10], hills(X[:10])).fit()
    mean = ModelListGP(ours, pair).posterior(POINTS, output_indices=[2, 0]).mean
    assert_close(mean[:, 0], pair.predict(POINTS).mean[:, 1])
    assert_close(mean[:, 1], ours.predict(POINTS).mean)


def test_outcomes_with_the_same_runs_fail_together():
    outcomes = hills(X).where(X[:, :1] < 0.6, torch.nan).T
    members = [JumpGP(X, y, nan_policy="failure", failure_value=-9).fit() for y in outcomes]
    line = torch.stack([torch.linspace(0.4, 0.8, 21), torch.full((21,), 0.4)], -1).double()
    failed = ModelListGP(*members).posterior(line).rsample(torch.Size([50])) == -9
    assert torch.equal(*failed.unbind(-1)) and 0.2 < failed.double().mean() < 0.8


def test_a_list_of_other_models_is_untouched(theirs):
    model = ModelListGP(theirs, theirs)
    stock = ModelListGP.posterior.__wrapped__(model, POINTS)
    assert type(model.posterior(POINTS)) is type(stock)
    assert_close(sobol(4)(model.posterior(POINTS)), sobol(4)(stock), atol=0, rtol=0)


def test_conditioning_a_list_takes_noise_in_the_outcomes_units():
    Y, noise = 100 * hills(X[:13])[:, :1], torch.full((13, 1), 400.0).double()
    member = JumpGP(X[:12], Y[:12], noise[:12], outcome_transform=Standardize(1)).fit()
    grown = ModelListGP(member).condition_on_observations([X[12:13]], Y[12:], noise=noise[12:])
    # BoTorch's single models take it after the transform.
    standardised = noise[12:] / member.outcome_transform.stdvs**2
    alone = member.condition_on_observations(X[12:13], Y[12:], noise=standardised)
    assert_close(*(model.posterior(X[12:13]).variance for model in (grown, alone)))
