"""Sample paths, through BoTorch's dispatcher."""

import pickle

import pytest
import torch
from botorch.acquisition.objective import LinearMCObjective
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import RQKernel
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from tests.examples import normal, step_data, tensor, uniform
from tests.twins import BOUNDS, design, edge_of, hills, ledge, share_between, twins

X = design(40)


def paths_of(model, *shape):
    return draw_matheron_paths(model, torch.Size(shape))


@pytest.fixture(scope="module")
def model():
    return JumpGP(X, ledge(X)).fit()


def test_on_one_side_paths_have_an_exact_gps_moments():
    (ours, theirs), points = twins(X[:10], hills(X[:10])[:, :1]), 0.3 + 0.4 * uniform(6, 2)
    values, exact = paths_of(ours, 4000)(points), theirs.posterior(points).distribution
    assert ((values.mean(0) - exact.mean).abs() < 0.1 * exact.stddev).all()
    assert_close(values.std(0), exact.stddev, rtol=0.06, atol=0)
    correlation = exact.covariance_matrix / exact.stddev / exact.stddev[:, None]
    assert_close(values.T.corrcoef(), correlation, atol=0.2, rtol=0)


BUILDERS = {
    "bayes": JumpGP,
    "overlapping": lambda X, Y: JumpGP(X, Y, num_neighbors=24),
    "mle": lambda X, Y: JumpGP(X, Y, inference="mle", num_neighbors=30),
    "boundary": lambda X, Y: JumpGP(X, Y, boundary=LinearBoundary(2)),
    "transforms": lambda X, Y: JumpGP(X, Y + 3, None, Log(), Normalize(2)),
    "any kernel": lambda X, Y: JumpGP(X[:8], Y[:8], covar_module=RQKernel().requires_grad_(False)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_at_each_point_paths_follow_the_prediction(name):
    model, points = BUILDERS[name](*step_data(30)).fit(), uniform(8, 2, seed=4)
    ranks = model.predict(points).cdf(paths_of(model, 1500)(points))
    levels = tensor([0.1, 0.3, 0.5, 0.7, 0.9])
    # Overlapping neighbourhoods are blended within a side, where a prediction mixes them.
    tolerance = 0.15 if name == "overlapping" else 0.05
    assert ((ranks[..., None] < levels).double().mean(0) - levels).abs().max() < tolerance


def test_a_path_jumps_once_and_each_in_its_own_place(model):
    line = torch.stack([torch.linspace(0.3, 0.9, 400), torch.full((400,), 0.4)], -1).double()
    paths = paths_of(model, 200)
    steps = paths(line).diff().abs()
    assert ((steps > 0.1).sum(-1) == 1).double().mean() > 0.85
    places = line[steps.argmax(-1), 0]
    assert places.std() > 0.003 and places.median() == pytest.approx(0.6, abs=0.05)
    assert share_between(paths(edge_of(model))) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("fixture", ["step_model", "overlapping_model"])
def test_a_path_is_a_function(fixture, request):
    paths, points = paths_of(request.getfixturevalue(fixture), 3), uniform(6, 2)
    copied = pickle.loads(pickle.dumps(paths))
    values = paths(points)
    assert_close(torch.cat([copied(x[None]) for x in points.flip(0)], -1).flip(-1), values)
    assert_close(paths(points.view(3, 2, 2))[1], values[1, 2:4])
    assert torch.autograd.gradcheck(paths, tensor([[0.1, 0.2]]).requires_grad_(), atol=1e-4)


def test_a_path_outlives_changes_to_its_model():
    model = JumpGP(X[:12], hills(X[:12])[:, 0], input_transform=Normalize(2)).fit()
    paths, points = paths_of(model, 2), uniform(4, 2)
    before = paths(points)
    model.load_state_dict(
        JumpGP(3 * X, normal(40), input_transform=Normalize(2)).fit().state_dict()
    )
    assert_close(paths(points), before)


@pytest.mark.slow
def test_optima_of_paths_lie_at_the_top_of_a_ledge(model):
    inputs, values = get_optimal_samples(model, BOUNDS, 32, raw_samples=256, num_restarts=2)
    assert_close(inputs.median(0).values, tensor([0.6, 0.4]), atol=0.08, rtol=0)
    assert values.median() == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize("is_list", [False, True])
def test_thompson_sampling_of_several_outcomes(is_list):
    Y = hills(X[:20])
    if is_list:
        model = ModelListGP(*(JumpGP(X[:20], y).fit() for y in Y.T))
    else:
        model = JumpGP(X[:20], Y).fit()
    values = get_matheron_path_model(model, torch.Size([3]))(X[:5])
    assert_close(values, Y[:5].expand(3, 5, 2), atol=0.05, rtol=0)
    function = PathwiseThompsonSampling(model, LinearMCObjective(tensor([0, 1])))
    chosen = optimize_acqf(function, BOUNDS, 2, 2, 32)[0]
    assert_close(chosen, tensor([[0.8, 0.6]] * 2), atol=0.1, rtol=0)


def test_paths_fail_as_often_as_the_posterior_does():
    y = hills(X)[:, 0].where(X[:, 0] < 0.6, torch.nan)
    model = JumpGP(X, y, nan_policy="failure", failure_value=-9).fit()
    line = torch.stack([torch.linspace(0.3, 0.9, 13), torch.full((13,), 0.4)], -1).double()
    works = (paths_of(model, 1000)(line) != -9).double().mean(0)
    assert_close(works, model.log_success_weight(line).exp(), atol=0.06, rtol=0)


def test_what_cannot_work_says_so(model):
    with pytest.raises(NotImplementedError, match="batch of fantasies"):
        paths_of(model.condition_on_observations(X[:1], normal(2, 1, 1)), 2)
    with pytest.raises(ValueError, match="must broadcast against sample_shape"):
        paths_of(model, 2)(uniform(3, 1, 2))
    with pytest.raises(ValueError, match="must have 2 columns"):
        paths_of(model, 2)(uniform(3, 1))
    with pytest.warns(UserWarning, match="can have no effect"):
        draw_matheron_paths(model, torch.Size([2]), prior_sampler=print)
