"""A whole loop with the real Ax."""

import math

import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import CVData, cross_validate
from ax.api.configs import StorageConfig
from ax.core.parameter import ChoiceParameter, ParameterType
from ax.core.trial_status import TrialStatus
from ax.storage.sqa_store import db
from ax.utils.sensitivity.sobol_measures import ax_parameter_sens
from botorch.acquisition import qUpperConfidenceBound
from botorch.models.transforms import Log, Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from gpytorch_jump import JumpGP, LinearBoundary
from gpytorch_jump.ax import generation_strategy, model_of
from gpytorch_jump.optimization.search import Search
from tests.twins import edge_of

pytestmark = pytest.mark.slow


def outcomes(x, y):
    return {"score": x - (y - 0.4) ** 2 if x < 0.6 else -50.0, "cost": x + y}


def run(client, trials, metrics=("score",)):
    for _ in range(trials):
        ((index, parameters),) = client.get_next_trials(1).items()
        client.complete_trial(index, {name: outcomes(**parameters)[name] for name in metrics})


def seeded_strategy(budget, **options):
    return generation_strategy(
        initialization_budget=budget, initialization_random_seed=0, **options
    )


def started(objective, constraints=None, **options):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in "xy"])
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(seeded_strategy(14, **options))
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


def test_several_metrics_share_a_model_and_keep_their_mixtures():
    client = started("score", ["cost <= 0.9"])
    run(client, 1, ["score", "cost"])
    assert isinstance(surrogate(client), JumpGP) and surrogate(client).num_outputs == 2
    function = client._generation_strategy.adapter.generator._acquisition.acqf
    score = client._generation_strategy.adapter.outcomes.index("score")
    posterior = function.model.posterior(edge_of(function.model.subset_output([score])))
    draws = function.objective(posterior.rsample(torch.Size([2000])))
    assert ((draws - draws.mean()).abs() < draws.std() / 2).double().mean() < 0.1


def odd_and_even_arms(data):
    """Ax's own folds are random, and it fails on one that lacks a metric."""
    names = data.arm_data.index.unique(level="arm_name").tolist()
    halves = [data.filter_by_arm_names(set(names[first::2])) for first in (0, 1)]
    return [CVData(*halves), CVData(*halves[::-1])]


@pytest.mark.parametrize("nan_policy", ["failure", "omit"])
def test_a_cheap_metric_places_the_boundary_of_a_costly_one(nan_policy, tmp_path):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("score", ["cost <= 9"])
    strategy = seeded_strategy(5, nan_policy=nan_policy, outcome_transform=Standardize(1))
    client.set_generation_strategy(strategy)
    for x in np.linspace(0, 1, 31).tolist():
        costly = {"cost": x + 4 * (x > 0.35)} if round(30 * x) in (0, 3, 6, 24, 27, 30) else {}
        client.complete_trial(client.attach_trial({"x": x}), {"score": x - 9 * (x > 0.35)} | costly)
    past_the_start(client, {})
    client.save_to_json_file(str(tmp_path / "client.json"))
    for each in (client, Client.load_from_json_file(str(tmp_path / "client.json"))):
        proposal(each)
        costs = [row["cost"][0] for row in each.predict([{"x": 0.3}, {"x": 0.4}])]
        assert costs == pytest.approx([0.3, 4.4], abs=0.4)
    folds = cross_validate(client._generation_strategy.adapter, fold_generator=odd_and_even_arms)
    assert len(folds) >= 31


def test_choices_are_categories_with_boundaries_of_their_own():
    limits, client = {"a": 0.35, "b": 0.85, "c": 0.6}, Client(random_seed=0)
    choice = ChoiceParameterConfig("solvent", [*limits], "str", is_ordered=False)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float"), choice])
    client.configure_optimization("score")
    client.set_generation_strategy(seeded_strategy(30))
    for solvent, limit in limits.items():
        for x in np.linspace(0, 1, 10).tolist():
            index = client.attach_trial({"x": x, "solvent": solvent})
            client.complete_trial(index, {"score": x if x < limit else -5.0})
    chosen = proposal(past_the_start(client, {"x": 0.05}))
    assert chosen["solvent"] == "b" and 0.75 < chosen["x"] < 0.9
    assert list(surrogate(client).input_levels) == [1]
    scores = client.predict([{"x": 0.5, "solvent": solvent} for solvent in "ab"])
    assert [each["score"][0] for each in scores] == pytest.approx([-5, 0.5], abs=0.5)


