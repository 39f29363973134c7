"""Paths over the whole domain, for each way of fitting, in the engine's units."""

import hashlib
from collections.abc import Callable

import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor

from ...gp.covariance import RBF
from ..bayes.engine import BayesEngine
from ..bayes.predict.tree import Tree
from ..cache import BoundedCache
from ..engine import Engine
from .fields import FREQUENCIES, Field, fourier_features
from .trees import SideDraws, TreePaths

# From ``m x d`` points, and ``m x r`` indices of paths, to those paths' values there.
Paths = Callable[[Tensor, Tensor], Tensor]

_CACHE_BYTES = 2**28
# Neighbourhoods whose means lie within this many standard deviations speak of the same side.
_SAME_SIDE = 4.0


def draw_paths(engine: Engine, count: int) -> Paths:
    return (BayesPaths if isinstance(engine, BayesEngine) else LikelihoodPaths)(engine, count)


class BayesPaths:
    """A neighbourhood's part is drawn when a point first needs it, from a seed of its own.

    Where several have a say, one of them leads and picks the side. Those that agree with it are
    blended, so a path has no seam within a side.
    """

    def __init__(self, engine: Engine, count: int) -> None:
        assert isinstance(engine, BayesEngine)
        self._engine, self._widths = engine, torch.rand(count, dtype=torch.float64)
        self._seed = torch.randint(256, (16,), dtype=torch.uint8).numpy().tobytes()
        self._drawn: BoundedCache[tuple[TreePaths, Tensor]] = BoundedCache(_CACHE_BYTES)

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        voices = []
        best = X.new_full(draws.shape, -torch.inf)
        leading_mean, leading_core = torch.zeros_like(best), torch.zeros_like(best)
        for key, (tree, size, weights) in self._neighborhoods(X).items():
            rows = weights.nonzero()[:, 0]
            paths, luck = self._part(key, tree, size)
            side = paths.at(tree.at(X[rows].unsqueeze(1)), X[rows], draws[rows])
            voices.append((rows, weights[rows, None], side))
            with torch.no_grad():
                # A race of exponentials, which each wins as often as its weight says.
                claim = weights[rows, None] / luck[draws[rows]]
                leads = claim > best[rows]
                for held, new in zip(
                    (best, leading_mean, leading_core), (claim, side.mean, side.core), strict=True
                ):
                    held[rows] = new.where(leads, held[rows])
        return _blend(voices, leading_mean, leading_core)

    def _neighborhoods(self, X: Tensor) -> dict[bytes, tuple[Tree, int, Tensor]]:
        """By their rows: each one's tree, its size, and its weight at every point."""
        found: dict[bytes, tuple[Tree, int, Tensor]] = {}
        for fit, rows, weight in self._engine._shares(X, False):
            key = hashlib.blake2b(fit.rows.tobytes(), digest_size=7, key=self._seed).digest()
            so_far = found[key][2] if key in found else X.new_zeros(len(X))
            found[key] = fit.tree(X.device), fit.nbytes, so_far.index_add(0, rows, weight)
        return found

    @torch.inference_mode(False)
    def _part(self, key: bytes, tree: Tree, size: int) -> tuple[TreePaths, Tensor]:
        if (part := self._drawn.get(key)) is None:
            with manual_seed(int.from_bytes(key)):
                luck = torch.empty_like(self._widths).exponential_()
                part = TreePaths(tree, self._engine.setting.units, self._widths), luck
            features = sum(len(node.whole.points) + len(luck) for node, _ in tree.node.walk())
            self._drawn.put(key, part, size + 48 * FREQUENCIES * features)
        return part

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_drawn": None}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes, _drawn=BoundedCache(_CACHE_BYTES))


def _blend(voices: list[tuple[Tensor, Tensor, SideDraws]], mean: Tensor, core: Tensor) -> Tensor:
    """The weighted mean of the sides that agree with the leader's, and a deviation as wide."""
    sums = mean.new_zeros(*mean.shape, 4)
    for rows, weight, side in voices:
        gap = side.mean - mean[rows]
        share = weight * (gap.abs() <= _SAME_SIDE * torch.hypot(side.core, core[rows]))
        terms = share, share**2, share * gap, share * side.stddev * side.normal
        sums = sums.index_add(0, rows, torch.stack(terms, -1))
    total, squares, shift, deviation = sums.unbind(-1)
    return mean + shift / total + deviation / squares.sqrt()


class LikelihoodPaths:
    """Errors are alike within the data's spacing, unless the predictions lie a jump apart."""

    def __init__(self, engine: Engine, count: int) -> None:
        dim, pooled = engine.data.X.shape[1], engine.pooled
        reach = [float(pooled["spacing"])] * dim + [float(pooled["variation"])]
        features = fourier_features(torch.tensor(reach, dtype=torch.float64), RBF)
        self._engine, self._errors = engine, Field(features, dim + 1, count)

    def __call__(self, X: Tensor, draws: Tensor) -> Tensor:
        mixture = self._engine.mixture(X.unsqueeze(1))
        mean, stddev = mixture.means[:, 0], mixture.stddevs[:, 0, 0]
        return mean + stddev * self._errors(torch.cat([X, mean], -1), draws)
