"""Numbers as verdicts and reports write them."""

import math


def number(value: float | None, digits: int | None = None) -> str:
    """Return a figure for a reader: by default with about three significant digits, and a dash for none."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    if digits is None:
        digits = 0 if abs(value) >= 99.95 else 2 if 0.005 <= abs(value) < 0.995 else 1
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def signed_percent(change: float) -> str:
    return f"{round(change, 3) + 0.0:+.1%}"
