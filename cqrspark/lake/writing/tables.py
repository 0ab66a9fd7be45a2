"""Delta, Iceberg and catalog tables. Each write of rows is one commit of the table's own."""

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.errors import DataError, first_line
from cqrspark.features.columns import Columns
from cqrspark.lake.writing import iceberg_partitions
from cqrspark.lake.writing.column_notes import carried_over
from cqrspark.lake.writing.parquet import check_parquet, write_parquet
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.progress import log
from cqrspark.spark import runtime
from cqrspark.spark.expressions import column, quoted
from cqrspark.warning import warn

_CONFLICT = re.compile(
    r"Concurrent\w*Exception|DELTA_CONCURRENT|(Protocol|Metadata)ChangedException"
    r"|DELTA_(PROTOCOL|METADATA)_CHANGED|CommitFailedException|Found conflicting|AlreadyExists"
    r"|ALREADY_EXISTS"
)


def check_table(plan: WritePlan, frame: DataFrame) -> None:
    target = plan.target
    if target.format == "iceberg":
        iceberg_partitions.check(plan, frame)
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
    target = plan.target
    exists = plan.target_has_data
    if exists and (plan.mode == "append" or plan.replace_where):
        frame = plan.conformed(frame, target.spark.table(target.sql_name()))
    with _explained(plan):
        if target.format == "delta":
            _write_delta(plan, frame, exists)
        elif target.format == "iceberg":
            _write_iceberg(plan, frame, exists)
        else:
            _write_plain_table(plan, frame)


def merge_columns(plan: WritePlan, frame: DataFrame) -> None:
    """Write the frame's other columns into the rows with its keys, adding columns as needed."""
    assert plan.source
    spark, name, columns = frame.sparkSession, plan.target.sql_name(), Columns(frame)
    keys = [columns.field(key, "key_cols") for key in plan.key_cols]
    values = [field for field in columns.fields if field not in keys]
    # The view's names cannot clash with the table's, so `where` can be repeated as it stands.
    aliases = {field.name: f"_cqrspark_{i}" for i, field in enumerate([*keys, *values])}

    def pairs(fields: list) -> list[str]:
        return [f"target.{quoted(field.name)} = scored.{aliases[field.name]}" for field in fields]

    condition = pairs(keys) + ([f"({plan.source.where}\n)"] if plan.source.where else [])
    present = Columns(spark.table(name))
    missing = [
        f"{quoted(f.name)} {f.dataType.simpleString()}" for f in values if f.name not in present
    ]
    renamed = frame.select(*(column(old).alias(new) for old, new in aliases.items()))
    with _explained(plan), _view(renamed) as view, _noted_in_sql(plan):
        if missing:
            spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({', '.join(missing)})")
        spark.sql(
            f"MERGE INTO {name} AS target USING {view} AS scored ON {' AND '.join(condition)} "
            f"WHEN MATCHED THEN UPDATE SET {', '.join(pairs(values))}"
        )


def _commit_note(plan: WritePlan) -> str:
    return json.dumps({"cqrspark_model": plan.model_id})


@contextmanager
def _noted_in_sql(plan: WritePlan) -> Iterator[None]:
    """SQL takes no write options, so the session carries the model's id to the commit."""
    note = {"spark.databricks.delta.commitInfo.userMetadata": _commit_note(plan)}
    if plan.target.format == "iceberg":
        note = {f"spark.sql.iceberg.{key}": value for key, value in _snapshot_note(plan).items()}
    with runtime.temporary_conf(plan.target.spark, note) as noted:
        if not noted:
            warn("This compute refuses commit metadata: the commit does not name its model.")
        yield


def _snapshot_note(plan: WritePlan) -> dict[str, str]:
    return {"snapshot-property.cqrspark_model": plan.model_id} if plan.model_id else {}


