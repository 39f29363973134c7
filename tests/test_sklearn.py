"""The regressor, with the real scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import MaternKernel
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_jump import JumpGP
from gpytorch_jump.sklearn import JumpGPRegressor
from tests.examples import step_data, uniform

pytestmark = pytest.mark.slow

X, Y = (part.numpy() for part in step_data(80))
y, POINTS = Y[:, 0], uniform(5, 2).numpy()


def test_it_passes_every_check_of_scikit_learns():
    results = check_estimator(JumpGPRegressor(), on_fail=None, on_skip=None)
    others = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    # scikit-learn itself skips this one, unless SciPy was imported in its array API mode.
    assert len(results) > 40 and others.keys() <= {"check_array_api_input"}, others
    assert "failed" not in {result["status"] for result in results}


def test_its_answers_are_the_models(step_model):
    regressor, expected = JumpGPRegressor().fit(X, y), step_model.predict(POINTS, True)
    mean, stddev = regressor.predict(POINTS, return_std=True)
    np.testing.assert_allclose([mean, stddev**2], [expected.mean, expected.variance])
    quantiles = regressor.predict_quantiles(POINTS, [0.1, 0.9])
    np.testing.assert_allclose(quantiles, expected.quantile([0.1, 0.9]).T)
    assert (regressor.predict(POINTS, True, observation_noise=False)[1] < stddev).all()


def test_in_a_pipeline_under_cross_validation():
    pipeline = make_pipeline(StandardScaler(), JumpGPRegressor())
    scores = cross_val_score(pipeline, X, y, cv=KFold(3), scoring="neg_median_absolute_error")
    assert scores.min() > -0.15
    assert pipeline.fit(X, y).predict(POINTS, return_std=True)[1].shape == (5,)


def test_a_frame_keeps_its_names_and_its_levels():
    frame = pd.DataFrame({"heat": X[:30, 0], "solvent": ["water", "oil", "gin"] * 10})
    y = frame.heat + 5 * (frame.solvent == "oil")
    regressor = JumpGPRegressor().fit(frame, y)
    assert regressor.feature_names_in_.tolist() == ["heat", "solvent"]
    expected = JumpGP(frame, y).fit().predict(frame[:3]).mean
    np.testing.assert_allclose(regressor.predict(frame[:3]), expected)
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(frame.rename(columns={"heat": "warmth"}))


def test_a_fit_leaves_the_parameters_alone_and_a_failed_one_changes_nothing():
    kernel = MaternKernel()
    start, regressor = kernel.lengthscale.item(), JumpGPRegressor(covar_module=kernel)
    before = regressor.fit(X[:12], y[:12]).predict(POINTS)
    assert clone(regressor).covar_module.lengthscale.item() == start
    assert regressor.model_.covar_module.lengthscale.item() != start
    with pytest.raises(ValueError, match="one value for each"):
        regressor.fit(X[:12, :1], y[:11])
    np.testing.assert_array_equal(regressor.predict(POINTS), before)


def test_the_third_argument_is_never_censoring_and_score_takes_what_fit_takes():
    X = np.linspace(0, 1, 20)[:, None]
    with pytest.raises(TypeError):
        JumpGPRegressor().fit(X, X[:, 0], np.ones(20))
    y = [None, *X[1:15, 0], *[">0.7"] * 5]
    assert JumpGPRegressor(nan_policy="omit").fit(X, y).score(X, y) > 0.99
