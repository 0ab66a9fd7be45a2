"""Recognizing a column that only tells the time, by its values or by its name.

A price or a temperature may move with the time too, and has to stay a feature. So each test asks
for a regularity that only a calendar or a counter has.
"""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS

# A formula has to explain this share of a column's variance, which a mere trend does not reach.
_EXACT = 0.999
# This share of the runs of equal values has to be regular. Holidays and gaps spoil the others.
_MOST = 0.75
# The lengths of two months, or of two weeks with gaps, may differ by this share.
_UNEQUAL = 0.15
# Fewer values than this may count on by chance.
_FEWEST_COUNTS = 20
# A column that usually lies within this share of a deviation from the label is a forecast of it.
_NEAR_LABEL = 0.1

# A name that ends in one of these words names a part of the calendar, or a date.
_PARTS = r"year|yr|quarter|season|month|mnth|week|weekday|dow|day|doy|hour|hr"
_CALENDAR = re.compile(rf"(?:{_PARTS})(?:of(?:{_PARTS}))?")
_STAMPS = {"date", "datetime", "timestamp", "ts", "epoch"}
# With one of these words it names a quantity instead, such as units_per_day.
_OF_A_QUANTITY = re.compile(r"per|last|prev|previous|next|same|this|\d+")


class TimeFeatureTests:
    """Tests of whether a column's values only tell the time.

    Each takes one column of the same rows as `times`, which ascend and hold no NaN.
    """

    def __init__(self, times: np.ndarray, is_calendar: bool) -> None:
        self.times, self.is_calendar = times, is_calendar

    @cached_property
    def _parts(self) -> dict[str, np.ndarray]:
        return calendar_parts(self.times) if self.is_calendar else {}

    def is_counter(self, values: np.ndarray) -> bool:
        """Whether the values are the time in another unit, a serial number or a row's number."""
        if len(np.unique(values)) < _FEWEST_COUNTS:
            return False
        places = np.searchsorted(self.times, self.times)
        return _explains(values, self.times) or _explains(values, places) or self._numbers(values)

    def _numbers(self, values: np.ndarray) -> bool:
        """Whether they number the rows of a table that is sorted by series, and then by time."""
        order = np.argsort(values)
        gaps, steps = np.diff(values[order]), np.diff(self.times[order])
        if (values % 1).any() or not gaps.all():
            return False
        steps = steps[(gaps == 1) & (steps != 0)]
        return len(steps) >= _FEWEST_COUNTS and bool(np.mean(steps > 0) >= _MOST)

    def is_calendar_part(self, values: np.ndarray, is_category: bool) -> bool:
        """Whether the values are a month, a week or the like, by any calendar, fiscal or not."""
        distinct = len(np.unique(values))
        if not is_category and distinct > 1:
            # Two values are a line through any two others, and may mark a change of policy.
            fits = _explains if distinct > 2 else np.array_equal
            if any(fits(values, part) for part in self._parts.values()):
                return True
        return self._has_regular_runs(values, is_category)

    def _has_regular_runs(self, values: np.ndarray, is_category: bool) -> bool:
        """Whether it steps on at regular times, always in the same way."""
        starts = 1 + np.flatnonzero(np.diff(values))
        if len(starts) < 2:
            return False
        lengths, before, after = np.diff(self.times[starts]), values[starts - 1], values[starts]
        usual = np.median(lengths)
        outer = max(self.times[starts[0]] - self.times[0], self.times[-1] - self.times[starts[-1]])
        is_regular = np.mean(np.abs(lengths - usual) <= _UNEQUAL * usual) >= _MOST
        if not (usual and is_regular and outer <= (1 + _UNEQUAL) * usual):
            return False
        if len(lengths) == 1:  # One length is always regular, so it has to be whole months.
            months = self._parts.get("month")
            if months is None or (months[starts] == months[starts - 1]).any():
                return False
        if is_category:
            return len(set(zip(before, after, strict=True))) == len(set(before))
        step = np.median(after - before)
        return bool(step > 0 and not step % 1 and np.mean(after - before == step) >= _MOST)

    def is_wave(self, values: np.ndarray) -> bool:
        """Whether the values are a sine or a cosine of the time of year."""
        years = {"month": 12, "week": 52, "day of the year": 365.25} if self.is_calendar else {}
        angles = (2 * np.pi * self._parts[name] / year for name, year in years.items())
        # Three values fit any wave.
        return len(np.unique(values.round(9))) > 3 and any(
            _explains(values, np.sin(angle), np.cos(angle)) for angle in angles
        )


def is_near_label(values: np.ndarray, label: np.ndarray) -> bool:
    """Whether the values nearly equal the labels, so that the column has to stay.

    Yesterday's total of a steady stream rises like a counter, and is the best feature of all.
    """
    return bool(np.nanmedian(np.abs(values - label)) < _NEAR_LABEL * np.std(label))


def calendar_parts(times: np.ndarray) -> dict[str, np.ndarray]:
    """The year, month, weekday and so on, by name, of times in seconds on the wall clock.

    Times are clipped to what pandas holds, about three centuries on either side of 1970.
    """
    dates = pd.to_datetime(np.clip(np.nan_to_num(times), -9e9, 9e9), unit="s")
    parts = {
        "year": dates.year,
        "quarter": dates.quarter,
        "month": dates.month,
        "week": dates.isocalendar().week,
        "day of the year": dates.dayofyear,
        "day": dates.day,
        "weekday": dates.weekday,
        "hour": dates.hour,
    }
    return {name: part.to_numpy(float) for name, part in parts.items()}


def _explains(values: np.ndarray, *terms: np.ndarray) -> bool:
    """Whether the values are a linear function of the terms."""
    columns = np.column_stack([values, *terms])
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    target, *centred = (columns - columns.mean(axis=0)).T
    design = np.column_stack(centred)
    left = target - design @ np.linalg.lstsq(design, target, rcond=None)[0]
    return bool(left @ left < (1 - _EXACT) * (target @ target))


def is_named_as_time(feature: Feature, values: np.ndarray, time_col: str | None) -> bool:
    """Whether a feature is a date or `time_col`, or has a name such as `month` or `order_year`."""
    if feature.kind in MOMENTS or feature.name.lower() == (time_col or "").lower():
        return True
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", feature.name)]
    values = values[~np.isnan(values)]
    if not words or any(map(_OF_A_QUANTITY.fullmatch, words)) or (values % 1).any():
        return False
    # As a number, `days` is a duration.
    last = words[-1].removesuffix("s") if feature.kind == "text" else words[-1]
    if not _CALENDAR.fullmatch(last):
        return words[-1] in _STAMPS
    in_calendar = ((values >= 0) & (values <= 366)) | ((values >= 1900) & (values <= 2200))
    return len(words) == 1 or feature.kind == "text" or bool(in_calendar.all())
