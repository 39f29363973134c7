"""The posterior over the parameters of a user's boundary.

B is linearised in them, which makes it a GP of low rank, and EP gives a Gaussian posterior. The
linearisation then moves to that posterior's mean, while the boundary hardens.
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from scipy.special import log_ndtr
from torch import Tensor

from ....boundaries import Boundary, is_fixed
from ....data.arrays import Array, to_numpy
from ....data.units import Units
from ....gp.parameters import Parameters
from .sites import Sites

# The latent noise, as a share of B's spread over the data, from soft to hard.
BLURS = np.geomspace(0.5, 1e-4, 9)
# No one response counts for more nats than this, as it may be wild.
_MOST_PREFERENCE = 12.0
# Finite differences: in B's spread, and in standard deviations of the posterior.
_DIFFERENCE, _NUDGE = 1e-5, 1e-3


@dataclass(frozen=True)
class Form:
    """A user's boundary on an engine's inputs, divided by its spread over the data."""

    boundary: Boundary
    units: Units
    input_transform: InputTransform | None
    spread: float = 1.0

    def __call__(self, X: Tensor) -> Tensor:
        return self.boundary(self.in_user_units(X)).to(X) / self.spread

    def in_user_units(self, X: Tensor) -> Tensor:
        X = self.units.restore_inputs(X.cpu())
        return X if self.input_transform is None else self.input_transform.untransform(X)

    def moved(self, theta: Array, X: Array) -> tuple[Self, Array]:
        """A copy with these raw parameters, and its values at X, which are NaN if it fails."""
        form = replace(self, boundary=copy.deepcopy(self.boundary), spread=1.0)
        Parameters(form.boundary).set(theta)
        return form.measured(X)

    @torch.no_grad()
    def measured(self, X: Array) -> tuple[Self, Array]:
        values = to_numpy(self(torch.from_numpy(X))) * self.spread
        with np.errstate(all="ignore"):
            spread = values.std() or 1.0
            return replace(self, spread=float(spread)), values / spread


@dataclass(frozen=True)
class KnownBoundary:
    """``nudged`` are a small step from the mean ``form``, along each axis of the posterior."""

    form: Form
    nudged: list[Form]
    blur: float

    @property
    def is_fixed(self) -> bool:
        """Whether it has nothing to learn, and so decides the sides alone."""
        return is_fixed(self.form.boundary)

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """B's mean, and its loadings on independent standard normals in a last dimension."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
            mean = self.form(X)
            steps = [(form(X) - mean) / _NUDGE for form in self.nudged]
        return mean, torch.stack([torch.zeros_like(mean), *steps], -1)

    @torch.no_grad()
    def z(self, X: Array) -> Array:
        """B's mean over its standard deviation."""
        mean, loadings = self.at(torch.from_numpy(X))
        return to_numpy(mean / (loadings.square().sum(-1) + self.blur**2).sqrt())

    def sides(self, X: Array, preference: Array) -> Array:
        """Whether each point is likelier on the high side, given its place and its response."""
        z = self.z(X)
        odds = (log_ndtr(z) - log_ndtr(-z)).clip(-2 * _MOST_PREFERENCE, 2 * _MOST_PREFERENCE)
        return odds + preference.clip(-_MOST_PREFERENCE, _MOST_PREFERENCE) > 0


def fit_form(form: Form, X: Array, preference: Array, blurs: Array = BLURS) -> KnownBoundary:
    """The posterior at the least blur that foresees the preferences about as well as any."""
    sites = Sites(preference.clip(-_MOST_PREFERENCE, _MOST_PREFERENCE))
    line, best_score = _Linearized(form, X), -np.inf
    for blur in blurs:
        for remaining in reversed(range(9)):
            step, root = line.posterior(sites, blur)
            if np.abs(line.features @ step).max() <= blur / 3:
                break
            if not remaining or (further := line.advanced(step, blur / 30)) is None:
                step = 0 * step
                break
            line = further
        if (score := sites.log_mass.sum()) < best_score - 1:
            break
        best_score, chosen = max(score, best_score), (line, step, root, blur)
    line, step, root, blur = chosen
    if blur == blurs[0] == BLURS[0]:
        # The form may be so wrong that it says next to nothing about the sides.
        return fit_form(form, X, preference, blur * np.array([9, 3, 1]))
    mean, *nudged = (line.moved(step + _NUDGE * axis)[0] for axis in [0 * step, *root.T])
    return KnownBoundary(mean, nudged, float(blur))


