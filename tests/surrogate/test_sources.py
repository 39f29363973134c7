"""Earlier campaigns, cheap simulators and rows that come in groups."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.acquisition import qMultiFidelityKnowledgeGradient as KnowledgeGradient
from botorch.acquisition import qMultiFidelityMaxValueEntropy as EntropySearch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import missed, normal, sobol, step, tensor, uniform

POINTS, BOX = uniform(200, 2, seed=9), tensor([[0, 0, 0], [1, 1, 1]])


def waves(X):
    return torch.sin(5 * X[:, 0]) * torch.cos(3 * X[:, 1])


def of(source, X):
    return torch.cat([X, torch.full_like(X[..., :1], source)], -1)


def campaigns(old, new, rows, noises=(0.02, 0.02)):
    A, B = uniform(rows[0], 2), uniform(rows[1], 2, seed=3)
    y = torch.cat([old(A) + noises[0] * normal(rows[0]), new(B) + noises[1] * normal(rows[1])])
    return torch.cat([of(0, A), of(1, B)]), y[:, None]


def error(model, truth):
    return (model.predict(of(1, POINTS)).median - truth(POINTS)).abs().median() / truth(
        POINTS
    ).std()


@pytest.mark.parametrize("scale", [1e-3, -4.0])
def test_another_scale_is_learned_with_its_sign(scale):
    def new(X):
        return 7 + scale * step(X)

    model = JumpGP(*campaigns(step, new, (80, 10), (0.02, 0.02 * abs(scale))), task_feature=2).fit()
    assert error(model, new) < 0.01 and missed(model.predict(of(1, POINTS)), new(POINTS)) < 0.12
    assert model.task_correlations[0, 1] * np.sign(scale) > 0.95
    (jump,) = model.jumps_between([0.1, 0.5, 1], [0.9, 0.5, 1])
    assert jump.size == pytest.approx(10 * scale, rel=0.05)
    assert re.search("as source [01] reads it", repr(model.jumps()[0]))
    paths = draw_matheron_paths(model, torch.Size([9]))(of(1, POINTS)).median(0).values
    assert (paths - new(POINTS)).abs().median() < 0.1 * abs(scale)
    assert (model.leave_one_out().median - model.train_targets)[80:].abs().median() < abs(scale) / 8


def test_a_slight_trend_between_two_sources_is_learned():
    def old(X):
        return waves(X) + 5 * (X[:, 1] > 0.6)

    def new(X):
        return 1 - 2 * old(X) + 0.8 * X[:, 1] - 0.5 * X[:, 0]

    model = JumpGP(*campaigns(old, new, (90, 10)), task_feature=2).fit()
    assert error(model, new) < 0.025 and missed(model.predict(of(1, POINTS)), new(POINTS)) < 0.15


def test_a_rough_assay_keeps_its_own_noise_and_blurs_nothing():
    data = campaigns(waves, waves, (60, 20), (0.7, 0.01))
    model, category = JumpGP(*data, task_feature=-1).fit(), JumpGP(*data, cat_dims=[2]).fit()
    rough, precise = model.predict(tensor([[0.5, 0.5, 0], [0.5, 0.5, 1]]), True).variance.sqrt()
    assert error(model, waves) < error(category, waves) / 2 and 0.5 < rough < 1 and precise < 0.12


def test_an_unrelated_campaign_does_no_harm():
    X, Y = campaigns(lambda X: torch.cos(9 * X[:, 1]) + 5 * (X[:, 1] > 0.5), waves, (80, 20))
    alone = JumpGP(X[80:], Y[80:]).fit()
    assert error(JumpGP(X, Y, task_feature=2).fit(), waves) < 1.3 * error(alone, waves)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_source_of_next_to_no_rows_is_in_doubt(rows):
    def new(X):
        return waves(X) + torch.sin(6 * X[:, 1]) / 2

    model = JumpGP(*campaigns(waves, new, (50, rows)), task_feature=2, all_tasks=[0, 1]).fit()
    assert missed(model.predict(of(1, POINTS)), new(POINTS)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("output_tasks", [None, [1], [1, 0]])
def test_a_program_for_multi_task_gp_runs_with_the_class_swapped(output_tasks):
    X, Y = campaigns(waves, lambda X: 1 + 2 * waves(X), (40, 15))
    posteriors = []
    for kind in (MultiTaskGP, JumpGP):
        model = kind(X, Y, -1, output_tasks=output_tasks)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        posteriors.append(model.posterior(POINTS.view(50, 4, 2), observation_noise=False))
    theirs, ours = posteriors
    assert (theirs.mean - ours.mean).abs().mean() < 0.1
    assert ours.distribution.covariance_matrix.shape == theirs.distribution.covariance_matrix.shape
    assert_close(ours.distribution.variance.view_as(ours.mean), ours.variance)
    assert_close(sobol(256)(ours).mean(0), ours.mean, atol=0.02, rtol=0)
    assert_close(model.predict(POINTS).mean.view_as(ours.mean), ours.mean)
    if output_tasks:
        single = model.subset_output([0])
        acquisition = qLogNoisyExpectedImprovement(single, X[40:, :2], sobol(32))
        assert model.num_outputs == len(output_tasks)
        assert waves(optimize_acqf(acquisition, BOX[:, :2], 1, 2, 64)[0]) > 0.8


def test_a_frame_names_its_sources():
    X, Y = campaigns(waves, waves, (20, 6))
    runs = pd.DataFrame({"rig": np.where(X[:, 2], "plant", "bench"), "a": X[:, 0], "b": X[:, 1]})
    model = JumpGP(runs, Y, task_feature="rig", output_tasks=["plant"]).fit()
    assert_close(model.predict(runs[20:].drop(columns="rig")).mean, model.predict(runs[20:]).mean)
    with pytest.raises(ValueError, match="pilot"):
        JumpGP(runs, Y, task_feature="rig", output_tasks=["pilot"])
    with pytest.raises(ValueError, match="task_feature"):
        JumpGP(runs, Y, output_tasks=["plant"])


def test_multi_fidelity_acquisition_functions_weigh_the_cost():
    X, Y = campaigns(lambda X: waves(X) / 2, waves, (12, 9))
    model = JumpGP(X, Y, task_feature=2).fit()

    def project(X):
        return project_to_target_fidelity(X, {2: 1.0}, d=3)

    def costing(fixed):
        cost = InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, fixed))
        return {"cost_aware_utility": cost, "project": project}

    best = PosteriorMean(model)(of(1, POINTS)[:, None]).max()
    gradient = KnowledgeGradient(model, 4, current_value=best, **costing(0.1))
    options = {"maxiter": 5}
    x, value = optimize_acqf_mixed(gradient, BOX, 1, 1, [{2: 0.0}, {2: 1.0}], 8, options)
    assert x[0, 2] in (0, 1) and value.isfinite()
    values = []
    for fixed in (0.1, 10):
        torch.manual_seed(0)
        search = EntropySearch(model, of(1, POINTS), 4, **costing(fixed))
        values.append(search(of(0, POINTS[:20])[:, None]).max())
    assert values[0] > 10 * values[1] > 0


def lots(count, rows, first, seed):
    traits, lot = uniform(count, 3, seed=seed), torch.arange(count).repeat_interleave(rows)
    x = uniform(len(lot), seed=seed + 1)
    y = torch.sin(4 * x) + (traits[:, 0] + normal(count, seed=seed))[lot] + 0.1 * normal(len(lot))
    return torch.column_stack([traits[lot], x, lot + first]), y


@pytest.mark.filterwarnings("ignore:Column 4 of X is categorical")
def test_a_new_lot_is_as_unknown_as_the_lots_so_far_leave_it():
    X, y = lots(200, 1, 100, seed=50)
    misses = [
        missed(JumpGP(*lots(12, 6, 0, s), cat_dims=[4]).fit().predict(X, True), y) for s in range(5)
    ]
    assert np.mean(misses) < 0.1


@pytest.mark.slow
def test_leaving_groups_out_is_fitting_without_them():
    X, y = lots(5, 8, 0, seed=0)
    Y = torch.stack([y, X[:, 3]], 1)
    model, held = JumpGP(X[:, :4], Y).fit(), X[:, 4] == 2
    grouped, rest = model.leave_one_out(groups=X[:, 4]), JumpGP(X[~held, :4], Y[~held]).fit()
    assert_close(grouped.median[held], rest.predict(X[held, :4], True).median)
    assert grouped.variance[:, 0].mean() > 4 * model.leave_one_out().variance[:, 0].mean()
    assert JumpGP(X, y, cat_dims=[4]).fit().leave_one_out(groups=4).mean.shape == (40,)
    with pytest.raises(ValueError, match="40 rows"):
        model.leave_one_out(groups=[0, 1])
