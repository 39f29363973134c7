"""Failed runs, as a user of the model and of BoTorch meets them."""

import copy
import math
import pickle

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.generation import MaxPosteriorSampling
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary, LocalGP
from gpytorch_jump.acquisition import ExpectedErrorReduction, MixtureLogExpectedImprovement
from tests.examples import normal, tensor, uniform

BOUNDS = tensor([[0, 0], [1, 1]])
SAFE, EDGE, DOOMED = [0.2, 0.5], [0.6, 0.5], [0.9, 0.5]
PLACES = tensor([SAFE, EDGE, DOOMED])


def runs(n=30):
    """The response rises towards x0 = 0.6, past which every run fails."""
    X = uniform(n, 2)
    y = 3 + 2 * X[:, 0] - (X[:, 1] - 0.5) ** 2 + 0.01 * normal(n)
    return X, y.where(X[:, 0] < 0.6, math.nan).unsqueeze(-1)


X, Y = runs()
WORKS = Y[:, 0].isfinite()
BEST = Y[WORKS].max()


def fitted(X=X, Y=Y, **options):
    return JumpGP(X, Y, nan_policy="failure", **options).fit()


def chosen(acquisition, q=1):
    return optimize_acqf(acquisition, BOUNDS, q=q, num_restarts=2, raw_samples=64)[0]


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"inference": "mle", "num_neighbors": 8},
        lambda: {"boundary": LinearBoundary(2)},
        lambda: {"covar_module": ScaleKernel(MaternKernel())},
        lambda: {"input_transform": Normalize(2), "outcome_transform": Standardize(1)},
        lambda: {"outcome_transform": Log()},
    ],
)
def test_failures_touch_neither_the_surface_nor_the_units(options):
    predictions = []
    for data, policy in (((X, Y), "failure"), ((X, Y), "omit"), ((X[WORKS], Y[WORKS]), "raise")):
        torch.manual_seed(0)
        predictions.append(JumpGP(*data, nan_policy=policy, **options()).fit().predict(PLACES))
    failing, omitting, plain = predictions
    for other in (failing, omitting):
        assert_close((other.mean, other.variance), (plain.mean, plain.variance))
    assert not omitting.failure_probability.any() and not plain.failure_probability.any()
    assert failing.failure_probability[0] < 0.05 < 0.95 < failing.failure_probability[2]


def test_the_local_gp_knows_of_failures_too(model):
    local = LocalGP(X, Y, num_neighbors=8, nan_policy="failure").fit()
    assert_close(*(each.predict(PLACES).failure_probability for each in (local, model)))


def test_a_failed_run_needs_no_variance():
    Yvar = 1e-4 * (1 + uniform(30, 1))
    plain = JumpGP(X[WORKS], Y[WORKS], Yvar[WORKS]).fit()
    known = fitted(train_Yvar=Yvar + 0 * Y)
    assert_close(known.predict(PLACES).variance, plain.predict(PLACES).variance)
    assert_close(known.leave_one_out().variance[WORKS], plain.leave_one_out().variance)
    nan = tensor([[math.nan]])
    assert len(known.condition_on_observations(tensor([EDGE]), nan, nan).train_targets) == 31
    likelihood = FixedNoiseGaussianLikelihood(Yvar[:, 0])
    omitting = JumpGP(X, Y, outcome_transform=None, likelihood=likelihood, nan_policy="omit")
    assert_close(omitting.likelihood.noise, Yvar[WORKS, 0])


@pytest.mark.parametrize("transform", [None, Log()])
def test_samples_fail_as_often_as_the_weight_says_and_have_the_stated_moments(transform):
    model = fitted(outcome_transform=transform, failure_value=1.0, acceptable_risk=0.5)
    posterior = model.posterior(PLACES)
    draws = posterior.rsample(torch.Size([20_000]))
    failed = ((draws[..., 0] - 1).abs() < 1e-9).double().mean(0)
    assert_close(failed, 1 - model.log_success_weight(PLACES).exp(), atol=0.01, rtol=0)
    assert_close(failed, model.predict(PLACES).failure_probability, atol=0.02, rtol=0)
    assert_close(draws.mean(0), posterior.mean, atol=0.03, rtol=0)
    assert_close(draws.var(0), posterior.variance, atol=0.06, rtol=0)


