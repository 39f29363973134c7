"""The rest of BoTorch's contract: posteriors, fitting through an mll, and fantasies."""

from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior, TransformedPosterior
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from . import data
from .inference.base import Observations
from .mixture import Mixture
from .posterior import JumpPosterior
from .prediction import Prediction
from .wrapper import LocalModel

# Up to this q, the covariance is computed along with the marginals; past it, on first use.
_EAGER_POINTS = 256
_EAGER_ENTRIES = 2**25


class Surrogate(LocalModel, FantasizeMixin):
    # qLogNEI's cached Cholesky factor assumes a Gaussian posterior.
    _supports_cache_root = False

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``batch x q x d`` points, whose samples follow the mixture.

        Args:
            X: The points. The posterior is differentiable in them.
            output_indices: None or ``[0]``, as there is one outcome.
            observation_noise: Whether to add the noise; or variances to add, ``batch x q x 1``,
                in the units that the outcome transform gives, if there is one.
            posterior_transform: Applied last.
        """
        if output_indices is not None:
            self.subset_output(output_indices)
        points = self._query(X)
        q, dtype = points.shape[-2], self._X.dtype
        eager = q <= _EAGER_POINTS and points.shape[:-1].numel() * q <= _EAGER_ENTRIES
        first = self._joint(points, self._observed) if eager else self._marginals(points, 1, False)
        mixture, warp = self._in_user_units(first, points, observation_noise)
        later = partial(self._deferred_joint, points, observation_noise, torch.is_grad_enabled())
        posterior: Posterior = JumpPosterior(mixture, None if eager else later, dtype)
        if warp is not None:
            prediction = Prediction(mixture, dtype, warp)
            posterior = TransformedPosterior(
                posterior,
                sample_transform=lambda samples: warp.to_user(samples).to(dtype),
                mean_transform=lambda *_: prediction.mean.unsqueeze(-1),
                variance_transform=lambda *_: prediction.variance.unsqueeze(-1),
            )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _deferred_joint(self, X: Tensor, noise: bool | Tensor, with_gradients: bool) -> Mixture:
        with torch.set_grad_enabled(with_gradients):
            return self._in_user_units(self._joint(X, self._observed), X, noise)[0]

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) not in ([0], [-1]):
            raise ValueError(f"The model has one outcome: output indices must be [0], got {idcs}.")
        return self

    def custom_fit(self, mll: MarginalLogLikelihood, **settings: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: the same as `fit`."""
        if given := sorted(name for name, value in settings.items() if value not in (None, {})):
            raise ValueError(
                f"{type(self).__name__} fits its local models itself, and cannot use {given}. "
                "Call fit_gpytorch_mll(mll) alone."
            )
        if not isinstance(mll, ExactMarginalLogLikelihood):
            raise TypeError(f"mll must be an ExactMarginalLogLikelihood, got {type(mll).__name__}.")
        self.fit()
        return mll.eval()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs, in the user's units in both train and eval mode."""
        if self._observed is None:
            return (self._X,)
        return (_append(self._X, self._observed.X.to(self._X), 2, self._observed.y.shape[:-1]),)

    @property
    def train_targets(self) -> Tensor:
        """The responses, after the outcome transform."""
        y = self._transformed_data()[1]
        return (y if self._observed is None else _append(y, self._observed.y, 1)).to(self._Y)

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
        X, Y, _ = data.training_data(X, self._Y if targets is None else targets, None)
        Y = Y if targets is None else self._untransformed(X, Y, None)[0]
        self._store_data(X.to(self._X), Y.to(self._Y), self._Yvar)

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
        Y = _as_column(Y, "Y", X.shape[-2]).to(X.device, torch.float64)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=X)[0]
        if noise is not None:
            noise = _as_column(noise, "noise", X.shape[-2]).squeeze(-1)
        return self.get_fantasy_model(X, Y.squeeze(-1), noise=noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's form of `condition_on_observations`: transformed targets, ``... x p``."""
        engine, X = self._engine(), self._points(inputs, "X")
        data.check_finite(targets.unsqueeze(-1), "Y")
        if noise is not None:
            data.check_variance(noise.unsqueeze(-1), "noise")
            noise = noise.to(X.device, torch.float64)
        elif self._Yvar is not None:
            raise ValueError("The model has train_Yvar, so pass the new variances as noise.")
        try:
            batch = torch.broadcast_shapes(X.shape[:-1], targets.shape)[:-1]
        except RuntimeError:
            raise ValueError(
                f"Y's shape {tuple(targets.shape)} does not match X's {tuple(X.shape)}."
            ) from None
        new = Observations(X, targets.double().expand(*batch, X.shape[-2]), noise)
        model = self._copy()
        if batch or self._observed or X.requires_grad or targets.requires_grad:
            model._cached_engine, model._observed = engine, _merge(self._observed, new)
            return model
        if noise is not None and self._Yvar is None:
            raise ValueError("The model learns its noise. To pass noise, build it with train_Yvar.")
        Y, Yvar = self._untransformed(X, new.y[:, None], None if noise is None else noise[:, None])
        if Yvar is not None and self._Yvar is not None:
            Yvar = torch.cat([self._Yvar, Yvar.to(self._Y).expand(len(X), 1)])
        X, Y = torch.cat([self._X, X.to(self._X)]), torch.cat([self._Y, Y.to(self._Y)])
        model._store_data(X, Y, Yvar)
        return model

    def _untransformed(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if not hasattr(self, "outcome_transform"):
            return Y, Yvar
        return self.outcome_transform.untransform(Y.double(), Yvar, X=X)


def _as_column(values: Any, name: str, rows: int) -> Tensor:
    values = data.as_tensor(values, name)
    values = values.reshape(-1, 1) if values.dim() < 2 else values
    if values.shape[-2:] != (rows, 1):
        raise ValueError(f"{name} must end in shape ({rows}, 1), got {tuple(values.shape)}.")
    return values


def _append(old: Tensor, new: Tensor, rank: int, batch: tuple[int, ...] = ()) -> Tensor:
    """Join along the dimension of points, ``-rank``, broadcasting the batch dimensions."""
    batch = torch.broadcast_shapes(batch, old.shape[:-rank], new.shape[:-rank])
    return torch.cat([part.expand((*batch, *part.shape[-rank:])) for part in (old, new)], -rank)


def _merge(old: Observations | None, new: Observations) -> Observations:
    if old is None:
        return new
    if (old.noise is None) != (new.noise is None):
        raise ValueError("Pass noise for every batch of fantasies, or for none.")
    noise = None if old.noise is None or new.noise is None else _append(old.noise, new.noise, 1)
    return Observations(_append(old.X, new.X, 2), _append(old.y, new.y, 1), noise)
