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
from torch import Tensor

from ..boundaries import Boundary, is_fixed
from ..budgets import DIFFERENCE, MOST_ROUNDS, OVERRULES, PLAIN_DEVIATIONS, SAMPLE_ROWS
from ..data.points import Array, Points, to_numpy
from ..data.scaling import Units
from ..gp.algebra import Gaussian, gram
from ..gp.autograd_fit import Parameters
from ..gp.classifier import Sites, log_odds
from ..gp.exact import Solver
from ..gp.numpy_autograd import is_differentiated
from ..neighborhoods.subsets import spread_subset
from .leaves import Leaf
from .pairs import PairSearch

# The annealing schedule of the probit noise, as a share of B's spread over the data.
PROBIT_NOISES = np.geomspace(0.5, 1e-4, 9)
# A finite difference, in standard deviations of the posterior.
_NUDGE = 1e-3


@dataclass(frozen=True)
class ScaledBoundary:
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
class ParametricBoundary:
    """A Gaussian posterior over the parameters of a user's boundary.

    Attributes:
        form: The boundary at the posterior mean.
        nudged: The same, a small step along each axis of the posterior.
        probit_noise: The standard deviation of the noise that is added to B.
    """

    form: ScaledBoundary
    nudged: list[ScaledBoundary]
    probit_noise: float

    @property
    def is_fixed(self) -> bool:
        """Whether the boundary has no free parameter, and so decides the sides alone."""
        return is_fixed(self.form.boundary)

    @property
    def lengthscale(self) -> Array:
        """Ones: this boundary has no lengthscale, so distances are in the inputs' ranges."""
        return np.ones(len(self.form.units.x_scale))

    def latent(self, X: Tensor, own: Tensor | None = None) -> Gaussian:
        """B at ``b x q x d`` points. With so few parameters, no point need be left out."""
        mean, loadings = self.at(X.flatten(0, 1))
        return Gaussian(mean.view(X.shape[:2]), gram(loadings.unflatten(0, X.shape[:2])))

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """B's mean, and its loadings on independent standard normals in a last dimension."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_differentiated(X)):
            mean = self.form(X)
            steps = [(form(X) - mean) / _NUDGE for form in self.nudged]
        return mean, torch.stack([torch.zeros_like(mean), *steps], -1)

    @torch.no_grad()
    def z(self, X: Array) -> Array:
        """B's mean over its standard deviation."""
        mean, loadings = self.at(torch.from_numpy(X))
        return to_numpy(mean / (loadings.square().sum(-1) + self.probit_noise**2).sqrt())

    def sides(self, X: Array, log_ratio: Array) -> Array:
        """Whether each point is likelier on the high side, given its place and its response."""
        return log_odds(self.z(X)) + log_ratio.clip(-OVERRULES, OVERRULES) > 0


def fit_form(
    form: ScaledBoundary, X: Array, log_ratio: Array, probit_noises: Array = PROBIT_NOISES
) -> ParametricBoundary:
    """The posterior at the least probit noise that predicts the labels about as well as any."""
    sites = Sites(log_ratio.clip(-OVERRULES, OVERRULES))
    line, best_score = _Linearized(form, X), -np.inf
    for probit_noise in probit_noises:
        for remaining in reversed(range(9)):
            step, root = line.posterior(sites, probit_noise)
            if np.abs(line.features @ step).max() <= probit_noise / 3:
                break
            if not remaining or (further := line.advanced(step, probit_noise / 30)) is None:
                step = 0 * step
                break
            line = further
        if (score := sites.log_mass.sum()) < best_score - 1:
            break
        best_score, chosen = max(score, best_score), (line, step, root, probit_noise)
    line, step, root, probit_noise = chosen
    if probit_noise == probit_noises[0] == PROBIT_NOISES[0]:
        # The softest boundary won, so the form may be wrong. Try still larger probit noises.
        return fit_form(form, X, log_ratio, probit_noise * np.array([9, 3, 1]))
    mean, *nudged = (line.moved(step + _NUDGE * axis)[0] for axis in [0 * step, *root.T])
    return ParametricBoundary(mean, nudged, float(probit_noise))


