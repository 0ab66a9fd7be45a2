"""How many rows a table has at each time, and how many of them have a label."""

from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.kind import doubles
from cqrspark.spark import compat
from cqrspark.spark.expressions import finite
from cqrspark.workflows.rows.labelled import LabelledRows

_MAX_TIMES = 200_000


class TimeCounts(NamedTuple):
    """One entry for each distinct time, ascending. Of very many times it holds a sample."""

    times: np.ndarray
    rows: np.ndarray
    labelled: np.ndarray

    @classmethod
    def of(cls, rows: LabelledRows) -> "TimeCounts":
        timed, has_label = rows.every.where(finite(F.col("time"))), finite(F.col("label"))
        counted = timed.groupBy("time").agg(F.count("*"), F.count_if(has_label))
        table = compat.collect_arrow(counted.orderBy(F.xxhash64("time")).limit(_MAX_TIMES))
        found = np.array([*map(doubles, table.columns)])
        if len(table) == _MAX_TIMES:  # a sample needs the last time too
            last = timed.where(has_label).agg(F.max("time")).collect()[0][0]
            if last is not None and last not in found[0]:
                found = np.column_stack([found, [last, 1, 1]])
        return cls(*found[:, np.argsort(found[0])])

    def take(self, chosen: np.ndarray | slice) -> "TimeCounts":
        return TimeCounts(*(each[chosen] for each in self))


def latest_label(usable: DataFrame) -> float | None:
    """The latest of these rows' times, on the wall clock."""
    if "clock" not in usable.columns:
        return None
    return usable.agg(F.max(F.when(finite(F.col("clock")), F.col("clock")))).collect()[0][0]
