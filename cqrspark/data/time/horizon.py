"""The setting `horizon`: a length of time, such as `7 days`, or a number."""

import math
import re
from typing import Any

from cqrspark.declared import Needs, is_number, setting_type

_DAY = 86_400.0
# These are the units' lengths in seconds. A month is a twelfth of the mean year.
UNITS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.2425 * _DAY / 12,
    "year": 365.2425 * _DAY,
}
_SPELLING = re.compile(rf"\s*(\d+\.?\d*)\s*(?:({'|'.join(UNITS)})s?)?\s*", re.IGNORECASE)


@setting_type("str | float | timedelta")
def horizon_type(value: Any) -> str | float:
    """Check the setting, and return it as text such as "7 days" or as a positive number.

    It also takes a `timedelta`. Anything else raises `Needs`.
    """
    if hasattr(value, "total_seconds"):
        value = duration_text(value.total_seconds())
    if isinstance(value, str) and (found := _SPELLING.fullmatch(value)) and float(found[1]):
        if found[2]:
            return _words(float(found[1]), found[2].lower())
        value = float(found[1])
    if is_number(value) and 0 < value < math.inf:
        return int(value) if value == int(value) else float(value)
    raise Needs("a length of time such as '7 days', or a number if time_col is one")


def length_of(horizon: str | float) -> float:
    """A checked horizon's length: in seconds for text, and else in the unit of a numeric time."""
    if not isinstance(horizon, str):
        return float(horizon)
    count, unit = horizon.split()
    return float(count) * UNITS[unit.removesuffix("s")]


def duration_text(seconds: float) -> str:
    """Seconds as text such as "36 hours", in the largest unit that gives a whole number.

    Weeks are written as days.
    """
    counts = {unit: round(seconds / size, 6) for unit, size in UNITS.items() if unit != "week"}
    unit = next((u for u in reversed(counts) if counts[u] >= 1 and not counts[u] % 1), "second")
    return _words(counts[unit], unit)


def about(seconds: float) -> str:
    """Seconds as rounded text such as "2.5 days", in a unit that suits their size."""
    units = ("year", "day", "hour", "minute")
    unit = next(
        (unit for unit in units if seconds >= (3 if unit == "year" else 1) * UNITS[unit]), "second"
    )
    return _words(round(seconds / UNITS[unit], 1), unit)


def _words(count: float, unit: str) -> str:
    return f"{count:f}".rstrip("0").rstrip(".") + f" {unit}{'' if count == 1 else 's'}"