def approach(form: ScaledBoundary, X: Array, is_high: Array) -> ScaledBoundary:
    """Fit B to labels of ±1 by least squares, as EP's gradient vanishes far from the data."""
    line = _Linearized(form, X)
    for _ in range(30):
        step = (np.where(is_high, 1.0, -1.0) - line.values) @ line.features / len(X)
        if (further := line.advanced(step, 0.1)) is None:
            break
        line = further
    return line.moved(np.zeros(line.features.shape[1]))[0]


class _Linearized:
    """B ≈ values + features · w, in whitened coordinates w, so that no parameter's units matter."""

    def __init__(self, form: ScaledBoundary, X: Array) -> None:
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
        # The identity damps each step, so that the linearisation stays valid.
        stiff = np.nan_to_num(stiffness, posinf=0).clip(0)
        self._precision = np.eye(kept.sum()) + (self._to_theta.T * stiff) @ self._to_theta
        self._pull = np.nan_to_num(pull, posinf=0, neginf=0) @ self._to_theta

    def _slope(self, free: Parameters, axis: Array) -> tuple[float, Array]:
        """A finite-difference step that barely moves B, in any units; and B's slope, ``n``."""
        size = DIFFERENCE * max(abs(self._theta @ axis), 1e-2)
        for _ in range(6):
            free.set(self._theta + size * axis)
            form, values = self._form.measured(self._X)
            change = np.abs(values * form.spread / self._form.spread - self.values).max()
            if 0.03 < change / DIFFERENCE < 10:
                # A parameter that only scales B has no effect but rounding.
                matters = np.abs(values - self.values).max() > 1e-3 * change
                return size, matters * (values - self.values) / size
            size *= min(DIFFERENCE / (change + 1e-300), 1e4) if np.isfinite(change) else 1e-3
        return DIFFERENCE, np.zeros(len(self._X))

    def posterior(self, sites: Sites, probit_noise: float) -> tuple[Array, Array]:
        """The mean of w, and a root of its covariance."""
        F = self.features
        for _ in range(30):
            precision = self._precision + (F.T * sites.precision) @ F
            root = np.linalg.inv(np.linalg.cholesky(precision)).T
            pull = self._pull + (sites.shift - sites.precision * self.values) @ F
            step, variance = root @ (pull @ root), ((F @ root) ** 2).sum(1)
            if sites.update(self.values + F @ step, variance + 1e-14, probit_noise) < 0.05:
                break
        return step, root

    def _after(self, step: Array) -> Array:
        return (self._theta + self._to_theta @ step).clip(*self._bounds)

    def moved(self, step: Array) -> tuple[ScaledBoundary, Array]:
        return self._form.moved(self._after(step), self._X)

    def advanced(self, step: Array, least: float) -> "_Linearized | None":
        """Backtrack until B moves as predicted; relinearise. None if it moves under ``least``."""
        for _ in range(12):
            predicted = self._slopes @ (self._after(step) - self._theta)
            if np.abs(predicted).max() < least:
                break
            form, values = self.moved(step)
            error = np.linalg.norm(values - self.values - predicted)
            log_prior = _log_prior(Parameters(form.boundary), self._after(step))
            if error < np.linalg.norm(predicted) / 2 and np.isfinite(log_prior):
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


