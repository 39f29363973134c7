"""The fast solver for the default modules: Newton steps to the most probable hyperparameters."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .. import priors
from ..budgets import FEW_ROWS, MANY_POINTS
from ..data.points import Array, Points, to_numpy
from ..data.scaling import Units
from .algebra import weighted_median
from .covariance import RBF, STRETCH, Inputs
from .default_modules import DefaultKernel, theta_of
from .exact import Side, Solver
from .fast_prior import Family, FastPrior, FastSide
from .hyperprior import AMPLITUDE, NOISE, SKEW, TAIL_WEIGHT, Curvature, Hyperprior
from .warping import unwarped_derivatives

_STEPS = 25
# A search ends when the predicted gain is below this many nats: for a full fit, and for a candidate
# side.
_TOLERANCE, _PART_TOLERANCE = 0.1, 0.5
# An unsplit GP fits a large jump as noise of about this share of the responses' spread.
_NOISE_OF_A_JUMP = 0.3
# Equal responses get a GP of this share of the usual scale.
_CONSTANT_SCALE = 1e-6
# Responses whose deviation is under this many rounding steps are not warped.
_COARSE = 2.0
# Nor if it is under this many deviations of their known noise. That goes through the warp's tangent
# at each reading, so a warp that bends within it could shrink every residual, with no merit.
_NOISY = 20.0

# A warp is tried unless the unwarped fit puts its log odds this far below zero.
_HOPELESS_WARP = 0.5

_SCALES, _WARP = [AMPLITUDE, NOISE], [SKEW, TAIL_WEIGHT]

# A side at its most probable θ, and its `FastSide.derivatives` there.
_Mode = tuple[FastSide, tuple[Array, Array]]


class Given(NamedTuple):
    """What a user has set on the default modules, in the engine's units.

    Attributes:
        theta: NaN where there is no value.
        is_frozen: Whether each value is fixed, rather than only a starting point.
        constant: The mean, if it is frozen.
        nu: The Matérn order, if it is not to be chosen.
    """

    theta: Array
    is_frozen: Array
    constant: float | None
    nu: float | None


@dataclass
class _Fit:
    """One θ that the search has tried. ``shared`` is the hyperprior's v."""

    side: FastSide
    shared: Array
    log_posterior: float
    position: Array
    precision: Array


