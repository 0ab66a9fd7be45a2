"""How many rows a table has at each time, and how many of them have a label."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.data.kind import doubles
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.expressions import finite, finite_max

# So many distinct times say all that a check or a backtest needs. More are sampled.
MAX_TIMES = 200_000


async def by_time(rows: DataFrame, *aggregates: Column) -> pa.Table:
    """The distinct values of `time`, ascending, with aggregates. Of `MAX_TIMES` it is a sample."""
    counted = rows.groupBy("time").agg(*aggregates)
    return (await collect(counted.orderBy(F.xxhash64("time")).limit(MAX_TIMES))).sort_by("time")


class TimeCounts(NamedTuple):
    """Each distinct time, ascending, with its numbers of rows and of labelled rows, as (times,)."""

    times: np.ndarray
    rows: np.ndarray
    labelled: np.ndarray

    @classmethod
    async def of(cls, every: DataFrame) -> "TimeCounts":
        """Count all of a table's rows, labelled or not. Beyond `MAX_TIMES` times it is a sample."""
        timed, has_label = every.where(finite(F.col("time"))), finite(F.col("label"))
        figures = F.count("*").alias("rows"), F.count_if(has_label).alias("labelled")
        table = await by_time(timed, *figures)
        found = np.array([*map(doubles, table.columns)])
        if len(table) == MAX_TIMES:  # A sample needs the last time too.
            (last,) = await aggregate(timed.where(has_label), F.max("time"))
            if last is not None and last not in found[0]:
                found = np.column_stack([found, [last, 1, 1]])
        return cls(*found[:, np.argsort(found[0])])

    def take(self, chosen: np.ndarray | slice) -> "TimeCounts":
        """The counts at the times that a mask or a slice chooses."""
        return TimeCounts(*(each[chosen] for each in self))


async def latest_label(usable: DataFrame) -> float | None:
    """The latest of these rows' times, on the wall clock."""
    return (await aggregate(usable, finite_max(F.col("clock"))))[0]
