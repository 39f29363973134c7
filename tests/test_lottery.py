"""A few random problems from the lottery: forecasts beside plain models, and statements."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.lottery import trial
from gpytorch_jump import JumpGP

pytestmark = pytest.mark.slow


def test_a_small_lottery_is_won():
    table = pd.DataFrame(map(trial, range(500, 512)))
    assert np.exp(table["log ratio"].mean()) < 0.95
    assert table[["beaten", "too sure", "false jump", "missed jump"]].astype(float).sum().max() <= 1


@pytest.mark.parametrize("seed", range(5))
def test_each_listed_jump_has_its_true_outcome_input_sign_and_size(seed):
    rng = np.random.default_rng(seed)
    units, truth, Y = 10.0 ** rng.integers(-3, 4, 4), {}, {}
    X = pd.DataFrame(rng.random((90, 4)), columns=list("abcd"))
    for name in "pqr":
        cause, size = rng.choice(list("abc")), rng.choice([-1, 0, 1]) * rng.uniform(3, 8)
        unit = 10.0 ** rng.integers(-3, 4)
        Y[name] = unit * (np.sin(3 * X.d) + size * (X[cause] > 0.5) + rng.normal(0, 0.1, 90))
        truth |= {name: (cause, unit * size)} if size else {}
    listed = [j for j in JumpGP(X * units, pd.DataFrame(Y)).fit().jumps() if j.probability > 0.5]
    assert {jump.outcome for jump in listed} == set(truth)
    for jump in listed:
        cause, size = truth[jump.outcome]
        is_upper = (jump.rule(X * units).numpy() == (X[cause] > 0.5)).mean() > 0.5
        assert jump.rule.inputs == (cause,)
        assert jump.size == pytest.approx(size if is_upper else -size, rel=0.15)