class FastSolver(Solver):
    """Finds the MAP hyperparameters of the default kernel by Newton's method.

    Args:
        given: What the user has set or frozen.
        noise: If not None, this variance and the kernel's values centre an empirical-Bayes prior.
    """

    def __init__(
        self,
        kernel: DefaultKernel,
        mean: Any,
        units: Units,
        inputs: Inputs,
        given: Given,
        noise: float | None,
    ) -> None:
        self._kernel, self._mean, self._units, self._given = kernel, mean, units, given
        self._family = Family(inputs, given.nu or kernel.nu, given.constant)
        self.has_empirical_prior = noise is not None
        self._prior, self._amplitude = Hyperprior.default(inputs), 1.0
        if noise is not None:
            raw = np.concatenate([to_numpy(part).ravel() for part in kernel.raw_parameters()])
            theta = theta_of(
                raw, to_numpy(units.x_scale) * STRETCH[kernel.nu], units.y_scale.item()
            )
            self._prior = self._prior.around(np.r_[theta, math.log(noise) / 2, 0, 0])
            self._amplitude = math.exp(theta[-1])
        if given.constant is not None or given.is_frozen[_SCALES].any():
            # A frozen mean or scale is in the responses' units, which a warp would change.
            self._prior = self._prior.fixing(_WARP, 0.0)
        lengthscales, main_effects = np.arange(2 * len(inputs.kind)).reshape(2, -1)
        if given.is_frozen[lengthscales].all() and np.isnan(given.theta[main_effects]).all():
            # Switch off the main effects: they have no lengthscale, and would override the frozen
            # one.
            self._prior = self._prior.fixing(main_effects, self._prior.low[main_effects])

    def unwarped(self) -> Self:
        solver = copy.copy(self)
        solver._prior = self._prior.fixing(_WARP, 0.0)
        return solver

    def fit(self, points: Points, warm_start: Any = None) -> Side:
        """The MAP side, of the Matérn order with most evidence. The best so far starts the next."""
        if self._is_order_set:
            side = self._fit(points, self._family.nu, warm_start, 0.0, _TOLERANCE)
            return self._with_detail(side) if self.has_empirical_prior else side
        if warm_start is not None and warm_start.has_chosen_order:
            side = self.fit_part(points, warm_start, warm_start, 0.0)
            side.has_chosen_order = True
            return side
        # Among few points the posterior is multimodal, so the warm start serves only the first
        # order.
        is_settled = (
            warm_start is not None and warm_start.points is points and len(points) >= MANY_POINTS
        )
        fits, known = [], [warm_start] if is_settled else []
        for nu, log_odds in self._order_log_odds.items():
            fits.append(self._fit(points, nu, warm_start, 0.0, _TOLERANCE))
            fits[-1].log_evidence += log_odds
            warm_start = max(known + fits, key=_rounded_evidence)
        best = max(fits, key=_rounded_evidence)
        best.has_chosen_order = len(points) >= MANY_POINTS
        return best

    def fit_roughly(self, points: Points) -> Side:
        nu = self._family.nu if self._is_order_set else RBF
        return self.unwarped()._fit(points, nu, None, 0.0, len(points) / 20, _NOISE_OF_A_JUMP)

    def fit_part(self, points: Points, parent: Any, warm_start: Any, resolution: float) -> FastSide:
        nu = parent.prior.family.nu
        side = self._fit(points, nu, warm_start, resolution, _PART_TOLERANCE)
        if not self._is_order_set:
            side.log_evidence += self._order_log_odds.get(nu, 0.0)
        return side

    def write_typical(self, sides: list[Any], weights: Array) -> None:
        """Write the sides' weighted medians to the modules, which resist an unusual side."""
        theta = weighted_median([_rescaled(s.prior.theta, s.prior.scale) for s in sides], weights)
        nu = float(weighted_median([side.prior.family.nu for side in sides], weights))
        self._kernel.write(theta, nu, self._units.y_scale.item())
        if self._mean.raw_constant.requires_grad:
            constants = [np.mean(side.mean(side.points.X[:64])) for side in sides]
            self._mean.constant = self._units.y_scale * float(weighted_median(constants, weights))

    @property
    def _is_order_set(self) -> bool:
        """Whether the user or the empirical-Bayes values have settled the Matérn order."""
        return bool(self._given.nu or self.has_empirical_prior)

    @property
    def _order_log_odds(self) -> dict[float, float]:
        share, sparse = self._family.inputs.active_share, priors.SPARSE_ORDER_LOG_ODDS
        return {
            nu: share * log_odds + (1 - share) * sparse[nu]
            for nu, log_odds in priors.ORDER_LOG_ODDS.items()
        }

    def _with_detail(self, side: FastSide) -> FastSide:
        """If the noise is far above other neighbourhoods', try it as short-lengthscale signal."""
        prior, points, (count, dim) = side.prior, side.points, side.points.X.shape
        usual = self._prior.center[NOISE] - math.log(prior.scale)
        if not side.varies or prior.theta[NOISE] < usual + 1:
            return side
        start, theta = copy.copy(side), prior.theta.copy()
        theta[:dim] = np.log(np.ptp(points.X, axis=0) / count ** (1 / dim) + 1e-6) + 1
        theta[dim : 2 * dim], theta[_SCALES] = self._prior.center[dim : 2 * dim], (0.0, usual)
        start.prior = FastPrior(prior.family, theta, prior.scale, points)
        rival = self._fit(points, prior.family.nu, start, 0.0, _TOLERANCE)
        return rival if rival.log_evidence > side.log_evidence + 1 else side

    def _fit(
        self,
        points: Points,
        nu: float,
        warm_start: FastSide | None,
        resolution: float,
        tolerance: float,
        first_noise: float = 0.01,
    ) -> FastSide:
        """The most probable hyperparameters, with their Laplace evidence.

        With no warm start, the noise starts at no less than ``first_noise`` of the responses'
        spread.
        """
        scale, varies = _scale(points, self._amplitude)
        basis = self._family.inputs.basis(points.X)
        if not varies and not self._given.is_frozen[_SCALES].any():
            return self._flat(points, nu, basis, scale, resolution)
        scale = max(scale, resolution) if varies else 1.0
        prior = self._prior_for(points, nu, scale, resolution)
        if warm_start is not None and warm_start.varies:
            theta = _rescaled(warm_start.prior.theta, warm_start.prior.scale / scale)
        else:
            theta = prior.center.copy()
            if not self.has_empirical_prior:
                dim, extent = points.X.shape[1], np.ptp(points.X, axis=0).max()
                theta[:dim] += math.log(min(extent, 1.0) + 1e-6)
            theta[_SCALES] = theta[_SCALES].clip(np.log([0.7, first_noise]), np.log([5.0, 0.7]))
            given = _rescaled(self._given.theta, 1 / scale)
            theta = np.where(np.isnan(given), theta, given)
        theta = np.where(prior.scale > 0, theta, prior.center).clip(prior.low, prior.high)
        # A warm start at the noise's resolution may miss it by a rounding error.
        if resolution and theta[NOISE] < prior.low[NOISE] + 1e-9:
            theta[NOISE] = prior.low[NOISE]
        family = self._family._replace(nu=nu)
        # Among many points, the tolerance grows with their number.
        tolerance = max(tolerance, _TOLERANCE * (len(points) / MANY_POINTS) ** 1.5)
        starts, (count, dim) = [theta], points.X.shape
        if warm_start is None and self._family.inputs.design_levels == 3 and count < MANY_POINTS:
            # A dome has two modes: as a bump of the interactions, and as main effects.
            step = np.zeros(len(theta))
            step[:dim], step[dim : 2 * dim], step[NOISE] = 1.0, 3.0, -1.5
            starts.append((theta + step * (prior.scale > 0)).clip(prior.low, prior.high))
        search = _Search(family, points, basis, scale, prior, tolerance)
        return max(map(search.best, starts), key=_rounded_evidence)

    def _prior_for(self, points: Points, nu: float, scale: float, resolution: float) -> Hyperprior:
        is_sparse = nu == RBF and not self._is_order_set
        prior = self._prior.sparse(self._family.inputs) if is_sparse else self._prior
        center = (
            _rescaled(prior.center, 1 / scale) if self.has_empirical_prior else prior.center.copy()
        )
        low = prior.low.copy()
        low[NOISE] = max(low[NOISE], math.log(resolution / scale + 1e-300))
        center[NOISE] = max(center[NOISE], low[NOISE])
        prior = replace(prior, center=center, low=low)
        if points.noise is not None:
            prior = prior.fixing([NOISE], low[NOISE])
        # No warp on few or coarsely rounded values: it would only sharpen the density at the
        # commonest. Nor on a small design of three levels, where it can pass for a curvature.
        fewest = 30 if self._family.inputs.design_levels == 3 else 4
        finest = max(_COARSE * points.step, _NOISY * _known_deviation(points))
        if points.y.std() <= finest or points.is_exact.sum() < fewest:
            prior = prior.fixing(_WARP, 0.0)
        if (is_frozen := self._given.is_frozen).any():
            prior = prior.fixing(is_frozen, _rescaled(self._given.theta, 1 / scale)[is_frozen])
        return prior

    def _flat(
        self, points: Points, nu: float, basis: Array, scale: float, resolution: float
    ) -> FastSide:
        """The side of equal responses, with the evidence of zero residuals at the noise floor."""
        theta = np.where(self._given.is_frozen, self._given.theta, self._prior.center)
        theta[_SCALES] = 0.0, math.log(0.01)
        family = self._family._replace(nu=nu, constant=None)
        # The equal responses satisfy every censoring limit, so the limits add no information.
        count = points.is_exact.sum()
        level = replace(points, y=points.filled, censoring=None, excess=None)
        flat = FastSide(level, FastPrior(family, theta, scale, level), basis)
        flat.varies, observations = False, count - 1 + flat.repeats
        flat.log_evidence = -observations * math.log(max(resolution, scale))
        flat.log_evidence -= (count - 1) * math.log(2 * math.pi) / 2
        return flat


