"""The posterior over a boundary, as the `Boundary` that predictions and local models share."""

import copy
from functools import partial

import torch
from gpytorch.constraints import Positive
from torch import Tensor

from ....boundaries import Boundary
from ....data.units import Units, bent
from ....gp.covariance import RBF, correlation, squared_distances
from ....gp.fast_prior import distances_among
from ....local import HARD, assign
from ....prediction.gaussian import Gaussian, gram
from ..search.known_boundary import KnownBoundary
from ..search.learned_boundary import OFFSET, LearnedBoundary


class BoundaryPosterior(Boundary):
    """B is Gaussian, and ``forward`` is its mean.

    Attributes:
        blur: The standard deviation of B's noise.
        lengthscale: For each input, the unit in which distances from the boundary compare.
        bend: That of the `Units`, in a local model.
        crossed: Points whose side is given, and is not the mean's.
    """

    lengthscale: Tensor
    crossed: Tensor
    bend: Tensor

    def __init__(self, lengthscale: Tensor, blur: float) -> None:
        super().__init__(len(lengthscale))
        self.blur = blur
        self.register_buffer("lengthscale", lengthscale)
        self.register_buffer("bend", torch.zeros_like(lengthscale))
        self.register_buffer("crossed", lengthscale.new_empty(0, self.dim))

    def latent(self, X: Tensor, own: Tensor | None = None) -> Gaussian:
        """B at ``b x q x d`` points. ``own`` is the training point that each leaves out, or −1."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        mean = self.latent(bent(x, self.bend).reshape(-1, 1, self.dim)).mean.view(x.shape[:-1])
        is_crossed = ((x.unsqueeze(-2) - self.crossed).abs().amax(-1) < 1e-12).any(-1)
        return mean * (1 - 2 * is_crossed.to(x))

    def hardened(self, units: Units, given: Tensor, is_high: Tensor) -> Boundary:
        """A hard copy in the parts' units, which puts these points on these sides.

        B has a little noise, so its mean may cross a training point. And among three sides, the
        likeliest may lie past a boundary that leans the other way.
        """
        hard = _hardened(self, given)
        hard.center, hard.scale = units.x_low.unsqueeze(0), units.x_scale.unsqueeze(0)
        hard.bend = units.x_bend
        hard.crossed = ((given - hard.center) / hard.scale)[(hard(given) > 0) != is_high]
        return hard


def _hardened(boundary: Boundary, like: Tensor) -> Boundary:
    hard = copy.deepcopy(boundary).to(like)
    hard.register_constraint("raw_sharpness", Positive(torch.exp, torch.log))
    assign(hard, "sharpness", HARD)
    return hard


class LearnedPosterior(BoundaryPosterior):
    def __init__(self, fit: LearnedBoundary, X: Tensor) -> None:
        tensor = partial(torch.tensor, device=X.device)
        super().__init__(tensor(fit.lengthscale), fit.blur)
        support = fit.support
        self._middle, self._root = tensor(fit.center), tensor(fit.root[:, support].T)
        self._weights, self._left_out = tensor(fit.weights[support]), tensor(fit.left_out)
        self._points = (X[support] - self._middle) / self.lengthscale

    def latent(self, X: Tensor, own: Tensor | None = None) -> Gaussian:
        Z = (X - self._middle) / self.lengthscale
        cross = correlation(squared_distances(Z, self._points), RBF, torch) + OFFSET
        among = 1.0 if X.shape[1] == 1 else correlation(distances_among(Z), RBF, torch)
        covariance = among + OFFSET - gram(cross @ self._root)
        latent = Gaussian(cross @ self._weights, covariance)
        if own is None:
            return latent
        z = self._left_out[own]
        return latent.replace(own >= 0, z, torch.ones_like(z) - self.blur**2)


class KnownPosterior(BoundaryPosterior):
    """A user's boundary has few parameters and all the data, so no point is left out of it."""

    def __init__(self, fit: KnownBoundary, X: Tensor) -> None:
        super().__init__(torch.ones_like(X[0]), fit.blur)
        self._fit = fit

    def latent(self, X: Tensor, own: Tensor | None = None) -> Gaussian:
        mean, loadings = self._fit.at(X.flatten(0, 1))
        return Gaussian(mean.view(X.shape[:2]), gram(loadings.unflatten(0, X.shape[:2])))

    def hardened(self, units: Units, given: Tensor, is_high: Tensor) -> Boundary:
        """The user's own class, wherever it says all that is needed."""
        hard, form = super().hardened(units, given, is_high), self._fit.form
        if form.input_transform is None and not len(hard.crossed):
            return _hardened(form.boundary, given)
        return hard
