"""Acquisition functions that read a model's whole mixture, not just its mean and variance."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import _log_ei_helper
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from .data import check_finite
from .mixture import Mixture
from .posterior import JumpPosterior
from .surrogate import Surrogate

__all__ = ["ExpectedError", "MixtureLogExpectedImprovement"]


class _MixtureAcquisition(AcquisitionFunction):
    def __init__(self, model: Model) -> None:
        if not isinstance(model, Surrogate):
            raise TypeError(f"model must be a JumpGP or a LocalGP, got {type(model).__name__}.")
        super().__init__(model)

    def _mixture(self, X: Tensor) -> Mixture:
        posterior = self.model.posterior(X)
        if not isinstance(posterior, JumpPosterior) or posterior.mean.shape[-2] != 1:
            raise NotImplementedError(
                f"{type(self).__name__} needs one Gaussian mixture a point, which a nonlinear "
                "outcome transform or a one-to-many input transform does not give. Use a Monte "
                "Carlo acquisition function, such as qLogExpectedImprovement."
            )
        return posterior._marginals

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            raise NotImplementedError(
                f"{type(self).__name__} scores one point at a time. For pending points or q > 1, "
                "use a Monte Carlo acquisition function, such as qLogExpectedImprovement."
            )


class MixtureLogExpectedImprovement(_MixtureAcquisition):
    """log Σ_c w_c σ_c h((μ_c − best_f) / σ_c), where h(u) = φ(u) + u Φ(u).

    BoTorch's ``LogExpectedImprovement`` sees one Gaussian, whose variance is inflated at every
    cliff. This sums the improvement side by side.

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
        self.register_buffer("best_f", torch.as_tensor(best_f, dtype=torch.float64))
        check_finite(self.best_f, "best_f")
        self.maximize = maximize

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value at each of ``batch x 1 x d`` points."""
        mixture = self._mixture(X)
        stddevs = mixture.variances.sqrt()
        gain = (mixture.means - self.best_f.to(stddevs)[..., None, None]) / stddevs
        each = _log_ei_helper(gain if self.maximize else -gain) + stddevs.log()
        return (mixture.log_weights + each).logsumexp(-1).squeeze(-1).to(X)


class ExpectedError(_MixtureAcquisition):
    """For active learning: the log of the absolute error that the model expects to make at x.

    The error is measured as E|f − f′| / 2, for two independent draws from the mixture. Near a
    boundary that is about the jump times the chance of the wrong side; within a region it is in
    proportion to the standard deviation. So points go to whichever is now the larger.

    Args:
        model: A fitted `JumpGP`.

    Example:
        >>> from gpytorch_jump import JumpGP
        >>> x = torch.linspace(0, 1, 12)
        >>> acquisition = ExpectedError(JumpGP(x, x + 5 * (x > 0.5)).fit())
        >>> acquisition(torch.tensor([0.14, 0.5, 0.86]).view(3, 1, 1)).argmax().item()
        1
    """

    _log = True

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value at each of ``batch x 1 x d`` points."""
        mixture = self._mixture(X)
        weights, means, variances = mixture.log_weights.exp(), mixture.means, mixture.variances
        gap = means.unsqueeze(-1) - means.unsqueeze(-2)
        spread = (2 * (variances.unsqueeze(-1) + variances.unsqueeze(-2))).sqrt()
        z = gap / spread
        distance = gap * z.erf() + spread * (-z * z).exp() / math.sqrt(math.pi)
        error = (weights.unsqueeze(-1) * distance * weights.unsqueeze(-2)).sum((-1, -2)) / 2
        return error.log().squeeze(-1).to(X)
