"""A jump prints with as many digits as its intervals warrant."""

from gpytorch_jump import Jump
from tests.examples import tensor


def test_a_jump_prints_its_estimates():
    ends = tensor([[372.78, 101325.0], [373.42, 101325.0]])
    jump = Jump(0.987, ends.mean(0), ends, -957.784, (-958.6, -956.9), 0.95, ("kelvin", "pascal"))
    assert str(jump) == (
        "Jump of -957.8 (-958.6 to -956.9) at kelvin = 373.10 (372.78 to 373.42), "
        "pascal = 101325; probability 0.99, 95% intervals"
    )


def test_tiny_values_keep_their_digits():
    ends = tensor([[1.21e-9], [1.29e-9]])
    jump = Jump(1.0, ends.mean(0), ends, 3e12, (2e12, 4e12), 0.9)
    assert "+3.0e+12 (+2.0e+12 to +4.0e+12) at 1.250e-09 (1.210e-09 to 1.290e-09)" in str(jump)
