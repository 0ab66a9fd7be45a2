"""Column expressions that hold for any name and any value."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F


def finite(value: Column) -> Column:
    # NaN sorts above infinity in Spark, so one comparison rules out both.
    return F.coalesce(F.abs(value) < float("inf"), F.lit(False))


def opaque(value: Column) -> Column:
    """The same number, but Spark's planner cannot see which columns it comes from.

    The planner restates what it knows of a value for each subset of its inputs that is renamed.
    With twenty features that fills the heap.
    """
    return value + 0 * F.spark_partition_id()


def opaque_test(test: Column) -> Column:
    """For a filter on a value that comes from every feature, such as a UDF's. See `opaque`."""
    return opaque(test.cast("int")) == 1


def weighted_mean(frame: DataFrame, value: Column) -> Column:
    """By the frame's `weight`, if it has one."""
    if "weight" not in frame.columns:
        return F.avg(value)
    return F.try_divide(F.sum(value * F.col("weight")), F.sum("weight"))


def weighted_count(frame: DataFrame, test: Column) -> Column:
    """The number of rows, times the share of their weight that passes the test."""
    if "weight" not in frame.columns:
        return F.count_if(test)
    # Rounding hides the order in which the weights were summed.
    return F.count("*") * F.round(weighted_mean(frame, test.cast("int")), 9)