def _write_delta(plan: WritePlan, frame: DataFrame, exists: bool) -> None:
    # A session set to dynamic partition overwrite would otherwise change what overwrite means.
    options = {"userMetadata": _commit_note(plan), "partitionOverwriteMode": "static"}
    spark, name, partitions = frame.sparkSession, plan.target.sql_name(), list(plan.partition_by)
    earlier = (
        spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["partitionColumns"] if exists else []
    )
    partitions = partitions or [each for each in earlier if each in Columns(frame)]
    if plan.replace_where:
        options["replaceWhere"] = plan.replace_where
    elif plan.mode == "overwrite" and exists:
        existing = spark.table(name)
        if partitions == earlier and set(existing.dtypes) <= set(frame.dtypes):
            options["mergeSchema"] = "true"  # which keeps constraints, comments and properties
        else:
            options["overwriteSchema"] = "true"
            frame = carried_over(frame, existing, plan.target.shown)
    if not exists and any(re.search(r"[ ,;{}()\n\t=]", each) for each in frame.columns):
        options["delta.columnMapping.mode"] = "name"
    writer = frame.write.format("delta").mode(plan.mode).options(**{**options, **plan.options})
    writer = writer.partitionBy(*partitions) if partitions else writer
    if plan.target.table:
        try:
            return writer.saveAsTable(plan.target.table)
        except PySparkException as error:
            # With Spark 3.5.6 or later, Delta 3 refuses to overwrite a table by name.
            if not (plan.target.path and "does not support truncate in batch mode" in str(error)):
                raise
    return writer.save(plan.target.spark_path)


def _write_iceberg(plan: WritePlan, frame: DataFrame, exists: bool) -> None:
    spark, name = frame.sparkSession, plan.target.sql_name()
    whole = plan.mode == "overwrite" and not plan.replace_where
    if not exists or (whole and (plan.partition_by or spark.table(name).dtypes != frame.dtypes)):
        # writeTo cannot quote a partition column's name.
        terms = [*map(quoted, plan.partition_by)] or (
            iceberg_partitions.kept(name, frame) if exists else []
        )
        partitions = ", ".join(terms)
        if exists:
            frame = carried_over(frame, spark.table(name), plan.target.shown)
        if plan.options:
            warn("output_options do not apply to a write that defines an Iceberg table.")
        with _view(frame) as view, _noted_in_sql(plan):
            spark.sql(
                f"{'REPLACE' if exists else 'CREATE'} TABLE {name} USING iceberg "
                f"{partitions and f'PARTITIONED BY ({partitions})'} AS SELECT * FROM {view}"
            )
        return
    writer = frame.writeTo(name).options(**_snapshot_note(plan), **plan.options)
    if plan.mode == "append":
        writer.append()
    else:
        writer.overwrite(F.expr(plan.replace_where or "true"))


def _write_plain_table(plan: WritePlan, frame: DataFrame) -> None:
    """A new table in its catalog's default format, or an existing one without transactions."""
    target = plan.target
    assert target.table
    if not target.exists:
        notes = {"userMetadata": _commit_note(plan), **_snapshot_note(plan)}
        writer = frame.write.options(**{**plan.options, **notes})
        writer = writer.partitionBy(*plan.partition_by) if plan.partition_by else writer
        writer.saveAsTable(target.table, format=target.format)
        return
    frame = plan.conformed(frame, target.spark.table(target.table))
    write_parquet(replace(plan, target=replace(target, table=None)), frame)
    try:
        target.spark.catalog.refreshTable(target.table)
    except PySparkException as refusal:  # serverless compute, which has no cache to refresh
        log.debug("The table is not refreshed: %s", refusal)


@contextmanager
def _view(frame: DataFrame) -> Iterator[str]:
    name = f"cqrspark_{uuid.uuid4().hex}"
    frame.createTempView(name)
    try:
        yield name
    finally:
        frame.sparkSession.catalog.dropTempView(name)


@contextmanager
def _explained(plan: WritePlan) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        shown, text = plan.target.shown, f"{type(error).__name__} {first_line(error)}"
        if _CONFLICT.search(text):
            raise DataError(
                f"Another run changed {shown} during this one, which wrote nothing. Run it again."
            ) from error
        if "some, but not all, rows match" in text:
            raise DataError(
                f"Iceberg replaces whole files, and replace_where cuts through one in {shown}. "
                "Create the table with partition_by on the slice's columns."
            ) from error
        if broken := re.search(r"(NOT NULL|CHECK) constraint .*violated.*", str(error)):
            raise DataError(
                f"{shown} refuses these rows, and nothing was written: {broken[0]:.300} "
                "Mend the rows, or drop the constraint."
            ) from error
        if "SCHEMA_NOT_FOUND" in text or "REQUIRES_SINGLE_PART_NAMESPACE" in text:
            raise DataError(
                f"{shown} reads as a table's name, and its catalog or schema does not exist. "
                f"Create it, or write ./{shown} for a directory."
            ) from error
        raise
