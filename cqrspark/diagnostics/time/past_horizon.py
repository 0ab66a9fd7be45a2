"""Saying that rows lie further ahead than the model was tested. Needs no Spark.

A series' intervals widen with the distance, so only models without series are watched.
"""

from typing import NamedTuple

import numpy as np

from cqrspark.data.time.horizon import UNITS, about
from cqrspark.data.time.timing import Timing

# The horizon is stretched by this, since a month may have 31 days and a history may end some
# minutes before midnight.
_SLACK = 1.05
# Monday's rows lie three days after Friday's labels, which is not far.
_WEEKEND = 3 * UNITS["day"]


class PastHorizon(NamedTuple):
    """How many of a table's rows lie past the horizon. The counts of its batches add up.

    Attributes:
        rows: The number of all rows.
        past: How many lie past the horizon.
        far: How many lie past twice the horizon, and not just by a weekend.
        farthest: How long after the latest label the last row lies, in the unit of the times.
    """

    rows: int
    past: int
    far: int
    farthest: float

    @classmethod
    def of(cls, times: np.ndarray, timing: Timing) -> "PastHorizon":
        """Count the rows at these `times`, which are on the wall clock, with NaN for none."""
        ahead, length = times[np.isfinite(times)] - timing.latest_label, timing.length
        grace = max(length, _WEEKEND) if timing.is_calendar and length >= UNITS["day"] else length
        past, far = (int((ahead > _SLACK * most).sum()) for most in (length, length + grace))
        return cls(len(times), past, far, float(ahead.max(initial=-np.inf)))

    def words(self, timing: Timing) -> str:
        """A sentence, without its full stop, that says how many rows lie how far ahead."""
        ahead, past = (
            about(each) if timing.is_calendar else f"{each:.6g}"
            for each in (self.farthest, self.farthest - timing.length)
        )
        return (
            f"{self.past:,} of {self.rows:,} rows lie up to {past} past the horizon of "
            f"{timing.horizon}, and {ahead} after the model's latest label"
        )

    def warning(self, timing: Timing) -> str:
        """The text of the warning, with its remedy."""
        return (
            f"{self.words(timing)}. Coverage was never tested so far ahead. Recalibrate on recent "
            "labels, or fit with a longer horizon."
        )
