"""Plain Parquet: written beside the target, and swapped in only once it is whole."""

import re
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import column
from cqrspark.errors import DataError, SettingsError
from cqrspark.lake.files.file_system import Files, unglobbed
from cqrspark.lake.files.swap import Swap
from cqrspark.lake.location import format_of_name
from cqrspark.lake.writing.plan import WritePlan

_MARKER = re.compile(r"_SUCCESS|_(committed|started)_.*|_(common_)?metadata|\..*\.crc|\.DS_Store")


def check_parquet(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse a target that cannot be changed safely, and a slice or layout that does not fit it."""
    old = []
    if access := plan.target.file_access:
        old = _data_files(*access, plan)
    elif plan.target.exists:
        raise DataError(
            f"Spark Connect cannot rename files, so it cannot change {plan.target.shown} "
            "safely. Write Delta or Iceberg, or Parquet to a new path."
        )
    if plan.replace_where:
        _check_slice(plan.replace_where, frame, _partitions(plan, frame))
    if old and (plan.mode == "append" or plan.replace_where):
        _check_layout(plan, old[0])


def write_parquet(plan: WritePlan, frame: DataFrame) -> None:
    """Write the rows beside the target and swap them in.

    Where files cannot be renamed, the target is new, and Spark writes straight to it.
    """
    partitions = _partitions(plan, frame)

    def write(rows: DataFrame, path: str) -> None:
        rows.write.options(**plan.options).partitionBy(*partitions).parquet(path)

    access = plan.target.file_access
    if access is None:
        write(frame, plan.target.spark_path)
        return

    files, path = access
    with Swap(files, path).begin() as swap:
        old = _data_files(files, path, plan)
        if plan.mode == "error" and old:
            raise plan.exists_error()
        keeps_old_rows = bool(old) and (plan.mode == "append" or bool(plan.replace_where))
        if keeps_old_rows:
            frame = _fitted_to_old_files(plan, frame, files.for_spark(path), old[0])
            removed = _files_in_slice(plan, frame, files.for_spark(path))
        write(frame, files.for_spark(swap.staged))
        if keeps_old_rows:
            swap.commit(removed, _data_files(files, swap.staged, plan))
        else:
            swap.commit([""] if files.exists(path) else [], [""])


def _partitions(plan: WritePlan, frame: DataFrame) -> list[str]:
    columns = Columns(frame)
    return [columns.field(name, "partition_by").name for name in plan.partition_by]


def _data_files(files: Files, path: str, plan: WritePlan) -> list[str]:
    """The Parquet files at `path`. Anything else there is not ours to replace."""
    found = []
    for name in files.walk(path):
        parts = (name or path.rpartition("/")[2]).split("/")
        if _MARKER.fullmatch(parts[-1]) or "_temporary" in parts:
            continue
        nested = any("=" not in folder for folder in parts[:-1])
        if nested or format_of_name(parts[-1]) != "parquet":
            raise DataError(
                f"{plan.target.shown} holds {'/'.join(parts)}, which is no part of a Parquet "
                "table and could be lost. Choose another output, or move that file away."
            )
        found.append(name)
    return found


def _check_slice(condition: str, frame: DataFrame, partitions: list[str]) -> None:
    try:
        empty = frame.sparkSession.createDataFrame(
            [], frame.select(*map(column, partitions)).schema
        )
        empty.where(F.expr(condition)).schema  # noqa: B018 (Connect analyses only when asked)
    except AnalysisException:
        raise SettingsError(
            "Parquet replaces whole partitions, so replace_where may name only the columns in "
            "partition_by. Partition by them, or write Delta."
        ) from None


def _check_layout(plan: WritePlan, example: str) -> None:
    layout = [unquote(folder.partition("=")[0]) for folder in example.split("/")[:-1]]
    if not example or [n.lower() for n in layout] != [n.lower() for n in plan.partition_by]:
        found = f"partitioned by {layout}" if example else "a single file"
        raise DataError(
            f"{plan.target.shown} is {found}, and partition_by is {list(plan.partition_by)}. "
            "Make them agree, or overwrite the whole output."
        )


def _fitted_to_old_files(plan: WritePlan, frame: DataFrame, path: str, example: str) -> DataFrame:
    _check_layout(plan, example)  # This is checked again, now that the lock is held.
    return plan.conformed(frame, frame.sparkSession.read.parquet(unglobbed(f"{path}/{example}")))


def _files_in_slice(plan: WritePlan, frame: DataFrame, path: str) -> list[str]:
    if not plan.replace_where:
        return []
    # The new rows give the types, since Spark would guess a partition column's from its folders.
    existing = frame.sparkSession.read.schema(frame.schema).parquet(unglobbed(path))
    in_slice = existing.where(F.expr(plan.replace_where)).select("_metadata.file_path").distinct()
    depth = len(plan.partition_by) + 1
    return ["/".join(unquote(row[0]).split("/")[-depth:]) for row in in_slice.collect()]
