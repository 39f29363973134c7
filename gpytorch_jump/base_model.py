"""What `JumpGP` and `LocalGP` share: it joins the data, the parts and an engine for BoTorch."""

import copy
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.models.utils import fantasize
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from . import saving
from .data import checks, conditioning, tables
from .data.dataset import Dataset
from .data.nan_policy import NanPolicy, successes
from .data.observations import Observations, append
from .data.transforms import Transforms, fitted_input_transform, fitted_outcome_transform
from .data.units import Units
from .inference import ENGINES
from .inference.engine import Engine
from .inference.failures.shown import ShownFailures, UnknownResponse
from .inference.options import Options
from .inference.parts import Parts, Setting, check_boundary, default_likelihood
from .inference.predictor import Predictor
from .inference.workers import progress_bar
from .local import assign, fixed_noise
from .prediction.marginals import Prediction
from .prediction.mixture import Mixture
from .prediction.outcome import Warp, undo_outcome_transform
from .prediction.posterior import as_posterior, is_affine, is_small


class BaseModel(GPyTorchModel, gpytorch.models.GP, FantasizeMixin):
    """Values pass through three spaces: the user's, the transforms', and the engine's `Units`."""

    _num_outputs = 1
    # qLogNEI's cached Cholesky factor assumes a Gaussian posterior.
    _supports_cache_root = False
    # Models that were pickled before these existed fall back on the class's.
    _policy = NanPolicy()
    _cached_failures: ShownFailures | None = None
    # Failed runs are among these rows, with a NaN response.
    _X: Tensor
    _Y: Tensor
    _Yvar: Tensor | None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any,
        outcome_transform: OutcomeTransform | Any,
        input_transform: InputTransform | None,
        options: Options,
        given: Parts,
        policy: NanPolicy,
        progress: bool,
    ) -> None:
        super().__init__()
        if not isinstance(progress, bool):
            raise TypeError(f"progress must be True or False, got {progress!r}.")
        self._columns = tables.column_names(train_X)
        every_X, every_Y, every_Yvar = tables.training_data(
            train_X, train_Y, train_Yvar, policy.allows_nan
        )
        X, Y, Yvar = successes(every_X, every_Y, every_Yvar)
        self._policy = policy
        self._options, self._has_own_sides, self.progress = options, given.has_own_sides, progress
        # The engine, with the values that the parts had when it was made.
        self._cached: tuple[Engine, list[list[float]]] | None = None
        # A batch of fantasies, in the transforms' space but for the inputs.
        self._observed: Observations | None = None
        if outcome_transform is DEFAULT:
            outcome_transform = Standardize(1) if given.has_own_sides else None
        # BoTorch asks whether a model has these attributes, so they exist only when used.
        if (inputs := fitted_input_transform(input_transform, X)) is not None:
            self.input_transform = inputs
        if (outcome := fitted_outcome_transform(outcome_transform, X, Y, Yvar)) is not None:
            self.outcome_transform = outcome
        self._transforms.check_outcome(policy.failure_value, X, "failure_value")
        if (noise := given.known_noise(len(every_X), Yvar is not None)) is not None:
            noise = noise.to(X.device, torch.float64)
            every_Yvar = self._transforms.restore_outcomes(every_X, every_Y, noise)[1]
        rows = self._transforms.training_data(X, Y, None)
        units, parts = Units.from_data(rows.X, rows.y), Parts(likelihood=default_likelihood())
        if given.boundary is not None:
            check_boundary(given.boundary, X)
            self._transforms.inverse_for(X)
        if options.inference == "bayes":
            parts = given.completed(rows.X.to(X), units, options.base_kernel)
        for name, part in parts.named().items():
            setattr(self, name, part.to(X.device))
        self._store_data(every_X, every_Y, every_Yvar)
        pooled = ENGINES[options.inference].initial_pooled(rows.X.shape[-1])
        description = saving.describe(options) + given.describe() + policy.describe()
        self.state = saving.FittedState(units, pooled, description)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """How Ax builds a model. Each model gets its own copy of the parts, as it fits them."""
        return super().construct_inputs(training_data) | copy.deepcopy(options)

    @torch.inference_mode(False)
    def fit(self) -> Self:
        """Learn what the local models share, and return the model.

        The local models themselves are fitted, and cached, where predictions need them.
        """
        self._require_unbatched("fit")
        if not self._has_succeeded:
            self.state.store(self.state.units, self.state.pooled, is_fitted=True)
            return self.eval()
        rows = self._transformed_data()
        linear = self._setting(Units.from_data(rows.X, rows.y))
        units = ENGINES[self._options.inference].choose_units(rows, linear)
        data, progress = (
            Dataset.sorted(units.scale(rows)),
            partial(progress_bar, "Fitting", self.progress),
        )
        engine = ENGINES[self._options.inference].fit(
            data, self._options, self._setting(units), progress
        )
        # The model changes only from here on, so an interrupt leaves it as it was.
        self.state.store(units, engine.pooled, is_fitted=True)
        if rows.noise is None and not self._has_own_sides:
            typical = units.y_scale**2 * float(engine.pooled["noise"])
            assign(engine.setting.parts.likelihood.noise_covar, "noise", typical)
        Parts.of(self).take_values(engine.setting.parts)
        self._cached = engine, Parts.of(self).values()
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **settings: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: the same as `fit`."""
        if not isinstance(mll, ExactMarginalLogLikelihood):
            raise TypeError(f"mll must be an ExactMarginalLogLikelihood, got {type(mll).__name__}.")
        # A fit draws nothing at random, so its first attempt is also its best.
        checks.check_count(settings.pop("max_attempts", 1), "max_attempts", 1, 2**31)
        settings.pop("pick_best_of_all_attempts", None)
        if given := sorted(name for name, value in settings.items() if value not in (None, {})):
            raise ValueError(
                f"{type(self).__name__} fits its local models itself, and cannot use {given}. "
                "Call fit_gpytorch_mll(mll) alone."
            )
        self.fit()
        return mll.eval()

    def predict(
        self, X: Any, observation_noise: bool | Tensor = False, *, n_jobs: int | None = None
    ) -> Prediction:
        """The predictive mixture at each row of X.

        Args:
            X: ``m x d``, or with leading batch dimensions. Results are differentiable in it.
            observation_noise: Whether to predict a noisy observation rather than the function;
                or variances to add, in the outcome transform's units if there is one.
            n_jobs: The number of joblib workers. By default, that of ``joblib.parallel_config``,
                or else one.
        """
        if n_jobs is not None:
            checks.check_count(n_jobs, "n_jobs", -(2**16), 2**16)
        X = self._query(X)
        mixture = self._predictor().marginals(X, n_jobs, self.progress)
        mixture, warp = self._in_user_units(mixture, X, observation_noise)
        failures = self._failures()
        chance = failures.model.probability(X) if failures else None
        return Prediction(mixture, self._X.dtype, warp, chance)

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
            output_indices: None or ``[0]``, as there is one outcome.
            observation_noise: Whether to add the noise; or variances to add, ``batch x q x 1``,
                in the units that the outcome transform gives, if there is one.
            posterior_transform: Applied last.
        """
        if output_indices is not None:
            self.subset_output(output_indices)
        points, predictor = self._query(X), self._predictor()
        if is_small(points):
            first, later = predictor.joint(points), None
        else:
            first = predictor.marginals(points)
            later = partial(self._joint, points, observation_noise, torch.is_grad_enabled())
        mixture, warp = self._in_user_units(first, points, observation_noise)
        # A failure's value in a fantasy would be taken for a reading of the surface.
        failures = None if fantasize.on() else self._failures()
        failure = failures.at(points, mixture.split_probability.shape) if failures else None
        if posterior_transform is None or is_affine(posterior_transform):
            return as_posterior(mixture, later, self._X.dtype, warp, failure, posterior_transform)
        return posterior_transform(as_posterior(mixture, later, self._X.dtype, warp, failure), X=X)

    def log_success_weight(self, X: Any) -> Tensor:
        """The log chance of success that `posterior` shows at each row of X.

        It is lowered by ``acceptable_risk``, and leaves out failures that happen anywhere. Add it
        to a log acquisition function that is built on `predict`. It is zero if nothing has failed.
        """
        self._require_fitted()
        X, failures = self._query(X), self._failures()
        return (failures.log_weight(X) if failures else torch.zeros_like(X[..., 0])).to(self._X)

    def leave_one_out(
        self, observation_noise: bool = True, *, n_jobs: int | None = None
    ) -> Prediction:
        """The prediction at each training row from the other rows, to compare with ``train_Y``.

        With ``inference="bayes"``, rows with equal inputs are left out together, and the
        hyperparameters and the other rows' sides stay as they were fitted.
        """
        self._require_unbatched("leave_one_out")
        predictor = self._predictor()
        rows = self._transforms.training_data(self._X, self._Y, self._Yvar)
        failed = rows.y.isnan()
        if (count := int((~failed).sum())) < 2:
            got = "one" if count else "none"
            raise ValueError(
                f"leave_one_out needs at least two training rows with a response, got {got}."
            )
        if not isinstance(observation_noise, bool):
            raise TypeError(f"observation_noise must be a bool, got {observation_noise!r}.")
        noise: bool | Tensor = observation_noise
        if observation_noise and rows.noise is not None:
            noise = rows.noise.where(~failed, rows.noise[~failed].mean())
        mixture = self._fitted_predictor("leave_one_out").leave_one_out(n_jobs, self.progress)
        if failed.any():
            # The surface never saw these rows, so they are left out already.
            unseen = predictor.marginals(rows.X[failed], n_jobs, self.progress)
            order = failed.int().argsort(stable=True).argsort()
            mixture = Mixture.concatenate([mixture, unseen]).take(order)
        mixture, warp = self._in_user_units(mixture, rows.X, noise)
        failures = self._failures()
        chance = failures.model.leave_one_out() if failures else None
        return Prediction(mixture, self._X.dtype, warp, chance)

    def local_model(self, x: Any) -> ExactGP:
        """The likeliest local ``ExactGP`` at one point, in eval mode and float64.

        It works in the units of the data, or in those that the transforms give, if there are any.
        Its prediction at x is the first component of `predict`'s. With ``inference="bayes"`` each
        side has its own noise, so the likelihood holds a fixed variance for each training point.
        """
        self._require_unbatched("local_model")
        X = self._query(x, "x").detach()
        if X.shape[:-1].numel() != 1:
            raise ValueError(f"x must be a single point, got shape {tuple(X.shape)}.")
        return self._fitted_predictor("local_model").local_model(X)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} has no global GP to call. Use predict(X) or posterior(X), "
            "fit() or fit_gpytorch_mll to train it, and leave_one_out() to cross-validate."
        )

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) not in ([0], [-1]):
            raise ValueError(f"The model has one outcome: output indices must be [0], got {idcs}.")
        return self

    @property
    def input_names(self) -> tuple[Hashable, ...] | None:
        """The training frame's column labels; None if ``train_X`` was no frame."""
        return self._columns

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs, in the user's units in both train and eval mode."""
        if self._observed is None:
            return (self._X,)
        return (append(self._X, self._observed.X.to(self._X), 2, self._observed.y.shape[:-1]),)

    @property
    def train_targets(self) -> Tensor:
        """The responses, after the outcome transform; NaN for a failed run."""
        y = self._transforms.training_data(self._X, self._Y, None).y
        return (y if self._observed is None else append(y, self._observed.y, 1)).to(self._Y)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace `train_inputs` or `train_targets`, and keep what `fit` learned.

        Args:
            strict: Whether the number of rows must stay the same.
        """
        self._require_unbatched("set_train_data")
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        X = self._X if inputs is None else self._points(inputs, "inputs")
        if len(X) != len(self._X) and (strict or self._Yvar is not None):
            raise ValueError(
                f"inputs has {len(X)} rows, and the model {len(self._X)}. To change the number, "
                "pass strict=False, or, with train_Yvar, build a new model."
            )
        X, Y, _ = tables.training_data(
            X, self._Y if targets is None else targets, None, self._policy.allows_nan
        )
        Y = Y if targets is None else self._transforms.restore_outcomes(X, Y, None)[0]
        if self._Yvar is not None:
            checks.check_variance(self._Yvar.masked_fill(Y.isnan(), 0), "train_Yvar")
        self._replace_data(X.to(self._X), Y.to(self._Y), self._Yvar)

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A new model that has also seen these observations, with the same pooled values.

        Plain observations join the training data. Batched ones, or those that need gradients, as
        in ``fantasize``, update the fitted local models by Bayes' rule instead.

        Args:
            X: ``batch x p x d``.
            Y: ``fantasies x batch x p x 1``.
            noise: Their variances, in the units that the outcome transform gives, if there is one.
                Needed if, and only if, the model has ``train_Yvar``.
        """
        X = self._points(X, "X")
        Y = tables.response_column(Y, "Y", X.shape[-2]).to(X.device, torch.float64)
        if hasattr(self, "outcome_transform"):
            has_value, Y = ~Y.isnan(), self.outcome_transform(Y, X=X)[0]
            checks.check_finite(Y.where(has_value, 0), "Y after outcome_transform")
        if noise is not None:
            noise = tables.response_column(noise, "noise", X.shape[-2]).squeeze(-1)
        return self.get_fantasy_model(X, Y.squeeze(-1), noise=noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of `condition_on_observations`: transformed targets, ``... x p``."""
        self._require_fitted()
        X = self._points(inputs, "X")
        new = conditioning.checked(
            X, targets, noise, self._Yvar is not None, self._policy.allows_nan
        )
        model = self._copy()
        if self._observed or conditioning.is_fantasy(new):
            if targets.isnan().any():
                self._require_unbatched("Conditioning on a NaN")
            model._cached = self._fitted_predictor("A fantasy").engine, Parts.of(model).values()
            model._cached_failures = self._failures()
            model._observed = new if self._observed is None else self._observed.extended(new)
        else:
            data = self._X, self._Y, self._Yvar
            model._replace_data(*conditioning.joined(*data, new, self._transforms))
        return model

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for transform in vars(self._transforms).values():
            if transform is not None:
                transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch swaps the stored inputs on ``eval()``. Here they stay in the user's units."""

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load a fit into a model built with the same options, or refuse it and change nothing."""
        if not keep_transforms:
            raise ValueError("keep_transforms=False is not supported: a fit needs its transforms.")
        state_dict = saving.upgraded(state_dict, self, "")
        if strict and (unknown := sorted(state_dict.keys() - self.state_dict().keys())):
            raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        saving.upgrade_in_place(state_dict, self, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._cached = self._cached_failures = None
        self.eval()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        before = self._X
        super()._apply(fn, recurse)
        if self._X is not before:
            self._cached = self._cached_failures = None
            self._observed = self._observed and self._observed.map(lambda part, _: fn(part))
        return self

    def __getstate__(self) -> dict[str, Any]:
        observed = self._observed and self._observed.map(lambda part, _: part.detach())
        return vars(self) | {"_cached": None, "_cached_failures": None, "_observed": observed}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        saving.upgrade_unpickled(self)

    def _copy(self) -> Self:
        """An independent model that shares the data, which is never changed in place."""
        return copy.deepcopy(self, {id(part): part for part in (self._X, self._Y, self._Yvar)})

    def _store_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        for name, value in zip(("_X", "_Y", "_Yvar"), self._policy.kept(X, Y, Yvar), strict=True):
            self.register_buffer(name, value, persistent=False)
        self._cached = self._cached_failures = None
        if Yvar is not None and (noise := self._transformed_data().noise) is not None:
            self.likelihood = fixed_noise(noise)

    def _replace_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        """Keep what `fit` learned, unless it had no success to learn from."""
        needs_fit = self.state.is_fitted and not self._has_succeeded
        self._store_data(X, Y, Yvar)
        if needs_fit:
            self.fit()

    @property
    def _has_succeeded(self) -> bool:
        return self._policy.name != "failure" or not self._Y.isnan().all()

    @property
    def _transforms(self) -> Transforms:
        modules: dict[str, Any] = self._modules
        return Transforms(modules.get("input_transform"), modules.get("outcome_transform"))

    def _transformed_data(self) -> Observations:
        return self._transforms.training_data(*successes(self._X, self._Y, self._Yvar))

    def _failures(self) -> ShownFailures | None:
        if self._policy.name == "failure" and self._cached_failures is None:
            inputs = self._transforms.training_inputs(self._X)
            self._cached_failures = ShownFailures(inputs, self._Y[:, 0], self._policy)
        return self._cached_failures

    def _setting(self, units: Units) -> Setting:
        parts = Parts.of(self).detached()
        inverse = parts.boundary and self._transforms.inverse_for(self._X)
        return Setting(parts, units, self._has_own_sides, inverse)

    @torch.inference_mode(False)
    def _engine(self) -> Engine:
        self._require_fitted()
        values = Parts.of(self).values()
        if self._cached is None or self._cached[1] != values:
            units, kind = self.state.units, ENGINES[self._options.inference]
            data = Dataset.sorted(units.scale(self._transformed_data()))
            self._cached = (
                kind(data, self._options, self._setting(units), self.state.pooled),
                values,
            )
        return self._cached[0]

    def _predictor(self) -> Predictor | UnknownResponse:
        self._require_fitted()
        return self._fitted_predictor("predict") if self._has_succeeded else UnknownResponse()

    def _fitted_predictor(self, use: str) -> Predictor:
        if not self._has_succeeded:
            raise ValueError(f"{use} needs a run that succeeded, and all {len(self._X)} failed.")
        fantasies = self._observed
        if fantasies is not None:
            inputs = self._transforms.training_inputs(fantasies.X.to(self._X))
            fantasies = Observations(inputs, fantasies.y, fantasies.noise)
        return Predictor(self._engine(), self.state.units, fantasies)

    def _require_fitted(self) -> None:
        if not self.state.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )

    def _require_unbatched(self, method: str) -> None:
        if self._observed is not None:
            raise NotImplementedError(
                f"{method} does not work on a batch of fantasies. Condition on unbatched "
                "observations without gradients, or use the original model."
            )

    def _points(self, X: Any, name: str) -> Tensor:
        return tables.query_points(X, self._X.shape[-1], self._columns, name).to(self._X.device)

    def _query(self, X: Any, name: str = "X") -> Tensor:
        """Checked test points, after the input transform."""
        X = self._points(X, name)
        if (transform := self._transforms.input) is not None:
            X = transform(X.to(self._X))
            checks.check_finite(X, f"{name} after input_transform")
        return X

    def _joint(self, X: Tensor, noise: bool | Tensor, with_gradients: bool) -> Mixture:
        with torch.set_grad_enabled(with_gradients):
            return self._in_user_units(self._predictor().joint(X), X, noise)[0]

    def _in_user_units(
        self, mixture: Mixture, X: Tensor, observation_noise: bool | Tensor
    ) -> tuple[Mixture, Warp | None]:
        if not isinstance(observation_noise, bool | np.bool_):
            noise = tables.noise_column(observation_noise, mixture.split_probability.shape)
            mixture = mixture.observe(noise.to(mixture.means))
        elif observation_noise:
            mixture = mixture.observe()
        outcome = self._transforms.outcome if self._has_succeeded else None
        return undo_outcome_transform(outcome, mixture, X)
