"""Pictures of a fitted model. Needs the ``plot`` extra.

Each function draws on the axes given, or on new ones, and returns them. ``dims`` chooses the inputs
to show, by position or by column name. The others are held at ``at``, a whole point, which is the
training inputs' median by default, and the title states them. Inputs that always add up to one
total are shares of a whole: those that are not shown make up the rest of it, and three of them may
be shown on a triangle. Failed runs are crosses, and a response is veiled where a run
is likelier to fail than not.

Example:
    >>> import torch
    >>> from gpytorch_jump import JumpGP
    >>> x = torch.linspace(0, 1, 30)
    >>> plot_fit(JumpGP(x, x + 3 * (x > 0.5)).fit()).get_xlabel()
    'input 0'
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plotting needs matplotlib: install gpytorch-jump[plot].") from error

from .importance import plot_importance
from .plots import (
    plot_calibration,
    plot_failure_probability,
    plot_fit,
    plot_neighborhood,
    plot_side_uncertainty,
    plot_surface,
)
from .regions import plot_regions

__all__ = [
    "plot_calibration",
    "plot_failure_probability",
    "plot_fit",
    "plot_importance",
    "plot_neighborhood",
    "plot_regions",
    "plot_side_uncertainty",
    "plot_surface",
]
