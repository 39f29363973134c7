"""What `JumpGP` and `LocalGP` share: their methods, which are BoTorch's and a few more."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from .assembly import fitting
from .assembly.stored import StoredModel
from .data import checks, conditioning, tables
from .prediction import composed
from .prediction.marginals import Prediction


class BaseModel(StoredModel, FantasizeMixin):
    """Values pass through three spaces: the user's, the transforms', and the engine's `Units`."""

    # qLogNEI's cached Cholesky factor assumes a Gaussian posterior.
    _supports_cache_root = False

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """How Ax builds a model. Each model gets its own copy of the parts, as it fits them."""
        if "categorical_features" in options:
            options.setdefault("cat_dims", options.pop("categorical_features"))
        return super().construct_inputs(training_data) | copy.deepcopy(options)

    @torch.inference_mode(False)
    def fit(self) -> Self:
        """Learn what the local models share, and return the model.

        The local models themselves are fitted, and cached, where predictions need them.
        """
        members = self._members(is_fitting=True)
        fits = [model._learn() for model in self._all]
        # The model changes only from here on, so an interrupt leaves it as it was.
        for model, fit in zip(self._all, fits, strict=True):
            model._take(fit)
        if members:
            self._gather()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **settings: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: the same as `fit`."""
        fitting.check_request(mll, settings, type(self).__name__)
        self.fit()
        return mll.eval()

    def predict(
        self, X: Any, observation_noise: bool | Tensor = False, *, n_jobs: int | None = None
    ) -> Prediction:
        """The predictive mixture at each row of X; with several outcomes, a column for each.

        Args:
            X: ``q x d``, or with leading batch dimensions. Results are differentiable in it.
            observation_noise: Whether to predict a noisy observation rather than the function;
                or variances to add, in the outcome transform's units if there is one.
            n_jobs: The number of joblib workers. By default, that of ``joblib.parallel_config``,
                or else one.
        """
        if n_jobs is not None:
            checks.check_count(n_jobs, "n_jobs", -(2**16), 2**16)
        X = self._points(X)
        return (self._members() or self._forecast()).predict(X, observation_noise, n_jobs)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``batch x q x d`` points, whose samples follow the mixture.

        With ``nan_policy="failure"``, a sample is a success with the chance that
        `log_success_weight` gives, and else reads ``failure_value``.

        Args:
            X: The points. The posterior is differentiable in them.
            output_indices: The outcomes to give; by default all.
            observation_noise: Whether to add the noise; or variances to add, ``batch x q x m``,
                in the units that the outcome transform gives, if there is one.
            posterior_transform: Applied last.
        """
        outcomes = list(range(self.num_outputs))
        # Along with a noise tensor, ModelList passes the outcomes' places in the whole list.
        is_whole = isinstance(observation_noise, Tensor) and output_indices == [
            max(output_indices or [0]) - j for j in reversed(outcomes)
        ]
        if output_indices is not None and not is_whole:
            outcomes = self._layout.checked_outcomes(output_indices)
        X = self._points(X)
        if members := self._members():
            posterior = members.posterior(X, outcomes, observation_noise)
            return composed.transformed(posterior, posterior_transform, X)
        return self._forecast().posterior(X, observation_noise, posterior_transform)

    def log_success_weight(self, X: Any) -> Tensor:
        """The log chance of success that `posterior` shows at each row of X.

        It is lowered by ``acceptable_risk``, and leaves out failures that happen anywhere. Add it
        to a log acquisition function that is built on `predict`. It is zero if nothing has failed.
        """
        return (self._members() or self._forecast()).log_success_weight(self._points(X))

    def leave_one_out(
        self, observation_noise: bool = True, *, n_jobs: int | None = None
    ) -> Prediction:
        """The prediction at each training row from the other rows, to compare with ``train_Y``.

        With ``inference="bayes"``, rows with equal inputs are left out together, and the
        hyperparameters and the other rows' sides stay as they were fitted.
        """
        return (self._members() or self._forecast()).leave_one_out(observation_noise, n_jobs)

    def local_model(self, x: Any) -> ExactGP:
        """The likeliest local ``ExactGP`` at one point, in eval mode and float64.

        It works in the units of the data, or in those that the transforms give, if there are any.
        Its prediction at x is the first component of `predict`'s. With ``inference="bayes"`` each
        side has its own noise, so the likelihood holds a fixed variance for each training point.
        A side whose responses are warped is linearised about its posterior mean: its targets are
        then working responses, which differ from the observed ones in the second order.
        """
        self._require_unbatched("local_model")
        return self._forecast().local_model(self._points(x, "x"))

    def __call__(self, X: Any) -> MultivariateNormal:
        """As for an ``ExactGP`` in eval mode: two moments, from and in the transforms' units."""
        if self.training:
            self.forward()
        X = tables.as_tensor(X, "X") if hasattr(self, "input_transform") else self._points(X)
        checks.check_finite(X, "X")
        members = self._members()
        return members.latent(X) if members else self._forecast().latent(X).distribution

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} has no global GP, and so no prior to call. Use fit() or "
            "fit_gpytorch_mll to train it, and leave_one_out() to cross-validate."
        )

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of these outcomes alone, which needs no new fit."""
        outcomes, members = self._layout.checked_outcomes(idcs), self._members()
        if members is None or outcomes == list(range(self.num_outputs)):
            return self
        chosen = members.of_outcomes(outcomes)
        if len(chosen) > 1:
            return self._with_members(chosen, outcomes)
        return chosen[0]._alone()

    @property
    def num_outputs(self) -> int:
        return self._layout.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        observed = self._all[0]._observed
        return (observed.y.shape[:-1] if observed else torch.Size()) + self._layout.batch_shape

    @property
    def input_names(self) -> tuple[Hashable, ...] | None:
        """The training frame's column labels; None if ``train_X`` was no frame."""
        return self._columns

    @property
    def input_levels(self) -> dict[int, dict[Hashable, float]]:
        """For each categorical column's position, its levels and their numbers in a tensor."""
        labels, codes = self._levels.labels, self._levels.codes
        return {i: dict(zip(labels[i], codes[i], strict=True)) for i in labels}

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs, in the user's units in both train and eval mode. As in ``SingleTaskGP``,
        several outcomes make a last batch dimension, here and in `train_targets`.
        """
        return ((self._members() or self._runs).inputs,)

    @property
    def train_targets(self) -> Tensor:
        """The responses, after the outcome transform; NaN for a failed run."""
        return (self._members() or self._runs).targets

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace `train_inputs` or `train_targets`, and keep what `fit` learned.

        Args:
            strict: Whether the number of rows must stay the same.
        """
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        X = None if inputs is None else self._points(inputs, "inputs", is_training=True)
        if members := self._members():
            for model, rows in zip(self._all, members.replaced(X, targets, strict), strict=True):
                model._replace_data(rows)
            self._gather()
        else:
            self._replace_data(self._runs.replaced(X, targets, strict))

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A new model that has also seen these observations, with the same pooled values.

        Plain observations join the training data. Batched ones, or those that need gradients, as
        in ``fantasize``, update the fitted local models by Bayes' rule instead.

        Args:
            X: ``batch x p x d``.
            Y: ``fantasies x batch x p x m``.
            noise: Their variances, in the units that the outcome transform gives, if there is one.
                Needed if, and only if, the model has ``train_Yvar``.
        """
        X = self._points(X, is_training=True)
        if members := self._members():
            return self._with_members(members.conditioned(X, Y, noise))
        return self.get_fantasy_model(X, *conditioning.transformed(X, Y, noise, self._transforms))

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of `condition_on_observations`: targets as in `train_targets`."""
        self._require_fitted()
        X = self._points(inputs, is_training=True)
        if members := self._members():
            return self._with_members(members.fantasized(X, targets, noise))
        runs = self._runs
        new = conditioning.checked(X, targets, noise, runs.Yvar is not None, runs.policy.allows_nan)
        if not (self._observed or conditioning.is_fantasy(new)):
            rows = conditioning.joined(runs.X, runs.Y, runs.Yvar, new, runs.transforms)
            model = self._copy()
            model._replace_data(runs.checked(rows, "X"))
            return model
        if targets.isnan().any():
            runs.require_unbatched("Conditioning on a NaN")
        self._fitted_predictor("A fantasy")
        model = self._copy(keeps_fits=True)
        model._observed = new if self._observed is None else self._observed.extended(new)
        return model
