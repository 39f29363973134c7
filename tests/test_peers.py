"""The paper's rivals are given their due in the benchmarks."""

import shutil

import numpy as np
import pytest

from benchmarks import one_sided, peers
from benchmarks.problems import held_out
from tests.examples import margin, uniform

pytestmark = pytest.mark.slow


def test_the_one_sided_smoother_keeps_a_step_between_planes_sharp():
    def f(X):
        return X @ [1.0, -2.0] + 50 * (margin(X) > 0)

    train, X = uniform(800, 2).numpy(), uniform(300, 2, seed=3).numpy()
    X = X[np.abs(np.abs(margin(X)) - 0.04) < 0.02]
    assert np.median(np.abs(one_sided.smooth(train, f(train), X) - f(X))) < 1e-3


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R, with tgp")
def test_the_treed_gp_follows_a_step():
    X = uniform(40, 1).numpy()
    problem = held_out(X, np.sin(3 * X[:, 0]) + 10 * (X[:, 0] > 0.5), 30)
    forecast = peers.treed_gp(problem, problem.X_test)
    assert np.median(np.abs(forecast.median - problem.f_test)) < 0.1
