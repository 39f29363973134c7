"""The solver for a user's own kernel, mean and likelihood, which it fits through autograd."""

import copy
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from linear_operator import to_dense
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import minimize
from torch import Tensor
from torch.distributions import Uniform

from .. import priors
from ..data.points import Array, Points, to_numpy
from ..data.scaling import Units
from .algebra import log_prior
from .default_modules import DefaultKernel, DefaultMean
from .exact import Prior, Side, Solver
from .numpy_autograd import is_differentiated

# Raised by a covariance that is not positive definite, or a value outside a prior's support.
_FAILURES = np.linalg.LinAlgError, torch.linalg.LinAlgError, NanError, NotPSDError, ValueError
# GPyTorch unsets a kernel's active_dims while it evaluates it, which other threads would see.
_EVALUATING = threading.RLock()

# Maps the gradient W in a covariance matrix K to a scalar with the same gradient in the modules'
# parameters as Σ W ∘ K.
Chain = Callable[[Array], Tensor]


class Parameters:
    """A module's free raw parameters, as one vector.

    Attributes:
        bounds: ``p x 2``: those of unenforced constraints, and of uniform priors.
    """

    def __init__(self, module: Module) -> None:
        self._module, self.tensors, bounds = module, [], [np.empty((0, 2))]
        for _, tensor, constraint in module.named_parameters_and_constraints():
            if tensor.requires_grad:
                self.tensors.append(tensor)
                bounds.append(_bounds(module, tensor, constraint))
        self.bounds = np.concatenate(bounds)

    def get(self) -> Array:
        return self.flatten(self.tensors)

    def set(self, values: Array) -> None:
        pieces = torch.tensor(values).split([tensor.numel() for tensor in self.tensors])
        for tensor, piece in zip(self.tensors, pieces, strict=False):
            tensor.data = piece.view_as(tensor).clone()

    def log_prior(self) -> Tensor:
        terms = (p.log_prob(value(m)).sum() for _, m, p, value, _ in self._module.named_priors())
        return sum(terms, torch.zeros((), dtype=torch.float64))

    @staticmethod
    def flatten(tensors: list[Tensor] | tuple[Tensor, ...]) -> Array:
        return np.concatenate([np.empty(0), *(to_numpy(tensor).ravel() for tensor in tensors)])


@torch.enable_grad()
def _bounds(module: Module, raw: Tensor, constraint: Interval | None) -> Array:
    """The lower and the upper bound on each of a raw parameter's k values, ``k x 2``."""
    low, high = (torch.full_like(raw, end) for end in (-torch.inf, torch.inf))
    if constraint is not None and not constraint.enforced:
        low, high = (end.expand_as(raw) for end in constraint)
    for _, owner, prior, value_in, _ in module.named_priors():
        if not isinstance(prior, Uniform) or not (value := value_in(owner)).requires_grad:
            continue
        own = raw if constraint is None else constraint.transform(raw)
        is_read = torch.autograd.grad(value.sum(), raw, allow_unused=True)[0] is not None
        if is_read and torch.equal(value, own):
            margin = 1e-6 * (prior.high - prior.low)
            ends = [prior.low + margin, prior.high - margin]
            if constraint is not None:
                ends = [constraint.inverse_transform(end) for end in ends]
            low, high = low.fmax(ends[0]), high.fmin(ends[1])
    return np.stack([to_numpy(end).ravel() for end in (low, high)], 1).astype(float)


class SideModules(Module):
    """One side's copy of the modules."""

    def __init__(self, kernel: Kernel, mean: Mean, likelihood: Any) -> None:
        super().__init__()
        self.has_constant = isinstance(mean, DefaultMean) and mean.raw_constant.requires_grad
        self.kernel, self.likelihood = kernel, likelihood
        self.mean = ZeroMean() if self.has_constant else mean


class AutogradPrior(Prior):
    """The prior that the user's modules define. ``scale`` is their unit, in the engine's."""

    def __init__(self, modules: SideModules, units: Units, signal: float, dim: int) -> None:
        self.own, self._units, self.signal = modules, units, signal
        self.has_constant, self.scale = modules.has_constant, 1 / units.y_scale.item()
        self.noise = 0.0 if modules.likelihood is None else modules.likelihood.noise.item()
        self.lengthscale, self.floor = np.ones(dim), 1e-7 * signal

    def between(self, X: Array, train_X: Array) -> tuple[Array, Array, Array]:
        with torch.no_grad():
            mean, variance, cross = self.at(torch.from_numpy(X[:, None]), train_X)
        return to_numpy(mean[:, 0]), to_numpy(variance[:, 0, 0]), to_numpy(cross[:, 0])

    def mean_at(self, X: Tensor) -> Tensor:
        """The prior mean at ``m x d`` points, with a gradient only if they need one."""
        if isinstance(self.own.mean, ZeroMean):
            return torch.zeros_like(X[:, 0])
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiated(X)):
            return self.own.mean(self._units.restore_inputs(X)).to(X, copy=True)

    def at(self, X: Tensor, train_X: Array) -> tuple[Tensor, Tensor, Tensor]:
        x, train = map(self._units.restore_inputs, (X, torch.from_numpy(train_X)))
        rows, kernel, shape = x.flatten(0, 1), self.own.kernel, X.shape[:2]
        with _EVALUATING, torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiated(X)):
            among = kernel(rows, diag=True).reshape(-1, 1, 1) if shape[1] == 1 else kernel(x)
            cross = to_dense(kernel(rows, train)).unflatten(0, shape)
            values = self.own.mean(rows).reshape(shape), to_dense(among), cross
            # Copies, as a constant mean is a view of its parameter, and would ask for gradients.
            mean, among, cross = (value.to(X, copy=True) for value in values)
        return mean, among, cross

    def modules(self, units: Units) -> tuple[Mean, Kernel]:
        own = copy.deepcopy(self.own).to(units.x_scale.device)
        return own.mean, own.kernel


