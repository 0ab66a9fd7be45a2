"""Counting a column's distinct values, and the rows that share a key."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.errors import DataError
from cqrspark.spark.aggregates import aggregate, collect

# A model holds corrections for at most this many groups.
MAX_GROUPS = 1_000_000
# An estimate of a distinct count has this relative error, so one under 0.8 of a limit is within it.
_ESTIMATE_ERROR, _SURELY_WITHIN = 0.02, 0.8


async def count_beyond(frame: DataFrame, value: Column, limit: int) -> int | None:
    """The exact number of distinct values if it is over the limit, and otherwise None.

    An estimate comes first, and spares the exact count where it is well under the limit.
    """
    (count,) = await aggregate(frame, F.approx_count_distinct(value, _ESTIMATE_ERROR))
    if count <= _SURELY_WITHIN * limit:
        return None
    (count,) = await aggregate(frame.select(value).distinct(), F.count("*"))
    return count if count > limit else None


async def check_group_count(rows: DataFrame) -> None:
    """Refuse rows whose `group` has too many values for a model to hold."""
    if groups := await count_beyond(rows, F.col("group"), MAX_GROUPS):
        raise DataError(
            f"group_cols makes {groups:,} groups, and the limit is {MAX_GROUPS:,}. "
            "Group by fewer or coarser columns."
        )


def key_squares(frame: DataFrame, *by: str) -> DataFrame:
    """For each value of `by`, a row with `squares`: the sum of each `key`'s row count squared."""
    sizes = frame.groupBy(*by, "key").count()
    return sizes.groupBy(*by).agg(F.sum(F.pow("count", 2)).alias("squares"))


async def total_key_squares(frame: DataFrame) -> float | None:
    """The sum of each `key`'s row count squared over a whole frame, or None if it is empty."""
    return (await collect(key_squares(frame)))["squares"][0].as_py()
