"""What a fitted model has found, on one screen."""

import html
import textwrap
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import binom

from ..budgets import FEW_ROWS
from ..data.points import Array, to_numpy
from ..data.wording import listing, number
from ..jumps.queries import JumpQueries
from ..saving import Recorded
from ..surrogate.cross_validation import leave_rows_out
from .checks import ranks_of_responses
from .importance import sobol_indices
from .rules import Vocabulary

# So many jumps, inputs, outliers and outcomes are named, and the rest are counted.
_SHOWN = 5
Entry = tuple[str, str]


@dataclass(frozen=True, repr=False)
class Summary(Recorded, saved_as="Summary"):
    """A few lines on a fitted model. It prints as text, and shows as a table in a notebook.

    Attributes:
        entries: Each line's heading and text.
        warnings: The reasons not to trust the model, if there are any.
    """

    entries: tuple[Entry, ...]
    warnings: tuple[str, ...]

    @property
    def _lines(self) -> list[Entry]:
        lines = [*self.entries, *(("Warning", text) for text in self.warnings)]
        before = ["", *(heading for heading, _ in lines)]
        return [(h * (h != last), text) for (h, text), last in zip(lines, before, strict=False)]

    def __repr__(self) -> str:
        width = max(len(heading) for heading, _ in self._lines) + 2
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        return "\n".join(
            textwrap.fill(
                text,
                100,
                initial_indent=heading.ljust(width),
                subsequent_indent=" " * (width + 2),
                **options,
            )
            for heading, text in self._lines
        )

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'
        rows = (cell.format("th", _inert(h)) + cell.format("td", _inert(t)) for h, t in self._lines)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _inert(text: str) -> str:
    """A notebook reads dollars as mathematics, unless each is in an element of its own."""
    return html.escape(text).replace("$", "<span>$</span>")


@torch.no_grad()
def summarize(
    model: Any, outcomes: list[tuple[Hashable, JumpQueries]], words: Vocabulary
) -> Summary:
    first = outcomes[0][1].fit
    entries, warnings = [("Data", _data(model, words))], []
    if len(first.X) < 2 * FEW_ROWS + min(words.dim, 20):
        warnings.append(f"{len(first.X)} rows are too few to tell what {words.dim} inputs do.")
    labels = to_numpy(model.regions(first.X))
    sizes = np.bincount(labels + 1, minlength=len(model.region_names) + 1)
    regions = [
        f"{n} ({_count(k, 'row')})" for n, k in zip(model.region_names, sizes[1:], strict=True)
    ]
    entries.append(("Regions", _some(regions) if len(regions) > 1 else "one, as no jump was found"))
    is_small = np.isin(labels, np.flatnonzero(sizes[1:] <= FEW_ROWS)) & (len(regions) > 1)
    if lone := [f"row {row}" for row in np.flatnonzero(is_small)]:
        warnings.append(f"A region rests on {_some(lone)}, and may be an outlier. Measure again.")
    jumps = model.jumps()
    entries += [("Jumps", repr(jump)) for jump in jumps[:_SHOWN]]
    entries += [("Jumps", f"and {len(jumps) - _SHOWN} more")] * (len(jumps) > _SHOWN)
    shown, lines = outcomes[:FEW_ROWS], []
    for name, outcome in shown:
        prefix, total = f"{name}: " * (len(outcomes) > 1), to_numpy(sobol_indices(outcome)[0])
        order = [i for i in np.argsort(-total, kind="stable").tolist() if total[i] >= 0.01]
        found = [("Inputs", _some([f"{words.name(i)} {total[i]:.0%}" for i in order]) or "none")]
        lines += [(heading, prefix + text) for heading, text in [*found, *_checks(outcome)]]
    for heading in ("Inputs", "Noise", "Outliers", "Left out"):
        entries += [line for line in lines if line[0] == heading]
    entries += [("Not shown", _count(len(outcomes) - len(shown), "outcome"))] * (shown != outcomes)
    return Summary(tuple(entries), (*warnings, *(text for h, text in lines if h == "Warning")))


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _some(items: list[str]) -> str:
    rest = [f"{len(items) - _SHOWN} more"] * (len(items) > _SHOWN)
    return listing(items[:_SHOWN] + rest)


