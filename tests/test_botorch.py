"""Fitting, transforms, fantasies and acquisition functions, with the real BoTorch."""

import copy
import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

from benchmarks import active_learning, optimization
from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import ExpectedErrorReduction, MixtureLogExpectedImprovement
from gpytorch_jump.test_functions import Cliff, Crash, Terrace
from tests.examples import MODELS, doubtful_point, margin, normal, step_data, tensor, uniform

BOUNDS = tensor([[0, 0], [1, 1]])
X = uniform(25, 2)
Y = Cliff(negate=True)(X).unsqueeze(-1)


def sobol(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def optimize(acquisition, q=1):
    options = {"maxiter": 15}
    candidates, value = optimize_acqf(acquisition, BOUNDS, q, 2, 32, options=options)
    assert candidates.shape == (q, 2) and value.isfinite().all()
    return candidates


@pytest.mark.parametrize("name", MODELS)
def test_fit_gpytorch_mll_is_fit(name):
    model = MODELS[name](X, Y, input_transform=Normalize(2), outcome_transform=Standardize(1))
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not mll.training and not model.training
    assert_close(
        model.posterior(X).mean, MODELS[name](X, Y).fit().posterior(X).mean, atol=1e-4, rtol=0
    )


def test_likelihood_holds_the_learned_noise(step_model):
    assert step_model.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.3)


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


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.parametrize("name", MODELS)
def test_copies_predict_the_same_and_convert_alone(name, clone):
    model, points = MODELS[name](X, Y).fit(), uniform(4, 2).requires_grad_()
    fantasy = model.fantasize(points[:1], sobol(2))
    assert_close(clone(fantasy).posterior(points).mean, fantasy.posterior(points).mean)
    assert_close(clone(model).posterior(points).mean, model.posterior(points).mean)
    single = clone(model).to(torch.float32).posterior(points.float()).mean
    assert single.dtype == torch.float32 and model.train_targets.dtype == torch.float64
    assert_close(single, model.posterior(points).mean.float(), atol=0.02, rtol=0)


def test_set_train_data_takes_effect():
    model = JumpGP(X, Y).fit()
    model.predict(X)
    model.set_train_data(X[:20], Y[:20, 0] + 7, strict=False)
    assert_close(model.predict(X[:20]).median, Y[:20, 0] + 7, atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="strict=False"):
        model.set_train_data(X, Y)
    assert len(model.train_targets) == 20


@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda m: acq.LogExpectedImprovement(m, Y.max()), 1),
        (lambda m: acq.UpperConfidenceBound(m, 0.1), 1),
        (lambda m: MixtureLogExpectedImprovement(m, Y.max()), 1),
        (lambda m: ExpectedErrorReduction(m), 1),
        (lambda m: acq.qLogExpectedImprovement(m, Y.max(), X_pending=X[:2]), 3),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, X, sobol(64), X_pending=uniform(1, 2)), 2),
        (lambda m: acq.qUpperConfidenceBound(m, 0.1), 2),
        (lambda m: acq.qKnowledgeGradient(m, num_fantasies=4), 2),
    ],
)
@pytest.mark.parametrize("neighbors", [None, 18])
def test_optimize_acqf_beats_random_points(build, q, neighbors):
    acquisition = build(JumpGP(X, Y, num_neighbors=neighbors).fit())
    if isinstance(acquisition, acq.qKnowledgeGradient):
        value = optimize_acqf(acquisition, BOUNDS, q, 2, 16, options={"maxiter": 15})[1]
        assert value > acquisition(uniform(20, q + 4, 2)).max()
    else:
        assert acquisition(optimize(acquisition, q)) > acquisition(uniform(20, q, 2)).quantile(0.8)


def test_thompson_sampling_stays_on_the_good_side():
    chosen = MaxPosteriorSampling(JumpGP(X, Y).fit(), replacement=False)(
        uniform(600, 2, seed=3), 20
    )
    assert Cliff()(chosen).median() < 0.3


