"""The variance at a category's level that has no data, where no prior speaks of it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.categories import Categories, repeated_like
from .mixture import Mixture


@dataclass(frozen=True)
class UnseenLevels:
    """Such a level has an unknown offset, as large as the spread of all the responses.

    Attributes:
        codes: ``... x q x categorical columns``: those of the unseen levels, and else NaN.
    """

    codes: Tensor
    spread: Tensor

    def widened(self, mixture: Mixture) -> Mixture:
        count = (~self.codes.isnan()).sum(-1).to(mixture.means)
        stddevs = torch.hypot(mixture.stddevs, (self.spread * count.sqrt())[..., None, None])
        if mixture.value_correlation.shape[-1] == 1:
            return replace(mixture, stddevs=stddevs)
        weights = mixture.log_weights.exp().unsqueeze(-1) * mixture.shares
        kept = (weights * mixture.stddevs / stddevs).sum((-1, -2)).where(count > 0, 1.0)
        # Where nothing is added, the root would have no gradient.
        own = (1 - kept**2).clamp_min(1e-30).sqrt() / count.clamp_min(1).sqrt()
        in_common = (self.codes.unsqueeze(-2) == self.codes.unsqueeze(-3)).sum(-1)
        correlation = kept.unsqueeze(-1) * mixture.value_correlation * kept.unsqueeze(-2)
        correlation = correlation + own.unsqueeze(-1) * in_common * own.unsqueeze(-2)
        return replace(mixture, stddevs=stddevs, value_correlation=correlation)

    def offsets(self, seed: int, count: int) -> Tensor:
        """``... x q x count`` draws, which depend only on the seed and the levels."""
        offsets = self.spread.new_zeros(*self.codes.shape[:-1], count)
        for column, codes in enumerate(self.codes.unbind(-1)):
            for code in codes[~codes.isnan()].unique().tolist():
                generator = torch.Generator().manual_seed(hash((seed, column, code)) % 2**63)
                normals = torch.randn(count, generator=generator, dtype=torch.float64)
                offsets[codes == code] += self.spread * normals.to(offsets)
        return offsets


class Census:
    """How often each level was tried, and how often that gave a response."""

    @torch.inference_mode(False)
    def __init__(self, categories: Categories, X: Tensor, y: Tensor) -> None:
        """``y`` is in the outcome transform's units, and NaN where a run gave none."""
        works = ~y.isnan()
        self._categories = categories
        self._tried, self._measured = categories.tally(X), categories.tally(X[works])
        size = y[works].abs().amax() if works.any() else y.new_zeros(())
        size = size.where(size > 0, 1.0)
        spread = (y[works] / size).std() if works.sum() > 1 else y.new_zeros(())
        self._spread = size * spread.where(spread > 0, 1.0)

    def is_unseen(self, X: Tensor) -> Tensor:
        """Whether each categorical column of X has a level with no response."""
        return self._counts(self._measured, X) == 0

    def unplaced(self, X: Tensor, like: Tensor, left_out: Tensor | int = 0) -> UnseenLevels | None:
        """At X, which the input transform made into ``like``; None if no level needs widening.

        The default model's prior covers every level that has a place among its inputs. That leaves
        only a stranger in a column of two levels, which is a single input.
        """
        categories, is_unseen = self._categories, self._counts(self._measured, X) <= left_out
        if categories.places_strangers:
            is_single = [len(slots) == 1 for slots in categories.slots.values()]
            is_unseen &= (categories.places(X) < 0) & is_unseen.new_tensor(is_single)
        if not is_unseen.any():
            return None
        codes = X.detach()[..., list(self._categories.codes)].where(is_unseen, torch.nan)
        return UnseenLevels(repeated_like(like, codes), self._spread)

    def is_untried(self, X: Tensor, like: Tensor) -> Tensor:
        return repeated_like(like, self._counts(self._tried, X) == 0).any(-1)

    def _counts(self, tally: Tensor, X: Tensor) -> Tensor:
        return tally[torch.arange(len(tally), device=X.device), self._categories.places(X)]
