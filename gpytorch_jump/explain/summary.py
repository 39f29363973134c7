"""What a fitted model has found, on one screen."""

import html
import textwrap
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.stats import binom

from ..budgets import FEW_ROWS
from ..data.points import Array, to_numpy
from ..data.wording import listing, number, rough
from ..jumps.jump import across_a_border
from ..jumps.queries import JumpQueries
from ..saving import Recorded
from ..surrogate.left_out import leave_rows_out
from ..surrogate.outcome_fit import OutcomeFit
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
    first, joint = outcomes[0][1].fit, model._fitted()
    entries, warnings = [("Data", _data(model, words))], []
    if joint.leader is not None:
        entries.append(
            ("Curve", f"the outcomes move together; {_title(outcomes[0][0])} stands for them below")
        )
    if len(first.X) < 2 * FEW_ROWS + min(words.dim, 20):
        warnings.append(f"{len(first.X)} rows are too few to tell what {words.dim} inputs do.")
    labels = to_numpy(model.regions(first.X))
    sizes = np.bincount(labels + 1, minlength=len(model.region_names) + 1)
    regions = [
        f"{n} ({_count(k, 'row')})" for n, k in zip(model.region_names, sizes[1:], strict=True)
    ]
    entries.append(("Regions", _some(regions) if len(regions) > 1 else "one, as no jump was found"))
    is_small = np.isin(labels, np.flatnonzero(sizes[1:] <= FEW_ROWS)) & (len(regions) > 1)
    if lone := [f"row {joint.config.row_name(row)}" for row in np.flatnonzero(is_small)]:
        warnings.append(f"A region rests on {_some(lone)}, and may be an outlier. Measure again.")
    borders = defaultdict(list)
    for jump in model.jumps():
        borders[jump.rule].append(jump)
    entries += [("Jumps", across_a_border(jumps)) for jumps in [*borders.values()][:_SHOWN]]
    entries += [("Jumps", f"and {len(borders) - _SHOWN} more")] * (len(borders) > _SHOWN)
    lines = []
    for place, (name, outcome) in enumerate(outcomes):
        found = list(_checks(outcome, joint.config.row_name))
        found = (
            [("Inputs", _inputs(outcome, words)), *found]
            if place < FEW_ROWS
            else [line for line in found if line[0] == "Warning"]
        )
        lines += [(heading, f"{name}: " * (len(outcomes) > 1) + text) for heading, text in found]
    for heading in ("Inputs", "Noise", "Outliers", "Accuracy"):
        entries += [line for line in lines if line[0] == heading]
    entries += [("Not shown", _count(len(outcomes) - FEW_ROWS, "outcome"))] * (
        len(outcomes) > FEW_ROWS
    )
    return Summary(tuple(entries), (*warnings, *(text for h, text in lines if h == "Warning")))


def _title(outcome: Hashable) -> str:
    return outcome if isinstance(outcome, str) else f"outcome {outcome}"


def _inputs(outcome: JumpQueries, words: Vocabulary) -> str:
    total = to_numpy(sobol_indices(outcome)[0])
    order = [i for i in np.argsort(-total, kind="stable").tolist() if total[i] >= 0.01]
    if not order:
        return "none has any effect"
    first, *others = (
        f"{words.name(i)} {'has a part ' * (i == order[0])}in {total[i]:.0%}" for i in order
    )
    return _some([f"{first} of the variation", *others])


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


