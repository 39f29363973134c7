"""`suggest`, against optima that are known in closed form."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from gpytorch_jump import JumpGP, suggest
from gpytorch_jump.optimization.trust_region import trust_region
from tests.examples import tensor, uniform

SQUARE = tensor([[0, 0], [1, 1]])


def ledge(X):
    """Greatest, 0.6, at (0.6, 0.4), on the edge of a cliff."""
    return (X[:, 0] - (X[:, 1] - 0.4) ** 2).where(X[:, 0] < 0.6, -3.0)


def campaign(f, X, steps, count=1, options=None, **request):
    for _ in range(steps):
        model = JumpGP(X, f(X), **options or {}).fit()
        X = torch.cat([X, suggest(model, count, bounds=SQUARE, seed=0, **request)])
    return X


@pytest.fixture(scope="module")
def bowl():
    X = uniform(20, 2)
    return JumpGP(X, -((X - tensor([0.3, 0.6])) ** 2).sum(1)).fit()


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "heat": rng.uniform(20, 90, 24),
            "stirs": rng.integers(1, 6, 24),
            "solvent": list("abc") * 8,
        }
    )


@pytest.fixture(scope="module")
def plant(runs):
    Y = {"output": runs.heat / 10 + (runs.solvent == "b") * 3, "cost": runs.heat + 2.0 * runs.stirs}
    return JumpGP(runs, pd.DataFrame(Y | {"passed": runs.heat < 55})).fit()


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "count"), [(1, 1), (-1, 3)])
def test_a_campaign_reaches_the_edge_of_a_cliff(sign, count):
    X = campaign(lambda X: sign * ledge(X), uniform(10, 2), 15 // count, count, maximize=sign > 0)
    assert ledge(X).max() > 0.57 and len(X.unique(dim=0)) == len(X)


@pytest.mark.slow
def test_failed_runs_are_avoided():
    def f(X):
        return ledge(X).where(X[:, 0] < 0.6, torch.nan)

    y = f(campaign(f, uniform(12, 2), 10, options={"nan_policy": "failure"}))
    assert y.nan_to_num().max() > 0.53 and y[12:].isnan().sum() <= 5


def test_with_no_success_it_moves_away():
    model = JumpGP(0.3 * uniform(6, 2), torch.full((6,), torch.nan), nan_policy="failure").fit()
    assert suggest(model, bounds=SQUARE, seed=0).max() > 0.6


def test_a_local_optimum_is_left_in_the_end():
    X = torch.cat([0.4 * uniform(10, 1), 0.2 + 1e-3 * uniform(20, 1)])
    for _ in range(6):
        y = torch.maximum(-((X - 0.2) ** 2), 1 - 10 * (X - 0.9) ** 2)
        X = torch.cat([X, suggest(JumpGP(X, y).fit(), bounds=SQUARE[:, :1], seed=0)])
    assert X.max() > 0.6


def test_the_region_shrinks_with_misses_and_then_restarts():
    def radius(count):
        return trust_region(np.full((count, 2), 0.5), -np.arange(count), np.zeros(2)).radius[0]

    radii = list(map(radius, range(1, 60)))
    assert radii[0] > 8 * min(radii) and max(radii[np.argmin(radii) :]) == radii[0]


def test_a_seed_and_the_rows_are_all_its_state(bowl):
    state, first = torch.get_rng_state(), suggest(bowl, 2, bounds=SQUARE, seed=3)
    assert torch.equal(suggest(pickle.loads(pickle.dumps(bowl)), 2, bounds=SQUARE, seed=3), first)
    assert torch.equal(torch.get_rng_state(), state)
    assert first[0].tolist() == pytest.approx([0.3, 0.6], abs=0.12)
    assert (suggest(bowl, bounds=SQUARE, pending=first, seed=3) - first).norm(dim=1).min() > 0.01


def test_linear_constraints_hold(bowl):
    both = torch.tensor([0, 1]), tensor([1, 1])
    (x,) = suggest(bowl, bounds=SQUARE, equality_constraints=[(*both, 1.3)], seed=0)
    assert x.sum() == pytest.approx(1.3) and x[0] == pytest.approx(0.5, abs=0.1)
    X = suggest(bowl, 3, bounds=SQUARE, inequality_constraints=[([0, 1], [1, -1], 0)], seed=0)
    assert (X[:, 0] >= X[:, 1] - 1e-8).all()


@pytest.mark.parametrize("form", [np.array, list, torch.tensor, pl.DataFrame, pd.DataFrame])
def test_the_result_is_in_the_form_of_train_X(form):
    X = form(uniform(8, 2).numpy() if form is not list else uniform(8, 2).tolist())
    found = suggest(JumpGP(X, uniform(8, 2).sum(1)).fit(), 2, seed=0)
    assert type(found) is (np.ndarray if form is list else type(X)) and found.shape == (2, 2)


def test_integers_categories_and_listed_values(plant, runs):
    bounds = {"heat": [30, 60, 95], "stirs": (1, 9)}
    found = suggest(plant, 2, bounds=bounds, objective="output", seed=0)
    assert found.dtypes.tolist() == runs.dtypes.tolist()
    assert found.iloc[0, [0, 2]].tolist() == [95, "b"] and found.stirs.between(1, 9).all()
    fixed = suggest(plant, objective="output", fixed_features={"solvent": "c"}, seed=0)
    assert fixed.solvent.item() == "c"


@pytest.mark.parametrize(
    ("constraints", "most"),
    [({"cost": (None, 62)}, 61), ({"passed": True}, 58), ([lambda Y: Y[..., 1] - 62], 61)],
)
def test_constraints_on_outcomes_hold(plant, constraints, most):
    found = suggest(plant, objective="output", constraints=constraints, seed=0)
    assert 45 < found.heat.item() < most and found.solvent.item() == "b"


def test_with_nothing_feasible_it_seeks_feasibility(plant):
    request = {"bounds": {"heat": (0, 90)}, "objective": "output", "seed": 0}
    assert suggest(plant, constraints={"cost": (None, 15)}, **request).heat.item() < 14


def test_several_objectives_stay_on_the_front(plant):
    found = suggest(plant, 2, maximize={"output": True, "cost": False}, seed=0)
    assert (found.solvent == "b").all() and (found.stirs <= 2).all()


def test_candidates_are_never_repeated_and_run_out(plant, runs):
    table = pd.concat([runs, runs[:2].assign(heat=[10.0, 99.0])])
    assert suggest(plant, 2, candidates=table, objective="output").heat.tolist() == [99, 10]
    with pytest.raises(ValueError, match="No candidate is left"):
        suggest(plant, 3, candidates=table, objective="output")


def test_dates_and_an_output_task():
    X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=20), "rig": ["old", "new"] * 10})
    y = -np.abs(np.arange(20.0) - 12) * np.resize([50, 1], 20)
    model = JumpGP(X, y, task_feature="rig", output_tasks=["new"]).fit()
    found = suggest(model, bounds={"day": ("2024-01-05", "2024-01-18")}, seed=0)
    assert found.rig.item() == "new" and 11 <= found.day.item().day <= 14


def test_a_bound_of_the_outcome_is_no_prize():
    x = torch.linspace(0, 1, 12).double()
    model = JumpGP(x, (2 * x).clamp_max(1), outcome_bounds=(0, 1)).fit()
    assert 0 <= suggest(model, seed=0).item() <= 1 and suggest(model, maximize=False, seed=0) < 0.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": torch.zeros(2, 5)}, "must be 2 x 3"),
        ({"bounds": {"heat": (5, 1)}}, "lower end first"),
        ({"bounds": {"heat": (0, np.inf)}}, "finite"),
        ({"bounds": {"heat": 3}}, "tuple"),
        ({"bounds": {"hate": (0, 1)}}, "hate"),
        ({"bounds": {"solvent": ["z"]}}, "levels"),
        ({"inequality_constraints": [(["heat"], [1], 500)]}, "No point is feasible"),
        ({"equality_constraints": [(["solvent"], [1], 1)]}, "no numbers"),
        ({"constraints": [lambda Y: Y[..., 0]]}, "which outcome"),
        ({"constraints": {"price": (0, 1)}}, "no outcome 'price'"),
        ({"maximize": "yes"}, "maximize"),
        ({"objective": "cost", "ref_point": [0]}, "several objectives"),
        ({"count": 0}, "count"),
    ],
)
def test_bad_requests_are_named(plant, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        suggest(plant, **given)
