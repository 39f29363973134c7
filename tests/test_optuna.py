"""The sampler, with the real Optuna and the test cases that it ships."""

import math

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers

from gpytorch_jump.optuna import JumpSampler, model_of

pytestmark = pytest.mark.slow
optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase, pytest_samplers.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: JumpSampler(seed=0, n_startup_trials=8)


class TestOptunasRelativeCases(pytest_samplers.RelativeSamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return lambda: JumpSampler(seed=0, n_startup_trials=1)


def training(trial):
    rate = trial.suggest_float("rate", 1e-4, 1, log=True)
    kind = trial.suggest_categorical("kind", ["plain", "momentum", None])
    bonus = trial.suggest_int("steps", 0, 8, step=2) / 8 if kind == "momentum" else 0
    return math.inf if rate > 0.05 else -math.log10(rate) - bonus


def studied(objective, count, **options):
    study = optuna.create_study(sampler=JumpSampler(seed=0), **options)
    study.optimize(objective, count)
    return study


def test_conditional_parameters_and_failures_and_the_studys_model():
    study = studied(training, 26)
    assert study.best_value < 0.8 and study.best_params["kind"] == "momentum"
    model = model_of(study)
    assert set(model.input_levels[0]) == {"plain", "momentum", "None"}
    assert "runs fail where rate >" in repr(model.summary())


def test_a_study_resumes_from_storage_as_if_it_had_never_stopped(tmp_path):
    storage = {
        "storage": f"sqlite:///{tmp_path}/study.db",
        "study_name": "s",
        "load_if_exists": True,
    }
    for count in (4, 7, 1):
        resumed = studied(training, count, **storage)
    assert [t.params for t in resumed.trials] == [t.params for t in studied(training, 12).trials]


def test_constraints_and_several_objectives():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        trial.set_constraint("room", x - 0.6)
        return x - y, x + y

    chosen = studied(objective, 14, directions=["maximize", "minimize"]).trials[10:]
    assert all(trial.params["x"] < 0.62 and trial.params["y"] < 0.1 for trial in chosen)


def test_pruned_trials_count_as_poor():
    def objective(trial):
        if (x := trial.suggest_float("x", 0, 1)) > 0.6:
            raise optuna.TrialPruned
        return -x

    study = studied(objective, 18)
    assert study.best_value < -0.56
    median = np.median([trial.value for trial in study.trials if trial.value is not None])
    assert model_of(study).predict([0.7, 0.9]).cdf(median).max() < 0.1


def test_running_trials_are_pending():
    study = studied(lambda trial: math.sin(9 * trial.suggest_float("x", 0, 3)), 10)
    first, second = (study.ask().suggest_float("x", 0, 3) for _ in range(2))
    assert abs(first - second) > 0.02


def test_an_empty_study_has_no_model():
    with pytest.raises(ValueError, match="no completed trial"):
        model_of(optuna.create_study())
