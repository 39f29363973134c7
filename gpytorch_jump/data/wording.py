"""Numbers and inequalities in words, with no more digits than they deserve."""

import math
from collections.abc import Sequence


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, but with every digit before the point."""
    if not (math.isfinite(value) and 1e-4 <= abs(value) < 1e9):
        return f"{value:.{digits}g}"
    text = f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def rough(value: float, digits: int = 2) -> str:
    """To so many significant digits, and no more."""
    return number(float(f"{value:.{digits}g}"), digits)


def roundest(value: float, tolerance: float) -> float:
    """The number of the fewest digits within the tolerance of the value."""
    if not tolerance > 0 or abs(value) <= tolerance:
        return 0.0 if tolerance > 0 else value
    first = -math.floor(math.log10(abs(value)))
    rounded = (round(value, places) for places in range(first, first + 15))
    return next((each for each in rounded if abs(each - value) <= tolerance), value)


def inequality(names: Sequence[str], weights: Sequence[float], limit: float, digits: int) -> str:
    """Σ weight · name > limit, divided by the first weight, so that the first name stands alone."""
    text = names[0]
    for name, weight in zip(names[1:], weights[1:], strict=True):
        factor = number(abs(ratio := weight / weights[0]), digits)
        text += f" {'+' if ratio > 0 else '−'} {name if factor == '1' else f'{factor} × {name}'}"
    return f"{text} {'>' if weights[0] > 0 else '<'} {number(limit / weights[0], digits)}"


def listing(items: Sequence[object], last: str = "and") -> str:
    words = list(map(str, items))
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)
