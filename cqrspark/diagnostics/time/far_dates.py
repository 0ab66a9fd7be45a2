"""Leaving out the few rows that are dated long after all the others, as 9999-12-31 or 2042 are.

They would become the end of the history, and a series would wait for that day to come.
"""

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.time.column import TimeColumn
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.spark.aggregates import aggregate
from cqrspark.spark.expressions import finite
from cqrspark.warning import warn

# A gap may be a holiday unless it is longer than so many of a history's usual steps, or in a batch
# than so many horizons.
_PAUSE_STEPS, _PAUSE_HORIZONS = 20, 10
# At most this share of the rows is left out after such a gap, since more may be real.
_FEW_OF_A_HISTORY, _FEW_OF_A_BATCH = 0.01, 0.05
# After a gap of so many times the longest pause, any minority of the rows is left out.
_ABSURD = 10


def end_of_history(counts: TimeCounts) -> float:
    """The time after which a history's rows are left out as far, or infinity if none is.

    A pause may last half as long as all that came before it.
    """
    times, _, rows = counts.take(counts.labelled > 0)
    if len(times) < 3:
        return np.inf
    pauses = np.maximum((times - times[0]) / 2, _PAUSE_STEPS * np.median(np.diff(times)))
    return _end(times, rows, pauses, _FEW_OF_A_HISTORY)


def end_of_batch(counts: TimeCounts, horizon: float) -> float:
    """As `end_of_history`, for a batch of perhaps one day. `horizon` is in the times' unit."""
    times, _, rows = counts.take(counts.labelled > 0)
    return _end(times, rows, np.full(len(times), _PAUSE_HORIZONS * horizon), _FEW_OF_A_BATCH)


def _end(times: np.ndarray, rows: np.ndarray, pauses: np.ndarray, few: float) -> float:
    """`pauses` are the longest gap that may follow each of the times."""
    later, gaps = 1 - np.cumsum(rows)[:-1] / rows.sum(), np.diff(times) / pauses[:-1]
    is_cut = ((gaps > 1) & (later <= few)) | ((gaps > _ABSURD) & (later < 0.5))
    return float((times + pauses)[:-1][is_cut][0]) if is_cut.any() else np.inf


async def warn_of_far_dates(usable: DataFrame, end: float, time: TimeColumn) -> None:
    """Name the rows after `end`, which are about to be left out."""
    far = usable.where((F.col("time") > end) & finite(F.col("time")))
    count, *ends = await aggregate(far, F.count("*"), F.min("time"), F.max("time"))
    if count:
        dates = " to ".join(dict.fromkeys(map(time.text, ends)))
        warn(
            f"{count:,} row{'s are' if count > 1 else ' is'} dated {dates}, long after all the "
            "others, and left out. Mend such times, or filter those rows out."
        )