def test_the_gaussian_face_has_the_same_moments_and_neighbours_fail_together(model):
    posterior = model.posterior(tensor([EDGE, [0.6, 0.501]]))
    draws = posterior.rsample(torch.Size([5000]))[..., 0]
    assert_close(posterior.distribution.variance, posterior.variance[:, 0])
    assert_close(posterior.distribution.covariance_matrix, draws.T.cov(), atol=0, rtol=0.15)
    assert draws.T.corrcoef()[0, 1] > 0.9


def test_the_acceptable_risk_halves_a_runs_worth():
    line = torch.stack([torch.linspace(0.4, 0.8, 2000), torch.full((2000,), 0.5)], -1).double()
    model = fitted(acceptable_risk=0.1)
    at_risk = (model.predict(line).failure_probability - 0.1).abs().argmin()
    assert model.log_success_weight(line)[at_risk].exp() == pytest.approx(0.5, abs=0.03)


def test_sampled_improvement_has_the_value_and_the_gradient_of_the_closed_form(model):
    points = tensor([[[0.58 + step / 2000, 0.5]] for step in range(90)]).requires_grad_()
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    sampled = qLogExpectedImprovement(model, BEST, sampler)(points)
    exact = MixtureLogExpectedImprovement(model, BEST)(points)
    assert_close(sampled, exact, atol=0.15, rtol=0)
    # Few draws are about to fail at any one point, so compare the slopes over stretches.
    slopes = [
        torch.autograd.grad(each.sum(), points)[0][:, 0, 0].view(3, -1).mean(1)
        for each in (sampled, exact)
    ]
    assert slopes[1][-1] < -10
    assert_close(*slopes, atol=3, rtol=0.3)


@pytest.mark.parametrize(
    ("sign", "options"), [(1, {}), (-1, {}), (1, {"outcome_transform": Standardize(1)})]
)
def test_a_few_draws_price_a_long_shot_and_keep_the_mean(sign, options):
    model, points = (
        fitted(Y=sign * Y, **options),
        tensor([[[x / 500, 0.5]] for x in range(300, 400)]),
    )
    weight = model.log_success_weight(points)[:, 0].exp()
    points = points[(weight > 1e-5) & (weight < 1e-3)]
    samplers = [SobolQMCNormalSampler(torch.Size([512]), seed=seed) for seed in range(3)]
    towards = ScalarizedPosteriorTransform(tensor([sign]))
    each = [qLogExpectedImprovement(model, BEST, s, None, towards, tau_relu=1e-9) for s in samplers]
    # About a dozen of a sampler's draws succeed, so one alone may be out by half.
    sampled = torch.stack([function(points) for function in each]).mean(0)
    exact = MixtureLogExpectedImprovement(model, sign * BEST, maximize=sign > 0)(points)
    assert len(points) > 2
    assert_close(sampled, exact, atol=0.4, rtol=0)
    posterior = model.posterior(points)
    assert_close(samplers[0](posterior).mean(0), posterior.mean, atol=0.05, rtol=0)


NEGATED = {"objective": GenericMCObjective(lambda Y, X: -Y[..., 0])}
SCALARIZED = {"posterior_transform": ScalarizedPosteriorTransform(tensor([-1.0]))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "make"),
    [
        (1, lambda m: qLogExpectedImprovement(m, BEST)),
        (1, lambda m: qLogNoisyExpectedImprovement(m, X)),
        (1, lambda m: MixtureLogExpectedImprovement(m, BEST)),
        (1, lambda m: LogExpectedImprovement(m, BEST)),
        (-1, lambda m: qLogExpectedImprovement(m, BEST, **NEGATED)),
        (-1, lambda m: qLogNoisyExpectedImprovement(m, X[WORKS], **SCALARIZED)),
        (-1, lambda m: MixtureLogExpectedImprovement(m, -BEST, maximize=False)),
        (-1, lambda m: LogExpectedImprovement(m, -BEST, maximize=False)),
    ],
)
def test_no_direction_makes_failure_a_prize(sign, make):
    assert 0.5 < chosen(make(fitted(Y=sign * Y)))[0, 0] < 0.65


