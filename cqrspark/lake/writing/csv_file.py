"""One CSV file, for results small enough to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cqrspark.data.quoting import column
from cqrspark.errors import DataError, SettingsError
from cqrspark.lake.csv.formulas import is_formula
from cqrspark.lake.files.file_system import Files
from cqrspark.lake.files.swap import Swap
from cqrspark.lake.writing.plan import WritePlan
from cqrspark.spark import compat

# The driver collects all the rows, and a spreadsheet holds little more than this.
MAX_ROWS = 1_000_000


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    """Return rows as CSV in UTF-8. Text that a spreadsheet would run gets an apostrophe first."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell for cell in row]
        for row in rows
    )
    return buffer.getvalue().encode()


def check_csv(plan: WritePlan, frame: DataFrame) -> None:
    """Refuse what one plain file cannot be: appended, partitioned, packed or over `MAX_ROWS`."""
    if plan.mode == "append" or plan.partition_by or plan.replace_where:
        raise SettingsError("CSV output is one whole file. For append or slices, write Parquet.")
    if plan.options or re.search(r"\.(gz|bz2|xz|zip|tsv)$", plan.target.shown, re.IGNORECASE):
        raise SettingsError(
            "CSV output is plain UTF-8 with commas. Name it .csv, and give no output_options."
        )
    _check_not_directory(plan, *_access(plan))
    if frame.limit(MAX_ROWS + 1).count() > MAX_ROWS:
        raise DataError(f"CSV output holds at most {MAX_ROWS:,} rows. Write Parquet or Delta.")


def write_csv(plan: WritePlan, frame: DataFrame) -> None:
    """Collect the rows on the driver, and swap them in as one file with a header."""
    files, path = _access(plan)
    texts = [_as_text(field).alias(f"c{i}") for i, field in enumerate(frame.schema.fields)]
    with Swap(files, path).begin() as swap:
        _check_not_directory(plan, files, path)  # This is checked again, now that the lock is held.
        if plan.mode == "error" and plan.target_has_data:
            raise plan.exists_error()
        table = compat.collect_arrow(frame.select(*texts))
        rows = zip(*(values.to_pylist() for values in table.columns), strict=True)
        files.create(swap.staged, csv_bytes([frame.columns, *rows]))
        swap.commit([""] if files.exists(path) else [], [""])


def _access(plan: WritePlan) -> tuple[Files, str]:
    access = plan.target.file_access
    if access is None:
        raise DataError(
            "Spark Connect cannot write a single CSV file there. Write Parquet or Delta."
        )
    return access


def _check_not_directory(plan: WritePlan, files: Files, path: str) -> None:
    if any(files.walk(path)):
        raise DataError(f"{plan.target.shown} is a directory. Give CSV output a file's name.")


def _as_text(field: T.StructField) -> Any:
    value = column(field.name)
    if isinstance(field.dataType, T.TimestampType):
        return F.date_format(value, "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX")
    if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(value)
    return F.hex(value) if isinstance(field.dataType, T.BinaryType) else value.cast("string")
