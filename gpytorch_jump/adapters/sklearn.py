"""The adapter behind `gpytorch_jump.sklearn`."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "gpytorch_jump.sklearn needs scikit-learn 1.6 or later: install gpytorch-jump[sklearn]."
    ) from error

from ..boundaries import Boundary
from ..data.columns import as_frame, column_names, is_all_numbers, whole_table
from ..data.points import Array, to_numpy
from ..data.responses import Bounds, read_censoring, read_responses
from ..data.tables import as_tensor, check_same_index, check_width
from ..model import JumpGP
from ..posteriors.prediction import Prediction


class JumpGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian process regression for functions that jump.

    The data needs no scaling, and a frame's text, categories and dates need no encoding.

    Args:
        n_jobs: The number of joblib workers that a prediction uses.
        cat_dims, nan_policy, covar_module, mean_module, likelihood, boundary: As for `JumpGP`.
        outcome_bounds, allow_missing_inputs, task_feature: Likewise.
        inference, num_neighbors, neighborhood, base_kernel, boundary_degree, split_rule: Likewise.

    Attributes:
        model_: The fitted `JumpGP`, with fitted copies of the modules.
        feature_importances_: Each input's total Sobol index, as a share of their sum.

    Example:
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> regressor = JumpGPRegressor().fit(x, 10.0 * (x[:, 0] > 0.5))
        >>> regressor.predict([[0.8]]).round(1)
        array([10.])
    """

    def __init__(
        self,
        *,
        cat_dims: Sequence[Hashable] | None = None,
        nan_policy: str = "raise",
        outcome_bounds: Any = None,
        allow_missing_inputs: bool = False,
        task_feature: Hashable | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: Likelihood | None = None,
        boundary: Boundary | None = None,
        inference: str = "bayes",
        num_neighbors: int | None = None,
        neighborhood: str = "nearest",
        base_kernel: Kernel | None = None,
        boundary_degree: int | None = None,
        split_rule: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.cat_dims = cat_dims
        self.nan_policy = nan_policy
        self.outcome_bounds = outcome_bounds
        self.allow_missing_inputs = allow_missing_inputs
        self.task_feature = task_feature
        self.covar_module = covar_module
        self.mean_module = mean_module
        self.likelihood = likelihood
        self.boundary = boundary
        self.inference = inference
        self.num_neighbors = num_neighbors
        self.neighborhood = neighborhood
        self.base_kernel = base_kernel
        self.boundary_degree = boundary_degree
        self.split_rule = split_rule
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, *, censoring: Any = None) -> Self:
        """Fit the model, or change nothing.

        Args:
            X: ``n x d`` inputs, as an array or a frame.
            y: ``n`` or ``n x m`` responses, which may be limits as text.
            censoring: As for `JumpGP`.

        Returns:
            The regressor.
        """
        trial = copy.copy(self)
        validate_data(trial, X, y, skip_check_array=True)
        check_same_index(X, y, censoring)
        names, (y, censoring) = column_names(y, "y"), self._responses(y, censoring)
        # A fit writes into the modules, which scikit-learn expects to stay as they were given.
        options = copy.deepcopy(self.get_params(deep=False))
        del options["n_jobs"]
        options["censoring"] = censoring
        if isinstance(self.outcome_bounds, Mapping):
            count = y.size // len(y)
            options["outcome_bounds"] = Bounds.of_outcomes(self.outcome_bounds, names, count)
        model = JumpGP(trial._inputs(X, reset=True), y, progress=False, **options).fit()
        self.__dict__ = dict(vars(trial))
        self.model_ = model
        return self

    def predict(
        self, X: Any, return_std: bool = False, *, observation_noise: bool = True
    ) -> Array | tuple[Array, Array]:
        """Predict the mean at each row.

        Args:
            X: ``q x d`` inputs.
            return_std: Whether to give the standard deviations too.
            observation_noise: Whether those are a new observation's, or else the function's.

        Returns:
            The means; or the means and the standard deviations.
        """
        prediction = self._prediction(X, observation_noise)
        mean = to_numpy(prediction.mean)
        return (mean, to_numpy(prediction.variance.sqrt())) if return_std else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, censoring: Any = None) -> float:
        """R², averaged over the outcomes.

        Args:
            X, y, censoring: As for `fit`. A NaN is passed over, and a limit counts as an error only
                by as far as the prediction is on its wrong side.
            sample_weight: A weight for each row.
        """
        y, signs = self._responses(y, censoring)
        y, mean = y.reshape(len(y), -1), np.reshape(self.predict(X), (len(y), -1))
        if signs is not None:
            mean = np.where(signs.numpy().reshape(y.shape) * (mean - y) > 0, y, mean)
        weights = ~np.isnan(y).T * (1.0 if sample_weight is None else np.asarray(sample_weight))
        each = zip(np.nan_to_num(y.T), mean.T, weights, strict=True)
        return float(np.mean([r2_score(a, b, sample_weight=w) for a, b, w in each if w.any()]))

    def predict_quantiles(
        self, X: Any, quantiles: float | Sequence[float], *, observation_noise: bool = True
    ) -> Array:
        """Predict the mixture's exact quantiles.

        Args:
            X: ``q x d`` inputs.
            quantiles: One or several probabilities.
            observation_noise: Whether they are a new observation's, or else the function's.

        Returns:
            A value for each row. Several quantiles add a last dimension.
        """
        values = to_numpy(self._prediction(X, observation_noise).quantile(quantiles))
        return np.moveaxis(values, 0, -1) if np.ndim(quantiles) else values

    @property
    def feature_importances_(self) -> Array:
        check_is_fitted(self)
        if self.model_._config.options.inference != "bayes":
            raise AttributeError('feature_importances_ does not work with inference="mle".')
        total = to_numpy(self.model_.importance().total).reshape(self.n_features_in_, -1).sum(1)
        return total / (total.sum() or 1)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = bool(self.allow_missing_inputs)
        return tags

    @torch.no_grad()
    def _prediction(self, X: Any, observation_noise: bool) -> Prediction:
        check_is_fitted(self)
        X = self._inputs(X, reset=False)
        return self.model_.predict(X, observation_noise, n_jobs=self.n_jobs)

    def _responses(self, y: Any, censoring: Any) -> tuple[Array, torch.Tensor | None]:
        names = column_names(y, "y")
        y, typed = read_responses(y, "y") if _may_be_text(y) else (y, None)
        y = y if as_frame(y, "y") is None else as_tensor(y, "y").numpy()
        finite = self.nan_policy == "raise" or "allow-nan"
        y = check_array(y, ensure_2d=False, dtype=float, ensure_all_finite=finite, input_name="y")
        return y, read_censoring(censoring, typed, torch.tensor(y), names)

    def _inputs(self, X: Any, reset: bool) -> Any:
        """Levels and times stay as they came, for `JumpGP` to read. scikit-learn checks all
        else.
        """
        frame, finite = as_frame(X, "X"), "allow-nan" if self.allow_missing_inputs else True
        has_levels = self.cat_dims is not None or self.task_feature is not None
        if isinstance(X, list | tuple) and has_levels:
            # scikit-learn would make text of every value in a row that has some.
            X = whole_table(X, "X").values
        if reset:
            check_width(X)
            is_coded = has_levels or _has_times(X)
            is_coded = is_coded or (frame is not None and not is_all_numbers(frame))
        else:
            is_coded = bool(self.model_.input_levels or self.model_.input_times)
        if is_coded and (frame is not None or _has_times(X)):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if frame is not None or _has_times(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return check_array(
                as_tensor(X, "X").numpy(),
                dtype=np.float64,
                ensure_all_finite=finite,
                estimator=self,
            )
        return validate_data(
            self, X, reset=reset, dtype=None if is_coded else np.float64, ensure_all_finite=finite
        )


def _may_be_text(y: Any) -> bool:
    return hasattr(y, "columns") or np.asarray(y).dtype.kind in "OU"


def _has_times(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.kind in "mM"
