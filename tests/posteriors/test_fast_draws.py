"""The NumPy draws and their pullback, against the torch ones and autograd."""

import math

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from torch.testing import assert_close

from gpytorch_jump.posteriors.draws import mixture_draws
from gpytorch_jump.posteriors.mixture import Mixture
from gpytorch_jump.posteriors.posterior import JumpPosterior
from tests.examples import normal, uniform


@pytest.mark.parametrize("sides", [1, 3])
@pytest.mark.parametrize("q", [1, 4])
def test_draws_and_their_derivatives_match_autograd(sides, q):
    def free(*shape):
        return torch.randn(5, q, *shape, dtype=torch.float64, requires_grad=True)

    leaves = free(sides), free(sides), free(sides, 4), free(sides, 4), free(6), free(6)
    logits, means, shifts, log_stddevs, *loadings = leaves
    is_lacking = torch.arange(sides) > torch.randint(sides, (5, q, 1))
    units = (torch.nn.functional.normalize(each, dim=-1) for each in loadings)
    sizes = free(sides, 4).detach().softmax(-1), shifts, log_stddevs.exp(), shifts, shifts
    log_weights = logits.masked_fill(is_lacking, -math.inf).log_softmax(-1)
    mixture = Mixture(log_weights, means, *sizes, means[..., 0], *(u @ u.mT for u in units))
    base = torch.randn(400, 1, 2 * q, dtype=torch.float64).expand(-1, 5, -1)

    posterior = JumpPosterior(mixture, None, torch.float64)
    fast = posterior.rsample_from_base_samples(torch.Size([400]), base)[..., 0]
    plain = mixture_draws(mixture, base.movedim(0, -1), 2 / 400).movedim(-1, 0)
    assert_close(fast, plain)
    direction = torch.randn_like(plain)
    for create_graph in (False, True):
        ours, theirs = (
            torch.autograd.grad(each, leaves, direction, True, create_graph, materialize_grads=True)
            for each in (fast, plain)
        )
        assert_close(ours, theirs, rtol=1e-6, atol=1e-6)


def test_a_large_batch_is_drawn_as_its_parts_are(step_model):
    X, base = torch.rand(200, 3, 2).double(), torch.randn(512, 200, 6).double()
    whole, part = (
        step_model.posterior(X[rows]).rsample_from_base_samples(torch.Size([512]), base[:, rows])
        for rows in (slice(None), slice(150, None))
    )
    assert_close(whole[:, 150:], part, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step_model", "overlapping_model", "fantasies"])
@pytest.mark.parametrize(("batch", "q"), [(1, 1), (6, 2), (300, 1)])
def test_noisy_improvement_is_unchanged_by_drawing_its_baseline_once(request, name, batch, q):
    X = uniform(batch, q, 2, seed=4).requires_grad_()
    if name == "fantasies":
        observed = 5 * normal(batch, 1, 1)
        model = request.getfixturevalue("step_model")
        model = model.condition_on_observations(uniform(batch, 1, 2, seed=5), observed)
    else:
        model = request.getfixturevalue(name)
    acquisition = qLogNoisyExpectedImprovement(model, uniform(7, 2), prune_baseline=False)
    draw, answers = qLogNoisyExpectedImprovement._get_samples_and_objectives, []
    for method in (draw, draw._stock_method):
        samples = method(acquisition, X)[1]
        improvement = (samples - acquisition.baseline_obj.mean(-1, keepdim=True)).square().sum()
        baseline = acquisition.baseline_obj.expand(-1, batch, -1)
        answers.append([samples, baseline, *torch.autograd.grad(improvement, X)])
    assert_close(*answers, rtol=1e-5, atol=1e-5)
