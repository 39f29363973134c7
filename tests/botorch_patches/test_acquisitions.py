"""BoTorch's acquisition functions and samplers give ``SingleTaskGP``'s answers."""

from functools import cache

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition import (
    analytic,
    logei,
    monte_carlo,
    multioutput_acquisition,
    objective,
    risk_measures,
)
from botorch.acquisition import multi_objective as moo
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective import multi_output_risk_measures as moo_risks
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch,
)
from botorch.acquisition.multi_objective.max_value_entropy_search import (
    qLowerBoundMultiObjectiveMaxValueEntropySearch,
)
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch,
)
from botorch.acquisition.multi_objective.utils import compute_sample_box_decomposition
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.preference import qExpectedUtilityOfBestOption
from botorch.exceptions import UnsupportedError
from botorch.generation.sampling import (
    BoltzmannSampling,
    ConstrainedMaxPosteriorSampling,
    MaxPosteriorSampling,
)
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import (
    ForkedRNGSampler,
    IIDNormalSampler,
    ListSampler,
    SobolQMCNormalSampler,
    StochasticSampler,
)
from botorch.sampling.get_sampler import get_sampler
from botorch.sampling.pairwise_samplers import PairwiseSobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import normal, sobol, tensor, uniform
from tests.twins import default_twins, design, edge_of, hills, ledge, share_between, twins

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning"),
]

X = design(10)
Y = hills(X)
BEST, FLOOR, WEIGHTS = Y[:, 0].max(), tensor([1.5, 1.5]), tensor([0.3, 0.7])
CANDIDATES, PENDING = design(64, seed=3), tensor([[0.45, 0.35]])
# Where the two outcomes' Pareto front lies, and so where samples of the optima would.
FRONT = torch.lerp(tensor([0.4, 0.4]), tensor([0.8, 0.6]), uniform(4, 3, 1))
OPTIMA = 0.4 + 0.05 * normal(4, 2)


@cache
def models(kind):
    if kind == "default":
        return default_twins(X, Y[:, :1])
    if kind == "list":
        return tuple(map(ModelListGP, twins(X, Y[:, :1]), twins(X, Y[:, 1:])))
    if kind == "perturbed":
        return twins(X, Y[:, :1], input_transform=InputPerturbation(0.05 * normal(4, 2)))
    if kind == "two perturbed":
        return twins(X, Y, input_transform=InputPerturbation(0.05 * normal(4, 2)))
    if kind == "normalized":
        return twins(X, Y[:, :1], input_transform=Normalize(2))
    return twins(X, Y if kind == "two" else Y[:, :1])


def many():
    return sobol(2048)


def cells():
    return FastNondominatedPartitioning(FLOOR, Y)


def boxes():
    return compute_sample_box_decomposition(hills(FRONT) + 0.1)


def first():
    return objective.LinearMCObjective(tensor([1, 0]))


def limits():
    return [lambda samples: 2.2 - samples[..., 1]]


def scalarized():
    return objective.ScalarizedPosteriorTransform(WEIGHTS)


def with_maxima(function):
    """Its own are random."""
    function.posterior_max_values = BEST + tensor([[0.05], [0.15], [0.3]])
    return function


def at_full_fidelity(points):
    return torch.cat([points[..., :1], torch.full_like(points[..., 1:], 0.4)], -1)


def robust_scalarization(m):
    risk = moo_risks.MARS(0.7, 4, WEIGHTS, ref_point=FLOOR)
    risk.set_baseline_Y(m, X)
    return acq.qLogNoisyExpectedImprovement(m, X, many(), risk)


def greedy(m):
    return acq.LogExpectedImprovement(m, BEST)


