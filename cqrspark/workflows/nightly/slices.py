"""The output and the history, in which each night replaces the rows of its own `as_of`."""

from dataclasses import replace

from cqrspark.errors import SettingsError
from cqrspark.lake.reading import Source
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.write import plan_write
from cqrspark.spark import runtime
from cqrspark.workflows.nightly.plan import AS_OF, NightPlan


def slice_plan(
    plan: NightPlan,
    name: str,
    as_of: str,
    partition_by: tuple[str, ...],
    source: Source,
    to_score: Source,
) -> WritePlan:
    """Plan the write of one night's rows, and refuse a target that a later night could not change.

    Args:
        name: The path or the catalog table.
        as_of: The night, in SQL.
        partition_by: The user's own partition columns.
        source: The table with the labels. The target may overlap neither it nor `to_score`.
    """
    write = plan_write(
        plan.spark,
        name,
        # A history that exists keeps its own format.
        plan.output_format if name == plan.output else None,
        mode="overwrite",
        source=source,
        partition_by=partition_by,
        replace_where=f"{AS_OF} = {as_of}",
        key_cols=(),
        options=plan.output_options if name == plan.output else None,
    )
    target, kind = write.target, write.target.format
    if kind is None and not write.target_has_data:
        kind = None if plan.output_format == "table" else plan.output_format
    if target.table and kind is None:
        own = [each for each in (source.location.format,) if each in ("delta", "iceberg")]
        kind = "delta" if runtime.on_databricks() else next(iter(own), None)
    if kind == "csv" or (target.table and kind not in ("delta", "iceberg")):
        raise SettingsError(
            f"Each night replaces its own rows of {target.shown}, which needs a Delta or Iceberg "
            "table, or a Parquet directory. Set output_format, or choose another name."
        )
    # Parquet and Iceberg replace whole files. Delta needs no partitions for that.
    others = tuple(each for each in partition_by if each.lower() != AS_OF)
    partitions = partition_by if kind == "delta" else (AS_OF, *others)
    write = replace(
        write, target=replace(target, format=kind), partition_by=partitions, source=to_score
    )
    write.check_target()
    return write
