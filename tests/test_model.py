"""What every model promises, on any data."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from tests.examples import (
    MODELS,
    awkward_designs,
    step,
    step_data,
    tensor,
    uniform,
)
from tests.strategies import data_sets, models, quick


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_points_result_does_not_depend_on_its_company(name):
    points = uniform(40, 2)
    together = MODELS[name](*step_data(70)).fit().predict(points)
    alone = MODELS[name](*step_data(70)).fit().predict(points[[31, 5]])
    assert_close(alone.mean, together.mean[[31, 5]])
    assert_close(alone.variance, together.variance[[31, 5]])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_random_state_is_left_alone(name):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    model = MODELS[name](*step_data(50)).fit()
    model.predict(uniform(3, 2)), model.leave_one_out(), model.local_model(uniform(2))
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fitting_works_where_gradients_are_off(name, mode):
    model, x = MODELS[name](*step_data(50)), uniform(2, 2).requires_grad_()
    with mode():
        expected = model.fit().predict(x).mean
    assert_close(model.predict(x).mean, expected)
    assert torch.autograd.grad(model.predict(x).mean.sum(), x)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("design", awkward_designs())
def test_awkward_designs(name, design):
    X = awkward_designs()[design]
    model = MODELS[name](X, step(X)).fit()
    points = torch.cat([X[:20], uniform(5, 2), tensor([[1e4, -1e4], [1e200, 0]])]).requires_grad_()
    prediction = model.predict(points)
    assert prediction.mean.isfinite().all() and (prediction.variance > 0).all()
    assert torch.autograd.grad(model.posterior(points).rsample().sum(), points)[0].isfinite().all()
    if name in ("bayes", "overlapping") and len(X) >= 10:
        assert_close(prediction.median[: len(X[:20])], step(X[:20]), atol=0.1, rtol=0)
    assert model.predict(torch.empty(0, 2)).quantile(0.9).shape == (0,)
    assert model.predict([]).variance.shape == model.posterior(X[:0]).mean.shape[:1] == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("level", [0.0, -3e11])
def test_constant_response(name, level):
    prediction = MODELS[name](uniform(40, 2), [level] * 40).fit().predict(uniform(5, 2, seed=3))
    assert_close(prediction.mean, torch.full((5,), level, dtype=torch.float64))
    assert (prediction.variance > 0).all() and not prediction.split_probability.any()


@st.composite
def arbitrary_numbers(draw):
    n, dim = draw(st.integers(1, 35)), draw(st.integers(1, 3))
    values = st.floats(-1e12, 1e12).map(lambda value: round(value, 20))
    return tuple(draw(arrays(float, shape, elements=values)) for shape in ((n, dim), n, (4, dim)))


@pytest.mark.slow
@settings(quick, max_examples=50)
@given(models, data_sets() | arbitrary_numbers())
def test_output_is_finite_positive_and_ordered(name, data):
    X, y, points = data
    prediction = MODELS[name](X, y).fit().predict(points)
    quantiles = prediction.quantile([0.01, 0.3, 0.5, 0.99])
    assert quantiles.isfinite().all() and (quantiles.diff(dim=0) >= 0).all()
    assert prediction.mean.isfinite().all() and prediction.log_prob(quantiles).isfinite().all()
    assert prediction.variance.isfinite().all() and (prediction.variance > 0).all()
    assert ((prediction.split_probability >= 0) & (prediction.split_probability <= 1)).all()


@pytest.mark.slow
@quick
@given(models, data_sets())
def test_the_order_of_rows_changes_nothing(name, data):
    X, y, points = data
    order = np.random.default_rng(0).permutation(len(y))
    first, second = (
        MODELS[name](X[r], y[r]).fit().predict(points) for r in (order, np.sort(order))
    )
    assert torch.equal(first.mean, second.mean) and torch.equal(first.variance, second.variance)


def test_a_wide_table_with_levels_is_fitted_and_saves_nothing_square():
    X = (uniform(12, 3000) < 0.02).double()
    X[:, 0] = torch.arange(12) % 4
    model = JumpGP(X, X[:, 0] + X[:, 1:].sum(1) / 50, cat_dims=[0]).fit()
    assert (model.predict(X[:4]).mean.diff() > 0.5).all()
    assert max(value.numel() for value in model.state_dict().values()) < 4 * 3003
