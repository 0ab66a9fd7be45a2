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

# Each row is counted once for every sliced feature, so this limit bounds the query's cost.
MAX_SLICED_FEATURES = 200
QUINTILES = [0.2, 0.4, 0.6, 0.8]
# To keep the report readable, only so many of a feature's categories get a slice of their own.
_CATEGORIES = 30
# A time that is a plain number is cut into about so many periods.
_NUMERIC_PERIODS = 20
# By default a table of up to so many days is cut by day, then by week, and a longer one by month.
_MOST_BY_DAY, _MOST_BY_WEEK = 62, 550
# The time ahead gets at most so many slices, which is a month of single days.
_MOST_AHEAD = 31
# It is counted in months once the horizon has so many.
_FEWEST_MONTHS = 3
# Months are unequal, so a row may lie this share of one past a whole number of them.
_MONTH_SLACK = 0.2


class Slicing(NamedTuple):
    """One way of cutting the rows into slices.

    Attributes:
        dimension: What the rows are cut by, such as "period" or a feature's name.
        code: A whole number for each row, which stands for its slice.
        name: Gives the name of the slice that a code stands for.
    """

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
    """Slice by the ranges between `edges`, each with its upper edge. Nulls get the code -1."""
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
    """Slice by a text feature's commonest categories, with one slice each for others and nulls."""
    common = [name for name in feature.vocabulary if name is not None][:_CATEGORIES]
    codes = F.create_map(*(F.lit(part) for i, name in enumerate(common) for part in (name, i + 1)))
    position = F.coalesce(F.try_element_at(codes, value), F.lit(0)) if common else F.lit(0)
    names = ["(other)", *common, "(null)"]
    return Slicing(feature.name, F.when(value.isNull(), -1).otherwise(position), names.__getitem__)


def by_period(time: Column, first: float, last: float, is_time: bool, period: str) -> Slicing:
    """Slice by day, week or month, or into equal ranges unless `is_time`.

    `time` is seconds on the wall clock, or the user's own number, and runs from `first` to `last`.
    """
    if not is_time:
        length = max((last - first) / _NUMERIC_PERIODS, 1e-300)
        length = math.ceil(length) if first.is_integer() and last.is_integer() else length
        code = F.floor((time - first) / float(length))
        return Slicing("period", code, lambda code: f"{first + code * length:.12g}")
    if period == "auto":
        span = (last - first) / DAY
        period = "day" if span <= _MOST_BY_DAY else "week" if span <= _MOST_BY_WEEK else "month"
    day = F.date_from_unix_date(F.floor(time / DAY).cast("int"))
    return Slicing("period", F.unix_date(day if period == "day" else F.trunc(day, period)), _date)


def by_time_ahead(time: Column, first: float, last: float, timing: Timing) -> list[Slicing]:
    """Slice by how long after the model's latest label a row lies.

    The list holds that one slicing, or none unless all the rows come after that label.
    """
    latest = timing.latest_label
    if latest is None or first <= latest:
        return []
    unit, size = "", min(timing.length, 1.0)
    if timing.is_calendar:
        units = ("month", "day", "hour", "minute")
        unit = next(
            (
                u
                for u in units
                if timing.length >= (_FEWEST_MONTHS if u == "month" else 1) * UNITS[u]
            ),
            "second",
        )
        size = UNITS[unit]
    slack = _MONTH_SLACK if unit == "month" else 1e-9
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
    """The features to slice by, with their values. A vector gives its elements, and NaN is null."""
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
