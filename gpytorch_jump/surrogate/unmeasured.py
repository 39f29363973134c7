"""The regions, known from other outcomes or from labels, in which an outcome has no rows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import priors
from ..data.encoding import UnseenLevels
from ..data.scaling import Units
from ..gp.algebra import one_thread
from ..gp.classifier import ProbitGP, learn_boundary
from ..inference.engine import Engine


@dataclass(frozen=True)
class UnmeasuredRegions:
    """The outcome may jump at their borders by any amount, which is one normal offset for each."""

    boundaries: list[ProbitGP]
    units: Units
    spread: float

    @classmethod
    def of(cls, engine: Engine) -> "UnmeasuredRegions | None":
        boundaries, data, units = [], engine.data, engine.spec.units
        for other in engine.spec.other_regions:
            regions = other.log_likelihood.argmax(1)
            hint = np.broadcast_to(other.lengthscale, data.X.shape[1]).astype(float)
            counts = np.bincount(other.regions_at(data.X), minlength=regions.max() + 1)
            # A lone row beside a region's border may be nearest to one of that region's rows.
            for region in np.intersect1d(regions, np.flatnonzero(counts <= len(data.X) / 10)):
                log_ratio = other.log_ratio(region[None], np.setdiff1d(regions, region))
                with one_thread():
                    boundary = learn_boundary(other.X, log_ratio, hint)
                boundaries += [boundary] * bool((boundary.z(data.X) < 1).all())
        spread = priors.UNMEASURED_JUMP * (data.y.std() or 1.0) * units.y_scale.item()
        return cls(boundaries, units, float(spread)) if boundaries else None

    def at(self, X: Tensor) -> UnseenLevels:
        """At ``... x q x d`` embedded points. Each spread is in proportion to the chance."""
        points, chances = self.units.scale_inputs(X).cpu().reshape(-1, 1, X.shape[-1]), []
        for boundary in self.boundaries:
            latent = boundary.latent(points)
            variance = latent.covariance[..., 0].relu() + boundary.probit_noise**2
            chances.append(torch.special.ndtr(latent.mean / variance.sqrt()))
        spread = self.spread * torch.cat(chances, -1).view(*X.shape[:-1], -1).to(X.device)
        return UnseenLevels(torch.full_like(spread.detach(), -0.5), spread)
