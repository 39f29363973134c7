"""Holds the data, fits an engine to it, and predicts in the user's units."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from . import chunks, data, transforms
from .inference.base import Dataset, Engine, Observations, Options, to_numpy
from .local import assign, fixed_noise
from .mixture import Mixture
from .prediction import Prediction, Warp
from .state import FittedState, describe
from .units import Units

# Scaled inputs are held within this many data ranges; any farther, and their squares overflow.
_FAR = 1e6


class LocalModel(GPyTorchModel, gpytorch.models.GP):
    """Values pass through three spaces: the user's, the transforms', and the engine's `Units`."""

    _num_outputs = 1
    _X: Tensor
    _Y: Tensor
    _Yvar: Tensor | None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any,
        outcome_transform: OutcomeTransform | None,
        input_transform: InputTransform | None,
        inference: str,
        engine_class: type[Engine],
        options: Options,
        progress: bool,
    ) -> None:
        super().__init__()
        self._columns = data.column_names(train_X)
        X, Y, Yvar = data.training_data(train_X, train_Y, train_Yvar)
        self._engine_class, self._options, self.progress = engine_class, options, progress
        self._cached_engine: Engine | None = None
        # A batch of fantasies, in the transforms' space but for the inputs.
        self._observed: Observations | None = None
        # BoTorch asks whether a model has these attributes, so they exist only when used.
        if (inputs := transforms.fitted_input_transform(input_transform, X)) is not None:
            self.input_transform = inputs
        outcome = transforms.fitted_outcome_transform(outcome_transform, X, Y, Yvar)
        if outcome is not None:
            self.outcome_transform = outcome
        if Yvar is None:
            self.likelihood = GaussianLikelihood(noise_constraint=Positive()).to(X.device).double()
        self._store_data(X, Y, Yvar)
        X, y, _ = self._transformed_data()
        pooled = engine_class.initial_pooled(X.shape[-1])
        self.state = FittedState(Units.from_data(X, y), pooled, describe(inference, options))

    @torch.inference_mode(False)
    def fit(self) -> Self:
        """Learn what the local models share, and return the model.

        The local models themselves are fitted, and cached, where predictions need them.
        """
        self._require_unbatched("fit")
        X, y, noise = self._transformed_data()
        units = Units.from_data(X, y)
        progress = partial(chunks.progress_bar, "Fitting", self.progress)
        engine = self._engine_class.fit(_dataset(X, y, noise, units), self._options, progress)
        # The model changes only from here on, so an interrupt leaves it as it was.
        self.state.store(units, engine.pooled, is_fitted=True)
        self._cached_engine = engine
        if noise is None:
            typical = units.y_scale**2 * float(engine.pooled["noise"])
            assign(self.likelihood.noise_covar, "noise", typical)
        return self.eval()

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
            data.check_count(n_jobs, "n_jobs", -(2**16), 2**16)
        X = self._query(X)
        mixture = self._marginals(X, n_jobs, self.progress)
        return self._prediction(mixture, X, observation_noise)

    def leave_one_out(
        self, observation_noise: bool = True, *, n_jobs: int | None = None
    ) -> Prediction:
        """The prediction at each training row from the other rows, to compare with ``train_Y``.

        With ``inference="bayes"``, rows with equal inputs are left out together, and the
        hyperparameters and the other rows' sides stay as they were fitted.
        """
        self._require_unbatched("leave_one_out")
        engine = self._engine()
        if len(self._X) < 2:
            raise ValueError("leave_one_out needs at least two training rows, got one.")
        if not isinstance(observation_noise, bool):
            raise TypeError(f"observation_noise must be a bool, got {observation_noise!r}.")
        mixture = chunks.spread(engine, engine.data.position, n_jobs, self.progress)
        mixture = mixture.map(lambda tensor: tensor[:, 0].to(self._X.device))
        X, _, known = self._transformed_data()
        noise = known if observation_noise and known is not None else observation_noise
        return self._prediction(mixture, X, noise)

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
        return self._engine().local_model(self._scaled(X).flatten(), self.state.units)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} has no global GP to call. Use predict(X) or posterior(X), "
            "fit() or fit_gpytorch_mll to train it, and leave_one_out() to cross-validate."
        )

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # In train mode they would learn again from test points, under a fit that relies on them.
        for name in ("input_transform", "outcome_transform"):
            if hasattr(self, name):
                getattr(self, name).eval()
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
        self.state.check(state_dict, self.state_dict(), "state.")
        if strict and (unknown := sorted(state_dict.keys() - self.state_dict().keys())):
            raise ValueError(f"The state_dict has entries that this model lacks: {unknown}.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Also reached when the model is part of a larger module.
        self.state.check(state_dict, self.state_dict(prefix=prefix), f"{prefix}state.")
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._cached_engine = None
        self.eval()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        before = self._X
        super()._apply(fn, recurse)
        if self._X is not before:
            self._cached_engine = None
            self._observed = self._observed and self._observed.map(lambda part, _: fn(part))
        return self

    def __getstate__(self) -> dict[str, Any]:
        observed = self._observed and self._observed.map(lambda part, _: part.detach())
        return vars(self) | {"_cached_engine": None, "_observed": observed}

    def _copy(self) -> Self:
        """An independent model that shares the data, which is never changed in place."""
        return copy.deepcopy(self, {id(part): part for part in (self._X, self._Y, self._Yvar)})

    def _store_data(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        for name, value in (("_X", X), ("_Y", Y), ("_Yvar", Yvar)):
            self.register_buffer(name, value, persistent=False)
        self._cached_engine = None
        if (noise := self._transformed_data()[2]) is not None:
            self.likelihood = fixed_noise(noise)

    def _transformed_inputs(self, X: Tensor) -> Tensor:
        """Training inputs as the input transform gives them."""
        if hasattr(self, "input_transform"):
            X = self.input_transform.preprocess_transform(X.to(self._X))
        return X.double()

    def _transformed_data(self) -> tuple[Tensor, Tensor, Tensor | None]:
        Y, Yvar = self._Y.double(), None if self._Yvar is None else self._Yvar.double()
        if hasattr(self, "outcome_transform"):
            Y, Yvar = self.outcome_transform(Y, Yvar, X=self._X)
        return self._transformed_inputs(self._X), Y[:, 0], None if Yvar is None else Yvar[:, 0]

    def _engine(self) -> Engine:
        if not self.state.is_fitted:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit() or fit_gpytorch_mll, or "
                "load a fitted state_dict, before predicting."
            )
        if self._cached_engine is None:
            dataset = _dataset(*self._transformed_data(), self.state.units)
            self._cached_engine = self._engine_class(dataset, self._options, self.state.pooled)
        return self._cached_engine

    def _require_unbatched(self, method: str) -> None:
        if self._observed is not None:
            raise NotImplementedError(
                f"{method} does not work on a batch of fantasies. Condition on unbatched "
                "observations without gradients, or use the original model."
            )

    def _points(self, X: Any, name: str) -> Tensor:
        return data.query_points(X, self._X.shape[-1], self._columns, name).to(self._X.device)

    def _query(self, X: Any, name: str = "X") -> Tensor:
        """Checked test points, after the input transform."""
        X = self._points(X, name)
        if hasattr(self, "input_transform"):
            X = self.input_transform(X.to(self._X))
            data.check_finite(X, f"{name} after input_transform")
        return X

    def _scaled(self, X: Tensor) -> Tensor:
        return self.state.units.scale_inputs(X).clamp(-_FAR, _FAR)

    def _joint(self, X: Tensor, observed: Observations | None, shown: bool = False) -> Mixture:
        """The engine's mixture at ``... x q x d`` points, with fantasies broadcast against them."""
        engine, X, batch = self._engine(), self._scaled(X), X.shape[:-2]
        if observed is not None:
            batch = torch.broadcast_shapes(batch, observed.y.shape[:-1])

        def flat(tensor: Tensor, rank: int) -> Tensor:
            shape = tensor.shape[-rank:]
            return tensor.expand((*batch, *shape)).reshape((batch.numel(), *shape))

        if observed is not None:
            scale = self.state.units.y_scale
            noise = None if observed.noise is None else observed.noise / scale**2
            inputs = self._scaled(self._transformed_inputs(observed.X))
            observed = Observations(inputs, observed.y / scale, noise).map(flat)
        return chunks.joint(engine, flat(X, 2), observed, shown).unflatten(batch)

    def _marginals(self, X: Tensor, n_jobs: int | None, shown: bool) -> Mixture:
        """The engine's mixture with each point on its own, so without any q x q matrix."""
        needs_graph = X.requires_grad and torch.is_grad_enabled()
        if needs_graph or self._observed is not None or X.numel() == 0:
            if n_jobs not in (None, 1) and X.numel():
                raise ValueError("n_jobs works neither with gradients in X nor on fantasies.")
            observed = self._observed and self._observed.map(lambda t, rank: t.unsqueeze(-rank - 1))
            mixture = self._joint(X.unsqueeze(-2), observed, shown)
        else:
            points = to_numpy(self._scaled(X).flatten(0, -2))
            mixture = chunks.spread(self._engine(), points, n_jobs, shown).unflatten(X.shape[:-1])
        rank = mixture.split_probability.dim() - 1
        return mixture.map(lambda tensor: tensor.squeeze(rank).to(X.device))

    def _in_user_units(
        self, mixture: Mixture, X: Tensor, observation_noise: bool | Tensor
    ) -> tuple[Mixture, Warp | None]:
        mixture = mixture.rescale(self.state.units.y_scale)
        if not isinstance(observation_noise, bool | np.bool_):
            shape = mixture.split_probability.shape
            mixture = mixture.observe(_noise_column(observation_noise, shape).to(mixture.means))
        elif observation_noise:
            mixture = mixture.observe(mixture.noises)
        return transforms.undo_outcome_transform(
            getattr(self, "outcome_transform", None), mixture, X
        )

    def _prediction(self, mixture: Mixture, X: Tensor, noise: bool | Tensor) -> Prediction:
        mixture, warp = self._in_user_units(mixture, X, noise)
        return Prediction(mixture, self._X.dtype, warp)


def _dataset(X: Tensor, y: Tensor, noise: Tensor | None, units: Units) -> Dataset:
    noise = None if noise is None else noise / units.y_scale**2
    return Dataset.sorted(units.scale_inputs(X), y / units.y_scale, noise)


def _noise_column(noise: Any, shape: torch.Size) -> Tensor:
    noise = data.as_tensor(noise, "observation_noise")
    data.check_variance(noise, "observation_noise")
    column = noise if noise.dim() > 1 and noise.shape[-1] == 1 else noise.unsqueeze(-1)
    try:
        return column.expand(*shape, 1)
    except RuntimeError:
        raise ValueError(
            f"observation_noise must be a bool, or variances that broadcast to {(*shape, 1)}, got "
            f"shape {tuple(noise.shape)}."
        ) from None
