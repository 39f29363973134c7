"""The law of outcomes that move together. In region r, with a few scores z, a curve is

    y = center_r + z · basis_r + residual_r + noise

as in Higdon et al. (2008). Each score is a fit of its own, and so is the chance of each region.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .. import priors
from ..data.columns import Columns
from ..data.tables import by_name
from ..saving import Record
from .composed import ComposedPosterior, Draw, Outcomes, covariance_of
from .mixture import Mixture
from .prediction import Prediction, SampleShape, checked_row


class Basis(NamedTuple):
    """One region's principal components, for m outcomes.

    Attributes:
        center, loadings: The mean curve, ``m``, and the curve of each score, ``k x m``.
        residual, noise: The variances that they leave, in the function and in a reading, ``m``.
    """

    center: Tensor
    loadings: Tensor
    residual: Tensor
    noise: Tensor

    def of_outcomes(self, outcomes: list[int]) -> "Basis":
        return Basis(*(part[..., outcomes] for part in self))


def region_weights(gates: Tensor) -> Tensor:
    """By stick-breaking, from each region's chance given that it is no earlier one: ``... x R``."""
    ones = gates.new_ones(*gates.shape[:-1], 1)
    return torch.cat([gates, ones], -1) * torch.cat([ones, (1 - gates).cumprod(-1)], -1)


def _parts(values: Tensor, bases: Sequence[Basis]) -> tuple[Tensor, ...]:
    """The gates' columns, and then each region's scores'."""
    return values.split([len(bases) - 1, *(len(basis.loadings) for basis in bases)], -1)


def curves_of(values: Tensor, bases: Sequence[Basis], normals: Tensor, noises: Any) -> Tensor:
    """``... x m`` curves, from draws of the gates and the scores, and of the residuals' normals."""
    gates, *scores = _parts(values.double(), bases)
    weights = region_weights(gates.clamp(0, 1)).split(1, -1)
    each = zip(weights, scores, bases, noises, strict=True)
    return sum(
        w * (b.center + z @ b.loadings + (b.residual + v).sqrt() * normals) for w, z, b, v in each
    )  # type: ignore[return-value]


class CurvePrediction(Prediction, saved_as="Prediction of curves"):
    """Within a region, a scale mixture of normals whose covariance is of low rank plus a diagonal.

    Args:
        means, variances: Those of the gates, and then of each region's scores, ``... x q x fits``.
        noises: For each region, the variances that a reading adds. They broadcast to the outcomes'.
    """

    def __init__(
        self,
        means: Tensor,
        variances: Tensor,
        bases: Sequence[Sequence[Tensor]],
        noises: list[Tensor],
        dtype: torch.dtype,
        names: Columns,
    ) -> None:
        self._given = {"means": means, "variances": variances, "noises": noises, "names": names}
        self._bases, self._noises = [Basis(*each) for each in bases], noises
        gates, *scores = _parts(means, self._bases)
        self._regions = region_weights(gates).clamp_min(1e-300).log()
        edges = (1 + priors.EDGE_VARIANCE_FACTOR * (1 - region_weights(gates))).split(1, -1)
        each_score = (edge.expand_as(z) for edge, z in zip(edges, scores, strict=True))
        self._scores, self._stretch = means, torch.cat([gates**0, *each_score], -1).sqrt()
        self._variances = variances * self._stretch**2
        self._spreads = _parts(self._variances, self._bases)[1:]
        self._curves = [b.center + z @ b.loadings for z, b in zip(scores, self._bases, strict=True)]
        self._shares, self._factors = means.new_tensor(priors.CURVE_VARIANCE_FACTORS).T
        each = zip(self._spreads, self._bases, noises, strict=True)
        widths = [
            (v @ b.loadings**2 + b.residual)[..., None] * self._factors + n[..., None]
            for v, b, n in each
        ]
        centers, stddevs = torch.stack(self._curves, -1), torch.stack(widths, -2).sqrt()
        zeros, ones = means.new_zeros(()).expand_as(stddevs), torch.ones_like(centers[..., :1])
        sizes = self._shares.expand_as(stddevs), zeros, stddevs, zeros, zeros
        log_weights, split = (
            self._regions.unsqueeze(-2).expand_as(centers),
            ones[..., 0] * (len(bases) > 1),
        )
        super().__init__(Mixture(log_weights, centers, *sizes, split, ones, ones), dtype)

    def _record(self) -> Record:
        return self._given | {"bases": list(map(tuple, self._bases)), "dtype": self._dtype}

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        return cls(**record)

    def _stretched(self, values: Tensor) -> Tensor:
        """Draws of the gates and the scores, with the spread that they have near an edge."""
        return values + (self._stretch - 1) * (values - self._scores)

    def _on_side(self, side: int) -> Prediction:
        return Prediction(self._sides.on_side(side), self._dtype)

    def _values(self, y: Any) -> Tensor:
        return super()._values(by_name(y, self._given["names"], "y"))  # type: ignore[arg-type]

    def joint_log_prob(self, Y: Any) -> Tensor:
        return self.log_probs_in_regions(Y).logsumexp(-1).to(self._dtype)

    def log_probs_in_regions(self, Y: Any) -> Tensor:
        """log p(Y, r), by Woodbury's identity. u is the scores' posterior mean, in deviations."""
        shape, terms = self._means.shape[:-1], []
        Y = checked_row(Y, self._given["names"], shape[-1], self._means, shape)  # type: ignore[arg-type]
        for r, (basis, noise) in enumerate(zip(self._bases, self._noises, strict=True)):
            errors, B = Y.nan_to_num() - self._curves[r], basis.loadings
            for share, factor in zip(self._shares, self._factors, strict=True):
                own, spread = factor * basis.residual + noise, (factor * self._spreads[r]).sqrt()
                precision = ~Y.isnan() / own
                gram = (precision @ (B[:, None] * B).flatten(0, 1).T).unflatten(-1, (len(B),) * 2)
                inner = spread[..., None] * gram * spread[..., None, :] + torch.eye(len(B)).to(B)
                root = torch.linalg.cholesky(inner)
                u = torch.cholesky_solve((precision * errors @ B.T * spread)[..., None], root)[
                    ..., 0
                ]
                misfit = (precision * (errors - u * spread @ B) ** 2).sum(-1) + (u**2).sum(-1)
                volume = 2 * root.diagonal(0, -2, -1).log().sum(-1)
                volume = volume + (~Y.isnan() * (2 * math.pi * own).log()).sum(-1)
                terms.append(self._regions[..., r] + share.log() - (misfit + volume) / 2)
        return torch.stack(terms, -1).unflatten(-1, (len(self._bases), -1)).logsumexp(-1)

    @torch.no_grad()
    def sample(
        self, sample_shape: SampleShape = (), generator: torch.Generator | None = None
    ) -> Tensor:
        means, variances = self._scores, self._variances
        shape, count = (*np.atleast_1d(sample_shape).tolist(), *means.shape[:-1]), len(self._bases)
        uniform = means.new_empty((*shape, count)).uniform_(generator=generator)
        factor = self._factors[(uniform[..., :1] > self._shares.cumsum(0)[:-1]).sum(-1)][..., None]
        first, second = (
            means.new_empty((*shape, size)).normal_(generator=generator)
            for size in (means.shape[-1], self._means.shape[-2])
        )
        values = means + (factor * variances).sqrt() * first
        values[..., : count - 1] = uniform[..., 1:] < means[..., : count - 1]
        noises = [
            v + (factor - 1) * b.residual for b, v in zip(self._bases, self._noises, strict=True)
        ]
        return curves_of(values, self._bases, second, noises).to(self._dtype)