@pytest.mark.slow
@pytest.mark.parametrize("sequential", [False, True])
def test_a_batch_stays_out_of_the_region_and_spreads(model, sequential):
    acquisition, options = qLogExpectedImprovement(model, BEST), {"maxiter": 40}
    batch = optimize_acqf(acquisition, BOUNDS, 3, 2, 64, options, sequential=sequential)[0]
    assert (batch[:, 0] < 0.65).all() and torch.pdist(batch).min() > 0.005


def test_a_doomed_spare_point_costs_a_batch_of_several_outcomes():
    both = torch.cat([Y, X[:, 1:] + 0 * Y], -1)
    acquisition = qLogNoisyExpectedHypervolumeImprovement(fitted(Y=both), [3, 0], X[WORKS])
    useless = X[WORKS][Y[WORKS].argmin()].tolist()
    safe, doomed = acquisition(tensor([[[0.57, 0.8], spare] for spare in (useless, DOOMED)]))
    assert safe > doomed + 0.1


@pytest.mark.parametrize(("sign", "options"), [(1, {}), (-1, NEGATED)])
def test_thompson_sampling_avoids_failure_though_most_runs_crowd_the_optimum(sign, options):
    crowd = tensor([0.598, 0.5]) + 1e-3 * uniform(30, 2)
    values = 3 + 2 * crowd[:, :1] + 0.01 * normal(30, 1)
    model = fitted(torch.cat([X, crowd]), sign * torch.cat([Y, values]))
    candidates = uniform(200, 2, seed=5)
    candidates = candidates[(candidates[:, 0] - 0.6).abs() > 0.12]
    assert (MaxPosteriorSampling(model, **options)(candidates, 20)[:, 0] < 0.6).all()


def test_a_run_that_has_worked_stays_in_the_baseline():
    model = fitted(torch.cat([X, tensor([[0.599, 0.5], [0.6, 0.5]])]), tensor([*Y, 9, math.nan]))
    assert model.log_success_weight(tensor([0.599, 0.5])) == 0


@pytest.mark.slow
def test_active_learning_and_lookahead_stay_where_runs_work(model):
    assert chosen(ExpectedErrorReduction(model))[0, 0] < 0.65
    fantasy = model.fantasize(tensor([[DOOMED]]), SobolQMCNormalSampler(torch.Size([8])))
    assert fantasy.train_targets[..., -1].std() > 0
    assert_close(
        fantasy.posterior(PLACES[2:]).mean[0, 0],
        model.posterior(PLACES[2:]).mean,
        atol=0.02,
        rtol=0,
    )
    assert qKnowledgeGradient(model, num_fantasies=2)(PLACES[None]).isfinite()


@pytest.mark.parametrize("best", [-1e3, 0.0, 5.0])
def test_with_no_success_proposals_leave_the_failures(best):
    corner = 0.4 * uniform(5, 2)
    model = fitted(corner, torch.full((5,), math.nan), outcome_transform=Standardize(1))
    assert torch.cdist(chosen(qLogExpectedImprovement(model, best)), corner).min() > 0.25


@pytest.mark.parametrize("value", [0.0, -70.0])
def test_with_one_success_proposals_leave_the_failures(value):
    few = tensor([[0.3, 0.5], [0.7, 0.2], [0.7, 0.8], [0.9, 0.5]])
    model = fitted(few, tensor([value, *[math.nan] * 3]))
    proposal = chosen(qLogExpectedImprovement(model, value))
    assert proposal[0, 0] < 0.5 and torch.cdist(proposal, few).min() > 0.05


