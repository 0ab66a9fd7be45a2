"""A night's times: `as_of`, the horizon's end, and filters that a table can skip files by.

A time is a float here: seconds on the model's wall clock, or the user's own number.
"""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import quoted, sql_text
from cqrspark.data.time.column import TimeColumn
from cqrspark.data.time.formats import FORMATS
from cqrspark.data.time.horizon import length_of
from cqrspark.data.time.iso import iso_seconds
from cqrspark.data.time.kinds import DAY, pandas_zone
from cqrspark.errors import SettingsError

_WHOLE_TYPES = ("tinyint", "smallint", "int", "bigint")
_EPOCH = dt.datetime(1970, 1, 1)
# A numeric time has periods of 1, unless a horizon would hold more of them than this.
_MOST_PERIODS = 100


@dataclass(frozen=True)
class NightClock:
    """How a job reads and writes times.

    Attributes:
        column: The time column.
        horizon: Text such as "7 days", or a number if the time is a plain one.
        period: The length by which labels are checked: a day, or the horizon if that is shorter.
        has_hours: Whether `as_of` is written as a timestamp, and not as a date.
        is_whole: Whether a plain number's `as_of` is written as a whole one.
    """

    column: TimeColumn
    horizon: str | float
    period: float
    has_hours: bool
    is_whole: bool

    @classmethod
    def of(
        cls, frame: DataFrame, column: TimeColumn, horizon: str | float | None, period: float | None
    ) -> "NightClock":
        """Check the horizon against the column. `period` is that of the earlier nights."""
        if column.format and horizon and not isinstance(horizon, str):
            horizon = FORMATS[column.format].horizon(horizon)
        horizon = horizon or ("1 day" if column.is_calendar else None)
        if not horizon or column.is_calendar != isinstance(horizon, str):
            wanted = "a length of time such as '7 days'" if column.is_calendar else "a number"
            raise SettingsError(
                f"For the time_col {column.name!r}, horizon needs {wanted}, and got {horizon!r}. "
                "Set it to how far ahead a night scores."
            )
        length, kind = length_of(horizon), _type_of(frame, column.name)
        if column.is_calendar:
            period = period or min(length, DAY)
        else:
            period = period or (1.0 if 1 <= length <= _MOST_PERIODS else length)
        has_hours = kind.startswith("timestamp") or period < DAY
        return cls(column, horizon, float(period), has_hours, kind in _WHOLE_TYPES)

    @property
    def length(self) -> float:
        """The horizon's length. A month is a twelfth of a year."""
        return length_of(self.horizon)

    def read(self, as_of: Any) -> float:
        """Read the setting `as_of`. None is the start of today."""
        column = self.column
        if not column.is_calendar:
            try:
                time = float(as_of)
            except (TypeError, ValueError):
                time = math.nan
            is_sound = math.isfinite(time) and (time.is_integer() or not self.is_whole)
            wanted = "a whole number" if self.is_whole else "a number"
        else:
            as_of = pd.Timestamp.now(pandas_zone(column.zone)).date() if as_of is None else as_of
            text = pa.array([as_of.isoformat() if isinstance(as_of, dt.date) else str(as_of)])
            read = FORMATS[column.format].seconds if column.format else iso_seconds
            time = float(read(text, column.zone)[0])
            is_sound = math.isfinite(time) and (self.has_hours or not time % DAY)
            wanted = "a date such as 2026-01-31" + ", or 2026-01-31T06:00" * self.has_hours
        if not is_sound:
            raise SettingsError(
                f"For the time_col {column.name!r}, as_of needs {wanted}, and got {as_of!r:.80}."
            )
        return time

    def end_of(self, as_of: float) -> float:
        """The first time that a night does not score. Months and years are the calendar's."""
        count, _, unit = str(self.horizon).partition(" ")
        months = float(count) * {"month": 1, "year": 12}.get(unit.removesuffix("s"), math.nan)
        if not months.is_integer():
            return as_of + self.length
        return (pd.Timestamp(as_of, unit="s") + pd.DateOffset(months=int(months))).timestamp()

    def text(self, time: float) -> str:
        """A time as a user would write it."""
        column = self.column
        return (replace(column, type_name="date") if column.is_calendar else column).text(time)

    def value(self, as_of: float) -> Any:
        """An `as_of` as a Python value: a date, a datetime on the wall clock, or a number."""
        if not self.column.is_calendar:
            return int(as_of) if self.is_whole else as_of
        moment = _EPOCH + dt.timedelta(seconds=as_of)
        return moment if self.has_hours else moment.date()

    def literal(self, as_of: float) -> str:
        """An `as_of` in SQL, with the type that the output and the history give it."""
        if self.column.is_calendar:
            return self._bound(as_of, "timestamp" if self.has_hours else "date")
        return self._bound(as_of, "bigint" if self.is_whole else "double")

    def times(self, frame: DataFrame, name: str | None = None) -> Column:
        """A table's times, or those of its column of `as_of` values if that is named."""
        column = self.column
        return Columns(frame).time(
            name or column.name, column.zone, None if name else column.format
        )

    def period_of(self, time: Column) -> Column:
        """The start of the period that a time lies in."""
        return (F.floor(time / self.period) * self.period).cast("double")

    def condition(
        self, frame: DataFrame, start: float, end: float, name: str | None = None
    ) -> str | None:
        """SQL for start <= time < end. It is None if the times are written as text or digits."""
        column = self.column
        kind = _type_of(frame, name or column.name)
        is_dated = kind == "date" or kind.startswith("timestamp")
        if column.is_calendar and not is_dated:
            return None
        sides = ((">=", start), ("<", end))
        return " AND ".join(
            f"{quoted(name or column.name)} {sign} {self._bound(time, kind)}"
            for sign, time in sides
            if math.isfinite(time)
        )

    def between(
        self, frame: DataFrame, start: float, end: float, name: str | None = None
    ) -> Column:
        """Whether start <= time < end. `name` is as for `times`."""
        return self._in_spans(frame, [(start, end)], name)

    def within(self, frame: DataFrame, starts: Iterable[float], since: float = math.inf) -> Column:
        """Whether a row lies in one of the periods with these starts, or at `since` or later."""
        numbers = np.unique(np.rint(np.array([s for s in starts if s < since]) / self.period))
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(numbers) else []
        spans = [(float(run[0] * self.period), float(run[-1] + 1) * self.period) for run in runs]
        return self._in_spans(frame, [*spans, (since, math.inf)] if since < math.inf else spans)

    def _in_spans(
        self, frame: DataFrame, spans: list[tuple[float, float]], name: str | None = None
    ) -> Column:
        if not spans:
            return F.lit(False)
        conditions = [self.condition(frame, *span, name) for span in spans]
        if None not in conditions:
            return F.expr(" OR ".join(f"({each or 'true'})" for each in conditions))
        # Reading a time from text is costly, and as a function's argument it is read only once.
        return F.exists(
            F.array(self.times(frame, name)),
            lambda time: reduce(or_, ((time >= start) & (time < end) for start, end in spans)),
        )

    def _bound(self, time: float, kind: str) -> str:
        """The least value of a Spark type that is not before `time`, in SQL."""
        if kind == "date":
            return f"DATE '{self.text(math.ceil(time / DAY) * DAY)}'"
        if not kind.startswith("timestamp"):
            return f"{math.ceil(time)}L" if kind in _WHOLE_TYPES else f"{float(time)!r}D"
        moment = f"{_EPOCH + dt.timedelta(seconds=math.ceil(time))}"
        if kind == "timestamp_ntz":
            return f"TIMESTAMP_NTZ '{moment}'"
        return f"TIMESTAMP_LTZ {sql_text(f'{moment} {self.column.zone}')}"


def _type_of(frame: DataFrame, name: str) -> str:
    return Columns(frame).field(name, "time_col").dataType.simpleString()
