"""One-hot encoding of categorical columns, and the levels that have no data."""

import math
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from .levels import level_places
from .points import outside_transforms
from .schema import Schema

# With fewer levels, their own lengthscales can already say which two are alike.
FEWEST_FOR_FAMILIES = 4


class Categories(torch.nn.Module):
    """One-hot encodes the categorical columns. A column of two levels gets a single indicator.

    A column's first indicator takes its place and the others go last, so other inputs keep theirs.

    Attributes:
        slots: For each column, where its indicators are.
        embedding: Multiplies the indicators in `indicator_slots`, to draw the levels of a family
            together.
        embeds_unknown: Whether a level that has no indicator gets a place of its own.
    """

    embedding: Tensor | None

    def __init__(self, schema: Schema, like: Tensor, embeds_unknown: bool) -> None:
        """``like`` is the training inputs, after the input transform."""
        super().__init__()
        self.codes, self._flags, self.dim = schema.codes, schema.flags, like.shape[-1]
        self.embeds_unknown = embeds_unknown
        self.slots, width = dict[int, list[int]](), self.dim
        for column, codes in self.codes.items():
            more = len(codes) - 1 if len(codes) > 2 else 0
            self.slots[column], width = [column, *range(width, width + more)], width + more
        has_families = any(len(codes) >= FEWEST_FOR_FAMILIES for codes in self.codes.values())
        identity = torch.eye(len(self.indicator_slots), dtype=torch.float64, device=like.device)
        self.register_buffer("embedding", identity if has_families else None)

    def places(self, X: Tensor) -> Tensor:
        """Each value's place among its column's levels, or −1: ``... x categorical columns``."""
        if X.shape[-1] <= max(self.codes):
            raise ValueError(
                f"X needs categorical column {max(self.codes)}, got shape {tuple(X.shape)}. An "
                "input transform cannot supply levels."
            )
        return torch.stack([level_places(X[..., c], codes) for c, codes in self.codes.items()], -1)

    def indicators(self, transformed: Tensor, X: Tensor) -> Tensor:
        """The transformed inputs with X's levels, which no transform may shift or perturb."""
        places = repeated_like(transformed, self.places(X))
        columns, more = list(transformed.split(1, -1)), []
        for (column, codes), place in zip(self.codes.items(), places.split(1, -1), strict=True):
            if column in self._flags:
                continue
            if len(codes) > 2:
                block = (place == torch.arange(len(codes), device=X.device)).to(transformed)
            else:
                block = place.to(transformed).where(place >= 0, 0.5)
            # An optimiser wants a gradient, even if every column is categorical.
            columns[column] = block[..., :1] + 0 * columns[column]
            more.append(block[..., 1:])
        return torch.cat(columns + more, -1)

    @property
    def blocks(self) -> tuple[list[int], ...]:
        """The slots of the columns that have an indicator for each level."""
        return tuple(slots for slots in self.slots.values() if len(slots) > 1)

    @property
    def indicator_slots(self) -> list[int]:
        return [slot for slots in self.blocks for slot in slots]

    def embedded(self, indicators: Tensor) -> Tensor:
        for slots in self.blocks if self.embeds_unknown else ():
            if (is_unknown := ~indicators[..., slots].detach().any(-1, keepdim=True)).any():
                # L indicators are the corners of a regular simplex, and −c on each is one more.
                corner = torch.zeros(indicators.shape[-1]).to(indicators)
                corner[slots] = (1 - math.sqrt(len(slots) + 1)) / len(slots)
                indicators = indicators + is_unknown * corner
        if self.embedding is None:
            return indicators
        index = torch.tensor(self.indicator_slots, device=indicators.device)
        embedded = indicators[..., index] @ self.embedding.to(indicators)
        return indicators.index_copy(-1, index, embedded)

    def decoded(self, embedded: Tensor) -> dict[int, Tensor]:
        """The code of the nearest level, for each column but the boolean ones."""
        decoded = {}
        for column, slots in self.slots.items():
            if column in self._flags:
                continue
            codes = embedded.new_tensor(self.codes[column])
            if len(slots) == 1:
                places = torch.arange(len(codes)).to(embedded).unsqueeze(-1)
            elif self.embedding is None:
                places = torch.eye(len(slots)).to(embedded)
            else:
                own = [self.indicator_slots.index(slot) for slot in slots]
                places = self.embedding[own][:, own].to(embedded)
            distances = (embedded[..., None, slots] - places).square().sum(-1)
            decoded[column] = codes[distances.argmin(-1)]
        return decoded

    def tally(self, X: Tensor) -> Tensor:
        """``columns x levels``: how many rows have each. The last is for all other values."""
        size = max(map(len, self.codes.values())) + 1
        tally = torch.stack([torch.bincount(p[p >= 0], minlength=size) for p in self.places(X).T])
        # Between False and True, a flag is a number like any other.
        tally[:, -1] = tally.new_tensor([len(X) * (c in self._flags) for c in self.codes])
        return tally

    def unknown_levels(self, X: Tensor) -> list[int]:
        """The columns in which X has a value that is no level."""
        columns = zip(self.codes, self.places(X).unbind(-1), strict=True)
        return [c for c, places in columns if c not in self._flags and (places < 0).any()]