# By name: the kind of model, the number of points in a batch, and the function.
EXACT = {
    "EI": ("one", 1, lambda m: acq.ExpectedImprovement(m, BEST)),
    "LogEI": ("one", 1, greedy),
    "PI": ("one", 1, lambda m: acq.ProbabilityOfImprovement(m, BEST)),
    "LogPI": ("one", 1, lambda m: analytic.LogProbabilityOfImprovement(m, BEST)),
    "joint PI": ("one", 2, lambda m: analytic.qAnalyticProbabilityOfImprovement(m, BEST)),
    "UCB": ("one", 1, lambda m: acq.UpperConfidenceBound(m, 2.0)),
    "mean": ("one", 1, acq.PosteriorMean),
    "deviation": ("one", 1, acq.PosteriorStandardDeviation),
    "weighted mean": ("one", 2, lambda m: analytic.ScalarizedPosteriorMean(m, WEIGHTS)),
    "scalarized UCB": ("two", 1, lambda m: acq.UpperConfidenceBound(m, 2.0, scalarized())),
    "constrained EI": (
        "two",
        1,
        lambda m: analytic.LogConstrainedExpectedImprovement(m, BEST, 0, {1: (2.2, None)}),
    ),
    "feasibility": ("two", 1, lambda m: analytic.LogProbabilityOfFeasibility(m, {1: (2.2, None)})),
    "EHVI": ("two", 1, lambda m: moo.ExpectedHypervolumeImprovement(m, FLOOR.tolist(), cells())),
    "means": ("two", 1, multioutput_acquisition.MultiOutputPosteriorMean),
    "GIBBON": ("one", 1, lambda m: with_maxima(acq.qLowerBoundMaxValueEntropy(m, CANDIDATES))),
    "GIBBON by fidelity": (
        "one",
        1,
        lambda m: with_maxima(
            qMultiFidelityLowerBoundMaxValueEntropy(m, CANDIDATES, project=at_full_fidelity)
        ),
    ),
    "JES": (
        "one",
        2,
        lambda m: qJointEntropySearch(
            m, OPTIMA, hills(OPTIMA)[:, :1] + 0.1, condition_noiseless=False
        ),
    ),
    "PES": ("one", 1, lambda m: qPredictiveEntropySearch(m, OPTIMA)),
    "multi-objective PES": ("two", 1, lambda m: qMultiObjectivePredictiveEntropySearch(m, FRONT)),
    "PES of a list": ("list", 1, lambda m: qMultiObjectivePredictiveEntropySearch(m, FRONT)),
    "multi-objective MES": (
        "two",
        2,
        lambda m: qLowerBoundMultiObjectiveMaxValueEntropySearch(m, boxes()),
    ),
    "multi-objective JES": (
        "two",
        2,
        lambda m: qLowerBoundMultiObjectiveJointEntropySearch(
            m, FRONT, hills(FRONT) + 0.1, boxes()
        ),
    ),
    "fixed feature": (
        "one",
        1,
        lambda m: (
            lambda x: acq.FixedFeatureAcquisitionFunction(greedy(m), 2, [1], [0.4])(x[..., :1])
        ),
    ),
    "penalized": (
        "one",
        1,
        lambda m: PenalizedAcquisitionFunction(greedy(m), L2Penalty(PENDING[0]), 2.0),
    ),
    "prior guided": (
        "one",
        1,
        lambda m: acq.PriorGuidedAcquisitionFunction(greedy(m), lambda x: -x.sum(-1), log=True),
    ),
    "proximal": (
        "normalized",
        1,
        lambda m: acq.ProximalAcquisitionFunction(acq.PosteriorMean(m), WEIGHTS),
    ),
}
SAMPLED = {
    "qEI": ("one", 2, lambda m: acq.qExpectedImprovement(m, BEST, many())),
    "qLogEI": ("one", 2, lambda m: acq.qLogExpectedImprovement(m, BEST, many(), X_pending=X[:1])),
    "qNEI": ("one", 2, lambda m: acq.qNoisyExpectedImprovement(m, X, many())),
    "qLogNEI": (
        "one",
        2,
        lambda m: acq.qLogNoisyExpectedImprovement(m, X, many(), X_pending=PENDING),
    ),
    "qPI": ("one", 2, lambda m: acq.qProbabilityOfImprovement(m, BEST, many())),
    "qSimpleRegret": ("one", 2, lambda m: acq.qSimpleRegret(m, many())),
    "qUCB": ("one", 2, lambda m: acq.qUpperConfidenceBound(m, 2.0, many())),
    "qLCB": ("one", 2, lambda m: monte_carlo.qLowerConfidenceBound(m, 2.0, many())),
    "qDeviation": ("one", 2, lambda m: monte_carlo.qPosteriorStandardDeviation(m, many())),
    "qEUBO": ("one", 2, lambda m: qExpectedUtilityOfBestOption(m, sampler=many())),
    "pairwise variance": (
        "one",
        2,
        lambda m: acq.PairwiseMCPosteriorVariance(m, objective.IdentityMCObjective(), many()),
    ),
    "MES": (
        "one",
        1,
        lambda m: with_maxima(acq.qMaxValueEntropy(m, CANDIDATES, num_y_samples=2048)),
    ),
    "MES by fidelity": (
        "one",
        1,
        lambda m: with_maxima(
            acq.qMultiFidelityMaxValueEntropy(
                m, CANDIDATES, num_y_samples=2048, project=at_full_fidelity
            )
        ),
    ),
    "constrained qLogNEI": (
        "two",
        2,
        lambda m: acq.qLogNoisyExpectedImprovement(
            m, X, many(), first(), constraints=limits(), eta=0.1
        ),
    ),
    "qFeasibility": (
        "two",
        2,
        lambda m: logei.qLogProbabilityOfFeasibility(m, limits(), many(), eta=0.1),
    ),
    "scalarized qLogEI": (
        "list",
        2,
        lambda m: acq.qLogExpectedImprovement(m, 2.6, many(), posterior_transform=scalarized()),
    ),
    "qEHVI": ("two", 2, lambda m: moo.qExpectedHypervolumeImprovement(m, FLOOR, cells(), many())),
    "qLogEHVI": (
        "two",
        2,
        lambda m: moo.qLogExpectedHypervolumeImprovement(m, FLOOR, cells(), many()),
    ),
    "qNEHVI": (
        "list",
        1,
        lambda m: moo.qNoisyExpectedHypervolumeImprovement(m, FLOOR, X, sobol(256)),
    ),
    "qLogNEHVI": (
        "two",
        2,
        lambda m: moo.qLogNoisyExpectedHypervolumeImprovement(m, FLOOR, X, sobol(256)),
    ),
    "MOMF": ("two", 1, lambda m: moo.MOMF(m, FLOOR, cells(), many())),
    "ParEGO": ("two", 2, lambda m: qLogNParEGO(m, X, WEIGHTS, many())),
    "CVaR": (
        "perturbed",
        2,
        lambda m: acq.qLogNoisyExpectedImprovement(m, X, many(), risk_measures.CVaR(0.7, 4)),
    ),
    "worst case": (
        "perturbed",
        1,
        lambda m: acq.qNoisyExpectedImprovement(m, X, many(), risk_measures.WorstCase(4)),
    ),
    "expectation": (
        "perturbed",
        2,
        lambda m: acq.qSimpleRegret(
            m, many(), posterior_transform=objective.ExpectationPosteriorTransform(4)
        ),
    ),
    "MARS": ("two perturbed", 1, robust_scalarization),
    "multi-objective risk": (
        "two perturbed",
        1,
        lambda m: moo.qLogNoisyExpectedHypervolumeImprovement(
            m, FLOOR, X, sobol(256), moo_risks.MultiOutputExpectation(4)
        ),
    ),
}


