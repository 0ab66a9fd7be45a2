"""An Iceberg table's newest snapshot, with the columns that the table has now.

A snapshot is read with the schema that it was written with, and `ALTER TABLE` makes no snapshot.
"""

import gzip
import json
from typing import Any

from pyspark.errors import IllegalArgumentException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from cqrspark.data.quoting import column
from cqrspark.lake.files.file_system import unglobbed
from cqrspark.lake.location import Location
from cqrspark.lake.table_properties import wap_setting
from cqrspark.progress import log
from cqrspark.spark import compat

# This is a column as Iceberg's metadata file has it.
_Field = dict[str, Any]


def newest_snapshot(table: Location) -> int | None:
    """Return the id of the snapshot that a plain query would read, or None if there is none."""
    branches = [*filter(None, [wap_setting(table, "branch")]), "main"]
    refs = table.spark.table(f"{table.sql_name()}.refs").where(F.col("name").isin(branches))
    heads = {ref["name"]: ref["snapshot_id"] for ref in refs.collect()}
    return next((heads[name] for name in branches if name in heads), None)


def with_current_columns(
    table: Location, snapshot: int, options: dict[str, Any]
) -> DataFrame | None:
    """Read a snapshot in the table's current columns, or return None if that cannot be done."""

    def read(**choice: Any) -> DataFrame:
        return table.spark.read.options(**options, **choice).table(table.sql_name())

    # Up to Spark 4.0, Iceberg has this option of its own, which keeps the current columns.
    option, by_id = compat.version_option(table.spark, "iceberg"), {"snapshot-id": snapshot}
    pinned = read(**{option: snapshot})
    if wap_setting(table, "branch"):
        try:
            pinned.isEmpty()
        except IllegalArgumentException:
            # There it also refuses a snapshot beside the session's branch, unless main is named.
            return read(**by_id, branch="main")
    return pinned if option in by_id else _projected(pinned, table, snapshot)


def _projected(pinned: DataFrame, table: Location, snapshot: int) -> DataFrame | None:
    """Give a snapshot's rows the table's current columns, or return None if that cannot be done.

    Columns are matched by their ids, since a name may have passed from one to another.
    """
    current = table.spark.table(table.sql_name())
    entries = table.spark.table(f"{table.sql_name()}.metadata_log_entries").collect()
    looks_same = pinned.dtypes == current.dtypes
    is_in = [entry["latest_snapshot_id"] == snapshot for entry in entries]
    if looks_same and len(is_in) > 1 and is_in[-1] and not any(is_in[:-1]):
        return pinned  # The table's last commit made this snapshot.
    try:
        then, now = _schemas(table, entries[-1]["file"], snapshot)
    except Exception as error:  # A catalog may lend its credentials to Iceberg alone.
        log.debug("Iceberg's metadata file cannot be read: %s", type(error).__name__)
        return pinned if looks_same else None
    if then == now:
        return pinned
    if [field["name"] for field in now] != current.columns:
        return None
    by_id = {field["id"]: field for field in then}
    columns = [
        _column(by_id.get(field["id"]), field, wanted)
        for field, wanted in zip(now, current.schema.fields, strict=True)
    ]
    found = [each for each in columns if each is not None]
    return pinned.select(*found) if len(found) == len(columns) else None


def _schemas(table: Location, file: str, snapshot: int) -> tuple[list[_Field], list[_Field]]:
    """The snapshot's columns and the table's."""
    data = table.spark.read.format("binaryFile").load(unglobbed(file)).collect()[0]["content"]
    metadata = json.loads(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data)
    schemas = {schema["schema-id"]: schema["fields"] for schema in metadata["schemas"]}
    (written,) = (each for each in metadata["snapshots"] if each["snapshot-id"] == snapshot)
    return schemas[written["schema-id"]], schemas[metadata["current-schema-id"]]


def _column(then: _Field | None, now: _Field, wanted: StructField) -> Column | None:
    """Express a current column by the snapshot's. A new default, struct or name gives None.

    Iceberg looks for a filter's column in the current schema, and would not find an old name.
    """
    if then is None:
        value = None if "initial-default" in now else F.lit(None).cast(wanted.dataType)
    elif then["name"] != now["name"]:
        value = None
    elif then["type"] == now["type"]:
        value = column(then["name"])
    else:
        value = column(then["name"]).cast(wanted.dataType) if isinstance(now["type"], str) else None
    return None if value is None else value.alias(wanted.name, metadata=wanted.metadata)
