"""A path that is straight in the user's units, as an engine sees it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import Array, to_numpy
from ..data.transforms import Transforms
from ..data.units import Units

_STEPS = 1024
# Past this share of the inputs' ranges beyond the data, nothing is known of any boundary.
_MARGIN = 0.25


@dataclass(frozen=True)
class Scales:
    """Between the user's units and an engine's. ``like`` has the model's type and device."""

    transforms: Transforms
    units: Units
    like: Tensor

    def inputs(self, X: Tensor) -> Array:
        X = X if self.transforms.input is None else X.to(self.like)
        return to_numpy(self.units.scale_inputs(self.transforms.training_inputs(X)))

    def responses(self, values: Array, X: Tensor) -> Array:
        """The user's values for an engine's, at the user's points."""
        y = self.units.restore_responses(self.units.y_scale.new_tensor(values))[0]
        return to_numpy(self.transforms.restore_outcomes(X, y.unsqueeze(-1), None)[0][:, 0])


@dataclass(frozen=True)
class Path:
    """Its points are numbered by t, from 0 at the start to 1 at the end."""

    start: Tensor
    end: Tensor
    scales: Scales

    def points(self, t: Array) -> Tensor:
        return torch.lerp(self.start, self.end, self.start.new_tensor(t).unsqueeze(-1))

    def places(self, t: Array) -> Array:
        """Its points, in the engine's units."""
        return self.scales.inputs(self.points(t))

    def steps(self, data: Array) -> Array:
        """Values of t over the part that is near the data, even in the engine's units."""
        low, high = data.min(0) - _MARGIN, data.max(0) + _MARGIN
        t = np.linspace(0, 1, _STEPS + 1)
        for _ in range(4):
            moves = np.linalg.norm(np.diff(self.places(t).clip(low, high), axis=0), axis=1)
            length = np.r_[0, np.cumsum(moves + 1e-3 * moves.mean() + 1e-300)]
            t = np.interp(np.linspace(0, length[-1], _STEPS + 1), length, t)
        places = self.places(t)
        if not np.isfinite(places).all():
            raise ValueError("input_transform is not finite all the way from a to b.")
        near = np.flatnonzero(((places >= low) & (places <= high)).all(1))
        if not len(near):
            raise ValueError(
                f"The path from {self.start.tolist()} to {self.end.tolist()} never comes near the "
                "training inputs. Give a and b in the units of train_X."
            )
        return t[near[0] : near[-1] + 1]