def test_a_bad_option_is_refused_before_any_trial():
    with pytest.raises(ValueError, match="inference must be"):
        generation_strategy(inference="map")


def test_modules_for_several_inputs_reach_the_model():
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    client = started("score", covar_module=kernel, boundary=LinearBoundary(2), num_neighbors=20)
    run(client, 1)
    sides = surrogate(client).boundary(surrogate(client).train_inputs[0]) > 0
    failed = surrogate(client).train_targets < 0
    assert (sides == failed).all() or (sides != failed).all()
    assert isinstance(surrogate(client).covar_module.base_kernel, MaternKernel)


def attached(objective, trials, constraints=None, **options):
    """A client that starts from these (x, y, outcome) trials. An outcome may be a status."""
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0, 10), "float") for name in "xy"])
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(seeded_strategy(len(trials), progress=False, **options))
    for x, y, outcome in trials:
        index = client.attach_trial({"x": x, "y": y})
        if isinstance(outcome, str):
            getattr(client, f"mark_trial_{outcome}")(index)
        else:
            client.complete_trial(index, outcome)
    return past_the_start(client, {"x": 1.0})


def past_the_start(client, harmless):
    """Ax's first trial fills the space, however many were attached."""
    client.mark_trial_abandoned(*client.get_next_trials(1, harmless))
    return client


def slope(sign=1, beyond="failed", with_cost=False):
    """The score improves with x, but past x = 5 there is none."""
    return [
        (
            x,
            y,
            {"score": sign * (x + y / 50)} | ({"cost": y} if with_cost else {})
            if x < 5
            else beyond,
        )
        for x in (0.5, 2.5, 4.0, 6.0, 8.0, 10.0)
        for y in (0.0, 5.0, 10.0)
    ]


def proposal(client):
    return next(iter(client.get_next_trials(1).values()))


@pytest.mark.parametrize(("objective", "sign"), [("score", 1), ("-score", -1)])
def test_failed_trials_are_avoided_in_either_direction_and_after_loading(objective, sign, tmp_path):
    client = attached(objective, slope(sign))
    assert 4 < proposal(client)["x"] < 5.5
    # Predictions and the best trial are those of the successes.
    assert client.predict([{"x": 4.5, "y": 5.0}])[0]["score"][0] == pytest.approx(sign * 4.6, 0.02)
    assert client.get_best_parameterization(use_model_predictions=False)[0]["x"] == 4
    client.mark_trial_abandoned(19)
    client.save_to_json_file(str(tmp_path / "client.json"))
    assert proposal(Client.load_from_json_file(str(tmp_path / "client.json")))["x"] < 5.5


def test_a_client_resumes_from_sql_storage_with_its_failures(tmp_path):
    storage = StorageConfig(url=f"sqlite:///{tmp_path}/ax.db")
    db.init_engine_and_session_factory(url=storage.url, force_init=True)
    db.create_all_tables(db.get_engine())
    client = Client(storage_config=storage, random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")], name="edge")
    client.configure_optimization("score")
    client.set_generation_strategy(seeded_strategy(10))
    for _ in range(11):
        ((index, at),) = client.get_next_trials(1).items()
        if at["x"] < 0.6:
            client.complete_trial(index, {"score": at["x"]})
        else:
            client.mark_trial_failed(index)
    loaded = Client.load_from_database("edge", storage_config=storage)
    assert 0.5 < proposal(loaded)["x"] < 0.7 and isinstance(surrogate(loaded), JumpGP)


def test_a_failure_alone_moves_the_next_proposal():
    client = attached("score", [trial for trial in slope() if trial[0] < 5])
    first = proposal(client)
    client.mark_trial_failed(10)
    second = proposal(client)
    assert first["x"] == pytest.approx(8)  # as far as the trust region reaches
    assert math.dist(first.values(), second.values()) > 2


def test_failures_are_avoided_under_a_constraint():
    assert 4 < proposal(attached("score", slope(with_cost=True), ["cost <= 6"]))["x"] < 5.5


def test_a_bolder_client_goes_further():
    careful, bold = (attached("score", slope(), acceptable_risk=risk) for risk in (0.02, 0.6))
    assert proposal(careful)["x"] + 0.2 < proposal(bold)["x"]


def test_abandoned_trials_are_no_failures():
    client = attached("score", slope()[:9])
    for x, y, _ in slope()[9:12]:
        client.mark_trial_abandoned(client.attach_trial({"x": x, "y": y}))
    assert proposal(client)["x"] > 8


def test_failures_can_be_passed_over():
    client = attached("score", slope()[:9], nan_policy="omit")
    for x, y, _ in slope()[9:]:
        client.mark_trial_failed(client.attach_trial({"x": x, "y": y}))
    assert proposal(client)["x"] > 8


def test_failures_among_integers_choices_and_logarithms():
    client = Client(random_seed=0)
    client.configure_experiment(
        [
            RangeParameterConfig("rate", (1e-4, 1), "float", scaling="log"),
            RangeParameterConfig("layers", (1, 4), "int"),
            ChoiceParameterConfig("solver", ["a", "b", "c"], "str", is_ordered=False),
        ]
    )
    client.configure_optimization("score")
    client.set_generation_strategy(seeded_strategy(12))
    for i, rate in enumerate(np.logspace(-4, 0, 12)):
        index = client.attach_trial({"rate": rate, "layers": 1 + i % 4, "solver": "abc"[i % 3]})
        if rate > 0.01:
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, {"score": math.log(rate)})
    assert 1e-3 < proposal(past_the_start(client, {"rate": 2e-4}))["rate"] < 0.05


