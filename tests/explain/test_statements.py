"""What the summary and the jumps say is true, and in the user's own terms."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from gpytorch_jump import JumpGP, Threshold, plotting

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((60, 2)), columns=["a", "b"], index=[f"run {i}" for i in range(60)])
NOISE = RNG.normal(0, 0.05, (60, 4))


def text_of(model):
    return " ".join(repr(model.summary()).split())


def test_names_of_series_and_rows_are_used_also_where_rows_are_omitted():
    y = (X.a + 3 * (X.a > 0.5) + NOISE[:, 0]).rename("purity")
    y.iloc[[2, 9]] = np.nan, 40
    text = text_of(JumpGP(X.a.rename("heat"), y, nan_policy="omit").fit())
    assert "purity rises" in text and "heat >" in text and "row run 9 (40)" in text


def test_a_shared_rule_is_stated_once_and_every_outcome_is_warned_of():
    Y = pd.DataFrame(NOISE + np.outer(X.a > 0.5, [3, -2, 5, 0]), X.index, ["p", "q", "r", "junk"])
    summary = JumpGP(X, Y).fit().summary()
    assert repr(summary).count("a >") == 1
    assert any(text.startswith("junk") for text in summary.warnings)


def test_a_size_is_in_the_output_tasks_units_and_says_so():
    table = X.assign(rig=["model"] * 40 + ["plant"] * 20)
    y = (X.b + 3 * (X.a > 0.5) + NOISE[:, 0]) * np.where(table.rig == "plant", -100, 1)
    jump = JumpGP(table, y, task_feature="rig", output_tasks=["plant"]).fit().jumps()[0]
    assert jump.size == pytest.approx(-300, rel=0.1) and "as plant reads it" in repr(jump)


def test_named_regions_with_no_jump_claim_none():
    model = JumpGP(X, X.a + NOISE[:, 0], train_regions=np.where(X.a > 0.5, "hi", "lo")).fit()
    assert "shows no jump" in repr(model.jumps())


def test_figures_are_rounded_and_a_cutoff_is_exact():
    y = 2e6 * (X.b + 3 * (X.a >= 0.4) + NOISE[:, 0])
    text = text_of(JumpGP(X, y, boundary=Threshold(0.4, "a")).fit())
    assert "a ≥ 0.4;" in text and text.split("Noise about ")[1].split(",")[0].endswith("000")


def test_input_noise_gives_the_normal_law_of_a_sum():
    U = RNG.random((40, 5))
    law = JumpGP(U, U.sum(1)).fit().predict(np.full(5, 0.5), input_noise=0.05)
    # Of 128 errors, a 5% quantile has a standard error of 0.02.
    exact = norm(2.5, 0.05 * 5**0.5).ppf([0.05, 0.5, 0.95])
    assert law.quantile([0.05, 0.5, 0.95]).ravel().tolist() == pytest.approx(exact, abs=0.04)
    assert law.variance.item() == pytest.approx(5 * 0.05**2, rel=0.05)


@pytest.mark.parametrize(("text", "cause"), [("1,5", "comma"), ("12 %", "unit"), ("NaN", "text")])
def test_text_that_is_no_reading_has_its_cause_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        JumpGP(np.arange(3.0), ["<1", 2, text])


@pytest.mark.parametrize(
    "plot", [plotting.plot_fit, plotting.plot_regions, plotting.plot_importance]
)
def test_dollars_are_text_and_a_legend_is_inside_its_axes(plot):
    ax = plot(JumpGP(X.rename(columns={"a": "cost_$ / rev_$"}), X.b + 3 * (X.a > 0.5)).fit())
    ax.figure.canvas.draw()
    assert all(
        ax.bbox.contains(*corner) for corner in ax.get_legend().get_window_extent().corners()
    )


def test_logarithmic_scales_are_drawn_as_such():
    dose = np.geomspace(1e-4, 1, 40)
    ax = plotting.plot_fit(JumpGP(dose, dose * np.exp(np.sin(np.log(dose)) + NOISE[:40, 0])).fit())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_a_size_has_no_more_digits_than_are_known():
    x = np.linspace(0, 1, 40)
    assert "rises by 1 on going" in repr(JumpGP(x, x > 0.5).fit().jumps()[0])
    (jump,) = JumpGP(x, 87_654 * (x > 0.5) + 9000 * np.sin(1e3 * x**2)).fit().jumps()
    assert re.search(r"rises by \d+000 \(\d+000 to \d+000\)", repr(jump))