class AutogradSolver(Solver):
    """Finds the MAP parameters of the user's modules by L-BFGS.

    Until the modules hold empirical-Bayes values, an unsplit side is fitted as in ``SingleTaskGP``.
    """

    # L-BFGS stops at this relative gain, where the parameters are tied to the model's.
    tolerance = 1e-5

    def __init__(
        self, kernel: Kernel, mean: Mean, likelihood: Any, units: Units, has_empirical_prior: bool
    ) -> None:
        self._mean, self._units, self._modules = mean, units, SideModules(kernel, mean, likelihood)
        self.has_empirical_prior = has_empirical_prior
        free = Parameters(self._modules)
        self._center = free.get().clip(*free.bounds.T)
        self._ties_parent = has_empirical_prior or isinstance(self._modules.kernel, DefaultKernel)

    def fit(self, points: Points, warm_start: Any = None) -> Side:
        return self._fit(points, warm_start, self._ties_parent or warm_start is not None)

    def fit_roughly(self, points: Points) -> Side:
        return self._fit(points, None, is_tied=True)

    def fit_part(self, points: Points, parent: Side, warm_start: Any, resolution: float) -> Side:
        return self._fit(points, warm_start, is_tied=True)

    def write_typical(self, sides: list[Any], weights: Array) -> None:
        """Copy the largest side's parameters, as separate medians could fit no side."""
        largest = sides[weights.argmax()]
        Parameters(self._modules).set(Parameters(largest.prior.own).get())
        if self._modules.has_constant:
            self._mean.constant = self._units.y_scale * largest.constant

    def _fit(self, points: Points, warm_start: Any, is_tied: bool) -> Side:
        modules = copy.deepcopy(self._modules).train()
        free, width = Parameters(modules), np.full(len(self._center), priors.OWN_DEVIATION)
        start = self._center if warm_start is None else Parameters(warm_start.prior.own).get()

        worst = None

        def loss(values: Array) -> tuple[float, Array]:
            nonlocal worst
            free.set(values)
            try:
                value, gradient = self._log_posterior(points, modules, free)
            except _FAILURES:
                # Return a moderately high loss, so that the line search backtracks. A huge one
                # would shrink the step to nothing.
                return worst or 1e10, np.zeros(len(values))
            tie, stiffness = log_prior(values - self._center, width)
            total = -value - is_tied * tie
            worst = worst or total + abs(total) + 10
            return total, is_tied * stiffness * (values - self._center) - gradient

        if len(start):
            options = (
                {"maxiter": 60, "ftol": self.tolerance}
                if is_tied
                else {"maxiter": 300, "ftol": 1e-8}
            )
            best = minimize(
                loss, start, method="L-BFGS-B", jac=True, bounds=free.bounds, options=options
            )
            free.set(best.x)
        with torch.no_grad():
            side = self._side(points, modules)[0]
        # AIC's one nat for each parameter stands in for the Occam factor. The count is capped at d
        # + 2, as data seldom determines more than the lengthscales, an amplitude and a noise.
        count = min(len(start), points.X.shape[1] + 2)
        side.log_evidence += log_prior(free.get() - self._center, width)[0] - count
        side.effective_parameters = count or None
        side.varies = bool(np.ptp(points.y) > 0) or points.censoring is not None
        modules.eval()
        return side

    def _side(self, points: Points, modules: SideModules) -> tuple[Side, Tensor, Chain]:
        """The side, its prior mean at the points, and the `Chain` for its covariance."""
        X = self._units.restore_inputs(torch.from_numpy(points.X))
        with _EVALUATING:
            mean, covariance = modules.mean(X), to_dense(modules.kernel(X))
        signal = covariance.diagonal().mean().item() + 1e-300
        prior = AutogradPrior(modules, self._units, signal, X.shape[1])
        side = Side(points, prior, to_numpy(mean), to_numpy(covariance).copy())
        return side, mean, lambda W: (torch.from_numpy(W) * covariance).sum()

    @torch.enable_grad()
    def _log_posterior(
        self, points: Points, modules: SideModules, free: Parameters
    ) -> tuple[float, Array]:
        side, mean, chain = self._side(points, modules)
        # A linear surrogate with the likelihood's gradient, so that autograd skips the Cholesky.
        slope = (np.outer(side.alpha, side.alpha) - side.precision) / 2
        total = own_priors = free.log_prior()
        total = total + chain(slope) + mean @ torch.from_numpy(side.alpha)
        if modules.likelihood is not None:
            repeats = (side.scatter - side.repeats) / (2 * side.prior.noise)
            total = total + modules.likelihood.noise[0] * (
                slope.diagonal() @ (1 / points.count) + repeats
            )
        gradient = free.flatten(torch.autograd.grad(total, free.tensors, materialize_grads=True))
        value = side.log_likelihood + own_priors.item()
        if not math.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("A side's likelihood is not finite.")
        return value, gradient
