"""Gives each level of a categorical column a place, so that the engines see only numbers."""

import math
from itertools import pairwise

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from .levels import Levels

# With fewer levels, their own lengthscales can already say which two are alike.
FEWEST_FOR_FAMILIES = 4


class Categories(torch.nn.Module):
    """An indicator for each level, or a single one for two levels.

    A column's first indicator takes its place and the others go last, so other inputs keep theirs.

    Attributes:
        slots: For each column, where its indicators are.
        embedding: Multiplies the indicators, to draw the levels of a family together.
        places_strangers: Whether a level that has no indicator gets a place of its own.
    """

    embedding: Tensor | None
    places_strangers = False

    def __init__(self, levels: Levels, like: Tensor, places_strangers: bool) -> None:
        """``like`` is the training inputs, after the input transform."""
        super().__init__()
        self.codes, self._flags, self.dim = levels.codes, levels.flags, like.shape[-1]
        self.places_strangers = places_strangers
        self.slots, width = dict[int, list[int]](), self.dim
        for column, codes in self.codes.items():
            more = len(codes) - 1 if len(codes) > 2 else 0
            self.slots[column], width = [column, *range(width, width + more)], width + more
        has_families = any(len(codes) >= FEWEST_FOR_FAMILIES for codes in self.codes.values())
        identity = torch.eye(width, dtype=torch.float64, device=like.device)
        self.register_buffer("embedding", identity if has_families else None)

    def places(self, X: Tensor) -> Tensor:
        """Each value's place among its column's levels, or −1: ``... x categorical columns``."""
        if X.shape[-1] <= max(self.codes):
            raise ValueError(
                f"X needs categorical column {max(self.codes)}, got shape {tuple(X.shape)}. An "
                "input transform cannot supply levels."
            )
        places = []
        for column, codes in self.codes.items():
            gap = min((high - low for low, high in pairwise(codes)), default=abs(codes[0]) or 1)
            values = X[..., column, None].detach()
            distance, place = (values - values.new_tensor(codes)).abs().min(-1)
            places.append(place.where(distance <= 1e-4 * gap, -1))
        return torch.stack(places, -1)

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

    def embedded(self, indicators: Tensor) -> Tensor:
        for slots in self.blocks if self.places_strangers else ():
            if (is_stranger := ~indicators[..., slots].detach().any(-1, keepdim=True)).any():
                # L indicators are the corners of a regular simplex, and −c on each is one more.
                corner = torch.zeros(indicators.shape[-1]).to(indicators)
                corner[slots] = (1 - math.sqrt(len(slots) + 1)) / len(slots)
                indicators = indicators + is_stranger * corner
        return indicators if self.embedding is None else indicators @ self.embedding.to(indicators)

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
                places = self.embedding[slots][:, slots].to(embedded)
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

    def strangers(self, X: Tensor) -> list[int]:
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