def test_the_first_successes_set_the_units():
    empty = fitted(X[~WORKS], Y[~WORKS])
    later = empty.condition_on_observations(X[WORKS], 1e-9 * Y[WORKS]).predict(PLACES)
    assert_close(1e9 * later.mean, fitted().predict(PLACES).mean, rtol=1e-3, atol=0)
    for call in (empty.leave_one_out, lambda: empty.local_model(SAFE)):
        with pytest.raises(ValueError, match=r"with a response|needs a run that succeeded"):
            call()


def test_conditioning_on_a_failure_raises_its_chance_and_leaves_the_surface(model):
    before = model.predict(EDGE)
    after = model.condition_on_observations(tensor([[0.59, 0.5]]), [math.nan]).predict(EDGE)
    assert after.failure_probability > before.failure_probability + 0.15
    assert_close(after.mean, before.mean)
    omitting = JumpGP(X, Y, nan_policy="omit").fit()
    assert len(omitting.condition_on_observations([EDGE], [math.nan]).train_targets) == WORKS.sum()


def test_leave_one_out_has_a_row_for_every_run(model):
    left_out, plain = model.leave_one_out(), JumpGP(X[WORKS], Y[WORKS]).fit()
    assert_close(left_out.mean[WORKS], plain.leave_one_out().mean)
    assert_close(left_out.mean[~WORKS], plain.predict(X[~WORKS]).mean)
    assert ((left_out.failure_probability < 0.5) == WORKS).double().mean() > 0.85


def test_saving_keeps_the_failures_and_refuses_another_risk(model):
    loaded = JumpGP(X, Y, nan_policy="failure")
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_close(other.posterior(PLACES).mean, model.posterior(PLACES).mean)
    with pytest.raises(ValueError, match="other options"):
        JumpGP(X, Y, nan_policy="failure", acceptable_risk=0.4).load_state_dict(model.state_dict())


def test_float32_and_batches_keep_their_type_and_shape():
    model, points = fitted(X.float(), Y.float()), uniform(4, 3, 2).float()
    for result in (
        model.predict(points).failure_probability,
        model.log_success_weight(points),
        model.posterior(points).rsample()[0, ..., 0],
    ):
        assert (result.dtype, result.shape) == (torch.float32, (4, 3))
    assert model.predict(points[0, :0]).failure_probability.shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: JumpGP(X, Y), r'(?=.*"omit")(?=.*"failure")'),
        (lambda: JumpGP(X, Y, nan_policy="drop"), "nan_policy must be"),
        (lambda: JumpGP(X, Y * math.nan, nan_policy="omit"), "NaN in every row"),
        (lambda: JumpGP(X, Y, nan_policy="omit", acceptable_risk=0.1), "options of nan_policy"),
        (lambda: fitted(acceptable_risk=1), "between 0 and 1"),
        (lambda: fitted(acceptable_risk="low"), "must be a number"),
        (lambda: fitted(failure_value=-math.inf), "must be finite"),
        (lambda: fitted(failure_value=-1, outcome_transform=Log()), "cannot take failure_value"),
        (lambda: fitted(Y=Y.nan_to_num(math.inf)), "infinite values.*mark failed runs by NaN"),
        (lambda: fitted(X=X * Y), "train_X has .* NaNs"),
        (lambda: fitted(train_Yvar=Y * math.nan), "train_Yvar has .* NaNs"),
        (lambda: fitted().condition_on_observations(X[None], Y[None]), "always succeed"),
        (
            lambda: fitted(outcome_transform=Log()).condition_on_observations([SAFE], [-1.0]),
            "Y after outcome_transform has 1 NaN",
        ),
        (
            lambda: JumpGP(X[WORKS], Y[WORKS]).fit().condition_on_observations(X, Y),
            'Y has .* NaNs.*nan_policy="failure"',
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
