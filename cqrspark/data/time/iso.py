"""The one reader of dates and times in text. It reads ISO 8601.

Any other spelling is first rewritten as ISO text: by `formats.py` for a time such as 2024-W09,
and by `spellings.py` for a CSV file's cells. A time without a zone is on the model's wall clock.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cqrspark.data.kind import Feature, SparkColumn, doubles
from cqrspark.data.text.categories import TextCounts
from cqrspark.data.text.parsed import ParsedText, groups
from cqrspark.data.time.kinds import DAY, Date, Timestamp, pandas_zone

_ISO = (
    r"^(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)"
    r"(?:[T ](?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r"(?: ?(?P<zone>Z|UTC|(?P<sign>[-+])(?P<hours>\d\d)(?::?(?P<minutes>\d\d))?))?)?$"
)
_PANDAS_SECONDS = 9e9  # pandas holds times this far from 1970.


class IsoTimes(NamedTuple):
    """Arrays of (texts,).

    Attributes:
        seconds: Whole seconds from 1970, in UTC where a zone is stated. NaN is no ISO date.
        fractions: The part of a second that follows.
        zoned: A mask of the texts that state a zone.
    """

    seconds: np.ndarray
    fractions: np.ndarray
    zoned: np.ndarray


def parse_iso(texts: pa.Array) -> IsoTimes:
    """Read trimmed texts. A day that does not exist is no date, and a leap second is one."""
    parts = groups(texts, _ISO)

    def number(name: str) -> np.ndarray:
        digits = pc.utf8_lpad(parts[name].fill_null(""), 1, "0")
        return np.asarray(digits.cast(pa.int64()))

    year, month, day, hour, minute, second = map(number, list(parts)[:6])
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1)
    exists = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months)
    exists &= (hour < 24) & (minute < 60) & (second <= 60)
    seconds = dates.astype(np.int64) * DAY + 3600 * hour + 60 * minute + second
    zoned = doubles(pc.utf8_length(parts["zone"])) > 0
    if zoned.any():
        signs = np.where(np.asarray(pc.equal(parts["sign"].fill_null(""), "-")), -1, 1)
        seconds -= signs * (3600 * number("hours") + 60 * number("minutes"))
    fractions = doubles(pc.utf8_lpad(parts["fraction"].fill_null(""), 1, "0"))
    return IsoTimes(np.where(exists, seconds, np.nan), fractions, zoned)


def iso_seconds(texts: pa.Array, time_zone: str) -> np.ndarray:
    """Whole seconds on the wall clock in `time_zone`, with NaN where a text is no ISO date."""
    seconds, _, zoned = parse_iso(texts)
    if (zoned := zoned & (np.abs(seconds) < _PANDAS_SECONDS)).any():
        instants = pd.to_datetime(seconds[zoned], unit="s", utc=True)
        local = instants.tz_convert(pandas_zone(time_zone)).tz_localize(None)
        seconds[zoned] = local.to_numpy("M8[s]").astype(np.int64)
    return seconds


def foreign_offsets(texts: pa.Array, time_zone: str) -> pa.Array:
    """The texts that state a local time which is not the one in `time_zone`. UTC is not local."""
    offset = r" ?[-+]\d\d(:?\d\d)?$"
    is_local = pc.and_not(
        pc.match_substring_regex(texts, rf":\d\d(\.\d+)?{offset}"),
        pc.match_substring_regex(texts, r"[-+]00(:?00)?$"),
    )
    texts = texts.filter(is_local)
    stated = iso_seconds(pc.replace_substring_regex(texts, offset, ""), time_zone)
    return texts.filter(pa.array(np.abs(stated - iso_seconds(texts, time_zone)) > 0))


def seconds_in_spark(value: SparkColumn, time_zone: str) -> SparkColumn:
    """For `time_col`: seconds on the wall clock, or null where the text is no ISO date."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    text = F.trim(value.cast("string"))
    text = F.when(text.rlike(_ISO.replace("?P<", "?<")), F.regexp_replace(text, " ?UTC$", "Z"))
    # Spark reads a zone only after seconds.
    text = F.regexp_replace(text, r"([T ]\d\d:\d\d)(?!:)", "$1:00")
    is_zoned = text.rlike(r":\d\d(\.\d+)? ?[-+Z]")
    instant = F.try_to_timestamp(text)
    as_utc = F.try_to_timestamp(
        F.concat(text, F.when(F.length(text) == 10, " 00:00:00Z").otherwise("Z"))
    )
    zoned = Date().in_spark(instant, T.TimestampType(), time_zone)
    return F.when(is_zoned, zoned).otherwise(F.unix_micros(as_utc) / 1e6)


class DateText(ParsedText):
    """Text that holds ISO dates. `Feature.spelling` is the wall clock's time zone."""

    name, described = "date_text", "text"
    also_takes: tuple[str, ...] = ("text", "date", "timestamp")
    real = Date()

    def width(self, feature: Feature) -> int:
        return self.real.width(feature)

    def read(self, feature: Feature, texts: pa.Array, out: np.ndarray) -> None:
        self.real.encode(feature, pa.array(iso_seconds(texts, feature.spelling or "UTC")), out)


class TimestampText(DateText):
    """The same, where some of them have a time of day."""

    name, real = "timestamp_text", Timestamp()


def as_times(feature: Feature, counts: TextCounts, time_zone: str) -> Feature | None:
    """The feature, if its rows hold dates: most of them, or too many for categories."""
    texts, weights = counts.trimmed_sample()
    seconds = iso_seconds(texts, time_zone)
    read = ~np.isnan(seconds)
    if weights[read].sum() <= weights.sum() / 2 and read.sum() <= max(10, 0.9 * len(read)):
        return None
    kind = TimestampText if (seconds[read] % DAY).any() else DateText
    return replace(feature, kind=kind.name, spelling=time_zone)
