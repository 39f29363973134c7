"""Results follow the units of the data."""

import numpy as np
import pytest
from botorch.models.transforms import Normalize, Standardize
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.examples import (
    MODELS,
    step_data,
    tensor,
    uniform,
)
from tests.strategies import data_sets, models, quick


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("y_scale", "y_shift", "stock_transforms"), [(1e-9, 0, True), (1e12, 0, False), (1, 1e7, False)]
)
def test_units_change_nothing_but_the_units(name, y_scale, y_shift, stock_transforms):
    (X, Y), points = step_data(60), uniform(10, 2)
    scale, shift = tensor([1e6, 1e-10]), tensor([1.7e9, 0])
    transforms = (None, Standardize(1), Normalize(2)) if stock_transforms else ()
    model = MODELS[name](X * scale + shift, Y * y_scale + y_shift, *transforms).fit()
    scaled, plain = model.predict(points * scale + shift), MODELS[name](X, Y).fit().predict(points)
    assert_close((scaled.mean - y_shift) / y_scale, plain.mean, atol=1e-4, rtol=0)
    assert_close(scaled.variance / y_scale**2, plain.variance, atol=0, rtol=1e-3)


@pytest.mark.slow
@settings(quick, max_examples=12)
@given(models, data_sets(), st.floats(-9, 9), st.floats(-9, 9))
def test_units_change_nothing(name, data, x_power, y_power):
    X, y, points = data
    x_scale, y_scale = 10 ** (x_power * np.cos(np.arange(X.shape[1]))), 10**y_power
    plain = MODELS[name](X, y + 5).fit().predict(points)
    scaled = (
        MODELS[name]((X + 3) * x_scale, (y + 5) * y_scale).fit().predict((points + 3) * x_scale)
    )
    assert ((scaled.mean / y_scale - plain.mean).abs() < 0.01 * plain.variance.sqrt()).all()
    assert_close(scaled.variance / y_scale**2, plain.variance, rtol=0.01, atol=0)