def _data(model: Any, words: Vocabulary) -> str:
    every = model._joint.fits
    first, tasks = every[0], every[0].config.tasks
    parts = [_count(len(first.X), "row"), _count(words.dim, "input"), _count(len(every), "outcome")]
    missing = "failed run" if first.config.policy.name == "failure" else "incomplete row"
    counts = {
        "source": len(tasks.labels) if tasks else 0,
        missing: torch.cat([data.Y for data in every], 1).isnan().any(1).sum(),
        "censored reading": sum(
            d.rows.censoring.abs().sum() for d in every if d.rows.censoring is not None
        ),
        "empty cell": first.rows.X.isnan().sum(),
    }
    return ", ".join(parts + [_count(int(count), noun) for noun, count in counts.items() if count])


def _checks(outcome: JumpQueries) -> Iterator[Entry]:
    """One outcome's noise, outliers and left-out predictions, and what they warn of."""
    fit = data = outcome.fit
    y = to_numpy(data.Y[:, 0].double())
    if (rows := np.flatnonzero(~np.isnan(y))).size < 2 or len(data.X[rows].unique(dim=0)) < 2:
        yield "Warning", "There are too few responses to check the model against."
        return
    sample = data.X[rows[:: -(-len(rows) // 256)]]
    widths = [
        fit.predict(sample, noise, 1).quantile([0.16, 0.84]).diff(dim=0) / 2
        for noise in (True, False)
    ]
    if fit.log_scale is not None:
        widths = [width / fit.predict(sample, False, 1).median.abs() for width in widths]
    noise = (
        (widths[0] * (1 - (widths[1] / widths[0]) ** 2).relu().sqrt())
        .nanmedian()
        .nan_to_num()
        .item()
    )
    size = f"{number(100 * noise, 2)}% of the value" if fit.log_scale else number(noise, 2)
    yield "Noise", f"about {size}, as a standard deviation"
    outliers = rows[_outliers(outcome)]
    yield "Outliers", _some([f"row {row} ({number(y[row])})" for row in outliers]) or "none"
    left_out = leave_rows_out(fit, True, 1)
    held = np.abs(ranks_of_responses(left_out, data)[rows] - 0.5) <= 0.475
    is_exact = (
        np.ones(len(y), bool)
        if data.rows.censoring is None
        else to_numpy(data.rows.censoring[:, 0] == 0)
    )
    exact = rows[is_exact[rows]] if is_exact[rows].any() else rows
    error, blind = (
        np.abs(y[exact] - guess).mean()
        for guess in (to_numpy(left_out.median)[exact], np.median(y[rows]))
    )
    coverage = f"{held.mean():.0%} of the rows are in their 95% intervals"
    yield "Left out", f"the mean error is {number(error, 2)}, and {coverage}"
    if binom.cdf(held.sum(), len(held), 0.92) < 0.025:
        yield "Warning", "The intervals are too narrow. Do not trust them."
    if error > 0.9 * blind > 0:
        yield (
            "Warning",
            "It predicts hardly better than a constant does, so the inputs explain little.",
        )
    if len(outliers) > len(rows) / 10:
        yield (
            "Warning",
            "Over a tenth of the rows were taken for outliers. An input may be missing.",
        )
    if is_exact[rows].mean() < 0.5:
        yield "Warning", "Most readings are only limits, so the values beyond them are guesses."


def _outliers(outcome: JumpQueries) -> Array:
    """Their places among the rows that have a response."""
    engine = outcome.engine
    ids = [leaf.points.ids[leaf.is_outlier] for leaf in engine.overview[0].likeliest_leaves()]
    return np.sort(engine.data_rows(np.setdiff1d(np.concatenate(ids), -1)))