class Decoder(InputTransform):
    """Its ``untransform`` leads from the engine's inputs back to ``train_X``, for a boundary."""

    def __init__(self, categories: Categories, then: InputTransform | None) -> None:
        super().__init__()
        self.categories, self.then = categories, then

    def transform(self, X: Tensor) -> Tensor:
        transformed = X if self.then is None else self.then.transform(X)
        return self.categories.embedded(self.categories.indicators(transformed, X))

    def untransform(self, X: Tensor) -> Tensor:
        plain = X[..., : self.categories.dim]
        columns = list((plain if self.then is None else self.then.untransform(plain)).unbind(-1))
        for column, codes in self.categories.decoded(X).items():
            columns[column] = codes
        return torch.stack(columns, -1)


def repeated_like(transformed: Tensor, rows: Tensor) -> Tensor:
    """A row for each of the points that a one-to-many transform has made of it."""
    return rows.repeat_interleave(transformed.shape[-2] // max(rows.shape[-2], 1), -2)


@dataclass(frozen=True)
class UnseenLevels:
    """Levels with no data. Each has a normal offset, for what the prior leaves out.

    Attributes:
        codes: ``... x q x categorical columns``: those of the unseen levels, and else NaN.
        spread: The offsets' standard deviations, which broadcast against the codes.
    """

    codes: Tensor
    spread: Tensor

    def offsets(self, seed: int, count: int) -> Tensor:
        """``... x q x count`` draws, which depend only on the seed and the levels."""
        offsets = self.spread.new_zeros(*self.codes.shape[:-1], count)
        for column, codes in enumerate(self.codes.unbind(-1)):
            for code in codes[~codes.isnan()].unique().tolist():
                generator = torch.Generator().manual_seed(hash((seed, column, code)) % 2**63)
                normals = torch.randn(count, generator=generator, dtype=torch.float64)
                spread = self.spread.expand(self.codes.shape)[..., column] * (codes == code)
                offsets = offsets + spread.unsqueeze(-1) * normals.to(offsets)
        return offsets


class LevelCounts:
    """How often each level was tried, and how often that gave a response."""

    @outside_transforms()
    def __init__(
        self, categories: Categories, X: Tensor, y: Tensor, task: int | None = None
    ) -> None:
        """``y`` is in the outcome transform's units, and NaN where a run gave none.

        ``task`` is the column of the sources, if there is one.
        """
        works = ~y.isnan()
        self._categories = categories
        self._beyond_prior: Tensor | None = None
        self._tried, self._measured = categories.tally(X), categories.tally(X[works])
        size = y[works].abs().amax() if works.any() else y.new_zeros(())
        size = size.where(size > 0, 1.0)
        spread = (y[works] / size).std() if works.sum() > 1 else y.new_zeros(())
        self._spread = size * spread.where(spread > 0, 1.0)
        if categories.embeds_unknown and works.any():
            places, inputs, values = categories.places(X[works]).T, X[works], y[works] / size
            spreads = size * torch.stack([_unknown_spread(p, inputs, values) for p in places])
            is_source = [column == task for column in categories.codes]
            self._beyond_prior = spreads.where(~spreads.new_tensor(is_source).bool(), self._spread)

    def is_unseen(self, X: Tensor) -> Tensor:
        """Whether each categorical column of X has a level with no response."""
        return self._counts(self._measured, X) == 0

    def unplaced(self, X: Tensor, like: Tensor, left_out: Tensor | int = 0) -> UnseenLevels | None:
        """The levels at X that need an offset, or None. The input transform made X into ``like``.

        The default model's prior covers a level that has an indicator, but for the error in how
        much it takes levels to differ. It has no place for a third level in a column of two.
        """
        categories, is_unseen = self._categories, self._counts(self._measured, X) <= left_out
        if not is_unseen.any():
            return None
        spread = self._spread
        if self._beyond_prior is not None:
            is_single = is_unseen.new_tensor([len(s) == 1 for s in categories.slots.values()])
            spread = self._beyond_prior.where(~is_single, spread)
        codes = X.detach()[..., list(self._categories.codes)].where(is_unseen, torch.nan)
        return UnseenLevels(repeated_like(like, codes), spread)

    def without(self, levels: UnseenLevels, X: Tensor) -> UnseenLevels:
        """Less those that a batch of further rows, ``... x m x d``, has observed."""
        observed = X.detach()[..., list(self._categories.codes)].unsqueeze(-3)
        is_observed = (levels.codes.unsqueeze(-2) == observed).any(-2)
        return UnseenLevels(levels.codes.where(~is_observed, torch.nan), levels.spread)

    def is_untried(self, X: Tensor, like: Tensor) -> Tensor:
        return repeated_like(like, self._counts(self._tried, X) == 0).any(-1)

    def _counts(self, tally: Tensor, X: Tensor) -> Tensor:
        return tally[torch.arange(len(tally), device=X.device), self._categories.places(X)]


def _unknown_spread(places: Tensor, X: Tensor, y: Tensor) -> Tensor:
    """What a new level's deviation gains because only L levels were seen.

    A regression of the levels' means on the p inputs that are constant within a level predicts a
    new one with a variance that is too low by about (1 + p) / L of that between the levels.
    """
    _, places, counts = places.unique(return_inverse=True, return_counts=True)
    means = torch.bincount(places, y) / counts
    if len(means) < 2:
        return y.new_ones(()) * y.std(correction=0)
    within = (y - means[places]).square().sum() / max(len(y) - len(means), 1)
    between = (means.var() - within * (1 / counts).mean()).relu()
    firsts = X.new_empty(len(means), X.shape[1]).index_copy(0, places, X)
    traits = ((firsts[places] == X).all(0) & (X[0] != X).any(0)).sum() - 1
    return (between * ((1 + traits) / len(means)).clamp_max(1)).sqrt()
