"""Saying that rows lie further ahead than the model was tested. Needs no Spark.

A series' intervals widen with the distance, so only models without series are watched.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.data.time.horizon import UNITS, about
from cqrspark.data.time.timing import Timing

_SLACK = 1.05  # a month may have 31 days, and a history may end some minutes before midnight
_WEEKEND = 3 * UNITS["day"]


class PastHorizon(NamedTuple):
    """Counts of a table's rows. Those of its batches add up."""

    rows: int
    past: int
    far: int  # past twice the horizon, and not just by a weekend
    farthest: float  # how long after the latest label the last row lies

    @classmethod
    def of(cls, times: np.ndarray, timing: Timing) -> "PastHorizon":
        """`times` are on the wall clock, with NaN for none."""
        ahead, length = times[np.isfinite(times)] - timing.latest_label, timing.length
        grace = max(length, _WEEKEND) if timing.is_calendar and length >= UNITS["day"] else length
        past, far = (int((ahead > _SLACK * most).sum()) for most in (length, length + grace))
        return cls(len(times), past, far, float(ahead.max(initial=-np.inf)))

    def words(self, timing: Timing) -> str:
        ahead, past = (
            about(each) if timing.is_calendar else f"{each:.6g}"
            for each in (self.farthest, self.farthest - timing.length)
        )
        return (
            f"{self.past:,} of {self.rows:,} rows lie up to {past} past the horizon of "
            f"{timing.horizon}, and {ahead} after the model's latest label"
        )

    def warning(self, timing: Timing) -> str:
        return (
            f"{self.words(timing)}. Coverage was never tested so far ahead. Recalibrate on recent "
            "labels, or fit with a longer horizon."
        )