def test_a_start_with_no_success_goes_on_filling_the_space():
    client = attached("score", [(x, y, "failed") for x, y, _ in slope()[:4]])
    assert len(client.get_next_trials(3)) == 3
    assert client._generation_strategy.current_node_name == "Sobol"


@pytest.mark.parametrize("objective", ["score", "-score"])
def test_the_acquisition_function_samples_the_mixture(objective):
    client = started(objective)
    run(client, 1)
    function = client._generation_strategy.adapter.generator._acquisition.acqf
    line = torch.stack([torch.linspace(0.3, 0.9, 61), torch.full((61,), 0.4)], -1).double()
    doubtful = line[function.model.predict(line).side_probability.argmin(), None]
    posterior = function.model.posterior(doubtful, posterior_transform=function.posterior_transform)
    draws = posterior.rsample(torch.Size([2000]))
    # A Gaussian has 38% of its draws here, and two distant sides none.
    assert ((draws - draws.mean()).abs() < draws.std() / 2).double().mean() < 0.1


def test_a_few_terrible_trials_keep_their_jump():
    rng = np.random.default_rng(0)
    good = [(x, y, {"score": -x / 10}) for x, y in rng.uniform((0, 0), (7, 10), (17, 2)).tolist()]
    bad = [(x, y, {"score": -50.0}) for x, y in [(9.0, 4.0), (9.8, 5.0), (9.0, 6.0)]]
    client = attached("score", good + bad)
    proposal(client)
    assert client.predict([{"x": 9.3, "y": 5.0}])[0]["score"][0] == pytest.approx(-50, abs=3)


def client_with(parameters, **options):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float"), *parameters])
    client.configure_optimization("score")
    client.set_generation_strategy(generation_strategy(initialization_budget=4, **options))
    return client


def proposal_after(client, results):
    for at, score in results:
        client.complete_trial(client.attach_trial(at), {"score": score})
    while client._generation_strategy.current_node_name != "MBM":
        ((index, at),) = client.get_next_trials(1).items()
        client.mark_trial_abandoned(index)
    return at


def test_a_level_that_gives_nan_is_avoided_though_its_number_lies_among_good_ones():
    lots = [101, 102, 103, 9000]
    client = client_with([ChoiceParameterConfig("lot", lots, "int", is_ordered=False)])
    runs = [{"x": x, "lot": lot} for lot in lots for x in (0.1, 0.5, 0.9)]
    at = proposal_after(client, [(at, torch.nan if at["lot"] == 102 else at["x"]) for at in runs])
    function = client._generation_strategy.adapter.generator._acquisition.acqf
    codes = client._generation_strategy.adapter.generator.search_space_digest.discrete_choices[1]
    weights = function._log_weight(torch.tensor([[0.7, code] for code in codes]).double()).exp()
    assert at["lot"] != 102 and weights[1] < 0.05 and weights[[0, 2]].min() > 0.3


