"""The ways in which an evaluation cuts the rows: by period, time ahead, width and feature."""

import math
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as F

from cqrspark.data.kind import Feature
from cqrspark.data.time.horizon import UNITS
from cqrspark.data.time.kinds import DAY
from cqrspark.data.time.timing import Timing

MAX_SLICED_FEATURES = 200
QUINTILES = [0.2, 0.4, 0.6, 0.8]
_CATEGORIES = 30
_NUMERIC_PERIODS = 20
_MOST_AHEAD = 31  # slices


class Slicing(NamedTuple):
    """A whole number for each row, and the name of the slice that a number stands for."""

    dimension: str
    code: Column
    name: Callable[[int], str]


def _date(days: float) -> str:
    return (date(1970, 1, 1) + timedelta(days=max(min(days, 2_900_000), -719_000))).isoformat()


def _moment(seconds: float) -> str:
    return f"{_date(seconds // DAY)} {timedelta(seconds=seconds % DAY)}"


def by_ranges(
    dimension: str, value: Column, edges: Sequence[float] | None, is_time: bool
) -> Slicing:
    """Ranges between `edges`, each with its upper edge. Missing values get the code -1."""
    cuts = sorted(set(edges or ()))
    code = sum(((value > edge).cast("int") for edge in cuts), start=F.lit(0))
    shown = [_date(edge / DAY) if is_time else f"{edge:.4g}" for edge in cuts]
    if len(set(shown)) < len(shown):
        shown = [_moment(edge) if is_time else f"{edge:.12g}" for edge in cuts]
    names = ["any value"]
    if cuts:
        names = [f"≤ {shown[0]}", *(f"> {a}, ≤ {b}" for a, b in pairwise(shown)), f"> {shown[-1]}"]
    return Slicing(
        dimension, F.when(value.isNull(), -1).otherwise(code), [*names, "(null)"].__getitem__
    )


def by_category(feature: Feature, value: Column) -> Slicing:
    common = [name for name in feature.vocabulary if name is not None][:_CATEGORIES]
    codes = F.create_map(*(F.lit(part) for i, name in enumerate(common) for part in (name, i + 1)))
    position = F.coalesce(F.try_element_at(codes, value), F.lit(0)) if common else F.lit(0)
    names = ["(other)", *common, "(null)"]
    return Slicing(feature.name, F.when(value.isNull(), -1).otherwise(position), names.__getitem__)


def by_period(time: Column, first: float, last: float, is_time: bool, period: str) -> Slicing:
    """`time` is seconds on the wall clock, or the user's own number."""
    if not is_time:
        length = max((last - first) / _NUMERIC_PERIODS, 1e-300)
        length = math.ceil(length) if first.is_integer() and last.is_integer() else length
        code = F.floor((time - first) / float(length))
        return Slicing("period", code, lambda code: f"{first + code * length:.12g}")
    if period == "auto":
        span = (last - first) / DAY
        period = "day" if span <= 62 else "week" if span <= 550 else "month"
    day = F.date_from_unix_date(F.floor(time / DAY).cast("int"))
    return Slicing("period", F.unix_date(day if period == "day" else F.trunc(day, period)), _date)


def by_time_ahead(time: Column, first: float, last: float, timing: Timing) -> list[Slicing]:
    """By how long after the model's latest label a row lies, if they all come after it."""
    latest = timing.latest_label
    if latest is None or first <= latest:
        return []
    unit, size = "", min(timing.length, 1.0)
    if timing.is_calendar:
        units = ("month", "day", "hour", "minute")
        unit = next(
            (u for u in units if timing.length >= (3 if u == "month" else 1) * UNITS[u]), "second"
        )
        size = UNITS[unit]
    # Months are unequal, so their count is rounded and not raised.
    slack = 0.2 if unit == "month" else 1e-9
    count = math.ceil(((last - latest) / size - slack) / _MOST_AHEAD) or 1
    code = F.greatest(F.ceil(((time - latest) / size - slack) / count), F.lit(1))

    def name(code: int) -> str:
        start, end = (
            each * (1 if unit else size) for each in ((code - 1) * count + 1, code * count)
        )
        span = f"{end:g}" if count == 1 else f"{start:g} to {end:g}"
        return f"{span} {unit}{'s' * (end != 1)}" if unit else span

    return [Slicing("ahead", F.when(time.isNotNull(), code), name)]


def scalar_features(features: dict[Feature, Column]) -> list[tuple[Feature, Column]]:
    """A vector stands for its elements, and NaN is null."""
    found: list[tuple[Feature, Column]] = []
    for feature, value in features.items():
        if feature.kind == "vector":
            elements = range(min(feature.length, MAX_SLICED_FEATURES))
            found += [
                (Feature(f"{feature.name}[{i}]", "number"), F.get(value, i)) for i in elements
            ]
        else:
            found.append((feature, value))
    return [
        (feature, value if feature.kind == "text" else F.nanvl(value, F.lit(None)))
        for feature, value in found[:MAX_SLICED_FEATURES]
    ]
