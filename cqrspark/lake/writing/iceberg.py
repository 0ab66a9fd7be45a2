"""Writing an Iceberg table, which keeps whatever of its definition the new rows allow."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.quoting import quoted
from cqrspark.errors import DataError, first_line
from cqrspark.lake.table_properties import properties_of, wap_setting
from cqrspark.lake.writing import iceberg_order, iceberg_partitions
from cqrspark.lake.writing.column_notes import carried_over
from cqrspark.lake.writing.commits import after_altering, noted_in_sql, snapshot_note
from cqrspark.lake.writing.iceberg_evolution import Evolution
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.sql import view_of
from cqrspark.redaction import redact
from cqrspark.spark import runtime
from cqrspark.warning import warn


def check_iceberg(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse an overwrite that would cost the table its identifier fields or another branch."""
    iceberg_partitions.check(plan, frame)
    _evolution(plan, frame, properties_of(plan.target))


def write_iceberg(plan: WritePlan, frame: DataFrame) -> None:
    """Create an Iceberg table, append to it, or overwrite all or a slice of it."""
    target = plan.target
    if not plan.target_has_data:
        _define(plan, frame, "CREATE", [*map(quoted, plan.partition_by)])
        return
    existing = target.spark.table(target.sql_name())
    if not plan.replaces_all_rows:
        _write_rows(plan, plan.conformed(frame, existing, merges_schema=_merges_schema(plan)))
    elif existing.dtypes == frame.dtypes and iceberg_partitions.stay(plan):
        _write_rows(plan, frame)
    else:
        _overwrite_with_other_columns(plan, frame, existing)


def _merges_schema(plan: WritePlan) -> bool:
    by_session = runtime.conf(plan.target.spark, "spark.sql.iceberg.merge-schema")
    if (plan.option("merge-schema") or plan.option("mergeSchema") or by_session).lower() != "true":
        return False
    # Without this property, Spark refuses other columns before Iceberg sees them.
    return properties_of(plan.target).get("write.spark.accept-any-schema", "").lower() == "true"


def _overwrite_with_other_columns(plan: WritePlan, frame: DataFrame, existing: DataFrame) -> None:
    target, properties = plan.target, properties_of(plan.target)
    if evolution := _evolution(plan, frame, properties):
        after_altering(partial(_write_rows, plan), evolution.prepare())
        with _after_the_rows(plan, f"drop the empty columns {', '.join(evolution.dropped)}"):
            evolution.finish()
        return
    terms = [*map(quoted, plan.partition_by)] or iceberg_partitions.kept(target.sql_name(), frame)
    _define(plan, carried_over(frame, existing, target.shown), "REPLACE", terms)
    if order := properties.get("sort-order"):
        with _after_the_rows(plan, f"restore the sort order {order}"):
            iceberg_order.declare_again(target, properties, frame)


def _evolution(plan: WritePlan, frame: DataFrame, properties: dict[str, str]) -> Evolution | None:
    """How to change the table in place, or None if it is to be replaced, which is one commit."""
    target, evolution = plan.target, Evolution(plan, frame, properties)
    branch = plan.option("branch") or wap_setting(target, "branch")
    is_staged = branch not in (None, "", "main") or wap_setting(target, "id")
    if is_staged and (lost := evolution.obstacles or evolution.dropped):
        raise DataError(
            f"This overwrite is not for the main branch of {target.shown}, but all branches share "
            f"the columns, and it would drop or change {', '.join(lost)}. Give the rows the "
            "table's columns and types, or write to the main branch."
        )
    if evolution.obstacles and "identifier-fields" in properties:
        raise DataError(
            f"This overwrite drops or changes {', '.join(evolution.obstacles)}, for which "
            f"{target.shown} would lose its identifier fields. Give the rows the table's columns "
            "and types, or first run ALTER TABLE with DROP IDENTIFIER FIELDS."
        )
    has_required = any(not field.nullable for field in evolution.existing.schema)
    replacing_loses = is_staged or has_required or "sort-order" in properties
    return evolution if replacing_loses and not evolution.obstacles else None


def _write_rows(plan: WritePlan, frame: DataFrame) -> None:
    writer = frame.writeTo(plan.target.sql_name()).options(**snapshot_note(plan), **plan.options)
    if plan.mode == "append":
        writer.append()
    else:
        writer.overwrite(F.expr(plan.replace_where or "true"))


def _define(plan: WritePlan, frame: DataFrame, verb: str, partitions: list[str]) -> None:
    """CREATE or REPLACE the table in SQL, since `writeTo` cannot quote a partition's column."""
    if plan.options:
        warn("output_options do not apply to a write that defines an Iceberg table.")
    clause = f"PARTITIONED BY ({', '.join(partitions)})" if partitions else ""
    with view_of(frame) as view, noted_in_sql(plan):
        frame.sparkSession.sql(
            f"{verb} TABLE {plan.target.sql_name()} USING iceberg {clause} AS SELECT * FROM {view}"
        )


@contextmanager
def _after_the_rows(plan: WritePlan, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The rows are written, so this is no failure of the write.
        cause = redact(first_line(error))
        warn(
            f"The rows are written, but {plan.target.shown} could not be altered: {cause}. "
            f"Use ALTER TABLE to {remedy}."
        )
