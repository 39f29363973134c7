"""Sample paths in the engine's units: each boundary's latent GP picks a side, which has a GP."""

import hashlib
from collections.abc import Callable
from operator import attrgetter, itemgetter
from threading import Lock
from typing import Any, NamedTuple

import torch
from botorch.utils.sampling import manual_seed
from cachetools import LRUCache, cachedmethod
from torch import Tensor
from torch.special import log_ndtr

from ..budgets import CACHE_BYTES, PLAIN_DEVIATIONS
from ..data.scaling import Units
from ..gp.covariance import RBF
from ..partition.leaves import Leaf
from ..partition.tree import Node
from .bayes import BayesEngine
from .engine import Engine
from .features import FREQUENCIES, Field, boundary_loadings, fourier_features, side_loadings
from .mixing import LocalPrediction, LocalSide

# From ``m x d`` points, and ``m x r`` indices of paths, to those paths' values there.
Paths = Callable[[Tensor, Tensor], Tensor]


class SideDraws(NamedTuple):
    """The side that each path is on at each point: its value is mean + stddev · normal.

    Attributes:
        core: The side's narrowest standard deviation, whichever width the path has.
        rank: The side's `Leaf.rank`.
        doubt, latent: As in `Lead`.
    """

    mean: Tensor
    stddev: Tensor
    normal: Tensor
    core: Tensor
    rank: Tensor
    doubt: Tensor
    latent: Tensor


class Lead(NamedTuple):
    """How one outcome's paths chose their sides, so that those of another can agree.

    Attributes:
        doubt: p (1 − p), at the boundary where that is greatest.
        latent: That boundary's standard normal, which is high for the side of the higher rank.
    """

    doubt: Tensor
    latent: Tensor


class TreePaths:
    """Sample paths through one neighbourhood's tree.

    ``uniforms`` has a draw for each path, which picks its component of every scale mixture.
    """

    def __init__(self, tree: Node, units: Units, uniforms: Tensor) -> None:
        count, dim = len(uniforms), len(units.x_scale)
        ends = torch.tensor([weight for _, weight in tree.rivals]).cumsum(0)[:-1]
        self._rival = torch.bucketize(torch.rand(count), ends)
        self._parts: list[tuple[Field, Any]] = []
        for each, _ in tree.rivals:
            if isinstance(each, Leaf):
                component = torch.bucketize(uniforms, each.posterior.shares.cumsum(0)[:-1])
                self._parts.append(
                    (Field(side_loadings(each.posterior.side, units), dim, count), component)
                )
            else:
                latent = Field(boundary_loadings(each.boundary, each.is_random), dim, count)
                self._parts.append((latent, [TreePaths(c, units, uniforms) for c in each.children]))

    def at(self, local: LocalPrediction, X: Tensor, draws: Tensor, lead: Lead) -> SideDraws:
        """At ``m x d`` points, where ``local`` is the tree's prediction as batches of one."""
        found = []
        for each, (field, choices) in zip(local.rivals, self._parts, strict=True):
            if isinstance(each, LocalSide):
                side, picked = each.posterior.components(each.values), choices[draws]
                shift, stddev = (v[:, 0].gather(1, picked) for v in (side.shifts, side.stddevs))
                deviation = shift / stddev + field(X, draws)
                zero = torch.zeros_like(deviation)
                own = side.mean, stddev, deviation, side.stddevs[:, 0, :1], zero + each.leaf.rank
                found.append(SideDraws(*own, zero, zero))
                continue
            # A boundary that is in doubt where the leader's is, is taken for the same one.
            doubt = torch.add(*each.gate.log_probabilities).detach().exp()
            follows = (lead.doubt > 1e-4) & (doubt > lead.doubt / 10)
            rest = lead._replace(doubt=lead.doubt * ~follows)
            pairs = zip(choices, each.children, strict=True)
            low, high = (paths.at(child, X, draws, rest) for paths, child in pairs)
            sign = torch.where(high.rank < low.rank, -1, 1)
            latent = (sign * lead.latent).where(follows, field(X.detach(), draws))
            chosen = _either(log_ndtr(latent) > each.gate.log_probabilities[0], high, low)
            here = chosen._replace(doubt=doubt, latent=sign * latent)
            found.append(_either(doubt >= chosen.doubt, here, chosen))
        for rival, other in enumerate(found[1:], 1):
            found[0] = _either(self._rival[draws] == rival, other, found[0])
        return found[0]


def _either(condition: Tensor, first: SideDraws, second: SideDraws) -> SideDraws:
    return SideDraws(*(a.where(condition, b) for a, b in zip(first, second, strict=True)))


def draw_paths(engine: Engine, count: int) -> Paths:
    return (BayesPaths if isinstance(engine, BayesEngine) else LikelihoodPaths)(engine, count)


