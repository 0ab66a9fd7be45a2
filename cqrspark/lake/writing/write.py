"""Writing a table without ever harming the one that is there."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from cqrspark import redaction
from cqrspark.declared import checked, names, one_of
from cqrspark.lake.csv.spellings import is_named_in
from cqrspark.lake.location import WRITE_FORMATS, Location
from cqrspark.lake.reading import Source, refuse_stream
from cqrspark.lake.writing.csv_file import check_csv, write_csv
from cqrspark.lake.writing.delta_columns import with_generated_columns
from cqrspark.lake.writing.merge import merge_columns
from cqrspark.lake.writing.parquet import check_parquet, write_parquet
from cqrspark.lake.writing.plan import MODES, WritePlan
from cqrspark.lake.writing.tables import check_table, write_to_table
from cqrspark.lake.writing.turns import commit_lock
from cqrspark.spark.job_descriptions import described

_Step = Callable[[WritePlan, DataFrame], None]


def write_table(
    frame: DataFrame,
    target: str | os.PathLike[str],
    *,
    mode: str = "error",
    format: str | None = None,
    source: Source | None = None,
    partition_by: str | Sequence[str] | None = None,
    replace_where: str | None = None,
    key_cols: str | Sequence[str] | None = None,
    allow_empty: bool = False,
    model_id: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Write `frame` to a path or a catalog table. A write that fails loses no earlier row.

    docs/reference/tables.md says what a table keeps, and what happens after each kind of fault.

    Args:
        frame: The rows to write. For a merge, select only the keys and the new columns.
        target: A path or a table's name, as for `read_table`.
        mode: "error" refuses a target that has data. "append" adds rows. "overwrite" replaces all
            rows, or those of `replace_where`. "merge" writes every column of `frame` but the
            `key_cols` back into `source`, which has to be the target and a Delta or Iceberg table.
        format: "parquet", "delta", "iceberg", "csv" or "table". By default an existing target keeps
            its format, and a new path is Parquet unless its name is a CSV file's.
        source: What `read_table` gave for the input. A merge needs it. It also gives a CSV file's
            cells back as they were typed.
        partition_by: The column or columns to partition the target by.
        replace_where: With "overwrite", a SQL condition for the one slice to replace. Every row has
            to meet it. For Parquet it may name only columns in `partition_by`.
        key_cols: For a merge, the column or columns that identify each row.
        allow_empty: Let an empty `frame` wipe what it overwrites.
        model_id: The model's `id`, which a Delta or Iceberg commit then records.
        options: Options for Spark's writer, such as `mergeSchema`. CSV output takes none.

    Raises:
        SettingsError: An argument is malformed, or at odds with another.
        DataError: The write could harm the input or other files, the rows do not fit the target, or
            another run is writing it.
        MissingDependencyError: The session lacks Delta or Iceberg.
    """
    refuse_stream(frame)
    with described(frame, "write_table"):
        plan = plan_write(
            frame.sparkSession,
            target,
            format,
            mode=mode,
            source=source,
            partition_by=partition_by,
            replace_where=replace_where,
            key_cols=key_cols,
            allow_empty=allow_empty,
            model_id=model_id,
            options=options,
        )
        check_and_write(plan, frame)


def plan_write(
    spark: SparkSession, target: str | os.PathLike[str], format: str | None, **choices: Any
) -> WritePlan:
    """Make a plan, and check it as far as that can be done without the rows.

    `choices` are `write_table`'s other keywords. They have to include `mode`, `partition_by`,
    `key_cols` and `options`.
    """
    redaction.remember(choices["options"])
    checked("mode", choices["mode"], one_of(*MODES))
    checked("format", format or "parquet", one_of(*WRITE_FORMATS))
    for name in ("partition_by", "key_cols"):
        choices[name] = checked(name, choices[name] or (), names) or ()
    choices["options"] = dict(choices["options"] or {})
    plan = WritePlan(Location.of(spark, target, format), **choices)
    plan.check_target()
    return plan


def check_write(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse what is wrong whatever values the new columns have. It can run before a fit."""
    frame = with_generated_columns(plan, frame)
    plan.check_rows(frame)
    check, _ = _writer(plan)
    check(plan, frame)


def check_and_write(plan: WritePlan, frame: DataFrame) -> None:
    """Check the rows against the plan, and then write them."""
    check_write(plan, frame)
    write_checked(plan, frame)


def write_checked(plan: WritePlan, frame: DataFrame) -> None:
    """Write rows that have passed `check_write`."""
    _, write = _writer(plan)
    with commit_lock(plan) as current:
        write(current, with_generated_columns(current, _as_typed(current, frame)))


def _as_typed(plan: WritePlan, frame: DataFrame) -> DataFrame:
    """Cells that came from a CSV file get back what their types took from them."""
    target, spellings = plan.target, plan.source and plan.source.spellings
    if not spellings:
        return frame
    if target.format == "csv":
        return spellings.in_csv(frame)
    fixed = {}
    # A Parquet table in a catalog keeps its columns even when it is overwritten.
    is_plain_table = target.table and target.format not in ("delta", "iceberg")
    if plan.target_has_data and (plan.mode == "append" or plan.replace_where or is_plain_table):
        with suppress(AnalysisException):  # A directory without rows has no types.
            spark = target.spark
            is_files = not target.table and target.format in (None, "parquet")
            old = spark.read.parquet(target.pattern) if is_files else spark.table(target.sql_name())
            fixed = dict(old.dtypes)
    fixed.update(pair for pair in frame.dtypes if is_named_in(plan.replace_where, pair[0]))
    return spellings.in_table(frame, {name.lower(): kind for name, kind in fixed.items()})


def _writer(plan: WritePlan) -> tuple[_Step, _Step]:
    """Return the function that checks a write to the plan's target, and the one that makes it."""
    if plan.target.table or plan.target.format in ("delta", "iceberg"):
        return check_table, merge_columns if plan.mode == "merge" else write_to_table
    return (check_csv, write_csv) if plan.target.format == "csv" else (check_parquet, write_parquet)
