"""The interface of `JumpGP` and `LocalGP`: what users and BoTorch ask of a model."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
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

from ..data.batches import Layout
from ..data.checks import check_count, check_finite
from ..data.columns import TimeAxis
from ..data.gaps import input_deviations
from ..data.labels import RegionLabels
from ..data.points import to_numpy
from ..data.responses import new_responses
from ..data.rows import Rows, roughly_filled
from ..data.tables import as_tensor, by_name, check_same_index, query_points, response_columns
from ..posteriors.composed import TaskOutcomes, transformed
from ..posteriors.joined import JoinedPrediction
from ..posteriors.prediction import Prediction
from .cross_validation import folds_of, leave_groups_out
from .fitting import check_request
from .outcome_fit import OutcomeFit
from .shell import Shell


class Surrogate(Shell, FantasizeMixin):
    """A BoTorch model that checks its arguments, and passes them on to a `JointFit`.

    Values pass through three spaces: the user's, the transforms', and the engine's.
    """

    # qLogNEI's cached Cholesky factor assumes a Gaussian posterior.
    _supports_cache_root = False

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """How Ax builds a model. Each model gets its own copy of the modules, as it fits them."""
        if "categorical_features" in options:
            options.setdefault("cat_dims", options.pop("categorical_features"))
        if options.pop("fidelity_features", None):
            raise NotImplementedError(
                "A fidelity parameter cannot work, as Ax's qLogNEI weighs no cost. Make it a task "
                "parameter, or use task_feature with BoTorch's multi-fidelity functions."
            )
        return super().construct_inputs(training_data) | copy.deepcopy(options)

    @torch.inference_mode(False)
    def fit(self) -> Self:
        """Learn what the local models share.

        The local models themselves are fitted, and cached, where predictions need them.

        Returns:
            The model, in eval mode.
        """
        self._show(self._current(is_fitting=True).fitted())
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **settings: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: the same as `fit`."""
        check_request(mll, settings, type(self).__name__)
        self.fit()
        return mll.eval()

    def predict(
        self,
        X: Any,
        observation_noise: bool | Tensor = False,
        *,
        n_jobs: int | None = None,
        input_noise: Any = None,
    ) -> Prediction:
        """The predictive mixture at each point.

        Args:
            X: ``q x d``, or with leading batch dimensions. Results are differentiable in it.
            observation_noise: Whether to predict a noisy observation rather than the function; or
                variances to add, in the outcome transform's units if there is one.
            n_jobs: The number of joblib workers. By default, that of ``joblib.parallel_config``, or
                else one.
            input_noise: The standard deviations by which the set points wobble, in their own units:
                one for all numeric inputs, one for each column, or a dict by name. The result is
                then the distribution over that wobble, so its `cdf` is the chance of meeting a
                specification.

        Returns:
            A `Prediction`, with a column for each outcome if there are several.

        Example:
            >>> from gpytorch_jump import JumpGP
            >>> x = torch.linspace(0, 1, 20)
            >>> JumpGP(x, x + 10 * (x > 0.5)).fit().predict([0.2, 0.8]).quantile([0.05, 0.95]).shape
            torch.Size([2, 2])
        """
        if n_jobs is not None:
            check_count(n_jobs, "n_jobs", -(2**16), 2**16)
        if each := self._for_each_task(X):
            layout = Layout(torch.Size(), len(each))
            noises = layout.split_noise(observation_noise, list(range(len(each))))
            pairs = zip(each, noises, strict=True)
            parts = [
                self.predict(points, noise, n_jobs=n_jobs, input_noise=input_noise)
                for points, noise in pairs
            ]
            return JoinedPrediction(parts, layout, None)
        X = self._points(X, takes_gaps=True)
        observation_noise = by_name(
            observation_noise, self._config.outcome_names, "observation_noise"
        )
        if input_noise is not None:
            input_noise = input_deviations(
                input_noise, X, self._config.columns, self._config.schema
            )
        return self._fitted().predict(X, observation_noise, n_jobs, input_noise)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[Any] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior, for BoTorch. Its samples follow the mixture.

        With ``nan_policy="failure"``, a sample is a success with the chance that
        `log_success_weight` gives, and else reads ``failure_value``.

        Args:
            X: ``batch x q x d`` points. The posterior is differentiable in them.
            output_indices: The outcomes to give, by position or by name; by default all. If one
                outcome has sources, and X lacks their column, they are the sources to give.
            observation_noise: Whether to add the noise; or variances to add, ``batch x q x m``, in
                the units that the outcome transform gives, if there is one.
            posterior_transform: Applied last.

        Returns:
            A ``GPyTorchPosterior``; under a nonlinear outcome transform, a
            ``TransformedPosterior``.
        """
        if each := self._for_each_task(X, output_indices):
            return transformed(
                self._tasks_posterior(each, observation_noise), posterior_transform, X
            )
        outcomes = list(range(self._config.layout.num_outputs))
        output_indices = None if output_indices is None else self._positions(output_indices)
        # Along with a noise tensor, ModelList passes the outcomes' places in the whole list.
        is_whole = isinstance(observation_noise, Tensor) and output_indices == [
            max(output_indices or [0]) - j for j in reversed(outcomes)
        ]
        if output_indices is not None and not is_whole:
            outcomes = self._config.layout.checked_outcomes(output_indices)
        X = self._points(X, takes_gaps=True)
        return self._fitted().posterior(X, outcomes, observation_noise, posterior_transform)

    def _tasks_posterior(self, each: list[Tensor], noise: bool | Tensor) -> Posterior:
        if len(each) == 1:
            return self.posterior(each[0], None, noise)
        points, q = torch.stack(each, -2).flatten(-3, -2), each[0].shape[-2]
        # An input transform may make several points of each. They follow that point.
        copies = self._first.query(self._first.X[:1, : points.shape[-1]]).transformed.shape[-2]
        order = torch.arange(q * len(each) * copies).view(q, len(each), copies).mT.flatten(0, 1)
        if isinstance(noise, Tensor):
            noise = noise.expand(*points.shape[:-2], *order.shape).flatten(-2)
            noise = noise[..., order.flatten().argsort(), None]
        return TaskOutcomes(self.posterior(points, None, noise), order)

    def _for_each_task(self, X: Any, wanted: Any = None) -> list[Tensor]:
        """If X names no source, the points of each ``wanted`` one, or of several output tasks."""
        config, dim = self._config, self._first.X.shape[-1] - self._appended
        if (tasks := config.tasks) is None or not (
            each := tasks.completions(X, config.columns, dim)
        ):
            return []
        if wanted is not None and config.layout.num_outputs == 1:
            each = tasks.only(wanted).completions(X, config.columns, dim)
        elif len(each) == 1:
            return []
        elif config.layout.num_outputs > 1:
            raise ValueError("X lacks the sources' column. Add it, or name one in output_tasks.")
        return [self._points(own, takes_gaps=True) for own in each]

    def log_success_weight(self, X: Any) -> Tensor:
        """The log feasibility weight: the chance of success that `posterior` shows.

        It is lowered by ``acceptable_risk``, and leaves out failures that happen anywhere. Add it
        to a log acquisition function that is built on `predict`.

        Args:
            X: ``q x d`` points, or with leading batch dimensions.

        Returns:
            A value for each point, which is zero if nothing has failed.
        """
        each = self._for_each_task(X) or [self._points(X, takes_gaps=True)]
        return torch.stack(list(map(self._fitted().log_success_weight, each))).amin(0)

    def leave_one_out(
        self, observation_noise: bool = True, *, n_jobs: int | None = None, groups: Any = None
    ) -> Prediction:
        """Predict each training row from the other rows.

        With ``inference="bayes"``, rows with equal inputs are left out together, and the
        hyperparameters and the other rows' sides stay as they were fitted.

        Args:
            observation_noise: Whether to predict the observation, rather than the function.
            n_jobs: As in `predict`.
            groups: A label for each row, such as its lot or its patient, or the input column that
                holds those. Whole groups are then left out, and the model is fitted again without
                them. More than 16 groups are dealt into 16 folds.

        Returns:
            A `Prediction`, to compare with ``train_Y``.
        """
        joint, request = self._fitted(), (observation_noise, n_jobs)
        if groups is None:
            return joint.leave_one_out(*request)
        return joint.stacked(leave_groups_out(joint, folds_of(groups, self._first), *request))

    def local_model(self, x: Any) -> ExactGP:
        """The likeliest local ``ExactGP`` at one point.

        It works in the units of the data, or in those that the transforms give, if there are any,
        and takes a category as one column. With ``inference="bayes"`` each side has its own noise,
        so the likelihood holds a fixed variance for each training point. A side whose responses are
        warped is linearised about its posterior mean: its targets are then working responses, which
        differ from the observed ones in the second order. So is one on a logarithmic scale.

        Args:
            x: A single point.

        Returns:
            A GP in eval mode and float64, whose prediction at x is the first component of
            `predict`'s.
        """
        return self._only_fit("local_model").local_model(self._points(x, "x"))

    def __call__(self, X: Any) -> MultivariateNormal:
        """As for an ``ExactGP`` in eval mode: two moments, from and in the transforms' units."""
        if self.training:
            self.forward()
        X = as_tensor(X, "X") if hasattr(self, "input_transform") else self._points(X)
        check_finite(X, "X")
        return self._fitted().latent(X, getattr(self, "input_transform", None))

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} has no global GP, and so no prior to call. Use fit() or "
            "fit_gpytorch_mll to train it, and leave_one_out() to cross-validate."
        )

    def subset_output(self, idcs: list[Any]) -> Self:
        """Pick some of the outcomes.

        Args:
            idcs: Their positions, or their names among ``train_Y``'s columns.

        Returns:
            A model of these outcomes, which needs no new fit, and keeps what the others have
            shown of their boundaries.
        """
        if (tasks := self._config.tasks) and len(tasks.outputs) > 1:
            chosen = Layout(torch.Size(), len(tasks.outputs)).checked_outcomes(idcs)
            tasks = tasks._replace(outputs=tuple(tasks.outputs[i] for i in chosen))
            return self._with(self._current().configured(replace(self._config, tasks=tasks)))
        outcomes = self._config.layout.checked_outcomes(self._positions(idcs))
        if outcomes == list(range(self._config.layout.num_outputs)):
            return self
        joint = self._fitted() if self._joint.is_fitted else self._current()
        return self._with(joint.subset(outcomes), outcomes)

    def to_tensor(self, frame: Any) -> Tensor:
        """Points as BoTorch takes them: a number for each level, and seconds for each time.

        Args:
            frame: Anything that `predict` takes. Its columns are matched by name.

        Returns:
            ``q x d``, with the type and on the device of `train_inputs`.
        """
        return self._points(frame, "frame", takes_gaps=True).to(self._first.X)

    def to_frame(self, X: Tensor) -> Any:
        """The inverse of `to_tensor`. A number that stands for no level is an error.

        Args:
            X: ``q x d`` points, such as the candidates that an optimiser gives.

        Returns:
            A frame of ``train_X``'s library, or else of pandas. Each column has its training type,
            unless that cannot hold its values, as when an integer column holds 2.5.
        """
        points, config = self._points(X, is_training=True), self._config
        if points.shape[:-2].numel() != 1:
            raise ValueError(f"X must be q x d, got shape {tuple(points.shape)}. Pick one batch.")
        rows = to_numpy(points.flatten(0, -2))
        return config.frame_format.frame(rows, config.columns, config.schema)

    @property
    def num_outputs(self) -> int:
        tasks = self._config.tasks
        return max(self._config.layout.num_outputs, len(tasks.outputs) if tasks else 1)

    @property
    def batch_shape(self) -> torch.Size:
        new = self._first.fantasies
        return (new.Y.shape[:-2] if new else torch.Size()) + self._config.layout.batch_shape

    @property
    def input_names(self) -> tuple[Hashable, ...] | None:
        """The training frame's column labels; None if ``train_X`` was no frame."""
        return self._config.columns

    @property
    def input_levels(self) -> dict[int, dict[Hashable, float]]:
        """For each categorical column's position, its levels and their numbers in a tensor."""
        labels, codes = self._config.schema.labels, self._config.schema.codes
        return {i: dict(zip(labels[i], codes[i], strict=True)) for i in labels}

    @property
    def input_times(self) -> dict[int, TimeAxis]:
        """The columns of dates or durations, by position. In a tensor they are in seconds."""
        return dict(self._config.schema.times)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs, in the user's units in both train and eval mode. As in ``SingleTaskGP``,
        several outcomes make a last batch dimension, here and in `train_targets`.
        """
        return (self._joint.inputs,)

    @property
    def train_targets(self) -> Tensor:
        """The responses, after the outcome transform; NaN for a failed run."""
        return self._joint.targets

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training data, and keep what `fit` learned.

        Args:
            inputs: In place of `train_inputs`.
            targets: In place of `train_targets`.
            strict: Whether the number of rows must stay the same.
        """
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        check_same_index(inputs, targets)
        if self._joint.labels is not None and inputs is not None:
            raise ValueError(
                "set_train_data cannot replace the inputs of a model with train_regions, which "
                "belong to the old rows. Build a new model, or use condition_on_observations."
            )
        X = None if inputs is None else self._points(inputs, "inputs", True, takes_gaps=True)
        self._show(self._current().replaced(X, targets, strict))

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Any,
        Y: Any,
        noise: Tensor | None = None,
        *,
        regions: Any = None,
        censoring: Any = None,
    ) -> Self:
        """Add observations, and keep what `fit` learned.

        Plain observations join the training data. Batched ones, or those that need gradients, as
        in ``fantasize``, update the fitted local models by Bayes' rule instead.

        Args:
            X: ``batch x p x d``.
            Y: ``fantasies x batch x p x m``.
            noise: Their variances, in the units that the outcome transform gives, if there is one.
                Needed if, and only if, the model has ``train_Yvar``.
            regions: For plain observations, their labels, as in ``train_regions``.
            censoring: For plain observations, as in the constructor; or write limits in Y.

        Returns:
            A new model. This one stays as it was.
        """
        check_same_index(X, Y, noise, regions, censoring)
        X, names = self._points(X, "X", True, takes_gaps=True), self._config.outcome_names
        shape = X.shape[-2], self._config.layout.num_outputs
        Y, censoring = new_responses(Y, censoring, names, *shape)
        if noise is not None:
            noise = response_columns(by_name(noise, names, "noise"), "noise", *shape)
        if censoring is not None:
            self._config.options.require_bayes("A censored response")
        new = Rows(X, Y.to(X.device), noise, censoring)
        if regions is None:
            return self._with(self._fitted().condition(new))
        self._config.options.require_bayes("regions")
        labels, is_labelled = RegionLabels.read(regions, X, "regions")
        if Y.dim() > 2 or self.batch_shape or X.requires_grad or Y.requires_grad:
            raise NotImplementedError("regions does not work with batches of data or fantasies.")
        self._first.check_levels(X, "X")
        new = self._config.policy.measured(new, is_labelled, "Y")
        joint = self._fitted().condition(new) if len(new.X) else self._current()
        labels = labels if joint.labels is None else joint.labels.joined(labels)
        return self._with(replace(joint, labels=labels, is_shared=False))

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of `condition_on_observations`: targets as in `train_targets`."""
        X = self._points(inputs, "X", True, takes_gaps=True)
        return self._with(self._fitted().condition_on_targets(X, targets, noise))

    def _positions(self, outcomes: Sequence[Any]) -> list[Any]:
        """With a position for each outcome that is given by name."""
        names = list(self._config.outcome_names or ())
        keys = [outcomes] if isinstance(outcomes, str) else outcomes
        if unknown := [key for key in keys if isinstance(key, str) and key not in names]:
            raise ValueError(f"The model has no outcome {unknown[0]!r}. Its names are {names}.")
        return [names.index(key) if isinstance(key, str) else key for key in keys]

    def _only_fit(self, method: str) -> OutcomeFit:
        if self._config.layout.shape:
            raise NotImplementedError(
                f"{method} needs one outcome of one data set. Pick an outcome with "
                "subset_output([j]), or build a model on that data set."
            )
        self._first.require_unbatched(method)
        return self._fitted().fits[0]

    @property
    def _appended(self) -> int:
        """How many of the inputs ``AppendFeatures`` supplies to test points."""
        sets = (getattr(link, "feature_set", None) for link in self._first.transforms.appending)
        return sum(1 if each is None else each.shape[-1] for each in sets)

    def _points(
        self, X: Any, name: str = "X", is_training: bool = False, takes_gaps: bool = False
    ) -> Tensor:
        """Checked points in the user's units. Test points lack what ``AppendFeatures`` appends."""
        transform, schema = self._modules.get("input_transform"), self._config.schema
        first = (
            self._first
            if transform in (None, self._first.transforms.input)
            else self._current().fits[0]
        )
        appended = 0 if is_training else self._appended
        dim, selection = first.X.shape[-1], None if is_training else first.transforms.selection
        if selection is not None and isinstance(X, Tensor) and X.dim() > 1:
            dim = max(X.shape[-1], int(selection.max()) + 1)
        if (tasks := self._config.tasks) and len(tasks.outputs or tasks.labels) == 1:
            (X,) = tasks.completions(X, self._config.columns, dim - appended) or [X]
        code, takes_gaps = partial(schema.coded, dim=dim), takes_gaps and schema.allows_gaps
        points = query_points(X, dim, self._config.columns, name, code, appended > 0, takes_gaps)
        if (categories := first.transforms.categories) is not None and not is_training:
            own = points if selection is None else points[..., selection]
            own = roughly_filled(own, first.X) if takes_gaps else own
            schema.warn_of(categories.unknown_levels(own), name, isinstance(X, Tensor))
        return points.to(first.X.device)