class CurvePosterior(ComposedPosterior):
    """``inner`` has the gates and the scores as its outcomes, and ``law`` the marginals."""

    def __init__(self, inner: Outcomes, law: CurvePrediction) -> None:
        self._inner, self._law = inner, law
        self._widths = [inner.base_sample_shape[-1], m := law._means.shape[-2]]
        super().__init__(inner, (*inner._shape[:-1], m), (*inner._shape[:-1], sum(self._widths)))
        self._dtype = law._dtype

    @property
    def mean(self) -> Tensor:
        return self._law.mean

    @property
    def variance(self) -> Tensor:
        return self._law.variance

    def quantile(self, value: Tensor) -> Tensor:
        return self._law.quantile(value.squeeze())

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        """Σ_rs E[w_r(a) w_s(b)] (δ_rs K_r(a, b) + d_r(a) d_s(b)), where d_r = y_r − the mean."""
        law, (q, m) = self._law, self._shape[-2:]
        each = torch.stack([covariance_of(part).double() for part in self._inner._parts], -1)
        each = each * law._stretch.unsqueeze(-2) * law._stretch.unsqueeze(-3)
        (gates, *scores), chances = (
            _parts(each, law._bases),
            _parts(self._inner.mean, law._bases)[0],
        )
        signs = (
            torch.eye(len(scores)).to(each)[:, :-1]
            - torch.ones(len(scores), len(scores)).to(each).tril(-1)[:, :-1]
        )
        factors = (signs <= 0) + signs * chances.unsqueeze(-2)
        gaps, total = [(y - law.mean).mT.flatten(-2) for y in law._curves], each.new_zeros(())
        for r, s in np.ndindex(len(scores), len(scores)):
            both = factors[..., :, None, r, :] * factors[..., None, :, s, :]
            both = (both + signs[r] * signs[s] * gates).prod(-1).tile(m, m)
            total = total + both * gaps[r].unsqueeze(-1) * gaps[s].unsqueeze(-2)
            if r == s:
                basis = law._bases[r]
                within = torch.einsum("...abk,ki,kj->...iajb", scores[r], *[basis.loadings] * 2)
                rest = (basis.residual + law._noises[r]).expand(self._shape).mT.flatten(-2)
                within = within.reshape(*within.shape[:-4], q * m, q * m) + torch.diag_embed(rest)
                total = total + both * within
        return self._gaussian(total.to(self._dtype))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        values = self._inner.rsample(sample_shape)
        return self._curves(values, values.new_empty(*values.shape[:-1], self._shape[-1]).normal_())

    def _draws(self, draw: Draw, base: Tensor | None) -> Tensor:
        assert base is not None
        inner, normals = base.split(self._widths, -1)
        return self._curves(draw(self._inner, inner), normals)

    def _curves(self, values: Tensor, normals: Tensor) -> Tensor:
        law = self._law
        return curves_of(law._stretched(values), law._bases, normals, law._noises).to(self._dtype)
