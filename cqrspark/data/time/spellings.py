"""The usual spellings of dates and times, such as 31/12/2024 11:59 PM, rewritten as ISO text."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from cqrspark.data.time.iso import IsoTimes, parse_iso

LOOKS_LIKE_DATE = r"^(\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}|\d{8}T\d)"
_PARTS = re.compile(
    r"^(?P<day>.+?)(?:(?:T|,? +)(?P<hour>\d\d?)(?::|(?=\d{4}))(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[AaPp][Mm])?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d:?(?:\d\d)?)?)?$"
)
_CLEAR = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_FORMATS = {"dmy": [*_CLEAR, "%d %m %Y", "%d %m %y"], "mdy": [*_CLEAR, "%m %d %Y", "%m %d %y"]}
_LONGEST = 100  # A longer text is no date, and `_PARTS` is slow on a long run of spaces.


@dataclass(frozen=True)
class Dates:
    """Some texts as read with the day first and with the month first.

    Attributes:
        readings: For "dmy" and "mdy", the times in microseconds, (texts,). NaT is unreadable.
        zoned: A mask of the texts that state a zone. Their readings are in UTC.
    """

    readings: dict[str, np.ndarray]
    zoned: np.ndarray

    @classmethod
    def of(cls, texts: pa.Array) -> "Dates":
        """Read trimmed texts. Only those that are not ISO text already have to be rewritten."""
        as_given = parse_iso(texts)
        readings = {order: _microseconds(as_given) for order in _FORMATS}
        zoned = as_given.zoned.copy()
        if len(others := np.flatnonzero(np.isnan(as_given.seconds))):
            for order, iso in _as_iso(texts.take(others).to_pandas()).items():
                parsed = parse_iso(iso)
                readings[order][others] = _microseconds(parsed)
                zoned[others] |= parsed.zoned
        return cls(readings, zoned)

    def readable(self, order: str | None = None) -> np.ndarray:
        """A mask of the texts that are dates in this order, or in either."""
        return np.any([~np.isnat(self.readings[o]) for o in ([order] if order else _FORMATS)], 0)

    def only_order(self) -> str | None:
        """The order in which all the texts are dates, if there is just one."""
        fitting = [order for order in _FORMATS if self.readable(order).all()]
        return fitting[0] if len(fitting) == 1 else None

    def ambiguous(self) -> np.ndarray:
        """A mask of the texts whose reading depends on the order."""
        return self.readings["dmy"] != self.readings["mdy"]

    def array(self, order: str) -> pa.Array:
        """Instants if any text has a zone, dates if all are midnights, or else wall-clock times."""
        times = self.readings[order]
        if self.zoned.any():
            return pa.array(times, pa.timestamp("us", "UTC"))
        days = times.astype("M8[D]")
        return pa.array(days if (days == times).all() else times)


def _microseconds(times: IsoTimes) -> np.ndarray:
    whole = np.nan_to_num(times.seconds).astype(np.int64) * 10**6
    found = (whole + np.round(times.fractions * 1e6).astype(np.int64)).astype("M8[us]")
    return np.where(np.isnan(times.seconds), np.datetime64("NaT", "us"), found)


def _as_iso(texts: pd.Series) -> dict[str, pa.Array]:
    """The texts as ISO text in each order. What is no date stays none."""
    parts = texts.where(texts.str.len() <= _LONGEST, "").astype(object).str.extract(_PARTS)
    parts = parts.astype(object).where(parts.notna(), "")
    half, hour = parts["half"].str.lower(), ("0" + parts["hour"]).astype(int)
    hour = hour.where(half == "", hour % 12 + 12 * (half == "pm"))
    minute, second = parts["minute"].str.zfill(2), parts["second"].str.replace(",", ".")
    clock = "T" + hour.astype(str).str.zfill(2) + ":" + minute + ":" + second.str.zfill(2)
    clock += parts["zone"].str.rstrip(":")
    positions, days = pd.factorize(parts["day"])
    iso_days = {order: np.array([_day(day, order) for day in days], object) for order in _FORMATS}
    clocks = clock.to_numpy(object)
    return {
        order: pa.array(iso[positions] + clocks, pa.string()) for order, iso in iso_days.items()
    }


def _day(text: str, order: str) -> str:
    plain = " ".join(re.split(r"[-/., ]+", text.strip(". ")))
    for spelling in _FORMATS[order]:
        try:
            return datetime.strptime(plain, spelling).date().isoformat()
        except ValueError:
            continue
    return ""
