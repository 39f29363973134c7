"""Fitting, copying and optimising, with the real BoTorch."""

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
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

from benchmarks import optimization
from gpytorch_jump import JumpGP
from gpytorch_jump.acquisition import ExpectedErrorReduction, MixtureLogExpectedImprovement
from gpytorch_jump.test_functions import Cliff
from tests.examples import (
    MODELS,
    sobol,
    tensor,
    uniform,
)

pytestmark = pytest.mark.slow

BOUNDS = tensor([[0, 0], [1, 1]])


X = uniform(25, 2)


Y = Cliff(negate=True)(X).unsqueeze(-1)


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
    ("build", "q", "neighbors"),
    [
        (lambda m: acq.LogExpectedImprovement(m, Y.max()), 1, 18),
        (lambda m: acq.UpperConfidenceBound(m, 0.1), 1, None),
        (lambda m: MixtureLogExpectedImprovement(m, Y.max()), 1, None),
        (lambda m: ExpectedErrorReduction(m), 1, 18),
        (lambda m: acq.qLogExpectedImprovement(m, Y.max(), X_pending=X[:2]), 3, None),
        (
            lambda m: acq.qLogNoisyExpectedImprovement(m, X, sobol(64), X_pending=uniform(1, 2)),
            2,
            18,
        ),
        (lambda m: acq.qUpperConfidenceBound(m, 0.1), 2, None),
        (lambda m: acq.qKnowledgeGradient(m, num_fantasies=4), 2, None),
    ],
)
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


def test_a_stock_loop_finds_the_edge_of_a_cliff():
    fit, cliff = optimization.MODELS["JumpGP"], optimization.OBJECTIVES["cliff"]
    assert optimization.regrets(fit, cliff, seed=30, steps=20)[-1] < 0.0073


def fit_with(model, **settings):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: copy.deepcopy(m).train()(X), "no global GP"),
        (lambda m: loo_cv(copy.deepcopy(m)), "leave_one_out"),
        (lambda m: fit_with(m, closure=print), "cannot use"),
        (lambda m: m.posterior(X, output_indices=[1]), "one outcome"),
        (lambda m: m.fantasize(X[:1], sobol(2)).fit(), "batch of fantasies"),
        (lambda m: m.condition_on_observations(X[:1], Y[:2]), "Y must end in shape"),
        (lambda m: m.condition_on_observations(X[:1], Y[:1] * torch.nan), "Y has 1 NaN"),
        (lambda m: m.condition_on_observations(X[:1], Y[:1], Y[:1].abs()), "learns its noise"),
        (lambda m: JumpGP(X, Y, Y.abs()).fit().condition_on_observations(X, Y), "as noise"),
        (lambda m: ExpectedErrorReduction(SingleTaskGP(X, Y)), "must be a JumpGP"),
        (lambda m: MixtureLogExpectedImprovement(m, 0).set_X_pending(X), "one point at a time"),
    ],
)
def test_what_cannot_work_says_so(step_model, call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(step_model)