def values_of(kind, q, build):
    """Each model's values at the same batches, and their gradients."""
    points = (0.25 + 0.5 * uniform(6, q, 2)).requires_grad_()
    for model in models(kind):
        torch.manual_seed(0)
        function = build(model)
        values = function(points)
        values = values.exp() if getattr(function, "_log", False) else values
        yield values.detach(), torch.autograd.grad(values.sum(), points)[0]


def assert_alike(ours, theirs, tolerance):
    spread = theirs.max() - theirs.min()
    assert spread > 0 and (ours - theirs).abs().max() < tolerance * spread


@pytest.mark.parametrize("name", [*EXACT, *SAMPLED])
def test_values_and_gradients_are_single_task_gps(name):
    for ours, theirs in zip(*values_of(*(EXACT | SAMPLED)[name]), strict=True):
        assert_alike(ours, theirs, 0.01 if name in EXACT else 0.1)


@pytest.mark.parametrize("name", ["LogEI", "UCB", "joint PI", "JES", "qLogEI", "qLogNEI", "qUCB"])
def test_the_default_solver_gives_them_too(name):
    for ours, theirs in zip(*values_of("default", *(EXACT | SAMPLED)[name][1:]), strict=True):
        assert_alike(ours, theirs, 0.01 if name in EXACT else 0.1)


def test_integrated_variance_is_single_task_gps_and_has_its_true_gradient():
    """SingleTaskGP's own gradient leaves out a part."""
    points = 0.25 + 0.5 * uniform(3, 2, 2)
    ours, theirs = (acq.qNegIntegratedPosteriorVariance(m, CANDIDATES) for m in models("one"))
    assert_alike(ours(points), theirs(points), 0.01)
    assert torch.autograd.gradcheck(ours, points[:1].requires_grad_())


