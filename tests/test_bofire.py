"""The surrogate and its page, against the real BoFire. ``make test-bofire`` installs it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("bofire")

from bofire.data_models.domain.api import Domain, EngineeredFeatures, Inputs, Outputs
from bofire.data_models.features import api as features
from bofire.data_models.strategies.api import SoboStrategy
from bofire.data_models.surrogates.api import BotorchSurrogates
from bofire.strategies import api as strategies
from bofire.surrogates import api as surrogates

from gpytorch_jump import JumpGP
from gpytorch_jump.bofire import JumpSurrogate
from tests.examples import code_of

A, B = (features.ContinuousInput(key=key, bounds=(0, 1)) for key in "ab")
LOT = features.CategoricalDescriptorInput(
    key="lot", categories=list("pqr"), descriptors=["size", "mass"], values=[[1, 5], [2, 4], [3, 9]]
)
Y, Z = (features.ContinuousOutput(key=key) for key in "yz")
RUNS = pd.DataFrame(
    {"a": np.linspace(0, 0.5, 12), "b": np.arange(12) % 5 / 10, "lot": list("pqr") * 4}
)
RUNS = RUNS.assign(y=1 + RUNS.a + RUNS.b, z=RUNS.b + (RUNS.lot == "q"), valid_y=1, valid_z=1)


def settings_of(inputs, output=Y, **fields):
    return JumpSurrogate(
        inputs=Inputs(features=inputs), outputs=Outputs(features=[output]), **fields
    )


def fitted(inputs, **fields):
    surrogate = surrogates.map(settings_of(inputs, **fields))
    surrogate.fit(RUNS)
    return surrogate


def test_a_campaign_finds_the_best_solvent_with_a_jump_gp():
    names = {"__name__": __name__}
    exec("\n".join(code_of(Path(__file__).parents[1] / "docs/bofire.md")), names)
    experiments = names["strategy"].experiments
    assert isinstance(names["model"], JumpGP)
    assert experiments.solvent[experiments.y.idxmax()] == "water"


def test_engineered_features_replace_their_inputs():
    total = features.SumFeature(key="s", features=["a", "b"], keep_features=False)
    surrogate = fitted([A, B], engineered_features=EngineeredFeatures(features=[total]))
    mean = surrogate.predict(pd.DataFrame({"a": [0.4, 0.0], "b": [0.0, 0.4]})).y_pred
    assert mean[0] == pytest.approx(mean[1]) and mean[0] == pytest.approx(1.4, abs=0.02)


def test_descriptors_and_a_logarithm_reach_the_model():
    surrogate = fitted([A, B, LOT], output_scaler="LOG")
    assert surrogate.model.train_targets.numpy() == pytest.approx(np.log(RUNS.y))
    assert not surrogate.model.input_levels
    assert surrogate.predict(RUNS).y_pred.to_numpy() == pytest.approx(RUNS.y, abs=0.02)


@pytest.mark.parametrize("field", ["kernel", "noise_prior", "hyperconfig"])
def test_a_field_that_would_have_no_effect_is_refused(field):
    with pytest.raises(ValueError, match=field):
        settings_of([A], **{field: {}})


def test_a_strategy_from_json_with_surrogates_of_some_inputs():
    own = [settings_of([A, B]), settings_of([B, LOT], Z, categorical_encodings={"lot": "ONE_HOT"})]
    domain = Domain.from_lists([A, B, LOT], [Y, Z.model_copy(update={"objective": None})])
    settings = SoboStrategy(domain=domain, surrogate_specs=BotorchSurrogates(surrogates=own))
    strategy = strategies.map(SoboStrategy.model_validate_json(settings.model_dump_json()))
    strategy.tell(RUNS)
    assert all(isinstance(model, JumpGP) for model in strategy.model.models)
    predicted = strategy.predict(RUNS)[["y_pred", "z_pred"]].to_numpy()
    assert predicted == pytest.approx(RUNS[["y", "z"]].to_numpy(), abs=0.05)
