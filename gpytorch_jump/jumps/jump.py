"""One jump, as a user gets it."""

import datetime as dt
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from torch import Tensor

from ..data.columns import TimeAxis
from ..data.wording import listing, rough
from ..saving import Record, Recorded, updated

# Below this probability, a size would suggest a jump that is not there.
_UNLIKELY = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class Jump(Recorded, saved_as="Jump"):
    """A jump on a path or between two regions, in the units of the data.

    Between two regions, its position and size are those of a typical crossing. The edge of failure
    has no size.

    Attributes:
        probability: That there is a jump here, rather than a steep smooth stretch.
        position: The point where the path meets it, of shape ``d``.
        position_interval: ``2 x d``, with the end that is nearer to the path's start first.
        size: The value just after it, less the value just before.
        size_interval: The lower end, then the upper.
        level: The probability with which each interval holds the truth, if there is a jump.
        input_names: The training frame's column labels, or None.
        input_levels: The path's level in each column of words, by the column's position.
        input_times: The columns of dates or durations, whose positions are in seconds: for a date,
            since 1970 began in UTC.
        rule: From `JumpGP.jumps`, a `Rule`. The size is the value where it holds, less that where
            it does not.
        regions: Likewise, the names of the region where the rule does not hold, and where it does.
        outcome: Likewise, the name or the position of the outcome, if there are several.
        factor: The value just after it, over the value just before. It is None unless the fit has
            put the responses on a logarithmic scale.
        factor_interval: The lower end, then the upper; or None.
        source: With ``task_feature``, the source in whose units the size is.
    """

    probability: float
    position: Tensor
    position_interval: Tensor
    size: float
    size_interval: tuple[float, float]
    level: float
    input_names: tuple[Hashable, ...] | None = None
    input_levels: dict[int, Hashable] = field(default_factory=dict)
    input_times: dict[int, TimeAxis] = field(default_factory=dict)
    rule: Any = None
    regions: tuple[Hashable, ...] | None = None
    outcome: Hashable | None = None
    factor: float | None = None
    factor_interval: tuple[float, float] | None = None
    source: Hashable | None = None

    def with_factor(self, low: float, factor: float, high: float) -> "Jump":
        if math.isnan(low + high):
            return self
        return replace(self, factor=float(factor), factor_interval=(float(low), float(high)))

    @property
    def _ratio(self) -> str:
        if self.factor is None or self.factor_interval is None:
            return ""
        return f", a factor of {_size(self.factor, *self.factor_interval)},"

    @property
    def _change(self) -> str:
        """What the outcome does between its two regions."""
        subject = "the response" if self.outcome is None else self.outcome
        subject = subject if isinstance(subject, str) else f"outcome {subject}"
        if self.source is not None:
            name = f"source {self.source:.12g}" if isinstance(self.source, Real) else self.source
            subject += f", as {name} reads it,"
        if self.probability < _UNLIKELY:
            return f"{subject} shows no jump"
        low, high = sorted(end * math.copysign(1, self.size) for end in self.size_interval)
        verb = "rises" if self.size > 0 else "drops"
        return f"{subject} {verb} by {_size(abs(self.size), low, high)}{self._ratio}"

    def __repr__(self) -> str:
        if self.rule is not None and self.regions is not None:
            return across_a_border([self])
        ratio = self._ratio
        columns = zip(self.position.tolist(), *self.position_interval.tolist(), strict=True)
        places = [_estimate(*column) for column in columns]
        for column, label in self.input_levels.items():
            places[column] = repr(label)
        for column, axis in self.input_times.items():
            ends = self.position_interval[:, column].tolist()
            places[column] = _time_estimate(axis, self.position[column].item(), *ends)
        if self.input_names is not None:
            places = [f"{n} = {place}" for n, place in zip(self.input_names, places, strict=True)]
        return (
            f"Jump of {_size(self.size, *self.size_interval, sign='+')}{ratio} at "
            f"{', '.join(places)}; probability {self.probability:.2f}, "
            f"{100 * self.level:g}% intervals"
        )

    def _record(self) -> Record:
        return vars(self) | {"input_times": {i: tuple(v) for i, v in self.input_times.items()}}

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        times = {i: TimeAxis(*axis) for i, axis in record["input_times"].items()}
        return cls(**updated(record, input_times=times))


def across_a_border(jumps: Sequence[Jump]) -> str:
    """One sentence for the outcomes' jumps at one border, which states its rule once."""
    rule, (start, end) = jumps[0].rule, jumps[0].regions or ("", "")
    chances = ", ".join(dict.fromkeys(f"{jump.probability:.2f}" for jump in jumps))
    if math.isnan(jumps[0].size):
        change = "runs fail" if end == "fails" else "runs work only"
        where = "where" if rule.is_faithful else "somewhere:"
        return f"{change} {where} {rule}; probability {chances}"
    changes = listing([jump._change for jump in jumps])
    where = ", the side where" if rule.is_faithful else ":"
    chance = "probability" + " of a jump" * (jumps[0].probability < _UNLIKELY)
    return f"{changes} on going from {start} into {end}{where} {rule}; {chance} {chances}"


def _estimate(value: float, start: float, end: float, sign: str = "") -> str:
    """With digits enough to show two of the interval's width."""
    width, size = abs(end - start), max(abs(start), abs(end))
    if not 0 < width < math.inf:
        return f"{value:{sign}.6g}"
    first = math.floor(math.log10(size))
    digits = min(max(first - math.floor(math.log10(width)), 0) + 2, 12)
    value, start, end = (round(each, digits - 1 - first) for each in (value, start, end))
    form = f"{sign}.{max(digits - 1 - first, 0)}f" if -4 <= first < 9 else f"{sign}.{digits - 1}e"
    return f"{value:{form}} ({start:{form}} to {end:{form}})"


def _size(value: float, start: float, end: float, sign: str = "") -> str:
    """Between two plateaus, only rounding errors are left for an interval."""
    if start * end > 0 and not 0.05 < start / end < 20:
        # Rounded to a place in common, the smaller numbers would read as zero.
        value_text, low, high = (sign * (each > 0) + rough(each) for each in (value, start, end))
        return f"{value_text} ({low} to {high})"
    return _estimate(value, start, start if end - start < 1e-5 * abs(value) else end, sign)


def _time_estimate(axis: TimeAxis, value: float, start: float, end: float) -> str:
    """To the day, the minute or the second, if the interval is far wider than that."""
    width = abs(end - start) or (math.inf if value % 86400 == 0 else 0)

    def shown(seconds: float) -> str:
        time = axis.value(round(seconds) if width >= 10 else seconds)
        if isinstance(time, dt.timedelta):
            return str(time)
        if width >= 4 * 86400 and (start != end or not axis.zone):
            return time.date().isoformat()
        return time.isoformat(" ", "minutes" if width >= 600 else "auto")

    return shown(value) + f" ({shown(start)} to {shown(end)})" * (start != end)
