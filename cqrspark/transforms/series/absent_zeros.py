"""Warning that a table keeps no row for a label of zero, as sales tables do."""

import numpy as np
import pandas as pd

from cqrspark.transforms.series.labels import LabelTable
from cqrspark.warning import warn

# This share of the steps has to be absent. The same share of labels that are 1 suggests counts.
_MANY = 0.1
# Failing that, a series' level and its share of filled steps need this rank correlation, and so
# many standard errors to rule out luck.
_LOW_LEVELS_HAVE_GAPS, _STANDARD_ERRORS = 0.3, 3
# Fewer series than the first show no correlation, and the second are enough to.
_FEWEST_SERIES, _MOST_SERIES = 10, 20_000
# A series is judged by so many of its latest steps.
_RECENT_STEPS = 63


def warn_of_absent_zeros(table: LabelTable) -> None:
    """Warn if the series' gaps look like zeros: no label is zero, and small ones are common."""
    least, ones, owners = table.labels.min(), (table.labels == 1).mean(), table.owners
    is_recent = table.steps > table.latest_steps[owners] - _RECENT_STEPS
    table = table.take(is_recent & (owners < _MOST_SERIES))
    # A step at which no series has a label, such as a Sunday, does not count.
    steps = np.unique(table.steps)
    first, last = np.searchsorted(steps, [table.steps[table.starts], table.latest_steps])
    filled, wanted = table.counts, last - first + 1
    if (absent := 1 - filled.sum() / wanted.sum()) < _MANY:
        return
    # Revenue has no smallest step, but there too the series that sell least have most gaps.
    levels = np.add.reduceat(table.labels, table.starts) / filled
    series = pd.DataFrame({"level": levels, "filled": filled / wanted})
    correlation = series.corr("spearman", _FEWEST_SERIES).iloc[0, 1]
    is_clear = correlation > max(_LOW_LEVELS_HAVE_GAPS, _STANDARD_ERRORS / np.sqrt(len(series)))
    if least > 0 and (ones >= _MANY or is_clear):
        warn(
            f"No label is zero, and the series have no row for {absent:.0%} of their recent "
            "steps. If an absent row means zero, as in a table of sales, the intervals hold only "
            "where the label is not zero. Add a row with the label 0 for each absent step."
        )
