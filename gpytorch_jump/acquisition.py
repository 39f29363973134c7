"""Acquisition functions that read a model's whole mixture, not just its mean and variance."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from scipy.spatial import cKDTree
from torch import Tensor
from torch.special import erfcx, ndtr

from .data.responses import Bounds
from .model import JumpGP, LocalGP
from .posteriors.mixture import OutcomeWarp
from .posteriors.prediction import Prediction
from .priors import HIDDEN_REGION_DOUBT

__all__ = ["ExpectedErrorReduction", "MixtureLogExpectedImprovement", "RegionUncertainty"]

# The finite-difference step, as a share of each input's range.
_STEP = 1e-4


class _MixtureAcquisition(AcquisitionFunction):
    """An acquisition function that reads the components of one outcome's `Prediction`."""

    model: JumpGP | LocalGP

    def __init__(self, model: Model) -> None:
        if not isinstance(model, JumpGP | LocalGP):
            raise TypeError(f"model must be a JumpGP or a LocalGP, got {type(model).__name__}.")
        super().__init__(model)
        self._is_checked = False

    def _components(self, X: Tensor, noise: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, means and variances at ``... x 1 x d`` points, each ``... x components``."""
        mixture = self._prediction(X, noise)
        return (
            mixture.component_weights.squeeze(-2).double(),
            mixture.component_means.squeeze(-2).double(),
            mixture.component_variances.squeeze(-2).double(),
        )

    def _prediction(self, X: Tensor, noise: bool = False) -> Prediction:
        if not self._is_checked:
            posterior: Any = self.model.posterior(X.detach().reshape(-1, X.shape[-1])[:1])
            if posterior.mean.shape[-2] != 1:
                raise NotImplementedError(
                    f"{type(self).__name__} needs one mixture a point, which a one-to-many input "
                    "transform does not give. Use a Monte Carlo acquisition function, such as "
                    "qLogExpectedImprovement."
                )
            self._is_checked = True
        return self.model.predict(X, noise)

    def _log_success(self, X: Tensor) -> Tensor:
        return self.model.log_success_weight(X).squeeze(-1)


def _log_improvement(u: Tensor) -> Tensor:
    """log(φ(u) + u Φ(u)), without the cancellation that ruins it far below zero."""
    near, far = u.clamp_min(-1), u.clamp(-1e3, -1)
    direct = ((-(near**2) / 2).exp() / math.sqrt(2 * math.pi) + near * ndtr(near)).log()
    ratio = (far * erfcx(-far / math.sqrt(2)) * math.sqrt(math.pi / 2)).log1p()
    ratio = ratio.where(u > -1e3, -2 * (-u.clamp_max(-1)).log())
    return direct.where(u > -1, ratio - u**2 / 2 - math.log(2 * math.pi) / 2)


def _warped_improvement(
    means: Tensor, stddevs: Tensor, best: Tensor, ideal: float, warp: OutcomeWarp, sign: int
) -> Tensor:
    """log E[(min(y, ideal) − best)⁺], where y is a warp of each normal z, and all are times sign.

    That is z's own improvement times the warp's mean secant over it, which is found on a grid.
    """
    start = sign * warp.to_model(sign * best)
    start = start.where(start.isfinite(), means - 8 * stddevs)
    u, steps = ((means - start) / stddevs)[..., None], torch.linspace(0.02, 0.98, 25).to(means)
    t = torch.lerp((u - 5).relu(), u.relu() + 6 / (1 + (-u).relu() / 2), steps)
    weights = (t * (u - t / 2)).softmax(-1)
    values = sign * warp.to_user(sign * (start[..., None] + stddevs[..., None] * t))
    gain = (weights * (values.clamp_max(ideal) - best[..., None]).clamp(1e-300, 1e300)).sum(-1)
    return _log_improvement(u[..., 0]) + gain.log() - (weights * t).sum(-1).log()


def log_expected_improvement(law: Prediction, best: Tensor, sign: int, bounds: Bounds) -> Tensor:
    """Of sign · y over ``best``, at each of the prediction's points."""
    means, stddevs = sign * law._means, law._stddevs
    worst, ideal = sorted(sign * end for end in bounds)
    best = best.to(stddevs)[..., None]
    start = best.clamp_min(worst)
    if law._warp is not None:
        each = _warped_improvement(means, stddevs, start, ideal, law._warp, sign)
    else:
        start = start.minimum(ideal - 1e-6 * stddevs)
        each = _log_improvement((means - start) / stddevs)
        if math.isfinite(ideal):
            beyond = _log_improvement((means - ideal) / stddevs) - each
            each = each + (-beyond.clamp_max(-1e-12).expm1()).log()
        each = each + stddevs.log()
    if (best < worst).any():
        each = torch.logaddexp(each, (worst - best).relu().log())
    return (law._log_weights + each).logsumexp(-1)


class MixtureLogExpectedImprovement(_MixtureAcquisition):
    """log Σ_c w_c σ_c h((μ_c − best_f) / σ_c), where h(u) = φ(u) + u Φ(u).

    BoTorch's ``LogExpectedImprovement`` sees one Gaussian, whose variance is inflated at every
    cliff. This sums the improvement side by side. A run that fails improves on nothing, and
    none improves beyond ``outcome_bounds``.

    Args:
        model: A fitted `JumpGP`.
        best_f: The value to improve on; a tensor broadcasts against the batch of X.
        maximize: Whether higher is better.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 12)
        >>> y = torch.where(x < 0.6, x, -5.0)
        >>> acquisition = MixtureLogExpectedImprovement(JumpGP(x, y).fit(), y.max())
        >>> acquisition(torch.tensor([0.3, 0.58, 0.8]).view(3, 1, 1)).argmax().item()
        1
    """

    _log = True
    best_f: Tensor

    def __init__(self, model: Model, best_f: float | Tensor, maximize: bool = True) -> None:
        super().__init__(model)
        if model.num_outputs > 1:
            raise NotImplementedError(
                f"{type(self).__name__} scores one outcome, and the model has {model.num_outputs}. "
                "Pass model.subset_output([j]), or use a Monte Carlo acquisition function."
            )
        self.register_buffer("best_f", torch.as_tensor(best_f, dtype=torch.float64))
        if not self.best_f.isfinite().all():
            raise ValueError(f"best_f must be finite, got {best_f}.")
        self.maximize = maximize

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value at each of ``batch x 1 x d`` points."""
        sign, bounds = 1 if self.maximize else -1, self.model._first.bounds
        best = sign * self.best_f[..., None]
        value = log_expected_improvement(self._prediction(X), best, sign, bounds).squeeze(-1)
        return (value + self._log_success(X)).to(X)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            raise NotImplementedError(
                f"{type(self).__name__} scores one point at a time. For pending points or q > 1, "
                "use a Monte Carlo acquisition function, such as qLogExpectedImprovement."
            )


class _ActiveLearning(_MixtureAcquisition):
    """An acquisition function that weighs a point by the gap around it."""

    _log = True

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        if self.model.batch_shape:
            raise NotImplementedError(
                f"{type(self).__name__} does not work on batches or fantasies."
            )
        measured = self._measured().double()
        span = measured.amax(0) - measured.amin(0)
        self._span = span.where(span > 0, 1.0)
        self._index = cKDTree((measured / self._span).numpy(force=True))
        self.set_X_pending(X_pending)

    def _measured(self) -> Tensor:
        return self.model._first.X

    def _gap(self, points: Tensor) -> Tensor:
        """The distance from ``batch x 1 x d`` scaled points to the nearest measured or pending."""
        rows = self._index.query(points.reshape(-1, points.shape[-1]).numpy(force=True))[1]
        offsets = points - points.new_tensor(self._index.data[rows]).view_as(points)
        if self.X_pending is not None:
            offsets = torch.cat([offsets, points - self.X_pending.to(points) / self._span], -2)
        return (offsets.square().sum(-1).amin(-1) + 1e-18).sqrt()


class RegionUncertainty(_ActiveLearning):
    """For mapping regions: the log of the doubt about x's region, times the room around x.

        log [(1 − Σ_r p_r(x)² + ε) gap(x)²]

    The first factor is the Gini impurity of `JumpGP.region_probabilities`, and the gap is the
    distance to the nearest sample. ε sends a point into any wide gap, where a whole region could
    hide. A run that fails tells nothing.

    Args:
        model: A fitted `JumpGP`, with any number of outcomes, and with or without labels.
        X_pending: As for `ExpectedErrorReduction`.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 12)
        >>> acquisition = RegionUncertainty(JumpGP(x, x + 5 * (x > 0.5)).fit())
        >>> acquisition(torch.tensor([0.14, 0.5, 0.86]).view(3, 1, 1)).argmax().item()
        1
    """

    model: JumpGP

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        if not isinstance(model, JumpGP):
            raise TypeError(f"model must be a JumpGP, got {type(model).__name__}.")
        model._config.options.require_bayes("RegionUncertainty")
        super().__init__(model, X_pending)

    def _measured(self) -> Tensor:
        X, labels = super()._measured(), self.model._joint.labels
        return X if labels is None else torch.cat([X, labels.X.to(X)])

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value at each of ``batch x 1 x d`` points."""
        chances = self.model.region_probabilities(X).double().squeeze(-2)
        doubt = (1 - chances.square().sum(-1)).relu() + HIDDEN_REGION_DOUBT
        room = min(X.shape[-1], 2) * self._gap(X.double() / self._span).log()
        return (doubt.log() + room + self._log_success(X)).to(X)


