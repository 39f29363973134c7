"""NumPy arrays, in which everything that needs no gradient is done."""

import numpy as np
from torch import Tensor

Array = np.ndarray


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def snap(X: Array) -> Array:
    """Round unit-scaled inputs, so that ties on a grid fall the same way in any units."""
    return np.round(X * 2.0**32) / 2.0**32
