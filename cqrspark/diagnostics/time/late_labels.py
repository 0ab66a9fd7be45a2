"""Warning that the latest labels have not all arrived.

An order has its delivery time only once it is delivered. So the latest rows with a label are the
quick ones, and intervals that are calibrated on them are too low for all later orders.
"""

import numpy as np

from cqrspark.data.time.column import TimeColumn
from cqrspark.diagnostics.time.counts import TimeCounts
from cqrspark.warning import warn

# Times are joined into at most so many bins, each of about so many rows or more to give a share.
_BINS, _ROWS_PER_BIN = 200, 20
# Labels begin to be late where the share of missing ones passes the usual share by the first
# number. A warning needs it to pass by the second at the end.
_HARMLESS, _HARMFUL = 0.01, 0.2
# To rule out luck, that excess also has to be so many standard errors.
_CLEAR = 5


def warn_of_late_labels(counts: TimeCounts, column: TimeColumn) -> None:
    """Warn if labels thin out at the end, and name the time at which to end the history."""
    if found := complete_until(counts):
        time, share = found
        warn(
            f"The latest labels may not have arrived yet: at the end {share:.0%} of the rows have "
            "none. If slow cases get their label later, as a delivery's time does, the intervals "
            f"will miss those. End the history at {column.text(time)}: filter out all later "
            "rows, labelled or not."
        )


def complete_until(counts: TimeCounts) -> tuple[float, float] | None:
    """The last time before labels thin out and the share missing at the end, or None."""
    from sklearn.isotonic import isotonic_regression

    if not counts.labelled.any():
        return None
    # The rows after the last label are those to be scored.
    times, rows, labelled = counts.take(slice(np.flatnonzero(counts.labelled)[-1] + 1))
    size = max(rows.sum() / _BINS, _ROWS_PER_BIN)
    bins = np.unique((np.cumsum(rows) - rows) // size, return_inverse=True)[1]
    sizes, missing = np.bincount(bins, rows), np.bincount(bins, rows - labelled)
    shares = isotonic_regression(missing / sizes, sample_weight=sizes)
    is_early = np.cumsum(sizes) - sizes < sizes.sum() / 2
    usual = missing[is_early].sum() / sizes[is_early].sum()
    is_worst, is_late = shares > usual + _HARMFUL, shares > usual + _HARMLESS
    if not is_worst.any() or is_late[0]:
        return None
    # The end has to be worse than any early stretch of its length: weekends may have no labels.
    stretch = np.ones(min(is_worst.sum(), is_early.sum()))
    before = (np.convolve(each[is_early], stretch, "valid") for each in (missing, sizes))
    worst_before = np.divide(*before).max()
    at_end, overall = missing[is_worst].sum() / sizes[is_worst].sum(), missing.sum() / sizes.sum()
    error = np.sqrt(overall * (1 - overall) / sizes[is_worst].sum())
    if at_end - usual < _CLEAR * error or at_end - worst_before < _HARMFUL / 2:
        return None
    return float(times[~is_late[bins]][-1]), float(shares[-1])