def test_modules_and_transforms_reach_the_model_also_after_saving(tmp_path):
    modules = {
        "covar_module": RBFKernel(),
        "input_transform": Normalize(1),
        "outcome_transform": Log(),
    }
    client_with([], **modules).save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    proposal_after(client, [({"x": x / 5}, 2.0**x) for x in range(6)])
    model = client._generation_strategy.adapter.generator.surrogate.model
    assert all(type(getattr(model, name)) is type(each) for name, each in modules.items())
    assert client.predict([{"x": 0.5}])[0]["score"][0] == pytest.approx(2**2.5, rel=0.05)


def on_a_line(more=(), objective="score", **options):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float"), *more])
    client.configure_optimization(objective)
    client.set_generation_strategy(seeded_strategy(4, progress=False, **options))
    return client


def reloaded(client, folder):
    client.save_to_json_file(str(folder / "client.json"))
    return Client.load_from_json_file(str(folder / "client.json"))


@pytest.mark.parametrize(
    ("status", "low", "high"),
    [("EARLY_STOPPED", 0.9, 1), ("COMPLETED", 0.9, 1), ("FAILED", 0, 0.1)]
    + [(status, None, None) for status in ("ABANDONED", "RUNNING", "STALE")],
)
def test_what_each_status_says_of_its_region(status, low, high):
    client = on_a_line()
    for x in np.linspace(0, 1, 20).tolist():
        index = client.attach_trial({"x": x})
        if x < 0.1:
            client.mark_trial_failed(index)
        elif x < 0.6:
            client.complete_trial(index, {"score": x})
        else:
            if status in ("EARLY_STOPPED", "COMPLETED"):
                client.attach_data(index, {"score": x})
            client._experiment.trials[index].mark_as(TrialStatus[status], unsafe=True)
    proposal(past_the_start(client, None))
    generator = client._generation_strategy.adapter.generator
    assert len(generator.runs[0]) == (12 if low is None else 20)
    if low is not None:
        weight = generator._acquisition.acqf._log_weight(torch.tensor([[0.9]]).double()).exp()
        assert low <= weight <= high


@pytest.mark.parametrize("nan_policy", ["failure", "omit"])
def test_a_start_with_only_nans_goes_on_filling_the_space(nan_policy, tmp_path):
    client = reloaded(on_a_line(nan_policy=nan_policy), tmp_path)
    for _ in range(7):
        client.complete_trial(*client.get_next_trials(1), {"score": math.nan})
    assert client._generation_strategy.current_node_name == "Sobol"


def test_a_risk_lowers_an_acquisition_value_that_is_negative():
    client = on_a_line(objective="-score", outcome_transform=Log())
    (spec,) = client._generation_strategy.nodes_by_name["MBM"].generator_specs
    spec.generator_kwargs["botorch_acqf_class"] = qUpperConfidenceBound
    for x in np.linspace(0, 1, 16).tolist():
        index = client.attach_trial({"x": x})
        client.complete_trial(index, {"score": 1 + (x - 0.3) ** 2 if x < 0.6 else math.nan})
    assert proposal(past_the_start(client, None))["x"] < 0.6


@pytest.mark.parametrize(
    ("kind", "values", "is_ordered"),
    [
        ("int", [101, 205, 309, 9000], False),
        ("float", [0.5, 0.25, 70.0, 3.0], False),
        ("int", [1, 2, 3, 4], True),
        ("str", list("abcd"), False),
        ("bool", [False, True], True),
    ],
)
def test_each_kind_of_choice_gets_its_sensitivity(kind, values, is_ordered, tmp_path):
    fixed = ChoiceParameterConfig("fixed", ["only"], "str")
    client = on_a_line([ChoiceParameterConfig("lot", values, kind, is_ordered), fixed])
    for k, x in enumerate(np.random.default_rng(0).random(20).tolist()):
        index = client.attach_trial({"x": x, "lot": values[k % len(values)], "fixed": "only"})
        client.complete_trial(index, {"score": x + 5.0 * (k % len(values) == 1)})
    client = past_the_start(reloaded(client, tmp_path), None)
    assert proposal(client)["lot"] == values[1]
    adapter = client._generation_strategy.adapter
    found = ax_parameter_sens(adapter, order="total", signed=False, num_mc_samples=500)["score"]
    # The truth is 0.02 at most.
    assert found["x"] < 0.2 and found["lot"] > 0.6


