"""Warning that a table keeps no row for a label of zero, as sales tables do."""

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.spark.aggregates import aggregate
from cqrspark.transforms.series.kernel import MEAN, REMEMBERED_STEPS, SLOW, STEP
from cqrspark.transforms.series.table import SeriesTable
from cqrspark.warning import warn

# This share of the steps has to be absent. The same share of labels that are 1 suggests counts.
_MANY = 0.1
# Failing that, a series' level and its share of filled steps need this rank correlation, and so
# many standard errors to rule out luck.
_LOW_LEVELS_HAVE_GAPS, _STANDARD_ERRORS = 0.3, 3
# Fewer series than the first show no correlation, and the second are enough to.
_FEWEST_SERIES, _MOST_SERIES = 10, 20_000


async def label_figures(history: DataFrame) -> list[float]:
    """The least label, and the share of the labels that are 1."""
    return await aggregate(history, F.min("label"), F.avg((F.col("label") == 1).cast("int")))


def warn_of_absent_zeros(table: SeriesTable, least: float, ones: float) -> None:
    """Warn if the series' gaps look like zeros: no label is zero, and small ones are common.

    `least` and `ones` are what `label_figures` gives.
    """
    states, seen = table.states(table.ids[:_MOST_SERIES])
    filled, wanted = _filled_steps(states[:, STEP], seen)
    if (absent := 1 - filled.sum() / max(wanted.sum(), 1)) < _MANY or not wanted.any():
        return
    # Revenue has no smallest step, but there too the series that sell least have most gaps.
    series = pd.DataFrame(
        {"level": states[:, SLOW + MEAN], "filled": filled / np.maximum(wanted, 1)}
    )
    series = series[wanted > 0]
    correlation = series.corr("spearman", _FEWEST_SERIES).iloc[0, 1]
    is_clear = correlation > max(_LOW_LEVELS_HAVE_GAPS, _STANDARD_ERRORS / np.sqrt(len(series)))
    if least > 0 and (ones >= _MANY or is_clear):
        warn(
            f"No label is zero, and the series have no row for {absent:.0%} of their recent "
            "steps. If an absent row means zero, as in a table of sales, the intervals hold only "
            "where the label is not zero. Add a row with the label 0 for each absent step."
        )


def _filled_steps(latest: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each series: its recent steps with a label, and all those since its first of them.

    A step at which no series has a label, such as a Sunday, does not count.
    """
    behind = np.arange(REMEMBERED_STEPS)
    has_label = (seen[:, None] >> behind & 1).astype(bool)
    steps = latest[:, None] - behind
    is_since_first = np.logical_or.accumulate(has_label[:, ::-1], axis=1)[:, ::-1]
    is_wanted = is_since_first & np.isin(steps, np.unique(steps[has_label]))
    return has_label.sum(axis=1), is_wanted.sum(axis=1)
