"""The joint posterior of several outcomes, which are independent unless a run fails."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from botorch.posteriors import Posterior
from torch import Tensor

from ..prediction.building import as_posterior
from ..prediction.composed import FailingRuns, Outcomes
from ..prediction.failure import Failure
from ..prediction.mixture import Mixture
from .forecast import Forecast, Noise


def joint_posterior(forecasts: Sequence[Forecast], X: Tensor, noises: Sequence[Noise]) -> Posterior:
    """The forecasts must have the same training rows."""
    pairs = list(zip(forecasts, noises, strict=True))
    if len(pairs) == 1:
        return forecasts[0].posterior(X, noises[0])
    given = Outcomes([each.posterior(X, noise, given_success=True) for each, noise in pairs])
    failure = run_failure(forecasts, X, given._extended_shape()[:-1])
    if failure is None:
        return given
    return FailingRuns(given, _indicator(failure, given.dtype), failure.value)


def run_failure(forecasts: Sequence[Forecast], X: Tensor, shape: torch.Size) -> Failure | None:
    """A run fails if any outcome is missing. Its ``value`` has one for each outcome."""
    each = [f.failure(f.runs.query(X), shape) if f.failures else None for f in forecasts]
    if not (failures := [failure for failure in each if failure is not None]):
        return None
    # Outcomes mostly go missing together, so their chances must not be multiplied.
    log_success = reduce(torch.minimum, (failure.log_success for failure in failures))
    leading = each[forecasts.index(most_failed(forecasts))]
    assert leading is not None
    return replace(leading, log_success=log_success, value=_values(forecasts, each))


def most_failed(forecasts: Sequence[Forecast]) -> Forecast:
    return max(forecasts, key=lambda f: int(f.runs.Y.isnan().sum()) * (f.failures is not None))


def _values(forecasts: Sequence[Forecast], failures: Sequence[Failure | None]) -> Tensor:
    """The outcomes of one middling run. A point that has been seen is no gain for any objective,
    whereas a middling value of each outcome could well lie beyond the Pareto front.
    """
    Y = torch.cat([forecast.runs.Y for forecast in forecasts], -1).double()
    typical = Y.nanmedian(0).values.nan_to_num()
    chosen = [forecast.runs.policy.failure_value for forecast in forecasts]
    for outcome, failure in enumerate(failures):
        typical[outcome] = typical[outcome] if failure is None else failure.value
    if len(complete := Y[~Y.isnan().any(-1)].T.contiguous()):
        ordered = complete.sort().values
        ranks, wanted = (torch.searchsorted(ordered, v) for v in (complete, typical[:, None]))
        typical = complete[:, (ranks - wanted).square().sum(0).argmin()]
    return Y.new_tensor([t if v is None else v for t, v in zip(typical, chosen, strict=True)])


def _indicator(failure: Failure, dtype: torch.dtype) -> Posterior:
    """A posterior that reads 1 where the run fails, and else 0."""
    zeros = torch.zeros_like(failure.log_success)
    nothing = Mixture.gaussian(zeros, zeros + 1e-60, zeros, zeros, zeros.unsqueeze(-1) + 1)

    def joint() -> Mixture:
        identity = torch.diag_embed(zeros + 1)
        return replace(nothing, value_correlation=identity, side_correlation=identity)

    return as_posterior(nothing, joint, dtype, None, failure.showing(zeros.new_ones(())))
