"""Rows and columns for the statements that only SQL can give a table."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from cqrspark.data.columns import Columns
from cqrspark.data.quoting import quoted, sql_text


@contextmanager
def view_of(frame: DataFrame) -> Iterator[str]:
    """Yield the name of a temporary view of `frame`, which lasts for the block."""
    name = f"cqrspark_{uuid.uuid4().hex}"
    frame.createTempView(name)
    try:
        yield name
    finally:
        frame.sparkSession.catalog.dropTempView(name)


def declaration(field: T.StructField) -> str:
    """Return a column's name, type and comment, as `ADD COLUMNS` takes them."""
    comment = str(field.metadata.get("comment", ""))
    clause = f" COMMENT {sql_text(comment)}" if comment else ""
    return f"{quoted(field.name)} {_type_text(field.dataType)}{clause}"


def _type_text(kind: T.DataType) -> str:
    """Write a type in SQL. `simpleString` would leave the names inside a struct unquoted."""
    if isinstance(kind, T.StructType):
        return f"struct<{', '.join(map(declaration, kind.fields))}>"
    if isinstance(kind, T.ArrayType):
        return f"array<{_type_text(kind.elementType)}>"
    if isinstance(kind, T.MapType):
        return f"map<{_type_text(kind.keyType)}, {_type_text(kind.valueType)}>"
    return kind.simpleString()


def reference(name: str, frame: DataFrame) -> str | None:
    """Quote the name of a column or a struct's field for SQL. Return None if `frame` lacks it."""
    if name in Columns(frame):
        return quoted(name)
    path = name if "`" in name else ".".join(map(quoted, name.split(".")))
    return path if type_of(path, frame) else None


def type_of(expression: str, frame: DataFrame) -> str | None:
    """Return the type of a SQL expression on these rows, or None if they cannot give it."""
    try:
        return frame.selectExpr(expression).dtypes[0][1]
    except AnalysisException:
        return None
