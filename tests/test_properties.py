"""What must hold on any data."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

from tests.examples import MODELS

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
models = st.sampled_from(sorted(MODELS))


@st.composite
def data_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, dim = draw(st.integers(1, 50)), draw(st.integers(1, 4))
    X = rng.uniform(size=(n, dim))
    X = np.round(4 * X) / 4 if draw(st.booleans()) else X
    y = np.sin(4 * X.sum(1)) + draw(st.sampled_from([0, 3, 1e4])) * (X[:, 0] > 0.4)
    y = y + draw(st.sampled_from([0, 0.1])) * rng.normal(size=n)
    return X, y, X.min(0) + np.ptp(X, axis=0) * rng.uniform(-0.2, 1.2, (6, dim))


@st.composite
def arbitrary_numbers(draw):
    n, dim = draw(st.integers(1, 35)), draw(st.integers(1, 3))
    values = st.floats(-1e12, 1e12).map(lambda value: round(value, 20))
    return tuple(draw(arrays(float, shape, elements=values)) for shape in ((n, dim), n, (4, dim)))


@settings(quick, max_examples=120)
@given(models, data_sets() | arbitrary_numbers())
def test_output_is_finite_positive_and_ordered(name, data):
    X, y, points = data
    prediction = MODELS[name](X, y).fit().predict(points)
    quantiles = prediction.quantile([0.01, 0.3, 0.5, 0.99])
    assert quantiles.isfinite().all() and (quantiles.diff(dim=0) >= 0).all()
    assert prediction.mean.isfinite().all() and prediction.log_prob(quantiles).isfinite().all()
    assert prediction.variance.isfinite().all() and (prediction.variance > 0).all()
    assert ((prediction.split_probability >= 0) & (prediction.split_probability <= 1)).all()


@quick
@given(models, data_sets())
def test_the_order_of_rows_changes_nothing(name, data):
    X, y, points = data
    order = np.random.default_rng(0).permutation(len(y))
    first, second = (
        MODELS[name](X[r], y[r]).fit().predict(points) for r in (order, np.sort(order))
    )
    assert torch.equal(first.mean, second.mean) and torch.equal(first.variance, second.variance)


@settings(quick, max_examples=60)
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
