"""Dates and timestamps. Their form is whole seconds since 1970 on the model's wall clock."""

import calendar
import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil.parser import isoparse

from cqrspark.data.kind import Feature, Kind, SparkColumn, SparkType, doubles
from cqrspark.data.time.short_zones import SHORT_ZONES

# This is the length of a day in seconds.
DAY = 86_400
# With over this many rows for each day of a batch's span, all its days are listed without hashing.
_ROWS_PER_LISTED_DAY = 10


class Date(Kind):
    """A date. It makes five columns, which `encode` lists."""

    name, described, is_time = "date", "a date", True
    also_takes = ("date", "timestamp")

    def holds(self, data_type: SparkType) -> bool:
        return data_type.typeName() == "date"

    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        """Seconds on the wall clock of `time_zone`, whatever the session's zone is."""
        from pyspark.sql import functions as F

        if data_type.typeName() == "timestamp":
            # Spark would convert every row even from UTC to UTC.
            is_utc = time_zone in ("UTC", "Etc/UTC")
            local = value if is_utc else F.from_utc_timestamp(value, time_zone)
            return F.unix_seconds(local).cast("double")
        seconds = F.unix_date(value.cast("date")) * float(DAY)
        if data_type.typeName() == "timestamp_ntz":
            seconds += F.hour(value) * 3600 + F.minute(value) * 60 + F.second(value)
        return seconds

    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        """Seconds on the wall clock of `time_zone`. A time without a zone is on it already."""
        if pd.api.types.is_numeric_dtype(series):
            return None
        positions, distinct = pd.factorize(series)
        seconds, zone = [], pandas_zone(time_zone)
        for value in distinct:
            time = isoparse(value) if isinstance(value, str) else value
            if not isinstance(time, dt.datetime):
                time = dt.datetime.combine(time, dt.time())
            if time.tzinfo:
                time = pd.Timestamp(time).tz_convert(zone)
            seconds.append(calendar.timegm(time.timetuple()))
        return pa.array(np.array([*seconds, np.nan])[positions])

    def width(self, feature: Feature) -> int:
        return 5

    def encode(self, feature: Feature, column: Any, out: np.ndarray) -> None:
        """Fill in the seconds, month, day of the month, weekday and day of the year.

        Monday is weekday 0. A timestamp's `out` has a sixth row, for the hour with its fraction.
        """
        seconds = doubles(column)
        missing = np.isnan(seconds)
        days = np.floor(np.where(missing, 0, seconds) / DAY).astype(np.int64)
        out[0] = seconds if len(out) > 5 else days * DAY
        # NumPy's calendar is slow, and a batch holds few days.
        places, distinct = _days_among(days)
        dates = distinct.astype("M8[D]")
        months = dates.astype("M8[M]")
        parts = [
            months.astype(np.int64) % 12 + 1.0,
            (dates - months).astype(np.int64) + 1.0,
            (distinct + 3) % 7.0,
            (dates - months.astype("M8[Y]")).astype(np.int64) + 1.0,
        ]
        np.take(parts, places, axis=1, out=out[1:5], mode="clip")
        out[5:] = (seconds - days * DAY) / 3600
        out[:, np.flatnonzero(missing)] = np.nan


def _days_among(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's place in a list that holds them all, and that list."""
    if (
        len(days)
        and float(last := days.max()) - (first := days.min()) < len(days) / _ROWS_PER_LISTED_DAY
    ):
        return days - first, np.arange(first, last + 1)
    return pd.factorize(days)


class Timestamp(Date):
    """A timestamp, with or without a zone. It makes a date's columns, and one for the hour."""

    name, described = "timestamp", "a timestamp"

    def holds(self, data_type: SparkType) -> bool:
        return data_type.typeName() in ("timestamp", "timestamp_ntz")

    def width(self, feature: Feature) -> int:
        return 6


def pandas_zone(name: str) -> Any:
    """The name of a Spark time zone as a zone that pandas reads in the same way.

    Spark also accepts offsets such as GMT+8, which pandas would read with the opposite sign, and
    Java's short names.
    """
    name = SHORT_ZONES.get(name, name)
    offset = re.fullmatch(r"(?:UTC?|GMT)?([+-])(\d\d?):?(\d\d)?|Z", name)
    if not offset:
        return name
    minutes = 60 * int(offset[2] or 0) + int(offset[3] or 0)
    return dt.timezone(dt.timedelta(minutes=-minutes if offset[1] == "-" else minutes))