def _checks(outcome: JumpQueries, row_name: Callable[[int], str]) -> Iterator[Entry]:
    """One outcome's noise, outliers and left-out predictions, and what they warn of."""
    fit = outcome.fit
    y = to_numpy(fit.Y[:, 0].double())
    if (rows := np.flatnonzero(~np.isnan(y))).size < 2 or len(fit.X[rows].unique(dim=0)) < 2:
        yield "Warning", "There are too few responses to check the model against."
        return
    outliers, left_out = rows[_outliers(outcome)], leave_rows_out(fit, True, 1)
    signs = np.zeros(len(y)) if fit.rows.censoring is None else to_numpy(fit.rows.censoring[:, 0])
    exact = rows[signs[rows] == 0] if (signs[rows] == 0).any() else rows
    guesses = to_numpy(left_out.median)[exact], np.median(y[rows])
    # On a logarithmic scale, the largest few values would be all of a mean error.
    error, blind = (
        (np.median if fit.log_scale else np.mean)(np.abs(y[exact] - g)) for g in guesses
    )
    if fit.is_binary:
        yield "Accuracy", f"predicted from the other rows, {1 - error:.0%} of the results are right"
    else:
        yield "Noise", f"about {_noise(fit, rows)}, as a standard deviation"
        named = [f"row {row_name(row)} ({number(y[row])})" for row in outliers]
        yield "Outliers", _some(named) or "none"
        ranks = np.abs(ranks_of_responses(left_out, fit)[rows] - 0.5)
        held = f"{np.mean(ranks <= 0.475):.0%} are within their 95% intervals"
        yield "Accuracy", f"predicted from the others, a row is off by about {rough(error)}; {held}"
        if binom.cdf(np.sum(ranks <= 0.475), len(ranks), 0.92) < 0.025:
            yield "Warning", "The intervals are too narrow. Do not trust them."
        if binom.sf(np.sum(ranks <= 0.25) - 1, len(ranks), 0.75) < 0.01 and error > 0.02 * blind:
            yield (
                "Warning",
                "The intervals are far wider than the errors, so they are too cautious.",
            )
    if error > 0.9 * blind > 0:
        yield "Warning", "It predicts hardly better than a constant, so the inputs explain little."
    if len(outliers) > len(rows) / 10:
        yield (
            "Warning",
            "Over a tenth of the rows were taken for outliers. An input may be missing.",
        )
    for word, sign in (("highest", 1), ("lowest", -1)):
        if len(extremes := _together(outcome, rows, outliers, sign * y)) > 1:
            named = [f"row {row_name(row)}" for row in extremes]
            yield (
                "Warning",
                f"The {word} readings, {_some(named)}, were taken for outliers, but lie "
                "together. They may be real. Measure there again.",
            )
    if np.mean(signs[rows] == 0) < 0.5:
        yield "Warning", "Most readings are only limits, so the values beyond them are guesses."


def _noise(fit: OutcomeFit, rows: Array) -> str:
    laws = [fit.predict(fit.X[rows[:: -(-len(rows) // 256)]], noise, 1) for noise in (True, False)]
    observed, own = (law.quantile([0.16, 0.84]).double().diff(dim=0) / 2 for law in laws)
    noise = observed * (1 - (own / observed) ** 2).relu().sqrt()
    noise = (100 * noise / laws[1].median.abs() if fit.log_scale else noise).nanmedian()
    return rough(noise.nan_to_num().item()) + "% of the value" * bool(fit.log_scale)


def _together(outcome: JumpQueries, rows: Array, outliers: Array, y: Array) -> Array:
    """The outliers above every other reading that have another such among their nearest rows."""
    top = outliers[y[outliers] > y[np.setdiff1d(rows, outliers)].max()]
    if len(top) < 2:
        return top
    places = outcome.conversion.inputs(outcome.fit.X) * outcome.engine.empirical_prior["relevance"]
    nearest = rows[cKDTree(places[rows]).query(places[top], FEW_ROWS + 1)[1]]
    return top[np.isin(nearest, top).sum(1) > 1]


def _outliers(outcome: JumpQueries) -> Array:
    """Their places among the rows that have a response."""
    engine = outcome.engine
    ids = [leaf.points.ids[leaf.is_outlier] for leaf in engine.overview[0].likeliest_leaves()]
    return np.sort(engine.data_rows(np.setdiff1d(np.concatenate(ids), -1)))
