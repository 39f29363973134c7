"""Chooses the posterior for a mixture, with its failures and its transforms."""

from collections.abc import Callable
from typing import TypeGuard, cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from .failing import FailingPosterior
from .failure import Failure
from .marginals import Prediction
from .mixture import Mixture
from .outcome import Warp
from .posterior import JumpPosterior

_EAGER_POINTS, _EAGER_ENTRIES = 256, 2**25


def is_small(X: Tensor) -> bool:
    """Whether to compute the correlations along with the marginals, rather than on first use."""
    q = X.shape[-2]
    return q <= _EAGER_POINTS and X.shape[:-1].numel() * q <= _EAGER_ENTRIES


def is_affine(transform: PosteriorTransform | None) -> TypeGuard[ScalarizedPosteriorTransform]:
    """Whether it only stretches and shifts one outcome. BoTorch's own way drops the mixture."""
    return (
        isinstance(transform, ScalarizedPosteriorTransform)
        and type(transform).forward is ScalarizedPosteriorTransform.forward
        and cast(Tensor, transform.weights).numel() == 1
    )


def as_posterior(
    mixture: Mixture,
    joint: Callable[[], Mixture] | None,
    dtype: torch.dtype,
    warp: Warp | None,
    failure: Failure | None = None,
    affine: ScalarizedPosteriorTransform | None = None,
) -> Posterior:
    """``failure`` has its value in the user's units, and ``affine`` applies to those."""
    if failure is not None and warp is not None:
        failure = failure.converted(warp.to_model)
    if affine is not None:
        weight, offset = cast(Tensor, affine.weights).to(mixture.means)[0], affine.offset
        if warp is None:
            mixture = mixture.rescale(weight, offset)
            failure = failure and failure.converted(lambda value: value * weight + offset)
        else:
            warp = warp.rescale(weight, offset)
    posterior = JumpPosterior(mixture, joint, dtype)
    if failure is not None:
        posterior, mixture = FailingPosterior(posterior, failure), failure.added_to(mixture)
    if warp is None:
        return posterior
    prediction = Prediction(mixture, dtype, warp)
    return TransformedPosterior(
        posterior,
        sample_transform=lambda samples: warp.to_user(samples).to(dtype),
        mean_transform=lambda *_: prediction.mean.unsqueeze(-1),
        variance_transform=lambda *_: prediction.variance.unsqueeze(-1),
    )
