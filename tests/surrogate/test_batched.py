"""Several outcomes and batches of data sets answer as a model for each would."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LocalGP
from tests.examples import normal, sobol, tensor, uniform
from tests.twins import design, edge_of, hills, ledge, share_between, twins

X, POINTS = design(40), uniform(5, 2)
# The second outcome jumps along the other input.
Y = torch.cat([ledge(X), 100 * ledge(X.flip(-1))], -1)


@pytest.fixture(scope="module")
def model():
    return JumpGP(X, Y).fit()


@pytest.fixture(scope="module")
def singles():
    return [JumpGP(X, y).fit() for y in Y.T]


@pytest.mark.slow
@pytest.mark.parametrize(
    "read",
    [
        lambda m: m.predict(POINTS).mean,
        lambda m: m.predict(POINTS, True).variance,
        lambda m: m.predict(POINTS).quantile([0.1, 0.9]),
        lambda m: m.predict(POINTS).cdf(0.2),
        lambda m: m.predict(POINTS).side_probability,
        lambda m: (m.predict(POINTS).component_weights * m.predict(POINTS).component_means).sum(-1),
        lambda m: m.leave_one_out().median,
        lambda m: m.posterior(POINTS.view(5, 1, 2)).variance.squeeze(-1),
        lambda m: m.posterior(POINTS).quantile(tensor([0.3])).squeeze(-1),
    ],
)
def test_each_outcome_has_its_own_model(read, model, singles):
    assert_close(read(model), torch.stack([read(single) for single in singles], -1))


def test_outcomes_can_be_picked(model, singles):
    second = singles[1].posterior(POINTS).mean
    assert_close(model.posterior(POINTS, output_indices=[1]).mean, second)
    assert_close(model.subset_output([1]).posterior(POINTS).mean, second)
    assert_close(model.subset_output([1, 0]).posterior(POINTS).mean[:, :1], second)
    assert_close(model.predict(X).log_prob(Y)[:, 1], singles[1].predict(X).log_prob(Y[:, 1]))


@pytest.mark.parametrize("draw", [sobol(4096), lambda p: p.rsample(torch.Size([4096]))])
def test_samples_keep_each_mixture_and_agree_on_a_shared_side(draw, singles):
    model = JumpGP(X, Y[:, :1].expand(-1, 2)).fit()
    x = edge_of(singles[0])
    draws, chance = draw(model.posterior(x))[:, 0], singles[0].predict(x).cdf(-2).item()
    assert share_between(draws) < 0.05
    assert (draws < -2).all(-1).double().mean() == pytest.approx(chance, abs=0.03)


def test_a_weighted_sum_keeps_the_mixtures(model):
    x, transform = edge_of(model, 0), ScalarizedPosteriorTransform(tensor([1, 1e-3]), 0.25)
    whole, summed = model.posterior(x), model.posterior(x, posterior_transform=transform)
    assert_close(summed.mean[0, 0], whole.mean[0] @ transform.weights + 0.25)
    assert_close(summed.variance[0, 0], whole.variance[0] @ transform.weights**2)
    assert share_between(sobol(1024)(summed)) < 0.05


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize(("batch", "m"), [((), 2), ((2,), 1), ((2,), 2)])
def test_shapes_and_fantasies_are_single_task_gps(batch, m, known_noise):
    inputs = uniform(*batch, 8, 2)
    outcomes = hills(inputs)[..., :m]
    noise = torch.full_like(outcomes, 0.01) if known_noise else None
    # With several outcomes, SingleTaskGP lines a transform's batch up with them.
    transform = Normalize(2, batch_shape=batch) if m == 1 else None
    pair = twins(inputs, outcomes, noise, input_transform=transform)
    new_X, new_Y = uniform(*batch, 2, 2, seed=5), 2 + 0.2 * normal(3, *batch, 2, m)
    extra = {"noise": torch.full_like(new_Y[0], 0.02)} if known_noise else {}

    def answers(gp):
        posterior = gp.posterior(POINTS.expand(*batch, 5, 2), observation_noise=not known_noise)
        fantasy = gp.condition_on_observations(new_X, new_Y, **extra)
        return (
            (gp.batch_shape, fantasy.batch_shape, gp.train_inputs[0].shape),
            (gp.train_targets, gp.likelihood.noise, fantasy.train_targets),
            (posterior.mean, posterior.distribution.covariance_matrix),
            (fantasy.posterior(POINTS).mean, sobol(3)(posterior).shape),
        )

    assert_close(*map(answers, pair), atol=5e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [JumpGP, LocalGP])
def test_batch_cross_validation_fits_each_fold_alone(cls):
    folds = gen_loo_cv_folds(X[:8], Y[:8, :1])
    result = batch_cross_validation(cls, ExactMarginalLogLikelihood, folds)
    for i in (0, 7):
        alone = cls(folds.train_X[i], folds.train_Y[i]).fit().posterior(folds.test_X[i])
        assert_close(result.posterior.mean[i], alone.mean)
        assert_close(result.posterior.variance[i], alone.variance)


def test_a_kernel_is_fitted_for_each_outcome_and_can_be_changed():
    waves = torch.cat([(9 * X[:20, :1]).sin(), (9 * X[:20, 1:]).sin()], -1)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    model = JumpGP(X[:20], waves, covar_module=kernel).fit()
    lengthscale = model.covar_module.base_kernel.lengthscale[:, 0]
    assert lengthscale.argmin(-1).tolist() == [0, 1]
    before = model.predict(POINTS).variance
    model.covar_module.base_kernel.lengthscale = (lengthscale * tensor([[1], [0.2]]))[:, None]
    after = model.predict(POINTS).variance
    assert_close(after[:, 0], before[:, 0], rtol=1e-3, atol=0)
    assert not torch.allclose(after[:, 1], before[:, 1], rtol=1e-3, atol=0)


def test_a_transform_may_be_confined_to_one_outcome():
    data = torch.cat([hills(X[:15])[:, :1] - 3, hills(X[:15])[:, 1:].exp()], -1)
    transform = ChainedOutcomeTransform(log=Log(outputs=[1]), scale=Standardize(2))
    median = JumpGP(X[:15], data, outcome_transform=transform).fit().predict(POINTS).median
    assert_close(median[:, 0], JumpGP(X[:15], data[:, 0]).fit().predict(POINTS).median)
    logged = JumpGP(X[:15], data[:, 1].log()).fit().predict(POINTS).median
    assert_close(median[:, 1], logged.exp(), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_copies_and_new_rows(model, singles):
    expected, loaded = model.predict(POINTS).mean, JumpGP(X, Y)
    loaded.load_state_dict(model.state_dict())
    for clone in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(clone.predict(POINTS).mean, expected)
    x, y = tensor([[0.2, 0.2]]), tensor([[0.3, 12.0]])
    more, alone = model.condition_on_observations(x, y), singles[1]
    alone = alone.condition_on_observations(x, y[:, 1:])
    assert_close(more.predict(POINTS).mean[:, 1], alone.predict(POINTS).mean)
    assert_close(model.predict(POINTS).mean, expected)
    loaded.set_train_data(targets=loaded.train_targets.flip(0))
    assert_close(loaded.predict(X).median, Y.flip(-1), atol=0.5, rtol=0.01)


def test_each_outcome_omits_its_own_gaps():
    gappy = Y[:20].clone()
    gappy[:4, 0], gappy[10:12, 1] = torch.nan, torch.nan
    mean = JumpGP(X[:20], gappy, nan_policy="omit").fit().predict(POINTS).mean
    assert_close(mean[:, 0], JumpGP(X[4:20], Y[4:20, 0]).fit().predict(POINTS).mean)
    assert mean.isfinite().all()


def test_the_outcomes_of_a_run_fail_together():
    outcomes = hills(X).where(X[:, :1] < 0.6, torch.nan)
    model = JumpGP(X, outcomes, nan_policy="failure", failure_value=-9, acceptable_risk=0.5).fit()
    line = torch.stack([torch.linspace(0.4, 0.8, 81), torch.full((81,), 0.4)], -1).double()
    x = line[(model.predict(line).failure_probability[:, 0] - 0.5).abs().argmin(), None]
    posterior = model.posterior(x)
    draws = posterior.rsample(torch.Size([4000]))[:, 0]
    assert torch.equal(*(draws == -9).T)
    chance = 1 - model.log_success_weight(x).exp().item()
    assert 0.2 < chance < 0.8
    assert (draws == -9).double().mean() == pytest.approx(chance, abs=0.03)
    assert_close(draws.mean(0), posterior.mean[0], atol=0.3, rtol=0)
    assert_close(draws.T.cov(), posterior.distribution.covariance_matrix, atol=0, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.local_model(X[0]), r"subset_output\(\[j\]\)"),
        (lambda m: m.posterior(X, output_indices=[2]), "2 outcomes"),
        (lambda m: m.posterior(X, observation_noise=uniform(40, 3)), "each of the 2 outcomes"),
        (lambda m: m.condition_on_observations(X[:2], Y[:2, :1]), r"end in shape \(2, 2\)"),
        (lambda m: copy.deepcopy(m).set_train_data(targets=Y), "laid out as train_targets"),
        (lambda m: JumpGP(X, Y[:, 0]).load_state_dict(m.state_dict()), "other outcomes"),
        (lambda m: JumpGP(X, Y, Y[:, :1].abs()), "train_Y's shape"),
        (
            lambda m: JumpGP(X, Y, covar_module=MaternKernel(batch_shape=torch.Size([3]))),
            r"must have none or \(2,\)",
        ),
        (
            lambda m: JumpGP(X.view(4, 10, 2), Y.view(4, 10, 2)).fit().posterior(uniform(3, 1, 2)),
            r"that of the data sets, \(4,\)",
        ),
    ],
)
def test_what_cannot_work_says_so(call, message, model):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call(model)
