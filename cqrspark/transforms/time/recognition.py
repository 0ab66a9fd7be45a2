"""Recognizing by its values a column that only tells the time, whatever it is called.

A price or a temperature may move with the time too, and has to stay a feature. So each test asks
for a regularity that only a calendar or a counter has.
"""

import re
from functools import cached_property

import numpy as np
import pandas as pd

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS

_EXACT = 0.999  # the share of a column's variance that a formula has to explain
_MOST = 0.75  # of the runs of equal values. Holidays and gaps in the table spoil the others
_UNEQUAL = 0.15  # by how much the lengths of two months, or of two weeks with gaps, may differ
_FEWEST_COUNTS = 20


class TimeFeatureTests:
    """The tests take one column of the same rows as `times`, which ascend and hold no NaN."""

    def __init__(self, times: np.ndarray, is_calendar: bool) -> None:
        self.times, self.is_calendar = times, is_calendar

    @cached_property
    def _parts(self) -> dict[str, np.ndarray]:
        return calendar_parts(self.times) if self.is_calendar else {}

    def is_counter(self, values: np.ndarray) -> bool:
        """The time in another unit, a number given to each row in turn, or a row's number."""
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
        """A month, a week or the like, by any calendar: a fiscal one too."""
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
        if len(lengths) == 1:  # one length is always regular, so it has to be whole months
            months = self._parts.get("month")
            if months is None or (months[starts] == months[starts - 1]).any():
                return False
        if is_category:
            return len(set(zip(before, after, strict=True))) == len(set(before))
        step = np.median(after - before)
        return bool(step > 0 and not step % 1 and np.mean(after - before == step) >= _MOST)

    def is_wave(self, values: np.ndarray) -> bool:
        """A sine or a cosine of the time of year."""
        years = {"month": 12, "week": 52, "day of the year": 365.25} if self.is_calendar else {}
        angles = (2 * np.pi * self._parts[name] / year for name, year in years.items())
        # Three values fit any wave.
        return len(np.unique(values.round(9))) > 3 and any(
            _explains(values, np.sin(angle), np.cos(angle)) for angle in angles
        )


def is_near_label(values: np.ndarray, label: np.ndarray) -> bool:
    """Yesterday's total of a steady stream rises like a counter, and is the best feature of all."""
    return bool(np.nanmedian(np.abs(values - label)) < 0.1 * np.std(label))


def calendar_parts(times: np.ndarray) -> dict[str, np.ndarray]:
    """From seconds on the wall clock. pandas holds three centuries on either side of 1970."""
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


_PARTS = r"year|yr|quarter|season|month|mnth|week|weekday|dow|day|doy|hour|hr"
_CALENDAR = re.compile(rf"(?:{_PARTS})(?:of(?:{_PARTS}))?")
_STAMPS = {"date", "datetime", "timestamp", "ts", "epoch"}
_OF_A_QUANTITY = re.compile(r"per|last|prev|previous|next|same|this|\d+")  # units_per_day


def is_named_as_time(feature: Feature, values: np.ndarray, time_col: str | None) -> bool:
    """A date, `time_col`, or a part of the calendar such as `month` or `order_year`."""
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