def approach(form: Form, X: Array, is_high: Array) -> Form:
    """The form that is nearest to ±1 on these sides. Far from the data, EP would feel no pull."""
    line = _Linearized(form, X)
    for _ in range(30):
        step = (np.where(is_high, 1.0, -1.0) - line.values) @ line.features / len(X)
        if (further := line.advanced(step, 0.1)) is None:
            break
        line = further
    return line.moved(np.zeros(line.features.shape[1]))[0]


class _Linearized:
    """B ≈ values + features · w, in whitened coordinates w, so that no parameter's units matter."""

    def __init__(self, form: Form, X: Array) -> None:
        self._X, self._form = X, replace(form, boundary=copy.deepcopy(form.boundary))
        free = Parameters(self._form.boundary)
        self._bounds = free.bounds.T
        self._theta = free.get().clip(*self._bounds)
        free.set(self._theta)
        self._form, self.values = self._form.measured(X)
        slopes, pull, stiffness = [np.empty((0, len(X)))], [], []
        for axis in np.eye(len(self._theta)):
            size, slope = self._slope(free, axis)
            slopes.append(slope[None])
            ends = (self._theta + k * size * axis for k in (-100, 0, 100))
            below, here, above = (_log_prior(free, theta) for theta in ends)
            pull.append((above - below) / (200 * size))
            stiffness.append((2 * here - above - below) / (100 * size) ** 2)
        free.set(self._theta)
        self._slopes = np.concatenate(slopes).T
        jacobian = self._slopes / len(X) ** 0.5
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = np.inf
        left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        kept = singular > 1e-4
        self.features = left[:, kept] * len(X) ** 0.5
        self._to_theta = right[kept].T / singular[kept] / lengths[:, None]
        # The unit precision keeps a step to what a linearisation can foresee.
        stiff = np.nan_to_num(stiffness, posinf=0).clip(0)
        self._precision = np.eye(kept.sum()) + (self._to_theta.T * stiff) @ self._to_theta
        self._pull = np.nan_to_num(pull, posinf=0, neginf=0) @ self._to_theta

    def _slope(self, free: Parameters, axis: Array) -> tuple[float, Array]:
        """A step that barely moves B, whatever the parameter's units and origin; and B's slope."""
        size = _DIFFERENCE * max(abs(self._theta @ axis), 1e-2)
        for _ in range(6):
            free.set(self._theta + size * axis)
            form, values = self._form.measured(self._X)
            change = np.abs(values * form.spread / self._form.spread - self.values).max()
            if 0.03 < change / _DIFFERENCE < 10:
                # A parameter that only scales B has no effect but rounding.
                matters = np.abs(values - self.values).max() > 1e-3 * change
                return size, matters * (values - self.values) / size
            size *= min(_DIFFERENCE / (change + 1e-300), 1e4) if np.isfinite(change) else 1e-3
        return _DIFFERENCE, np.zeros(len(self._X))

    def posterior(self, sites: Sites, blur: float) -> tuple[Array, Array]:
        """The mean of w, and a root of its covariance."""
        F = self.features
        for _ in range(30):
            precision = self._precision + (F.T * sites.precision) @ F
            root = np.linalg.inv(np.linalg.cholesky(precision)).T
            pull = self._pull + (sites.shift - sites.precision * self.values) @ F
            step, variance = root @ (pull @ root), ((F @ root) ** 2).sum(1)
            if sites.update(self.values + F @ step, variance + 1e-14, blur) < 0.05:
                break
        return step, root

    def _after(self, step: Array) -> Array:
        return (self._theta + self._to_theta @ step).clip(*self._bounds)

    def moved(self, step: Array) -> tuple[Form, Array]:
        return self._form.moved(self._after(step), self._X)

    def advanced(self, step: Array, least: float) -> "_Linearized | None":
        """Linearised anew, as far along as B changes as foreseen; None if by under ``least``."""
        for _ in range(12):
            foreseen = self._slopes @ (self._after(step) - self._theta)
            if np.abs(foreseen).max() < least:
                break
            form, values = self.moved(step)
            error = np.linalg.norm(values - self.values - foreseen)
            log_prior = _log_prior(Parameters(form.boundary), self._after(step))
            if error < np.linalg.norm(foreseen) / 2 and np.isfinite(log_prior):
                return _Linearized(form, self._X)
            step = step / 2
        return None


@torch.no_grad()
def _log_prior(free: Parameters, theta: Array) -> float:
    free.set(theta)
    try:
        return free.log_prior().item()
    except ValueError:
        return -np.inf
