"""Carrying an Iceberg table's partitioning over an overwrite that changes its columns."""

import re

from pyspark.sql import DataFrame, SparkSession

from cqrspark.errors import DataError
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.warning import warn

_COLUMN = re.compile(r"`((?:[^`]|``)+)`|\b(?!\d+\b)(\w+)\b(?!\()")


def check(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse a new type for a column that a transform, such as days(t), partitions by."""
    if plan.partition_by:
        return
    spark, name = frame.sparkSession, plan.target.sql_name()
    old, new = ({n.lower(): kind for n, kind in f.dtypes} for f in (spark.table(name), frame))
    for term, source in terms(spark, name).items():
        # Before a fit, the new columns have no type yet.
        if term.endswith(")") and new.get(source, "void") not in ("void", old.get(source)):
            raise DataError(
                f"{name} is partitioned by {term}, so that column has to stay {old[source]}, and "
                f"it is {new[source]} in the new rows. Cast it, or write another table."
            )


def stay(plan: WritePlan) -> bool:
    """Whether `partition_by` asks for nothing, or for the partitions that the table has."""
    if not plan.partition_by:
        return True
    found = terms(plan.target.spark, plan.target.sql_name()).items()
    plain = [None if term.endswith(")") else source for term, source in found]
    return plain == [name.lower() for name in plan.partition_by]


def kept(name: str, frame: DataFrame) -> list[str]:
    """Return the partitioning's SQL terms whose columns `frame` has, and warn of the others."""
    staying = []
    for term, source in terms(frame.sparkSession, name).items():
        if source in {column.lower() for column in frame.columns}:
            staying.append(term)
        else:
            warn(f"{name} is no longer partitioned by {term}: its column is gone.")
    return staying


def terms(spark: SparkSession, name: str) -> dict[str, str]:
    """Map each SQL term of a table's partitioning to its column's name in lower case."""
    found, heading = [], ""
    for first, second, _ in spark.sql(f"DESCRIBE TABLE {name}").collect():
        if first.startswith("# ") and not second:
            heading = first
        elif heading == "# Partitioning" and first.startswith("Part "):
            found.append(second)
        elif heading == "# Partition Information" and first not in ("", "# col_name"):
            found.append(first)
    names = (_COLUMN.findall(term)[0] for term in found)
    sources = [(plain or odd.replace("``", "`")).lower() for odd, plain in names]
    return dict(zip(found, sources, strict=True))