@pytest.mark.parametrize("container", [ModelList, ModelListGP])
def test_constraints_and_several_objectives(container):
    members = JumpGP(X, Y), JumpGP(X, X[:, :1] - 0.3)
    if container is ModelListGP:
        model = ModelListGP(*members)
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    else:
        model = ModelList(*(member.fit() for member in members))
    first = GenericMCObjective(lambda samples, X=None: samples[..., 0])
    limited = acq.qLogNoisyExpectedImprovement(
        model, X, objective=first, constraints=[lambda s: s[..., 1]]
    )
    assert optimize(limited)[0, 0] < 0.32
    hypervolume = qLogNoisyExpectedHypervolumeImprovement(model, [-4.0, -0.4], X)
    assert hypervolume(optimize(hypervolume)) > hypervolume(uniform(20, 1, 2)).median()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("known_noise", [False, True])
def test_conditioning_equals_a_model_with_the_new_rows(name, known_noise):
    (X, Y), points = step_data(50), uniform(5, 2)
    Yvar = torch.full_like(Y, 0.01) if known_noise else None
    model = MODELS[name](X[:45], Y[:45], Yvar if Yvar is None else Yvar[:45]).fit()
    before = model.predict(points).mean
    conditioned = model.condition_on_observations(
        X[45:], Y[45:], Yvar if Yvar is None else Yvar[45:]
    )
    rebuilt = MODELS[name](X, Y, Yvar)
    rebuilt.load_state_dict(model.state_dict())
    assert_close(conditioned.predict(points).mean, rebuilt.predict(points).mean)
    assert_close(model.predict(points).mean, before)


def test_fantasies_on_one_side_equal_gpytorchs(step_model):
    new_X, points = tensor([[0.03, 0.1], [0.1, 0.02]]), tensor([[0.05, 0.05], [0.02, 0.2]])
    new_Y = step_model.predict(new_X).mean + 0.05 * normal(3, 2)
    gp, noise = step_model.local_model(points[0]), tensor([1e-3, 2e-3])
    gp(points)
    exact = gp.get_fantasy_model(new_X, new_Y, noise=noise)(points)
    ours = step_model.condition_on_observations(new_X, new_Y[..., None], noise).posterior(points)
    assert_close(ours.mean[..., 0], exact.mean, atol=2e-3, rtol=0)
    assert_close(ours.distribution.covariance_matrix, exact.covariance_matrix, atol=3e-5, rtol=0)