@dataclass(frozen=True)
class _Search:
    """The posterior over θ for one set of points, and the search for its mode."""

    family: Family
    points: Points
    basis: Array
    scale: float
    prior: Hyperprior
    tolerance: float

    def at(self, theta: Array, shared: Array, side: FastSide | None = None) -> _Fit:
        """Evaluate the log posterior at θ. ``side`` is the GP at θ, if already built."""
        if side is None:
            gp = FastPrior(self.family, theta, self.scale, self.points)
            side = FastSide(self.points, gp, self.basis)
        log_prior, position, precision = self.prior.log_density(theta, shared)
        return _Fit(side, shared, side.log_likelihood + log_prior, position, precision)

    def best(self, theta: Array) -> FastSide:
        """The side at the mode, with its responses warped if that has the greater evidence."""
        if not self.prior.scale[SKEW]:
            return self.climb(theta)[0]
        unwarped_search = replace(self, prior=self.prior.fixing(_WARP, 0.0))
        start = None
        if not theta[_WARP].any():
            start = side, slopes = unwarped_search.climb(theta)
            if _warp_posterior(side.prior.theta, self.prior, *slopes)[0] < -_HOPELESS_WARP:
                return side
            theta = side.prior.theta
        warped, slopes = self.climb(theta, start)
        log_odds, unwarped = _warp_posterior(
            warped.prior.theta, self.prior, 0 * slopes[0], slopes[1]
        )
        if log_odds <= 0:
            return side if not theta[_WARP].any() else unwarped_search.climb(unwarped)[0]
        return warped

    def climb(self, theta: Array, start: _Mode | None = None) -> _Mode:
        """Damped Newton steps within the bounds.

        The side gets its Laplace evidence, log p(y | θ) + log p(θ) − log |H| / 2, with H the
        curvature in units of the prior's. ``start`` is the result of a climb that ended at θ.
        """
        prior, reach, improved = self.prior, 1.0, True
        best = self.at(theta, prior.shared_at(theta), start and copy.copy(start[0]))
        if not len(prior.free):
            best.side.effective_parameters = None
            return best.side, (np.empty(0), np.empty(0))
        history = [-math.inf] * 3
        of_no_warp = None if theta[_WARP].any() or start else unwarped_derivatives(self.points)
        for attempt in range(_STEPS + 1):
            theta = best.side.prior.theta
            if improved:
                slopes = start[1] if start and not attempt else best.side.derivatives(of_no_warp)
                gradient, root = map(prior.pulled_back, slopes)
                gradient -= best.precision * best.position
                own = gradient[: len(prior.free)]
                is_held = np.where(
                    own < 0, *(ends[prior.free] for ends in _at_bounds(theta, prior))
                )
                own[is_held] = 0
            # Damping by the gradient's size holds each coordinate's step to about `reach`.
            damping = np.abs(gradient) / (2 * reach)
            damping[: len(own)][is_held] = 1e12
            step = Curvature(root, best.precision + damping).solve(gradient)
            step = step.clip(-2 * reach, 2 * reach)
            history.append(best.log_posterior)
            gain = min(step @ gradient, history[-1] - history[-4])
            if attempt == _STEPS or gain < self.tolerance:
                break
            trial = self.at(*prior.moved(theta, best.shared, step))
            improved = trial.log_posterior > best.log_posterior
            best, reach = (trial, min(2 * reach, 1.0)) if improved else (best, abs(step).max() / 8)
        curvature = Curvature(root, np.ones(len(gradient)))
        best.side.log_evidence = best.log_posterior - curvature.log_determinant / 2
        best.side.effective_parameters = curvature.effective_parameters
        best.side.trim()
        return best.side, slopes