class ExpectedErrorReduction(_ActiveLearning):
    """For active learning: the log of the absolute error that a measurement at x would remove.

    Two errors are expected at x. One is on its own side, and a measurement lowers it by as much as
    the noise allows. The other is the jump times the chance of the wrong side. Each is weighted by
    the room it has: the first fills the gap to the nearest point, and the second only the band
    in which the side is uncertain. So points go to a boundary until that band is thin. A run that
    fails removes no error. Several outcomes' errors are added, each over its standard deviation.

    Args:
        model: A fitted `JumpGP`.
        X_pending: Points that are chosen but not yet measured, ``p x d``. They narrow the gaps, so
            ``optimize_acqf(..., q=q, sequential=True)`` gives a spread-out batch.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 12)
        >>> acquisition = ExpectedErrorReduction(JumpGP(x, x + 5 * (x > 0.5)).fit())
        >>> acquisition(torch.tensor([0.14, 0.5, 0.86]).view(3, 1, 1)).argmax().item()
        1
    """

    # For several outcomes: a function for each, and the logarithm of its standard deviation.
    _outcomes: Sequence[tuple["ExpectedErrorReduction", float]] = ()

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)
        if model.num_outputs > 1:
            singles = (self.model.subset_output([j]) for j in range(model.num_outputs))
            self._outcomes = [(type(self)(each), _log_deviation(each._first.Y)) for each in singles]

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value at each of ``batch x 1 x d`` points."""
        if self._outcomes:
            for function, _ in self._outcomes:
                function.X_pending = self.X_pending
            shares = [function(X) - min(scale, 500) for function, scale in self._outcomes]
            return torch.stack(shares).logsumexp(0)
        dim, points = X.shape[-1], X.double()
        weights, levels, variances = self._components(points)
        # The slope is greatest in this direction, so a turn of it would change nothing.
        step, origin = _STEP * self._span * self._uphill(points), levels[..., :1].detach()
        around = self._components(torch.stack([points + step, points - step]))
        above, below = (around[0] * (around[1] - origin)).sum(-1)
        slope = (above - below).abs() / (2 * _STEP)

        noises = (self._components(points, noise=True)[2] - variances).relu()
        remaining = variances * (noises + 1e-12 * variances) / (variances + noises)
        own_side = (weights * (variances.sqrt() - remaining.sqrt())).sum(-1)
        jumps = (levels.unsqueeze(-1) - levels.unsqueeze(-2)).abs()
        wrong_side = (weights.unsqueeze(-1) * jumps * weights.unsqueeze(-2)).sum((-1, -2)) / 2

        gap = self._gap(points / self._span)
        # Across the band the mean moves by the whole jump, so its slope tells the band's width.
        share_of_gap = wrong_side / (wrong_side + slope * gap / 4 + 1e-9 * own_side)
        removed = min(dim, 2) * gap.log() + (own_side + wrong_side * share_of_gap).log()
        return (removed + self._log_success(X)).to(X)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _uphill(self, points: Tensor) -> Tensor:
        """The unit vector along which the mean rises fastest, in shares of the inputs' ranges."""
        points = points.detach().clone().requires_grad_()
        weights, levels, _ = self._components(points)
        mean = (weights * (levels - levels[..., :1].detach())).sum()
        gradient = torch.autograd.grad(mean, points)[0] * self._span
        return torch.nn.functional.normalize(gradient, dim=-1, eps=1e-150)


def _log_deviation(Y: Tensor) -> float:
    """Infinite for an outcome that has shown no variation, and so no error to weigh."""
    values = Y[~Y.isnan()].double()
    return math.log(values.std()) if len(values.unique()) > 1 else math.inf