@pytest.mark.parametrize("fixture", ["step_model", "blended_model"])
def test_a_fantasy_settles_the_side(fixture, request):
    model = request.getfixturevalue(fixture)
    x = doubtful_point(model)[None]
    means = model.predict(x).component_means
    outcomes = torch.stack([means.min(), means.max()]).view(2, 1, 1)
    fantasy = model.condition_on_observations(x, outcomes)
    assert_close(fantasy.posterior(x).mean, outcomes, atol=0.25, rtol=0)
    assert fantasy.predict(x + tensor([0, 0.003])).side_probability.min() > 0.75
    far = tensor([[0.05, 0.05], [0.95, 0.95]])
    assert_close(fantasy.predict(far).mean, model.predict(far).mean.expand(2, 2), atol=0.02, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_fantasy_shapes_and_gradients(name):
    model = MODELS[name](*step_data(40), None, Standardize(1), Normalize(2)).fit()
    points = tensor([[0.21, 0.2], [0.3, 0.1], [0.8, 0.8]])

    def fantasy_mean(new_X):
        fantasy = model.fantasize(new_X, sobol(4))
        assert fantasy.batch_shape == (4, 2) and fantasy.train_targets.shape == (4, 2, 41)
        return fantasy.posterior(points).mean

    new_X = tensor([[[0.2, 0.22]], [[0.78, 0.83]]]).requires_grad_()
    assert fantasy_mean(new_X).shape == (4, 2, 3, 1) and fantasy_mean(new_X).std(0).max() > 1e-3
    assert torch.autograd.gradcheck(fantasy_mean, new_X, atol=1e-4)
    again = model.fantasize(new_X, sobol(4)).fantasize(points[:1], sobol(3))
    assert again.posterior(points).variance.shape == (3, 4, 2, 3, 1)


def test_model_list_gp_conditions_and_fantasizes():
    Yvar = torch.full_like(Y, 1e-6)
    model = ModelListGP(*(JumpGP(X, y, Yvar, Standardize(1)).fit() for y in (Y, 3 * X[:, :1])))
    x, y = tensor([[0.05, 0.3]]), tensor([[-0.8125, 0.15]])
    conditioned = model.condition_on_observations([x, x], y, noise=torch.full_like(y, 1e-6))
    assert_close(conditioned.posterior(x).mean.view(1, 2), y, atol=0.01, rtol=0)
    assert model.fantasize(x, sobol(3)).posterior(X).mean.shape == (3, 25, 2)


@pytest.mark.parametrize("maximize", [True, False])
def test_mixture_ei_is_the_integral_over_the_mixture(step_model, maximize):
    x, grid = doubtful_point(step_model)[None], torch.linspace(-2, 14, 100_001).double()
    density = step_model.predict(x).log_prob(grid[:, None])[:, 0].exp()
    expected = torch.trapezoid(density * ((grid - 9) * (1 if maximize else -1)).relu(), grid)
    assert_close(MixtureLogExpectedImprovement(step_model, 9.0, maximize)(x).exp()[0], expected)


def test_mixture_ei_is_log_ei_where_there_is_one_side():
    model, points = JumpGP(X, X.sin().sum(-1)).fit(), uniform(9, 1, 2, seed=3)
    assert_close(
        MixtureLogExpectedImprovement(model, 1.6)(points),
        acq.LogExpectedImprovement(model, tensor(1.6))(points),
    )


def test_error_reduction_matches_its_closed_form_on_one_side():
    x = tensor([0.0, 0.1, 0.2, 0.3, 0.8, 0.9, 1.0])
    model = JumpGP(x, 3 * torch.sin(5 * x), torch.full_like(x, 0.01)).fit()
    variance = model.predict(0.5).variance
    after = 1 / (1 / variance + 1 / 0.01)
    value = ExpectedErrorReduction(model)(tensor([[[0.5]]])).exp()
    assert_close(value, 0.2 * (variance.sqrt() - after.sqrt()), rtol=0.02, atol=0)


def test_error_reduction_spreads_a_batch_along_the_boundary(step_model):
    acquisition = ExpectedErrorReduction(step_model)
    batch, _ = optimize_acqf(acquisition, BOUNDS, 3, 2, 256, {"maxiter": 10}, sequential=True)
    assert margin(batch).abs().max() < 0.12 and torch.pdist(batch).min() > 0.05


def test_active_learning_beats_sobol_points():
    passive, active = active_learning.errors("curve", seed=30, budget=90)
    assert active < 0.8 * passive


def test_a_stock_loop_finds_the_edge_of_a_cliff():
    fit, cliff = optimization.MODELS["JumpGP"], optimization.OBJECTIVES["cliff"]
    assert optimization.regrets(fit, cliff, seed=30, steps=20)[-1] < 0.0073


@pytest.mark.parametrize("function", [Cliff(), Crash(), Terrace()])
def test_test_functions_know_their_optima(function):
    assert function(function.optimizers).item() == pytest.approx(function.optimal_value, abs=1e-5)
    assert function(uniform(20_000, function.dim)).min() > function.optimal_value


def fit_with(model, **settings):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(X), "no global GP"),
        (lambda m: loo_cv(m), "no global GP"),
        (lambda m: fit_with(m, optimizer_kwargs={"timeout_sec": 1}), "cannot use"),
        (lambda m: m.posterior(X, output_indices=[1]), "one outcome"),
        (lambda m: m.fantasize(X[:1], sobol(2)).fit(), "batch of fantasies"),
        (lambda m: m.condition_on_observations(X[:1], Y[:2]), "Y must end in shape"),
        (lambda m: m.condition_on_observations(X[:1], Y[:1] * torch.nan), "Y has 1 NaN"),
        (lambda m: m.condition_on_observations(X[:1], Y[:1], Y[:1].abs()), "learns its noise"),
        (lambda m: JumpGP(X, Y, Y.abs()).fit().condition_on_observations(X, Y), "as noise"),
        (lambda m: JumpGP(X, Y, input_transform=Warp(2, [0])), "parameters to learn"),
        (lambda m: ExpectedErrorReduction(SingleTaskGP(X, Y)), "must be a JumpGP"),
        (lambda m: MixtureLogExpectedImprovement(m, 0).set_X_pending(X), "one point at a time"),
    ],
)
def test_what_cannot_work_says_so(step_model, call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(step_model)