def _known_deviation(points: Points) -> float:
    """That of the noisiest tenth of the rows, or what gaps and sources add to most of them."""
    parts = (points.noise, 0.9), (points.excess, 0.5)
    return math.sqrt(sum(np.quantile(part, share) for part, share in parts if part is not None))


def _rounded_evidence(side: Side) -> float:
    return round(side.log_evidence, 6)


def _at_bounds(theta: Array, prior: Hyperprior) -> tuple[Array, Array]:
    return theta <= prior.low, theta >= prior.high


def _warp_posterior(
    theta: Array, prior: Hyperprior, gradient: Array, root: Array
) -> tuple[float, Array]:
    """The log odds of a warp by the Savage–Dickey ratio, and θ given that there is none.

    Both come from the quadratic approximation at θ, where only the warp may be off its mode.
    """
    count, free = len(prior.free) + prior.loadings.shape[1], len(prior.free)
    curvature, axes = Curvature(prior.pulled_back(root), np.ones(count)), np.zeros((2, count))
    axes[[0, 1], [free - 2, free - 1]] = 1
    columns = np.array([curvature.solve(axis) for axis in axes])
    covariance, scale = columns @ axes.T, prior.scale[_WARP]
    mode = theta[_WARP] / scale + covariance @ (gradient[_WARP] * scale)
    pull = np.linalg.solve(covariance, mode)
    theta = prior.moved(theta, np.zeros(count - free), -(pull @ columns).clip(-1, 1))[0]
    theta[_WARP] = 0
    return (mode @ pull + np.linalg.slogdet(covariance)[1]) / 2, theta


def _rescaled(theta: Array, factor: float) -> Array:
    """θ with the amplitude and the noise's deviation multiplied by this factor."""
    theta = theta.copy()
    theta[_SCALES] += math.log(factor)
    return theta


def _scale(points: Points, typical: float) -> tuple[float, bool]:
    """The responses' spread, shrunk towards ``typical``; and whether they vary at all."""
    if points.is_all_censored:
        return typical, True
    excess = points.filled - points.y[0]
    extra = (
        points.scatter.sum() / (len(points) + points.freedom.sum())
        if points.noise is None
        else points.noise.min()
    )
    # A normal that is clipped to the share p of its values keeps about p^1.4 of its variance.
    own = math.sqrt(excess.var() / points.is_exact.mean() ** 1.4 + extra)
    rounding = 1e-13 * abs(points.y[0])
    if own <= max(rounding, 1e-14):
        # Limits at the very level of the readings say that it is no plateau.
        is_passed = (points.y == points.filled)[~points.is_exact].any()
        if points.censoring is not None and (is_passed or points.is_exact.sum() <= FEW_ROWS):
            return typical, True
        return max(_CONSTANT_SCALE * typical, 10 * rounding), False
    shrunk = own * (typical / own) ** (1 / (points.count @ points.is_exact))
    return max(shrunk, own / 3, rounding), True
