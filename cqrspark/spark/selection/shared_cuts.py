"""Counting every group's values below the same few cuts, which needs no join and no sort.

A model that fits leaves the groups' scores much alike, so cuts near the pooled answer narrow most
groups to a few values. The counts are exact wherever the cuts fall.
"""

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.kind import doubles
from cqrspark.errors import SourceChangedError
from cqrspark.spark.aggregates import collect
from cqrspark.spark.selection.groups import group_places

# The cuts are read off this many rows. A poor cut costs only time.
_SAMPLE_ROWS = 5000
# The cuts lie at these distances in log odds to each side of the pooled share.
_LOG_ODDS = np.array([0.1, 0.35, 0.7, 1.1, 1.6, 2.4])


async def cuts_near(columns: DataFrame, shares: np.ndarray) -> np.ndarray:
    """Ascending cuts around one quantile of each column, as (columns, cuts).

    Args:
        columns: A frame of the values, of which only the first rows are read.
        shares: For each column, the quantile's probability, strictly between 0 and 1.
    """
    table = await collect(columns.limit(_SAMPLE_ROWS))
    sample = np.sort(np.column_stack([*map(doubles, table.columns)]), axis=0)
    if not len(sample):
        raise SourceChangedError
    odds = (shares / (1 - shares))[:, None] * np.exp([*-_LOG_ODDS[::-1], *_LOG_ODDS])
    return np.take_along_axis(sample.T, (odds / (1 + odds) * (len(sample) - 1)).astype(int), axis=1)


async def counts_up_to(values: DataFrame, cuts: np.ndarray, groups: pa.Array) -> np.ndarray:
    """How many values are at or below each cut, as (cuts, columns, groups).

    Args:
        values: Rows of `group`, `value` and `target`, which is the number of the value's column.
        cuts: (columns, cuts), as `cuts_near` gives them.
        groups: Every value of `group`.
    """
    below = [F.col("value") <= of_target(cut) for cut in cuts.T]
    counts = [F.count_if(each).alias(f"count_{i}") for i, each in enumerate(below)]
    table = await collect(values.where(below[-1]).groupBy("target", "group").agg(*counts))
    group = group_places(table, groups)
    found = np.zeros((len(below), len(cuts), len(groups)), np.int64)
    for counted, column in zip(found, table.columns[2:], strict=True):
        counted[table["target"].to_numpy(), group] = column.to_numpy()
    return found


def of_target(constants: np.ndarray) -> Column:
    """The constant that belongs to each row's `target`."""
    return F.array(*map(F.lit, constants.tolist()))[F.col("target")]
