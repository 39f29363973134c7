"""Every public call gives on a GPU what it gives on the CPU. Skipped where there is none."""

import pickle

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from gpytorch_jump import JumpGP, Threshold, suggest
from gpytorch_jump.acquisition import ExpectedErrorReduction, RegionUncertainty

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

KINDS = "plain decades failures gaps limits sources cutoff outcomes curve passes"


def fitted(kind, device):
    X = torch.quasirandom.SobolEngine(3, True, 0).draw(40).double()
    X[:, 2] = (3 * X[:, 2]).floor()
    Y, options = (X[:, 1] + X[:, 0] ** 2 + 4 * (X[:, 0] > 0.5))[:, None], {}
    errors = 0.05 * torch.randn(40, 1, generator=torch.Generator().manual_seed(0))
    Y = Y + errors
    if kind == "decades":
        Y = (3 * Y).exp()
    if kind == "failures":
        Y, options = Y.where(X[:, 1:2] < 0.8, torch.nan), {"nan_policy": "failure"}
    if kind == "gaps":
        X[::9, 1], options = torch.nan, {"allow_missing_inputs": True}
    if kind == "limits":
        Y, options = Y.clamp_max(5), {"outcome_bounds": (None, 5)}
    if kind == "sources":
        Y, options = Y * (1 + X[:, 2:]), {"task_feature": 2, "output_tasks": [0]}
    if kind == "cutoff":
        options = {"boundary": Threshold(0.5)}
    if kind == "outcomes":
        Y = torch.cat([Y, 3 * errors - X[:, 1:2] * 9 + 4 * (X[:, :1] > 0.5)], 1)
    if kind == "curve":
        Y = Y + X[:, 1:2] * torch.linspace(0, 1, 9)
    if kind == "passes":
        Y = (Y > 3).double()
    return JumpGP(X.to(device), Y.to(device), progress=False, **options).fit()


def results(kind, device):
    """Those that are the same on any device, and those that are drawn at random."""
    model, X = (
        fitted(kind, device),
        torch.tensor([[0.2, 0.3, 0], [0.8, 0.5, 0]]).double().to(device),
    )
    law, posterior = model.predict(X, True), model.posterior(X)
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([2]), seed=0))
    model.summary(), model.jumps()
    same = [
        law.quantile([0.1, 0.9]),
        law.cdf(law.mean),
        law.joint_log_prob(law.median),
        posterior.distribution.covariance_matrix,
        model.predict(X, input_noise={0: 0.01}).mean,
        model.leave_one_out().mean,
        model.condition_on_observations(X, law.median.view(2, -1)).predict(X).mean,
        model.region_probabilities(X),
        model.regions(X),
        model.subset_output([0]).importance().total,
        model.subset_output([0]).jumps_between(*X, min_probability=0)[0].position,
        RegionUncertainty(model)(X[:, None]),
        ExpectedErrorReduction(model.subset_output([0]))(X[:, None]),
    ]
    drawn = [
        law.sample(3),
        posterior.rsample(),
        fantasy.posterior(X).mean,
        draw_matheron_paths(model, torch.Size([2]))(X),
        qLogNoisyExpectedImprovement(model.subset_output([0]), X)(X[:, None] * 0.9),
        suggest(model, 2, objective=0, seed=0),
    ]
    return model, same, drawn


@pytest.mark.parametrize("kind", KINDS.split())
def test_a_gpu_gives_the_cpus_results(kind):
    (_, expected, _), (model, same, drawn) = results(kind, "cpu"), results(kind, "cuda")
    for ours, theirs in zip(same, expected, strict=True):
        torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-4, atol=1e-6)
    assert all(each.is_cuda and each.isfinite().all() for each in same + drawn)
    assert pickle.loads(pickle.dumps(model)).train_targets.is_cuda
