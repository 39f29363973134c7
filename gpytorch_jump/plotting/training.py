"""A model's training data, as the pictures show it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from .. import JumpGP, LocalGP

# More training points than this would hide the picture.
MAX_DOTS = 2000
CROSS: dict[str, Any] = {"marker": "x", "s": 22, "c": "k", "linewidths": 1, "label": "failed"}

Model = JumpGP | LocalGP
Array = np.ndarray


def check_single(model: Model) -> None:
    if model.num_outputs > 1 or model.batch_shape:
        raise ValueError(
            f"A picture shows one outcome of one data set, and the model has {model.num_outputs} "
            f"outcomes and batch shape {tuple(model.batch_shape)}. Pick an outcome with "
            "subset_output([j]), or build a model on that data set."
        )


def to_array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def user_responses(model: Model) -> Tensor:
    Y = model.train_targets.unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        return model.outcome_transform.untransform(Y, X=model.train_inputs[0])[0]
    return Y


def mark_failures(ax: Axes, model: Model, X: Tensor) -> None:
    """Cross the failed rows of X. They have no response, so one column goes along the bottom."""
    if not len(failed := to_array(X[model.train_targets.isnan()])):
        return
    if X.shape[1] == 1:
        ax.update_datalim(np.c_[failed, failed], updatey=False)
        bottom = np.full(len(failed), 0.03)
        ax.scatter(failed[:, 0], bottom, transform=ax.get_xaxis_transform(), zorder=3, **CROSS)
    else:
        ax.scatter(*failed.T, zorder=3, **CROSS)