@pytest.mark.parametrize("kind", ["task", "fidelity"])
def test_a_task_parameter_works_and_a_fidelity_is_refused(kind):
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("score")
    flags = {"is_task": True} if kind == "task" else {"is_fidelity": True, "is_ordered": True}
    values = ["bench", "plant"] if kind == "task" else [0.25, 1.0]
    value_type = ParameterType.STRING if kind == "task" else ParameterType.FLOAT
    rig = ChoiceParameter("rig", value_type, values, target_value=values[1], **flags)
    client._experiment.search_space.add_parameter(rig)
    client.set_generation_strategy(generation_strategy(initialization_budget=1))
    for i, x in enumerate(np.linspace(0, 1, 18).tolist()):
        index = client.attach_trial({"x": x, "rig": values[i % 3 == 0]})
        client.complete_trial(index, {"score": (5 if i % 3 == 0 else 1) * x * (1 - x)})
    if kind == "fidelity":
        with pytest.raises(NotImplementedError, match="fidelity parameter"):
            client.get_next_trials(1)
        return
    ((_, proposed),) = client.get_next_trials(1).items()
    assert (
        client._generation_strategy.adapter.generator.surrogate.model.task_correlations[0, 1] > 0.9
    )
    assert proposed["x"] == pytest.approx(0.5, abs=0.15)
    mean = client.predict([{"x": 0.5, "rig": values[1]}])[0]["score"][0]
    assert mean == pytest.approx(1.25, abs=0.15)


def test_the_default_search_is_that_of_suggest_unless_ax_is_given_options(monkeypatch):
    counts, stock = [], Search.batch
    monkeypatch.setattr(
        Search, "batch", lambda own, n, *rest: counts.append(n) or stock(own, n, *rest)
    )
    client = attached("score", slope())
    proposal(client)
    (spec,) = client._generation_strategy.nodes_by_name["MBM"].generator_specs
    effort = {"optimizer_kwargs": {"num_restarts": 1, "raw_samples": 16}}
    spec.generator_gen_kwargs["model_gen_options"] = effort
    proposal(client)
    assert counts == [1]


def test_parameter_constraints_and_several_objectives():
    client = Client(random_seed=0)
    ranges = [RangeParameterConfig(name, (0, 1), "float") for name in "xy"]
    client.configure_experiment(ranges, parameter_constraints=["x + y <= 0.8"])
    client.configure_optimization("score, -cost")
    client.set_generation_strategy(seeded_strategy(8))
    run(client, 8, ["score", "cost"])
    chosen = [proposal(client), proposal(client)]
    assert all(at["x"] + at["y"] <= 0.8 + 1e-6 and at["y"] < 0.5 for at in chosen)


@pytest.mark.parametrize(
    ("objective", "constraints"), [("score", ["cost <= 6"]), ("score, -cost", None)]
)
def test_every_default_analysis_runs_after_a_failure_and_proposals_go_on(objective, constraints):
    client = attached(objective, slope(with_cost=True)[:12], constraints)
    first = proposal(client)
    cards = [card for each in client.compute_analyses(display=False) for card in each.flatten()]
    assert len(cards) > 3 and not [card.title for card in cards if "Error" in type(card).__name__]
    assert first["x"] < 6 and math.dist(first.values(), proposal(client).values()) > 0.5


def test_the_clients_model_has_its_names_levels_units_and_failures():
    client = on_a_line([ChoiceParameterConfig("lot", ["a", "b", "c"], "str", is_ordered=False)])
    for k, x in enumerate(np.linspace(0, 1, 30).tolist()):
        index = client.attach_trial({"x": x, "lot": "abc"[k % 3]})
        if x > 0.8:
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, {"score": 100 * x - 300 * (x > 0.4 and k % 3 == 1)})
    edge, jump = model_of(client).jumps()
    assert edge.rule.inputs == ("x",) and "runs fail" in repr(edge)
    assert jump.outcome == "score" and abs(jump.size) == pytest.approx(300, rel=0.05)
    assert "lot is b" in repr(jump).replace("'", "")


def test_metrics_share_a_model_under_a_task_and_a_pass_is_a_constraint():
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("score", ["passed >= 0.5"])
    rig = ChoiceParameter("rig", ParameterType.INT, [0, 1], is_task=True, target_value=1)
    client._experiment.search_space.add_parameter(rig)
    client.set_generation_strategy(seeded_strategy(1))
    for i, x in enumerate(np.linspace(0, 1, 24).tolist()):
        index = client.attach_trial({"x": x, "rig": i % 2})
        client.complete_trial(index, {"score": x, "passed": float(x < 0.6)})
    assert 0.5 < proposal(client)["x"] < 0.68 and surrogate(client).num_outputs == 2
