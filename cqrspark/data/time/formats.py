"""A `time_col` that spells its times as 20240301, 2024-03, 2024-W09 or 2024 Q1.

Each format rewrites its texts as ISO dates, with the same patterns in Spark and in Arrow. A period
stands for its first day. Saved models hold the formats' names.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.keys import text_from_pandas, text_in_spark
from cqrspark.data.kind import Feature, SparkColumn, SparkType, doubles
from cqrspark.data.numbers import Number
from cqrspark.data.time.horizon import UNITS, duration_text
from cqrspark.data.time.iso import DateText, iso_seconds, seconds_in_spark
from cqrspark.data.time.kinds import DAY, Date, Timestamp

_YEAR = r"((?:19|20)\d\d)"
_DAY = rf"{_YEAR}[/.]?(\d\d)[/.]?(\d\d)"
_WEEK = rf"^{_YEAR}[-/ ]?(?:[Ww]|KW)?([0-4]\d|5[0-3])$"
_QUARTERS = tuple(
    (pattern, rf"\1-{3 * quarter - 2:02}-01")
    for quarter in (1, 2, 3, 4)
    for pattern in (rf"^{_YEAR}[-/ ]?[Qq]{quarter}$", rf"^[Qq]{quarter}[-/ ]?{_YEAR}$")
)
# Two times that are a year apart differ by this much as numbers, as 202403 and 202503 do.
_ONE_YEAR = {"month": 100, "week": 100, "day": 10_000}


class TimeFormat(DateText):
    """One way to write times as numbers or text.

    Args:
        unit: What the last digits count, such as "month".
        rewrites: Pairs of a regular expression and the ISO text that replaces its match.
    """

    also_takes = ("text", "number", "date", "timestamp")

    def __init__(self, unit: str, *rewrites: tuple[str, str]) -> None:
        self.name, self.unit, self.rewrites = f"{unit}_format", unit, rewrites
        self.real = Timestamp() if unit in ("hour", "minute", "second") else Date()

    def in_spark(self, value: SparkColumn, data_type: SparkType, time_zone: str) -> SparkColumn:
        if Number().holds(data_type):
            return text_in_spark(value, data_type)
        return super().in_spark(value, data_type, time_zone)

    def from_pandas(self, series: pd.Series, time_zone: str) -> pa.Array | None:
        is_number = Number().from_pandas(series, time_zone) is not None
        return super().from_pandas(text_from_pandas(series) if is_number else series, time_zone)

    def read(self, feature: Feature, texts: pa.Array, out: np.ndarray) -> None:
        self.real.encode(feature, pa.array(self.seconds(texts, feature.spelling or "UTC")), out)

    def seconds(self, texts: pa.Array, time_zone: str = "UTC") -> np.ndarray:
        """Each text's seconds on the wall clock, or NaN if it is neither this format nor ISO."""
        iso = texts
        for pattern, replacement in self.rewrites:
            iso = pc.replace_substring_regex(iso, pattern, replacement)
        seconds = iso_seconds(iso, time_zone)
        if self.unit != "week":
            return seconds
        is_week = pc.match_substring_regex(texts, _WEEK)
        weeks = doubles(pc.if_else(is_week, pc.utf8_slice_codeunits(texts, -2), None))
        return np.where(np.isnan(weeks), seconds, _monday(seconds, weeks))

    def seconds_in_spark(
        self, value: SparkColumn, data_type: SparkType, time_zone: str
    ) -> SparkColumn:
        """What `seconds` gives, as a Spark column with null in place of NaN."""
        from pyspark.sql import functions as F

        iso = text = F.trim(text_in_spark(value, data_type))
        for pattern, replacement in self.rewrites:
            iso = F.regexp_replace(iso, pattern, replacement.replace("\\", "$"))
        seconds = seconds_in_spark(iso, time_zone)
        if self.unit != "week":
            return seconds
        weeks = F.substring(text, -2, 2).cast("int")
        return F.when(text.rlike(_WEEK), _monday(seconds, weeks)).otherwise(seconds)

    def horizon(self, count: float) -> str:
        """A numeric horizon as a length of time. 3 on 202403 is three months, and 100 is a year."""
        year = _ONE_YEAR.get(self.unit, np.inf)
        if count >= year:
            return duration_text(count / year * UNITS["year"])
        return duration_text(
            count * (3 * UNITS["month"] if self.unit == "quarter" else UNITS[self.unit])
        )


def _monday(fourth_of_january: SparkColumn, week: SparkColumn) -> SparkColumn:
    """The Monday of an ISO week in seconds, for Spark columns or for arrays.

    Week 1 is the one that holds the fourth of January, which is given in seconds too.
    """
    # 1970 began on a Thursday. The 4,000 weeks keep the remainder positive back to 1900.
    weekday = (fourth_of_january / DAY + 3 + 7 * 4000) % 7
    return fourth_of_january + (7 * (week - 1) - weekday) * DAY


# Six digits that end in 01 to 12 are months, so those come before weeks.
FORMATS = {
    each.name: each
    for each in (
        TimeFormat("day", (rf"^{_DAY}$", r"\1-\2-\3")),
        TimeFormat("month", (rf"^{_YEAR}[-/ ]?M?(\d\d)$", r"\1-\2-01")),
        TimeFormat("week", (_WEEK, r"\1-01-04")),
        TimeFormat("quarter", *_QUARTERS),
        TimeFormat("hour", (rf"^{_DAY}[T ]?(\d\d)$", r"\1-\2-\3 \4:00")),
        TimeFormat("minute", (rf"^{_DAY}[T ]?(\d\d):?(\d\d)$", r"\1-\2-\3 \4:\5")),
        TimeFormat("second", (rf"^{_DAY}[T ]?(\d\d):?(\d\d):?(\d\d)$", r"\1-\2-\3 \4:\5:\6")),
    )
}
