"""The steps of time that series move by, and the seasons that such steps may have."""

from dataclasses import dataclass

import numpy as np

from cqrspark.data.time.horizon import UNITS, duration_text
from cqrspark.data.time.kinds import DAY
from cqrspark.data.time.timeline import Timeline
from cqrspark.storable import check, storable

_HOUR, _WEEK, _MONTH, _YEAR = (UNITS[unit] for unit in ("hour", "week", "month", "year"))
# Months are unequal, so a time may come early by this share of a step and still count for it.
_EARLY = 0.25
# Steps stop here, so that a slot fits into 32 bits.
_FARTHEST = 2**29
# Labels have a regular step if the first share of their gaps are that long, and at most the second
# are shorter. Labels that come sooner share a step, and in two batches one replaces the other.
_REGULAR, _MOST_SOONER = 0.4, 0.02
# A gap of the calendar is taken for whole months if its log is this near to theirs.
_NEAR_MONTHS = 0.1
# A regular step is kept while a horizon has at most the first number of them. Other times are
# joined, until it has at most the second.
_MOST_REGULAR_AHEAD, _MOST_JOINED_AHEAD = 1000, 64
# Days are business days if none is a Saturday or a Sunday, over at least so many days.
_SHOWS_WEEKENDS = 14
# A longer season would not fit twice into a series' memory.
_LONGEST_SEASON = 700
# Where time is a plain number, its seasons are sought among these: those of quarters, business
# days, days, months, hours and weeks.
_USUAL_SEASONS = ((4,), (5,), (7,), (12,), (24,), (52, _YEAR / _WEEK), (168,), (364, _YEAR / DAY))
# 1 January 1970 was a Thursday, so many days after a Monday.
_FIRST_WEEKDAY = 3


@storable("time_steps")
@dataclass(frozen=True)
class TimeSteps:
    """How times become whole steps. Lengths are in seconds, or in the unit of a numeric time.

    A step has two *slots* for labels. The second is for the hour that comes twice when summer time
    ends, and for a weekend among business days, which counts as its Friday.

    Attributes:
        start: The time at which step 0 begins.
        length: The length of a step.
        is_calendar: Whether times are seconds on the wall clock.
        skips_weekends: Whether the steps are business days. Step 0 is then a Monday.
    """

    start: float
    length: float
    is_calendar: bool
    skips_weekends: bool = False

    def __post_init__(self) -> None:
        check(self.length > 0, "steps")

    @classmethod
    def infer(cls, ids: np.ndarray, times: np.ndarray, timeline: Timeline) -> "TimeSteps":
        """Find the step of some rows, which are sorted by their series' `ids` and then by time."""
        is_calendar, gaps = timeline.is_calendar, np.diff(times)[ids[1:] == ids[:-1]]
        length = _regular_gap(gaps[gaps > 0], is_calendar)
        if not length or timeline.length > _MOST_REGULAR_AHEAD * length:
            length = max(length or timeline.spacing, _joined(timeline))
        last = float(times.max())
        if not is_calendar or length > DAY:
            return cls(last - _EARLY * length, length, is_calendar)
        days = np.floor(times / DAY)
        is_weekday = (days + _FIRST_WEEKDAY) % 7 < 5
        skips = bool(length == DAY and np.ptp(days) >= _SHOWS_WEEKENDS and is_weekday.all())
        monday = days.max() - (days.max() + _FIRST_WEEKDAY) % 7
        return cls(float(monday * DAY), length, is_calendar, skips)

    def of(self, times: np.ndarray) -> np.ndarray:
        """The step that each time lies in, as whole numbers of (rows,). NaN counts as step 0."""
        steps = self._counted(times)
        return 5 * (steps // 7) + np.minimum(steps % 7, 4) if self.skips_weekends else steps

    def slots(self, times: np.ndarray, is_repeat: np.ndarray) -> np.ndarray:
        """Twice each time's step, and 1 more in its second slot.

        Args:
            is_repeat: A mask of the times that the wall clock shows for the second time.
        """
        if self.skips_weekends:
            return 2 * self.of(times) + (self._counted(times) % 7 > 4)
        return 2 * self.of(times) + (is_repeat & (self.length <= _HOUR))

    def times(self, steps: np.ndarray) -> np.ndarray:
        """A time within each step, for drawing."""
        steps = 7 * (steps // 5) + steps % 5 if self.skips_weekends else steps
        is_aligned = self.is_calendar and self.length <= DAY
        return self.start + (steps + (0 if is_aligned else _EARLY)) * self.length

    def count_in(self, length: float) -> int:
        """The most steps that a length of time holds, and at least 1."""
        count = max(int(np.ceil(length / self.length - _EARLY)), 1)
        return 5 * (count // 7) + min(count % 7, 5) if self.skips_weekends else count

    @property
    def possible_seasons(self) -> list[tuple[float, ...]]:
        """The lengths of each season, in steps. A year has two: 52 weeks, and the calendar's."""
        if not self.is_calendar:
            return [tuple(map(float, lengths)) for lengths in _USUAL_SEASONS]
        step = self.length * (7 / 5 if self.skips_weekends else 1)
        years = (52 * _WEEK, _YEAR) if step <= _WEEK * 2 else (_YEAR,)
        cycles = (_HOUR,), (DAY,), (_WEEK,), years
        seasons = [tuple(round(each / step, 6) for each in lengths) for lengths in cycles]
        return [lengths for lengths in seasons if 2 <= lengths[0] <= _LONGEST_SEASON]

    def __str__(self) -> str:
        if not self.is_calendar:
            return f"{self.length:g}"
        return "1 business day" if self.skips_weekends else duration_text(self.length)

    def _counted(self, times: np.ndarray) -> np.ndarray:
        steps = np.floor((times - self.start) / self.length)
        return np.nan_to_num(np.clip(steps, -_FARTHEST, _FARTHEST)).astype(np.int64)


def _regular_gap(gaps: np.ndarray, is_calendar: bool) -> float | None:
    """The commonest gap between a series' labels, if it is common enough."""
    if not len(gaps):
        return None
    if is_calendar:
        # Whole days in one time zone may differ by an hour in another.
        days, months = np.rint(gaps / DAY) * DAY, np.maximum(np.rint(gaps / _MONTH), 1) * _MONTH
        gaps = np.where((days > 0) & (np.abs(gaps - days) <= _HOUR), days, gaps)
        is_months = np.abs(np.log(gaps / months)) < _NEAR_MONTHS
        # Four weeks are near a month too, but then no gap is longer.
        if (gaps[is_months] % _WEEK > 0).any():
            gaps = np.where(is_months, months, gaps)
    else:  # A fraction such as a twelfth is not the same to its last digit.
        unit = 10.0 ** np.floor(np.log10(np.median(gaps)) - 6)
        gaps = np.maximum(np.rint(gaps / unit), 1) / (1 / unit)
    lengths, counts = np.unique(gaps, return_counts=True)
    commonest, shares = counts.argmax(), counts / len(gaps)
    is_regular = shares[commonest] >= _REGULAR and shares[:commonest].sum() <= _MOST_SOONER
    return float(lengths[commonest]) if is_regular else None


def _joined(timeline: Timeline) -> float:
    """The step for times that are irregular, or too fine for the horizon."""
    if not timeline.is_calendar:
        return timeline.length / _MOST_JOINED_AHEAD
    return next((each for each in (DAY, _HOUR, 60) if each <= timeline.length / 2), 1.0)