class BayesPaths:
    """Sample paths of the default engine. A tree's are drawn when first needed, from its own seed.

    Where several neighbourhoods have weight, one of them leads and picks the side. Those that agree
    with it are blended, so a path has no seam within a side.
    """

    def __init__(self, engine: Engine, count: int) -> None:
        assert isinstance(engine, BayesEngine)
        self._engine, self._uniforms = engine, torch.rand(count, dtype=torch.float64)
        self._seed = torch.randint(256, (16,), dtype=torch.uint8).numpy().tobytes()
        self.__setstate__({})

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        center, width, normal = self.following(X, draws, None)[0]
        return center + width * normal

    def following(self, X: Tensor, draws: Tensor, lead: Lead | None) -> tuple[Tensor, Lead]:
        """`_blend`, on the sides that another outcome has chosen; and its own choices."""
        candidates = []
        best = X.new_full(draws.shape, -torch.inf)
        mean, core, doubt, latent = (torch.zeros_like(best) for _ in range(4))
        lead = lead or Lead(doubt.clone(), latent.clone())
        for key, (tree, size, weights) in self._neighborhoods(X).items():
            rows = weights.nonzero()[:, 0]
            paths, exponentials, _ = self._drawn_tree(key, tree, size)
            local = LocalPrediction.of(tree, X[rows].unsqueeze(1))
            side = paths.at(local, X[rows], draws[rows], Lead(*(part[rows] for part in lead)))
            candidates.append((rows, weights[rows, None], side))
            with torch.no_grad():
                # A race of exponentials, which each wins as often as its weight says.
                claim = weights[rows, None] / exponentials[draws[rows]]
                leads = claim > best[rows]
                own = claim, side.mean, side.core, side.doubt, side.latent
                for held, new in zip((best, mean, core, doubt, latent), own, strict=True):
                    held[rows] = new.where(leads, held[rows])
        return _blend(candidates, mean, core), Lead(doubt, latent)

    def _neighborhoods(self, X: Tensor) -> dict[bytes, tuple[Node, int, Tensor]]:
        """By their rows: each one's tree, its size, and its weight at every point."""
        found: dict[bytes, tuple[Node, int, Tensor]] = {}
        for fit, rows, weight in self._engine.shares(X, False):
            key = hashlib.blake2b(fit.rows.tobytes(), digest_size=7, key=self._seed).digest()
            so_far = found[key][2] if key in found else X.new_zeros(len(X))
            found[key] = fit.tree, fit.nbytes, so_far.index_add(0, rows, weight)
        return found

    @cachedmethod(attrgetter("_drawn"), lambda _, key, *__: key, attrgetter("_lock"))
    @torch.inference_mode(False)
    def _drawn_tree(self, key: bytes, tree: Node, size: int) -> tuple[TreePaths, Tensor, int]:
        """A tree's paths, each one's exponential for the race among trees, and their bytes."""
        with manual_seed(int.from_bytes(key)):
            exponentials = torch.empty_like(self._uniforms).exponential_()
            paths = TreePaths(tree, self._engine.spec.units, self._uniforms)
        features = sum(len(each.points) + len(exponentials) for each, _ in tree.walk())
        return paths, exponentials, min(size + 48 * FREQUENCIES * features, CACHE_BYTES)

    def __getstate__(self) -> dict[str, object]:
        """The seed stands for the cached paths."""
        return {name: vars(self)[name] for name in ("_engine", "_uniforms", "_seed")}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes, _drawn=LRUCache(CACHE_BYTES, itemgetter(2)), _lock=Lock())


def _blend(
    candidates: list[tuple[Tensor, Tensor, SideDraws]], mean: Tensor, core: Tensor
) -> Tensor:
    """The weighted mean of the sides that agree with the leader's, a width, and a normal."""
    sums = mean.new_zeros(*mean.shape, 5)
    for rows, weight, side in candidates:
        gap = side.mean - mean[rows]
        share = weight * (gap.abs() <= PLAIN_DEVIATIONS * torch.hypot(side.core, core[rows]))
        terms = share, share**2, share * gap, share * side.stddev * side.normal, share * side.stddev
        sums = sums.index_add(0, rows, torch.stack(terms, -1))
    total, squares, shift, deviation, width = sums.unbind(-1)
    width = width / total
    return torch.stack([mean + shift / total, width, deviation / squares.sqrt() / width])


class LikelihoodPaths:
    """Sample paths of the paper's estimator, with the correlations of `LikelihoodEngine`."""

    def __init__(self, engine: Engine, count: int) -> None:
        dim, empirical_prior = engine.data.X.shape[1], engine.empirical_prior
        reach = [float(empirical_prior["spacing"])] * dim + [float(empirical_prior["variation"])]
        features = fourier_features(torch.tensor(reach, dtype=torch.float64), RBF)
        self._engine, self._errors = engine, Field(features, dim + 1, count)

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        mixture = self._engine.mixture(X.unsqueeze(1))
        mean, stddev = mixture.means[:, 0], mixture.stddevs[:, 0, 0]
        return mean + stddev * self._errors(torch.cat([X, mean], -1), draws)
