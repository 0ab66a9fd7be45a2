"""A Delta table's newest version, and keeping a version readable while others commit."""

import uuid

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.lake.location import Location
from cqrspark.lake.table_properties import properties_of
from cqrspark.progress import log
from cqrspark.spark import runtime


def newest_version(table: Location) -> int:
    """Return the number of the table's last commit."""
    return _last_commit(table).collect()[0]["version"]


def kept_readable(pinned: DataFrame, table: Location) -> DataFrame:
    """Return the same rows, in a form that a later commit cannot make Delta refuse.

    Delta refuses a version that is older than the table's retention of deleted files, unless it is
    the newest. Spark Connect asks for the version again at every action, but resolves a temporary
    view only once. A view lasts as long as its session, so a table that is in use gets none.
    """
    if not (runtime.is_connect(table.spark) and _is_quiet(table)):
        return pinned
    name = f"cqrspark_{uuid.uuid4().hex}"
    pinned.createTempView(name)
    return table.spark.table(name)


def _last_commit(table: Location) -> DataFrame:
    return table.spark.sql(f"DESCRIBE HISTORY {table.sql_name()} LIMIT 1")


def _is_quiet(table: Location) -> bool:
    """Whether half of the retention has passed since the last commit. The rest is for the run."""
    try:
        retention = properties_of(table).get("delta.deletedFileRetentionDuration", "1 week")
        half = F.lit(retention).cast("interval") / 2
        is_old = F.col("timestamp") + half < F.current_timestamp()
        return bool(_last_commit(table).select(is_old).collect()[0][0])
    except PySparkException as refusal:
        log.debug("The age of the table's version is unknown: %s", type(refusal).__name__)
        return True
