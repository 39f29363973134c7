"""The surrogate in real BayBE campaigns."""

import numpy as np
import pandas as pd
import pytest
from baybe import Campaign
from baybe.objectives import DesirabilityObjective, ParetoObjective
from baybe.parameters import CategoricalParameter, NumericalDiscreteParameter, TaskParameter
from baybe.recommenders import BotorchRecommender
from baybe.searchspace import SearchSpace
from baybe.targets import NumericalTarget

from gpytorch_jump import JumpGP
from gpytorch_jump.baybe import JumpSurrogate

pytestmark = pytest.mark.slow

RUNS = pd.DataFrame({"heat": [30.0, 70, 110, 50] * 3, "solvent": sorted("aew" * 4)})
RUNS = RUNS.assign(y=RUNS.heat / 100 + (RUNS.solvent == "e"), z=-RUNS.heat / 50)
SOLVENTS = {
    "INT": CategoricalParameter("solvent", list("aew"), encoding="INT"),
    "OHE": CategoricalParameter("solvent", list("aew")),
    "task": TaskParameter("solvent", list("aew"), active_values=["e"]),
}


def campaign_of(objective, runs=RUNS, solvent="INT"):
    heat = NumericalDiscreteParameter("heat", range(20, 125, 10))
    space = SearchSpace.from_product([heat, SOLVENTS[solvent]])
    campaign = Campaign(space, objective, BotorchRecommender(surrogate_model=JumpSurrogate()))
    campaign.add_measurements(runs)
    return campaign


@pytest.mark.parametrize("solvent", SOLVENTS)
def test_a_saved_campaign_recommends_the_best_run(solvent):
    campaign = campaign_of(NumericalTarget("y").to_objective(), solvent=solvent)
    campaign.recommend(1)
    loaded = Campaign.from_json(campaign.to_json())
    loaded.allow_recommending_already_recommended = True
    assert loaded.recommend(1).to_dict("records") == [{"heat": 120, "solvent": "e"}]
    assert isinstance(loaded.get_surrogate().to_botorch().models[0], JumpGP)


def test_a_partial_measurement_is_dropped_for_its_own_target_alone():
    runs = RUNS.assign(z=RUNS.z.where(RUNS.index != 3))
    campaign = campaign_of(ParetoObjective([NumericalTarget("y"), NumericalTarget("z")]), runs)
    assert len(campaign.recommend(2)) == 2
    models = campaign.get_surrogate().to_botorch().models
    assert [len(model.train_targets) for model in models] == [12, 11]
    stats = campaign.posterior_stats(RUNS, ["mean", 0.5])
    assert np.abs(stats[["y_mean", "z_Q_0.5"]].to_numpy() - RUNS[["y", "z"]].to_numpy()).max() < 0.1


@pytest.mark.parametrize("is_first", [False, True])
def test_desirability_before_or_after_the_model(is_first):
    ramps = (
        NumericalTarget.normalized_ramp("y", (0, 2.5)),
        NumericalTarget.normalized_ramp("z", (-3, 0)),
    )
    campaign = campaign_of(DesirabilityObjective(ramps, as_pre_transformation=is_first))
    assert campaign.recommend(1).heat.iloc[0] <= 50
    assert campaign.get_surrogate().to_botorch().num_outputs == (1 if is_first else 2)


def test_the_models_are_listed_so_that_the_knowledge_gradient_takes_them():
    campaign = campaign_of(NumericalTarget("y").to_objective())
    assert type(campaign.get_surrogate().to_botorch()).__name__ == "ModelListGP"
