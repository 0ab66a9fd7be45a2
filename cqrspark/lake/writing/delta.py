"""Writing a Delta table, which keeps whatever of its definition the new rows allow."""

import re

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.errors import DataError, first_line
from cqrspark.lake.location import Location
from cqrspark.lake.writing.column_notes import carried_over, changed_columns
from cqrspark.lake.writing.commits import commit_note
from cqrspark.lake.writing.delta_columns import (
    DEFAULT,
    EXPRESSION,
    IDENTITY,
    Filled,
    can_generate,
    details_of,
    filled_columns,
)
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.sql import reference
from cqrspark.redaction import redact
from cqrspark.spark import runtime
from cqrspark.warning import warn


def check_delta(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse an overwrite that would cost the table an identity column."""
    _redefinition(plan, frame)


def write_delta(plan: WritePlan, frame: DataFrame) -> None:
    """Create a Delta table, append to it, or overwrite all or a slice of it."""
    # A session set to dynamic partition overwrite would otherwise change what overwrite means.
    options = {**commit_note(plan), "partitionOverwriteMode": "static"}
    if plan.replace_where:
        options["replaceWhere"] = plan.replace_where
    if plan.replaces_all_rows:
        _overwrite(plan, frame, options)
    elif plan.target_has_data:
        partitions = _partitions(plan, frame, details_of(plan.target)["partitionColumns"])
        _save(plan, _conformed(plan, frame), partitions, options)
    else:
        if any(re.search(r"[ ,;{}()\n\t=]", each) for each in frame.columns):
            options["delta.columnMapping.mode"] = "name"
        _save(plan, frame, list(plan.partition_by), options)


def _conformed(plan: WritePlan, frame: DataFrame) -> DataFrame:
    target = plan.target
    existing, given = target.spark.table(target.sql_name()), Columns(frame)
    if absent := [name for name in existing.columns if name not in given]:
        existing = existing.drop(*filled_columns(target).keys() & absent)
    by_session = runtime.conf(target.spark, "spark.databricks.delta.schema.autoMerge.enabled")
    merges = (plan.option("mergeSchema") or by_session).lower() == "true"
    return plan.conformed(frame, existing, merges_schema=merges)


def _partitions(plan: WritePlan, frame: DataFrame, earlier: list[str]) -> list[str]:
    return list(plan.partition_by) or [each for each in earlier if each in Columns(frame)]


def _overwrite(plan: WritePlan, frame: DataFrame, options: dict[str, str]) -> None:
    target, details = plan.target, details_of(plan.target)
    clustering, earlier = details.get("clusteringColumns") or [], details["partitionColumns"]
    filled = _redefinition(plan, frame)
    if filled is None:
        # A merged schema keeps constraints and comments. Only a slice keeps the clustering.
        kept = {"mergeSchema": "true", **({"replaceWhere": "true"} if clustering else {})}
        _save(plan, frame, _partitions(plan, frame, earlier), {**options, **kept})
        return
    frame = _with_definitions(plan, frame, filled)
    _save(plan, frame, _partitions(plan, frame, earlier), {**options, "overwriteSchema": "true"})
    if clustering and not plan.partition_by:
        _cluster_again(target, clustering, frame)


def _redefinition(plan: WritePlan, frame: DataFrame) -> Filled | None:
    """Return the columns that Delta fills if the table needs a new definition, and else None."""
    target, given = plan.target, Columns(frame)
    changed = changed_columns(target.spark.table(target.sql_name()), frame)
    asked = [name.lower() for name in plan.partition_by]
    moves = asked and asked != [name.lower() for name in details_of(target)["partitionColumns"]]
    if not (changed or moves):
        return None
    filled = filled_columns(target)
    if plan.overwrites_schema:
        return {name: notes for name, notes in filled.items() if name in given}
    # A generated column that is still absent cannot be computed from these rows.
    needed = [
        n for n in changed if n in given or not filled.get(n, {}).keys() & {IDENTITY, DEFAULT}
    ]
    if not (needed or moves):
        return None
    for name, notes in filled.items():
        if IDENTITY in notes and (name in changed or not notes[IDENTITY]):
            raise DataError(
                f"This overwrite changes {', '.join(needed) or 'the partitions'}, for which "
                f"{target.shown} would lose its identity column {name!r}. Write the table's own "
                "columns and partitions, or drop it with the output option overwriteSchema=true."
            )
    return filled


def _with_definitions(plan: WritePlan, frame: DataFrame, filled: Filled) -> DataFrame:
    """Delta takes the new schema from the rows, so they carry each column's definition."""
    target, definitions = plan.target, {}
    existing = target.spark.table(target.sql_name())
    for name, notes in filled.items():
        field = existing.schema[name]
        if DEFAULT in notes and name not in Columns(frame):
            frame = frame.withColumn(name, F.expr(notes[DEFAULT]).cast(field.dataType))
        is_possible = notes.get(IDENTITY, True) and (
            EXPRESSION not in notes or can_generate(notes, field.dataType.simpleString(), frame)
        )
        if is_possible and name not in changed_columns(existing, frame):
            definitions[name] = notes
        else:
            warn(
                f"{target.shown} no longer fills {name!r} itself, since this overwrite changes "
                "that column or one that it is made from. To keep it, restore the earlier version."
            )
    return carried_over(frame, existing, target.shown, definitions)


def _cluster_again(table: Location, clustering: list[str], frame: DataFrame) -> None:
    kept = []
    for name in clustering:
        if found := reference(name, frame):
            kept.append(found)
        else:
            warn(f"{table.shown} is no longer clustered by {name}: its column is gone.")
    statement = f"ALTER TABLE {table.sql_name()} CLUSTER BY ({', '.join(kept)})"
    try:
        if kept:
            table.spark.sql(statement)
    except Exception as error:  # The rows are written, so this is no failure of the write.
        cause = first_line(error)
        warn(redact(f"{table.shown} has lost its clustering: {cause}. Run {statement}."))


def _save(
    plan: WritePlan, frame: DataFrame, partitions: list[str], options: dict[str, str]
) -> None:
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