class Spaced(IIDNormalSampler):
    """Gives both models the same three fantasies, whatever base samples they would take."""

    def __init__(self):
        super().__init__(torch.Size([3]))

    def forward(self, posterior):
        return torch.stack([posterior.mean + z * posterior.variance.sqrt() for z in (-2, 0.5, 1)])


LOOKING_AHEAD = {
    "KG": ("one", lambda m: acq.qKnowledgeGradient(m, 3, Spaced())),
    "KG by fidelity": (
        "one",
        lambda m: acq.qMultiFidelityKnowledgeGradient(m, 3, Spaced(), project=at_full_fidelity),
    ),
    "two steps": ("one", lambda m: acq.qMultiStepLookahead(m, [1, 1], None, [Spaced(), Spaced()])),
    "hypervolume KG": (
        "list",
        lambda m: moo.qHypervolumeKnowledgeGradient(
            m, FLOOR, 3, 2, ListSampler(Spaced(), Spaced()), use_posterior_mean=True
        ),
    ),
}


@pytest.mark.parametrize("name", LOOKING_AHEAD)
def test_fantasies_are_worth_what_single_task_gps_are(name):
    kind, build = LOOKING_AHEAD[name]
    size = build(models(kind)[1]).get_augmented_q_batch_size(1)
    points = 0.25 + 0.5 * uniform(4, size, 2)
    assert_alike(*(build(model)(points).detach() for model in models(kind)), 0.01)


@pytest.mark.parametrize(
    "build", [analytic.LogNoisyExpectedImprovement, analytic.NoisyExpectedImprovement]
)
def test_analytic_noisy_improvement_refuses_the_model(build):
    with pytest.raises(UnsupportedError, match="SingleTaskGP"):
        build(twins(X, Y[:, :1], torch.full((10, 1), 0.01).double())[0], X)


@pytest.fixture(scope="module")
def on_a_ledge():
    return JumpGP(design(40), ledge(design(40))).fit()


def test_maxima_are_drawn_at_the_top_of_a_ledge(on_a_ledge):
    function = acq.qLowerBoundMaxValueEntropy(on_a_ledge, design(500, seed=1), num_mv_samples=64)
    assert function.posterior_max_values.median() == pytest.approx(0.6, abs=0.08)


def test_gibbon_repels_by_the_same_amount_in_any_units():
    points, repulsions = 0.25 + 0.5 * uniform(6, 1, 2), []
    # SingleTaskGP's is right only without an outcome transform.
    scaled = Y[:, :1] / Y[:, 0].std() - Y[:, 0].mean() / Y[:, 0].std()
    for model in (twins(X, 50 * Y[:, :1])[0], twins(X, scaled, outcome_transform=None)[1]):
        function = acq.qLowerBoundMaxValueEntropy(model, CANDIDATES)
        alone = function(points)
        function.set_X_pending(PENDING)
        repulsions.append(function(points) - alone)
    assert_alike(*repulsions, 0.01)


@pytest.mark.parametrize(
    "build", [SobolQMCNormalSampler, IIDNormalSampler, ForkedRNGSampler, StochasticSampler, None]
)
def test_every_sampler_keeps_the_sides_apart(build, on_a_ledge):
    x, shape = edge_of(on_a_ledge), torch.Size([4096])
    posterior = on_a_ledge.posterior(x)
    draws = (build(shape) if build else get_sampler(posterior, shape))(posterior)
    assert share_between(draws) < 0.05
    assert_close((draws < -2).double().mean(0)[0], on_a_ledge.predict(x).cdf(-2), atol=0.03, rtol=0)


def test_a_pairwise_sampler_ranks_the_higher_point_last(on_a_ledge):
    posterior = on_a_ledge.posterior(tensor([[0.9, 0.4], [0.4, 0.4]]))
    pairs = PairwiseSobolQMCNormalSampler(torch.Size([64]))(posterior)
    assert (pairs[..., 1] == 1).double().mean() > 0.9


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (MaxPosteriorSampling, 0.6),
        (lambda m: BoltzmannSampling(acq.qSimpleRegret(m, sobol(64)), eta=100), 0.5),
        (
            lambda m: ConstrainedMaxPosteriorSampling(
                m, ModelListGP(JumpGP(design(12), design(12)[:, :1] - 0.3).fit())
            ),
            0.3,
        ),
    ],
)
def test_sampling_strategies_choose_the_top(build, expected, on_a_ledge):
    chosen = build(on_a_ledge)(design(300, seed=1), 20)
    assert_close(chosen.median(0).values, tensor([expected, 0.4]), atol=0.1, rtol=0)
