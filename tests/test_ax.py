"""A whole loop with the real Ax."""

import numpy as np
import pytest
from ax import Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpytorch_jump import JumpGP, LinearBoundary
from gpytorch_jump.ax import generation_strategy


def outcomes(x, y):
    return {"score": x - (y - 0.4) ** 2 if x < 0.6 else -50.0, "cost": x + y}


def run(client, trials, metrics=("score",)):
    for _ in range(trials):
        ((index, parameters),) = client.get_next_trials(1).items()
        client.complete_trial(index, {name: outcomes(**parameters)[name] for name in metrics})


def started(objective, constraints=None, **options):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in "xy"])
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(
        generation_strategy(initialization_budget=14, initialization_random_seed=0, **options)
    )
    run(client, 14, ["score", "cost"] if constraints else ["score"])
    return client


def surrogate(client):
    return client._generation_strategy.adapter.generator.surrogate.model


def test_loop_cross_validation_save_and_load(tmp_path):
    client = started("score")
    run(client, 4)
    assert isinstance(surrogate(client), JumpGP)
    assert outcomes(**client.get_best_parameterization()[0])["score"] > 0.5

    folds = cross_validate(client._generation_strategy.adapter)
    X = np.array([[fold.observed.features.parameters[name] for name in "xy"] for fold in folds])
    y = np.array([fold.observed.data.means[0] for fold in folds])
    by_hand = [
        JumpGP(np.delete(X, i, 0), np.delete(y, i)).fit().predict(X[i]) for i in range(len(y))
    ]
    gaps = [fold.predicted.means[0] - p.mean.item() for fold, p in zip(folds, by_hand, strict=True)]
    # Not exactly equal: Ax's folds keep the units of the whole data.
    assert np.median(np.abs(gaps)) < 0.01

    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    run(loaded, 1)
    assert isinstance(surrogate(loaded), JumpGP)
    assert loaded.predict([{"x": 0.2, "y": 0.4}])[0]["score"][0] == pytest.approx(0.2, abs=0.5)


def test_several_metrics_get_a_model_each():
    client = started("score", ["cost <= 0.9"])
    run(client, 1, ["score", "cost"])
    assert [type(model) for model in surrogate(client).models] == [JumpGP, JumpGP]


def test_a_bad_option_is_refused_before_any_trial():
    with pytest.raises(ValueError, match="inference must be"):
        generation_strategy(inference="map")


def test_parts_for_several_inputs_reach_the_model():
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    client = started("score", covar_module=kernel, boundary=LinearBoundary(2), num_neighbors=20)
    run(client, 1)
    sides = surrogate(client).boundary(surrogate(client).train_inputs[0]) > 0
    failed = surrogate(client).train_targets < 0
    assert (sides == failed).all() or (sides != failed).all()
    assert isinstance(surrogate(client).covar_module.base_kernel, MaternKernel)
