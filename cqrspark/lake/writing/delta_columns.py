"""The columns that a Delta table fills itself: generated ones, identities and defaults.

Delta hides the first two kinds from a DataFrame's schema, so they are read from its log.
"""

import json
import re
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.data.columns import Columns
from cqrspark.lake.files.file_system import unglobbed
from cqrspark.lake.location import Location
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.lake.writing.sql import type_of
from cqrspark.progress import log
from cqrspark.warning import warn

EXPRESSION, DEFAULT = "delta.generationExpression", "CURRENT_DEFAULT"
# Every identity column has this key, which says whether the rows may bring their own values.
IDENTITY = "delta.identity.allowExplicitInsert"
# This maps the name of each column that Delta fills to the metadata that defines it.
Filled = dict[str, dict[str, Any]]

_LOG_FILE = re.compile(r"/(\d{20})(\.checkpoint[^/]*)?\.(json|parquet)$")
_DECLARED = re.compile(
    r"^\s*(?:`(?P<odd>(?:[^`]|``)+)`|(?P<plain>\w+)) [^'\n]*? GENERATED (?:ALWAYS|BY DEFAULT) AS "
    r"(?:IDENTITY|\( (?P<expression>.*?) \)(?=[,)]?$| COMMENT ))",
    re.MULTILINE,
)


def details_of(table: Location) -> dict[str, Any]:
    """Return what `DESCRIBE DETAIL` gives, such as `partitionColumns` and `location`."""
    return table.spark.sql(f"DESCRIBE DETAIL {table.sql_name()}").collect()[0].asDict()


def filled_columns(table: Location) -> Filled:
    """Return the table's generated, identity and default columns with their definitions."""
    details = details_of(table)
    metadata = {field.name: field.metadata for field in table.spark.table(table.sql_name()).schema}
    if {"generatedColumns", "identityColumns"} & set(details.get("tableFeatures") or ()):
        metadata.update(_stored_metadata(table, details["location"]))
    prefixes = (EXPRESSION, DEFAULT, "delta.identity.")
    defining = {
        name: {key: value for key, value in notes.items() if key.startswith(prefixes)}
        for name, notes in metadata.items()
    }
    return {name: notes for name, notes in defining.items() if notes}


def with_generated_columns(plan: WritePlan, frame: DataFrame) -> DataFrame:
    """Add the target's generated columns to `frame`, so that a slice or partition can name them."""
    target = plan.target
    if target.format != "delta" or plan.mode == "merge" or not plan.target_has_data:
        return frame
    given, types = Columns(frame), dict(target.spark.table(target.sql_name()).dtypes)
    if all(name in given for name in types) or plan.overwrites_schema:
        return frame
    for name, notes in filled_columns(target).items():
        if name not in given and can_generate(notes, types[name], frame):
            frame = frame.withColumn(name, F.expr(notes[EXPRESSION]))
    return frame


def can_generate(notes: dict[str, Any], kind: str, frame: DataFrame) -> bool:
    """Whether `notes` define a generated column that `frame` can compute, with the type `kind`."""
    return EXPRESSION in notes and type_of(notes[EXPRESSION], frame) == kind


def _stored_metadata(table: Location, directory: str) -> Filled:
    try:
        return _in_log(table, directory)
    except Exception as error:  # Unity Catalog lets nobody read a managed table's files.
        log.debug("Delta's log cannot be read: %s", type(error).__name__)
    try:  # Only Databricks has this statement for Delta.
        return declared_in(table.spark.sql(f"SHOW CREATE TABLE {table.sql_name()}").collect()[0][0])
    except PySparkException:
        warn(
            f"The log of {table.shown} cannot be read, so any generated or identity column counts "
            "as a plain one. Give this job the right to read the table's directory."
        )
        return {}


def _in_log(table: Location, directory: str) -> Filled:
    """Read the columns' metadata from the last checkpoint, or from a commit after it."""
    spark = table.spark
    listed = spark.read.format("binaryFile").load(f"{unglobbed(directory)}/_delta_log")
    files = [m for (path,) in listed.select("path").collect() if (m := _LOG_FILE.search(path))]
    checkpoint = max((file[1] for file in files if file[2]), default="")
    for format in ("json", "parquet"):
        names = [file[0] for file in files if file[3] == format and file[1] >= checkpoint]
        reader = spark.read.schema("metaData struct<schemaString: string>").format(format)
        paths = [f"{unglobbed(directory)}/_delta_log{name}" for name in names]
        actions = reader.load(paths).select("_metadata.file_name", "metaData.schemaString")
        if found := actions.where("schemaString IS NOT NULL").collect():
            fields = json.loads(max(found)["schemaString"])["fields"]
            return {field["name"]: field["metadata"] for field in fields}
    raise LookupError("The log holds no schema.")


def declared_in(statement: str) -> Filled:
    """Find the generated and identity columns in a `CREATE TABLE`, as Databricks prints it."""
    return {
        (match["plain"] or match["odd"].replace("``", "`")): (
            # The statement lacks an identity's last value, so it cannot be defined anew.
            {EXPRESSION: match["expression"]} if match["expression"] else {IDENTITY: False}
        )
        for match in _DECLARED.finditer(statement)
    }
