"""Sample paths in BoTorch's shapes and the user's units."""

from collections.abc import Sequence

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor
from torch.special import log_ndtr

from ..budgets import CHUNK_POINTS
from ..data.checks import check_finite
from ..inference.features import Field, correlated_features
from ..inference.paths import BayesPaths, Paths, draw_paths
from ..posteriors.curves import curves_of
from .joint_fit import JointFit, most_failed, run_failure
from .outcome_fit import OutcomeFit


class JumpPaths(SamplePath):
    """Functions drawn from a model, which jump where their own boundaries lie.

    X's batch shape broadcasts against ``sample_shape``, then that of the data sets, and then the
    number of outcomes if there are several. Results have that batch shape, and a value a point.
    """

    def __init__(self, joint: JointFit, sample_shape: torch.Size) -> None:
        super().__init__()
        fits, layout = joint.fits, joint.layout
        self._layout, self._dtype, m = layout, fits[0].X.dtype, layout.num_outputs
        self._draws = torch.arange(sample_shape.numel()).view(sample_shape)
        self._outcomes = [OutcomePaths(fit, self._draws.numel()) for fit in fits]
        for i, ties in enumerate(joint.dependence()):
            own = self._outcomes[i * m : (i + 1) * m]
            root = torch.linalg.cholesky(ties.among(list(range(m)))).tolist()
            for paths, leader, weights in zip(own, ties.leaders, root, strict=True):
                paths.leader = None if own[leader] is paths else own[leader]
                paths.errors = [pair for pair in zip(weights, own, strict=True) if pair[0]]
        self._failures = [
            _FailurePaths([paths.fit for paths in self._outcomes[i : i + m]], self._draws.numel())
            for i in range(0, len(fits), m)
        ]

    def forward(self, x: Tensor) -> Tensor:
        check_finite(x, "X")
        values, layout, data = [], self._layout, self._outcomes[0].fit
        if data.config.tasks is not None and len(data.config.tasks.outputs) == 1:
            (x,) = data.config.tasks.completions(x, None, data.X.shape[-1]) or [x]
        for i, X in enumerate(layout.stacked.split_inputs(x, "X")):
            data_set, outcome = divmod(i, layout.num_outputs)
            given = self._outcomes[i](X, self._draws)
            values.append(self._failures[data_set](X, self._draws, given, outcome))
        return layout.stacked.join_values(values).to(self._dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""


class CurvePaths(SamplePath):
    """`JumpPaths` for outcomes that move together."""

    def __init__(self, joint: JointFit, sample_shape: torch.Size) -> None:
        super().__init__()
        curves = joint.curves
        assert curves is not None
        self._layout, self._fits = joint.layout, curves
        self._draws = torch.arange(sample_shape.numel()).view(sample_shape)
        self._scores = [OutcomePaths(fit, self._draws.numel()) for fit in curves.fits]
        self._normals = torch.randn(*sample_shape, 1, len(joint.fits)).to(curves.bases[0].center)

    def forward(self, x: Tensor) -> Tensor:
        check_finite(x, "X")
        each = self._layout.stacked.split_inputs(x, "X")
        if x.dim() < 3 or x.shape[-3] == 1:
            return self._curves(each[0]).mT
        return torch.stack([self._curves(X)[..., j] for j, X in enumerate(each)], -2)

    def _curves(self, X: Tensor) -> Tensor:
        law, bases = self._fits.predict(X, False, 1), self._fits.bases
        values, gates = [paths(X, self._draws) for paths in self._scores], len(bases) - 1
        stacked = torch.stack([*map(torch.round, values[:gates]), *values[gates:]], -1)
        return curves_of(law._stretched(stacked), bases, self._normals, law._noises).to(law._dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""


class OutcomePaths:
    """The paths of one outcome of one data set, given success."""

    # Those of the outcome whose boundaries it shares.
    leader: "OutcomePaths | None" = None
    # The weight that each outcome's normals have in its errors, its own among them.
    errors: Sequence[tuple[float, "OutcomePaths"]] = ()

    def __init__(self, fit: OutcomeFit, count: int) -> None:
        fit.require_unbatched("draw_matheron_paths")
        self.fit = fit
        self._paths = fit.engine and draw_paths(fit.engine, count)
        self._seed, self._count = int(torch.randint(2**62, ())), count

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        fit = self.fit
        if fit.transforms.input is None and X.shape[-1] != fit.X.shape[-1]:
            raise ValueError(f"X must have {fit.X.shape[-1]} columns, got shape {tuple(X.shape)}.")
        query = fit.query(X)
        if not self._paths:
            # With no success yet, any success beats a failure.
            level = fit.marginals(query.embedded).stddevs[..., 0, 0]
            return level.clamp(*fit.bounds).expand(
                torch.broadcast_shapes(level.shape, (*draws.shape, 1))
            )
        units = fit.fitted_engine("A path").spec.units
        if (len(self.errors) < 2 and self.leader is None) or not X.numel():
            y = _evaluated(self._paths, self._scaled(X), draws)
        else:
            center, width, normal = self._parts(X, draws)
            each = (
                w * (normal if own is self else own._parts(X, draws)[2]) for w, own in self.errors
            )
            y = center + width * (sum(each) if self.errors else normal)
        y = units.restore_responses(y)[0]
        if fit.alignment is not None:
            offset, scale, _, _ = fit.alignment.at(query.given, y.shape[-1])
            y = offset + scale * y
        for levels in fit.unseen(query):
            offsets = levels.offsets(self._seed, self._count)
            y = y + _evaluated(lambda table, which: table.gather(1, which), offsets, draws)
        inputs = query.transformed.expand(*y.shape, -1)
        y = fit.in_user_values(inputs, y)
        return y.clamp(*bounds) if (bounds := fit.bounds_of_forecasts) else y

    def _scaled(self, X: Tensor) -> Tensor:
        units = self.fit.fitted_engine("A path").spec.units
        return units.scale_inputs(self.fit.query(X).embedded)

    def _parts(self, X: Tensor, draws: Tensor) -> Tensor:
        """The centres, widths and normals of `BayesPaths.following`."""
        both = torch.cat([self._scaled(X), (self.leader or self)._scaled(X).detach()], -1)
        return _evaluated(self._following, both, draws)

    def _following(self, both: Tensor, draws: Tensor) -> Tensor:
        """At points in its own units, which stand beside the same in its leader's."""
        (own, others), leading = both.chunk(2, -1), self.leader and self.leader._paths
        assert isinstance(self._paths, BayesPaths)
        lead = (
            leading.following(others, draws, None)[1] if isinstance(leading, BayesPaths) else None
        )
        return self._paths.following(own, draws, lead)[0]


class _FailurePaths:
    """Where each path of one data set fails: a latent function of its own passes a threshold."""

    def __init__(self, fits: list[OutcomeFit], count: int) -> None:
        self._predictors, self._leading = fits, most_failed(fits)
        data, failures, self._latent = self._leading, self._leading.feasibility, None
        if failures is not None and data.Y.isnan().any():
            X = data.transforms.training_indicators(data.X)
            self._latent = Field(
                correlated_features(failures.model.correlation, X), X.shape[1], count
            )

    def __call__(self, X: Tensor, draws: Tensor, given_success: Tensor, outcome: int) -> Tensor:
        if self._latent is None:
            return given_success
        with torch.no_grad():
            points = self._leading.query(X).indicators.double()
            if len(self._predictors) == 1:
                failure = self._leading.failure(self._leading.query(X), points.shape[:-1])
            else:
                failure = run_failure(self._predictors, X, points.shape[:-1])
            if failure is None:
                return given_success
            works = log_ndtr(_evaluated(self._latent, points, draws)) <= failure.log_success
        return given_success.where(works, failure.value.view(-1)[outcome])


def _evaluated(paths: Paths, X: Tensor, draws: Tensor) -> Tensor:
    """At ``... x q x d`` points, whose batch shape broadcasts against that of the draws."""
    try:
        batch = torch.broadcast_shapes(X.shape[:-2], draws.shape)
    except RuntimeError:
        raise ValueError(
            f"X's batch shape {tuple(X.shape[:-2])} must broadcast against sample_shape, "
            f"{tuple(draws.shape)}."
        ) from None
    q, shared = X.shape[-2], X.shape[:-2][len(X.shape[:-2]) - min(draws.dim(), X.dim() - 2) :]
    if is_shared := shared.numel() == 1:
        # Every path is wanted at the same points, so each point is worked out once.
        points = X.flatten(0, -2)
        which = draws.flatten().expand(len(points), -1)
    else:
        points = X.expand(*batch, -1, -1).flatten(0, -2)
        which = draws.expand(batch).reshape(-1, 1).repeat_interleave(q, 0)
    if not len(points):
        return X.new_zeros(*batch, q)
    chunks = zip(points.cpu().split(CHUNK_POINTS), which.split(CHUNK_POINTS), strict=True)
    values = torch.cat([paths(*chunk) for chunk in chunks], -2).to(X.device)
    parts = values.shape[:-2]
    return (values.unflatten(-2, (-1, q)).mT if is_shared else values).reshape(*parts, *batch, q)
