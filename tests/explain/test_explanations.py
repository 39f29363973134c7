"""Importance, rules, the summary and wobbling set points, against known functions."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.test_functions.sensitivity_analysis import Ishigami
from scipy.stats import norm
from torch.testing import assert_close

from gpytorch_jump import JumpGP, LinearBoundary
from gpytorch_jump.plotting import plot_fit, plot_importance
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import normal, uniform


def reactor(count, seed=0):
    heat, acid, stir = uniform(3, count, seed=seed).numpy()
    solvent = np.resize(["oil", "gin", "water"], count)
    return pd.DataFrame(
        {"heat": 300 + 100 * heat, "acid": acid / 5, "stir": stir, "solvent": solvent}
    )


RUNS, OTHERS, NOISE = reactor(120), reactor(1000, seed=5), 0.1 * normal(120).numpy()
SIDES = {
    "a limit": (lambda X: X.heat > 365, {"heat"}),
    "two limits": (lambda X: (X.heat > 335) & (X.acid < 0.12), {"heat", "acid"}),
    "a line": (lambda X: X.heat + 300 * X.acid > 385, {"heat", "acid"}),
    "by levels": (lambda X: X.heat > np.where(X.solvent == "gin", 330, 375), {"heat", "solvent"}),
}


@pytest.fixture(scope="module")
def cliff():
    return JumpGP(RUNS, (RUNS.stir - 5 * (RUNS.heat > 365) + NOISE).to_frame("yield")).fit()


@pytest.mark.slow
@pytest.mark.parametrize("name", SIDES)
def test_the_rule_is_the_one_that_made_the_data(name):
    side, inputs = SIDES[name]
    (jump,) = JumpGP(RUNS, RUNS.stir - 5 * side(RUNS) + NOISE).fit().jumps()
    rule, agreement = jump.rule, np.mean(jump.rule(OTHERS).numpy() == side(OTHERS))
    assert set(rule.inputs) == inputs and all(each in str(rule) for each in inputs)
    assert max(agreement, 1 - agreement) > 0.97 and rule.fidelity > 0.9 and jump.probability > 0.9
    assert jump.size == pytest.approx(-5 if agreement > 0.5 else 5, abs=0.4)


def test_a_winding_boundary_gets_its_inputs_and_no_false_rule():
    X = uniform(200, 3)
    model = JumpGP(X, 5.0 * (X[:, 0] > 0.5 + 0.35 * torch.sin(11 * X[:, 2])) + X[:, 1]).fit()
    rule = model.jumps()[0].rule
    assert not rule.is_faithful and set(rule.inputs) == {0, 2} and "no plain rule" in str(rule)


def test_smooth_data_has_no_jumps_and_an_offset_is_none():
    y = np.tanh((RUNS.heat - 350) / 25) + 3 * (RUNS.solvent == "gin") + NOISE
    y[7] += 9
    assert JumpGP(RUNS, y).fit().jumps() == []


@pytest.mark.slow
def test_the_edge_of_failure_leads_and_larger_jumps_come_first():
    y = (RUNS.stir + 2 * (RUNS.heat > 330) + 9 * (RUNS.heat > 360) + NOISE).where(RUNS.acid < 0.16)
    edge, large, small = JumpGP(RUNS, y, nan_policy="failure").fit().jumps()
    assert str(edge).startswith("runs fail where acid > 0.16") and edge.probability > 0.9
    assert (large.size, small.size) == pytest.approx((9, 2), abs=0.4)


@pytest.mark.slow
def test_dates_named_regions_and_several_outcomes():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60)})
    is_late = days.day > "2024-02-10"
    Y = pd.DataFrame({"sales": 5 * is_late + NOISE[:60], "cost": NOISE[60:]})
    model = JumpGP(days, Y, train_regions=["old"] + [None] * 58 + ["new"]).fit()
    (jump,) = model.jumps()
    assert (jump.outcome, jump.regions) == ("sales", ("old", "new"))
    assert "day > 2024-02-10" in str(jump) and jump.rule(days).tolist() == is_late.tolist()
    assert model.importance().total.shape == (1, 2) and "cost: " in str(model.summary())


def test_the_indices_are_ishigamis():
    f, X = Ishigami(), 2 * torch.pi * uniform(250, 3) - torch.pi
    found, truth = JumpGP(X, f(X)).fit().importance(), torch.tensor(f.si_t).double()
    assert_close(found.total, truth, atol=0.05, rtol=0)
    assert found.through_jumps.max() == 0


@pytest.mark.slow
def test_an_input_with_only_a_cliff_matters_through_its_jump(cliff):
    state = torch.get_rng_state()
    found, share = cliff.importance(), (RUNS.heat > 365).mean()
    truth = 25 * share * (1 - share) / (25 * share * (1 - share) + 1 / 12)
    assert found.interval[0, 0] <= truth <= found.interval[1, 0] + 0.01
    assert found.through_jumps[0] == pytest.approx(truth, abs=0.03) and found.total[3] < 0.05
    assert_close(pickle.loads(pickle.dumps(cliff)).importance().interval, found.interval)
    assert torch.equal(state, torch.get_rng_state())
    shares = JumpGPRegressor().fit(RUNS, cliff.train_targets.numpy()).feature_importances_
    assert shares == pytest.approx((found.total / found.total.sum()).numpy())


def test_the_summary_names_outliers_and_keeps_names_as_text():
    name, y = "<b>$heat$ & co</b>", RUNS.stir - 5 * (RUNS.heat > 365) + NOISE
    y[12] += 8
    summary = JumpGP(RUNS.rename(columns={"heat": name}), y).fit().summary()
    text, tags, parser = [], set(), HTMLParser()
    parser.handle_data, parser.handle_starttag = text.append, lambda tag, _: tags.add(tag)
    parser.feed(summary._repr_html_())
    assert name in "".join(text) and "b" not in tags
    assert dict(summary.entries)["Outliers"].startswith("row 12 ") and not summary.warnings
    assert "0.1" in dict(summary.entries)["Noise"] and len(str(summary).splitlines()) < 24


def test_the_summary_warns_of_noise_and_of_few_rows():
    assert "constant" in JumpGP(RUNS, NOISE).fit().summary().warnings[0]
    assert "too few" in JumpGP(RUNS[:5], NOISE[:5]).fit().summary().warnings[0]


def test_a_wobbling_set_point_meets_the_specification_as_often_as_it_should(cliff):
    points = pd.DataFrame({"heat": [345, 358, 365], "acid": 0.1, "stir": 0.5, "solvent": "gin"})
    edge = cliff.jumps_between(points[:1], points[:1].assign(heat=399))[0].position[0].item()
    law = cliff.predict(points, input_noise={"heat": 6, "stir": 0.1})
    assert law.cdf(-2.0).numpy() == pytest.approx(norm.cdf(points.heat, edge, 6), abs=0.04)
    assert (law.quantile(0.84) - law.quantile(0.16))[0] == pytest.approx(0.2, abs=0.03)
    assert_close(cliff.predict(points, input_noise=0).mean, cliff.predict(points).mean)
    for wobble, cause in (([1, 1], "4 columns"), ({"solvent": 1}, "category"), (-1, "0 or more")):
        with pytest.raises(ValueError, match=cause):
            cliff.predict(points, input_noise=wobble)


def test_a_linear_boundary_prints_in_the_users_units():
    y = 5 * (RUNS.heat + 300 * RUNS.acid > 385) + NOISE
    text = str(JumpGP(RUNS[["heat", "acid"]], y, boundary=LinearBoundary(2)).fit().boundary)
    words = text.split("base side: ")[1].split()
    assert (words[0], words[4]) == ("heat", "acid")
    assert [float(words[2]), float(words[6])] == pytest.approx([300, 385], rel=0.1)


def test_pictures_of_importance_and_of_levels(cliff):
    assert plot_importance(cliff).get_yticklabels()[0].get_text() == "heat"
    ticks = plot_fit(cliff, dim="solvent").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["gin", "oil", "water"]
