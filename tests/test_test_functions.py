"""The objectives that jump."""

import pytest

from gpytorch_jump.test_functions import Cliff, Crash, Terrace
from tests.examples import uniform


@pytest.mark.parametrize("function", [Cliff(), Crash(), Terrace()])
def test_test_functions_know_their_optima(function):
    assert function(function.optimizers).item() == pytest.approx(function.optimal_value, abs=1e-5)
    assert function(uniform(20_000, function.dim)).min() > function.optimal_value
