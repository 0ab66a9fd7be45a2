"""Reading a table. A Delta or Iceberg table is pinned to one snapshot."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cqrspark import redaction
from cqrspark.errors import DataError, SettingsError, first_line
from cqrspark.lake import delta_version, iceberg_snapshot
from cqrspark.lake.csv.column_use import ColumnUse, ColumnUser
from cqrspark.lake.csv.reader import CsvReader
from cqrspark.lake.csv.spellings import TypedCells
from cqrspark.lake.location import Location
from cqrspark.spark import compat
from cqrspark.spark.job_descriptions import described
from cqrspark.warning import warn


@dataclass(frozen=True)
class Source:
    """The rows that `read_table` read, and where they came from.

    Pass the source itself to `fit`, `recalibrate` and `write_table`, and its `frame` to
    `transform`.

    Attributes:
        frame: The rows that meet `where`.
        location: The path or catalog table, and its format.
        version: The Delta version or Iceberg snapshot id that the rows are pinned to, or None.
        where: The SQL condition that picked the rows, or None.
        spellings: A CSV file's cells as they were typed, where their values do not show that.
    """

    frame: DataFrame
    location: Location
    version: int | None
    where: str | None
    spellings: TypedCells | None = None

    @property
    def facts(self) -> dict[str, Any]:
        """What a model records of its source."""
        location = self.location
        found = {"name": location.shown, "format": location.format, "version": self.version}
        return {**found, "where": self.where and redaction.redact(self.where)}


def frame_and_facts(rows: DataFrame | Source) -> tuple[DataFrame, dict[str, Any] | None]:
    """Return the DataFrame of either kind of input, and `Source.facts` if it is a `Source`."""
    if isinstance(rows, Source):
        return rows.frame, rows.facts
    refuse_stream(rows)
    return rows, None


def refuse_stream(frame: DataFrame) -> None:
    """Raise `DataError` for a streaming DataFrame, whose rows cannot be counted or read twice."""
    if getattr(frame, "isStreaming", False) is True:
        raise DataError(
            "This is a stream, and this call needs all the rows at once. Read the table with "
            "spark.read, or make the call for each batch inside foreachBatch."
        )


def read_table(
    spark: SparkSession,
    source: str | os.PathLike[str],
    *,
    format: str | None = None,
    where: str | None = None,
    options: Mapping[str, Any] | None = None,
    kinds: Mapping[str, str] | None = None,
    used_by: ColumnUser | None = None,
) -> Source:
    """Read a path or a catalog table. docs/reference/tables.md has the details.

    A Delta or Iceberg table is pinned to one snapshot, so that every pass sees the same rows. A
    table that cannot be pinned is read as it stands, with a warning.

    Args:
        spark: The session to read with.
        source: A path, a glob or a table's name. `sales.orders` is a catalog table unless such a
            path exists, and `table:orders` always is one.
        format: "parquet", "delta", "iceberg", "orc", "json", "csv" or "table". By default it is
            recognized from what lies there.
        where: A SQL condition that the rows have to meet.
        options: Options for Spark's reader, or for a CSV file those of `csv.cells.CsvOptions`.
            `versionAsOf` picks a Delta version or an Iceberg snapshot.
        kinds: For a CSV file, the kinds of some columns by name, such as "text" or "number".
        used_by: For a CSV file, the model or estimator that will get the rows. It knows the kinds
            of its own columns, and any column that it does not read may stay text.

    Returns:
        A `Source`, whose `frame` holds the rows.

    Raises:
        DataError: The table does not exist, or cannot be reached or read, or a CSV file is
            ambiguous.
        SettingsError: `where` is no condition on the table's columns, or an option is refused.
        MissingDependencyError: The session lacks Delta or Iceberg.
    """
    use = ColumnUse.of(used_by).with_kinds(kinds or {})
    with described(spark, "read_table"):
        return read_source(spark, source, format, where, options, use, CsvReader())


def read_source(
    spark: SparkSession,
    source: str | os.PathLike[str],
    format: str | None,
    where: str | None,
    options: Mapping[str, Any] | None,
    use: ColumnUse,
    csv: CsvReader,
) -> Source:
    """Do the work of `read_table`, with the caller's own `ColumnUse` and `CsvReader`."""
    redaction.remember(options)
    location, options = Location.of(spark, source, format), dict(options or {})
    is_glob = not location.table and any(mark in os.fspath(source) for mark in "*?[{")
    if not (location.exists or is_glob):
        what = "table" if location.table else "file or directory"
        raise DataError(f"There is no {what} {location.shown}. Check the input's name.")
    version = spellings = None
    try:
        if location.format in ("delta", "iceberg"):
            frame, version = _snapshot(location, options)
        elif location.table:
            frame = spark.read.options(**options).table(location.table)
        elif location.format == "csv":
            spellings = csv.read(location, options, use, where)
            frame = spellings.frame
        else:
            # Spark's default would turn a broken line into a row of nulls.
            reader = spark.read.options(**{"mode": "FAILFAST", **options})
            frame = reader.format(location.format or "parquet").load(location.pattern)
        frame.schema  # noqa: B018 (Connect resolves the source only when asked)
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        message = (
            f"Cannot read {location.shown} as {location.format or 'parquet'}: {first_line(error)}. "
            "Check the data, or set input_format."
        )
        raise DataError(redaction.redact(message)) from None
    frame = filtered(frame, where, "where") if where else frame
    if spellings and spellings.hidden:
        spellings = replace(spellings, frame=frame)
        return Source(frame.drop(*spellings.hidden.values()), location, version, where, spellings)
    return Source(frame, location, version, where)


