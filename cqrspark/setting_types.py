"""The types of those settings that need more than the general ones of `declared.py`."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Any

from cqrspark import declared
from cqrspark.declared import Needs, names, one_of, setting_type, share
from cqrspark.learners.interface import Learner
from cqrspark.learners.registry import LEARNERS

# A model has at most so many coverage levels, and so many one-sided quantiles.
MAX_LEVELS = 20
# A fitted model's settings say this in place of the user's own learner.
CUSTOM = "custom"
# A side of `bounds` is a number, the name of a column, or None if it is open.
Limit = float | str | None


@setting_type("float | Sequence[float]", is_list=True)
def levels_type(value: Any) -> tuple[float, ...]:
    """Accept one share or several, and return them in rising order."""
    levels = tuple(sorted(declared.several(share)(value)))
    if len(levels) > MAX_LEVELS:
        raise Needs(f"at most {MAX_LEVELS} levels")
    return levels


@setting_type(f"{one_of(*LEARNERS).accepts} | Learner | BaseEstimator")
def learner_type(value: Any) -> Any:
    """Accept a built-in learner's name, or an object that can be fitted."""
    is_object = isinstance(value, Learner) and not isinstance(value, type)
    return value if is_object or value == CUSTOM else one_of(*LEARNERS)(value)


@setting_type("Sequence[str]", is_text=True, is_list=True)
def quantile_cols_type(value: Any) -> tuple[str, ...] | None:
    """Accept two or three columns."""
    columns = names(value)
    if columns and len(columns) not in (2, 3):
        raise Needs("the columns (lower, median, upper) or (lower, upper)")
    return columns


@setting_type("Sequence[float | str | None] | None", is_list=True)
def bounds_type(value: Any) -> tuple[Limit, Limit]:
    """Accept a lower and a higher `Limit`."""
    pair = (None, None) if value is None else value
    if isinstance(pair, list | tuple) and len(pair) == 2:
        sides = [float(side) if side in ("-inf", "inf") else side for side in pair]
        low, high = fixed_limits(sides)
        if declared.is_number(low) and declared.is_number(high) and low < high:
            lowest, highest = (s if s is None or isinstance(s, str) else float(s) for s in sides)
            # A lower limit of -inf is kept, since it says more than none: see `may_stop_at_zero`.
            return lowest, None if highest == math.inf else highest
    raise Needs(
        "a lower and a higher limit, such as (0, None) or (0, 'seats'), or [0, null] in YAML"
    )


def fixed_limits(bounds: Sequence[Any]) -> tuple[float, float]:
    """The limits that hold for every row: an infinity for a side that is open or names a column."""
    lowest, highest = (
        unbounded if side is None or (side and isinstance(side, str)) else side
        for side, unbounded in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    return lowest, highest


@setting_type("float | str")
def threshold_type(value: Any) -> float | str:
    """Accept a number, which is returned as a float, or the name of a column."""
    if isinstance(value, str) and value:
        return value
    if declared.is_number(value):
        return float(value)
    raise Needs("a number, or the name of a column")


@setting_type("str | int | date", is_text=True)
def batch_id_type(value: Any) -> str:
    """Accept a text, a whole number or a date, and return it as text."""
    return str(value) if isinstance(value, int | date) else declared.text(value)