def fit_parametric(
    points: Points, form: ScaledBoundary, solver: Solver, explore: bool
) -> tuple[ParametricBoundary, Array]:
    """Learn a user's boundary from all the data, along with the side of each point.

    Args:
        explore: Whether to look for the jump everywhere, rather than near the given boundary.

    Returns:
        The boundary's posterior, and whether each point is on its high side.
    """
    boundary = copy.deepcopy(form.boundary).eval()
    # The boundary is hard, so its sharpness has no effect.
    boundary.raw_sharpness.requires_grad_(False)
    form = replace(form, boundary=boundary)
    if is_fixed(boundary):
        form, values = form.measured(points.X)
        return ParametricBoundary(form, [], PROBIT_NOISES[-1]), values > 0
    rows = spread_subset(points.X, SAMPLE_ROWS)
    if np.ptp(form.measured(points.X)[1]) == 0:
        X = form.in_user_units(torch.from_numpy(points.X))
        boundary.initialize_from_data(X, torch.from_numpy(points.y))
    log_ratio, is_judged = np.zeros(len(points)), np.zeros(len(points), bool)
    fitted, log_ratio[rows] = _first_guess(points[rows], form, solver, explore)
    is_judged[rows] = True
    for _ in range(MOST_ROUNDS):
        distance = np.abs(fitted.z(points.X))
        if is_judged[distance < PLAIN_DEVIATIONS].all():
            break
        # Take the rows nearest the boundary, preferring uncertain ones that have no ratio yet.
        rows = np.sort(
            np.argsort(distance + PLAIN_DEVIATIONS * is_judged, kind="stable")[:SAMPLE_ROWS]
        )
        near, is_high = points[rows], fitted.sides(points.X[rows], log_ratio[rows])
        if (refined := _refined_log_ratio(near, is_high, solver)) is not None:
            log_ratio[rows] = refined
        is_judged[rows] = True
        probit_noises = PROBIT_NOISES[max(fitted.probit_noise, PROBIT_NOISES[2]) >= PROBIT_NOISES]
        fitted = fit_form(fitted.form, points.X[is_judged], log_ratio[is_judged], probit_noises)
    return fitted, fitted.sides(points.X, log_ratio)


def _refined_log_ratio(points: Points, is_high: Array, solver: Solver) -> Array | None:
    """The log-likelihood ratios of the best pair near this labelling, oriented as it is."""
    pairs = PairSearch(Leaf.of(solver.fit(points)), solver)
    alike = [labels ^ ((labels == is_high).mean() < 0.5) for labels in pairs.proposals]
    found = pairs.refined([is_high, *alike])
    return found[0].log_ratio if found else None


def _first_guess(
    points: Points, form: ScaledBoundary, solver: Solver, explore: bool
) -> tuple[ParametricBoundary, Array]:
    """The boundary's posterior and the log-likelihood ratios, from the best of several starts."""
    form, values = form.measured(points.X)
    best = ParametricBoundary(form, [], PROBIT_NOISES[-1]), np.zeros(len(points))
    if len(points) < 4 or np.ptp(points.y) == 0:
        return best
    pairs = PairSearch(Leaf.of(solver.fit(points)), solver)
    starts = [(form, values > 0)]
    for found in pairs.refined(pairs.proposals)[:1]:
        # Either side may be the high one. Try first the orientation nearer to the user's start.
        alike = found.is_high ^ (values[found.is_high].mean() < values[~found.is_high].mean())
        # If the form is slightly wrong, only labels from the responses give unmixed sides.
        starts.append((form, alike))
        for labels in (alike, ~alike) if explore else ():
            near = approach(form, points.X, labels)
            fitted = fit_form(near, points.X, np.where(labels, 4.0, -4.0), PROBIT_NOISES[:5])
            starts.append((fitted.form, fitted.sides(points.X, np.where(labels, 4.0, -4.0))))
    best_evidence = -np.inf
    for start, is_high in starts:
        pair = None
        for _ in range(5):
            if is_high.all() or not is_high.any() or (pair and (pair.is_high == is_high).all()):
                break
            pair = pairs.fit(is_high, pair)
            log_ratio = pair.log_ratio
            fitted = fit_form(start, points.X, log_ratio)
            start, is_high = fitted.form, fitted.sides(points.X, log_ratio)
            # Penalise labels that contradict the boundary, or a noisy boundary would score as well.
            evidence = pair.log_evidence() - 2 * np.sum(pair.is_high != (fitted.z(points.X) > 0))
            if evidence > best_evidence + 1:
                best, best_evidence = (fitted, log_ratio), evidence
    return best
