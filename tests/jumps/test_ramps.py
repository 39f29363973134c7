"""A steep ramp is no jump, though the search cuts it up; a narrow terrace is two."""

import pytest

from benchmarks import jumps as benchmark
from benchmarks.jumps import fitted
from tests.examples import normal, uniform


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (1, 4), (1, 8), (2, 3), (2, 7)])
def test_a_resolved_ramp_is_a_steep_stretch(dim, seed):
    ramp = benchmark.ramp(seed, dim)
    steep = fitted(ramp.X, ramp.y).jumps_between(ramp.a, ramp.b, min_probability=0)
    assert steep and max(jump.probability for jump in steep) < 0.5


@pytest.mark.slow
def test_a_resolved_ramp_in_one_input_is_seldom_a_border():
    ramps = [benchmark.ramp(seed, 1) for seed in range(10)]
    assert sum(fitted(ramp.X, ramp.y).regions(ramp.X).any() for ramp in ramps) <= 1


def test_a_ramp_between_two_observations_is_a_jump():
    x = uniform(40)
    (jump,) = fitted(x, ((x - 0.5) / 1e-4).tanh()).jumps_between(0, 1)
    assert jump.probability > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_a_narrow_terrace_is_two_jumps(dim):
    X = uniform(100 * dim, dim)
    y = 3 * (X[:, 0] > 0.5) + 3 * (X[:, 0] > 0.56) + 0.1 * normal(len(X))
    jumps = fitted(X, y).jumps_between([0, 0.5][:dim], [1, 0.5][:dim])
    assert [jump.size for jump in jumps] == pytest.approx([3, 3], abs=0.4)
    assert min(jump.probability for jump in jumps) > 0.9
