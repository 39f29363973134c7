"""How much a model's sources agree."""

import torch
from torch import Tensor

from ..budgets import SAMPLE_ROWS
from ..gp.algebra import standardize
from ..surrogate.outcome_fit import OutcomeFit


@torch.no_grad()
def source_correlations(fit: OutcomeFit) -> Tensor:
    """Cov(f_s, f_t) = Cov_x(E f_s, E f_t) + E_x Cov(f_s, f_t | x, sides), over the inputs."""
    tasks = fit.config.tasks
    assert tasks is not None
    fit.require_unbatched("task_correlations")
    X = fit.X.unique(dim=0)
    X = X[:: -(-len(X) // SAMPLE_ROWS), None].repeat(1, len(tasks.codes), 1)
    X[..., tasks.column] = X.new_tensor(tasks.codes)
    # The engine's units are common to the sources, but for their signs.
    mixture = fit.correlated(fit.query(X).embedded)
    means, within, _ = mixture.moments()
    means, spreads = means - means.mean(0), within.sqrt().unsqueeze(-1)
    unknown = (spreads * mixture.value_correlation * spreads.mT).mean(0)
    signs = fit.alignment.at(X[0])[1].sign() if fit.alignment else torch.ones_like(means[0])
    return standardize(means.T @ means / len(means) + unknown, 1e-300)[1] * signs.outer(signs)
