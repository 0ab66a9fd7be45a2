"""Which features tell the time. They have to move on, so only their missing values are watched."""

import re

import numpy as np

from cqrspark.data.kind import Feature
from cqrspark.data.kinds import MOMENTS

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