def filtered(frame: DataFrame, condition: str, setting: str) -> DataFrame:
    """Return the rows that meet a SQL condition. A bad one raises an error that names `setting`."""
    try:
        frame = frame.where(F.expr(condition))
        frame.schema  # noqa: B018
    except (AnalysisException, ParseException) as error:
        raise SettingsError(
            f"{setting} has to be a SQL condition on the table's columns: {first_line(error)}."
        ) from None
    return frame


def _snapshot(location: Location, options: dict[str, Any]) -> tuple[DataFrame, int | None]:
    """Return a Delta or Iceberg table's rows, and their version if they could be pinned to one."""
    spark, name, is_delta = location.spark, location.sql_name(), location.format == "delta"
    chosen = {key.lower(): value for key, value in options.items()}
    if chosen.keys() & {"timestampasof", "branch", "tag"}:
        raise SettingsError("input_options picks a snapshot by versionAsOf alone. Use that.")
    rest = {key: value for key, value in options.items() if key.lower() != "versionasof"}

    def at(version: int) -> DataFrame:
        option = compat.version_option(spark, location.format)
        frame = spark.read.options(**rest).option(option, version).table(name)
        frame.schema  # noqa: B018
        return delta_version.kept_readable(frame, location) if is_delta else frame

    def unpinned(cause: str) -> tuple[DataFrame, None]:
        frame = spark.read.options(**rest).table(name)
        frame.schema  # noqa: B018
        warn(f"{location.shown} cannot be pinned to a version, and is read as it stands: {cause}")
        return frame, None

    if "versionasof" in chosen:
        if not str(chosen["versionasof"]).isdigit():
            raise SettingsError("input_options.versionAsOf needs a version or a snapshot id.")
        return at(int(chosen["versionasof"])), int(chosen["versionasof"])
    try:
        if is_delta:
            version = delta_version.newest_version(location)
            return at(version), version
        if (snapshot := iceberg_snapshot.newest_snapshot(location)) is None:
            return spark.table(name).limit(0), None
        frame = iceberg_snapshot.with_current_columns(location, snapshot, rest)
        if frame is None:
            return unpinned("its columns have changed. It can be pinned after its next write.")
        frame.schema  # noqa: B018
        return frame, snapshot
    except PySparkException as refusal:
        # Databricks has no history or time travel under a row filter or a column mask, nor for a
        # materialized view.
        if not location.table:
            raise
        return unpinned(redaction.redact(first_line(refusal)))
