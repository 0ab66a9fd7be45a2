"""Delta, Iceberg and catalog tables. Each write of rows is one commit of the table's own."""

from dataclasses import replace

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from cqrspark.errors import DataError
from cqrspark.lake.writing.commits import commit_note, explained, snapshot_note
from cqrspark.lake.writing.delta import check_delta, write_delta
from cqrspark.lake.writing.iceberg import check_iceberg, write_iceberg
from cqrspark.lake.writing.parquet import check_parquet, write_parquet
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.progress import log


def check_table(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse a harmful overwrite, or a catalog table that a failure could leave half changed."""
    target = plan.target
    if target.format in ("delta", "iceberg") and plan.replaces_all_rows:
        (check_delta if target.format == "delta" else check_iceberg)(plan, frame)
    if target.format in ("delta", "iceberg") or not (target.table and target.exists):
        return
    described = target.spark.catalog.listColumns(target.table)
    if target.format != "parquet" or any(c.isPartition or c.isBucket for c in described):
        raise DataError(
            f"{target.shown} is a {target.format} table that a failed write could leave half "
            "changed. Write to a Delta or Iceberg table, or to a Parquet path."
        )
    check_parquet(plan, frame)


def write_to_table(plan: WritePlan, frame: DataFrame) -> None:
    """Write to a Delta, Iceberg or catalog table, in any mode but merge."""
    writers = {"delta": write_delta, "iceberg": write_iceberg}
    with explained(plan):
        writers.get(plan.target.format or "", _write_plain_table)(plan, frame)


def _write_plain_table(plan: WritePlan, frame: DataFrame) -> None:
    """Create a table in its catalog's default format, or change one that has no transactions."""
    target = plan.target
    assert target.table
    if not target.exists:
        notes = {**commit_note(plan), **snapshot_note(plan)}
        writer = frame.write.options(**{**plan.options, **notes})
        writer = writer.partitionBy(*plan.partition_by) if plan.partition_by else writer
        writer.saveAsTable(target.table, format=target.format)
        return
    frame = plan.conformed(frame, target.spark.table(target.table))
    write_parquet(replace(plan, target=replace(target, table=None)), frame)
    try:
        target.spark.catalog.refreshTable(target.table)
    except PySparkException as refusal:  # Serverless compute refuses, and has no cache to refresh.
        log.debug("The table is not refreshed: %s", refusal)
