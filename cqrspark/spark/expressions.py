"""Column expressions for finite values, for means and scores, and to blind Spark's planner."""

from pyspark.sql import Column
from pyspark.sql import functions as F


def finite(value: Column) -> Column:
    """Whether a number is finite. It is false for null and NaN, and is never null itself."""
    # NaN sorts above infinity in Spark, so one comparison rules out both.
    return F.coalesce(F.abs(value) < float("inf"), F.lit(False))


def opaque(value: Column) -> Column:
    """The same number, but Spark's planner cannot see which columns it comes from.

    The planner restates what it knows of a value for each subset of its inputs that is renamed.
    With twenty features that fills the heap.
    """
    return value + 0 * F.spark_partition_id()


def opaque_test(test: Column) -> Column:
    """The same condition made `opaque`, for a filter on a value that comes from every feature."""
    return opaque(test.cast("int")) == 1


def weighted_mean(value: Column, is_weighted: bool) -> Column:
    """The aggregate of a mean, by the column `weight` if the rows are weighted."""
    if not is_weighted:
        return F.avg(value)
    return F.try_divide(F.sum(value * F.col("weight")), F.sum("weight"))


def weighted_count(test: Column, is_weighted: bool) -> Column:
    """The aggregate of the number of rows, times the share of their weight that passes the test."""
    if not is_weighted:
        return F.count_if(test)
    # Rounding hides the order in which the weights were summed.
    return F.count("*") * F.round(weighted_mean(test.cast("int"), is_weighted), 9)


def interval_score(label: Column, lower: Column, upper: Column, level: Column) -> Column:
    """A row's interval score: its width, plus 2 / (1 - level) times the label's miss."""
    return upper - lower + 2 / (1 - level) * F.greatest(lower - label, label - upper, F.lit(0.0))


def finite_max(value: Column) -> Column:
    """The aggregate of the greatest finite value, or null if there is none."""
    return F.max(F.when(finite(value), value))
