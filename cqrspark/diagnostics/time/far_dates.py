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

_PAUSE_STEPS, _PAUSE_HORIZONS = 20, 10  # a shorter gap may be a holiday
_FEW_OF_A_HISTORY, _FEW_OF_A_BATCH = 0.01, 0.05
_ABSURD = 10  # times the longest pause. Past that, any minority of the rows is left out


def end_of_history(counts: TimeCounts) -> float:
    """The time after which rows are far. A pause may last half as long as all that came before."""
    times, _, rows = counts.take(counts.labelled > 0)
    if len(times) < 3:
        return np.inf
    pauses = np.maximum((times - times[0]) / 2, _PAUSE_STEPS * np.median(np.diff(times)))
    return _end(times, rows, pauses, _FEW_OF_A_HISTORY)


def end_of_batch(counts: TimeCounts, horizon: float) -> float:
    """The same for a batch, which may hold a single day. `horizon` is in the unit of the times."""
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
